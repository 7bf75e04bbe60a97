"""Metropolis steps for an imbalanced categorical response, with its latent normals integrated out.

The rows of a very common category say little, but their latent normals hold the parameters in place
as firmly as observed numbers would. So does a cluster whose rows all fall in one category. These
steps use each row's probability Phi(high) - Phi(low) given its other columns, and draw the latent
normals afresh afterwards.

A column is one of a level's jointly normal variables: a Gaussian response, a latent normal behind a
categorical one, or a random effect. `gibbs.records` describes the arrays. The rows `LOW` and `HIGH`
of `work` hold each row's bounds, in sds from its conditional mean, and `rate` is 1 over that sd.
`bounds` gives each cluster's first row, and `shifts` how far its mean has moved since `work` was
filled.
"""

import math

import numpy as np

from pymlfa.kernels.gibbs import latents
from pymlfa.kernels.gibbs.priors import location_value, log_prior, log_variance_prior
from pymlfa.kernels.gibbs.records import ImbalancedColumns, Level, Priors, State
from pymlfa.kernels.gibbs.rows import factor_last, nominal_siblings, priors_in_order
from pymlfa.kernels.jit import Ints, Reals, inner, kernel
from pymlfa.kernels.linalg.dense import add_scaled, clear, dot, inverse
from pymlfa.kernels.pack import zero_matrix
from pymlfa.kernels.simd.truncated_normal import HIGH, LOW, SHARE, log_mass
from pymlfa.kernels.simd.vectors import LANES, load, splat, store

# Proposals for the effects and their scale, and at most for the correlations. Each proposal takes
# a pass over the rows.
_ROUNDS, _MOST_ROUNDS = 2, 4
# Roughly the Fisher information of one row about its cluster's intercept. It sizes the proposals.
_INFORMATION = 0.1


@inner
def _cluster_log_likelihoods(work: Reals, bounds: Ints, shifts: Reals, rate: float) -> Reals:
    """Return each cluster's log-likelihood, with its mean shifted."""
    totals, by_row = np.zeros(len(shifts)), work[SHARE]
    for j in range(len(shifts)):
        for i in range(np.uint64(bounds[j]), np.uint64(bounds[j + 1])):
            by_row[i] = shifts[j] * rate
    for at in range(0, len(by_row), LANES):
        shift = load(work, SHARE, at)
        store(work, SHARE, at, log_mass(load(work, LOW, at) - shift, load(work, HIGH, at) - shift))
    for j in range(len(shifts)):
        for i in range(np.uint64(bounds[j]), np.uint64(bounds[j + 1])):
            totals[j] += by_row[i]
    return totals


@inner
def _move_clusters(
    state: State,
    column: int,
    work: Reals,
    bounds: Ints,
    rate: float,
    shifts: Reals,
    rng: np.random.Generator,
) -> Reals:
    """Update each cluster's random intercept, and return the clusters' log-likelihoods."""
    precision, current = (
        inverse(state.between)[column],
        _cluster_log_likelihoods(work, bounds, shifts, rate),
    )
    steps, proposed = np.empty(len(shifts)), np.empty(len(shifts))
    for _ in range(_ROUNDS):
        for j in range(len(shifts)):
            information = precision[column] + _INFORMATION * (bounds[j + 1] - bounds[j])
            steps[j] = 2 * rng.standard_normal() / math.sqrt(information)
            proposed[j] = shifts[j] + steps[j]
        at_proposed = _cluster_log_likelihoods(work, bounds, proposed, rate)
        for j in range(len(shifts)):
            prior_slope = 0.5 * precision[column] * steps[j]
            for other in range(len(precision)):
                prior_slope += precision[other] * state.effects[other, j]
            if at_proposed[j] - current[j] - steps[j] * prior_slope > math.log(1 - rng.random()):
                state.effects[column, j] += steps[j]
                shifts[j], current[j] = proposed[j], at_proposed[j]
    return current


@inner
def _log_priors(
    state: State, column: int, intercept: int, priors: Priors, scale: float, step: float
) -> float:
    """Return the log priors of the effects' sd times `scale`, and of the intercept plus `step`."""
    variance = state.between[column, column] * scale**2
    total = log_variance_prior(priors.entries, priors.between[column, column], variance)
    for location in priors.locations:
        if location[1] == intercept:
            value = location_value(location, state.coefficients, state.cuts) + location[2] * step
            total += log_prior(priors.entries, location[0], value)
    return total


@inner
def _move_scale(
    state: State,
    column: int,
    intercept: int,
    priors: Priors,
    work: Reals,
    bounds: Ints,
    rate: float,
    shifts: Reals,
    current: float,
    rng: np.random.Generator,
) -> None:
    """Scale the random intercepts together with their sd. `current` is the log-likelihood.

    The fixed intercept b is scaled too, so that the marginal probability Phi(b / sqrt(1 +
    variance)) stays the same.
    """
    effects, proposed = state.effects[column], np.empty(len(shifts))
    for _ in range(_ROUNDS):
        scale = math.exp(math.exp(1.5 * rng.random()) * rng.standard_normal() / len(shifts) ** 0.5)
        variance = state.between[column, column]
        intercept_scale = math.sqrt((1 + scale**2 * variance) / (1 + variance))
        step = state.coefficients[intercept] * (intercept_scale - 1)
        for j in range(len(shifts)):
            proposed[j] = shifts[j] + step + (scale - 1) * effects[j]
        at_proposed = _cluster_log_likelihoods(work, bounds, proposed, rate).sum()
        log_ratio = at_proposed - current + math.log(intercept_scale)
        log_ratio += _log_priors(state, column, intercept, priors, scale, step)
        log_ratio -= _log_priors(state, column, intercept, priors, 1.0, 0.0)
        if log_ratio > math.log(1 - rng.random()):
            state.coefficients[intercept] += step
            current = at_proposed
            for j in range(len(shifts)):
                effects[j], shifts[j] = scale * effects[j], proposed[j]
            for k in range(len(state.between)):
                state.between[column, k] *= scale
                state.between[k, column] *= scale


@inner
def _log_likelihood(work: Reals, size: int, ratio: float) -> float:
    """Return the log-likelihood with each mean shifted by its `SHARE`, and the sd over `ratio`."""
    for at in range(0, size, LANES):
        low, high = load(work, LOW, at), load(work, HIGH, at)
        shift, scale = load(work, SHARE, at), splat(ratio)
        store(work, SHARE, at, log_mass((low - shift) * scale, (high - shift) * scale))
    return work[SHARE, :size].sum()


@inner
def _log_correlation_priors(root: Reals, row: Reals, priors: Ints, entries: Reals) -> float:
    """Return the log prior of the correlations, with `row` as the Cholesky factor's last row."""
    total = 0.0
    for k in range(len(root) - 1):
        if priors[k] >= 0:
            correlation = dot(root[k], row) / math.sqrt(dot(root[k], root[k]))
            total += log_prior(entries, priors[k], correlation)
    return total


@inner
def _move_correlations(
    rows: Level,
    state: State,
    column: int,
    information: float,
    priors: Priors,
    work: Reals,
    rng: np.random.Generator,
) -> None:
    """Update a column's within correlations by random-walk Metropolis.

    It moves the column's regression on the whitened others, as `gibbs.rows` defines it.
    """
    (first, pinned), size = nominal_siblings(rows, column), len(rows.owners)
    order, root, basis = factor_last(state.within, column, first)
    last, row_priors = len(order) - 1, priors_in_order(priors.within, order)
    start, shifts, weights = root[last].copy(), work[SHARE, :size], np.empty(len(order))
    clear(shifts)
    current = _log_likelihood(work, size, 1.0)
    current += _log_correlation_priors(root, start, row_priors, priors.entries)
    for _ in range(min(last - pinned, _MOST_ROUNDS)):
        row = root[last].copy()
        scale = math.exp(1 - 1.2 * rng.random()) / math.sqrt(information * (last - pinned))
        for k in range(pinned, last):
            row[k] += scale * rng.standard_normal()
        row[last] = math.sqrt(1 - dot(row[:last], row))
        if not row[last] > 0:
            continue
        clear(weights)
        clear(shifts)
        for k in range(pinned, last):
            add_scaled(weights, (row[k] - start[k]) / start[last], basis[k])
        for other in order[:last]:
            add_scaled(shifts, weights[other], state.residuals[other])
        density = _log_likelihood(work, size, start[last] / row[last])
        density += _log_correlation_priors(root, row, row_priors, priors.entries)
        if density - current > math.log(1 - rng.random()):
            current = density
            for k in range(last + 1):
                root[last, k] = row[k]
    for k in range(pinned, last):
        state.within[column, order[k]] = state.within[order[k], column] = dot(root[k], root[last])


@kernel
def move_imbalanced(
    rows: Level,
    bounds: Ints,
    state: State,
    imbalanced: ImbalancedColumns,
    priors: Priors,
    rng: np.random.Generator,
) -> None:
    """Update each imbalanced column's correlations, random intercepts and their sd, and redraw it.

    A column's random intercept has the same position among the clusters' columns.
    """
    size, zero = len(rows.owners), np.int64(0)
    work = zero_matrix(latents.WORK_ROWS, size + -size % LANES)
    for k, column in enumerate(imbalanced.columns):
        precision = inverse(state.within)
        latents.fill_bounds(rows, state, precision, state.residuals, column, zero, size, work)
        _move_correlations(rows, state, column, imbalanced.information[k], priors, work, rng)
        precision = inverse(state.within)
        latents.fill_bounds(rows, state, precision, state.residuals, column, zero, size, work)
        shifts, rate = np.zeros(len(bounds) - 1), math.sqrt(precision[column, column])
        if len(rows.effects):
            current = _move_clusters(state, column, work, bounds, rate, shifts, rng).sum()
            intercept = imbalanced.intercepts[k]
            _move_scale(state, column, intercept, priors, work, bounds, rate, shifts, current, rng)
        for i in range(size):
            work[LOW, i] -= shifts[rows.owners[i]] * rate
            work[HIGH, i] -= shifts[rows.owners[i]] * rate
            work[SHARE, i] = rng.random()
        latents.redraw(work, 1 / rate, state.residuals[column])
