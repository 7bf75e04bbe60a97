"""A Cholesky factor with chosen pivots, which also serves a singular covariance.

Its columns give every variable as a sum of independent standard normals, one for each pivot.
"""

import math

from pymlfa.kernels.jit import Ints, Reals, inner, leaf
from pymlfa.kernels.pack import zero_matrix


@inner
def pivoted_root(covariance: Reals, pivots: Ints) -> Reals:
    """Return the factor's transpose."""
    size = len(covariance)
    root = zero_matrix(len(pivots), size)
    for c in range(len(pivots)):
        pivot = pivots[c]
        for i in range(size):
            root[c, i] = covariance[pivot, i]
        for earlier in range(c):
            weight = root[earlier, pivot]
            for i in range(size):
                root[c, i] -= weight * root[earlier, i]
        scale = 1 / math.sqrt(root[c, pivot])
        for i in range(size):
            root[c, i] *= scale
    return root


@leaf
def root_vjp(root: Reals, pivots: Ints, d_root: Reals, d_covariance: Reals) -> None:
    """Add the gradient to the pivots' rows of `d_covariance`. `d_root` is used up."""
    size = root.shape[1]
    for c in range(len(pivots) - 1, -1, -1):
        pivot, along = pivots[c], 0.0
        scale = 1 / root[c, pivot]
        for i in range(size):
            along += d_root[c, i] * root[c, i]
            d_root[c, i] *= scale
        d_root[c, pivot] -= 0.5 * along * scale * scale
        for i in range(size):
            d_covariance[pivot, i] += d_root[c, i]
        for earlier in range(c):
            weight, along = root[earlier, pivot], 0.0
            for i in range(size):
                along += d_root[c, i] * root[earlier, i]
                d_root[earlier, i] -= weight * d_root[c, i]
            d_root[earlier, pivot] -= along
