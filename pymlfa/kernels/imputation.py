"""The inner loops of the imputation model's sampler; see `imputation.model`."""

import math

import numpy as np

from pymlfa.kernels.jit import Ints, Reals, inlined, kernel, leaf
from pymlfa.kernels.linalg.cholesky import cholesky, solve_lower, solve_upper
from pymlfa.kernels.pack import zero_matrix, zero_vector
from pymlfa.kernels.simd.special import FAR
from pymlfa.kernels.simd.truncated_normal import HIGH, LOW, SHARE, WORK_ROWS, quantiles
from pymlfa.kernels.slice_sampling import slice_sampler

PRIOR_DF = 3.0
"""Of the Student t prior on a coefficient. Its tails leave a large coefficient almost unshrunk."""
_TILE = 256
_SCANS = 3
"""Passes over a transformation's increments. They cost little beside the sums over the rows."""
_SLICE_WIDTH = 5.0
"""In units of an upper bound on the conditional standard deviation."""


@kernel
def draw_truncated(means: Reals, sd: float, lower: Reals, upper: Reals, uniforms: Reals) -> Reals:
    """Draw normal numbers between their limits, by the quantile function."""
    drawn, work = zero_vector(len(means)), zero_matrix(WORK_ROWS, _TILE)
    for start in range(0, len(means), _TILE):
        size = min(_TILE, len(means) - start)
        for i in range(size):
            work[LOW, i] = max((lower[start + i] - means[start + i]) / sd, -FAR)
            work[HIGH, i] = min((upper[start + i] - means[start + i]) / sd, FAR)
            work[SHARE, i] = uniforms[start + i]
        quantiles(work, size)
        for i in range(size):
            drawn[start + i] = means[start + i] + sd * work[SHARE, i]
    return drawn


@inlined
def _increments_density(
    step: float,
    raised: float,
    lowered: float,
    raised_power: float,
    lowered_power: float,
    slope: float,
    curvature: float,
) -> float:
    """Return the log density after one increment is raised, and another lowered, by `step`."""
    if raised + step <= 0 or lowered - step <= 0:
        return -math.inf
    powers = raised_power * math.log(raised + step) + lowered_power * math.log(lowered - step)
    return powers + step * (slope - 0.5 * curvature * step)


_draw_step = slice_sampler(_increments_density)


@leaf
def _slope(quadratic: Reals, linear: Reals, increments: Reals, k: int) -> float:
    slope = linear[k]
    for other in range(len(increments)):
        slope -= quadratic[k, other] * increments[other]
    return slope


@leaf
def _draw_increments(
    rng: np.random.Generator, quadratic: Reals, linear: Reals, powers: Reals, increments: Reals
) -> None:
    """Update the positive d in place, under the log density -d'Qd / 2 + b'd + sum(powers log d).

    Each is slice-sampled alone, and then against the next, which moves one knot's height alone.
    """
    d = increments
    for _ in range(_SCANS):
        for k in range(len(d)):
            slope, curvature = _slope(quadratic, linear, d, k), quadratic[k, k]
            width = _SLICE_WIDTH / math.sqrt(curvature)
            # A second increment that is huge and has the power 0 plays no part.
            d[k] += _draw_step(rng, width, d[k], FAR, powers[k], 0.0, slope, curvature)
            if k + 1 < len(d):
                slope = _slope(quadratic, linear, d, k) - _slope(quadratic, linear, d, k + 1)
                curvature += quadratic[k + 1, k + 1] - 2 * quadratic[k, k + 1]
                width = min(_SLICE_WIDTH / math.sqrt(max(curvature, 1e-12)), d[k] + d[k + 1])
                step = _draw_step(
                    rng, width, d[k], d[k + 1], powers[k], powers[k + 1], slope, curvature
                )
                d[k], d[k + 1] = d[k] + step, d[k + 1] - step


@kernel
def draw_regression(
    rng: np.random.Generator,
    precision: Reals,
    cross_products: Reals,
    quadratic: Reals,
    linear: Reals,
    powers: Reals,
    increments: Reals,
) -> Reals:
    """Draw the increments d in place with the coefficients c integrated out, and then return c.

    The log density of both is that of `_draw_increments`, plus -c'Pc / 2 + c'C'(d, 1). P is the
    `precision`, and C the `cross_products`, of shape (increments + 1) x coefficients. There may be
    no increments. All the arrays but P and the powers are overwritten.
    """
    size, count = len(precision), len(increments)
    root = zero_matrix(size, size)
    cholesky(precision, np.arange(size), root)
    for k in range(count + 1):
        solve_lower(root, cross_products[k], size)
    for k in range(count):
        for i in range(size):
            linear[k] += cross_products[k, i] * cross_products[count, i]
        for other in range(count):
            for i in range(size):
                quadratic[k, other] -= cross_products[k, i] * cross_products[other, i]
    _draw_increments(rng, quadratic, linear, powers, increments)
    coefficients = zero_vector(size)
    for i in range(size):
        coefficients[i] = cross_products[count, i] + rng.standard_normal()
        for k in range(count):
            coefficients[i] += cross_products[k, i] * increments[k]
    solve_upper(root, coefficients, size)
    return coefficients


@kernel
def draw_sequential_regressions(
    rng: np.random.Generator,
    cross_products: Reals,
    units: int,
    predictors: Ints,
    prior_scales: Reals,
    variance_scales: Reals,
    regressions: Reals,
    variances: Reals,
) -> None:
    """Update in place the regression of each variable j on some earlier ones, and its variance.

    Row j of `predictors` has their number, and then lists them. A coefficient has a t prior, whose
    mixing variance is drawn first. A residual variance has a scaled inverse chi-square prior with
    1 degree of freedom, or stays as it is if its scale is 0.
    """
    size = len(variances)
    precision, root = zero_matrix(size, size), zero_matrix(size, size)
    drawn, order = zero_vector(size), np.arange(size)
    for j in range(size):
        count, chosen = predictors[j, 0], predictors[j, 1:]
        for a in range(count):
            for b in range(a + 1):
                precision[a, b] = cross_products[chosen[a], chosen[b]] / variances[j]
            spread = PRIOR_DF * prior_scales[j, chosen[a]] ** 2 + regressions[j, chosen[a]] ** 2
            precision[a, a] += rng.chisquare(PRIOR_DF + 1) / spread
            drawn[a] = cross_products[j, chosen[a]] / variances[j]
        cholesky(precision, order[:count], root)
        solve_lower(root, drawn, count)
        for a in range(count):
            drawn[a] += rng.standard_normal()
        solve_upper(root, drawn, count)
        squares = cross_products[j, j]
        for a in range(count):
            regressions[j, chosen[a]] = drawn[a]
            squares -= 2 * drawn[a] * cross_products[j, chosen[a]]
            for b in range(count):
                squares += drawn[a] * drawn[b] * cross_products[chosen[a], chosen[b]]
        if variance_scales[j] > 0:
            variances[j] = (max(squares, 0.0) + variance_scales[j] ** 2) / rng.chisquare(units + 1)
