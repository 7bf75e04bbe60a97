"""Rules for integrating over standard normal latent variables.

`grid` is the trapezoidal rule in one or two dimensions. `lattice` is a quasi-Monte Carlo rule for
any number of them.
"""

import functools
import itertools

import numpy as np
from scipy import special

from pymlfa.kernels.jit import Reals
from pymlfa.kernels.simd.vectors import LANES

GRID_SIZES = {
    1: (
        (16, 5.0),
        (24, 5.5),
        (32, 6.0),
        (48, 6.5),
        (64, 7.0),
        (96, 7.5),
        (144, 8.0),
        (224, 8.5),
        (352, 9.0),
    ),
    2: ((12, 4.6), (16, 4.9), (22, 5.2), (30, 5.6), (40, 6.0), (56, 6.5), (80, 7.0)),
}
"""By dimension, then by quadrature level: the nodes along an axis, and the largest node."""


@functools.cache
def grid(dimensions: int, quadrature_level: int) -> Reals:
    """Return a rule for the standard normal: a row of log weights, then one for each coordinate.

    The nodes are evenly spaced, in two dimensions over a disc, and the weights are proportional to
    the density. That converges as fast as the Gauss-Hermite rule, which spends most of its nodes
    where no posterior reaches. Nodes of weight 0 pad the columns to whole SIMD vectors.
    """
    count, radius = GRID_SIZES[dimensions][quadrature_level]
    axis = np.linspace(-radius, radius, count)
    nodes = np.array(list(itertools.product(axis, repeat=dimensions)))
    squares = (nodes**2).sum(axis=1)
    inside = np.flatnonzero(squares <= (1.01 * radius) ** 2)
    rule = np.zeros((dimensions + 1, -(-len(inside) // LANES) * LANES))
    rule[0] = -1e300
    rule[:, : len(inside)] = [special.log_softmax(-squares[inside] / 2), *nodes[inside].T]
    return rule


@functools.cache
def lattice(dimensions: int, nodes: int) -> Reals:
    """Return a rank-1 lattice in the unit cube, nodes x dimensions.

    Node k is k z / nodes modulo 1. The odd integers z are chosen one dimension at a time, each to
    minimise the worst-case error for smooth periodic integrands (Sloan and Reztsov, 2002).
    """
    if not dimensions:
        return np.zeros((1, 0))
    points = np.arange(nodes)[:, None] * np.arange(1, nodes // 2, 2) % nodes / nodes
    errors = 1 + 6 * min(1, 3 / dimensions) * (points**2 - points + 1 / 6)
    chosen, product = [0], errors[:, 0]
    for _ in range(dimensions - 1):
        chosen.append(int((product @ errors).argmin()))
        product = product * errors[:, chosen[-1]]
    return np.ascontiguousarray(points[:, chosen])


def lattice_width(dimensions: int) -> float:
    """Return the scale of the logistic distribution onto which a lattice is mapped.

    In many dimensions it must fit the standard normal closely, or the importance weights vary too
    much. In few, a wider one is better, since it makes the integrand smoother at the cube's faces.
    """
    return float(np.interp(dimensions, [1, 3, 5, 8, 15], [1.0, 0.92, 0.72, 0.6, 0.56]))
