"""Integrate the cluster effects out of a two-level Gaussian likelihood, in closed form.

A cluster's rows are y = u + e, after their predictors are taken out. The effect u has the between
covariance B. The residual e has the precision W, which depends on the row's pattern of observed
responses and is 0 for the missing ones.

The rows give u the precision A = sum of W, and the score b = sum of W y.
That is like one observation inv(A) b of u, with the error covariance N = inv(A). A
cluster-level response is an observation without error. Together they have the covariance C = B + N,
which is invertible even where B is not. With the prior mean m and g = inv(C) (inv(A) b - m),

    E[u | data] = inv(A) b - N g,    Var[u | data] = N - N inv(C) N.

Each lane of a SIMD vector holds one cluster, in the layout of `linalg.batched`. A packed matrix is
its lower triangle, row after row. The data's arrays are counted from the slot `group` of the pack
`ints`, `reals`, as `gaussian.slots` lists them.
"""

from pymlfa.kernels.gaussian import slots
from pymlfa.kernels.gaussian.cluster_sums import (
    add_variances,
    finish_variances,
    start_sums,
    sum_precisions,
)
from pymlfa.kernels.jit import Ints, Reals, inner
from pymlfa.kernels.linalg.batched import invert_each, multiply_each, remaining_variance
from pymlfa.kernels.pack import matrix_at, vector_at, zero_vector
from pymlfa.kernels.simd.vectors import LANES, load, splat, store, zero_lanes
from pymlfa.kernels.slots import SHAPE


@inner
def integrate_clusters(
    ints: Ints,
    reals: Reals,
    group: int,
    precision: Reals,
    regressions: Reals,
    effects: Reals,
    means: Reals,
    covariance: Reals,
    scatter: Reals,
    d_covariance: Reals,
) -> float:
    """Return the clusters' part of the log-likelihood, and leave its gradient in the arguments.

    A cluster adds -(g' B g + log|A| + log|C|) / 2. The rest of the log-likelihood is that of the
    rows with u at its posterior mean, which the caller adds.

    - `precision`, `regressions`: give each pattern's W, as in `gaussian.missing`.
    - `effects`: clusters x row-level responses. It comes in as b, and leaves as E[u | data].
    - `means`: clusters x all responses. It comes in as m, and leaves as the gradient g.
    - `covariance`: B, with the row-level responses first.
    - `scatter`: gets what Var[u | data] adds to the rows' expected r r'.
    - `d_covariance`: the gradient with respect to B is added, the sum of (g g' - inv(C)) / 2.
    """
    weights = matrix_at(ints, reals, group + slots.CLUSTER_WEIGHTS)
    responses = matrix_at(ints, reals, group + slots.CLUSTER_RESPONSES)
    observed = matrix_at(ints, reals, group + slots.CLUSTER_OBSERVED)
    within, size = vector_at(ints, ints, group + SHAPE)[0], len(covariance)
    sums = start_sums(ints, group, precision, regressions)
    packed = zero_lanes(sums[0].shape[1], 1)
    noise, joint, d_between = zero_lanes(size, size), zero_lanes(size, size), zero_lanes(size, size)
    score, estimate, deviation = zero_lanes(size, 1), zero_lanes(size, 1), zero_lanes(size, 1)
    d_mean, work, log_det = zero_lanes(size, 1), zero_lanes(size + 1, 1), zero_vector(LANES)
    log_likelihood = 0.0
    for first in range(0, len(weights), LANES):
        for lane in range(LANES):
            log_det[lane] = 0.0
            for i in range(within):
                score[i, lane] = effects[first + lane, i] * observed[i, first + lane]
            for i in range(within, size):
                estimate[i, lane] = responses[first + lane, i - within]

        # `noise` becomes N, `estimate` inv(A) b, `joint` inv(C), and `d_mean` g.
        sum_precisions(ints, reals, group, first, precision, regressions, sums, packed)
        for i in range(size):
            # A variable that a cluster lacks gets a unit diagonal, which changes nothing else.
            has = load(observed, i, first)
            diagonal = splat(1.0) - has
            if i < within:
                start = i * (i + 1) // 2
                for j in range(i):
                    both = has * load(observed, j, first)
                    store(noise, i, j * LANES, both * load(packed, start + j, 0))
                diagonal = diagonal + has * load(packed, start + i, 0)
            store(noise, i, i * LANES, diagonal)
        invert_each(noise, within, work, log_det)
        multiply_each(noise, within, score, estimate)
        for i in range(size):
            for j in range(i + 1):
                between = (
                    splat(covariance[i, j]) * load(observed, i, first) * load(observed, j, first)
                )
                store(joint, i, j * LANES, between + load(noise, i, j * LANES))
            for lane in range(LANES):
                deviation[i, lane] = observed[i, first + lane] * (
                    estimate[i, lane] - means[first + lane, i]
                )
        invert_each(joint, size, work, log_det)
        multiply_each(joint, size, deviation, d_mean)

        multiply_each(noise, size, d_mean, work)  # N g
        for lane in range(LANES):
            quadratic = 0.0
            for i in range(size):
                quadratic += d_mean[i, lane] * (deviation[i, lane] - work[i, lane])
                means[first + lane, i] = d_mean[i, lane]
            for i in range(within):
                effects[first + lane, i] = estimate[i, lane] - work[i, lane]
            log_likelihood -= 0.5 * (quadratic + weights[first + lane, 0] * log_det[lane])
        for i in range(size):
            d_mean_i, weight = (
                load(d_mean, i, 0),
                load(weights, first, 0) * load(observed, i, first),
            )
            for j in range(i + 1):
                change = d_mean_i * load(d_mean, j, 0) - weight * load(joint, i, j * LANES)
                store(d_between, i, j * LANES, load(d_between, i, j * LANES) + change)
        remaining_variance(noise, joint, within, work, packed)
        add_variances(ints, reals, group, first, packed, regressions, sums, scatter)
    finish_variances(ints, group, regressions, sums, scatter)

    for i in range(size):
        for j in range(i + 1):
            for lane in range(LANES):
                d_covariance[i, j] += 0.5 * d_between[i, j * LANES + lane]
            d_covariance[j, i] = d_covariance[i, j]
    return log_likelihood
