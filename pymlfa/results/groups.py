"""Add ArviZ's `posterior_predictive` and `log_likelihood` groups to a fit."""

from typing import Literal

import numpy as np
import xarray as xr

from pymlfa.arguments import Seed, count, one_of
from pymlfa.data.classifications import storable_labels
from pymlfa.errors import ModelError
from pymlfa.kernels.jit import Reals
from pymlfa.models.protocol import Formulation
from pymlfa.progress import counting
from pymlfa.results.posterior import Posterior, evenly

type Clusters = Literal["new", "same"]

RESPONSES = "responses"


def posterior_predictive(
    fit: xr.DataTree,
    *,
    clusters: Clusters = "new",
    draws: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.DataTree:
    """Replicate the data under each posterior draw, with the same cells missing.

    The result holds draws x rows x responses numbers. `ppc` checks a fit without keeping them.

    Parameters
    ----------
    fit : xarray.DataTree
    clusters : {"new", "same"}, default "new"
        New clusters of the observed sizes, or new rows in the observed clusters. The same clusters
        keep their cluster-level responses.
    draws : int, optional
        How many of each chain's draws to use, evenly spaced. The default is all.
    random_seed : int or numpy.random.Generator, optional
        Without one, the same fit always gives the same result.
    progressbar : bool, default True

    Returns
    -------
    xarray.DataTree
        A copy of the fit with ``posterior_predictive``, whose ``responses`` are laid out like
        those of ``observed_data``.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.holzinger_swineford()
    >>> model = mlfa.cfa("visual =~ x1 + x2 + x3; verbal =~ x4 + a*x5 + b*x6", pupils)
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> checked = mlfa.posterior_predictive(fit, draws=50, progressbar=False)
    >>> checked["posterior_predictive"]["responses"].shape
    (4, 50, 301, 6)
    """
    posterior = Posterior.of(fit)
    model, same = posterior.model, same_clusters(posterior, clusters)
    chains, length = posterior.by_chain.shape[:2]
    chosen = evenly(length, length if draws is None else count(draws, "draws"))
    rng = posterior.stream(random_seed, "posterior_predictive")
    replicas = np.empty((chains, len(chosen), *model.responses.shape))
    with counting("Replicating", progressbar, chains * len(chosen)) as bar:
        for chain, draw in np.ndindex(chains, len(chosen)):
            state = posterior.states[chain * length + chosen[draw]]
            replicas[chain, draw] = replica(model, state, rng, same)
            bar.update()
    coords = {"response": model.response_names}
    drawn = {
        "chain": fit["posterior"]["chain"].values,
        "draw": fit["posterior"].dataset["draw"].values[chosen],
    }
    result = fit.copy()
    result["posterior_predictive"] = xr.DataTree(
        xr.Dataset(
            {RESPONSES: (("chain", "draw", "row", "response"), replicas)},
            coords | drawn,
            {"clusters": clusters},
        )
    )
    # The explicit model observes its cells in another shape.
    observed = xr.Dataset({RESPONSES: (("row", "response"), model.responses)}, coords)
    others = fit["observed_data"].to_dataset().drop_vars([RESPONSES, "response"], errors="ignore")
    result["observed_data"] = xr.DataTree(others.merge(observed))
    return result


def same_clusters(posterior: Posterior, clusters: Clusters) -> bool:
    same = one_of(clusters, ("new", "same"), "clusters") == "same"
    if same and len(posterior.table.levels) == 1:
        raise ModelError(
            "The model has one level, so there are no clusters to keep. Use clusters='new'."
        )
    return same


def replica(model: Formulation, values: Reals, rng: np.random.Generator, same: bool) -> Reals:
    return np.where(np.isnan(model.responses), np.nan, model.replicate(values, rng, same))


def log_likelihood(fit: xr.DataTree, *, progressbar: bool = True) -> xr.DataTree:
    """Add the pointwise log-likelihood, so that ``az.loo`` and ``az.compare`` work.

    It is marginal over the latent variables: by row in one level, and by cluster in two Gaussian
    levels. With clusters and discrete responses, or with several classifications, it is by row and
    conditional on the clusters' effects, and leaves out cluster-level responses. For
    `measurement_error` it is of each row's response, given its measurements and those effects. A
    unit with no observed response is left out, since it has nothing to predict. Compare only models
    of the same responses and units. `fit_indices` gives LOO without keeping draws x units numbers.

    Parameters
    ----------
    fit : xarray.DataTree
    progressbar : bool, default True

    Returns
    -------
    xarray.DataTree
        A copy of the fit with ``log_likelihood``. The group's ``likelihood`` attribute says whether
        it is ``marginal`` or ``conditional``. As in ``observed_data``, ``row`` counts positions
        from 0, whatever the frame's index.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.holzinger_swineford()
    >>> model = mlfa.cfa("visual =~ x1 + x2 + x3; verbal =~ x4 + a*x5 + b*x6", pupils)
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> mlfa.log_likelihood(fit, progressbar=False)["log_likelihood"]["responses"].dims
    ('chain', 'draw', 'row')
    """
    posterior = Posterior.of(fit)
    model, kept = posterior.model, informative_units(posterior.model)
    column = np.cumsum(kept) - 1
    values = np.empty((len(posterior.values), int(kept.sum())))
    with counting("Log-likelihood", progressbar, len(kept)) as bar:
        for units, own in model.log_likelihood(posterior.states):
            values[:, column[units[kept[units]]]] = own[:, kept[units]]
            bar.update(len(units))
    unit, labels = "row", np.flatnonzero(kept)
    if model.pointwise_level:
        unit, labels = "cluster", storable_labels(posterior.index(model.pointwise_level))[kept]
    result = fit.copy()
    result["log_likelihood"] = xr.DataTree(
        xr.Dataset(
            {
                RESPONSES: (
                    ("chain", "draw", unit),
                    values.reshape(*posterior.by_chain.shape[:2], -1),
                )
            },
            {unit: labels} | {name: fit["posterior"][name].values for name in ("chain", "draw")},
            {"likelihood": model.likelihood},
        )
    )
    return result


def informative_units(model: Formulation) -> np.ndarray:
    """Which units of the pointwise likelihood have an observed response that it covers."""
    seen, table = ~np.isnan(model.responses), model.table
    if model.pointwise_level:
        clusters = model.data.clusters[model.pointwise_level - 1]
        return np.bincount(clusters.codes, seen.any(axis=1), clusters.size) > 0
    of_rows = {name for group in range(len(table.groups)) for name in table.responses((group, 0))}
    if table.regression:
        of_rows = set(table.regression.response.columns)
    return seen[:, [name in of_rows for name in model.response_names]].any(axis=1)
