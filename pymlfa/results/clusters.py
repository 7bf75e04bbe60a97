"""Estimate each cluster's own parameters, and rank and compare the clusters."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from pymlfa.arguments import Seed, tail_probability
from pymlfa.errors import ModelError
from pymlfa.kernels.jit import Reals
from pymlfa.results.cluster_draws import ClusterDraws
from pymlfa.results.posterior import Level

# The table of all pairs then has about a million rows.
_MOST_COMPARED = 1000


def cluster_parameters(
    fit: xr.DataTree,
    *,
    level: Level | None = None,
    ci_prob: float = 0.95,
    draws: int = 1000,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Estimate each cluster's own coefficients, factors, and intercepts or thresholds.

    A binary item's threshold is its difficulty. Intercepts and thresholds leave out what the
    level's factors and predictors explain, so a difficulty is net of the cluster's mean ability.
    What also varies over another classification is taken at that one's mean. Exploratory
    factors are rotated separately in each cluster, so each has its own factor correlations too.

    Parameters
    ----------
    fit : xarray.DataTree
    level : str, optional
        The cluster column's name, if the model has several.
    ci_prob : float, default 0.95
    draws : int, default 1000
        The number of posterior draws to use.
    random_seed : int or numpy.random.Generator, optional
        Without one, the same fit always gives the same result.
    progressbar : bool, default True

    Returns
    -------
    pandas.DataFrame
        Indexed by cluster and ``parameter``. ``lhs``, ``op`` and ``rhs`` name the row of `summary`
        that has its mean. Then come ``mean``, ``sd``, ``median``, ``lower`` and ``upper``.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.simulate_countries(3000, 20, items=4, random_seed=1)
    >>> model = mlfa.random_loading_irt(pupils, items=["u1", "u2", "u3", "u4"], cluster="country")
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> list(mlfa.cluster_parameters(fit, progressbar=False).loc[7].index[[0, 1, -1]])
    ['mean_ability', 'discrimination[u1]', 'u4 | 0|1']
    """
    tail = tail_probability(ci_prob)
    return parameter_table(ClusterDraws.of(fit, level, draws, random_seed, progressbar), tail)


def parameter_table(clusters: ClusterDraws, tail: float) -> pd.DataFrame:
    """Summarise every cluster's parameters.

    `tail` is the probability on each side of an interval.
    """
    parts = [
        pd.DataFrame(
            {"at": clusters.members(group), "parameter": name}
            | dict(zip(("lhs", "op", "rhs"), row.key, strict=True))
            | _describe(draws, tail)
        )
        for group in range(len(clusters.posterior.table.groups))
        for name, (row, draws) in clusters.parameters(group).items()
    ]
    if not parts:
        raise ModelError("No parameter differs between these clusters.")
    table = pd.concat(parts).sort_values("at", kind="stable")
    labels = clusters.index[table.pop("at")]
    return table.set_index(labels).set_index("parameter", append=True)


def cluster_ranks(
    fit: xr.DataTree,
    variable: str | None = None,
    *,
    level: Level | None = None,
    ci_prob: float = 0.95,
    draws: int = 1000,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Rank the clusters on a parameter in each posterior draw, for a league table.

    Parameters
    ----------
    fit : xarray.DataTree
    variable : str, optional
        A name from `cluster_parameters`, such as the difficulty ``u1 | 0|1``, or a response for its
        part at this level. The default is the first factor or factor mean, as ``mean_ability``.
    level, ci_prob, draws, random_seed, progressbar
        As in `cluster_parameters`.

    Returns
    -------
    pandas.DataFrame
        A row for each cluster, the highest first. The variable's ``mean``, ``sd``, ``median``,
        ``lower`` and ``upper``; the mean ``rank``, where 1 is the highest, with ``rank_lower`` and
        ``rank_upper``; and ``p_highest``, the probability of rank 1.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> items = ["y1", "y2", "y3"]
    >>> model = mlfa.multilevel_factor(
    ...     mlfa.datasets.simulate_two_level(random_seed=1),
    ...     cluster="school", within={"verbal": items}, between={"general": items},
    ... )
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> print(mlfa.cluster_ranks(fit, draws=200, progressbar=False)["rank"].mean().round(1))
    50.5
    """
    tail = tail_probability(ci_prob)
    return rank_table(ClusterDraws.of(fit, level, draws, random_seed, progressbar), variable, tail)


def rank_table(clusters: ClusterDraws, variable: str | None, tail: float) -> pd.DataFrame:
    """Summarise the clusters' values of one variable, and their ranks within each draw."""
    name, draws, labels = _compared(clusters, variable)
    ranks = stats.rankdata(-draws, axis=1, method="min")
    lower, upper = np.quantile(ranks, [tail, 1 - tail], axis=0, method="inverted_cdf")
    table = pd.DataFrame(_describe(draws, tail), labels).assign(
        rank=ranks.mean(axis=0),
        rank_lower=lower,
        rank_upper=upper,
        p_highest=(ranks == 1).mean(axis=0),
    )
    table.attrs["variable"] = name
    return table.sort_values("rank", kind="stable")


def cluster_differences(
    fit: xr.DataTree,
    variable: str | None = None,
    *,
    level: Level | None = None,
    ci_prob: float = 0.95,
    draws: int = 1000,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Compare every pair of clusters on a latent variable, from their joint posterior.

    Clusters share the uncertainty of the overall mean, so a difference can be clear although the
    two intervals overlap.

    Parameters
    ----------
    fit : xarray.DataTree
    variable, level, ci_prob, draws, random_seed, progressbar
        As in `cluster_ranks`.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``first`` and ``second``, in both orders. The ``mean``, ``sd``, ``median``,
        ``lower`` and ``upper`` of the first less the second, and the ``probability`` that
        it is positive.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> items = ["y1", "y2", "y3"]
    >>> model = mlfa.multilevel_factor(
    ...     mlfa.datasets.simulate_two_level(random_seed=1),
    ...     cluster="school", within={"verbal": items}, between={"general": items},
    ... )
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> pairs = mlfa.cluster_differences(fit, draws=200, progressbar=False)
    >>> print(pairs.loc[(3, 8), "mean"] + pairs.loc[(8, 3), "mean"])
    0.0
    """
    tail = tail_probability(ci_prob)
    name, values, labels = _compared(
        ClusterDraws.of(fit, level, draws, random_seed, progressbar), variable
    )
    if len(labels) > _MOST_COMPARED:
        raise ModelError(
            f"There are {len(labels):,} clusters; the limit for all pairs is {_MOST_COMPARED:,}. "
            "Subtract the plausible_values() of those that you want to compare."
        )
    differences = (values[:, [k]] - np.delete(values, k, axis=1) for k in range(len(labels)))
    parts = [
        pd.DataFrame(_describe(x, tail) | {"probability": (x > 0).mean(axis=0)})
        for x in differences
    ]
    first, second = np.nonzero(~np.eye(len(labels), dtype=bool))
    flat = labels.to_flat_index()
    index = pd.MultiIndex.from_arrays([flat[first], flat[second]], names=["first", "second"])
    table = pd.concat(parts).set_axis(index)
    table.attrs["variable"] = name
    return table


def _compared(clusters: ClusterDraws, variable: str | None) -> tuple[str, Reals, pd.Index]:
    """Return a variable's name, draws and cluster labels, for the clusters that have it."""
    name, draws = clusters.chosen(variable)
    known = ~np.isnan(draws[0])
    return name, draws[:, known], clusters.index[known]


def _describe(draws: Reals, tail: float) -> dict[str, Reals]:
    """Return the columns from `mean` to `upper`, for draws of shape (draws, quantities)."""
    lower, median, upper = np.quantile(draws, [tail, 0.5, 1 - tail], axis=0)
    moments = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0, ddof=1)}
    return moments | {"median": median, "lower": lower, "upper": upper}
