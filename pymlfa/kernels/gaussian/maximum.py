"""Maximise the Gaussian likelihood by L-BFGS, thousands of times, without returning to Python."""

import math

import numpy as np

from pymlfa.kernels.callbacks import from_whitened, to_whitened
from pymlfa.kernels.gaussian.likelihood import log_likelihood
from pymlfa.kernels.jit import Ints, Reals, inner, kernel
from pymlfa.kernels.pack import zero_matrix, zero_vector

_MEMORY = 12
_MOST_STEPS = 3000


@inner
def _evaluate(
    z: Reals,
    start: Reals,
    scale: Reals,
    factor: Reals,
    ints: Ints,
    reals: Reals,
    values: Reals,
    slope: Reals,
) -> float:
    step, d_values = from_whitened(z, zero_vector(len(z)), factor), zero_vector(len(values))
    for k in range(len(z)):
        values[k] = start[k] + scale[k] * step[k]
    result = log_likelihood(values, ints, reals, d_values)
    for k in range(len(z)):
        step[k] = scale[k] * d_values[k]
    return result if to_whitened(step, factor, slope) else -math.inf


@kernel
def maximize(
    values: Reals, scale: Reals, factor: Reals, ints: Ints, reals: Reals, tolerance: float
) -> float:
    """Move the first `len(scale)` values to the maximum, and return it, or NaN if there is none.

    The search runs over z, with values = start + scale * (factor z). An empty factor stands for
    the identity. It ends when two steps in a row each promise less than `tolerance`.
    """
    size, start = len(scale), values.copy()
    z, slope, direction = zero_vector(size), zero_vector(size), zero_vector(size)
    trial, trial_slope = zero_vector(size), zero_vector(size)
    moves, bends = zero_matrix(_MEMORY, size), zero_matrix(_MEMORY, size)
    products, amounts = zero_vector(_MEMORY), zero_vector(_MEMORY)
    height = _evaluate(z, start, scale, factor, ints, reals, values, slope)
    stored, quiet = 0, 0
    for _ in range(_MOST_STEPS if math.isfinite(height) else 0):
        for k in range(size):
            direction[k] = slope[k]
        oldest = max(stored - _MEMORY, 0)
        for past in range(stored - 1, oldest - 1, -1):
            at = past % _MEMORY
            amounts[at] = np.dot(moves[at], direction) / products[at]
            for k in range(size):
                direction[k] -= amounts[at] * bends[at, k]
        if stored:
            at = (stored - 1) % _MEMORY
            stretch = products[at] / np.dot(bends[at], bends[at])
            for k in range(size):
                direction[k] *= stretch
        for past in range(oldest, stored):
            at = past % _MEMORY
            amount = amounts[at] - np.dot(bends[at], direction) / products[at]
            for k in range(size):
                direction[k] += amount * moves[at, k]
        promise = np.dot(slope, direction)
        quiet = quiet + 1 if promise < 2 * tolerance else 0
        length, reached = 2.0, -math.inf
        while quiet < 2 and length > 1e-12 and not reached >= height + 1e-4 * length * promise:
            length /= 2
            for k in range(size):
                trial[k] = z[k] + length * direction[k]
            reached = _evaluate(trial, start, scale, factor, ints, reals, values, trial_slope)
        if quiet == 2 or length <= 1e-12:
            # A failed line search is rounding noise near a maximum, and a spike far from one.
            found = _evaluate(z, start, scale, factor, ints, reals, values, slope)
            return found if promise < max(2 * tolerance, 1e-3) else math.nan
        product = 0.0
        for k in range(size):
            product += (trial[k] - z[k]) * (slope[k] - trial_slope[k])
        if product > 0:
            at, stored = stored % _MEMORY, stored + 1
            products[at] = product
            for k in range(size):
                moves[at, k], bends[at, k] = trial[k] - z[k], slope[k] - trial_slope[k]
        z, trial, slope, trial_slope, height = trial, z, trial_slope, slope, reached
    return math.nan
