"""Run a list of arithmetic steps for many units at once, and back for the gradient.

Where coefficients vary, each unit has its own matrices, nearly all zeros. Their algebra is traced
once in Python, and only the steps that remain are run here.

The registers are the rows of one matrix: those that all units share, which use one vector; then
the data; then the clusters' effects; then the results of the steps. A step's first operand may be
shared, and its second only if the result is.
"""

import numpy as np

from pymlfa.kernels.autodiff import slots
from pymlfa.kernels.jit import Ints, Reals, inlined, inner, leaf
from pymlfa.kernels.pack import matrix_at, vector_at
from pymlfa.kernels.simd.special import exp_each, lane_sum, log_each, sqrt_each
from pymlfa.kernels.simd.vectors import LANES, SimdVector, empty_lanes, load, splat, store

PRODUCT, FURTHER_PRODUCT, RECIPROCAL, ROOT, LOGARITHM, EXPONENTIAL = range(6)
"""A step is its kind, its result, two operands and a sign."""
CONSTANT, VALUE, THIRD, SHARED_EFFECT = range(4)
"""Where a shared input comes from."""


@inlined
def _add(matrix: Reals, row: int, at: int, value: SimdVector) -> None:
    store(matrix, row, at, load(matrix, row, at) + value)


@leaf
def _forward(steps: Ints, shared: int, registers: Reals) -> None:
    for step in range(len(steps)):
        kind, out, a, b = steps[step, 0], steps[step, 1], steps[step, 2], steps[step, 3]
        reach, sign = LANES if out < shared else registers.shape[1], splat(1.0 * steps[step, 4])
        stride = 0 if a < shared else 1
        if kind == PRODUCT:
            for at in range(0, reach, LANES):
                product = sign * load(registers, a, at * stride) * load(registers, b, at)
                store(registers, out, at, product)
        elif kind == FURTHER_PRODUCT:
            for at in range(0, reach, LANES):
                product = sign * load(registers, a, at * stride) * load(registers, b, at)
                _add(registers, out, at, product)
        else:
            for at in range(0, reach, LANES):
                x = load(registers, a, at)
                if kind == RECIPROCAL:
                    store(registers, out, at, splat(1.0) / x)
                elif kind == EXPONENTIAL:
                    store(registers, out, at, exp_each(x))
                else:
                    store(registers, out, at, sqrt_each(x) if kind == ROOT else log_each(x))


@leaf
def _backward(steps: Ints, shared: int, gathered: int, registers: Reals, pulls: Reals) -> None:
    """The data's registers, from `shared` up to `gathered`, get no gradient."""
    for step in range(len(steps) - 1, -1, -1):
        kind, out, a, b = steps[step, 0], steps[step, 1], steps[step, 2], steps[step, 3]
        reach, sign = LANES if out < shared else registers.shape[1], splat(1.0 * steps[step, 4])
        if kind > FURTHER_PRODUCT:
            for at in range(0, reach, LANES):
                result = load(registers, out, at)
                if kind == RECIPROCAL:
                    slope = splat(-1.0) * result * result
                elif kind == EXPONENTIAL:
                    slope = result
                else:
                    slope = splat(1.0) / (
                        result + result if kind == ROOT else load(registers, a, at)
                    )
                _add(pulls, a, at, slope * load(pulls, out, at))
            continue
        if a < shared:
            total = splat(0.0)
            for at in range(0, reach, LANES):
                total = total + load(pulls, out, at) * load(registers, b, at)
            _add(pulls, a, 0, sign * total)
        elif a >= gathered:
            for at in range(0, reach, LANES):
                _add(pulls, a, at, sign * load(pulls, out, at) * load(registers, b, at))
        stride = 0 if a < shared else 1
        for at in range(0, 0 if shared <= b < gathered else reach, LANES):
            _add(pulls, b, at, sign * load(pulls, out, at) * load(registers, a, at * stride))


@inner
def run_tape(
    ints: Ints, reals: Reals, segment: int, values: Reals, thirds: Reals, effects: Reals
) -> tuple[Reals, Reals]:
    """Return the registers, and a row for each output."""
    sizes = vector_at(ints, ints, segment + slots.REGISTERS)
    inputs = matrix_at(ints, ints, segment + slots.INPUTS)
    constants = vector_at(ints, reals, segment + slots.CONSTANTS)
    data = matrix_at(ints, reals, segment + slots.DATA)
    gathers = matrix_at(ints, ints, segment + slots.GATHERS)
    clusters = matrix_at(ints, ints, segment + slots.CLUSTERS).view(np.uint64)
    wanted = vector_at(ints, ints, segment + slots.OUTPUTS)
    shared, width = sizes[0], data.shape[1]
    registers = empty_lanes(sizes[1], width // LANES)
    for k in range(len(inputs)):
        kind, at = inputs[k, 0], inputs[k, 1]
        if kind == SHARED_EFFECT:
            value = effects[at, clusters[inputs[k, 2], 0]]
        else:
            value = values[at] if kind == VALUE else thirds[at] if kind == THIRD else constants[at]
        store(registers, k, 0, splat(value))
    for k in range(len(data)):
        for at in range(0, width, LANES):
            store(registers, shared + k, at, load(data, k, at))
    for k in range(len(gathers)):
        row, effect, level = shared + len(data) + k, gathers[k, 0], gathers[k, 1]
        for unit in range(width):
            registers[row, unit] = effects[effect, clusters[level, unit]]
    _forward(matrix_at(ints, ints, segment + slots.STEPS), shared, registers)
    outputs = empty_lanes(len(wanted), width // LANES)
    for k in range(len(wanted)):
        for at in range(0, width, LANES):
            store(outputs, k, at, load(registers, wanted[k], at) if wanted[k] >= 0 else splat(0.0))
    return registers, outputs


@inner
def tape_vjp(
    ints: Ints,
    reals: Reals,
    segment: int,
    registers: Reals,
    d_outputs: Reals,
    d_values: Reals,
    d_thirds: Reals,
    d_effects: Reals,
) -> None:
    shared = vector_at(ints, ints, segment + slots.REGISTERS)[0]
    inputs = matrix_at(ints, ints, segment + slots.INPUTS)
    gathers = matrix_at(ints, ints, segment + slots.GATHERS)
    clusters = matrix_at(ints, ints, segment + slots.CLUSTERS).view(np.uint64)
    wanted = vector_at(ints, ints, segment + slots.OUTPUTS)
    gathered, width = (
        shared + len(vector_at(ints, reals, segment + slots.DATA)),
        d_outputs.shape[1],
    )
    pulls = empty_lanes(len(registers), width // LANES)
    for row in range(len(pulls)):
        for at in range(0, LANES if row < gathered else width, LANES):
            store(pulls, row, at, splat(0.0))
    for k in range(len(wanted)):
        for at in range(0, width if wanted[k] >= gathered else 0, LANES):
            _add(pulls, wanted[k], at, load(d_outputs, k, at))
    _backward(matrix_at(ints, ints, segment + slots.STEPS), shared, gathered, registers, pulls)
    for k in range(len(inputs)):
        if inputs[k, 0] == VALUE:
            d_values[inputs[k, 1]] += lane_sum(load(pulls, k, 0))
        elif inputs[k, 0] == THIRD:
            d_thirds[inputs[k, 1]] += lane_sum(load(pulls, k, 0))
        elif inputs[k, 0] == SHARED_EFFECT:
            d_effects[inputs[k, 1], clusters[inputs[k, 2], 0]] += lane_sum(load(pulls, k, 0))
    for k in range(len(gathers)):
        effect, level = gathers[k, 0], gathers[k, 1]
        for unit in range(width):
            d_effects[effect, clusters[level, unit]] += pulls[gathered + k, unit]
