"""Hand a compiled density to nutpie.

nutpie's public entry calls back into Python for every gradient, which costs more than a small
model's gradient and makes parallel chains queue for the interpreter. Its class for compiled PyMC
models takes a C function instead. That class is not public, so its use is confined to this file,
and the public entry stands in if it changes.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn

from pymlfa.kernels.callbacks import Density, store_draw
from pymlfa.kernels.jit import Reals

POSITION = "position"

type InitialPoint = Callable[[int | None], Reals]


def as_nutpie_model(density: Density, initial_point: InitialPoint, kept: int) -> Any:
    """Return a model for `nutpie.sample`, from a whitened density.

    Its draws come back as one variable, `POSITION`: the first `kept` unwhitened coordinates.
    """
    try:
        model = through_c(density, initial_point, kept)
        model._make_model(np.zeros(density.size))
    except (ImportError, AttributeError, TypeError):
        return through_python(density, initial_point, kept)
    return model


def starting_at(compiled: Any, model: pm.Model, values: dict[str, Any]) -> Any:
    """Return nutpie's compiled form of a PyMC model, with these values as its one start.

    nutpie's public entry would compile the model again for each chain's start.
    """
    point = make_initial_point_fn(model=model, overrides=values, return_transformed=True)(0)
    position = np.concatenate([point[model.rvs_to_values[x].name].ravel() for x in model.free_RVs])
    return replace(compiled, initial_point_func=lambda seed: position.astype(np.float64))


def through_c(density: Density, initial_point: InitialPoint, kept: int) -> Any:
    """Give nutpie the density's C function, by its private class."""
    from nutpie.compile_pymc import CompiledPyMCModel

    shape = (kept,)
    return CompiledPyMCModel(
        dims={},
        compiled_logp_func=density.function,
        compiled_expand_func=store_draw(),
        initial_point_func=initial_point,
        shared_data={},
        shared_var_keys={},
        user_data=density.context,
        n_expanded=kept,
        shape_info=([POSITION], [slice(0, kept)], [shape]),
        logp_func=density,  # Keeps alive the arrays that the context points to.
        expand_func=None,
        _n_dim=density.size,
        _shapes={POSITION: shape},
        _coords={},
    )


def through_python(density: Density, initial_point: InitialPoint, kept: int) -> Any:
    """Give nutpie the density as a Python function, by its public entry."""
    from nutpie.compiled_pyfunc import from_pyfunc

    return from_pyfunc(
        density.size,
        lambda: density,
        lambda *seeds: lambda position: {POSITION: density.unwhiten(np.array(position))[:kept]},
        [np.dtype(np.float64)],
        [(kept,)],
        [POSITION],
        make_initial_point_fn=initial_point,
    )
