"""Condition on the data, unit by unit: pointwise likelihoods, and what is not observed.

The algebra is that of `clusters`, with a posterior draw in each lane. Matrices are laid out as in
`batched`, with a leading axis for each batch of `LANES` draws. A target is a variable whose
conditional moments are wanted; it is given by its covariances with the level's responses.
"""

import math

from pymlfa.kernels.jit import Ints, Reals, inlined, inner, kernel
from pymlfa.kernels.linalg.batched import invert_each, multiply_each, remaining_variance
from pymlfa.kernels.simd.vectors import LANES, SimdVector, load, splat, store, zero_lanes

_LOG_TWO_PI = math.log(2 * math.pi)


@inlined
def _row_times(matrix: Reals, row: int, vector: Reals, size: int) -> SimdVector:
    total = splat(0.0)
    for j in range(size):
        total = total + load(matrix, row, j * LANES) * load(vector, j, 0)
    return total


@inner
def _predict(coefficients: Reals, design: Reals, unit: int, out: Reals) -> None:
    for i in range(len(coefficients)):
        total = splat(0.0)
        for k in range(design.shape[1]):
            total = total + load(coefficients, i, k * LANES) * splat(design[unit, k])
        store(out, i, 0, total)


@inner
def _invert_seen(matrix: Reals, seen: Reals, work: Reals, log_det: Reals) -> None:
    """Replace a lower triangle by the inverse of its seen part, padded with zeros."""
    for i in range(len(seen)):
        for j in range(i + 1):
            if not (seen[i] and seen[j]):
                store(matrix, i, j * LANES, splat(1.0 if i == j else 0.0))
    invert_each(matrix, len(seen), work, log_det)
    for i in range(len(seen)):
        if not seen[i]:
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
    """v'Mv for a symmetric M given by its packed lower triangle."""
    result = splat(0.0)
    for i in range(size):
        start, total = i * (i + 1) // 2, splat(0.0)
        for j in range(i):
            total = total + load(packed, start + j, 0) * load(vector, j, 0)
        own = load(vector, i, 0)
        result = result + own * (total + total + load(packed, start + i, 0) * own)
    return result


@kernel
def condition(
    rows: tuple[Reals, Reals, Ints, Reals],
    clusters: tuple[Reals, Reals, Ints, Reals],
    within: tuple[Reals, Reals, Reals],
    between: tuple[Reals, Reals, Reals],
    shares: Ints,
    log_likelihood: Reals,
    row_out: Reals,
    cluster_out: Reals,
) -> None:
    """Fill the three outputs, whose last axis is the draws.

    `rows` holds the responses, the design, each row's pattern, and what each pattern has seen.
    `clusters` holds their responses, their design, the bounds of their rows, and what each has
    seen; one level has a single cluster with no variables. `within` and `between` hold the
    coefficients, the covariance and the targets. `shares` gives for each row target the cluster
    effect that is part of it, or -1.

    The log-likelihood is by cluster, or in one level by row. The other outputs are units x 2
    targets: how the data change each target's mean, then its variance at that level.
    """
    responses, design, patterns, seen = rows
    cluster_responses, cluster_design, bounds, cluster_seen = clusters
    p, size, targets = responses.shape[1], cluster_seen.shape[1], len(shares)
    both = max(p, size)
    precisions, log_dets = zero_lanes(len(seen) * p, p), zero_lanes(len(seen), 1)
    noise, joint, log_det = zero_lanes(size, size), zero_lanes(size, size), zero_lanes(1, 1)
    work, residual, weighted = zero_lanes(both + 1, 1), zero_lanes(both, 1), zero_lanes(both, 1)
    score, pull, effect = zero_lanes(both, 1), zero_lanes(both, 1), zero_lanes(both, 1)
    prior_mean, variance = zero_lanes(both, 1), zero_lanes(size * (size + 1) // 2, 1)
    zero, half = splat(0.0), splat(0.5)
    for batch in range(len(within[0])):
        at = batch * LANES
        coefficients, covariance, cross = within[0][batch], within[1][batch], within[2][batch]
        for pattern in range(len(seen)):
            own, count = precisions[pattern * p : (pattern + 1) * p], 0.0
            for i in range(p):
                count += seen[pattern, i]
                for j in range(i + 1):
                    store(own, i, j * LANES, load(covariance, i, j * LANES))
            store(log_dets, pattern, 0, splat(count * _LOG_TWO_PI))
            _invert_seen(own, seen[pattern], work, log_dets[pattern])

        for cluster in range(len(bounds) - 1):
            if size:
                _predict(between[0][batch], cluster_design, cluster, prior_mean)
                for i in range(size):
                    store(score, i, 0, zero)
                    for j in range(size):
                        store(noise, i, j * LANES, zero)
                for row in range(bounds[cluster], bounds[cluster + 1]):
                    first = patterns[row] * p
                    _predict(coefficients, design, row, residual)
                    for i in range(p):
                        expected = load(residual, i, 0) + load(prior_mean, i, 0)
                        store(residual, i, 0, splat(responses[row, i]) - expected)
                    for i in range(p):
                        gain = _row_times(precisions, first + i, residual, p)
                        store(score, i, 0, load(score, i, 0) + gain)
                        for j in range(0, (i + 1) * LANES, LANES):
                            store(noise, i, j, load(noise, i, j) + load(precisions, first + i, j))
                count = 0.0
                for i in range(p, size):
                    count += cluster_seen[cluster, i]
                store(log_det, 0, 0, splat(count * _LOG_TWO_PI))
                _invert_seen(noise, cluster_seen[cluster, :p], work, log_det[0])
                multiply_each(noise, p, score, residual)
                spread = between[1][batch]
                for i in range(size):
                    if i >= p:
                        known = splat(cluster_responses[cluster, i - p])
                        store(residual, i, 0, known - load(prior_mean, i, 0))
                    for j in range(0, (i + 1) * LANES, LANES):
                        store(joint, i, j, load(spread, i, j) + load(noise, i, j))
                _invert_seen(joint, cluster_seen[cluster], work, log_det[0])
                multiply_each(joint, size, residual, pull)
                multiply_each(spread, size, pull, effect)
                deviance = load(log_det, 0, 0)
                for i in range(size):
                    deviance = deviance + load(pull, i, 0) * load(effect, i, 0)
                store(log_likelihood, cluster, at, zero - half * deviance)
                above = between[2][batch]
                for target in range(len(above)):
                    entry = 2 * (cluster * len(above) + target)
                    store(cluster_out, entry, at, _row_times(above, target, pull, size))
                    store(cluster_out, entry + 1, at, zero - _explained(above, target, joint, work))
                if targets:
                    remaining_variance(spread, joint, size, work, variance)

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
                store(log_likelihood, unit, at, load(log_likelihood, unit, at) - half * deviance)
                for target in range(targets):
                    shift, share = _row_times(cross, target, weighted, p), shares[target]
                    change = zero - _explained(cross, target, precisions[first : first + p], work)
                    if size:
                        # The target moves with the cluster effects u by (its share - Wk)'u.
                        for i in range(p, size):
                            store(work, i, 0, zero)
                        if share >= 0:
                            shift = shift + load(prior_mean, share, 0) + load(effect, share, 0)
                            store(work, share, 0, load(work, share, 0) - splat(1.0))
                        change = change + _packed_form(variance, work, size)
                    store(row_out, 2 * (row * targets + target), at, shift)
                    store(row_out, 2 * (row * targets + target) + 1, at, change)
