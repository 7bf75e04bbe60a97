"""Condition a Gaussian model on the data, unit by unit, under many posterior draws.

This gives the pointwise log-likelihood, and the conditional means and variances of targets. A
target is a latent variable or a missing response, and is described by its covariances k with the
responses of its level. In one level, a row's residuals r with precision W change the target's mean
by k'W r and its variance by -k'W k. In two levels the cluster effects are integrated out as in
`gaussian.clusters`.

Each lane of a SIMD vector holds one draw. Matrices are laid out as in `linalg.batched`, with a
leading axis for the batches of `LANES` draws.
"""

import math

from pymlfa.kernels.jit import Ints, Reals, inlined, inner, kernel
from pymlfa.kernels.linalg.batched import invert_each, multiply_each, remaining_variance
from pymlfa.kernels.simd.vectors import LANES, SimdVector, load, splat, store, zero_lanes

_LOG_TWO_PI = math.log(2 * math.pi)


@inlined
def _row_times(matrix: Reals, row: int, vector: Reals, size: int) -> SimdVector:
    """Return the product of a matrix's row and a vector, over `size` entries."""
    total = splat(0.0)
    for j in range(size):
        total = total + load(matrix, row, j * LANES) * load(vector, j, 0)
    return total


@inner
def _predict(coefficients: Reals, design: Reals, unit: int, out: Reals) -> None:
    """Write to `out` the coefficients times a unit's predictors."""
    for i in range(len(coefficients)):
        total = splat(0.0)
        for k in range(design.shape[1]):
            total = total + load(coefficients, i, k * LANES) * splat(design[unit, k])
        store(out, i, 0, total)


@inner
def _invert_observed(matrix: Reals, observed: Reals, work: Reals, log_det: Reals) -> None:
    """Replace a lower triangle by the inverse of its observed part, with zeros elsewhere.

    That part's log determinant is added to `log_det`.
    """
    for i in range(len(observed)):
        for j in range(i + 1):
            if not (observed[i] and observed[j]):
                store(matrix, i, j * LANES, splat(1.0 if i == j else 0.0))
    invert_each(matrix, len(observed), work, log_det)
    for i in range(len(observed)):
        if not observed[i]:
            store(matrix, i, i * LANES, splat(0.0))


@inner
def _explained(cross: Reals, target: int, precision: Reals, out: Reals) -> SimdVector:
    """Return k'Wk for a target's covariances k, and write Wk to `out`."""
    size = len(precision)
    for i in range(size):
        total = splat(0.0)
        for j in range(size):
            total = total + load(precision, i, j * LANES) * load(cross, target, j * LANES)
        store(out, i, 0, total)
    return _row_times(cross, target, out, size)


@inner
def _packed_form(packed: Reals, vector: Reals, size: int) -> SimdVector:
    """Return v'Mv for a symmetric M, given as its lower triangle row after row."""
    result = splat(0.0)
    for i in range(size):
        start, total = i * (i + 1) // 2, splat(0.0)
        for j in range(i):
            total = total + load(packed, start + j, 0) * load(vector, j, 0)
        entry = load(vector, i, 0)
        result = result + entry * (total + total + load(packed, start + i, 0) * entry)
    return result


@kernel
def condition(
    rows: tuple[Reals, Reals, Ints, Reals, Reals],
    clusters: tuple[Reals, Reals, Ints, Reals],
    within: tuple[Reals, Reals, Reals],
    between: tuple[Reals, Reals, Reals],
    target_effects: Ints,
    log_likelihood: Reals,
    row_out: Reals,
    cluster_out: Reals,
) -> None:
    """Fill `log_likelihood`, `row_out` and `cluster_out`, whose last axis is the draws.

    - `rows`: the responses, the design, each row's pattern, each pattern's mask of observed
      responses, and the power of each row's density. Rows are sorted by cluster.
    - `clusters`: their responses, their design, the bounds of their rows, and their masks of the
      row-level and then their own responses. One level has a single cluster with no variables.
    - `within`, `between`: a level's coefficients (responses x predictors), the covariance of its
      responses, and its targets' covariances with them (targets x responses).
    - `target_effects`: for each row-level target, the cluster effect that is part of it, or -1.

    The log-likelihood is by cluster, or in one level by row, and must start at 0. The other outputs
    have a row for each unit and target, which says how the data change the target's mean. As many
    more follow, for how they change its variance at that level.
    """
    responses, design, patterns, observed, weights = rows
    cluster_responses, cluster_design, bounds, cluster_observed = clusters
    p, size, targets = responses.shape[1], cluster_observed.shape[1], len(target_effects)
    both = max(p, size)
    precisions, log_dets = zero_lanes(len(observed) * p, p), zero_lanes(len(observed), 1)
    noise, joint, log_det = zero_lanes(size, size), zero_lanes(size, size), zero_lanes(1, 1)
    work, residual, weighted = zero_lanes(both + 1, 1), zero_lanes(both, 1), zero_lanes(both, 1)
    score, d_mean, effect = zero_lanes(both, 1), zero_lanes(both, 1), zero_lanes(both, 1)
    prior_mean, variance = zero_lanes(both, 1), zero_lanes(size * (size + 1) // 2, 1)
    zero, half = splat(0.0), splat(0.5)
    for batch in range(len(within[0])):
        at = batch * LANES
        coefficients, covariance, cross = within[0][batch], within[1][batch], within[2][batch]
        # Each pattern's precision W.
        for pattern in range(len(observed)):
            precision, count = precisions[pattern * p : (pattern + 1) * p], 0.0
            for i in range(p):
                count += observed[pattern, i]
                for j in range(i + 1):
                    store(precision, i, j * LANES, load(covariance, i, j * LANES))
            store(log_dets, pattern, 0, splat(count * _LOG_TWO_PI))
            _invert_observed(precision, observed[pattern], work, log_dets[pattern])

        for cluster in range(len(bounds) - 1):
            if size:
                # Sum the rows' precision A in `noise`, and their score b.
                _predict(between[0][batch], cluster_design, cluster, prior_mean)
                for i in range(size):
                    store(score, i, 0, zero)
                    for j in range(size):
                        store(noise, i, j * LANES, zero)
                for row in range(bounds[cluster], bounds[cluster + 1]):
                    first, weight = patterns[row] * p, splat(weights[row])
                    _predict(coefficients, design, row, residual)
                    for i in range(p):
                        expected = load(residual, i, 0) + load(prior_mean, i, 0)
                        store(residual, i, 0, splat(responses[row, i]) - expected)
                    for i in range(p):
                        row_score = weight * _row_times(precisions, first + i, residual, p)
                        store(score, i, 0, load(score, i, 0) + row_score)
                        for j in range(0, (i + 1) * LANES, LANES):
                            of_row = weight * load(precisions, first + i, j)
                            store(noise, i, j, load(noise, i, j) + of_row)
                # `noise` becomes inv(A), `joint` inv(B + inv(A)), and `effect` the posterior mean
                # of the cluster effects less their prior mean.
                count = 0.0
                for i in range(p, size):
                    count += cluster_observed[cluster, i]
                store(log_det, 0, 0, splat(count * _LOG_TWO_PI))
                _invert_observed(noise, cluster_observed[cluster, :p], work, log_det[0])
                multiply_each(noise, p, score, residual)
                between_covariance = between[1][batch]
                for i in range(size):
                    if i >= p:
                        known = splat(cluster_responses[cluster, i - p])
                        store(residual, i, 0, known - load(prior_mean, i, 0))
                    for j in range(0, (i + 1) * LANES, LANES):
                        store(joint, i, j, load(between_covariance, i, j) + load(noise, i, j))
                _invert_observed(joint, cluster_observed[cluster], work, log_det[0])
                multiply_each(joint, size, residual, d_mean)
                multiply_each(between_covariance, size, d_mean, effect)
                deviance = load(log_det, 0, 0)
                for i in range(size):
                    deviance = deviance + load(d_mean, i, 0) * load(effect, i, 0)
                store(log_likelihood, cluster, at, zero - half * deviance)
                cluster_cross = between[2][batch]
                for target in range(len(cluster_cross)):
                    entry = cluster * len(cluster_cross) + target
                    store(cluster_out, entry, at, _row_times(cluster_cross, target, d_mean, size))
                    store(
                        cluster_out,
                        len(cluster_out) // 2 + entry,
                        at,
                        zero - _explained(cluster_cross, target, joint, work),
                    )
                if targets:
                    remaining_variance(between_covariance, joint, size, work, variance)

            # The rows, with the cluster effects at their posterior mean.
            for row in range(bounds[cluster], bounds[cluster + 1]):
                first, unit = patterns[row] * p, cluster if size else row
                _predict(coefficients, design, row, residual)
                for i in range(p):
                    expected = load(residual, i, 0) + load(prior_mean, i, 0) + load(effect, i, 0)
                    store(residual, i, 0, splat(responses[row, i]) - expected)
                deviance = load(log_dets, patterns[row], 0)
                for i in range(p):
                    store(weighted, i, 0, _row_times(precisions, first + i, residual, p))
                    deviance = deviance + load(weighted, i, 0) * load(residual, i, 0)
                deviance = splat(weights[row]) * deviance
                store(log_likelihood, unit, at, load(log_likelihood, unit, at) - half * deviance)
                same_pattern = not size and row > 0 and patterns[row] == patterns[row - 1]
                for target in range(targets):
                    entry, included_effect = row * targets + target, target_effects[target]
                    of_variance = len(row_out) // 2 + entry
                    shift = _row_times(cross, target, weighted, p)
                    if same_pattern:
                        change = load(row_out, of_variance - targets, at)
                    else:
                        precision = precisions[first : first + p]
                        change = zero - _explained(cross, target, precision, work)
                    if size:
                        # The target's mean moves with the cluster effects u by (e - Wk)'u, where e
                        # picks its own effect. Their posterior variance adds to the target's.
                        for i in range(p, size):
                            store(work, i, 0, zero)
                        if included_effect >= 0:
                            shift = (
                                shift
                                + load(prior_mean, included_effect, 0)
                                + load(effect, included_effect, 0)
                            )
                            store(
                                work,
                                included_effect,
                                0,
                                load(work, included_effect, 0) - splat(1.0),
                            )
                        change = change + _packed_form(variance, work, size)
                    store(row_out, entry, at, shift)
                    store(row_out, of_variance, at, change)
