"""Sample a model's PyMC graph, and label and annotate the draws of any route.

A fit's route is "kernel" for NUTS on an engine's compiled density, with or without data
augmentation, "compound" for an engine's own step methods, and "graph" for the PyMC graph.
"""

import time
from functools import partial
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import xarray as xr

from pymlfa.progress import activity
from pymlfa.pymc_hooks.category_step import category_steps
from pymlfa.sampling.native import starting_at
from pymlfa.sampling.nutpie_chains import NutpieChains
from pymlfa.sampling.pymc_chains import PymcChains
from pymlfa.sampling.settings import Groups, Settings
from pymlfa.sampling.stopping import as_arrays, run_chains

EXPLICIT = {"likelihood_path": "explicit"}
"""The attribute of a fit whose latent variables were all sampled."""


def sample_from(model: pm.Model, start: dict[str, Any], settings: Settings) -> Groups:
    """Sample the PyMC graph from these starting values, or from the ends of the earlier chains.

    nutpie samples it if all its variables are continuous.
    """
    starts = [start] * settings.chains
    if settings.earlier is not None:
        earlier = as_arrays(settings.earlier)
        starts = [
            {variable.name: earlier[variable.name][chain, -1] for variable in model.free_RVs}
            for chain in range(settings.chains)
        ]
    if model.discrete_value_vars:
        return run_chains(partial(_with_discrete_steps, model, starts), settings)
    with activity("Compiling the PyMC graph", settings.progressbar):
        compiled = nutpie.compile_pymc_model(
            model,
            initial_points=start,
            # Jitter of the size that nutpie uses could carry a loading into a false mode.
            jitter_rvs={variable for variable in model.free_RVs if variable.name not in start},
        )
        models = [compiled if x is start else starting_at(compiled, model, x) for x in starts]
    groups = run_chains(partial(NutpieChains, models), settings)
    sizes = groups["posterior"].sizes
    coords = {dim: compiled.coords.get(dim, range(size)) for dim, size in sizes.items()}
    return groups | {"posterior": groups["posterior"].assign_coords(coords)}


def _with_discrete_steps(
    model: pm.Model, starts: list[dict[str, Any]], settings: Settings
) -> PymcChains:
    """Sample the continuous variables with PyMC's NUTS, and each discrete one with its own step."""
    steps, nuts = category_steps(model) or None, {"target_accept": settings.target_accept}
    return PymcChains(model, starts, settings, step=steps, nuts=nuts)


def record_run(groups: Groups, route: str, started: float) -> None:
    """Write the chains' route, and how long they have run since `started`, into `sample_stats`."""
    groups["sample_stats"].attrs |= {"route": route, "sampling_time": time.perf_counter() - started}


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
