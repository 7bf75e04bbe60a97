"""Linear algebra on `LANES` small matrices at once, one in each lane of a SIMD vector.

Entry (i, j) of all the lanes' matrices starts at row i, column j * LANES of an array. Entry i of
their vectors is row i of an array with `LANES` columns.
"""

import math

from pymlfa.kernels.jit import Reals, inner
from pymlfa.kernels.simd.vectors import LANES, load, splat, store


@inner
def invert_each(matrix: Reals, size: int, column: Reals, log_det: Reals) -> None:
    """Invert symmetric matrices of this `size` in place, by the sweep operator.

    Only the lower triangles are read, and both are written. Each lane's log determinant is added to
    `log_det`. `column` is scratch space, a vector with `size` + 1 entries.
    """
    zero, one, determinant = splat(0.0), splat(1.0), splat(1.0)
    for k in range(size):
        for i in range(size):
            store(column, i, 0, load(matrix, max(i, k), min(i, k) * LANES))
        pivot = load(column, k, 0)
        reciprocal = one / pivot
        for i in range(size):
            scaled = load(column, i, 0) * reciprocal
            for j in range(i + 1):
                at = j * LANES
                store(matrix, i, at, load(matrix, i, at) - scaled * load(column, j, 0))
        for i in range(size):
            store(matrix, max(i, k), min(i, k) * LANES, load(column, i, 0) * reciprocal)
        store(matrix, k, k * LANES, zero - reciprocal)
        determinant = determinant * pivot
        store(column, size, 0, determinant)
        extreme = k == size - 1
        for lane in range(LANES):
            extreme |= (column[size, lane] < 1e-100) | (column[size, lane] > 1e100)
        # A logarithm is taken only when the running product needs it, or a pivot is negative.
        if extreme:
            for lane in range(LANES):
                log_det[lane] += math.log(column[size, lane])
            determinant = one
    for i in range(size):
        for j in range(i + 1):
            entry = zero - load(matrix, i, j * LANES)
            store(matrix, i, j * LANES, entry)
            store(matrix, j, i * LANES, entry)


@inner
def multiply_each(matrix: Reals, size: int, vector: Reals, out: Reals) -> None:
    """Write matrix times vector to `out`, for the leading `size` entries."""
    for i in range(size):
        total = splat(0.0)
        for j in range(size):
            total = total + load(matrix, i, j * LANES) * load(vector, j, 0)
        store(out, i, 0, total)


@inner
def remaining_variance(noise: Reals, inverse: Reals, size: int, row: Reals, packed: Reals) -> None:
    """Write N - N C N to `packed`, for the symmetric matrices N, `noise`, and C, `inverse`.

    That is the variance of a term with covariance N, given a sum that contains it and has precision
    C. Entry (i, j) of the lower triangle goes to entry i (i + 1) / 2 + j. `row` is scratch space.
    """
    for i in range(size):
        for j in range(size):
            total = splat(0.0)
            for k in range(size):
                total = total + load(noise, i, k * LANES) * load(inverse, j, k * LANES)
            store(row, j, 0, total)
        for j in range(i + 1):
            total = load(noise, i, j * LANES)
            for k in range(size):
                total = total - load(row, k, 0) * load(noise, j, k * LANES)
            store(packed, i * (i + 1) // 2 + j, 0, total)
