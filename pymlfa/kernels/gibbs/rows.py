"""Slice sample one row of a covariance matrix, given the rest.

Order the row's variable last. The last row of the Cholesky factor L then holds its regression on
the other variables, whitened, and its residual sd. The likelihood is about equally curved along all
of these. Rotating that row changes the correlations and keeps the variance, and scaling it does the
reverse. So a fixed variance and a positive definite matrix hold by construction, under any priors.

A column is one of the variables of the matrix: a Gaussian response, a latent normal behind a
categorical one, or a random effect. The latent utilities of one nominal response are siblings,
whose covariances are fixed at 0. `pinned` counts those leading entries of the row.
"""

import math
from typing import NamedTuple

import numpy as np

from pymlfa.kernels.gibbs.priors import log_prior, log_variance_prior
from pymlfa.kernels.gibbs.records import Level
from pymlfa.kernels.jit import Ints, Reals, inner, leaf
from pymlfa.kernels.linalg.cholesky import cholesky
from pymlfa.kernels.linalg.dense import add_scaled, dot, multiply, multiply_transposed
from pymlfa.kernels.pack import zero_matrix
from pymlfa.kernels.slice_sampling import slice_sampler

# The slice sampler's interval covers nearly all of a slice. The cap serves where no sd is known.
_WIDTH_IN_SDS = 8.0
_WIDEST_LOG_SCALE = 4.0


class Row(NamedTuple):
    """The last row of a Cholesky factor, with its likelihood and priors.

    After a step in that row of `root`, a sum of squares is misfit - 2 slope'step + step'curve step.
    The callers keep the current sum, `misfit`.
    """

    root: Reals
    curve: Reals
    slope: Reals
    units: int
    """The number of squared residuals in the sum, each with the row's residual sd. If it is 0, the
    sum is itself minus twice the log-likelihood."""
    priors: Ints
    """The row of `entries`, or -1, for each correlation in order, and then for the variance."""
    entries: Reals


@leaf
def nominal_siblings(level: Level, column: int) -> tuple[int, int]:
    """Return the first column of this column's response, and the number of its other columns.

    Unless the response is nominal, that is the column itself and 0.
    """
    for first, count in level.nominals:
        if first <= column < first + count:
            return first, count - 1
    return column, 0


@inner
def factor_last(covariance: Reals, column: int, first: int) -> tuple[Ints, Reals, Reals]:
    """Return an order with `column` last, the Cholesky factor L in it, and inv(L).

    The columns of inv(L) are put back in the original order, so that it whitens the residuals. The
    order starts at `first`, so that the zero covariances with siblings are leading zeros in L's
    row.
    """
    size = len(covariance)
    order, root, basis = np.empty(size, np.int64), zero_matrix(size, size), zero_matrix(size, size)
    for k in range(size - 1):
        order[k] = (first + k + (first + k >= column)) % size
    order[size - 1] = column
    cholesky(covariance, order, root)
    for i in range(size):
        basis[i, order[i]] = 1 / root[i, i]
        for j in range(i):
            add_scaled(basis[i], -root[i, j] / root[i, i], basis[j])
    return order, root, basis


@inner
def whitened(basis: Reals, products: Reals) -> Reals:
    """Return basis products basis', the cross-products of the transformed variables."""
    half, result = zero_matrix(len(basis), len(basis)), zero_matrix(len(basis), len(basis))
    multiply(basis, products, half)
    multiply_transposed(half, basis, result)
    return result


@leaf
def _log_likelihood(misfit: float, sd: float, units: int) -> float:
    """Return the log-likelihood of a sum of squares, as `Row.units` describes it."""
    return -units * math.log(sd) - 0.5 * misfit / (sd * sd) if units else -0.5 * misfit


@leaf
def _rotation_steps(angle: float, i: int, j: int, row: Row) -> tuple[float, float, float]:
    """Return the steps of the row's entries i and j under a rotation, and the misfit's change."""
    last, shrink, sine = len(row.root) - 1, math.cos(angle) - 1, math.sin(angle)
    first = shrink * row.root[last, i] - sine * row.root[last, j]
    second = sine * row.root[last, i] + shrink * row.root[last, j]
    change = first * (row.curve[i, i] * first + 2 * (row.curve[i, j] * second - row.slope[i]))
    return first, second, change + second * (row.curve[j, j] * second - 2 * row.slope[j])


@leaf
def _log_density_rotated(angle: float, i: int, j: int, misfit: float, row: Row) -> float:
    """Return the log posterior after the row's entries i and j are rotated by `angle`."""
    root, last = row.root, len(row.root) - 1
    first, second, change = _rotation_steps(angle, i, j, row)
    sd = root[last, last] + (second if j == last else 0.0)
    if sd <= 0:
        return -math.inf
    # Flat correlations have a density on the sphere in proportion to the residual sd.
    total = _log_likelihood(misfit + change, sd, row.units) + math.log(sd)
    for k in range(last):
        if row.priors[k] >= 0:
            covariance = dot(root[k], root[last]) + root[k, i] * first + root[k, j] * second
            scale = math.sqrt(dot(root[k], root[k]) * dot(root[last], root[last]))
            total += log_prior(row.entries, row.priors[k], covariance / scale)
    return total


@leaf
def _log_density_scaled(step: float, misfit: float, slope: float, curve: float, row: Row) -> float:
    """Return the log posterior after the row is multiplied by exp(step).

    `slope` and `curve` are those of `Row`, along the row itself.
    """
    last, growth = len(row.root) - 1, math.expm1(step)
    misfit += growth * (growth * curve - 2 * slope)
    variance = dot(row.root[last], row.root[last]) * (1 + growth) ** 2
    prior = log_variance_prior(row.entries, row.priors[last], variance)
    return _log_likelihood(misfit, row.root[last, last] * (1 + growth), row.units) + prior


_draw_angle, _draw_log_scale = (
    slice_sampler(_log_density_rotated),
    slice_sampler(_log_density_scaled),
)


@leaf
def _rotate(i: int, j: int, misfit: float, row: Row, rng: np.random.Generator) -> float:
    """Draw a rotation of the row's entries i and j, apply it, and return the new misfit."""
    root, last = row.root, len(row.root) - 1
    radius = math.hypot(root[last, i], root[last, j])
    if not row.units:
        information = radius * math.sqrt(min(row.curve[i, i], row.curve[j, j]))
    else:
        information = math.sqrt(row.units) * (1.0 if j == last else radius / root[last, last])
    width = min(_WIDTH_IN_SDS / information, 2 * math.pi)
    first, second, change = _rotation_steps(_draw_angle(rng, width, i, j, misfit, row), i, j, row)
    root[last, i] += first
    root[last, j] += second
    for k in range(last + 1):
        row.slope[k] -= first * row.curve[i, k] + second * row.curve[j, k]
    return misfit + change


@leaf
def update_row(row: Row, misfit: float, pinned: int, rng: np.random.Generator) -> None:
    """Update the factor's last row, except its first `pinned` entries: rotate it, then scale it."""
    last = len(row.root) - 1
    for i in range(pinned, last):
        misfit = _rotate(i, last, misfit, row, rng)
        # Where little is left unexplained, only a rotation of the regression's entries goes far.
        other = pinned + int(rng.random() * (last - pinned))
        if other != i:
            misfit = _rotate(i, other, misfit, row, rng)
    if row.priors[last] >= 0:
        last_row, curve = row.root[last], 0.0
        for k in range(last + 1):
            curve += last_row[k] * dot(row.curve[k], last_row)
        width = min(_WIDTH_IN_SDS / math.sqrt(row.units), _WIDEST_LOG_SCALE)
        growth = math.exp(_draw_log_scale(rng, width, misfit, dot(row.slope, last_row), curve, row))
        for k in range(last + 1):
            last_row[k] *= growth


@inner
def priors_in_order(priors: Ints, order: Ints) -> Ints:
    """Return the last variable's row of the matrix `priors`, in this order."""
    ordered = order.copy()
    for k in range(len(order)):
        ordered[k] = priors[order[-1], order[k]]
    return ordered


@leaf
def write_row(covariance: Reals, order: Ints, row: Row, pinned: int) -> None:
    """Write the last variable's free covariances, and its variance if free, from the factor."""
    last = len(order) - 1
    for k in range(pinned, last + (row.priors[last] >= 0)):
        entry = dot(row.root[k], row.root[last])
        covariance[order[last], order[k]] = covariance[order[k], order[last]] = entry
