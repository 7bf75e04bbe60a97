"""Reverse-mode automatic differentiation of a tape, a recorded list of arithmetic steps.

The tape runs forwards for a log density's terms, and backwards for their gradient. Where
coefficients vary, each unit (a row or a cluster) has its own matrices, nearly all zeros.
`numerics.tape_recorder` traces their algebra once in Python, and only the steps that remain are run
here. They run for all the units of a segment, which is a set of units with the same tape.

Every number has a register, a row of one matrix with a column for each unit. The units are handled
in SIMD vectors of `LANES` at a time. In order, the registers are:

- the shared registers, which are equal for all units and so use only their first SIMD vector:
  constants and parameters, then what is computed from those alone;
- the data;
- the effects of each unit's clusters;
- the results of the other steps.

A step is a row of five integers: its operation, the registers of its result and of its operands a
and b, and a sign. a may be shared, and b only if the result is shared too. `ints` and `reals` hold
all the model's arrays, and the tape's are numbered from `segment` on, as `autodiff.slots` lists.
"""

import numpy as np

from pymlfa.kernels.autodiff import slots
from pymlfa.kernels.jit import Ints, Reals, inlined, inner, leaf
from pymlfa.kernels.pack import matrix_at, vector_at
from pymlfa.kernels.simd.special import exp_each, lane_sum, log_each, sqrt_each
from pymlfa.kernels.simd.vectors import LANES, SimdVector, empty_lanes, load, splat, store

PRODUCT, FURTHER_PRODUCT, RECIPROCAL, ROOT, LOGARITHM, EXPONENTIAL = range(6)
"""The operations. `PRODUCT` sets the result to sign * a * b, and `FURTHER_PRODUCT` adds that to it.
The others are functions of a alone."""
CONSTANT, VALUE, AUXILIARY_PARAMETER, SHARED_EFFECT = range(4)
"""The sources of a shared input. A `SHARED_EFFECT` is of a cluster that holds all the units."""


@inlined
def _add(matrix: Reals, row: int, at: int, value: SimdVector) -> None:
    """Add a SIMD vector to the `LANES` entries from matrix[row, at] on."""
    store(matrix, row, at, load(matrix, row, at) + value)


@leaf
def _forward(steps: Ints, shared: int, registers: Reals) -> None:
    """Run the steps in order. `shared` is the number of shared registers."""
    for step in range(len(steps)):
        kind, out, a, b = steps[step, 0], steps[step, 1], steps[step, 2], steps[step, 3]
        width = LANES if out < shared else registers.shape[1]
        sign = splat(1.0 * steps[step, 4])
        stride = 0 if a < shared else 1
        if kind == PRODUCT:
            for at in range(0, width, LANES):
                product = sign * load(registers, a, at * stride) * load(registers, b, at)
                store(registers, out, at, product)
        elif kind == FURTHER_PRODUCT:
            for at in range(0, width, LANES):
                product = sign * load(registers, a, at * stride) * load(registers, b, at)
                _add(registers, out, at, product)
        else:
            for at in range(0, width, LANES):
                x = load(registers, a, at)
                if kind == RECIPROCAL:
                    store(registers, out, at, splat(1.0) / x)
                elif kind == EXPONENTIAL:
                    store(registers, out, at, exp_each(x))
                else:
                    store(registers, out, at, sqrt_each(x) if kind == ROOT else log_each(x))


@leaf
def _backward(
    steps: Ints, shared: int, first_effect: int, registers: Reals, adjoints: Reals
) -> None:
    """Run the steps in reverse, and add each result's share to the adjoints of its operands.

    An adjoint is the derivative of the log density with respect to a register. That of a shared
    register is the sum of its lanes. The data, from `shared` up to `first_effect`, get none.
    """
    for step in range(len(steps) - 1, -1, -1):
        kind, out, a, b = steps[step, 0], steps[step, 1], steps[step, 2], steps[step, 3]
        width = LANES if out < shared else registers.shape[1]
        sign = splat(1.0 * steps[step, 4])
        if kind > FURTHER_PRODUCT:
            for at in range(0, width, LANES):
                result = load(registers, out, at)
                if kind == RECIPROCAL:
                    slope = splat(-1.0) * result * result
                elif kind == EXPONENTIAL:
                    slope = result
                else:
                    slope = splat(1.0) / (
                        result + result if kind == ROOT else load(registers, a, at)
                    )
                _add(adjoints, a, at, slope * load(adjoints, out, at))
            continue
        if a < shared:
            total = splat(0.0)
            for at in range(0, width, LANES):
                total = total + load(adjoints, out, at) * load(registers, b, at)
            _add(adjoints, a, 0, sign * total)
        elif a >= first_effect:
            for at in range(0, width, LANES):
                _add(adjoints, a, at, sign * load(adjoints, out, at) * load(registers, b, at))
        if shared <= b < first_effect:
            continue
        stride = 0 if a < shared else 1
        for at in range(0, width, LANES):
            _add(adjoints, b, at, sign * load(adjoints, out, at) * load(registers, a, at * stride))


@inner
def run_tape(
    ints: Ints, reals: Reals, segment: int, values: Reals, auxiliaries: Reals, effects: Reals
) -> tuple[Reals, Reals]:
    """Run a segment's tape. Return the registers, for `tape_vjp`, and outputs x units.

    `values` has an entry for each row of the parameter table. `auxiliaries` has one for each
    discrete response, such as its dispersion or its link's scale. `effects` is effects x clusters.
    """
    sizes = vector_at(ints, ints, segment + slots.REGISTERS)
    inputs = matrix_at(ints, ints, segment + slots.INPUTS)
    constants = vector_at(ints, reals, segment + slots.CONSTANTS)
    data = matrix_at(ints, reals, segment + slots.DATA)
    gathers = matrix_at(ints, ints, segment + slots.GATHERS)
    # An unsigned index spares numba's check for a negative one.
    clusters = matrix_at(ints, ints, segment + slots.CLUSTERS).view(np.uint64)
    output_registers = vector_at(ints, ints, segment + slots.OUTPUTS)
    shared, width = sizes[0], data.shape[1]
    registers = empty_lanes(sizes[1], width // LANES)
    for k in range(len(inputs)):
        kind, at = inputs[k, 0], inputs[k, 1]
        if kind == SHARED_EFFECT:
            value = effects[at, clusters[inputs[k, 2], 0]]
        elif kind == AUXILIARY_PARAMETER:
            value = auxiliaries[at]
        else:
            value = values[at] if kind == VALUE else constants[at]
        store(registers, k, 0, splat(value))
    for k in range(len(data)):
        for at in range(0, width, LANES):
            store(registers, shared + k, at, load(data, k, at))
    for k in range(len(gathers)):
        row, effect, level = shared + len(data) + k, gathers[k, 0], gathers[k, 1]
        for unit in range(width):
            registers[row, unit] = effects[effect, clusters[level, unit]]
    _forward(matrix_at(ints, ints, segment + slots.STEPS), shared, registers)
    outputs = empty_lanes(len(output_registers), width // LANES)
    for k in range(len(output_registers)):
        row = output_registers[k]
        for at in range(0, width, LANES):
            store(outputs, k, at, load(registers, row, at) if row >= 0 else splat(0.0))
    return registers, outputs


@inner
def tape_vjp(
    ints: Ints,
    reals: Reals,
    segment: int,
    registers: Reals,
    d_outputs: Reals,
    d_values: Reals,
    d_auxiliaries: Reals,
    d_effects: Reals,
) -> None:
    """Add to `d_values`, `d_auxiliaries` and `d_effects` the gradient through `run_tape`.

    `d_outputs` is outputs x units, and must be 0 for the units that are padding.
    """
    shared = vector_at(ints, ints, segment + slots.REGISTERS)[0]
    inputs = matrix_at(ints, ints, segment + slots.INPUTS)
    gathers = matrix_at(ints, ints, segment + slots.GATHERS)
    clusters = matrix_at(ints, ints, segment + slots.CLUSTERS).view(np.uint64)
    output_registers = vector_at(ints, ints, segment + slots.OUTPUTS)
    first_effect = shared + len(vector_at(ints, reals, segment + slots.DATA))
    width = d_outputs.shape[1]
    adjoints = empty_lanes(len(registers), width // LANES)
    for row in range(len(adjoints)):
        for at in range(0, LANES if row < first_effect else width, LANES):
            store(adjoints, row, at, splat(0.0))
    for k in range(len(output_registers)):
        if output_registers[k] >= first_effect:
            for at in range(0, width, LANES):
                _add(adjoints, output_registers[k], at, load(d_outputs, k, at))
    _backward(
        matrix_at(ints, ints, segment + slots.STEPS), shared, first_effect, registers, adjoints
    )
    for k in range(len(inputs)):
        if inputs[k, 0] == VALUE:
            d_values[inputs[k, 1]] += lane_sum(load(adjoints, k, 0))
        elif inputs[k, 0] == AUXILIARY_PARAMETER:
            d_auxiliaries[inputs[k, 1]] += lane_sum(load(adjoints, k, 0))
        elif inputs[k, 0] == SHARED_EFFECT:
            d_effects[inputs[k, 1], clusters[inputs[k, 2], 0]] += lane_sum(load(adjoints, k, 0))
    for k in range(len(gathers)):
        effect, level = gathers[k, 0], gathers[k, 1]
        for unit in range(width):
            d_effects[effect, clusters[level, unit]] += adjoints[first_effect + k, unit]
