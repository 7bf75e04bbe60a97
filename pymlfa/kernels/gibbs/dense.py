"""Vector and triangular algebra for small matrices. A failure gives NaN."""

import math

from pymlfa.kernels.jit import Ints, Reals, inner, leaf
from pymlfa.kernels.linalg.dense import invert


@leaf
def dot(a: Reals, b: Reals) -> float:
    """Over the length of `a`."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@leaf
def add_scaled(out: Reals, weight: float, source: Reals) -> None:
    for i in range(len(out)):
        out[i] += weight * source[i]


@leaf
def clear(out: Reals) -> None:
    for i in range(len(out)):
        out[i] = 0.0


@leaf
def factor(matrix: Reals, order: Ints, root: Reals) -> None:
    """Write the lower Cholesky factor of the rows and columns in `order`."""
    for i in range(len(order)):
        for j in range(i + 1):
            rest = matrix[order[i], order[j]]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            root[i, j] = math.sqrt(rest) if i == j else rest / root[j, j]


@leaf
def solve_lower(root: Reals, vector: Reals, size: int) -> None:
    for i in range(size):
        for j in range(i):
            vector[i] -= root[i, j] * vector[j]
        vector[i] /= root[i, i]


@leaf
def solve_upper(root: Reals, vector: Reals, size: int) -> None:
    """By the transpose of `root`."""
    for i in range(size - 1, -1, -1):
        vector[i] /= root[i, i]
        for j in range(i):
            vector[j] -= root[i, j] * vector[i]


@inner
def inverse(covariance: Reals) -> Reals:
    found = covariance.copy()
    invert(found)
    return found
