"""The log-likelihood of one or two Gaussian levels, with all latent variables integrated out.

Let Sigma be the within covariance, W its inverse, and r a row's residuals with the missing ones at
their conditional means (`gaussian.missing`). The row adds -(log|Sigma of its observed responses| +
r'W r) / 2. The constant, -log(2 pi) / 2 for each observed value, is left out.

In two levels, r is taken from the posterior mean of the cluster's effects, and `gaussian.clusters`
adds a term for each cluster. The gradient is the posterior expectation of the gradient given the
effects and the missing responses (Fisher's identity). By Sigma that is W (S - n Sigma) W / 2 for n
rows, where the scatter S is the expected sum of r r'.

`values` has an entry for each row of the parameter table. The pack `ints`, `reals` holds the model
(`kernels.slots`) and the data (`gaussian.slots`). `group` is the first slot of a group's row-level
model.
"""

import math

from pymlfa.kernels.gaussian import slots
from pymlfa.kernels.gaussian.clusters import integrate_clusters
from pymlfa.kernels.gaussian.missing import fill_in, regress_missing
from pymlfa.kernels.jit import Ints, Reals, inner
from pymlfa.kernels.linalg.dense import (
    add_multiple,
    copy_corner,
    cross_product,
    invert,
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
from pymlfa.kernels.simd.vectors import LANES, empty_lanes, zero_lanes
from pymlfa.kernels.slots import PER_BLOCK, SIZES


@inner
def log_likelihood(values: Reals, ints: Ints, reals: Reals, d_values: Reals) -> float:
    """Return the log-likelihood at `values`, and add its gradient to `d_values`.

    It is minus infinity if an implied covariance matrix is not positive definite.
    """
    result, sizes = 0.0, vector_at(ints, ints, SIZES)
    for number in range(sizes[0]):
        group = block_slot(sizes[1], number, 0)
        result += _of_group(values, ints, reals, group, sizes[1] > 1, d_values)
    return result if math.isfinite(result) else -math.inf


@inner
def _of_group(
    values: Reals, ints: Ints, reals: Reals, group: int, has_clusters: bool, d_values: Reals
) -> float:
    """Return one group's log-likelihood. Its responses are padded to whole SIMD vectors."""
    total, coefficients = total_effects(values, ints, group)
    total_psi, inverse = implied_covariance(values, ints, group, total)
    log_det = invert(inverse)
    if not math.isfinite(log_det):
        return -math.inf
    responses = matrix_at(ints, reals, group + slots.RESPONSES)
    design = matrix_at(ints, reals, group + slots.DESIGN)
    size, chunks = len(inverse), responses.shape[1] // LANES
    precision, scatter = zero_lanes(chunks * LANES, chunks), zero_lanes(chunks * LANES, chunks)
    copy_corner(precision, inverse)
    slopes, residuals = zero_lanes(design.shape[1], chunks), empty_lanes(len(responses), chunks)
    for i in range(size):
        for k in range(len(slopes)):
            slopes[k, i] = -coefficients[i, k]
    multiply(design, slopes, residuals)
    add_multiple(residuals, 0, 1.0, responses, 0, responses.size)

    rows = 0.0
    for count in vector_at(ints, reals, group + slots.PATTERN_COUNTS):
        rows += count
    regressions = empty_lanes(len(vector_at(ints, ints, group + slots.MISSING)), chunks)
    of_missing = regress_missing(ints, reals, group, precision, regressions, scatter)
    result = -0.5 * (rows * log_det + of_missing)
    fill_in(ints, group, regressions, residuals)
    if has_clusters:
        result += _between(
            values, ints, reals, group, precision, regressions, residuals, scatter, d_values
        )
        fill_in(ints, group, regressions, residuals)

    d_covariance, d_coefficients = zero_matrix(size, size), zero_matrix(size, len(slopes))
    result += _within(rows, precision, residuals, scatter, d_covariance)
    with_design = zero_matrix(len(precision), len(slopes))
    cross_product(residuals, design, with_design)
    multiply(inverse, with_design[:size], d_coefficients)
    moments_vjp(ints, group, total, coefficients, total_psi, d_coefficients, d_covariance, d_values)
    return result


@inner
def _between(
    values: Reals,
    ints: Ints,
    reals: Reals,
    group: int,
    precision: Reals,
    regressions: Reals,
    residuals: Reals,
    scatter: Reals,
    d_values: Reals,
) -> float:
    """Return the clusters' term, and add the gradient through their model to `d_values`.

    The effects' posterior means are subtracted from `residuals`, rows x responses, and what their
    variances contribute is added to `scatter`. `precision` is W.
    """
    bounds = matrix_at(ints, ints, group + slots.PATTERN_BOUNDS)
    cluster_of = vector_at(ints, ints, group + slots.ROW_CLUSTERS)
    roots = vector_at(ints, reals, group + slots.ROW_ROOTS)
    design = matrix_at(ints, reals, group + slots.CLUSTER_DESIGN)
    size = len(precision)
    sums, effects = zero_matrix(len(design), size), zero_matrix(len(design), size)
    for pattern in range(len(bounds)):
        for row in range(bounds[pattern, 1], bounds[pattern, 2]):
            add_multiple(sums, cluster_of[row], roots[row], residuals, row, size)
    multiply(sums, precision, effects)

    block = group + PER_BLOCK
    total, coefficients = total_effects(values, ints, block)
    total_psi, covariance = implied_covariance(values, ints, block, total)
    joint = len(covariance)
    means, d_covariance = zero_matrix(len(design), joint), zero_matrix(joint, joint)
    multiply_transposed(design, coefficients[:joint], means)
    result = integrate_clusters(
        ints, reals, group, precision, regressions, effects, means, covariance, scatter,
        d_covariance,
    )  # fmt: skip
    d_coefficients = zero_matrix(joint, design.shape[1])
    cross_product(means, design, d_coefficients)
    moments_vjp(ints, block, total, coefficients, total_psi, d_coefficients, d_covariance, d_values)

    for pattern in range(len(bounds)):
        for row in range(bounds[pattern, 1], bounds[pattern, 2]):
            add_multiple(residuals, row, -roots[row], effects, cluster_of[row], size)
    return result


@inner
def _within(
    rows: float, precision: Reals, residuals: Reals, scatter: Reals, d_covariance: Reals
) -> float:
    """Return the sum of -r'W r / 2, and write the gradient by Sigma to `d_covariance`.

    `scatter` holds S without the sum of r r', and need not be symmetric. It is overwritten.
    """
    size, result = len(precision), 0.0
    products = zero_matrix(size, size)
    cross_product(residuals, residuals, products)
    for i in range(size):
        for j in range(size):
            result -= 0.5 * precision[i, j] * products[i, j]
            products[i, j] = 0.5 * products[i, j] + 0.25 * (scatter[i, j] + scatter[j, i])
    multiply(precision, products, scatter)
    multiply(scatter, precision, products)
    add_multiple(products, 0, -0.5 * rows, precision, 0, precision.size)
    copy_corner(d_covariance, products)
    return result
