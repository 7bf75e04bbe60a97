"""The log-likelihood of one or two Gaussian levels, with all latent variables integrated out.

A row with residuals r adds -(log|Sigma| + r'W r) / 2, where Sigma is the within covariance of its
observed responses, and W is inv(Sigma) with zeros for the missing ones. Rows with the same pattern
of observed responses share W. The constant, -log(2 pi) / 2 for each observed value, is left out.

In two levels, r is taken from the posterior mean of the cluster's effects, and `gaussian.clusters`
adds a term for each cluster. The gradient is the posterior expectation of the gradient given the
effects (Fisher's identity), which needs only their posterior means and variances.

`values` has an entry for each row of the parameter table. The pack `ints`, `reals` holds the model
(`kernels.slots`) and the data (`gaussian.slots`). `group` is the first slot of a group's row-level
model.
"""

import math

import numpy as np

from pymlfa.kernels.gaussian import slots
from pymlfa.kernels.gaussian.clusters import integrate_clusters
from pymlfa.kernels.jit import Ints, Reals, inner
from pymlfa.kernels.linalg.dense import (
    add_multiple,
    cross_product,
    invert,
    marginal_precision,
    multiply,
    multiply_transposed,
)
from pymlfa.kernels.pack import matrix_at, vector_at, zero_matrix
from pymlfa.kernels.parameters.moments import (
    block_slot,
    implied_covariance,
    moments_vjp,
    total_effects,
)
from pymlfa.kernels.simd.vectors import chunks_for, zero_lanes
from pymlfa.kernels.slots import PER_BLOCK, SIZES


@inner
def log_likelihood(values: Reals, ints: Ints, reals: Reals, d_values: Reals) -> float:
    """Return the log-likelihood at `values`, and add its gradient to `d_values`.

    It is minus infinity if an implied covariance matrix is not positive definite.
    """
    sizes = vector_at(ints, ints, SIZES)
    result = 0.0
    for number in range(sizes[0]):
        group = block_slot(sizes[1], number, 0)
        total, coefficients = total_effects(values, ints, group)
        total_psi, precision = implied_covariance(values, ints, group, total)
        log_det = invert(precision)
        if not math.isfinite(log_det):
            return -math.inf
        size = len(precision)
        responses = matrix_at(ints, reals, group + slots.RESPONSES)
        design = matrix_at(ints, reals, group + slots.DESIGN)
        residuals = zero_matrix(len(responses), size)
        multiply_transposed(design, coefficients[:size], residuals)
        for row in range(len(responses)):
            for i in range(size):
                residuals[row, i] = responses[row, i] - residuals[row, i]
        weighted = zero_matrix(len(responses), size)
        variance_sums = zero_matrix(0, 0)
        if sizes[1] > 1:
            between, variance_sums = _between(
                values, ints, reals, group, precision, residuals, weighted, d_values
            )
            result += between
        d_covariance, d_coefficients = zero_matrix(size, size), zero_matrix(size, design.shape[1])
        result += _within(
            ints, reals, group, precision, log_det, residuals, variance_sums, weighted, d_covariance
        )
        cross_product(weighted, design, d_coefficients)
        moments_vjp(
            ints, group, total, coefficients, total_psi, d_coefficients, d_covariance, d_values
        )
    return result if math.isfinite(result) else -math.inf


@inner
def _between(
    values: Reals,
    ints: Ints,
    reals: Reals,
    group: int,
    precision: Reals,
    residuals: Reals,
    weighted: Reals,
    d_values: Reals,
) -> tuple[float, Reals]:
    """Return the clusters' term, and for each pattern the summed variances of its rows' effects.

    The posterior means of the effects are subtracted from `residuals`, rows x responses, and the
    gradient through the cluster-level model is added to `d_values`. `precision` is the inverse
    within covariance of all responses. `weighted` is scratch space.
    """
    bounds = matrix_at(ints, ints, group + slots.PATTERN_BOUNDS)
    observed = matrix_at(ints, reals, group + slots.PATTERN_OBSERVED)
    cluster_of = vector_at(ints, ints, group + slots.ROW_CLUSTERS)
    roots = vector_at(ints, reals, group + slots.ROW_ROOTS)
    design = matrix_at(ints, reals, group + slots.CLUSTER_DESIGN)
    size = len(precision)
    chunks = chunks_for(size * (size + 1) // 2)
    pattern_precision, precisions = zero_matrix(size, size), zero_lanes(len(bounds), chunks)
    effects = zero_matrix(len(design), size)
    for pattern in range(len(bounds)):
        marginal_precision(precision, observed[pattern], pattern_precision)
        for i in range(size):
            for j in range(i + 1):
                precisions[pattern, i * (i + 1) // 2 + j] = pattern_precision[i, j]
        start, stop = bounds[pattern, 1], bounds[pattern, 2]
        multiply(residuals[start:stop], pattern_precision, weighted[start:stop])
        for row in range(start, stop):
            cluster, root = cluster_of[row], roots[row]
            for i in range(size):
                effects[cluster, i] += root * weighted[row, i]

    block = group + PER_BLOCK
    total, coefficients = total_effects(values, ints, block)
    total_psi, covariance = implied_covariance(values, ints, block, total)
    joint = len(covariance)
    means, d_covariance = zero_matrix(len(design), joint), zero_matrix(joint, joint)
    multiply_transposed(design, coefficients[:joint], means)
    variance_sums = zero_lanes(len(bounds), chunks)
    result = integrate_clusters(
        ints, reals, group, precisions, effects, means, covariance, variance_sums, d_covariance
    )
    d_coefficients = zero_matrix(joint, design.shape[1])
    cross_product(means, design, d_coefficients)
    moments_vjp(ints, block, total, coefficients, total_psi, d_coefficients, d_covariance, d_values)

    for pattern in range(len(bounds)):
        for row in range(bounds[pattern, 1], bounds[pattern, 2]):
            cluster, root = cluster_of[row], roots[row]
            for i in range(size):
                residuals[row, i] -= root * effects[cluster, i]
    return result, variance_sums


@inner
def _within(
    ints: Ints,
    reals: Reals,
    group: int,
    precision: Reals,
    log_det: float,
    residuals: Reals,
    variance_sums: Reals,
    weighted: Reals,
    d_covariance: Reals,
) -> float:
    """Return the rows' term, write each row's W r to `weighted`, and add to `d_covariance`.

    For a pattern with n rows, the gradient with respect to the within covariance is (W (sum of r r'
    + V) W - n W) / 2. V is the pattern's row of `variance_sums`, a lower triangle, and is absent in
    one level. `precision` and `log_det` are those of the covariance of all responses.
    """
    bounds = matrix_at(ints, ints, group + slots.PATTERN_BOUNDS)
    counts = vector_at(ints, reals, group + slots.PATTERN_COUNTS)
    observed = matrix_at(ints, reals, group + slots.PATTERN_OBSERVED)
    size = len(precision)
    pattern_precision, variance, half = (
        zero_matrix(size, size),
        zero_matrix(size, size),
        zero_matrix(size, size),
    )
    result = 0.0
    for pattern in range(len(bounds)):
        count, start, stop = counts[pattern], bounds[pattern, 0], bounds[pattern, 2]
        result -= (
            0.5
            * count
            * (log_det + marginal_precision(precision, observed[pattern], pattern_precision))
        )
        multiply(residuals[start:stop], pattern_precision, weighted[start:stop])
        if len(variance_sums):
            for i in range(size):
                for j in range(i + 1):
                    variance[i, j] = variance[j, i] = variance_sums[pattern, i * (i + 1) // 2 + j]
            multiply(pattern_precision, variance, half)
            multiply(half, pattern_precision, variance)
            add_multiple(d_covariance, 0, 0.5, variance, 0, variance.size)
        add_multiple(d_covariance, 0, -0.5 * count, pattern_precision, 0, pattern_precision.size)
    cross_product(weighted, weighted, half)
    add_multiple(d_covariance, 0, 0.5, half, 0, half.size)
    return result - 0.5 * np.dot(residuals.reshape(residuals.size), weighted.reshape(weighted.size))
