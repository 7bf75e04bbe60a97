"""Sample an engine's target with NUTS, from its posterior mode.

The mode and its curvature start the chains and whiten the posterior. The chains then run on the
target's compiled density, or on the PyMC graph if that has explicit latent variables or additions.
"""

import time
from dataclasses import replace

import numpy as np
import pymc as pm

from pymlfa.engines.base import Blueprint, Target
from pymlfa.errors import ConvergenceWarning, warn
from pymlfa.numerics.whitening import bent_length
from pymlfa.progress import activity
from pymlfa.sampling.added import check_added, with_added
from pymlfa.sampling.chains import Settings, interrupted, run_chains
from pymlfa.sampling.loop_modes import search_loops
from pymlfa.sampling.mode import Mode, find_mode
from pymlfa.sampling.native import POSITION, as_nutpie_model
from pymlfa.sampling.routes import EXPLICIT, Groups, labelled, record_run, sample_from

MANY_COORDINATES = 2000
"""Beyond this many, steps are small and trajectories long whatever the posterior's shape."""
_ACCEPT_OF_MANY = 0.8


def sample_nuts(
    model: pm.Model,
    blueprint: Blueprint[Target],
    by_kernel: bool,
    settings: Settings,
    rng: np.random.Generator,
) -> Groups:
    """Sample, and again if the draws show that the likelihood needs to be computed more finely."""
    with activity("Compiling (slow only once)", settings.progressbar):
        target = blueprint.target.prepared(by_kernel)
    while True:
        if settings.default_accept and by_kernel and target.density().size > MANY_COORDINATES:
            settings = replace(settings, target_accept=_ACCEPT_OF_MANY)
        with activity("Finding the mode", settings.progressbar):
            mode = find_mode(target.density(), target.start, target.sign_flips, rng)
            target, mode, rival_messages = search_loops(target, blueprint.formulation.table, mode)
        for name, value in target.references(mode.position).items():
            model[name].set_value(value)
        started = time.perf_counter()
        groups = (_sample_kernel if by_kernel else _sample_graph)(model, target, mode, settings)
        record_run(groups, "kernel" if by_kernel else "graph", started, settings)
        variables = {str(name): draws.values for name, draws in groups["posterior"].items()}
        refine = by_kernel and not interrupted(groups["posterior"], settings)
        attributes, finer = (
            target.review(variables, refine) if blueprint.marginalized else (EXPLICIT, None)
        )
        if finer is None:
            groups["sample_stats"].attrs |= attributes
            for message in rival_messages:
                warn(message, ConvergenceWarning)
            return groups
        target = finer


def _sample_kernel(model: pm.Model, target: Target, mode: Mode, settings: Settings) -> Groups:
    """Run the chains on the target's compiled density. Nothing goes through PyTensor."""
    check_added(model, target.variables(mode.position, mode.position), "use marginalize=False")
    # Products of effects make long curved ridges. NUTS turns back in the other directions before
    # it has travelled along one, so its trajectories are then doubled once more.
    doublings = int(mode.whitened.size <= MANY_COORDINATES and bent_length(mode.whitened) > 2)
    compiled = as_nutpie_model(mode.whitened, mode.initial_point, target.kept)
    groups = run_chains(compiled, settings, doublings)
    position = groups["posterior"][POSITION]
    variables = target.variables(position.values, mode.position)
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
