"""A Cholesky factor with chosen pivots, which also serves a singular covariance, and its gradient.

For a covariance S of n variables and k pivots among them, the n x k factor is
L = S[:, pivots] inv(C'), where CC' = S[pivots, pivots] is the ordinary Cholesky decomposition. With
k independent standard normals e, the vector L e is the part of every variable that the pivots
determine. So LL' = S if they determine all of them. The functions hold L', which they call `root`.
"""

import math

from pymlfa.kernels.jit import Ints, Reals, inner, leaf
from pymlfa.kernels.pack import zero_matrix


@inner
def pivoted_root(covariance: Reals, pivots: Ints) -> Reals:
    """Return L', pivots x variables. No pivot may be determined by the earlier ones."""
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
    """Add the gradient by S to the pivots' rows of `d_covariance`, given the gradient by L'.

    It runs the steps of `pivoted_root` in reverse (Smith, 1995), and overwrites `d_root`. The
    result is not symmetric.
    """
    size = root.shape[1]
    for c in range(len(pivots) - 1, -1, -1):
        pivot, d_log_scale = pivots[c], 0.0
        scale = 1 / root[c, pivot]
        for i in range(size):
            d_log_scale += d_root[c, i] * root[c, i]
            d_root[c, i] *= scale
        d_root[c, pivot] -= 0.5 * d_log_scale * scale * scale
        for i in range(size):
            d_covariance[pivot, i] += d_root[c, i]
        for earlier in range(c):
            weight, d_weight = root[earlier, pivot], 0.0
            for i in range(size):
                d_weight -= d_root[c, i] * root[earlier, i]
                d_root[earlier, i] -= weight * d_root[c, i]
            d_root[earlier, pivot] += d_weight
