"""Write a parameterised model and its data into the kernels' two flat arrays."""

import math

import numpy as np

from pymlfa.kernels import slots
from pymlfa.kernels.pack import Slots, index_table
from pymlfa.kernels.parameters import densities
from pymlfa.kernels.parameters import transform as parameters
from pymlfa.kernels.parameters.moments import block_slot
from pymlfa.parameterization.transformation import Parameterization
from pymlfa.parameterization.unknowns import Unknown
from pymlfa.spec.table import BlockKey
from pymlfa.structure.blocks import Block, weights_by_parameter

_LINKS = {
    "sd": parameters.SQUARE,
    "prec": parameters.RECIPROCAL,
    "correlation": parameters.CORRELATION,
}


def transform_of(unknown: Unknown) -> int:
    """How the real line maps to the bounds, unless a Cholesky factor builds the parameter."""
    if math.isfinite(unknown.upper):
        return densities.INTERVAL if math.isfinite(unknown.lower) else densities.BELOW
    if math.isinf(unknown.lower):
        return densities.IDENTITY
    return densities.LOGARITHM if unknown.quantity in ("var", "prec") else densities.ABOVE


def parameter_slots(parameterization: Parameterization, numbers: list[int]) -> Slots:
    """The priors of the chosen parameters, which must include all the constructed ones."""
    blocks = parameterization.covariances
    constructed = set(blocks.constructed)
    codes, reals = [], []
    for number in numbers:
        unknown = parameterization.unknowns[number]
        scale = parameterization.prior_scales.get(number, -1)
        codes.append(
            (
                densities.FAMILY_CODES.index(unknown.prior.family if scale < 0 else "uniform"),
                densities.CHOLESKY if number in constructed else transform_of(unknown),
                _LINKS.get(unknown.quantity, parameters.LINEAR),
                *parameterization.variance_rows(unknown),
                scale,
            )
        )
        arguments = (*unknown.raw_prior.arguments, 0.0, 0.0)[:3]
        reals.append((*arguments, unknown.lower, unknown.upper, unknown.origin, unknown.unit))
    position = {number: k for k, number in enumerate(numbers)}
    entries = [
        (other, position.get(number, -1)) for other, number in blocks.cholesky_entries.tolist()
    ]
    return {
        slots.PARAMETER_CODES: index_table(codes, 6),
        slots.PARAMETER_REALS: np.array(reals, dtype=np.float64),
        slots.CHOLESKY_ROWS: blocks.cholesky_rows,
        slots.CHOLESKY_ENTRIES: index_table(entries, 2),
    }


def prior_slots(parameterization: Parameterization) -> Slots:
    """Everything that leads from the coordinates to the table's values, but the blocks."""
    table, unknowns = parameterization.table, parameterization.unknowns
    terms = sorted(
        weights_by_parameter(table), key=lambda t: unknowns[t[1]].quantity == "correlation"
    )
    found = parameter_slots(parameterization, list(range(len(unknowns)))) | {
        slots.ROW_CONSTANTS: np.array([0.0 if row.free else row.value for row in table.rows]),
        slots.TERM_INDEX: index_table([term[:2] for term in terms], 2),
        slots.TERM_WEIGHTS: np.array([term[2] for term in terms]),
        slots.CHECKED_BLOCKS: parameterization.covariances.checked_blocks,
        slots.CHECKED_ENTRIES: parameterization.covariances.checked_entries,
        slots.ANCHORS: parameterization.anchors[0],
        slots.ANCHORED_ROWS: parameterization.anchors[1],
    }
    for key, means in parameterization.design_means.items():
        found[first_slot(len(table.levels), *key) + slots.DESIGN_MEANS] = means
    return found


first_slot = block_slot.py_func


def structure_slots(blocks: dict[BlockKey, Block]) -> Slots:
    found: Slots = {
        slots.SIZES: np.array(max(blocks)) + 1,
        slots.CHECKED_BLOCKS: index_table([], 3),
    }
    for key, block in blocks.items():
        first = first_slot(max(blocks)[1] + 1, *key)
        found |= {
            first + slots.SHAPE: np.array(
                [len(block.observed), block.size, block.width - block.size]
            ),
            first + slots.PATHS: block.paths,
            first + slots.COVARIANCES: block.covariances,
        }
    return found
