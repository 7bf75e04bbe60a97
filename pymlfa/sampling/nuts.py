"""Sample an engine's target with NUTS, from its posterior mode.

The mode and its curvature start the chains and whiten the posterior. The chains then run on the
target's compiled density, or on the PyMC graph if that has explicit latent variables or additions.
A target with data augmentation has chains of its own, which draw its latent responses too.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import pymc as pm

from pymlfa.engines.base import AugmentedTarget, Blueprint, Target
from pymlfa.errors import ConvergenceWarning, warn
from pymlfa.kernels.jit import Reals
from pymlfa.numerics.whitening import bent_length
from pymlfa.progress import activity
from pymlfa.sampling.added import check_added, with_added
from pymlfa.sampling.augmented_chains import AugmentedChains
from pymlfa.sampling.loop_modes import search_loops
from pymlfa.sampling.mode import Mode, find_mode, polish
from pymlfa.sampling.native import POSITION, InitialPoint, as_nutpie_model
from pymlfa.sampling.nutpie_chains import NutpieChains
from pymlfa.sampling.routes import EXPLICIT, labelled, record_run, sample_from
from pymlfa.sampling.sandwich import sandwich
from pymlfa.sampling.settings import Groups, Settings
from pymlfa.sampling.stopping import Chains, as_arrays, cut_short, run_chains
from pymlfa.spec.table import Table

MANY_COORDINATES = 2000
"""Beyond this many, steps are small and trajectories long whatever the posterior's shape."""
_ACCEPT_OF_MANY = 0.8
_SPLIT_INTEGRATOR: dict[str, Any] = {"exact_normal_trajectory": True, "max_step_size": 1.1}
"""Each step follows a standard normal's orbit exactly, and takes only the rest of the density by
leapfrog (Shahbaba, Lan, Johnson and Neal, 2014). A whitened posterior leaves little rest, so steps
can be long however many coordinates there are. But a step near pi would merely negate the draw."""


def sample_nuts(
    model: pm.Model,
    blueprint: Blueprint[Target],
    by_kernel: bool,
    settings: Settings,
    rng: np.random.Generator,
) -> Groups:
    """Sample, and again if the draws show that the likelihood needs to be computed more finely."""
    with activity("Compiling (slow only once)", settings.progressbar):
        augmented = blueprint.target.augmented() if by_kernel and settings.may_augment else None
        target = (augmented or blueprint.target).prepared(by_kernel)
    table, is_new = blueprint.sampled.table, settings.earlier is None
    while True:
        may_lower = is_new and by_kernel and settings.default_accept
        if may_lower and target.density().size > MANY_COORDINATES:
            settings = replace(settings, target_accept=_ACCEPT_OF_MANY)
        with activity("Finding the mode", settings.progressbar):
            if by_kernel and settings.earlier is not None:
                target, mode, rival_messages = _mode_among(
                    as_arrays(settings.earlier), target, table
                )
            else:
                mode = find_mode(target.density(), target.start, target.sign_flips, rng)
                target, mode, rival_messages = search_loops(target, table, mode)
        if is_new:  # Continued chains keep the signs that their factors had.
            for name, value in target.references(mode.position).items():
                model[name].set_value(value)
        started = time.perf_counter()
        if by_kernel:
            survey = blueprint.sampled.data.survey
            adjust = sandwich(target, mode, survey, rng) if survey else np.asarray
            groups = _sample_kernel(model, target, mode, settings, adjust)
        else:
            groups = _sample_graph(model, target, mode, settings)
        record_run(groups, "kernel" if by_kernel else "graph", started)
        refine = by_kernel and not cut_short(groups["sample_stats"].attrs)
        attributes, finer = EXPLICIT, None
        if blueprint.marginalized:
            attributes, finer = target.review(as_arrays(groups["posterior"]), refine)
        if finer is None:
            groups["sample_stats"].attrs |= attributes
            if rival_messages:
                groups["sample_stats"].attrs["rival_solutions"] = "\n".join(rival_messages)
            for message in rival_messages:
                warn(message, ConvergenceWarning)
            return groups
        target = finer


def _mode_among(
    earlier: dict[str, Reals], target: Target, table: Table
) -> tuple[Target, Mode, list[str]]:
    """Find the mode that earlier draws surround, in which the factors have those draws' signs.

    Return what `search_loops` does, though without moving to another solution of a loop.
    """
    x = target.start.copy()
    x[: target.count] = target.parameters.coordinates(earlier, partial(np.median, axis=(0, 1)))
    target, x = target.suited_to(x)
    mode = Mode(polish(target.density(), x), [])
    return target, mode, search_loops(target, table, mode)[2]


def _initial_points(target: Target, mode: Mode, settings: Settings) -> list[InitialPoint]:
    """Start each chain near the mode, or with the parameters of its last earlier draw."""
    if settings.earlier is None:
        return [partial(mode.initial_point)] * settings.chains
    earlier = as_arrays(settings.earlier)
    ends = (
        target.parameters.coordinates(earlier, itemgetter((chain, -1)))
        for chain in range(settings.chains)
    )
    return [partial(mode.point_with, end) for end in ends]


def _chains(target: Target, mode: Mode, settings: Settings) -> Callable[[Settings], Chains]:
    """Return what starts chains on the target's compiled density."""
    starts = _initial_points(target, mode, settings)
    if isinstance(target, AugmentedTarget):
        return partial(AugmentedChains, target, mode.whitened, starts)
    # Products of effects make long curved ridges. NUTS turns back in the other directions before
    # it has travelled along one, so its trajectories are then doubled once more.
    doublings = int(mode.whitened.size <= MANY_COORDINATES and bent_length(mode.whitened) > 2)
    # The split integrator gives more ESS for a gradient, but can give less for a draw.
    integrator = {} if settings.ess is None else _SPLIT_INTEGRATOR
    # New chains share one way to start, and so one model.
    models = {x: as_nutpie_model(mode.whitened, x, target.kept) for x in set(starts)}
    by_chain = [models[start] for start in starts]
    return partial(NutpieChains, by_chain, extra_doublings=doublings, **integrator)


def _sample_kernel(
    model: pm.Model,
    target: Target,
    mode: Mode,
    settings: Settings,
    adjust: Callable[[Reals], Reals],
) -> Groups:
    """Run the chains on the target's compiled density. Nothing goes through PyTensor.

    `adjust` gives the draws the spread of any survey design.
    """
    check_added(model, target.variables(mode.position, mode.position), "use marginalize=False")
    groups = run_chains(
        _chains(target, mode, settings),
        settings,
        lambda draws: target.variables(adjust(draws[POSITION]), mode.position),
    )
    position = groups["posterior"][POSITION]
    variables = target.variables(adjust(position.values), mode.position)
    variables = with_added(model, variables, settings.progressbar)
    effects = target.effects(position.values, mode.position, np.random.default_rng(settings.seed))
    posterior = labelled(model, variables, ("chain", "draw")).merge(effects)
    posterior = posterior.assign_coords(chain=position["chain"], draw=position["draw"])
    return groups | {"posterior": posterior}


def _sample_graph(model: pm.Model, target: Target, mode: Mode, settings: Settings) -> Groups:
    """Run the chains on the PyMC graph, with the parameters started near the target's mode."""
    near_mode = mode.whitened.unwhiten(mode.initial_point(settings.seed, dispersion=0.5))
    values = target.variables(near_mode, mode.position)
    unset = [v for v in model.free_RVs if model.rvs_to_initial_values[v] is None]
    starts = {v.name: values[v.name] for v in unset if v.name in values}
    return sample_from(model, starts, settings)
