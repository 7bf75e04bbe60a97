"""Sample a model's PyMC graph, and label and annotate the draws of any route.

A fit's route is "kernel" for NUTS on an engine's compiled density, "compound" for an engine's own
step methods, and "graph" for the PyMC graph.
"""

import time
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import xarray as xr

from pymlfa.progress import activity
from pymlfa.pymc_hooks.category_step import category_steps
from pymlfa.sampling.chains import Settings, run_chains
from pymlfa.sampling.pymc_chains import run_pymc_chains

EXPLICIT = {"likelihood_path": "explicit"}
"""The attribute of a fit whose latent variables were all sampled."""

type Groups = dict[str, xr.Dataset]
"""A fit's groups by name, such as `posterior` and `sample_stats`."""


def sample_from(model: pm.Model, starts: dict[str, Any], settings: Settings) -> Groups:
    """Sample the PyMC graph from these starting values, by nutpie if it is all continuous."""
    if model.discrete_value_vars:
        return _sample_with_discrete_steps(model, starts, settings)
    with activity("Compiling the PyMC graph", settings.progressbar):
        compiled = nutpie.compile_pymc_model(
            model,
            initial_points=starts,
            # Jitter of the size that nutpie uses could carry a loading into a false mode.
            jitter_rvs={variable for variable in model.free_RVs if variable.name not in starts},
        )
    return run_chains(compiled, settings)


def _sample_with_discrete_steps(
    model: pm.Model, starts: dict[str, Any], settings: Settings
) -> Groups:
    """Sample the continuous variables with PyMC's NUTS, and each discrete one with its own step."""
    return run_pymc_chains(
        model,
        settings,
        initvals=starts,
        step=category_steps(model) or None,
        nuts={"target_accept": settings.target_accept},
        progressbar=settings.progressbar,
        quiet=not settings.progressbar,
    )


def record_run(groups: Groups, route: str, started: float, settings: Settings) -> None:
    """Write how the chains were run, and for how long since `started`, into `sample_stats`."""
    groups["sample_stats"].attrs |= {
        "route": route,
        "sampling_time": time.perf_counter() - started,
        "tuning_steps": settings.tune,
    }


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
