"""Solve for the intercepts that give observed variables their sampled means.

The sampler moves the means m, and not the intercepts a. That keeps the posterior round and the
prior sensible when predictors lie far from zero. The means are linear in the intercepts, m = J a +
m0, so a = inv(J) (m - m0). J holds total effects, and m0 is the means with these intercepts at 0. A
variable's mean is the sum of its means at all levels.

An anchor is one such mean; see `ANCHORS` and `ANCHORED_ROWS` in `kernels.slots`. `values` has an
entry for each row of the parameter table. A block is the model of one level in one group.
"""

from pymlfa.kernels import slots
from pymlfa.kernels.jit import Ints, Reals, inner
from pymlfa.kernels.linalg.dense import invert
from pymlfa.kernels.pack import matrix_at, vector_at, zero_matrix, zero_vector
from pymlfa.kernels.parameters.moments import block_slot, total_effects


@inner
def _block_means(coefficients: Reals, design_means: Reals) -> Reals:
    """Return a block's means: its reduced-form coefficients times its predictors' means."""
    means = zero_vector(len(coefficients))
    for i in range(len(means)):
        for k in range(len(design_means)):
            means[i] += coefficients[i, k] * design_means[k]
    return means


@inner
def solve_intercepts(values: Reals, ints: Ints, reals: Reals) -> Reals:
    """Replace the means in `values` with intercepts. Return inv(J), anchors x anchors."""
    sizes = vector_at(ints, ints, slots.SIZES)
    anchors = matrix_at(ints, ints, slots.ANCHORS)
    rows = matrix_at(ints, ints, slots.ANCHORED_ROWS)
    count = len(anchors)
    jacobian, differences = zero_matrix(count, count), zero_vector(count)
    if not count:
        return jacobian
    for a in range(count):
        differences[a] = values[anchors[a, 0]]
    for r in range(len(rows)):
        values[rows[r, 0]] = 0.0
    for group in range(sizes[0]):
        for level in range(sizes[1]):
            block = block_slot(sizes[1], group, level)
            total, coefficients = total_effects(values, ints, block)
            means = _block_means(coefficients, vector_at(ints, reals, block + slots.DESIGN_MEANS))
            for a in range(count):
                variable = anchors[a, 2 + level]
                if anchors[a, 1] == group and variable >= 0:
                    differences[a] -= means[variable]
                    for r in range(len(rows)):
                        if rows[r, 2] == group and rows[r, 3] == level:
                            jacobian[a, rows[r, 1]] += total[variable, rows[r, 4]]
    invert(jacobian)
    for r in range(len(rows)):
        intercept = 0.0
        for a in range(count):
            intercept += jacobian[rows[r, 1], a] * differences[a]
        values[rows[r, 0]] = intercept
    return jacobian


@inner
def intercepts_vjp(
    values: Reals, ints: Ints, reals: Reals, inverse: Reals, d_values: Reals
) -> None:
    """Turn `d_values` after `solve_intercepts` into the gradient before it, in place.

    The means get d_m = inv(J)' d_a. Every path also changes the intercepts, which must offset what
    it adds to the means. So it loses d_m' times the means' derivative with respect to it. `values`
    holds the solved intercepts, and `inverse` is inv(J).
    """
    sizes = vector_at(ints, ints, slots.SIZES)
    anchors = matrix_at(ints, ints, slots.ANCHORS)
    rows = matrix_at(ints, ints, slots.ANCHORED_ROWS)
    count = len(anchors)
    if not count:
        return
    d_means = zero_vector(count)
    for r in range(len(rows)):
        for a in range(count):
            d_means[a] += inverse[rows[r, 1], a] * d_values[rows[r, 0]]
    for group in range(sizes[0]):
        for level in range(sizes[1]):
            block = block_slot(sizes[1], group, level)
            total, coefficients = total_effects(values, ints, block)
            design_means = vector_at(ints, reals, block + slots.DESIGN_MEANS)
            means, size = _block_means(coefficients, design_means), len(total)
            d_through_means = zero_vector(size)
            for a in range(count):
                variable = anchors[a, 2 + level]
                if anchors[a, 1] == group and variable >= 0:
                    for i in range(size):
                        d_through_means[i] += d_means[a] * total[variable, i]
            paths = matrix_at(ints, ints, block + slots.PATHS)
            for entry in range(len(paths)):
                j = paths[entry, 2]
                source = means[j] if j < size else design_means[j - size]
                d_values[paths[entry, 0]] -= d_through_means[paths[entry, 1]] * source
    for r in range(len(rows)):
        d_values[rows[r, 0]] = 0.0
    for a in range(count):
        d_values[anchors[a, 0]] = d_means[a]
