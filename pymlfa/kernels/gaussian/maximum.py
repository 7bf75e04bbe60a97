"""Maximise the Gaussian likelihood by L-BFGS (Nocedal, 1980), with a backtracking line search.

Fit indices need a maximum for each of thousands of replicated data sets, so the search is compiled
and never returns to Python. `values` has an entry for each row of the parameter table, and the pack
`ints`, `reals` holds the model and the data.
"""

import math

import numpy as np

from pymlfa.kernels.callbacks import from_whitened, to_whitened
from pymlfa.kernels.gaussian.likelihood import log_likelihood
from pymlfa.kernels.jit import Ints, Reals, inner, kernel
from pymlfa.kernels.pack import zero_matrix, zero_vector

_MEMORY = 12  # past steps that estimate the curvature
_MOST_STEPS = 3000  # a search that needs more is taken to have no maximum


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
    """Set `values` from z. Return the log-likelihood, and write its gradient by z to `slope`."""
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

    The search runs over z, with values = start + scale * (factor z). An empty factor stands for the
    identity. It ends when two steps in a row each predict a rise of less than `tolerance`.
    """
    size, start = len(scale), values.copy()
    z, slope, direction = zero_vector(size), zero_vector(size), zero_vector(size)
    trial, trial_slope = zero_vector(size), zero_vector(size)
    steps, slope_changes = zero_matrix(_MEMORY, size), zero_matrix(_MEMORY, size)
    products, alphas = zero_vector(_MEMORY), zero_vector(_MEMORY)
    current = _evaluate(z, start, scale, factor, ints, reals, values, slope)
    if not math.isfinite(current):
        return math.nan
    stored, small_steps = 0, 0
    for _ in range(_MOST_STEPS):
        # The two-loop recursion multiplies the slope by the estimated inverse curvature.
        for k in range(size):
            direction[k] = slope[k]
        oldest = max(stored - _MEMORY, 0)
        for past in range(stored - 1, oldest - 1, -1):
            at = past % _MEMORY
            alphas[at] = np.dot(steps[at], direction) / products[at]
            for k in range(size):
                direction[k] -= alphas[at] * slope_changes[at, k]
        if stored:
            at = (stored - 1) % _MEMORY
            initial_scale = products[at] / np.dot(slope_changes[at], slope_changes[at])
            for k in range(size):
                direction[k] *= initial_scale
        for past in range(oldest, stored):
            at = past % _MEMORY
            amount = alphas[at] - np.dot(slope_changes[at], direction) / products[at]
            for k in range(size):
                direction[k] += amount * steps[at, k]
        predicted_rise = np.dot(slope, direction)
        small_steps = small_steps + 1 if predicted_rise < 2 * tolerance else 0
        # Halve the step until Armijo's condition holds. A NaN fails it too.
        length, reached = 2.0, -math.inf
        while (
            small_steps < 2
            and length > 1e-12
            and not reached >= current + 1e-4 * length * predicted_rise
        ):
            length /= 2
            for k in range(size):
                trial[k] = z[k] + length * direction[k]
            reached = _evaluate(trial, start, scale, factor, ints, reals, values, trial_slope)
        if small_steps == 2 or length <= 1e-12:
            # A failed line search is rounding noise near a maximum, and a spike far from one.
            maximum = _evaluate(z, start, scale, factor, ints, reals, values, slope)
            return maximum if predicted_rise < max(2 * tolerance, 1e-3) else math.nan
        product = 0.0
        for k in range(size):
            product += (trial[k] - z[k]) * (slope[k] - trial_slope[k])
        if product > 0:  # Otherwise the estimate would not stay positive definite.
            at, stored = stored % _MEMORY, stored + 1
            products[at] = product
            for k in range(size):
                steps[at, k], slope_changes[at, k] = trial[k] - z[k], slope[k] - trial_slope[k]
        z, trial, slope, trial_slope, current = trial, z, trial_slope, slope, reached
    return math.nan
