"""The log posterior of the parameters, given each latent response's position in its interval.

The residuals are r = T f, for a row's features f and a matrix of weights T that the parameters give
(`augmented.slots`). They are N(0, Sigma). So with M the sum of f f' over a group's n rows, and W =
inv(Sigma), the positions have the log density

    -(n log|Sigma| + trace(W T M T')) / 2 + the sum over cells of log(dy* / dv).

Its cost does not grow with the rows, and all factors are integrated out. `values` has an entry for
each row of the parameter table, and `block` is the first slot of a group's model in the pack
`ints`, `reals`. A name `d_x` is the log density's gradient by x.
"""

import functools
import math
from typing import Any

import numba

from pymlfa.kernels.augmented import slots
from pymlfa.kernels.callbacks import LOG_DENSITY, from_whitened, open_context, to_whitened
from pymlfa.kernels.jit import Ints, Reals, c_function, inner, salted
from pymlfa.kernels.linalg.dense import add_multiple, invert, multiply, multiply_transposed
from pymlfa.kernels.pack import matrix_at, vector_at, zero_matrix, zero_vector
from pymlfa.kernels.parameters.intercepts import intercepts_vjp, solve_intercepts
from pymlfa.kernels.parameters.moments import (
    block_slot,
    implied_covariance,
    moments_vjp,
    total_effects,
)
from pymlfa.kernels.parameters.transform import (
    covariances_valid,
    fill_values,
    log_prior,
    parameters_vjp,
)
from pymlfa.kernels.slots import SIZES


@inner
def feature_weights(
    values: Reals, ints: Ints, reals: Reals, block: int, coefficients: Reals, covariance: Reals
) -> Reals:
    """Return T, responses x features, from the responses' coefficients and covariance."""
    responses = matrix_at(ints, ints, block + slots.RESPONSES)
    sources = matrix_at(ints, ints, block + slots.THRESHOLDS)
    predictor_means = vector_at(ints, reals, block + slots.PREDICTOR_MEANS)
    thresholds = vector_at(ints, reals, block + slots.SAMPLE_MEANS).copy()
    for k in range(len(sources)):
        origin = (
            thresholds[sources[k, slots.NEIGHBOUR]] if sources[k, slots.NEIGHBOUR] >= 0 else 0.0
        )
        thresholds[sources[k, slots.FEATURE]] = values[sources[k, slots.TABLE_ROW]] + origin
    before_predictors = len(thresholds) - 1
    weights = zero_matrix(len(responses), before_predictors + len(predictor_means))
    for j in range(len(responses)):
        mean = coefficients[j, 0]
        for k in range(1, len(predictor_means)):
            mean += coefficients[j, k] * predictor_means[k]
            weights[j, before_predictors + k] = -coefficients[j, k]
        for feature in range(responses[j, slots.FIRST_FEATURE], responses[j, slots.SCALE_FEATURE]):
            weights[j, feature] = thresholds[feature] - mean
        weights[j, responses[j, slots.SCALE_FEATURE]] = (
            math.sqrt(covariance[j, j]) if responses[j, slots.IS_PROBIT] else 1.0
        )
    return weights


@inner
def _feature_weights_vjp(
    ints: Ints,
    reals: Reals,
    block: int,
    weights: Reals,
    d_weights: Reals,
    d_coefficients: Reals,
    d_covariance: Reals,
    d_values: Reals,
) -> None:
    """Add the gradients through `feature_weights` to the last three arguments."""
    responses = matrix_at(ints, ints, block + slots.RESPONSES)
    sources = matrix_at(ints, ints, block + slots.THRESHOLDS)
    predictor_means = vector_at(ints, reals, block + slots.PREDICTOR_MEANS)
    before_predictors = weights.shape[1] - len(predictor_means)
    d_thresholds = zero_vector(before_predictors + 1)
    for j in range(len(responses)):
        d_mean, of_scale = 0.0, responses[j, slots.SCALE_FEATURE]
        for feature in range(responses[j, slots.FIRST_FEATURE], of_scale):
            d_thresholds[feature] = d_weights[j, feature]
            d_mean -= d_weights[j, feature]
        d_coefficients[j, 0] += d_mean
        for k in range(1, len(predictor_means)):
            d_coefficients[j, k] += d_mean * predictor_means[k]
            d_coefficients[j, k] -= d_weights[j, before_predictors + k]
        if responses[j, slots.IS_PROBIT]:
            d_covariance[j, j] += 0.5 * d_weights[j, of_scale] / weights[j, of_scale]
    for k in range(len(sources) - 1, -1, -1):
        d_values[sources[k, slots.TABLE_ROW]] += d_thresholds[sources[k, slots.FEATURE]]
        if sources[k, slots.NEIGHBOUR] >= 0:
            d_thresholds[sources[k, slots.NEIGHBOUR]] += d_thresholds[sources[k, slots.FEATURE]]


@inner
def _log_jacobian(ints: Ints, reals: Reals, block: int, weights: Reals, d_weights: Reals) -> float:
    """Return the cells' sum of log(dy* / dv), and add its gradient.

    It is NaN if two thresholds are out of order, even around a category without cells.
    """
    features = matrix_at(ints, ints, block + slots.INTERVAL_FEATURES)
    intervals = matrix_at(ints, reals, block + slots.INTERVALS)
    result = 0.0
    for k in range(len(intervals)):
        j, first, second = features[k, 0], features[k, 1], features[k, 2]
        slope, cells = intervals[k, slots.SLOPE], intervals[k, slots.DRAWN_CELLS]
        width = slope * weights[j, first] + weights[j, second]
        result += cells * math.log(width)
        d_weights[j, first] += cells * slope / width
        d_weights[j, second] += cells / width
    return result


@inner
def _log_density(values: Reals, ints: Ints, reals: Reals, block: int, d_values: Reals) -> float:
    """Return the log density of one group's positions, and add its gradient to `d_values`."""
    total, coefficients = total_effects(values, ints, block)
    total_psi, covariance = implied_covariance(values, ints, block, total)
    weights = feature_weights(values, ints, reals, block, coefficients, covariance)
    cross_products = matrix_at(ints, reals, block + slots.CROSS_PRODUCTS)
    rows, (size, features) = vector_at(ints, ints, block + slots.ROW_COUNT)[0], weights.shape
    precision = covariance.copy()
    log_determinant = invert(precision)
    result = -0.5 * rows * log_determinant

    # -T M, in which T is mostly zeros. W times it is the gradient by T.
    products, d_weights = zero_matrix(size, features), zero_matrix(size, features)
    for j in range(size):
        for feature in range(features):
            if weights[j, feature] != 0:
                add_multiple(products, j, -weights[j, feature], cross_products, feature, features)
    multiply(precision, products, d_weights)
    # With the residuals' cross-products S = T M T', `weighted` is -W S, and then (W S - n I) / 2.
    weighted, d_covariance = zero_matrix(size, size), zero_matrix(size, size)
    multiply_transposed(d_weights, weights, weighted)
    for j in range(size):
        result += 0.5 * weighted[j, j]
        weighted[j, j] += rows
        for k in range(size):
            weighted[j, k] *= -0.5
    multiply(weighted, precision, d_covariance)

    result += _log_jacobian(ints, reals, block, weights, d_weights)
    d_coefficients = zero_matrix(size, coefficients.shape[1])
    _feature_weights_vjp(
        ints, reals, block, weights, d_weights, d_coefficients, d_covariance, d_values
    )
    moments_vjp(ints, block, total, coefficients, total_psi, d_coefficients, d_covariance, d_values)
    return result


@salted
def _log_posterior(size: int, position: Any, gradient: Any, value: Any, context: Any) -> int:
    """Write the log posterior and its gradient. Return 0, or 1 at an invalid point."""
    ints, reals, centre, factor, _, _ = open_context(context)
    x, d_x = from_whitened(numba.carray(position, size), centre, factor), zero_vector(len(centre))
    result, saved, vectors, cholesky = log_prior(x, ints, reals)
    values = fill_values(saved, ints, reals)
    value[0] = -math.inf
    if not covariances_valid(values, ints):
        return 1
    intercept_map = solve_intercepts(values, ints, reals)
    d_values = zero_vector(len(values))
    for group in range(vector_at(ints, ints, SIZES)[0]):
        result += _log_density(values, ints, reals, block_slot(1, group, 0), d_values)
    intercepts_vjp(values, ints, reals, intercept_map, d_values)
    parameters_vjp(ints, reals, saved, vectors, cholesky, values, d_values, d_x)
    if not (math.isfinite(result) and to_whitened(d_x, factor, numba.carray(gradient, size))):
        return 1
    value[0] = result
    return 0


@functools.cache
def log_posterior() -> Any:
    """Return the log posterior as a C function, which is compiled or loaded on first use."""
    return c_function(LOG_DENSITY, _log_posterior)
