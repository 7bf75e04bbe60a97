"""Build correlation matrices with any pattern of zeros that are always positive definite.

The matrix is L L' for a lower triangular L with rows of length 1. Row i starts as a vector w, with
an entry for each earlier variable j. If i and j are correlated, the entry is an unconstrained
coordinate. If not, it is solved for, to make w orthogonal to row j. Then row i is w tanh|w| / |w|,
with sech|w| on the diagonal. That is a smooth one-to-one map onto all valid matrices with the
pattern.

The rows of all such matrices of a model are stacked, so w and L are variables x the size of the
largest matrix. `CHOLESKY_ROWS` and `CHOLESKY_ENTRIES` of `kernels.slots` describe them.
"""

import math

from pymlfa.kernels import slots
from pymlfa.kernels.jit import Ints, Reals, inner
from pymlfa.kernels.pack import matrix_at, zero_matrix, zero_vector


@inner
def _radial(squared: float) -> tuple[float, float, float]:
    """Return f(r) = tanh(r) / r, f'(r) / r and log sech(r), given r squared."""
    radius = math.sqrt(squared)
    log_sech = math.log(2.0) - radius - math.log1p(math.exp(-2 * radius))
    if radius < 1e-3:  # Taylor series, where the exact forms would cancel.
        return 1 - squared / 3, -2 / 3 + 8 * squared / 15, log_sech
    shrink = math.tanh(radius) / radius
    return shrink, (math.exp(2 * log_sech) - shrink) / squared, log_sech


@inner
def build_correlations(x: Reals, ints: Ints, out: Reals) -> tuple[float, Reals, Reals]:
    """Write to `out` each correlation, at the position of its coordinate in `x`.

    Return the log Jacobian of that map, and for the reverse pass the vectors w and the factor L. A
    row with m coordinates adds (m - 1) log(tanh|w| / |w|) + 2 log sech|w| to the log Jacobian, and
    log L[j, j] for each variable j that it is correlated with.
    """
    rows = matrix_at(ints, ints, slots.CHOLESKY_ROWS)
    entries = matrix_at(ints, ints, slots.CHOLESKY_ENTRIES)
    width = 0
    for i in range(len(rows)):
        width = max(width, rows[i, 0] + 1)
    vectors, factor = zero_matrix(len(rows), width), zero_matrix(len(rows), width)
    log_jacobian = 0.0
    for i in range(len(rows)):
        squared, free_count = 0.0, 0
        for entry in range(rows[i, 1], rows[i, 2]):
            other, parameter = entries[entry, 0], entries[entry, 1]
            j = rows[other, 0]
            if parameter >= 0:
                vectors[i, j] = x[parameter]
                log_jacobian += math.log(factor[other, j])
                free_count += 1
            else:
                for k in range(j):
                    vectors[i, j] -= vectors[i, k] * factor[other, k] / factor[other, j]
            squared += vectors[i, j] ** 2
        shrink, _, log_sech = _radial(squared)
        for k in range(rows[i, 0]):
            factor[i, k] = shrink * vectors[i, k]
        factor[i, rows[i, 0]] = math.exp(log_sech)
        log_jacobian += (free_count - 1) * math.log(shrink) + 2 * log_sech
        for entry in range(rows[i, 1], rows[i, 2]):
            other, parameter = entries[entry, 0], entries[entry, 1]
            if parameter >= 0:
                total = 0.0
                for k in range(rows[other, 0] + 1):
                    total += factor[i, k] * factor[other, k]
                out[parameter] = total
    return log_jacobian, vectors, factor


@inner
def correlations_vjp(ints: Ints, vectors: Reals, factor: Reals, d_out: Reals, d_x: Reals) -> None:
    """Write to `d_x` the gradient through `build_correlations`, plus that of its log Jacobian.

    `d_out` is the gradient with respect to the correlations. Only their entries of `d_x` are
    written.
    """
    rows = matrix_at(ints, ints, slots.CHOLESKY_ROWS)
    entries = matrix_at(ints, ints, slots.CHOLESKY_ENTRIES)
    d_factor, d_vector = zero_matrix(len(rows), factor.shape[1]), zero_vector(factor.shape[1])
    for i in range(len(rows) - 1, -1, -1):
        diagonal, free_count = rows[i, 0], 0
        for entry in range(rows[i, 1], rows[i, 2]):
            other, parameter = entries[entry, 0], entries[entry, 1]
            if parameter >= 0:
                j = rows[other, 0]
                for k in range(j + 1):
                    d_factor[i, k] += d_out[parameter] * factor[other, k]
                    d_factor[other, k] += d_out[parameter] * factor[i, k]
                d_factor[other, j] += 1 / factor[other, j]
                free_count += 1
        squared, along = 0.0, 0.0
        for k in range(diagonal):
            squared += vectors[i, k] ** 2
            along += vectors[i, k] * d_factor[i, k]
        shrink, d_shrink, _ = _radial(squared)
        radial = (along + (free_count - 1) / shrink) * d_shrink
        radial -= (2 + d_factor[i, diagonal] * factor[i, diagonal]) * shrink
        for k in range(diagonal):
            d_vector[k] = shrink * d_factor[i, k] + radial * vectors[i, k]
        for entry in range(rows[i, 2] - 1, rows[i, 1] - 1, -1):
            other, parameter = entries[entry, 0], entries[entry, 1]
            j = rows[other, 0]
            if parameter >= 0:
                d_x[parameter] = d_vector[j]
                continue
            d_numerator = d_vector[j] / factor[other, j]
            for k in range(j):
                d_vector[k] -= d_numerator * factor[other, k]
                d_factor[other, k] -= d_numerator * vectors[i, k]
            d_factor[other, j] -= d_numerator * vectors[i, j]
