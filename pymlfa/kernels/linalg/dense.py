"""Small dense inversions, where a call to LAPACK would cost more than the arithmetic."""

import math

import numpy as np

from pymlfa.kernels.jit import Reals, inlined, inner, leaf
from pymlfa.kernels.simd.vectors import LANES, load, splat, store


@inlined
def add_multiple(out: Reals, row: int, weight: float, source: Reals, other: int, size: int) -> None:
    """out[row] += weight * source[other], for `size` entries, which may run past the row's end."""
    whole = size - size % LANES
    for at in range(0, whole, LANES):
        store(out, row, at, load(out, row, at) + splat(weight) * load(source, other, at))
    for at in range(whole, size):
        out[row, at] += weight * source[other, at]


@inner
def invert(matrix: Reals) -> float:
    """Invert in place without pivoting, and return the log determinant.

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


@inner
def marginal_precision(precision: Reals, seen: Reals, out: Reals) -> float:
    """Write the precision of the seen variables, padded with zeros.

    Return what leaving the others out adds to the covariance's log determinant.
    """
    size = len(precision)
    for i in range(size):
        for j in range(size):
            out[i, j] = precision[i, j]
    change = 0.0
    for k in range(size):
        if seen[k]:
            continue
        reciprocal = 1 / out[k, k]
        change += math.log(out[k, k])
        for i in range(size):
            weight = out[i, k] * reciprocal
            if i != k and weight != 0:
                add_multiple(out, i, -weight, out, k, size)
                out[i, k] = 0.0
        for j in range(size):
            out[k, j] = 0.0
    return change


# Each layout of np.dot compiles once here, not once per caller.
@inner
def multiply(a: Reals, b: Reals, out: Reals) -> None:
    np.dot(a, b, out)


@inner
def multiply_transposed(a: Reals, b: Reals, out: Reals) -> None:
    """out = a b'"""
    np.dot(a, b.T, out)


@inner
def cross_product(a: Reals, b: Reals, out: Reals) -> None:
    """out = a' b"""
    np.dot(a.T, b, out)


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


@inner
def inverse(covariance: Reals) -> Reals:
    found = covariance.copy()
    invert(found)
    return found
