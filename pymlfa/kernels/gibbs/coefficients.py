"""Draw all the regression coefficients together, from their conditional posterior.

With the random effects held, a coefficient can move only as far as the rows allow. With the sum of
coefficient and effect held in each cluster, it can move as far as the clusters allow. Interweaving
these non-centred and centred updates mixes well whatever the clusters' sizes (Yu and Meng, 2011). A
`Shift` describes one of them.

Along a shift, a step s in the coefficients changes the log-likelihood by score's - s'P s / 2. A
column is one of a level's jointly normal variables: a Gaussian response, a latent normal behind a
categorical one, or a random effect. `gibbs.records` describes the arrays.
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

_SLICE_WIDTH = 8.0  # in sds of the likelihood, which covers nearly all of a slice


@inner
def _precision_and_score(
    rows: Level, clusters: Clusters, state: State, sums: Sums, shift: Shift
) -> tuple[Reals, Reals]:
    """Return P and the score, from the rows' residuals and from the clusters' columns."""
    size, within, between = len(shift.order), inverse(state.within), inverse(state.between)
    precision, score = zero_matrix(size, size), np.zeros(size)
    cluster_scores = np.empty(len(clusters.bounds) - 1)
    for f, column, row in rows.terms:
        fill_score(clusters, sums, within, column, row, cluster_scores)
        for value in cluster_scores:
            score[f] += value
        for g, other, _ in rows.terms:
            precision[f, g] = within[column, other] * shift.gram[f, g]
    if not len(shift.pairs):
        return precision, score
    minus_d_effects = zero_matrix(len(between), len(cluster_scores))
    multiply(between, state.effects, minus_d_effects)
    for a, (column, row) in enumerate(rows.effects):
        fill_score(clusters, sums, within, column, row, cluster_scores)
        for j in range(len(cluster_scores)):
            minus_d_effects[a, j] -= cluster_scores[j]
    for s, (a, f) in enumerate(shift.pairs):
        score[f] += dot(shift.weights[s], minus_d_effects[a])
        for t, (b, g) in enumerate(shift.pairs):
            precision[f, g] += between[a, b] * shift.weight_products[s, t]
    return precision, score


@leaf
def _log_density_along(
    step: float, slope: float, curve: float, f: int, state: State, priors: Priors
) -> float:
    """Return slope * step - curve * step^2 / 2, plus coefficient f's log prior if not normal."""
    total = step * (slope - 0.5 * curve * step)
    for location in priors.locations:
        if location[1] == f and priors.entries[location[0], prior.FAMILY] != NORMAL:
            value = prior.location_value(location, state.coefficients, state.cuts)
            total += prior.log_prior(priors.entries, location[0], value + location[2] * step)
    return total


_draw_step = slice_sampler(_log_density_along)


@inner
def _draw_steps(
    precision: Reals,
    score: Reals,
    state: State,
    shift: Shift,
    priors: Priors,
    rng: np.random.Generator,
) -> Reals:
    """Draw and return the step of each coefficient.

    Normal priors are added to `precision` and `score` in place. The coefficients with other priors
    are slice sampled one by one, with the conjugate ones integrated out. Those then have a joint
    normal distribution.
    """
    size, first, order = len(score), shift.conjugate, shift.order
    for location in priors.locations:
        f, entry = location[1], priors.entries[location[0]]
        if f >= 0 and entry[prior.FAMILY] == NORMAL:
            sd = entry[prior.SECOND_ARGUMENT] * entry[prior.UNIT]
            mean = entry[prior.ORIGIN] + entry[prior.FIRST_ARGUMENT] * entry[prior.UNIT]
            value = prior.location_value(location, state.coefficients, state.cuts)
            precision[f, f] += 1 / sd**2
            score[f] += location[2] * (mean - value) / sd**2
    root, whitened, steps = zero_matrix(size, size), np.empty(size), np.zeros(size)
    cholesky(precision, order, root)
    for i in range(size):
        whitened[i] = score[order[i]]
    solve_lower(root, whitened, size)
    for i in range(first, size):
        root_row = root[i, first:]
        curve, f = dot(root_row, root_row), order[i]
        width = _SLICE_WIDTH / math.sqrt(curve)
        steps[f] = _draw_step(rng, width, dot(root_row, whitened[first:]), curve, f, state, priors)
        for j in range(i + 1):
            whitened[j] -= root[i, j] * steps[f]
    for i in range(first):
        whitened[i] += rng.standard_normal()
    solve_upper(root, whitened, first)
    for i in range(first):
        steps[order[i]] = whitened[i]
    return steps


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
    """Move the coefficients along `shift`, and update the clusters' columns and `sums`."""
    precision, score = _precision_and_score(rows, clusters, state, sums, shift)
    steps = _draw_steps(precision, score, state, shift, priors, rng)
    cluster_steps = np.empty(shift.weights.shape[1])
    for f in range(len(steps)):
        state.coefficients[f] += steps[f]
    for f, column, row in rows.terms:
        for j in range(len(cluster_steps)):
            cluster_steps[j] = steps[f]
        move_mean(clusters, sums, column, row, cluster_steps)
    for s, (a, f) in enumerate(shift.pairs):
        for j in range(len(cluster_steps)):
            cluster_steps[j] = -steps[f] * shift.weights[s, j]
            state.effects[a, j] += cluster_steps[j]
        if a < len(rows.effects):
            move_mean(clusters, sums, rows.effects[a, 0], rows.effects[a, 1], cluster_steps)
