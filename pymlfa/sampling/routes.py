"""The two ways to sample a model: its own compiled density, or its PyMC graph."""

from typing import Any

import numpy as np
import nutpie
import pymc as pm
import xarray as xr

from pymlfa.engines.base import Target
from pymlfa.numerics.whitening import bent_length
from pymlfa.progress import activity
from pymlfa.pymc_hooks.category_step import category_steps
from pymlfa.sampling.added import check_added, with_added
from pymlfa.sampling.chains import Settings, run_chains
from pymlfa.sampling.mode import Mode
from pymlfa.sampling.native import POSITION, as_nutpie_model
from pymlfa.sampling.pymc_chains import run_pymc_chains

MANY_COORDINATES = 2000
"""Beyond this many, steps are small and trajectories long whatever the posterior's shape."""

type Groups = dict[str, xr.Dataset]


def sample_kernel(model: pm.Model, target: Target, mode: Mode, settings: Settings) -> Groups:
    """For a model whose density is as its factory left it. Nothing goes through PyTensor."""
    kept = target.variables(mode.position, mode.position)
    check_added(model, kept, "use marginalize=False")
    # Along a bent ridge, a U-turn in the other directions comes too soon.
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


def sample_graph(model: pm.Model, target: Target, mode: Mode, settings: Settings) -> Groups:
    """For explicit latent variables, and for a model that a user has extended."""
    near_mode = mode.whitened.unwhiten(mode.initial_point(settings.seed, dispersion=0.5))
    values = target.variables(near_mode, mode.position)
    unset = [v for v in model.free_RVs if model.rvs_to_initial_values[v] is None]
    starts = {v.name: values[v.name] for v in unset if v.name in values}
    return sample_from(model, starts, settings)


def sample_from(model: pm.Model, starts: dict[str, Any], settings: Settings) -> Groups:
    if model.discrete_value_vars:
        return _sample_compound(model, starts, settings)
    with activity("Compiling the PyMC graph", settings.progressbar):
        compiled = nutpie.compile_pymc_model(
            model,
            initial_points=starts,
            # Jitter of the size that nutpie uses could carry a loading into a false mode.
            jitter_rvs={variable for variable in model.free_RVs if variable.name not in starts},
        )
    return run_chains(compiled, settings)


def _sample_compound(model: pm.Model, starts: dict[str, Any], settings: Settings) -> Groups:
    return run_pymc_chains(
        model,
        settings,
        initvals=starts,
        step=category_steps(model) or None,
        nuts={"target_accept": settings.target_accept},
        progressbar=settings.progressbar,
        quiet=not settings.progressbar,
    )


def labelled(
    model: pm.Model, arrays: dict[str, np.ndarray], leading: tuple[str, ...] = ()
) -> xr.Dataset:
    """Give arrays the dimensions and coordinates that the model has for their names."""
    variables = {}
    for name, array in arrays.items():
        declared = model.named_vars_to_dims.get(name) or [None] * (np.ndim(array) - len(leading))
        dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(declared)]
        variables[name] = ((*leading, *dims), array)
    used = {dim for dims, _ in variables.values() for dim in dims}
    coords = {
        dim: list(labels)
        for dim, labels in model.coords.items()
        if dim in used and labels is not None
    }
    return xr.Dataset(variables, coords)
