"""From unconstrained coordinates to the log prior and the table's values, and back."""

import math

from pymlfa.kernels import slots
from pymlfa.kernels.jit import Ints, Reals, inner
from pymlfa.kernels.linalg.dense import invert
from pymlfa.kernels.pack import matrix_at, vector_at, zero_matrix, zero_vector
from pymlfa.kernels.parameters.correlations import build_correlations, correlations_vjp
from pymlfa.kernels.parameters.densities import CHOLESKY, constrain, log_density

LINEAR, SQUARE, RECIPROCAL, CORRELATION = range(4)
"""Links: how the quantity that has the prior gives the parameter."""

POOLING_KNEE = 0.2
"""Under a hierarchical prior with sd s, the quantity has the sd h = hypot(s, this), and the
parameter is s / h times it. That is centred for a large s and non-centred for a small one."""

# Rows of the array that the forward pass leaves for the backward pass.
RAW, _QUANTITY, _SLOPE, _D_PRIOR, _D_JACOBIAN, _TAPE_ROWS = range(6)


@inner
def log_prior(x: Reals, ints: Ints, reals: Reals) -> tuple[float, Reals, Reals, Reals]:
    """Return the log prior with its Jacobian, then what the other steps need."""
    codes = matrix_at(ints, ints, slots.PARAMETER_CODES)
    numbers = matrix_at(ints, reals, slots.PARAMETER_REALS)
    tape = zero_matrix(_TAPE_ROWS, len(x))
    result, vectors, factor = build_correlations(x, ints, tape[_QUANTITY])
    for k in range(len(x)):
        origin, unit = numbers[k, 5], numbers[k, 6]
        raw, slope, log_jacobian, tape[_D_JACOBIAN, k] = constrain(
            codes[k, 1], numbers[k, 3], numbers[k, 4], x[k]
        )
        tape[RAW, k], tape[_SLOPE, k] = raw, slope * unit
        if codes[k, 1] == CHOLESKY:
            raw = (tape[_QUANTITY, k] - origin) / unit
        else:
            tape[_QUANTITY, k] = origin + unit * raw
        density, d_density = log_density(
            codes[k, 0], numbers[k, 0], numbers[k, 1], numbers[k, 2], raw
        )
        tape[_D_PRIOR, k] = d_density / unit
        result += density + log_jacobian
    for k in range(len(x)):
        scale = codes[k, 5]
        if scale >= 0:
            sd = tape[_QUANTITY, scale]
            variance, own = sd * sd + POOLING_KNEE**2, tape[_QUANTITY, k]
            result -= 0.5 * (math.log(variance) + own * own / variance)
            tape[_D_PRIOR, k] -= own / variance
            tape[_D_PRIOR, scale] += (own * own / variance - 1) * sd / variance
    return result, tape, vectors, factor


@inner
def fill_values(tape: Reals, ints: Ints, reals: Reals) -> Reals:
    """Return the value of every table row. Anchored intercepts still hold their means."""
    codes = matrix_at(ints, ints, slots.PARAMETER_CODES)
    constants = vector_at(ints, reals, slots.ROW_CONSTANTS)
    terms = matrix_at(ints, ints, slots.TERM_INDEX)
    weights = vector_at(ints, reals, slots.TERM_WEIGHTS)
    values = zero_vector(len(constants))
    for row in range(len(values)):
        values[row] = constants[row]
    for term in range(len(terms)):
        k = terms[term, 1]
        value, link = tape[_QUANTITY, k], codes[k, 2]
        if link == SQUARE:
            value *= value
        elif link == RECIPROCAL:
            value = 1 / value
        elif link == CORRELATION:
            value *= math.sqrt(values[codes[k, 3]] * values[codes[k, 4]])
        elif codes[k, 5] >= 0:
            sd = tape[_QUANTITY, codes[k, 5]]
            value *= sd / math.hypot(sd, POOLING_KNEE)
        values[terms[term, 0]] += weights[term] * value
    return values


@inner
def parameters_vjp(
    ints: Ints,
    reals: Reals,
    tape: Reals,
    vectors: Reals,
    factor: Reals,
    values: Reals,
    d_values: Reals,
    d_x: Reals,
) -> None:
    """Write to `d_x` the gradient through the table's values, plus that of the log prior."""
    codes = matrix_at(ints, ints, slots.PARAMETER_CODES)
    terms = matrix_at(ints, ints, slots.TERM_INDEX)
    weights = vector_at(ints, reals, slots.TERM_WEIGHTS)
    d_quantity = tape[_D_PRIOR]
    for term in range(len(terms) - 1, -1, -1):
        k = terms[term, 1]
        quantity, link = tape[_QUANTITY, k], codes[k, 2]
        pulled = weights[term] * d_values[terms[term, 0]]
        if link == SQUARE:
            pulled *= 2 * quantity
        elif link == RECIPROCAL:
            pulled /= -quantity * quantity
        elif link == CORRELATION:
            first, second = codes[k, 3], codes[k, 4]
            pulled *= math.sqrt(values[first] * values[second])
            d_values[first] += 0.5 * pulled * quantity / values[first]
            d_values[second] += 0.5 * pulled * quantity / values[second]
        elif codes[k, 5] >= 0:
            sd = tape[_QUANTITY, codes[k, 5]]
            wider = math.hypot(sd, POOLING_KNEE)
            d_quantity[codes[k, 5]] += pulled * quantity * POOLING_KNEE**2 / wider**3
            pulled *= sd / wider
        d_quantity[k] += pulled
    for k in range(len(d_x)):
        d_x[k] = d_quantity[k] * tape[_SLOPE, k] + tape[_D_JACOBIAN, k]
    correlations_vjp(ints, vectors, factor, d_quantity, d_x)


@inner
def covariances_valid(values: Reals, ints: Ints) -> bool:
    """Whether the blocks with fixed or shared covariances are positive definite."""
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
