"""Integrate the cluster effects out, `LANES` clusters at a time.

A cluster's rows give its effect u the precision A = sum of n W over its cells, and the score
b = sum of W r. That is one observation inv(A) b of u with error covariance inv(A); a cluster-level
response is an observation without error. Together they have the covariance C = B + inv(A), which
is invertible even where the between covariance B is not.
"""

from pymlfa.kernels.gaussian import slots
from pymlfa.kernels.jit import Ints, Reals, inner
from pymlfa.kernels.linalg.batched import invert_each, multiply_each, remaining_variance
from pymlfa.kernels.pack import matrix_at, vector_at, zero_vector
from pymlfa.kernels.simd.vectors import LANES, load, splat, store, zero_lanes


@inner
def _sum_precisions(
    ints: Ints,
    reals: Reals,
    group: int,
    first: int,
    precisions: Reals,
    by_cluster: Reals,
    packed: Reals,
) -> None:
    """Write the lower triangle of A as a vector, with a cluster in each lane."""
    bounds = vector_at(ints, ints, group + slots.CELL_BOUNDS)
    patterns = vector_at(ints, ints, group + slots.CELL_PATTERNS)
    counts = vector_at(ints, reals, group + slots.CELL_COUNTS)
    for lane in range(LANES):
        for at in range(0, len(packed), LANES):
            total = splat(0.0)
            for cell in range(bounds[first + lane], bounds[first + lane + 1]):
                total = total + splat(counts[cell]) * load(precisions, patterns[cell], at)
            store(by_cluster, lane, at, total)
    for entry in range(len(packed)):
        for lane in range(LANES):
            packed[entry, lane] = by_cluster[lane, entry]


@inner
def _spread_variances(
    ints: Ints, reals: Reals, group: int, first: int, packed: Reals, by_cluster: Reals, sums: Reals
) -> None:
    """Add n times each cluster's posterior variance to the sum for each of its patterns."""
    bounds = vector_at(ints, ints, group + slots.CELL_BOUNDS)
    patterns = vector_at(ints, ints, group + slots.CELL_PATTERNS)
    counts = vector_at(ints, reals, group + slots.CELL_COUNTS)
    weights = vector_at(ints, reals, group + slots.CLUSTER_WEIGHTS)
    for entry in range(len(packed)):
        for lane in range(LANES):
            by_cluster[lane, entry] = packed[entry, lane]
    for lane in range(LANES):
        for cell in range(bounds[first + lane], bounds[first + lane + 1]):
            count, pattern = splat(counts[cell] * weights[first + lane]), patterns[cell]
            for at in range(0, len(packed), LANES):
                store(
                    sums, pattern, at, load(sums, pattern, at) + count * load(by_cluster, lane, at)
                )


@inner
def integrate_clusters(
    ints: Ints,
    reals: Reals,
    group: int,
    precisions: Reals,
    effects: Reals,
    means: Reals,
    covariance: Reals,
    variance_sums: Reals,
    d_covariance: Reals,
) -> float:
    """Return the clusters' part of the log-likelihood, given rows centred at their effects.

    `precisions` has the lower triangle of W in a row for each pattern, and `variance_sums` gains
    the sum of n Var(u) in the same form. `effects` comes in as the scores b and leaves as the
    posterior means of u. `means` comes in as the prior means and leaves as their gradient.
    """
    weights = matrix_at(ints, reals, group + slots.CLUSTER_WEIGHTS)
    responses = matrix_at(ints, reals, group + slots.CLUSTER_RESPONSES)
    seen = matrix_at(ints, reals, group + slots.CLUSTER_OBSERVED)
    within, size, width = effects.shape[1], len(covariance), precisions.shape[1]
    by_cluster, packed = zero_lanes(LANES, width // LANES), zero_lanes(width, 1)
    noise, joint, d_between = zero_lanes(size, size), zero_lanes(size, size), zero_lanes(size, size)
    score, observed, gap = zero_lanes(size, 1), zero_lanes(size, 1), zero_lanes(size, 1)
    pull, work, log_det = zero_lanes(size, 1), zero_lanes(size + 1, 1), zero_vector(LANES)
    log_likelihood = 0.0
    for first in range(0, len(weights), LANES):
        for lane in range(LANES):
            log_det[lane] = 0.0
            for i in range(within):
                score[i, lane] = effects[first + lane, i]
            for i in range(within, size):
                observed[i, lane] = responses[first + lane, i - within]

        _sum_precisions(ints, reals, group, first, precisions, by_cluster, packed)
        for i in range(size):
            # A variable that a cluster lacks gets a unit diagonal, which changes nothing else.
            diagonal = splat(1.0) - load(seen, i, first)
            if i < within:
                start = i * (i + 1) // 2
                for j in range(i):
                    store(noise, i, j * LANES, load(packed, start + j, 0))
                diagonal = diagonal + load(packed, start + i, 0)
            store(noise, i, i * LANES, diagonal)
        invert_each(noise, within, work, log_det)
        multiply_each(noise, within, score, observed)
        for i in range(size):
            for j in range(i + 1):
                between = splat(covariance[i, j]) * load(seen, i, first) * load(seen, j, first)
                store(joint, i, j * LANES, between + load(noise, i, j * LANES))
            for lane in range(LANES):
                gap[i, lane] = seen[i, first + lane] * (observed[i, lane] - means[first + lane, i])
        invert_each(joint, size, work, log_det)
        multiply_each(joint, size, gap, pull)

        multiply_each(noise, size, pull, work)
        for lane in range(LANES):
            quadratic = 0.0
            for i in range(size):
                quadratic += pull[i, lane] * (gap[i, lane] - work[i, lane])
                means[first + lane, i] = pull[i, lane]
            for i in range(within):
                effects[first + lane, i] = observed[i, lane] - work[i, lane]
            log_likelihood -= 0.5 * (quadratic + weights[first + lane, 0] * log_det[lane])
        for i in range(size):
            own, weight = load(pull, i, 0), load(weights, first, 0) * load(seen, i, first)
            for j in range(i + 1):
                change = own * load(pull, j, 0) - weight * load(joint, i, j * LANES)
                store(d_between, i, j * LANES, load(d_between, i, j * LANES) + change)
        remaining_variance(noise, joint, within, work, packed)
        _spread_variances(ints, reals, group, first, packed, by_cluster, variance_sums)

    for i in range(size):
        for j in range(i + 1):
            for lane in range(LANES):
                d_covariance[i, j] += 0.5 * d_between[i, j * LANES + lane]
            d_covariance[j, i] = d_covariance[i, j]
    return log_likelihood
