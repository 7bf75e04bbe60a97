"""Estimate latent variables given the data, as factor scores or as plausible values.

A "unit" is a row, or one cluster of a higher level.
"""

import numpy as np
import pandas as pd
import xarray as xr

from pymlfa.arguments import Seed, count, flag
from pymlfa.errors import ModelError, listing
from pymlfa.kernels.jit import Reals
from pymlfa.progress import counting
from pymlfa.results.posterior import Level, Posterior, warn_of_absent


def factor_scores(
    fit: xr.DataTree,
    *,
    level: Level = "within",
    data: pd.DataFrame | None = None,
    effects: bool = False,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Estimate each row's or cluster's factors from whatever is observed of it.

    The means and sds are exact given each draw, and include the parameters' uncertainty. Means are
    shrunken, so for further analyses use `plausible_values`.

    Parameters
    ----------
    fit : xarray.DataTree
    level : str, default "within"
        ``"within"`` for the rows, or the cluster column's name.
    data : pandas.DataFrame, optional
        Other rows to score, with the model's columns. Only these rows inform their clusters.
    effects : bool, default False
        At a cluster level, add each response's latent cluster mean.
    progressbar : bool, default True

    Returns
    -------
    pandas.DataFrame
        A column of posterior means for each factor, then ``<factor>_sd`` for each. It is indexed
        like the rows, or by cluster label. A factor that a unit's group lacks is NaN.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> items = ["y1", "y2", "y3"]
    >>> model = mlfa.multilevel_factor(
    ...     mlfa.datasets.simulate_two_level(random_seed=1),
    ...     cluster="school", within={"verbal": items}, between={"general": items},
    ... )
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> scores = mlfa.factor_scores(fit, level="school", progressbar=False)
    >>> list(scores), scores.index.name, len(scores)
    (['general', 'general_sd'], 'school', 100)
    """
    posterior, number, names = _read_request(fit, level, data, effects)
    index, conditioner = posterior.index(number), posterior.affordable()
    if clash := [f"{name}_sd" for name in names if f"{name}_sd" in names]:
        raise ModelError(f"The factor {listing(clash)} has the name of another's sd. Rename it.")
    moments = RunningMoments(len(index), len(names))
    with counting("Scoring", progressbar, len(conditioner.draws) * len(index)) as bar:
        for piece in conditioner.moments(number, names):
            cells = np.ix_(piece.units, np.array(piece.columns, dtype=int))
            moments.add(cells, piece.means, piece.variances)
            bar.update(len(piece.means) * len(piece.units))
    columns = [*names, *(f"{name}_sd" for name in names)]
    return pd.DataFrame(np.column_stack(moments.result()), index=index, columns=columns)


def plausible_values(
    fit: xr.DataTree,
    m: int,
    *,
    level: Level = "within",
    data: pd.DataFrame | None = None,
    effects: bool = False,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Draw the latent variables `m` times from their posterior.

    Each set is one joint draw, under its own posterior draw of the parameters. With the same seed,
    the sets of different levels belong together. Analyse each set, and pool by Rubin's rules.

    Parameters
    ----------
    fit : xarray.DataTree
    m : int
        The number of sets, at most the number of posterior draws.
    level, data, effects
        As in `factor_scores`.
    random_seed : int or numpy.random.Generator, optional
        Without one, the same fit always gives the same result.
    progressbar : bool, default True

    Returns
    -------
    xarray.DataArray
        With the dimensions ``draw``, ``row`` or ``cluster``, and ``factor``. Rows are labelled by
        the frame's index.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.holzinger_swineford()
    >>> model = mlfa.cfa("visual =~ x1 + x2 + x3; verbal =~ x4 + a*x5 + b*x6", pupils)
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> mlfa.plausible_values(fit, 5, progressbar=False).sizes
    Frozen({'draw': 5, 'row': 301, 'factor': 2})
    """
    posterior, number, names = _read_request(fit, level, data, effects)
    if count(m, "m") > len(posterior.values):
        raise ModelError(
            f"m is {m}, and the fit has {len(posterior.values)} draws. Sample more draws."
        )
    rng, index = posterior.stream(random_seed, "plausible_values"), posterior.index(number)
    draws = np.empty((m, len(index), len(names)))
    # Everything is drawn whatever was asked, so that one seed gives sets that belong together.
    latents = [posterior.model.latent_names(k, True) for k in range(len(posterior.table.levels))]
    columns = [latents[number].index(name) for name in names]
    with counting("Drawing", progressbar, m) as bar:
        for k, completion in enumerate(posterior.spread(m).draw(rng, latents)):
            draws[k] = completion.latents[number][:, columns]
            bar.update()
    units = "cluster" if number else "row"
    coords = {"draw": np.arange(m), units: index.to_flat_index().rename(units), "factor": names}
    return xr.DataArray(draws, coords, dims=list(coords), name="plausible_values")


def _read_request(
    fit: xr.DataTree, level: Level, data: pd.DataFrame | None, effects: bool
) -> tuple[Posterior, int, list[str]]:
    """Return the posterior with any new rows, the level's position, and its latent variables."""
    posterior = Posterior.of(fit).on(data)
    number = posterior.level(level)
    names = posterior.model.latent_names(number, flag(effects, "effects"))
    if not names:
        has_effects = posterior.model.latent_names(number, True)
        hint = " For the responses' own parts pass effects=True." if has_effects else ""
        raise ModelError(
            f"The model has no factor at level {posterior.table.levels[number]!r}.{hint}"
        )
    if data is not None:
        warn_of_absent(posterior.table.columns_of(posterior.model.response_names), data)
    return posterior, number, names


class RunningMoments:
    """The mean and sd of a mixture of distributions, from batches of their means and variances."""

    def __init__(self, units: int, columns: int) -> None:
        self.counts, self.means, self.squares = np.zeros((3, units, columns))

    def add(self, where: tuple[np.ndarray, ...], means: Reals, variances: Reals) -> None:
        """Add a batch of means and variances, each (draws, units, columns), to the cells `where`.

        This is the update of Chan, Golub and LeVeque, which stays precise when a mean is far from
        0.
        """
        added, earlier = len(means), self.counts[where]
        difference = means.mean(axis=0) - self.means[where]
        self.squares[where] += added * (means.var(axis=0) + variances.mean(axis=0))
        self.squares[where] += difference**2 * earlier * added / (earlier + added)
        self.means[where] += difference * added / (earlier + added)
        self.counts[where] += added

    def result(self) -> tuple[Reals, Reals]:
        """Return the means and the sds, each (units, columns), with NaN where nothing was added."""
        counts = np.where(self.counts > 0, self.counts, np.nan)
        return np.where(self.counts > 0, self.means, np.nan), np.sqrt(self.squares / counts)
