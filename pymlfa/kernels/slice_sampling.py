"""Slice sampling along a line, by the shrinkage procedure of Neal (2003).

A level is drawn under the density at the current point, and an interval is placed at random around
that point. Proposals are uniform on the interval, which shrinks towards the current point until one
lies above the level. The interval is never stepped out.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from pymlfa.kernels.jit import OPTIONS

# Far more than it takes to shrink an interval to rounding error. It ends the loop on a NaN.
_MOST_SHRINKS = 200


def slice_sampler(log_density: Callable[..., float], allocates: bool = False) -> Any:
    """Make a kernel `(rng, width, *given) -> step` for the density `log_density(step, *given)`.

    The current point is at step 0. The interval's width must not depend on where along the line
    the chain stands. `allocates` says whether `log_density` creates arrays.
    """

    # Its callers are cached with it inside them. A closure has no stable key of its own.
    @numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=allocates, **OPTIONS)
    def draw_step(rng: np.random.Generator, width: float, *given: Any) -> float:
        level = log_density(0.0, *given) + math.log(1 - rng.random())
        low = -width * rng.random()
        high = low + width
        for _ in range(_MOST_SHRINKS):
            step = low + (high - low) * rng.random()
            if log_density(step, *given) >= level:
                return step
            low, high = (step, high) if step < 0 else (low, step)
        return 0.0

    return draw_step
