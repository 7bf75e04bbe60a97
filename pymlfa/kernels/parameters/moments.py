"""Compute the means and covariances that a block's paths imply, and the reverse pass.

A block is the model of one level in one group: v = A v + G x + e with Cov(e) = Psi, where v lists
the observed variables first and x holds the predictors and a constant. With the total effects T =
inv(I - A), v has the reduced-form coefficients T G on x, and the covariance T Psi T'.

`values` has an entry for each row of the parameter table. `block` is the number of the block's
first array in the pack `ints`, as `kernels.slots` lists them.
"""

from pymlfa.kernels import slots
from pymlfa.kernels.jit import Ints, Reals, inner
from pymlfa.kernels.linalg.dense import cross_product, invert, multiply, multiply_transposed
from pymlfa.kernels.pack import matrix_at, vector_at, zero_matrix


@inner
def block_slot(levels: int, group: int, level: int) -> int:
    """Return the first slot of a block, in a model with so many `levels`."""
    blocks = group * levels + level
    return slots.FIRST_GROUP + (group + 1) * slots.PER_GROUP + blocks * slots.PER_BLOCK


@inner
def total_effects(values: Reals, ints: Ints, block: int) -> tuple[Reals, Reals]:
    """Return T, variables x variables, and T G, variables x predictors."""
    shape = vector_at(ints, ints, block + slots.SHAPE)
    paths = matrix_at(ints, ints, block + slots.PATHS)
    size = shape[1]
    total, coefficients = zero_matrix(size, size), zero_matrix(size, shape[2])
    for i in range(size):
        total[i, i] = 1.0
    for entry in range(len(paths)):
        if paths[entry, 2] < size:
            total[paths[entry, 1], paths[entry, 2]] -= values[paths[entry, 0]]
    invert(total)
    for entry in range(len(paths)):
        row, i, j = paths[entry, 0], paths[entry, 1], paths[entry, 2] - size
        if j >= 0:
            for k in range(size):
                coefficients[k, j] += total[k, i] * values[row]
    return total, coefficients


@inner
def implied_covariance(values: Reals, ints: Ints, block: int, total: Reals) -> tuple[Reals, Reals]:
    """Return T Psi, for the reverse pass, and the observed variables' part of T Psi T'."""
    observed = vector_at(ints, ints, block + slots.SHAPE)[0]
    entries = matrix_at(ints, ints, block + slots.COVARIANCES)
    total_psi = zero_matrix(len(total), len(total))
    for entry in range(len(entries)):
        value, i, j = values[entries[entry, 0]], entries[entry, 1], entries[entry, 2]
        for k in range(len(total)):
            total_psi[k, j] += total[k, i] * value
            if i != j:
                total_psi[k, i] += total[k, j] * value
    covariance = zero_matrix(observed, observed)
    multiply_transposed(total_psi[:observed], total[:observed], covariance)
    return total_psi, covariance


@inner
def moments_vjp(
    ints: Ints,
    block: int,
    total: Reals,
    coefficients: Reals,
    total_psi: Reals,
    d_coefficients: Reals,
    d_covariance: Reals,
    d_values: Reals,
) -> None:
    """Add to `d_values` the gradient through `total_effects` and `implied_covariance`.

    `d_coefficients` is observed x predictors, and the symmetric `d_covariance` is observed x
    observed. With U the observed rows of T,

        d_Psi = U' d_covariance U,
        d_G = U' d_coefficients,
        d_A = 2 d_Psi (T Psi)' + d_G (T G)'.
    """
    paths = matrix_at(ints, ints, block + slots.PATHS)
    entries = matrix_at(ints, ints, block + slots.COVARIANCES)
    observed, size, predictors = len(d_covariance), len(total), coefficients.shape[1]
    d_covariance_total, d_psi = zero_matrix(observed, size), zero_matrix(size, size)
    d_direct = zero_matrix(size, predictors)
    multiply(d_covariance, total[:observed], d_covariance_total)
    cross_product(total[:observed], d_covariance_total, d_psi)
    cross_product(total[:observed], d_coefficients, d_direct)
    for entry in range(len(entries)):
        i, j = entries[entry, 1], entries[entry, 2]
        d_values[entries[entry, 0]] += d_psi[i, j] if i == j else 2 * d_psi[i, j]
    for entry in range(len(paths)):
        row, i, j = paths[entry, 0], paths[entry, 1], paths[entry, 2]
        if j >= size:
            d_values[row] += d_direct[i, j - size]
            continue
        gradient = 0.0
        for k in range(size):
            gradient += 2 * d_psi[i, k] * total_psi[j, k]
        for k in range(predictors):
            gradient += d_direct[i, k] * coefficients[j, k]
        d_values[row] += gradient
