"""Any prior that a user may write, and a slice sampler that needs nothing else of it."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from pymlfa.kernels.jit import OPTIONS, Ints, Reals, leaf
from pymlfa.kernels.parameters.densities import log_density

FAMILY, FIRST, SECOND, THIRD, LOWER, UPPER, ORIGIN, UNIT, POWER = range(9)
"""The columns of `Priors.entries`. The prior is on (x^power - origin) / unit."""

# Outside its bounds a prior slopes back, so that a chain that starts there finds its way in.
_WALL = 1e12
_MOST_SHRINKS = 200


@leaf
def log_prior(entries: Reals, entry: int, value: float) -> float:
    raw = (value - entries[entry, ORIGIN]) / entries[entry, UNIT]
    outside = max(entries[entry, LOWER] - raw, raw - entries[entry, UPPER])
    if outside >= 0:
        return -_WALL * (1 + outside)
    family = int(entries[entry, FAMILY])
    return log_density(
        family, entries[entry, FIRST], entries[entry, SECOND], entries[entry, THIRD], raw
    )[0]


@leaf
def log_variance_prior(entries: Reals, entry: int, variance: float) -> float:
    """The density of the variance's logarithm."""
    quantity = variance ** entries[entry, POWER]
    return log_prior(entries, entry, quantity) + math.log(quantity)


@leaf
def location_value(location: Ints, coefficients: Reals, cuts: Reals) -> float:
    """What a row of `Priors.locations` has its prior on."""
    value = 0.0 if location[1] < 0 else location[2] * coefficients[location[1]]
    value += 0.0 if location[3] < 0 else cuts[location[3]]
    return value - (0.0 if location[4] < 0 else cuts[location[4]])


def slice_sampler(density: Callable[..., float]) -> Any:
    """Make a kernel that moves from 0 under `density(step, *given)` (Neal, 2003, by shrinkage).

    The width must not depend on where along that line the chain stands.
    """

    # Its callers are cached with it inside them. A closure has no stable key of its own.
    @numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, **OPTIONS)
    def move(rng: np.random.Generator, width: float, *given: Any) -> float:
        height = density(0.0, *given) + math.log(1 - rng.random())
        low = -width * rng.random()
        high = low + width
        for _ in range(_MOST_SHRINKS):
            step = low + (high - low) * rng.random()
            if density(step, *given) >= height:
                return step
            low, high = (step, high) if step < 0 else (low, step)
        return 0.0

    return move
