"""The log density of the LKJ and inverse Wishart priors, for matrices built from a Cholesky factor.

With P the inverse of the correlation matrix R, the correlations have the log density

    a log det(R) + b sum_i log P[i, i].

An inverse Wishart's variance i is inverse gamma given R, with its scale multiplied by P[i, i].
`spec.matrix_priors` gives a and b.
"""

import math

from pymlfa.kernels import slots
from pymlfa.kernels.jit import Ints, Reals, inner
from pymlfa.kernels.linalg.dense import invert
from pymlfa.kernels.pack import matrix_at, vector_at, zero_matrix, zero_vector


@inner
def matrix_log_priors(
    ints: Ints, reals: Reals, factor: Reals, quantities: Reals, gradient: Reals
) -> float:
    """Return the log density, less the variances' inverse gamma densities at P[i, i] = 1.

    `factor` is from `build_correlations`, and `quantities` has each parameter's correlation or
    variance. The derivatives by those are added to `gradient`.
    """
    matrices = matrix_at(ints, ints, slots.PRIOR_MATRICES)
    powers = matrix_at(ints, reals, slots.PRIOR_MATRIX_POWERS)
    variances = vector_at(ints, ints, slots.WISHART_VARIANCES)
    scales = vector_at(ints, reals, slots.WISHART_SCALES)
    rows = matrix_at(ints, ints, slots.CHOLESKY_ROWS)
    entries = matrix_at(ints, ints, slots.CHOLESKY_ENTRIES)
    result = 0.0
    for matrix in range(len(matrices)):
        first, size = matrices[matrix, 0], matrices[matrix, 1]
        a, b = powers[matrix, 0], powers[matrix, 1]
        precision, d_diagonal = zero_matrix(size, size), zero_vector(size)
        for i in range(size):
            for j in range(size):
                for k in range(min(i, j) + 1):
                    precision[i, j] += factor[first + i, k] * factor[first + j, k]
        result += a * invert(precision)
        for i in range(size):
            diagonal, parameter = precision[i, i], variances[first + i]
            if parameter < 0:
                result += b * math.log(diagonal)
                d_diagonal[i] = b / diagonal
            else:
                # The inverse gamma's normalising constant, P[i, i]^-b, cancels the other term.
                rate = scales[first + i] / quantities[parameter]
                result -= rate * (diagonal - 1)
                d_diagonal[i] = -rate
                gradient[parameter] += rate * (diagonal - 1) / quantities[parameter]
        for i in range(size):
            for entry in range(rows[first + i, 1], rows[first + i, 2]):
                j, parameter = entries[entry, 0] - first, entries[entry, 1]
                if parameter >= 0:
                    slope = a * precision[i, j]
                    for k in range(size):
                        slope -= d_diagonal[k] * precision[k, i] * precision[k, j]
                    gradient[parameter] += 2 * slope
    return result
