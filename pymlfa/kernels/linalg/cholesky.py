"""Cholesky factors and triangular solves, for one small matrix or for `LANES` at once.

The factor L is lower triangular with L L' = A. If A is not positive definite, L contains NaN.

The functions that end in `_each` work on a matrix in each lane of a SIMD vector. A matrix takes
up one `row` of an array, with entry (i, j) at column (i * size + j) * LANES. With row 0 that is
the layout of `linalg.batched`. Their factors hold 1 / L[i, i] on the diagonal, to spare divisions.

Other factorisations remain, because their data cannot take these layouts:

- `kernels.gllamm.roots` takes only some pivots, of a matrix that may be singular. It keeps the rows
  of the other variables, and its reverse pass needs the factor by columns.
- `kernels.gllamm.full_rank` stores packed triangles and takes four rows at a time. Its matrices
  have dozens of rows, where that is faster; these usually have a few.
- A tape's factors are recorded on symbols, so that their zeros drop out.
"""

import math

from pymlfa.kernels.jit import Ints, Reals, inlined, leaf
from pymlfa.kernels.simd.special import sqrt_each
from pymlfa.kernels.simd.vectors import get, put, splat


@leaf
def cholesky(matrix: Reals, order: Ints, root: Reals) -> None:
    """Write to `root` the factor L of the rows and columns of `matrix` that `order` lists."""
    for i in range(len(order)):
        for j in range(i + 1):
            rest = matrix[order[i], order[j]]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            root[i, j] = math.sqrt(rest) if i == j else rest / root[j, j]


@leaf
def solve_lower(root: Reals, vector: Reals, size: int) -> None:
    """Multiply the first `size` entries of `vector` by inv(L), in place."""
    for i in range(size):
        for j in range(i):
            vector[i] -= root[i, j] * vector[j]
        vector[i] /= root[i, i]


@leaf
def solve_upper(root: Reals, vector: Reals, size: int) -> None:
    """Multiply the first `size` entries of `vector` by inv(L'), in place."""
    for i in range(size - 1, -1, -1):
        vector[i] /= root[i, i]
        for j in range(i):
            vector[j] -= root[i, j] * vector[i]


@inlined
def cholesky_each(matrix: Reals, row: int, size: int) -> None:
    """Replace each lane's lower triangle by its factor L, with the diagonal inverted."""
    for i in range(size):
        for j in range(i + 1):
            rest = get(matrix, row, i * size + j)
            for k in range(j):
                rest = rest - get(matrix, row, i * size + k) * get(matrix, row, j * size + k)
            if j < i:
                put(matrix, row, i * size + j, rest * get(matrix, row, j * size + j))
            else:
                put(matrix, row, i * size + i, splat(1.0) / sqrt_each(rest))


@leaf
def solve_lower_each(
    root: Reals, row: int, size: int, vectors: Reals, vector_row: int, first: int
) -> None:
    """Multiply `size` entries of a row of `vectors`, from entry `first`, by inv(L) in place."""
    for i in range(size):
        total = get(vectors, vector_row, first + i)
        for j in range(i):
            total = total - get(root, row, i * size + j) * get(vectors, vector_row, first + j)
        put(vectors, vector_row, first + i, total * get(root, row, i * size + i))


@leaf
def solve_upper_each(root: Reals, row: int, size: int, vectors: Reals, vector_row: int) -> None:
    """Multiply the first `size` entries of a row of `vectors` by inv(L'), in place."""
    for i in range(size - 1, -1, -1):
        total = get(vectors, vector_row, i)
        for j in range(i + 1, size):
            total = total - get(root, row, j * size + i) * get(vectors, vector_row, j)
        put(vectors, vector_row, i, total * get(root, row, i * size + i))
