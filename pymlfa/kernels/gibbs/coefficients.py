"""Draw all the coefficients together, along one `Shift`.

With the effects held, a coefficient can move only as far as the rows allow. With each cluster's
total held, it can move as far as the clusters allow. Doing both mixes well whatever the clusters'
sizes (Yu and Meng, 2011).
"""

import math

import numpy as np

from pymlfa.kernels.gibbs import priors as prior
from pymlfa.kernels.gibbs.records import Clusters, Level, Priors, Shift, State, Sums
from pymlfa.kernels.gibbs.sums import fill_score, move_mean
from pymlfa.kernels.jit import Reals, inner, kernel, leaf
from pymlfa.kernels.linalg.cholesky import cholesky, solve_lower, solve_upper
from pymlfa.kernels.linalg.dense import dot, inverse, multiply
from pymlfa.kernels.pack import zero_matrix
from pymlfa.kernels.parameters.densities import NORMAL
from pymlfa.kernels.slice_sampling import slice_sampler

_SLICE_WIDTH = 8.0


@inner
def _likelihood(
    rows: Level, clusters: Clusters, state: State, sums: Sums, shift: Shift
) -> tuple[Reals, Reals]:
    """The precision and the score of the step, from the rows and from the clusters' columns."""
    size, within, between = len(shift.order), inverse(state.within), inverse(state.between)
    precision, score = zero_matrix(size, size), np.zeros(size)
    own = np.empty(len(clusters.bounds) - 1)
    for f, column, row in rows.terms:
        fill_score(clusters, sums, within, column, row, own)
        for value in own:
            score[f] += value
        for g, other, _ in rows.terms:
            precision[f, g] = within[column, other] * shift.gram[f, g]
    if not len(shift.pairs):
        return precision, score
    pulls = zero_matrix(len(between), len(own))
    multiply(between, state.effects, pulls)
    for a, (column, row) in enumerate(rows.effects):
        fill_score(clusters, sums, within, column, row, own)
        for j in range(len(own)):
            pulls[a, j] -= own[j]
    for s, (a, f) in enumerate(shift.pairs):
        score[f] += dot(shift.weights[s], pulls[a])
        for t, (b, g) in enumerate(shift.pairs):
            precision[f, g] += between[a, b] * shift.weight_products[s, t]
    return precision, score


@leaf
def _other_priors(
    step: float, slope: float, curve: float, f: int, state: State, priors: Priors
) -> float:
    total = step * (slope - 0.5 * curve * step)
    for location in priors.locations:
        if location[1] == f and priors.entries[location[0], prior.FAMILY] != NORMAL:
            value = prior.location_value(location, state.coefficients, state.cuts)
            total += prior.log_prior(priors.entries, location[0], value + location[2] * step)
    return total


_slice = slice_sampler(_other_priors)


@inner
def _draw(
    precision: Reals,
    score: Reals,
    state: State,
    shift: Shift,
    priors: Priors,
    rng: np.random.Generator,
) -> Reals:
    """The coefficients without a normal prior are sliced one by one, with the conjugate ones
    integrated out. Return the step of each coefficient."""
    size, first, order = len(score), shift.conjugate, shift.order
    for location in priors.locations:
        f, entry = location[1], priors.entries[location[0]]
        if f >= 0 and entry[prior.FAMILY] == NORMAL:
            sd = entry[prior.SECOND] * entry[prior.UNIT]
            mean = entry[prior.ORIGIN] + entry[prior.FIRST] * entry[prior.UNIT]
            value = prior.location_value(location, state.coefficients, state.cuts)
            precision[f, f] += 1 / sd**2
            score[f] += location[2] * (mean - value) / sd**2
    root, steps, found = zero_matrix(size, size), np.empty(size), np.zeros(size)
    cholesky(precision, order, root)
    for i in range(size):
        steps[i] = score[order[i]]
    solve_lower(root, steps, size)
    for i in range(first, size):
        own = root[i, first:]
        curve, f = dot(own, own), order[i]
        width = _SLICE_WIDTH / math.sqrt(curve)
        found[f] = _slice(rng, width, dot(own, steps[first:]), curve, f, state, priors)
        for j in range(i + 1):
            steps[j] -= root[i, j] * found[f]
    for i in range(first):
        steps[i] += rng.standard_normal()
    solve_upper(root, steps, first)
    for i in range(first):
        found[order[i]] = steps[i]
    return found


@kernel
def draw_coefficients(
    rows: Level,
    clusters: Clusters,
    state: State,
    sums: Sums,
    shift: Shift,
    priors: Priors,
    rng: np.random.Generator,
) -> None:
    precision, score = _likelihood(rows, clusters, state, sums, shift)
    steps, own = (
        _draw(precision, score, state, shift, priors, rng),
        np.empty(shift.weights.shape[1]),
    )
    for f in range(len(steps)):
        state.coefficients[f] += steps[f]
    for f, column, row in rows.terms:
        for j in range(len(own)):
            own[j] = steps[f]
        move_mean(clusters, sums, column, row, own)
    for s, (a, f) in enumerate(shift.pairs):
        for j in range(len(own)):
            own[j] = -steps[f] * shift.weights[s, j]
            state.effects[a, j] += own[j]
        if a < len(rows.effects):
            move_mean(clusters, sums, rows.effects[a, 0], rows.effects[a, 1], own)
