"""Update a level's covariance matrix by slice sampling, under any priors.

The priors are on the variances and correlations, and a categorical column has a variance of 1, so
there is no Wishart draw. The updates need only the residuals' cross-products, and so cost nothing
more for each unit. A column is one of the variables of the matrix: a Gaussian response, a latent
normal behind a categorical one, or a random effect. `gibbs.records` describes the arrays. `priors`
gives each variance's and correlation's row of `entries`, or -1 if it is fixed or flat.
"""

import math
from typing import Any

import numpy as np

from pymlfa.kernels.gibbs.priors import log_prior, log_variance_prior
from pymlfa.kernels.gibbs.records import Clusters, Level, Priors, State, Sums
from pymlfa.kernels.gibbs.rows import (
    Row,
    factor_last,
    nominal_siblings,
    priors_in_order,
    update_row,
    whitened,
    write_row,
)
from pymlfa.kernels.gibbs.sums import fill_score, move_mean
from pymlfa.kernels.jit import Ints, Reals, inner, kernel, leaf
from pymlfa.kernels.linalg.dense import add_scaled, clear, dot, inverse, multiply_transposed
from pymlfa.kernels.pack import zero_matrix
from pymlfa.kernels.slice_sampling import slice_sampler


@leaf
def _log_density_rescaled(
    step: float,
    squares: float,
    power: float,
    direction: Reals,
    covariance: Reals,
    priors: Ints,
    entries: Reals,
) -> float:
    """Return the log posterior of covariance + (exp(step) - 1) v v', where v is `direction`.

    The likelihood and the Jacobian give power * step - squares / (2 exp(step)).
    """
    size, growth = len(covariance), math.expm1(step)
    total = power * step - 0.5 * squares / (1 + growth)
    for i in range(size):
        variance = covariance[i, i] + growth * direction[i] ** 2
        if priors[i, i] >= 0:
            # From the density of log variances and correlations to that of the matrix's entries.
            total += log_variance_prior(entries, priors[i, i], variance)
            total -= 0.5 * (size + 1) * math.log(variance)
        for j in range(i):
            if priors[i, j] >= 0:
                other = covariance[j, j] + growth * direction[j] ** 2
                shared = covariance[i, j] + growth * direction[i] * direction[j]
                total += log_prior(entries, priors[i, j], shared / math.sqrt(variance * other))
    return total


_draw_log_ratio = slice_sampler(_log_density_rescaled)


@inner
def _rescale_variances(
    covariance: Reals,
    products: Reals,
    units: int,
    priors: Ints,
    entries: Reals,
    rng: np.random.Generator,
) -> None:
    """Update each free variance, with the other columns' regressions on its column held.

    Both are given the columns of fixed variance. Row by row, highly correlated columns could change
    their variances only in small steps. `products` is the cross-products of `units` residuals.
    """
    size, free_count = len(covariance), 0
    conditional, contrasts = covariance.copy(), zero_matrix(size, size)
    for k in range(size):
        contrasts[k, k] = 1.0
    # Regress the columns of fixed variance out of the others. `contrasts` gives those residuals.
    for k in range(size):
        if priors[k, k] >= 0:
            free_count += 1
            continue
        for i in range(size):
            if i != k:
                weight = -conditional[i, k] / conditional[k, k]
                add_scaled(conditional[i], weight, conditional[k])
                add_scaled(contrasts[i], weight, contrasts[k])
    squares, direction = whitened(contrasts, products), np.empty(size)
    for k in range(size):
        if priors[k, k] < 0:
            continue
        for i in range(size):
            direction[i] = (
                conditional[i, k] / math.sqrt(conditional[k, k]) if priors[i, i] >= 0 else 0.0
            )
        step = _draw_log_ratio(
            rng, 12 / math.sqrt(units), squares[k, k] / conditional[k, k], free_count - 0.5 * units,
            direction, covariance, priors, entries,
        )  # fmt: skip
        for i in range(size):
            for j in range(i + 1):
                covariance[i, j] += math.expm1(step) * direction[i] * direction[j]
                covariance[j, i] = covariance[i, j]
            add_scaled(conditional[i], math.expm1(step) * direction[i], direction)


@kernel
def draw_covariance(
    level: Level,
    covariance: Reals,
    residuals: Reals,
    priors: Ints,
    entries: Reals,
    rng: np.random.Generator,
) -> None:
    """Update `covariance` in place, given `residuals`, columns x units.

    It updates each row of the matrix given the rest (`gibbs.rows`), and then each variance.
    """
    (size, units), last = residuals.shape, len(residuals) - 1
    products = zero_matrix(size, size)
    multiply_transposed(residuals, residuals, products)
    for column in range(size):
        first, pinned = nominal_siblings(level, column)
        order, root, basis = factor_last(covariance, column, first)
        curve, slope, sd = whitened(basis, products), np.zeros(size), root[last, last]
        misfit = curve[last, last] * sd * sd
        add_scaled(slope[:last], sd, curve[last])
        for k in range(size):
            curve[last, k] = curve[k, last] = 0.0
        row = Row(root, curve, slope, units, priors_in_order(priors, order), entries)
        update_row(row, misfit, pinned, rng)
        write_row(covariance, order, row, pinned)
    _rescale_variances(covariance, products, units, priors, entries, rng)


@kernel
def expand_effects(
    rows: Level,
    clusters: Clusters,
    state: State,
    sums: Sums,
    priors: Priors,
    rng: np.random.Generator,
) -> None:
    """Update each random effect's row of the between covariance, in the non-centred form.

    The standardised effects are held, so the effects move with the row, and the rows of the data
    judge it. That lets a variance leave 0 and a correlation leave 1, where the centred update
    sticks.
    """
    (size, count), within = state.effects.shape, inverse(state.within)
    weighted, products, by_cluster = (
        zero_matrix(size, count),
        zero_matrix(size, size),
        np.empty(count),
    )
    # A literal would make numba compile the functions that take it again.
    zero: Any = np.int64(0)
    for a, (column, d) in enumerate(rows.effects):
        order, root, basis = factor_last(state.between, a, a)
        grams, observed = clusters.grams[d * len(rows.design) + d], clusters.observed[column]
        fill_score(clusters, sums, within, column, d, by_cluster)
        slope, before, weight = np.zeros(size), root[size - 1].copy(), within[column, column]
        for b in range(size):
            score, effects, out = dot(by_cluster, state.effects[b]), state.effects[b], weighted[b]
            for k in range(size):
                slope[k] += basis[k, b] * score
            for j in range(count):
                out[j] = weight * grams[j] * observed[j] * effects[j]
        multiply_transposed(weighted, state.effects, products)
        row_priors = priors_in_order(priors.between, order)
        row = Row(root, whitened(basis, products), slope, zero, row_priors, priors.entries)
        update_row(row, 0.0, zero, rng)
        write_row(state.between, order, row, zero)
        clear(by_cluster)
        for b in range(size):
            weight = 0.0
            for k in range(size):
                weight += (root[size - 1, k] - before[k]) * basis[k, b]
            add_scaled(by_cluster, weight, state.effects[b])
        add_scaled(state.effects[a], 1.0, by_cluster)
        move_mean(clusters, sums, column, d, by_cluster)
