"""Summarise explained variance, intraclass correlations and reliability over the draws."""

from typing import get_args

import numpy as np
import pandas as pd
import xarray as xr

from pymlfa.arguments import flag, one_of
from pymlfa.errors import ModelError
from pymlfa.results.posterior import Posterior
from pymlfa.results.summary import describe_draws
from pymlfa.structure.quantities import EffectSize, Quantities, ScoreScale

# What a model must have for each result, as the error message says it.
_NEEDS = {
    "r_squared": "a variable that another explains",
    "icc": "a variable that is named at two levels",
    "reliability": "a factor with observed indicators, each in a column of its own",
}


def r_squared(fit: xr.DataTree, *, ci_prob: float = 0.95) -> pd.DataFrame:
    """Estimate the share of each variable's variance that the model explains, at each level.

    It is 1 minus the residual variance over the model-implied variance at that level.

    Parameters
    ----------
    fit : xarray.DataTree
    ci_prob : float, default 0.95

    Returns
    -------
    pandas.DataFrame
        A row for each explained variable, with ``level``, ``group``, ``variable``,
        and the columns of `summary` from ``mean`` on.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.holzinger_swineford()
    >>> model = mlfa.cfa("visual =~ x1 + x2 + x3; verbal =~ x4 + a*x5 + b*x6", pupils)
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> print(mlfa.r_squared(fit).loc["x4", "mean"].round(1))
    0.7
    """
    return _summarize(fit, "r_squared", ci_prob)


def icc(fit: xr.DataTree, *, ci_prob: float = 0.95) -> pd.DataFrame:
    """Estimate the share of each variable's variance that lies between clusters.

    The variances are model-implied, and include what predictors explain at the level where they
    are named: a within-level predictor counts as within, even if its cluster means differ. A factor
    is listed, under its between-level name, if its loadings are the same at both levels.

    Parameters
    ----------
    fit : xarray.DataTree
    ci_prob : float, default 0.95

    Returns
    -------
    pandas.DataFrame
        A row for each variable at both levels, with ``level``, ``group``, ``variable``,
        and the columns of `summary` from ``mean`` on.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> items = ["y1", "y2", "y3"]
    >>> model = mlfa.multilevel_factor(
    ...     mlfa.datasets.simulate_two_level(random_seed=1),
    ...     cluster="school", within={"verbal": items}, between={"general": items},
    ... )
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> print(mlfa.icc(fit).loc["y1 @school", "mean"].round(1))
    0.2
    """
    return _summarize(fit, "icc", ci_prob)


def reliability(
    fit: xr.DataTree,
    *,
    scale: ScoreScale = "latent",
    list_items: bool = False,
    ci_prob: float = 0.95,
) -> pd.DataFrame:
    """Estimate each factor's composite reliability (omega), at each level.

    It is the factor's share of the model-implied variance of its items' sum, with reverse-keyed
    items reversed. Where items also load on correlated factors, that share is the sum's squared
    correlation with the factor. For a higher-order or general factor it is hierarchical omega, and
    for a group factor that of its subscale. For a growth factor it describes the sum of the waves,
    and is not the reliability of an estimated intercept or slope.

    Parameters
    ----------
    fit : xarray.DataTree
    scale : {"latent", "observed"}, default "latent"
        They differ only for discrete items. ``"latent"`` gives ordinal omega: a scale with any
        binary, ordinal or binomial item is the sum of standardised latent responses. Counts enter
        by their log rates. ``"observed"`` gives the reliability of the sum of the scores themselves
        (Green and Yang, 2009), in which a category counts by its number, or else by its position.
    list_items : bool, default False
        Add the columns ``counted`` and ``reversed``, with the items of each sum.
    ci_prob : float, default 0.95

    Returns
    -------
    pandas.DataFrame
        A row for each factor, with ``level``, ``group``, ``variable``,
        and the columns of `summary` from ``mean`` on.

    Notes
    -----
    An item counts for the factor on which its standardised loading is largest, and for any other on
    which that is at least 0.3 in size, whether it is free or fixed. Under a small-variance prior
    about 0 it must be both, unless all the factor's free loadings have such a prior. The sizes are
    posterior medians, averaged over groups.

    The general and the group factors of a bifactor model do not compete, so each keeps its weak
    items, and so do the factors of a growth model. A factor is general if it is uncorrelated with
    two factors that each have a part of its items, or with one, on whose items its own median
    loading is at least 0.2.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.holzinger_swineford()
    >>> model = mlfa.cfa("visual =~ x1 + x2 + x3; verbal =~ x4 + a*x5 + b*x6", pupils)
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> verbal = mlfa.reliability(fit, list_items=True).loc["verbal"]
    >>> print(verbal["mean"].round(1), verbal["counted"])
    0.9 ('x4', 'x5', 'x6')
    """
    one_of(scale, get_args(ScoreScale.__value__), "scale")
    list_items, posterior = flag(list_items, "list_items"), Posterior.of(fit)
    sums = posterior.implied.reliability(posterior.values, scale)
    # Rounding can take the reliability of items without residuals just above 1.
    shares = {key: np.clip(x.draws, 0, 1) for key, x in sums.items()}
    table = _describe(posterior, "reliability", shares, ci_prob)
    if not list_items:
        return table
    signs = [x.signs for x in sums.values()]
    return table.assign(
        counted=[tuple(items) for items in signs],
        reversed=[tuple(name for name in items if items[name] < 0) for items in signs],
    )


def _summarize(fit: xr.DataTree, name: EffectSize, ci_prob: float) -> pd.DataFrame:
    posterior = Posterior.of(fit)
    return _describe(
        posterior, name, posterior.implied.effect_sizes(name, posterior.values), ci_prob
    )


def _describe(posterior: Posterior, name: str, shares: Quantities, ci_prob: float) -> pd.DataFrame:
    """Summarise the draws of `shares`, which are keyed by (group, level, variable), in a table."""
    if not shares:
        raise ModelError(f"{name} needs {_NEEDS[name]}, and the model has none.")
    draws = np.stack(list(shares.values()), axis=-1).reshape(*posterior.by_chain.shape[:2], -1)
    return pd.DataFrame(
        [
            posterior.place(group, level) | {"variable": variable}
            for group, level, variable in shares
        ],
        [posterior.table.qualified(variable, (group, level)) for group, level, variable in shares],
    ).assign(**describe_draws(draws, ci_prob))
