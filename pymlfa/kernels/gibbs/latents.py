"""Draw the latent normals of categorical responses, and the missing cells.

A column is one of a level's jointly normal variables: a Gaussian response, a latent normal behind a
categorical one, or a random effect. `gibbs.records` describes the arrays. Given the other columns,
a residual r_c is normal with the mean r_c - (W r)_c / W_cc and the variance 1 / W_cc, where W is
the level's precision. An observed category truncates it to an interval (Albert and Chib, 1993).

The functions work on `size` units from number `start` on, in a `work` matrix with the rows that
`simd.truncated_normal` names. The caller brings the random numbers, so that two chains can share
them or be antithetic.
"""

import math

import numpy as np

from pymlfa.kernels.gibbs.records import MISSING, Gaps, Level, State
from pymlfa.kernels.jit import Ints, Reals, kernel, leaf
from pymlfa.kernels.linalg.cholesky import cholesky, solve_lower, solve_upper
from pymlfa.kernels.linalg.dense import add_scaled, clear, inverse
from pymlfa.kernels.pack import zero_matrix
from pymlfa.kernels.simd import truncated_normal
from pymlfa.kernels.simd.special import FAR
from pymlfa.kernels.simd.truncated_normal import HIGH, LOW, SHARE, quantiles

TILE = 256
"""The number of units that are taken at a time, so that their columns stay in the nearest cache."""

# One more row of the work matrix: each residual's mean given the other columns.
_CENTRE = truncated_normal.WORK_ROWS
WORK_ROWS = _CENTRE + 1


@leaf
def fill_means(level: Level, state: State, column: int, start: int, out: Reals) -> None:
    """Write a column's mean, from the coefficients and the random effects, to `out`."""
    clear(out)
    for term in level.terms:
        if term[1] == column:
            add_scaled(out, state.coefficients[term[0]], level.design[term[2], start:])
    for effect in range(len(level.effects)):
        if level.effects[effect, 0] == column:
            design, owners = level.design[level.effects[effect, 1], start:], level.owners[start:]
            for i in range(len(out)):
                out[i] += design[i] * state.effects[effect, np.uint64(owners[i])]


@leaf
def fill_weighted_residuals(
    precision: Reals, residuals: Reals, column: int, start: int, out: Reals
) -> None:
    """Write (W r)[column] to `out`: minus the derivative of each unit's log density."""
    clear(out)
    for other in range(len(precision)):
        add_scaled(out, precision[column, other], residuals[other, start:])


@leaf
def _bound_ordinal(
    level: Level, cuts: Reals, item: int, start: int, size: int, work: Reals
) -> None:
    """Write the cuts below and above each unit's category to `LOW` and `HIGH` of `work`."""
    column, first, categories, _ = level.ordinals[item]
    codes, item_cuts, low, high = level.codes[column, start:], cuts[first:], work[LOW], work[HIGH]
    for i in range(size):
        # A missing response lies between the outermost cuts. Multiplying spares a branch.
        observed = codes[i] != MISSING
        low[i] = item_cuts[np.uint64(codes[i] * observed)]
        high[i] = item_cuts[np.uint64(min(codes[i] + 1, categories))]


@leaf
def _bound_utility(
    level: Level,
    state: State,
    residuals: Reals,
    item: int,
    column: int,
    start: int,
    size: int,
    work: Reals,
) -> None:
    """Write the bounds of one latent utility of a nominal response to `LOW` and `HIGH`.

    The chosen category's lies above 0 and all the others. Any other lies below the chosen one's,
    which is 0 for the reference category.
    """
    first, count = level.nominals[item]
    codes, other = level.codes[first, start:], work[_CENTRE, :size]
    low, high = work[LOW], work[HIGH]
    clear(low[:size])
    clear(high[:size])
    for k in range(count):
        if first + k != column:
            fill_means(level, state, first + k, start, other)
            add_scaled(other, 1.0, residuals[first + k, start:])
            for i in range(size):
                low[i] = max(low[i], other[i])
                high[i] = other[i] if codes[i] == k else high[i]
    for i in range(size):
        chosen = codes[i] == column - first
        low[i] = low[i] if chosen else -FAR
        high[i] = FAR if chosen | (codes[i] == MISSING) else high[i]


@leaf
def fill_bounds(
    level: Level,
    state: State,
    precision: Reals,
    residuals: Reals,
    column: int,
    start: int,
    size: int,
    work: Reals,
) -> None:
    """Write a categorical column's conditional mean to `work`, and its bounds in sds from that."""
    for item in range(len(level.ordinals)):
        if level.ordinals[item, 0] == column:
            _bound_ordinal(level, state.cuts, item, start, size, work)
    for item in range(len(level.nominals)):
        if 0 <= column - level.nominals[item, 0] < level.nominals[item, 1]:
            _bound_utility(level, state, residuals, item, column, start, size, work)
    centres, means, residual = work[_CENTRE, :size], work[SHARE, :size], residuals[column, start:]
    fill_means(level, state, column, start, means)
    fill_weighted_residuals(precision, residuals, column, start, centres)
    variance, rate = 1 / precision[column, column], math.sqrt(precision[column, column])
    for i in range(size):
        centres[i] = residual[i] - centres[i] * variance
    for ends in (work[LOW], work[HIGH]):
        for i in range(size):
            ends[i] = (ends[i] - means[i] - centres[i]) * rate


@leaf
def redraw(work: Reals, sd: float, out: Reals) -> None:
    """Draw residuals into `out`, after `fill_bounds` and with uniform numbers in `SHARE`."""
    quantiles(work, len(out))
    centres, drawn = work[_CENTRE], work[SHARE]
    for i in range(len(out)):
        out[i] = centres[i] + sd * drawn[i]


@kernel
def draw_truncated(
    level: Level, state: State, covariance: Reals, residuals: Reals, columns: Ints, uniforms: Reals
) -> None:
    """Draw each of these columns given all the others. `uniforms` is those columns x units."""
    precision, work, units = inverse(covariance), zero_matrix(WORK_ROWS, TILE), residuals.shape[1]
    for start in range(0, units, TILE):
        size = min(TILE, units - start)
        for k, column in enumerate(columns):
            fill_bounds(level, state, precision, residuals, column, start, size, work)
            tile, out = uniforms[k, start:], work[SHARE]
            for i in range(size):
                out[i] = tile[i]
            sd = 1 / math.sqrt(precision[column, column])
            redraw(work, sd, residuals[column, start : start + size])


@kernel
def fill_gaps(gaps: Gaps, covariance: Reals, residuals: Reals, normals: Reals) -> None:
    """Draw the residuals of each row's missing cells together. `normals` has one for each cell.

    Their step has the precision W_mm, the missing columns' block, and the mean -inv(W_mm) (W r)_m.
    """
    precision, width = inverse(covariance), len(covariance)
    root, step, residual = zero_matrix(width, width), np.empty(width), np.empty(width)
    used, last = 0, -1
    for k in range(len(gaps.rows)):
        row, pattern = np.uint64(gaps.rows[k]), gaps.patterns[k]
        count = gaps.columns[pattern, 0]
        if pattern != last:
            cholesky(precision, gaps.columns[pattern, 1 : count + 1], root)
            last = pattern
        for j in range(width):
            residual[j] = residuals[j, row]
        for i in range(count):
            column, total = np.uint64(gaps.columns[pattern, i + 1]), 0.0
            for j in range(width):
                total -= precision[column, j] * residual[j]
            step[i] = total
        solve_lower(root, step, count)
        for i in range(count):
            step[i] += normals[used + i]
        solve_upper(root, step, count)
        for i in range(count):
            residuals[gaps.columns[pattern, i + 1], row] += step[i]
        used += count
