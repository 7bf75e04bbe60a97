"""Update a level's covariance matrix from cross-products, at no cost for each row."""

import math
from typing import Any

import numpy as np

from pymlfa.kernels.gibbs.priors import log_prior, log_variance_prior
from pymlfa.kernels.gibbs.records import Clusters, Level, Priors, State, Sums
from pymlfa.kernels.gibbs.rows import (
    Row,
    explore,
    factor_last,
    priors_in_order,
    siblings,
    whitened,
    write_row,
)
from pymlfa.kernels.gibbs.sums import fill_score, move_mean
from pymlfa.kernels.jit import Ints, Reals, inner, kernel, leaf
from pymlfa.kernels.linalg.dense import add_scaled, clear, dot, inverse, multiply_transposed
from pymlfa.kernels.pack import zero_matrix
from pymlfa.kernels.slice_sampling import slice_sampler


@leaf
def _stretched(
    step: float,
    squares: float,
    power: float,
    direction: Reals,
    covariance: Reals,
    priors: Ints,
    entries: Reals,
) -> float:
    """With a variance exp(step) times as large along `direction`, which is in its sds."""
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


_slice_stretch = slice_sampler(_stretched)


@inner
def _stretch(
    covariance: Reals,
    products: Reals,
    units: int,
    priors: Ints,
    entries: Reals,
    rng: np.random.Generator,
) -> None:
    """Change each free variance, and hold the other variables' regressions on it. Row by row,
    highly correlated variables could change their variances only in small steps."""
    size, free = len(covariance), 0
    rest, contrasts = covariance.copy(), zero_matrix(size, size)
    for k in range(size):
        contrasts[k, k] = 1.0
    for k in range(size):
        free += priors[k, k] >= 0
        for i in range(size if priors[k, k] < 0 else 0):
            if i != k:
                weight = -rest[i, k] / rest[k, k]
                add_scaled(rest[i], weight, rest[k])
                add_scaled(contrasts[i], weight, contrasts[k])
    squares, direction = whitened(contrasts, products), np.empty(size)
    for k in range(size):
        if priors[k, k] < 0:
            continue
        for i in range(size):
            direction[i] = rest[i, k] / math.sqrt(rest[k, k]) if priors[i, i] >= 0 else 0.0
        step = _slice_stretch(
            rng, 12 / math.sqrt(units), squares[k, k] / rest[k, k], free - 0.5 * units,
            direction, covariance, priors, entries,
        )  # fmt: skip
        for i in range(size):
            for j in range(i + 1):
                covariance[i, j] += math.expm1(step) * direction[i] * direction[j]
                covariance[j, i] = covariance[i, j]
            add_scaled(rest[i], math.expm1(step) * direction[i], direction)


@kernel
def draw_covariance(
    level: Level,
    covariance: Reals,
    residuals: Reals,
    priors: Ints,
    entries: Reals,
    rng: np.random.Generator,
) -> None:
    (size, units), last = residuals.shape, len(residuals) - 1
    products = zero_matrix(size, size)
    multiply_transposed(residuals, residuals, products)
    for column in range(size):
        first, pinned = siblings(level, column)
        order, root, basis = factor_last(covariance, column, first)
        curve, slope, sd = whitened(basis, products), np.zeros(size), root[last, last]
        misfit = curve[last, last] * sd * sd
        add_scaled(slope[:last], sd, curve[last])
        for k in range(size):
            curve[last, k] = curve[k, last] = 0.0
        row = Row(root, curve, slope, units, priors_in_order(priors, order), entries)
        explore(row, misfit, pinned, rng)
        write_row(covariance, order, row, pinned)
    _stretch(covariance, products, units, priors, entries, rng)


@kernel
def expand_effects(
    rows: Level,
    clusters: Clusters,
    state: State,
    sums: Sums,
    priors: Priors,
    rng: np.random.Generator,
) -> None:
    """Update each random effect's row with its standardised values held, so that the effects move
    with it. That frees a variance near 0 and a correlation near 1."""
    (size, count), within = state.effects.shape, inverse(state.within)
    weighted, products, own = zero_matrix(size, count), zero_matrix(size, size), np.empty(count)
    # A literal would make numba compile the functions that take it again.
    zero: Any = np.int64(0)
    for a, (column, d) in enumerate(rows.effects):
        order, root, basis = factor_last(state.between, a, a)
        grams, seen = clusters.grams[d * len(rows.design) + d], clusters.seen[column]
        fill_score(clusters, sums, within, column, d, own)
        slope, before, weight = np.zeros(size), root[size - 1].copy(), within[column, column]
        for b in range(size):
            score, effects, out = dot(own, state.effects[b]), state.effects[b], weighted[b]
            for k in range(size):
                slope[k] += basis[k, b] * score
            for j in range(count):
                out[j] = weight * grams[j] * seen[j] * effects[j]
        multiply_transposed(weighted, state.effects, products)
        own_priors = priors_in_order(priors.between, order)
        row = Row(root, whitened(basis, products), slope, zero, own_priors, priors.entries)
        explore(row, 0.0, zero, rng)
        write_row(state.between, order, row, zero)
        clear(own)
        for b in range(size):
            weight = 0.0
            for k in range(size):
                weight += (root[size - 1, k] - before[k]) * basis[k, b]
            add_scaled(own, weight, state.effects[b])
        add_scaled(state.effects[a], 1.0, own)
        move_mean(clusters, sums, column, d, own)
