"""Lay out a model's priors and structure as the arrays that the compiled kernels read.

A kernel receives one flat array of integers and one of reals, so that it compiles once for all
models. A *slot* is a numbered section of those arrays, and `kernels.slots` gives each one's layout.
The functions here return dictionaries from slot to array, which `kernels.pack.pack` flattens.
"""

import math
from functools import partial

import numpy as np

from pymlfa.kernels import slots
from pymlfa.kernels.autodiff.slots import DATA
from pymlfa.kernels.autodiff.tape import VALUE
from pymlfa.kernels.pack import Slots, index_table
from pymlfa.kernels.parameters import densities
from pymlfa.kernels.parameters import transform as parameters
from pymlfa.kernels.parameters.moments import block_slot
from pymlfa.kernels.simd.vectors import LANES
from pymlfa.numerics.tape_recorder import EXPRESSION_FUNCTIONS, Recorder
from pymlfa.parameterization.transformation import Parameterization
from pymlfa.parameterization.unknowns import Unknown
from pymlfa.spec.nonlinear import constrained_values
from pymlfa.spec.table import BlockKey, Table
from pymlfa.structure.blocks import Block, weights_by_parameter

_LINKS = {
    "sd": parameters.SQUARE,
    "prec": parameters.RECIPROCAL,
    "correlation": parameters.CORRELATION,
}


def transform_of(unknown: Unknown) -> int:
    """Return the code of the map from the real line into a parameter's bounds.

    It does not apply to a correlation that is built from a Cholesky factor.
    """
    if math.isfinite(unknown.upper):
        return densities.INTERVAL if math.isfinite(unknown.lower) else densities.BELOW
    if math.isinf(unknown.lower):
        return densities.IDENTITY
    return densities.LOGARITHM if unknown.quantity in ("var", "prec") else densities.ABOVE


def parameter_slots(parameterization: Parameterization, numbers: list[int]) -> Slots:
    """Return the slots for the priors, bounds and transforms of the parameters in `numbers`.

    These must include every correlation that is built from a Cholesky factor.
    """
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
        bounds = unknown.lower, unknown.upper
        reals.append((*arguments, *bounds, unknown.origin, unknown.unit, unknown.pivot_power))
    position = {number: k for k, number in enumerate(numbers)}
    entries = [
        (other, position.get(number, -1)) for other, number in blocks.cholesky_entries.tolist()
    ]
    variances, scales = np.full(len(blocks.cholesky_rows), -1), np.zeros(len(blocks.cholesky_rows))
    for number, cholesky_row in blocks.wishart_variances.items():
        variances[cholesky_row] = position.get(number, -1)
        scales[cholesky_row] = parameterization.unknowns[number].prior.arguments[1]
    matrices = blocks.with_priors
    return {
        slots.PRIOR_MATRICES: index_table([(x.first, x.size) for x in matrices], 2),
        slots.PRIOR_MATRIX_POWERS: np.array([x.powers for x in matrices], np.float64).reshape(
            -1, 2
        ),
        slots.WISHART_VARIANCES: variances,
        slots.WISHART_SCALES: scales,
        slots.PARAMETER_CODES: index_table(codes, 6),
        slots.PARAMETER_REALS: np.array(reals, dtype=np.float64),
        slots.CHOLESKY_ROWS: blocks.cholesky_rows,
        slots.CHOLESKY_ENTRIES: index_table(entries, 2),
    }


def prior_slots(parameterization: Parameterization) -> Slots:
    """Return the slots that lead from the sampled coordinates to the table's values.

    Solving for intercepts also needs `structure_slots`.
    """
    table, unknowns = parameterization.table, parameterization.unknowns
    # Covariances come last, since each needs its two variances.
    terms = sorted(
        weights_by_parameter(table), key=lambda t: unknowns[t[1]].quantity == "correlation"
    )
    contents = parameter_slots(parameterization, list(range(len(unknowns)))) | {
        slots.ROW_CONSTANTS: parameterization.row_constants,
        slots.LOGNORMAL_ROWS: parameterization.lognormal_rows,
        slots.TERM_INDEX: index_table([term[:2] for term in terms], 2),
        slots.TERM_WEIGHTS: np.array([term[2] for term in terms]),
        slots.CHECKED_BLOCKS: parameterization.covariances.checked_blocks,
        slots.CHECKED_ENTRIES: parameterization.covariances.checked_entries,
        slots.ANCHORS: parameterization.anchors[0],
        slots.ANCHORED_ROWS: parameterization.anchors[1],
    }
    for key, means in parameterization.design_means.items():
        contents[first_slot(len(table.levels), *key) + slots.DESIGN_MEANS] = means
    return contents | _constraint_slots(table)


def _constraint_slots(table: Table) -> Slots:
    """Record the tape that computes the rows with an expression from the other rows."""
    recorder = Recorder()
    computed = constrained_values(table, partial(recorder.input, VALUE), EXPRESSION_FUNCTIONS)
    if not computed:
        return {}
    arrays = recorder.finish(list(computed.values())).arrays | {DATA: np.ones((1, LANES))}
    return {slots.CONSTRAINED_ROWS: np.array(list(computed))} | {
        slots.CONSTRAINT_TAPE + slot: array for slot, array in arrays.items()
    }


first_slot = block_slot.py_func
"""Return the first slot of a group and level, given the number of levels."""


def structure_slots(blocks: dict[BlockKey, Block]) -> Slots:
    """Return the slots for the sizes, paths and covariances of each group and level."""
    contents: Slots = {
        slots.SIZES: np.array(max(blocks)) + 1,
        slots.CHECKED_BLOCKS: index_table([], 3),
    }
    for key, block in blocks.items():
        first = first_slot(max(blocks)[1] + 1, *key)
        contents |= {
            first + slots.SHAPE: np.array(
                [len(block.observed), block.size, block.width - block.size]
            ),
            first + slots.PATHS: block.paths,
            first + slots.COVARIANCES: block.covariances,
        }
    return contents
