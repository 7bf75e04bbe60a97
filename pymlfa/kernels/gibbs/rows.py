"""Slice sample one row of a covariance matrix, given the rest.

With its variable ordered last, the Cholesky factor's last row holds a regression on uncorrelated
variables and a residual sd. The likelihood is about equally curved along all of those. Rotating
that row changes the correlations and keeps the variance, and scaling it does the reverse. So a
variance of 1 and a positive definite matrix hold by construction, under any priors.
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

_WIDTH_IN_SDS = 8.0
_WIDEST_LOG_SCALE = 4.0


class Row(NamedTuple):
    """A sum of squares is quadratic in the row: misfit - 2 slope'step + step'curve step."""

    root: Reals
    curve: Reals
    slope: Reals
    units: int
    """How many residuals of the row's own sd it sums. With 0 it is minus twice a log-likelihood."""
    priors: Ints
    """The entry for each correlation, in the factor's order, and then for the variance."""
    entries: Reals


@leaf
def siblings(level: Level, column: int) -> tuple[int, int]:
    """The first indicant of a column's response and the number of others, or itself and 0."""
    for first, count in level.nominals:
        if first <= column < first + count:
            return first, count - 1
    return column, 0


@inner
def factor_last(covariance: Reals, column: int, first: int) -> tuple[Ints, Reals, Reals]:
    """Return the order, the factor, and the matrix that whitens the columns in their own order.

    The order starts at `first`, so that zero covariances with a column's siblings are zeros here.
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
    half, found = zero_matrix(len(basis), len(basis)), zero_matrix(len(basis), len(basis))
    multiply(basis, products, half)
    multiply_transposed(half, basis, found)
    return found


@leaf
def _fit(misfit: float, sd: float, units: int) -> float:
    return -units * math.log(sd) - 0.5 * misfit / (sd * sd) if units else -0.5 * misfit


@leaf
def _turn(angle: float, i: int, j: int, row: Row) -> tuple[float, float, float]:
    """The steps of two entries, and the change of the misfit."""
    last, shrink, sine = len(row.root) - 1, math.cos(angle) - 1, math.sin(angle)
    first = shrink * row.root[last, i] - sine * row.root[last, j]
    second = sine * row.root[last, i] + shrink * row.root[last, j]
    change = first * (row.curve[i, i] * first + 2 * (row.curve[i, j] * second - row.slope[i]))
    return first, second, change + second * (row.curve[j, j] * second - 2 * row.slope[j])


@leaf
def _turned(angle: float, i: int, j: int, misfit: float, row: Row) -> float:
    root, last = row.root, len(row.root) - 1
    first, second, change = _turn(angle, i, j, row)
    sd = root[last, last] + (second if j == last else 0.0)
    if sd <= 0:
        return -math.inf
    # Flat correlations have a density on the sphere in proportion to the residual sd.
    total = _fit(misfit + change, sd, row.units) + math.log(sd)
    for k in range(last):
        if row.priors[k] >= 0:
            covariance = dot(root[k], root[last]) + root[k, i] * first + root[k, j] * second
            scale = math.sqrt(dot(root[k], root[k]) * dot(root[last], root[last]))
            total += log_prior(row.entries, row.priors[k], covariance / scale)
    return total


@leaf
def _scaled(step: float, misfit: float, slope: float, curve: float, row: Row) -> float:
    last, growth = len(row.root) - 1, math.expm1(step)
    misfit += growth * (growth * curve - 2 * slope)
    variance = dot(row.root[last], row.root[last]) * (1 + growth) ** 2
    prior = log_variance_prior(row.entries, row.priors[last], variance)
    return _fit(misfit, row.root[last, last] * (1 + growth), row.units) + prior


_slice_angle, _slice_scale = slice_sampler(_turned), slice_sampler(_scaled)


@leaf
def _rotate(i: int, j: int, misfit: float, row: Row, rng: np.random.Generator) -> float:
    root, last = row.root, len(row.root) - 1
    radius = math.hypot(root[last, i], root[last, j])
    if not row.units:
        information = radius * math.sqrt(min(row.curve[i, i], row.curve[j, j]))
    else:
        information = math.sqrt(row.units) * (1.0 if j == last else radius / root[last, last])
    width = min(_WIDTH_IN_SDS / information, 2 * math.pi)
    first, second, change = _turn(_slice_angle(rng, width, i, j, misfit, row), i, j, row)
    root[last, i] += first
    root[last, j] += second
    for k in range(last + 1):
        row.slope[k] -= first * row.curve[i, k] + second * row.curve[j, k]
    return misfit + change


@leaf
def explore(row: Row, misfit: float, pinned: int, rng: np.random.Generator) -> None:
    """Update the last row of the factor, but for its first `pinned` entries."""
    last = len(row.root) - 1
    for i in range(pinned, last):
        misfit = _rotate(i, last, misfit, row, rng)
        # Where little is left unexplained, only a turn among the regression's entries goes far.
        other = pinned + int(rng.random() * (last - pinned))
        if other != i:
            misfit = _rotate(i, other, misfit, row, rng)
    if row.priors[last] >= 0:
        own, curve = row.root[last], 0.0
        for k in range(last + 1):
            curve += own[k] * dot(row.curve[k], own)
        width = min(_WIDTH_IN_SDS / math.sqrt(row.units), _WIDEST_LOG_SCALE)
        growth = math.exp(_slice_scale(rng, width, misfit, dot(row.slope, own), curve, row))
        for k in range(last + 1):
            own[k] *= growth


@inner
def priors_in_order(priors: Ints, order: Ints) -> Ints:
    found = order.copy()
    for k in range(len(order)):
        found[k] = priors[order[-1], order[k]]
    return found


@leaf
def write_row(covariance: Reals, order: Ints, row: Row, pinned: int) -> None:
    last = len(order) - 1
    for k in range(pinned, last + (row.priors[last] >= 0)):
        entry = dot(row.root[k], row.root[last])
        covariance[order[last], order[k]] = covariance[order[k], order[last]] = entry
