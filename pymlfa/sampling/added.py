"""Compute a user's deterministics from draws that did not come through the PyMC graph."""

from collections.abc import Collection

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph import ancestors, vectorize_graph

from pymlfa.engines.attachment import added_names
from pymlfa.errors import UnsupportedError, listing
from pymlfa.kernels.jit import Reals
from pymlfa.progress import activity
from pymlfa.structure.posterior_variables import DIMENSIONS


def check_added(model: pm.Model, raw: Collection[str], remedy: str) -> None:
    """Refuse added variables that need more than the named parameters and these `raw` ones."""
    named = [rv for rv in model.deterministics if rv.name in DIMENSIONS]
    used = set(ancestors([model[name] for name in added_names(model)], blockers=named))
    if others := [rv.name for rv in model.basic_RVs if rv in used and rv.name not in raw]:
        raise UnsupportedError(
            f"An added variable uses {listing(others)}, which this sampler does not keep. "
            f"Build it on {listing(rv.name for rv in named)}, or {remedy}."
        )


def with_added(model: pm.Model, variables: dict[str, Reals], progressbar: bool) -> dict[str, Reals]:
    """Return the variables with the user's deterministics. The first axes are chains x draws."""
    if not (added := added_names(model)):
        return variables
    with activity("Computing the added variables", progressbar):
        given = {model[name]: pt.as_tensor(draws) for name, draws in variables.items()}
        computed = pytensor.function([], vectorize_graph([model[x] for x in added], given))()
    leading = next(iter(variables.values())).shape[:2]
    # Adding zeros gives chains and draws to a deterministic that depends on no variable.
    return variables | {
        name: draws + np.zeros((*leading, *[1] * model[name].ndim), draws.dtype)
        for name, draws in zip(added, computed, strict=True)
    }
