"""Compute the moments that a block, which is one level of one group, implies.

A block is v = A v + G x + e with Cov(e) = Psi, where x is a constant and the predictors. With T =
inv(I - A), E(v | x) = T G x and Cov(v | x) = T Psi T'. `values` is draws x the table's rows.
"""

from collections.abc import Callable

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.structure.blocks import Block

# 16 MB for each stack of matrices.
_CELLS_PER_CHUNK = 2_000_000


def conditional_moments(block: Block, values: Reals) -> tuple[Reals, Reals]:
    """Return T G and T Psi T' for each draw."""
    total, coefficients = block.total_effects(values)
    return coefficients, total @ block.psi(values) @ total.mT


def joint_covariance(block: Block, predictors: Reals, values: Reals) -> Reals:
    """Return the covariance matrix of (v, x) for each draw. The constant's entries are 0.

    `predictors` is the predictors' covariance matrix, for all draws or for each.
    """
    coefficients, covariance = conditional_moments(block, values)
    identity = np.eye(coefficients.shape[-1])
    slopes = np.concatenate(
        [coefficients, np.broadcast_to(identity, (*values.shape[:-1], *identity.shape))], axis=-2
    )[..., 1:]
    joint = slopes @ predictors @ slopes.mT
    joint[..., : block.size, : block.size] += covariance
    return joint


def in_chunks(block: Block, values: Reals, compute: Callable[[Reals], Reals]) -> Reals:
    """Apply a function to a few draws at a time, so that its matrices stay small."""
    step = max(_CELLS_PER_CHUNK // block.width**2, 1)
    return np.concatenate([compute(values[at : at + step]) for at in range(0, len(values), step)])


def factor_slopes(
    block: Block, values: Reals, covariance: Reals, factor: str, via_others: bool
) -> Reals:
    """Compute draws x the observed variables' slopes on a factor, given `joint_covariance`.

    They are its total effects. With `via_others`, a loading on another factor adds itself times
    that factor's regression on this one, less what the total effect has counted.
    """
    column, first_factor = block.position[factor], len(block.observed)
    effects = block.total_effects(values)[0][:, :, column]
    slopes, variance = effects[:, :first_factor].copy(), covariance[:, column, column]
    for row, item, other in block.paths if via_others else ():
        if item < first_factor <= other < block.size:
            regression = covariance[:, other, column] / np.where(variance > 0, variance, 1.0)
            slopes[:, item] += values[:, row] * (regression - effects[:, other])
    return slopes
