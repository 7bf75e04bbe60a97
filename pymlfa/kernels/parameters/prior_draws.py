"""Draw from a prior that has no direct sampler."""

import math

import numpy as np

from pymlfa.kernels.jit import Ints, Reals, kernel
from pymlfa.kernels.parameters.transform import log_prior


@kernel
def slice_sweeps(x: Reals, ints: Ints, reals: Reals, sweeps: int, rng: np.random.Generator) -> None:
    """Update `x` in place by slice sampling (Neal, 2003), one coordinate at a time."""
    width = 8.0
    current = log_prior(x, ints, reals)[0]
    for _ in range(sweeps):
        for k in range(len(x)):
            start, height = x[k], current + math.log(1 - rng.random())
            low = start - width * rng.random()
            high = low + width
            while True:
                x[k] = low + (high - low) * rng.random()
                current = log_prior(x, ints, reals)[0]
                if current >= height:
                    break
                low, high = (x[k], high) if x[k] < start else (low, x[k])
