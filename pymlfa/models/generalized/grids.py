"""Rules for integrating over standard normal factors."""

import functools
import itertools

import numpy as np
from scipy import special
from scipy.stats import qmc

from pymlfa.kernels.jit import Reals
from pymlfa.kernels.lanes import LANES

LADDERS = {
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
"""By dimension, ever finer grids: the nodes along an axis, and how far they reach."""

_HERMITE_NODES = {0: 1, 1: 21, 2: 9, 3: 5}
_SOBOL_NODES = 256


@functools.cache
def grid(dimensions: int, rung: int) -> Reals:
    """A row of log weights, then a row for each coordinate.

    The nodes are evenly spaced, in two dimensions over a disc. That converges as fast as
    Gauss-Hermite's, which spends most of its nodes where no posterior reaches.
    """
    count, reach = LADDERS[dimensions][rung]
    axis = np.linspace(-reach, reach, count)
    nodes = np.array(list(itertools.product(axis, repeat=dimensions)))
    squares = (nodes**2).sum(axis=1)
    inside = np.flatnonzero(squares <= (1.01 * reach) ** 2)
    rule = np.zeros((dimensions + 1, -(-len(inside) // LANES) * LANES))
    rule[0] = -1e300
    rule[:, : len(inside)] = [special.log_softmax(-squares[inside] / 2), *nodes[inside].T]
    return rule


@functools.cache
def adaptive_rule(dimensions: int) -> Reals:
    """For an integrand that is nearly a standard normal's density without its constant.

    Each row is a node's log weight, then its coordinates. Up to three dimensions they are
    Gauss-Hermite's; beyond, quasi-random draws from a slightly wider normal.
    """
    if dimensions in _HERMITE_NODES:
        axis, weights = special.roots_hermitenorm(_HERMITE_NODES[dimensions])
        indices = np.array(list(itertools.product(range(len(axis)), repeat=dimensions)), dtype=int)
        nodes, log_weights = axis[indices], np.log(weights[indices]).sum(axis=1)
    else:
        half = special.ndtri(qmc.Sobol(dimensions, rng=0).random(_SOBOL_NODES // 2))
        width = 1 + 0.6 / dimensions
        nodes = width * np.concatenate([half, -half])
        log_weights = -(nodes**2).sum(axis=1) * (1 - width**-2) / 2
    log_weights = special.log_softmax(log_weights) + (nodes**2).sum(axis=1) / 2
    return np.column_stack([log_weights, nodes])
