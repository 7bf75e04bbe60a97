"""Vector operations, products and inverses for small dense matrices.

Most are written out, since a call to BLAS or LAPACK would cost more than the arithmetic.
"""

import math

import numpy as np

from pymlfa.kernels.jit import Reals, inlined, inner, leaf
from pymlfa.kernels.simd.vectors import LANES, load, splat, store


@inlined
def add_multiple(out: Reals, row: int, weight: float, source: Reals, other: int, size: int) -> None:
    """Add weight * source[other] to out[row], for `size` entries.

    They may run past the row's end, so row 0 with a matrix's size adds a whole matrix.
    """
    whole = size - size % LANES
    for at in range(0, whole, LANES):
        store(out, row, at, load(out, row, at) + splat(weight) * load(source, other, at))
    for at in range(whole, size):
        out[row, at] += weight * source[other, at]


@inner
def invert(matrix: Reals) -> float:
    """Invert in place by Gauss-Jordan elimination without pivoting. Return the log determinant.

    That is NaN or infinite unless every pivot is positive, which for a symmetric matrix means
    positive definite. Zeros are skipped, so a sparse path matrix is cheap.
    """
    size = len(matrix)
    log_determinant = 0.0
    for k in range(size):
        pivot = matrix[k, k]
        log_determinant += math.log(pivot) if pivot != 1 else 0.0
        matrix[k, k] = 1.0
        if pivot != 1:
            reciprocal = 1 / pivot
            for j in range(size):
                matrix[k, j] *= reciprocal
        for i in range(size):
            weight = matrix[i, k]
            if i != k and weight != 0:
                matrix[i, k] = 0.0
                add_multiple(matrix, i, -weight, matrix, k, size)
    return log_determinant


# Each layout of np.dot compiles once here, not once per caller.
@inner
def multiply(a: Reals, b: Reals, out: Reals) -> None:
    """Write a b to `out`."""
    np.dot(a, b, out)


@inner
def multiply_transposed(a: Reals, b: Reals, out: Reals) -> None:
    """Write a b' to `out`."""
    np.dot(a, b.T, out)


@inner
def cross_product(a: Reals, b: Reals, out: Reals) -> None:
    """Write a' b to `out`."""
    np.dot(a.T, b, out)


@leaf
def dot(a: Reals, b: Reals) -> float:
    """Return the inner product over the length of `a`. `b` may be longer."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@leaf
def copy_corner(out: Reals, source: Reals) -> None:
    """Copy the leading rows and columns that both matrices have."""
    for i in range(min(len(out), len(source))):
        for j in range(min(out.shape[1], source.shape[1])):
            out[i, j] = source[i, j]


@leaf
def add_scaled(out: Reals, weight: float, source: Reals) -> None:
    """Add weight * source to the vector `out`. `source` may be longer."""
    for i in range(len(out)):
        out[i] += weight * source[i]


@leaf
def clear(out: Reals) -> None:
    for i in range(len(out)):
        out[i] = 0.0


@inner
def inverse(covariance: Reals) -> Reals:
    """Return the inverse of a positive definite matrix."""
    precision = covariance.copy()
    invert(precision)
    return precision
