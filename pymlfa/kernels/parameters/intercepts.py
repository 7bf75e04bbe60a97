"""Solve for the intercepts that give observed variables their sampled means.

A mean is linear in the intercepts, m = J a + m0, so a = inv(J) (m - m0). Sampling m keeps the
posterior round and the prior sensible when predictors lie far from zero.
"""

from pymlfa.kernels import slots
from pymlfa.kernels.jit import Ints, Reals, inner
from pymlfa.kernels.linalg.dense import invert
from pymlfa.kernels.pack import matrix_at, vector_at, zero_matrix, zero_vector
from pymlfa.kernels.parameters.moments import block_slot, total_effects


@inner
def _block_means(coefficients: Reals, design_means: Reals) -> Reals:
    means = zero_vector(len(coefficients))
    for i in range(len(means)):
        for k in range(len(design_means)):
            means[i] += coefficients[i, k] * design_means[k]
    return means


@inner
def solve_intercepts(values: Reals, ints: Ints, reals: Reals) -> Reals:
    """Replace the means in `values` with intercepts. Return inv(J)."""
    sizes = vector_at(ints, ints, slots.SIZES)
    anchors = matrix_at(ints, ints, slots.ANCHORS)
    rows = matrix_at(ints, ints, slots.ANCHORED_ROWS)
    count = len(anchors)
    jacobian, gap = zero_matrix(count, count), zero_vector(count)
    for a in range(count):
        gap[a] = values[anchors[a, 0]]
    for r in range(len(rows)):
        values[rows[r, 0]] = 0.0
    for group in range(sizes[0] if count else 0):
        for level in range(sizes[1]):
            block = block_slot(sizes[1], group, level)
            total, coefficients = total_effects(values, ints, block)
            means = _block_means(coefficients, vector_at(ints, reals, block + slots.DESIGN_MEANS))
            for a in range(count):
                variable = anchors[a, 2 + level]
                if anchors[a, 1] == group and variable >= 0:
                    gap[a] -= means[variable]
                    for r in range(len(rows)):
                        if rows[r, 2] == group and rows[r, 3] == level:
                            jacobian[a, rows[r, 1]] += total[variable, rows[r, 4]]
    invert(jacobian)
    for r in range(len(rows)):
        intercept = 0.0
        for a in range(count):
            intercept += jacobian[rows[r, 1], a] * gap[a]
        values[rows[r, 0]] = intercept
    return jacobian


@inner
def intercepts_vjp(
    values: Reals, ints: Ints, reals: Reals, inverse: Reals, d_values: Reals
) -> None:
    """Turn the gradient by intercepts into the gradient by means, in place."""
    sizes = vector_at(ints, ints, slots.SIZES)
    anchors = matrix_at(ints, ints, slots.ANCHORS)
    rows = matrix_at(ints, ints, slots.ANCHORED_ROWS)
    count = len(anchors)
    d_means = zero_vector(count)
    for r in range(len(rows)):
        for a in range(count):
            d_means[a] += inverse[rows[r, 1], a] * d_values[rows[r, 0]]
    for group in range(sizes[0] if count else 0):
        for level in range(sizes[1]):
            block = block_slot(sizes[1], group, level)
            total, coefficients = total_effects(values, ints, block)
            design_means = vector_at(ints, reals, block + slots.DESIGN_MEANS)
            means, size = _block_means(coefficients, design_means), len(total)
            pulled = zero_vector(size)
            for a in range(count):
                variable = anchors[a, 2 + level]
                if anchors[a, 1] == group and variable >= 0:
                    for i in range(size):
                        pulled[i] += d_means[a] * total[variable, i]
            paths = matrix_at(ints, ints, block + slots.PATHS)
            for entry in range(len(paths)):
                j = paths[entry, 2]
                source = means[j] if j < size else design_means[j - size]
                d_values[paths[entry, 0]] -= pulled[paths[entry, 1]] * source
    for r in range(len(rows)):
        d_values[rows[r, 0]] = 0.0
    for a in range(count):
        d_values[anchors[a, 0]] = d_means[a]
