"""Add ArviZ's `posterior_predictive` and `log_likelihood` groups to a fit."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
import xarray as xr

from pymlfa.arguments import Seed, count, flag, one_of
from pymlfa.data.classifications import storable_labels
from pymlfa.engines.conditioner import Conditioner
from pymlfa.errors import ModelError
from pymlfa.kernels.jit import Reals
from pymlfa.progress import counting
from pymlfa.results.loo_pit import by_response
from pymlfa.results.pointwise import Likelihood, pointwise
from pymlfa.results.posterior import Posterior, evenly

type Clusters = Literal["new", "same"]

RESPONSES = "responses"


def posterior_predictive(
    fit: xr.DataTree,
    *,
    clusters: Clusters = "new",
    draws: int | None = None,
    for_loo_pit: bool = False,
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
    for_loo_pit : bool, default False
        Lay the result out for ``az.loo_pit`` and ``az.plot_loo_pit``. Each response that
        `log_likelihood` covers is then a variable of its own, over the rows where it is observed,
        and ``log_likelihood`` gives each value that of its row or cluster. It needs new clusters.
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
    if flag(for_loo_pit, "for_loo_pit") and same:
        raise ModelError(
            "for_loo_pit=True checks predictions for new clusters. Use clusters='new'."
        )
    chains, length = posterior.by_chain.shape[:2]
    chosen = evenly(length, length if draws is None else count(draws, "draws"))
    rng = posterior.stream(random_seed, "posterior_predictive")
    conditioner = posterior.conditioner((length * np.arange(chains)[:, None] + chosen).ravel())
    replicates = np.empty((chains, len(chosen), *model.responses.shape))
    with counting("Replicating", progressbar, chains * len(chosen)) as bar:
        for number, responses in enumerate(replicate(conditioner, rng, same)):
            replicates[divmod(number, len(chosen))] = responses
            bar.update()
    coords = {"response": model.response_names}
    draw_coords = {
        "chain": fit["posterior"]["chain"].values,
        "draw": fit["posterior"].dataset["draw"].values[chosen],
    }
    result = fit.copy()
    result["posterior_predictive"] = xr.DataTree(
        xr.Dataset(
            {RESPONSES: (("chain", "draw", "row", "response"), replicates)},
            coords | draw_coords,
            {"clusters": clusters},
        )
    )
    # The explicit model observes its cells in another shape.
    observed = xr.Dataset({RESPONSES: (("row", "response"), model.responses)}, coords)
    others = fit["observed_data"].to_dataset().drop_vars([RESPONSES, "response"], errors="ignore")
    result["observed_data"] = xr.DataTree(others.merge(observed))
    if for_loo_pit:
        for name in {"posterior", "sample_stats"} & set(fit.children):
            result[name] = fit[name].isel(draw=chosen)
        result = log_likelihood(result, progressbar=progressbar)
        return by_response(result, pointwise(posterior, posterior.likelihood))
    return result


def same_clusters(posterior: Posterior, clusters: Clusters) -> bool:
    """Check the `clusters` argument, and return whether it asks for the observed clusters."""
    same = one_of(clusters, ("new", "same"), "clusters") == "same"
    if same and len(posterior.table.levels) == 1:
        raise ModelError(
            "The model has one level, so there are no clusters to keep. Use clusters='new'."
        )
    return same


def replicate(
    conditioner: Conditioner, rng: np.random.Generator, same_clusters: bool = False
) -> Iterator[Reals]:
    """Yield new rows x responses under each draw, which lack the cells that the data lack."""
    missing = np.isnan(conditioner.model.responses)
    return (np.where(missing, np.nan, x) for x in conditioner.replicate(rng, same_clusters))


def log_likelihood(
    fit: xr.DataTree, *, likelihood: Likelihood | None = None, progressbar: bool = True
) -> xr.DataTree:
    """Add the pointwise log-likelihood, so that ``az.loo`` and ``az.compare`` work.

    It is marginal over the rows' latent variables. For `measurement_error` it is of the response,
    given the measurements of the predictors. A unit with no observed response is left out, since
    it has nothing to predict. ArviZ does not check that two fits have the same kind of likelihood
    and the same responses; `compare` does, and keeps no draws x units numbers.

    Parameters
    ----------
    fit : xarray.DataTree
    likelihood : {"marginal", "conditional"}, optional
        Marginal over the clusters' effects, for each outermost cluster; or conditional on them, for
        each row and without cluster-level responses. Without clusters the two are the same. The
        default is marginal for two Gaussian levels with fixed paths, and conditional for all other
        models with clusters, so **state it whenever you compare models**.
    progressbar : bool, default True

    Returns
    -------
    xarray.DataTree
        A copy of the fit with ``log_likelihood``, whose attributes name its ``likelihood`` and its
        ``unit``. As in ``observed_data``, ``row`` counts positions from 0, whatever the frame's
        index.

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
    chosen = pointwise(posterior, posterior.likelihood if likelihood is None else likelihood)
    chosen.warn_if_imprecise()
    kept = chosen.informative
    column = np.cumsum(kept) - 1
    values = np.empty((len(posterior.values), int(kept.sum())))
    for units, by_draw in chosen.pieces(chosen.posterior.conditioner(), progressbar):
        values[:, column[units[kept[units]]]] = by_draw[:, kept[units]]
    unit, labels = "row", np.flatnonzero(kept)
    if chosen.level:
        unit, labels = "cluster", storable_labels(posterior.index(chosen.level))[kept]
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
            chosen.attributes,
        )
    )
    return result
