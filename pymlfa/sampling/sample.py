"""The `sample` verb."""

import os
import time
from dataclasses import replace
from typing import Literal

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations

from pymlfa.arguments import Seed, count, generator, probability
from pymlfa.engines.attachment import added_names, blueprint_of, density_unchanged
from pymlfa.engines.base import CompoundTarget, Target
from pymlfa.errors import ConvergenceWarning, ModelError, UnsupportedError, warn
from pymlfa.progress import activity
from pymlfa.results.record import describe
from pymlfa.sampling.blas import one_blas_thread
from pymlfa.sampling.chains import Settings, interrupted
from pymlfa.sampling.compound import sample_steps
from pymlfa.sampling.diagnosis import diagnose
from pymlfa.sampling.loop_modes import search_loops
from pymlfa.sampling.mode import Mode, find_mode
from pymlfa.sampling.routes import (
    MANY_COORDINATES,
    Groups,
    labelled,
    sample_from,
    sample_graph,
    sample_kernel,
)

_TUNE_KERNEL = 300
_TUNE_GRAPH = 1000
_ACCEPT, _ACCEPT_OF_MANY = 0.9, 0.8
_EXPLICIT = {"likelihood_path": "explicit"}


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
    target, by_kernel = blueprint.target, blueprint.marginalized and density_unchanged(model)
    _check_sampler(model, sampler, by_kernel and isinstance(target, CompoundTarget))
    by_kernel &= sampler != "nuts" or not isinstance(target, CompoundTarget)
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
        seed=int(rng.integers(2**31)),
        progressbar=bool(progressbar),
    )
    description, attributes = describe(blueprint)
    with one_blas_thread():
        if isinstance(target, CompoundTarget):
            started = time.perf_counter()
            groups = (
                sample_steps(model, target, settings, rng)
                if by_kernel
                else sample_from(model, {}, settings)
            )
            _record(groups, "compound" if by_kernel else "graph", started, settings)
            groups["sample_stats"].attrs |= _EXPLICIT
        else:
            with activity("Compiling (slow only once)", settings.progressbar):
                target = target.prepared(by_kernel)
            groups = _refined(
                model,
                target,
                blueprint.marginalized,
                by_kernel,
                settings,
                target_accept is None,
                rng,
            )
    groups["observed_data"] = labelled(model, find_observations(model))
    if constants := find_constants(model):
        groups["constant_data"] = labelled(model, constants)
    fit = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups, **description})
    free = {variable.name for variable in model.free_RVs}
    diagnose(fit, blueprint, [x for x in added_names(model) if x in free], settings)
    return fit


def _refined(
    model: pm.Model,
    target: Target,
    marginalized: bool,
    by_kernel: bool,
    settings: Settings,
    default_accept: bool,
    rng: np.random.Generator,
) -> Groups:
    """Sample, and again if the draws show that the likelihood needs to be computed more finely."""
    while True:
        if default_accept and by_kernel and target.density().size > MANY_COORDINATES:
            settings = replace(settings, target_accept=_ACCEPT_OF_MANY)
        with activity("Finding the mode", settings.progressbar):
            mode = find_mode(target.density(), target.start, target.sign_flips, rng)
            target, mode, rivals = search_loops(target, blueprint_of(model).formulation.table, mode)
        groups = _run(model, target, mode, by_kernel, settings)
        drawn = {str(name): own.values for name, own in groups["posterior"].items()}
        refine = by_kernel and not interrupted(groups["posterior"], settings)
        record, finer = target.review(drawn, refine) if marginalized else (_EXPLICIT, None)
        if finer is None:
            groups["sample_stats"].attrs |= record
            for message in rivals:
                warn(message, ConvergenceWarning)
            return groups
        target = finer


def _run(
    model: pm.Model, target: Target, mode: Mode, by_kernel: bool, settings: Settings
) -> Groups:
    for name, value in target.references(mode.position).items():
        model[name].set_value(value)
    started = time.perf_counter()
    groups = (sample_kernel if by_kernel else sample_graph)(model, target, mode, settings)
    _record(groups, "kernel" if by_kernel else "graph", started, settings)
    return groups


def _record(groups: Groups, route: str, started: float, settings: Settings) -> None:
    groups["sample_stats"].attrs |= {
        "route": route,
        "sampling_time": time.perf_counter() - started,
        "tuning_steps": settings.tune,
    }


def _check_sampler(model: pm.Model, sampler: str, has_steps: bool) -> None:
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
