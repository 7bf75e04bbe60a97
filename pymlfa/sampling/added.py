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
    """The sampler keeps the named variables, and those `raw` ones."""
    named = [own for own in model.deterministics if own.name in DIMENSIONS]
    used = set(ancestors([model[name] for name in added_names(model)], blockers=named))
    if others := [own.name for own in model.basic_RVs if own in used and own.name not in raw]:
        raise UnsupportedError(
            f"An added variable uses {listing(others)}, which this sampler does not keep. "
            f"Build it on {listing(own.name for own in named)}, or {remedy}."
        )


def with_added(model: pm.Model, variables: dict[str, Reals], progressbar: bool) -> dict[str, Reals]:
    """The variables have chains and draws as their first axes."""
    if not (added := added_names(model)):
        return variables
    with activity("Computing the added variables", progressbar):
        given = {model[name]: pt.as_tensor(own) for name, own in variables.items()}
        found = pytensor.function([], vectorize_graph([model[x] for x in added], given))()
    leading = next(iter(variables.values())).shape[:2]
    return variables | {
        name: own + np.zeros((*leading, *[1] * model[name].ndim), own.dtype)
        for name, own in zip(added, found, strict=True)
    }
