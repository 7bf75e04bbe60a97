"""Integrate the cluster effects out.

A cluster's rows give its effect u the precision A = sum of n W over its cells, and the score
b = sum of W r. That is one observation inv(A) b of u with error covariance inv(A); a cluster-level
response is an observation without error. Together they have the covariance C = B + inv(A), which
is invertible even where the between covariance B is not.
"""

from pymlfa.kernels import slots
from pymlfa.kernels.jit import Ints, Reals, inner
from pymlfa.kernels.lanes import (
    LANES,
    ONE,
    SCRATCH_ROWS,
    add_product,
    invert_lanes,
    multiply_lanes,
    prepare_scratch,
    set_product,
    subtract_product,
)
from pymlfa.kernels.pack import matrix_at, vector_at, zero_matrix, zero_vector


@inner
def _sum_precisions(
    ints: Ints, reals: Reals, group: int, first: int, precisions: Reals, work: Reals, out: Reals
) -> None:
    """Write the lower triangle of A for one cluster in each lane. Precisions are packed."""
    bounds = vector_at(ints, ints, group + slots.CELL_BOUNDS)
    patterns = vector_at(ints, ints, group + slots.CELL_PATTERNS)
    counts = vector_at(ints, reals, group + slots.CELL_COUNTS)
    for lane in range(LANES):
        for chunk in range(len(work)):
            for e in range(LANES):
                work[chunk, e] = 0.0
        for cell in range(bounds[first + lane], bounds[first + lane + 1]):
            for e in range(LANES):
                out[len(out) - 1, e] = counts[cell]
            for chunk in range(len(work)):
                add_product(
                    work, chunk, precisions, patterns[cell] * len(work) + chunk, out, len(out) - 1
                )
        for chunk in range(len(work)):
            for e in range(LANES):
                out[chunk * LANES + e, lane] = work[chunk, e]


@inner
def _spread_variances(
    ints: Ints, reals: Reals, group: int, first: int, packed: Reals, work: Reals, sums: Reals
) -> None:
    """Add n times each cluster's packed posterior variance to the sum for each of its patterns."""
    bounds = vector_at(ints, ints, group + slots.CELL_BOUNDS)
    patterns = vector_at(ints, ints, group + slots.CELL_PATTERNS)
    counts = vector_at(ints, reals, group + slots.CELL_COUNTS)
    weights = vector_at(ints, reals, group + slots.CLUSTER_WEIGHTS)
    for lane in range(LANES):
        for chunk in range(len(work)):
            for e in range(LANES):
                work[chunk, e] = packed[chunk * LANES + e, lane]
        for cell in range(bounds[first + lane], bounds[first + lane + 1]):
            for e in range(LANES):
                packed[len(packed) - 1, e] = counts[cell] * weights[first + lane]
            for chunk in range(len(work)):
                add_product(
                    sums, patterns[cell] * len(work) + chunk, work, chunk, packed, len(packed) - 1
                )


@inner
def packed_chunks(size: int) -> int:
    """How many vectors of `LANES` hold the lower triangle of a matrix."""
    return (size * (size + 1) // 2 + LANES - 1) // LANES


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

    `effects` comes in as the scores b and leaves as the posterior means of u. `means` comes in as
    the prior means and leaves as their gradient. `variance_sums` gains the sum of n Var(u) for
    each pattern, packed like `precisions`.
    """
    weights = vector_at(ints, reals, group + slots.CLUSTER_WEIGHTS)
    responses = matrix_at(ints, reals, group + slots.CLUSTER_RESPONSES)
    seen_by_cluster = matrix_at(ints, reals, group + slots.CLUSTER_SEEN)
    within, size = effects.shape[1], len(covariance)
    chunks = packed_chunks(within)
    work, packed = zero_matrix(chunks, LANES), zero_matrix(chunks * LANES + 1, LANES)
    noise, joint = zero_matrix(size * size, LANES), zero_matrix(size * size, LANES)
    between, d_between = zero_matrix(size * size, LANES), zero_matrix(size * size, LANES)
    seen, unseen = zero_matrix(size, LANES), zero_matrix(size, LANES)
    score, observed = zero_matrix(size, LANES), zero_matrix(size, LANES)
    gap, pull, row = zero_matrix(size, LANES), zero_matrix(size, LANES), zero_matrix(size, LANES)
    scratch, log_det = zero_matrix(SCRATCH_ROWS + size, LANES), zero_vector(LANES)
    prepare_scratch(scratch)
    for i in range(size):
        for j in range(size):
            for lane in range(LANES):
                between[i * size + j, lane] = covariance[i, j]
    log_likelihood = 0.0
    for first in range(0, len(weights), LANES):
        for lane in range(LANES):
            log_det[lane] = 0.0
            for i in range(size):
                seen[i, lane] = seen_by_cluster[first + lane, i]
                unseen[i, lane] = 1 - seen[i, lane]
            for i in range(within):
                score[i, lane] = effects[first + lane, i]
            for i in range(within, size):
                observed[i, lane] = responses[first + lane, i - within]

        # A variable that a cluster lacks gets a unit diagonal, which changes nothing else.
        _sum_precisions(ints, reals, group, first, precisions, work, packed)
        for i in range(within):
            for j in range(i + 1):
                set_product(noise, i * size + j, packed, i * (i + 1) // 2 + j, scratch, ONE)
            add_product(noise, i * size + i, unseen, i, scratch, ONE)
        invert_lanes(noise, within, size, scratch, log_det)
        multiply_lanes(noise, within, size, score, observed)
        for i in range(size):
            if i >= within:
                set_product(noise, i * size + i, unseen, i, scratch, ONE)
            for j in range(i + 1):
                set_product(row, 0, seen, i, seen, j)
                set_product(joint, i * size + j, between, i * size + j, row, 0)
                add_product(joint, i * size + j, noise, i * size + j, scratch, ONE)
            for lane in range(LANES):
                gap[i, lane] = seen[i, lane] * (observed[i, lane] - means[first + lane, i])
        invert_lanes(joint, size, size, scratch, log_det)
        multiply_lanes(joint, size, size, gap, pull)

        multiply_lanes(noise, size, size, pull, row)
        for lane in range(LANES):
            quadratic = 0.0
            for i in range(size):
                quadratic += pull[i, lane] * (gap[i, lane] - row[i, lane])
                means[first + lane, i] = pull[i, lane]
            for i in range(within):
                effects[first + lane, i] = observed[i, lane] - row[i, lane]
            log_likelihood -= 0.5 * (quadratic + weights[first + lane] * log_det[lane])
        for i in range(size):
            for lane in range(LANES):
                row[0, lane] = weights[first + lane] * seen[i, lane]
            for j in range(i + 1):
                add_product(d_between, i * size + j, pull, i, pull, j)
                subtract_product(d_between, i * size + j, joint, i * size + j, row, 0)

        # Var(u) = inv(A) - inv(A) inv(C) inv(A), a row at a time.
        for i in range(within):
            for j in range(within):
                set_product(row, j, noise, i * size, joint, j)
            for k in range(1, within):
                for j in range(within):
                    add_product(row, j, noise, i * size + k, joint, k * size + j)
            start = i * (i + 1) // 2
            for j in range(i + 1):
                set_product(packed, start + j, noise, i * size + j, scratch, ONE)
            for k in range(within):
                for j in range(i + 1):
                    subtract_product(packed, start + j, row, k, noise, k * size + j)
        _spread_variances(ints, reals, group, first, packed, work, variance_sums)

    for i in range(size):
        for j in range(i + 1):
            for lane in range(LANES):
                d_covariance[i, j] += 0.5 * d_between[i * size + j, lane]
            d_covariance[j, i] = d_covariance[i, j]
    return log_likelihood
