"""Linear algebra on `LANES` small matrices at once.

A matrix is stored with entry (i, j) of all lanes at row i, column j * LANES. A vector has one row
for each entry.
"""

import math

from pymlfa.kernels.jit import Reals, inner
from pymlfa.kernels.simd.vectors import LANES, load, splat, store


@inner
def invert_each(matrix: Reals, size: int, column: Reals, log_det: Reals) -> None:
    """Invert symmetric matrices from their lower triangles, and add their log determinants.

    `column` is scratch space, a vector with one spare entry.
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
    """out = matrix vector, for the leading `size` entries."""
    for i in range(size):
        total = splat(0.0)
        for j in range(size):
            total = total + load(matrix, i, j * LANES) * load(vector, j, 0)
        store(out, i, 0, total)


@inner
def remaining_variance(noise: Reals, inverse: Reals, size: int, row: Reals, packed: Reals) -> None:
    """Write the lower triangle of noise - noise inverse noise, as a vector."""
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
