"""The likelihood of each unit's mixed responses, by the GHK simulator.

The simulator is that of Geweke, Hajivassiliou and Keane. A unit has normal variables, its columns,
of which some are observed as numbers and some are known only to lie in an interval. The numbers
come first, and their density is exact. Each other column then takes the probability of its interval
given the earlier columns, and is drawn inside it for the later ones. The product of these
probabilities is averaged over quasi-random points, one in each lane of a SIMD vector.
"""

import math

import numpy as np

from pymlfa.kernels.jit import Ints, Reals, inner, kernel
from pymlfa.kernels.linalg.cholesky import cholesky, solve_lower
from pymlfa.kernels.linalg.dense import clear
from pymlfa.kernels.pack import zero_matrix
from pymlfa.kernels.simd.special import FAR, LOG_ROOT_TWO_PI, exp_each, lane_max, lane_sum
from pymlfa.kernels.simd.truncated_normal import HIGH, LOW, SHARE, WORK_ROWS, log_mass, quantiles
from pymlfa.kernels.simd.vectors import LANES, load, splat, store

NUMBER, CHOSEN, BELOW_CHOSEN, BELOW_ZERO = -1, -2, -3, -4
"""What is known of a column: its value, or that it is the latent utility of a nominal response's
chosen category, of another, or of any when the reference was chosen. A kind from 0 up belongs to a
binary or ordinal response, and is the position of the cut below its category."""

# More rows of the work matrix: the log probability so far, and the chosen category's utility.
_TOTAL, _CHOSEN_VALUE, _COLUMNS = range(WORK_ROWS, WORK_ROWS + 3)


@inner
def _log_probability(
    kinds: Ints, first: int, root: Reals, centres: Reals, cuts: Reals, work: Reals
) -> float:
    """Return the log probability of the intervals of the columns from `first` on.

    `root` is the Cholesky factor of the covariance, and `centres` the means given the numbers.
    `work` has a column for each point. Its row `_COLUMNS` + i comes in as column i's uniform
    numbers, and is replaced by its standardised draws.
    """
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
    top, total = -math.inf, 0.0
    for at in range(0, points, LANES):
        top = max(top, lane_max(load(work, _TOTAL, at)))
    for at in range(0, points, LANES):
        total += lane_sum(exp_each(load(work, _TOTAL, at) - splat(top)))
    return top + math.log(total / points)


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
    """Write each unit's log-likelihood to `out`.

    - `orders`: units x columns. It lists a unit's observed columns, the numbers first, and then -1.
    - `kinds`: what is known of each column, in that order.
    - `counts`: for each unit, how many columns are numbers, and how many are observed at all.
    - `means`: columns x units, with the observed numbers subtracted.
    - `nodes`: dimensions x points in the unit cube. `shifts`, units x dimensions, randomises them.
    """
    width, points = len(covariance), nodes.shape[1]
    root, centres = zero_matrix(width, width), np.empty(width)
    work = zero_matrix(_COLUMNS + width, points)
    constant = 0.0
    for row in range(len(orders)):
        (first, size), order = counts[row], orders[row]
        new_order = row == 0
        for i in range(width):
            new_order |= order[i] != orders[row - 1, i]
        if new_order:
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
            shift, uniforms, node = shifts[row, i - first], work[_COLUMNS + i], nodes[i - first]
            for k in range(points):
                # Folded, since the rule converges faster on a periodic integrand.
                uniforms[k] = abs(abs(2 * (node[k] + shift) - 2) - 1)
        if size > first:
            out[row] += _log_probability(kinds[row, :size], first, root, centres, cuts, work)
