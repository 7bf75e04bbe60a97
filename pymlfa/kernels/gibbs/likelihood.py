"""The chance of each row's responses, by the simulator of Geweke, Hajivassiliou and Keane.

The numbers come first, and are exact. Each categorical response then takes its chance given those
before it, and is drawn inside its category for the ones that follow.
"""

import math

import numpy as np

from pymlfa.kernels.gibbs.truncated import HIGH, LOW, SHARE, WORK_ROWS, log_mass, quantiles
from pymlfa.kernels.jit import Ints, Reals, inner, kernel
from pymlfa.kernels.linalg.cholesky import cholesky, solve_lower
from pymlfa.kernels.linalg.dense import clear
from pymlfa.kernels.pack import zero_matrix
from pymlfa.kernels.simd.special import FAR, LOG_ROOT_TWO_PI, exp_each, lane_max, lane_sum
from pymlfa.kernels.simd.vectors import LANES, load, splat, store

NUMBER, CHOSEN, BELOW_CHOSEN, BELOW_ZERO = -1, -2, -3, -4
"""What is known of a column. From 0 up, it is the cut below its category."""

_TOTAL, _CHOSEN_VALUE, _COLUMNS = range(WORK_ROWS, WORK_ROWS + 3)


@inner
def _log_chance(
    kinds: Ints, first: int, root: Reals, centres: Reals, cuts: Reals, work: Reals
) -> float:
    """`work` has a row of uniforms for each column from `first` on."""
    size, points = len(kinds), work.shape[1]
    clear(work[_TOTAL])
    for i in range(first, size):
        kind, rate = kinds[i], splat(1 / root[i, i])
        for at in range(0, points, LANES):
            centre = splat(centres[i])
            for j in range(first, i):
                centre = centre + splat(root[i, j]) * load(work, _COLUMNS + j, at)
            low = splat(cuts[kind] if kind >= 0 else 0.0 if kind == CHOSEN else -FAR)
            high = splat(cuts[kind + 1] if kind >= 0 else FAR if kind == CHOSEN else 0.0)
            if kind == BELOW_CHOSEN:
                high = load(work, _CHOSEN_VALUE, at)
            low, high = (low - centre) * rate, (high - centre) * rate
            store(work, _TOTAL, at, load(work, _TOTAL, at) + log_mass(low, high))
            store(work, LOW, at, low)
            store(work, HIGH, at, high)
            store(work, SHARE, at, load(work, _COLUMNS + i, at))
        if i + 1 < size:
            quantiles(work, points)
            for at in range(0, points, LANES):
                store(work, _COLUMNS + i, at, load(work, SHARE, at))
                if kind == CHOSEN:
                    above_zero = load(work, SHARE, at) - load(work, LOW, at)
                    store(work, _CHOSEN_VALUE, at, above_zero / rate)
    top, chance = -math.inf, 0.0
    for at in range(0, points, LANES):
        top = max(top, lane_max(load(work, _TOTAL, at)))
    for at in range(0, points, LANES):
        chance += lane_sum(exp_each(load(work, _TOTAL, at) - splat(top)))
    return top + math.log(chance / points)


@kernel
def row_likelihoods(
    orders: Ints,
    kinds: Ints,
    counts: Ints,
    means: Reals,
    covariance: Reals,
    cuts: Reals,
    nodes: Reals,
    shifts: Reals,
    out: Reals,
) -> None:
    """For each row, `orders` lists its observed columns, and `counts` has its numbers of Gaussian
    and of observed columns. `means` is less the observed numbers. `nodes` fill the unit cube."""
    width, points = len(covariance), nodes.shape[1]
    root, centres, work = (
        zero_matrix(width, width),
        np.empty(width),
        zero_matrix(_COLUMNS + width, points),
    )
    constant = 0.0
    for row in range(len(orders)):
        (first, size), order = counts[row], orders[row]
        fresh = row == 0
        for i in range(width):
            fresh |= order[i] != orders[row - 1, i]
        if fresh:
            cholesky(covariance, order[:size], root)
            constant = -first * LOG_ROOT_TWO_PI
            for i in range(first):
                constant -= math.log(root[i, i])
        for i in range(size):
            centres[i] = means[order[i], row]
        solve_lower(root, centres, first)
        out[row] = constant
        for j in range(first):
            out[row] -= 0.5 * centres[j] ** 2
            for i in range(first, size):
                centres[i] -= root[i, j] * centres[j]
        for i in range(first, size):
            shift, own, node = shifts[row, i - first], work[_COLUMNS + i], nodes[i - first]
            for k in range(points):
                # Folded, since the rule converges faster on a periodic integrand.
                own[k] = abs(abs(2 * (node[k] + shift) - 2) - 1)
        if size > first:
            out[row] += _log_chance(kinds[row, :size], first, root, centres, cuts, work)
