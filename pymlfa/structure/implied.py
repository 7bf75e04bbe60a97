"""The moments that draws of the table's values imply."""

from collections.abc import Callable

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.structure.blocks import Block

_CELLS_PER_CHUNK = 2_000_000


def conditional_moments(block: Block, values: Reals) -> tuple[Reals, Reals]:
    """The coefficients of v on the design, and the covariance of v given the design."""
    total, coefficients = block.total_effects(values)
    return coefficients, total @ block.psi(values) @ total.mT


def joint_covariance(block: Block, predictors: Reals, values: Reals) -> Reals:
    """Of all the columns of [A G], given the predictors' covariance. The constant has 0."""
    coefficients, covariance = conditional_moments(block, values)
    identity = np.eye(coefficients.shape[-1])
    slopes = np.concatenate(
        [coefficients, np.broadcast_to(identity, (*values.shape[:-1], *identity.shape))], axis=-2
    )[..., 1:]
    joint = slopes @ predictors @ slopes.mT
    joint[..., : block.size, : block.size] += covariance
    return joint


def in_chunks(block: Block, values: Reals, compute: Callable[[Reals], Reals]) -> Reals:
    """Apply a function to draws x rows in pieces, so that its matrices stay small."""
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
