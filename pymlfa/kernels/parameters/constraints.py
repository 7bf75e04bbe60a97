"""Compute the table rows that nonlinear constraints determine, by running their tape.

`values` has an entry for each row of the parameter table. The tape (`autodiff.tape`) reads the
other rows, and has one unit. `ints` and `reals` hold the arrays that `kernels.slots` lists.
"""

from pymlfa.kernels import slots
from pymlfa.kernels.autodiff.tape import run_tape, tape_vjp
from pymlfa.kernels.jit import Ints, Reals, inner
from pymlfa.kernels.pack import vector_at, zero_matrix


@inner
def _run(values: Reals, ints: Ints, reals: Reals) -> tuple[Reals, Reals]:
    # Not a literal, for which the tape's kernels would be compiled again.
    segment = slots.CONSTRAINT_TAPE + 0 * len(values)
    return run_tape(ints, reals, segment, values, values[:0], zero_matrix(0, 0))


@inner
def fill_constrained(values: Reals, ints: Ints, reals: Reals) -> None:
    """Write those rows into `values`."""
    rows = vector_at(ints, ints, slots.CONSTRAINED_ROWS)
    if len(rows):
        outputs = _run(values, ints, reals)[1]
        for k in range(len(rows)):
            values[rows[k]] = outputs[k, 0]


@inner
def constrained_vjp(values: Reals, ints: Ints, reals: Reals, d_values: Reals) -> None:
    """Move the gradient by those rows to the rows that they are computed from, in place."""
    rows = vector_at(ints, ints, slots.CONSTRAINED_ROWS)
    if len(rows):
        registers, d_outputs = _run(values, ints, reals)
        for k in range(len(rows)):
            for lane in range(d_outputs.shape[1]):
                d_outputs[k, lane] = 0.0 if lane else d_values[rows[k]]
            d_values[rows[k]] = 0.0
        segment = slots.CONSTRAINT_TAPE + 0 * len(values)
        tape_vjp(
            ints, reals, segment, registers, d_outputs, d_values, values[:0], zero_matrix(0, 0)
        )
