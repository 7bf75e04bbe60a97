"""Map unconstrained coordinates to the log prior and the parameter table's values, and back.

Each free parameter goes through four steps:

- its coordinate x is transformed to a raw value between its bounds, on which the prior is stated;
- the quantity is origin + unit * raw: a coefficient, a mean, an sd or a correlation, for example;
- a link turns the quantity into the parameter, such as an sd into a variance;
- the value of each table row is a constant plus a weighted sum of parameters, or under a
  hierarchical lognormal prior the exponential of that. `parameters.constraints` gives the rows that
  are nonlinear functions of others.

Correlations in blocks of three or more take their quantity from `parameters.correlations` instead.
`ints` and `reals` hold the arrays that `kernels.slots` lists.
"""

import math

from pymlfa.kernels import slots
from pymlfa.kernels.jit import Ints, Reals, inner
from pymlfa.kernels.linalg.dense import invert
from pymlfa.kernels.pack import matrix_at, vector_at, zero_matrix, zero_vector
from pymlfa.kernels.parameters.constraints import constrained_vjp, fill_constrained
from pymlfa.kernels.parameters.correlations import build_correlations, correlations_vjp
from pymlfa.kernels.parameters.densities import CHOLESKY, constrain, log_density
from pymlfa.kernels.parameters.matrix_priors import matrix_log_priors

LINEAR, SQUARE, RECIPROCAL, CORRELATION = range(4)
"""The links from a quantity q to its parameter: q itself, a variance q^2 from an sd or 1 / q from a
precision, and a covariance q sqrt(v1 v2) from a correlation."""

# The columns of `slots.PARAMETER_CODES`. A covariance has the table rows of its two variances.
# `_PRIOR_SD` is the parameter that is the sd of a hierarchical prior, or -1.
_FAMILY, _TRANSFORM, _LINK, _FIRST_VARIANCE, _SECOND_VARIANCE, _PRIOR_SD = range(6)
# The columns of `slots.PARAMETER_REALS` after the prior's three arguments. The prior's density
# is multiplied by |quantity| to the `_POWER`, which is 0 but for the pivots of exploratory factors.
_LOWER, _UPPER, _ORIGIN, _UNIT, _POWER = range(3, 8)

POOLING_KNEE = 0.2
"""The sd s of a hierarchical prior around which its parameters change from non-centred to centred.

The quantity is normal with the sd h = hypot(s, POOLING_KNEE times the unit of s), and the parameter
is s / h times it.
"""

# The rows of `saved`, which has a column for each parameter: the raw value, the quantity, and the
# derivatives of the quantity by x, of the log prior by the quantity, and of the log Jacobian by x.
RAW, _QUANTITY, _SLOPE, _D_PRIOR, _D_JACOBIAN, _SAVED_ROWS = range(6)


@inner
def log_prior(x: Reals, ints: Ints, reals: Reals) -> tuple[float, Reals, Reals, Reals]:
    """Return the log prior density of `x`, with its Jacobian and up to a constant.

    After it come the array `saved` and the two matrices of `build_correlations`, which
    `fill_values` and `parameters_vjp` need.
    """
    codes = matrix_at(ints, ints, slots.PARAMETER_CODES)
    numbers = matrix_at(ints, reals, slots.PARAMETER_REALS)
    saved = zero_matrix(_SAVED_ROWS, len(x))
    result, vectors, factor = build_correlations(x, ints, saved[_QUANTITY])
    for k in range(len(x)):
        origin, unit = numbers[k, _ORIGIN], numbers[k, _UNIT]
        raw, slope, log_jacobian, saved[_D_JACOBIAN, k] = constrain(
            codes[k, _TRANSFORM], numbers[k, _LOWER], numbers[k, _UPPER], x[k]
        )
        saved[RAW, k], saved[_SLOPE, k] = raw, slope * unit
        if codes[k, _TRANSFORM] == CHOLESKY:
            raw = (saved[_QUANTITY, k] - origin) / unit
        else:
            saved[_QUANTITY, k] = origin + unit * raw
        density, d_density = log_density(
            codes[k, _FAMILY], numbers[k, 0], numbers[k, 1], numbers[k, 2], raw
        )
        saved[_D_PRIOR, k] = d_density / unit
        result += density + log_jacobian
        if numbers[k, _POWER]:
            result += numbers[k, _POWER] * math.log(abs(saved[_QUANTITY, k]))
            saved[_D_PRIOR, k] += numbers[k, _POWER] / saved[_QUANTITY, k]
    for k in range(len(x)):
        scale = codes[k, _PRIOR_SD]
        if scale >= 0:
            sd = saved[_QUANTITY, scale]
            variance = sd * sd + (POOLING_KNEE * numbers[scale, _UNIT]) ** 2
            quantity, freedom = saved[_QUANTITY, k], 1 + numbers[k, _POWER]
            result -= 0.5 * (freedom * math.log(variance) + quantity * quantity / variance)
            saved[_D_PRIOR, k] -= quantity / variance
            saved[_D_PRIOR, scale] += (quantity * quantity / variance - freedom) * sd / variance
    result += matrix_log_priors(ints, reals, factor, saved[_QUANTITY], saved[_D_PRIOR])
    return result, saved, vectors, factor


@inner
def _first_covariance(terms: Ints, codes: Ints) -> int:
    """Return the first term that needs two variances, which a constraint may have to compute."""
    for term in range(len(terms)):
        if codes[terms[term, 1], _LINK] == CORRELATION:
            return term
    return -1


@inner
def fill_values(saved: Reals, ints: Ints, reals: Reals) -> Reals:
    """Return the value of every table row.

    An intercept that is sampled as a mean still holds that mean, until `solve_intercepts`.
    """
    codes = matrix_at(ints, ints, slots.PARAMETER_CODES)
    numbers = matrix_at(ints, reals, slots.PARAMETER_REALS)
    constants = vector_at(ints, reals, slots.ROW_CONSTANTS)
    terms = matrix_at(ints, ints, slots.TERM_INDEX)
    weights = vector_at(ints, reals, slots.TERM_WEIGHTS)
    values = zero_vector(len(constants))
    for row in range(len(values)):
        values[row] = constants[row]
    first_covariance = _first_covariance(terms, codes)
    for term in range(len(terms)):
        if term == first_covariance:
            fill_constrained(values, ints, reals)
        k = terms[term, 1]
        value, link = saved[_QUANTITY, k], codes[k, _LINK]
        if link == SQUARE:
            value *= value
        elif link == RECIPROCAL:
            value = 1 / value
        elif link == CORRELATION:
            value *= math.sqrt(
                values[codes[k, _FIRST_VARIANCE]] * values[codes[k, _SECOND_VARIANCE]]
            )
        elif codes[k, _PRIOR_SD] >= 0:
            sd = saved[_QUANTITY, codes[k, _PRIOR_SD]]
            value *= sd / math.hypot(sd, POOLING_KNEE * numbers[codes[k, _PRIOR_SD], _UNIT])
        values[terms[term, 0]] += weights[term] * value
    for row in vector_at(ints, ints, slots.LOGNORMAL_ROWS):
        values[row] = math.exp(values[row])
    fill_constrained(values, ints, reals)
    return values


@inner
def parameters_vjp(
    ints: Ints,
    reals: Reals,
    saved: Reals,
    vectors: Reals,
    factor: Reals,
    values: Reals,
    d_values: Reals,
    d_x: Reals,
) -> None:
    """Write to `d_x` the gradient through `fill_values`, plus that of `log_prior`.

    `d_values` is the log-likelihood's gradient with respect to the table's values. It is changed,
    and so is `saved`.
    """
    codes = matrix_at(ints, ints, slots.PARAMETER_CODES)
    terms = matrix_at(ints, ints, slots.TERM_INDEX)
    weights = vector_at(ints, reals, slots.TERM_WEIGHTS)
    numbers, d_quantity = matrix_at(ints, reals, slots.PARAMETER_REALS), saved[_D_PRIOR]
    first_covariance = _first_covariance(terms, codes)
    constrained_vjp(values, ints, reals, d_values)
    for row in vector_at(ints, ints, slots.LOGNORMAL_ROWS):
        d_values[row] *= values[row]
    for term in range(len(terms) - 1, -1, -1):
        k = terms[term, 1]
        quantity, link = saved[_QUANTITY, k], codes[k, _LINK]
        d_term = weights[term] * d_values[terms[term, 0]]
        if link == SQUARE:
            d_term *= 2 * quantity
        elif link == RECIPROCAL:
            d_term /= -quantity * quantity
        elif link == CORRELATION:
            first, second = codes[k, _FIRST_VARIANCE], codes[k, _SECOND_VARIANCE]
            d_term *= math.sqrt(values[first] * values[second])
            d_values[first] += 0.5 * d_term * quantity / values[first]
            d_values[second] += 0.5 * d_term * quantity / values[second]
        elif codes[k, _PRIOR_SD] >= 0:
            sd = saved[_QUANTITY, codes[k, _PRIOR_SD]]
            knee = POOLING_KNEE * numbers[codes[k, _PRIOR_SD], _UNIT]
            quantity_sd = math.hypot(sd, knee)
            d_quantity[codes[k, _PRIOR_SD]] += d_term * quantity * knee**2 / quantity_sd**3
            d_term *= sd / quantity_sd
        d_quantity[k] += d_term
        if term == first_covariance:
            constrained_vjp(values, ints, reals, d_values)
    for k in range(len(d_x)):
        d_x[k] = d_quantity[k] * saved[_SLOPE, k] + saved[_D_JACOBIAN, k]
    correlations_vjp(ints, vectors, factor, d_quantity, d_x)


@inner
def covariances_valid(values: Reals, ints: Ints) -> bool:
    """Return whether the covariance matrices with fixed or shared values are positive definite."""
    blocks = matrix_at(ints, ints, slots.CHECKED_BLOCKS)
    entries = matrix_at(ints, ints, slots.CHECKED_ENTRIES)
    for block in range(len(blocks)):
        matrix = zero_matrix(blocks[block, 0], blocks[block, 0])
        for entry in range(blocks[block, 1], blocks[block, 2]):
            i, j = entries[entry, 1], entries[entry, 2]
            matrix[i, j] = matrix[j, i] = values[entries[entry, 0]]
        if not math.isfinite(invert(matrix)):
            return False
    return True
