"""Draw from a model's posterior with its engine's sampler, and return the fit."""

import os
from collections.abc import Callable
from typing import Literal

import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations

from pymlfa.arguments import Seed, count, generator, probability
from pymlfa.engines.attachment import added_names, blueprint_of, density_unchanged
from pymlfa.errors import ModelError, UnsupportedError
from pymlfa.results.record import describe
from pymlfa.sampling.blas import one_blas_thread
from pymlfa.sampling.chains import Settings
from pymlfa.sampling.compound import sample_compound
from pymlfa.sampling.diagnosis import diagnose
from pymlfa.sampling.nuts import sample_nuts
from pymlfa.sampling.routes import (
    Groups,
    labelled,
)

# An engine's own sampler needs little warm-up. A PyMC graph is not whitened, and needs more.
_TUNE_KERNEL = 300
_TUNE_GRAPH = 1000
_ACCEPT = 0.9
_SAMPLERS: dict[str, Callable[..., Groups]] = {"nuts": sample_nuts, "compound": sample_compound}


def sample(
    model: pm.Model,
    *,
    draws: int = 1000,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    sampler: Literal["auto", "nuts", "compound"] = "auto",
    target_accept: float | None = None,
) -> xr.DataTree:
    """Draw from a model's posterior.

    Ctrl-C stops the chains and returns the draws so far, if any chain has finished its warm-up.

    Parameters
    ----------
    model : pymc.Model
        From a factory. Variables and potentials that were added to it are honoured.
    draws : int, default 1000
        Draws to keep from each chain.
    tune : int, optional
        Warm-up draws for each chain. The default is 300, or 1000 for a model that has explicit
        latent variables or additions.
    chains : int, default 4
    cores : int, optional
        Chains to run at once. The default is one for each available core.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same draws on the same machine, whatever `cores` is.
    progressbar : bool, default True
    sampler : {"auto", "nuts", "compound"}, default "auto"
        ``"auto"`` is a compound of Gibbs steps for `mixed_response`, and otherwise NUTS. A model
        with discrete variables gets NUTS and a step for each of those.
    target_accept : float, optional
        Raise it towards 1 for smaller steps and fewer divergences. The default is 0.9, or 0.8 where
        thousands of standardised latent variables keep the steps small anyway.

    Returns
    -------
    xarray.DataTree
        The fit: ArviZ's groups, with the parameter table in ``model`` and the data in ``data``.
        The attributes of ``sample_stats`` say how the likelihood was computed.

    Warns
    -----
    ConvergenceWarning
        If R-hat exceeds 1.01, the effective sample size is under 400, a draw diverged, or a
        feedback loop has two solutions that fit about equally well.
    ModelWarning
        If a feedback loop is unstable, a variance is pressed against 0, a weak marker or cause sets
        a scale, or raw paths have very long tails.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> model = mlfa.cfa("verbal =~ x4 + x5 + x6", mlfa.datasets.holzinger_swineford())
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> fit["posterior"]["loadings"].dims
    ('chain', 'draw', 'loading')
    """
    blueprint = blueprint_of(model)
    # The engine's sampler can stand in for the PyMC graph only while the two have one density.
    by_kernel = blueprint.marginalized and density_unchanged(model)
    _check_sampler(model, sampler, by_kernel and blueprint.engine.sampler == "compound")
    by_kernel &= sampler in ("auto", blueprint.engine.sampler)
    rng = generator(random_seed)
    default_tune = _TUNE_KERNEL if by_kernel else _TUNE_GRAPH
    settings = Settings(
        draws=count(draws, "draws"),
        tune=count(default_tune if tune is None else tune, "tune", least=0),
        chains=count(chains, "chains"),
        cores=min(count(_available_cores() if cores is None else cores, "cores"), chains),
        target_accept=probability(
            _ACCEPT if target_accept is None else target_accept, "target_accept"
        ),
        default_accept=target_accept is None,
        seed=int(rng.integers(2**31)),
        progressbar=bool(progressbar),
    )
    description, attributes = describe(blueprint)
    with one_blas_thread():
        groups = _SAMPLERS[blueprint.engine.sampler](model, blueprint, by_kernel, settings, rng)
    groups["observed_data"] = labelled(model, find_observations(model))
    if constants := find_constants(model):
        groups["constant_data"] = labelled(model, constants)
    fit = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups, **description})
    free = {variable.name for variable in model.free_RVs}
    diagnose(fit, blueprint, [x for x in added_names(model) if x in free], settings)
    return fit


def _check_sampler(model: pm.Model, sampler: str, has_steps: bool) -> None:
    """Refuse a sampler that the model cannot use. `has_steps` says if its engine's steps apply."""
    if sampler not in ("auto", "nuts", "compound"):
        raise ModelError(f"sampler must be 'auto', 'nuts' or 'compound', not {sampler!r}.")
    discrete = [variable.name for variable in model.discrete_value_vars]
    if sampler == "nuts" and discrete:
        raise ModelError(f"NUTS cannot sample the discrete {discrete}. Use sampler='auto'.")
    if sampler == "compound" and not (discrete or has_steps):
        raise UnsupportedError(
            "This model has no compound sampler: all its unknowns are continuous, and NUTS "
            "samples them together. mixed_response has one, unless the model is extended or has "
            "marginalize=False. measurement_error has one for its categories with "
            "marginalize=False. Use sampler='auto'."
        )


def _available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
