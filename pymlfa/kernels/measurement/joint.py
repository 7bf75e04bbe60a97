"""The log density of the data and the latent coordinates, summed over the true categories."""

import math

from pymlfa.kernels import slots as common
from pymlfa.kernels.autodiff.tape import run_tape, tape_vjp
from pymlfa.kernels.jit import Ints, Reals, inner, kernel, leaf
from pymlfa.kernels.measurement import slots
from pymlfa.kernels.measurement.responses import integrate
from pymlfa.kernels.measurement.slots import PER_SEGMENT
from pymlfa.kernels.pack import matrix_at, vector_at, zero_vector
from pymlfa.kernels.parameters.moments import block_slot
from pymlfa.kernels.simd.special import exp_each, log_each, max_each
from pymlfa.kernels.simd.vectors import LANES, empty_lanes, load, splat, store

_TOTAL, _SHARE, _SUMMARY_ROWS = range(3)


@inner
def own_slot(ints: Ints, slot: int) -> int:
    return block_slot(vector_at(ints, ints, common.SIZES)[1], 0, 0) + slot


@leaf
def _sum_states(states: int, outputs: Reals, summary: Reals, pulls: Reals) -> None:
    """Write each row's total, and turn each state's gradients into the weighted total's."""
    step = len(outputs) // states
    for at in range(0, outputs.shape[1], LANES):
        peak, total = load(outputs, 0, at), splat(0.0)
        share = load(summary, _SHARE, at)
        if states > 1:
            for row in range(step, len(outputs), step):
                peak = max_each(load(outputs, row, at), peak)
            for row in range(0, len(outputs), step):
                mass = exp_each(load(outputs, row, at) - peak)
                store(pulls, row, at, mass)
                total = total + mass
            peak, share = peak + log_each(total), share / total
        store(summary, _TOTAL, at, peak)
        for row in range(0, len(outputs), step):
            own = share * load(pulls, row, at) if states > 1 else share
            store(pulls, row, at, own)
            for other in range(row + 1, row + step):
                store(pulls, other, at, own * load(pulls, other, at))


@inner
def _add_responses(ints: Ints, reals: Reals, segment: int, outputs: Reals, pulls: Reals) -> None:
    header, nodes = vector_at(ints, ints, segment + slots.HEADER), own_slot(ints, slots.NODES)
    cells = matrix_at(ints, reals, segment + slots.CELLS)
    rule = matrix_at(ints, reals, nodes)[: 2 * header[slots.INTEGRATED]]
    for row in range(0, len(outputs), slots.PER_STATE):
        end = row + slots.PER_STATE
        integrate(header[slots.FAMILY], rule, cells, outputs[row:end], pulls[row:end])
        for at in range(0, outputs.shape[1], LANES):
            store(outputs, row, at, load(outputs, row, at) + load(pulls, row, at))


@inner
def _play(
    ints: Ints,
    reals: Reals,
    segment: int,
    values: Reals,
    flat: Reals,
    owned: Reals,
    d_values: Reals,
    d_flat: Reals,
) -> float:
    """Return the log density of a segment's units, unless they have owners.

    With an empty `d_values`, add theirs to `owned`. Otherwise that holds the owners' weights.
    """
    header, nothing = vector_at(ints, ints, segment + slots.HEADER), values[:0]
    owners, units = vector_at(ints, ints, segment + slots.OWNERS), header[slots.UNITS]
    targets = matrix_at(ints, ints, segment + slots.TARGETS)
    registers, outputs = run_tape(ints, reals, segment, values, nothing, flat)
    chunks = outputs.shape[1] // LANES
    pulls, summary = empty_lanes(len(outputs), chunks), empty_lanes(_SUMMARY_ROWS, chunks)
    for unit in range(outputs.shape[1]):
        summary[_SHARE, unit] = unit < units
    for unit in range(len(owners) if len(d_values) else 0):
        summary[_SHARE, unit] = owned[owners[unit]]
    if header[slots.FAMILY] != slots.NO_FAMILY:
        _add_responses(ints, reals, segment, outputs, pulls)
    end = len(outputs) - len(targets)
    _sum_states(header[slots.STATES], outputs[:end], summary, pulls)
    for k in range(len(targets)):
        for unit in range(outputs.shape[1]):
            flat[0, targets[k, unit]] = outputs[end + k, unit]
            pulls[end + k, unit] = d_flat[0, targets[k, unit]] if unit < units else 0.0
    if len(d_values):
        tape_vjp(ints, reals, segment, registers, pulls, d_values, nothing, d_flat)
    else:
        for unit in range(len(owners)):
            owned[owners[unit]] += summary[_TOTAL, unit]
    total = 0.0
    for unit in range(0 if len(owners) else units):
        total += summary[_TOTAL, unit]
    return total


@inner
def _weigh_owners(bounds: Ints, owned: Reals) -> float:
    """Turn the copies' log densities into their chances, and return the clusters' total."""
    result = 0.0
    for cluster in range(len(bounds) - 1):
        peak, total = -math.inf, 0.0
        for k in range(bounds[cluster], bounds[cluster + 1]):
            peak = max(peak, owned[k])
        for k in range(bounds[cluster], bounds[cluster + 1]):
            owned[k] = math.exp(owned[k] - peak)
            total += owned[k]
        for k in range(bounds[cluster], bounds[cluster + 1]):
            owned[k] /= total
        result += peak + math.log(total)
    return result


@kernel
def log_joint(
    values: Reals,
    flat: Reals,
    ints: Ints,
    reals: Reals,
    first: int,
    apart: bool,
    d_values: Reals,
    d_flat: Reals,
) -> tuple[float, Reals]:
    """Return the log density without a discrete response's constant, and the owners' chances.

    `flat` has one row, and gets the effects of the segments from `first` on. With an empty
    `d_values` that is all, beside the chances. Each copy of a cluster counts in full if `apart`.
    """
    plan = vector_at(ints, ints, own_slot(ints, slots.PLAN))
    owned, start = zero_vector(plan[slots.OWNER_COUNT]), plan[slots.FIRST_SEGMENT]
    ahead = plan[slots.SEGMENTS] if len(owned) and not apart else plan[slots.CLUSTER_SEGMENTS]
    for number in range(first, ahead):
        _play(ints, reals, start + number * PER_SEGMENT, values, flat, owned, d_values[:0], d_flat)
    result = _weigh_owners(vector_at(ints, ints, own_slot(ints, slots.OWNER_BOUNDS)), owned)
    for k in range(len(owned) if apart else 0):
        owned[k] = 1.0
    for number in range(plan[slots.SEGMENTS] - 1 if len(d_values) else -1, first - 1, -1):
        segment = start + number * PER_SEGMENT
        result += _play(ints, reals, segment, values, flat, owned, d_values, d_flat)
    return result, owned
