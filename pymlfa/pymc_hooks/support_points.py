"""Say where PyMC's own samplers and optimisers start a variable.

`initval` would do that, but a model that has one is refused by `pm.do`, `pm.observe`,
`pm.compute_log_likelihood` and `copy`. So the start becomes the distribution's support point, which
also passes to those copies.
"""

import functools
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point

from pymlfa.pymc_hooks.refusals import check_pymc_call


class _HasStart:
    """A mixin that lets a random variable's PyTensor operation hold its starting value."""

    start: np.ndarray


@_support_point.register(_HasStart)
def _start(op: _HasStart, variable: Any, *inputs: Any) -> Any:
    """Return the start when PyMC asks for the variable's support point."""
    # pm.find_MAP asks for nothing else of ours before it optimises.
    check_pymc_call()
    return pt.as_tensor(op.start)


@functools.cache
def _with_start(distribution: type) -> type:
    """Return a subclass of a distribution's operation that has the same name and a start."""
    return type(distribution.__name__, (_HasStart, distribution), {})


def start_at(variable: Any, start: np.ndarray) -> None:
    """Give a free variable its start, which has its shape. Its distribution stays as it is."""
    op: Any = object.__new__(_with_start(variable.owner.op.__class__))
    vars(op).update(vars(variable.owner.op), start=start)
    variable.owner.op = op
