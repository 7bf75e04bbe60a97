"""Draw the latent responses of some rows, by one Gibbs step for each response in turn.

Given a row's other residuals r, residual j is normal with the mean r_j - (W r)_j / W_jj and the
variance 1 / W_jj, for the precision matrix W. It is truncated to its category's interval (Albert
and Chib, 1993). The responses are stored as positions in their intervals (`augmented.slots`).
"""

import math

import numpy as np

from pymlfa.kernels.augmented import slots
from pymlfa.kernels.augmented.posterior import feature_weights
from pymlfa.kernels.jit import Ints, Reals, kernel
from pymlfa.kernels.linalg.dense import add_multiple, clear, inverse
from pymlfa.kernels.pack import matrix_at, zero_matrix, zero_vector
from pymlfa.kernels.parameters.moments import implied_covariance, total_effects
from pymlfa.kernels.simd import truncated_normal
from pymlfa.kernels.simd.vectors import chunks_for, zero_lanes


@kernel
def draw_positions(
    values: Reals,
    ints: Ints,
    reals: Reals,
    block: int,
    interval_of: np.ndarray,
    predictors: Reals,
    uniforms: Reals,
    positions: Reals,
    features: Reals,
) -> None:
    """Replace the rows' `positions`, and write their `features`, which must come as zeros.

    `values` are the parameter table's, and `block` is the first slot of the rows' group. The last
    five arrays have a column for each row. `interval_of` gives each cell's interval, `predictors`
    are centred, and `uniforms` has a random number between 0 and 1 for each cell.
    """
    total, coefficients = total_effects(values, ints, block)
    covariance = implied_covariance(values, ints, block, total)[1]
    weights = feature_weights(values, ints, reals, block, coefficients, covariance)
    precision = inverse(covariance)
    places = matrix_at(ints, ints, block + slots.INTERVAL_FEATURES)
    intervals = matrix_at(ints, reals, block + slots.INTERVALS)
    (size, rows), first_predictor = positions.shape, len(features) - len(predictors)

    # A residual is origin + width * v, less the regression on the predictors.
    origins, widths = zero_vector(len(intervals)), zero_vector(len(intervals))
    for k in range(len(intervals)):
        first, second = weights[places[k, 0], places[k, 1]], weights[places[k, 0], places[k, 2]]
        origins[k] = intervals[k, slots.CONSTANT] * first
        widths[k] = intervals[k, slots.SLOPE] * first + second
    residuals = zero_matrix(size, rows)
    for j in range(size):
        for row in range(rows):
            k = interval_of[j, row]
            residuals[j, row] = origins[k] + widths[k] * positions[j, row]
        for k in range(len(predictors)):
            add_multiple(residuals, j, weights[j, first_predictor + k], predictors, k, rows)

    work, standard = zero_lanes(truncated_normal.WORK_ROWS, chunks_for(rows)), zero_matrix(1, rows)
    for j in range(size):
        # `standard` is each residual's distance from its conditional mean, in conditional sds.
        sd = 1 / math.sqrt(precision[j, j])
        clear(standard[0])
        for k in range(size):
            add_multiple(standard, 0, precision[j, k] * sd, residuals, k, rows)
        for row in range(rows):
            k, v, z = interval_of[j, row], positions[j, row], standard[0, row]
            rate = widths[k] * (1 / sd)
            work[truncated_normal.LOW, row] = z + (intervals[k, slots.LOWEST] - v) * rate
            work[truncated_normal.HIGH, row] = z + (intervals[k, slots.HIGHEST] - v) * rate
            work[truncated_normal.SHARE, row] = uniforms[j, row]
        truncated_normal.quantiles(work, rows)  # It replaces each uniform by its quantile.
        for row in range(rows):
            k, v = interval_of[j, row], positions[j, row]
            if intervals[k, slots.DRAWN_CELLS] > 0:
                change = sd * (work[truncated_normal.SHARE, row] - standard[0, row])
                residuals[j, row] += change
                v = positions[j, row] = v + change / widths[k]
            constant, slope = intervals[k, slots.CONSTANT], intervals[k, slots.SLOPE]
            features[places[k, 1], row] = constant + slope * v
            features[places[k, 2], row] = v
    for k in range(len(predictors)):
        add_multiple(features, first_predictor + k, 1.0, predictors, k, rows)
