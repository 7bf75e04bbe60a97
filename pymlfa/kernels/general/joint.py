"""The joint log density of the data and the latent coordinates, summed over the true categories.

A state is one combination of a unit's unknown true categories. With l_is the log density of row i
in its state s, the row has the log density l_i = log sum over s of exp(l_is). If clusters have
unknown categories, each is repeated with all its rows once for each of its states t. Such a copy is
called the owner of those rows, and cluster j has

    log sum over t of exp(l_jt + sum over its rows i of l_i given t),

where l_jt is the log density of the cluster's variables and measurements. The gradient is the mean
of the states' gradients, weighted by their posterior probabilities.

Under a survey design each unit's log density is multiplied by its weight. A cluster's weight then
stands outside its sum over t, and its rows' weights inside are relative to that.

Each l comes from a tape, its recorded arithmetic (`autodiff.tape`), which runs for a segment of up
to 256 units at once. The tapes read one `vector`, which holds the sampler's latent coordinates and
then the clusters' effects. The clusters' tapes run first, and write their effects there for the
finer levels. With lags, a row's tape likewise writes a filter's state for the next row.
`values` has an entry for each row of the parameter table, and `ints` and `reals` hold
the model and the data, as `general.slots` lists.
"""

import math

from pymlfa.kernels import slots as common
from pymlfa.kernels.autodiff.tape import run_tape, tape_vjp
from pymlfa.kernels.general import slots
from pymlfa.kernels.general.responses import LOG_LIKELIHOOD, integrate
from pymlfa.kernels.jit import Ints, Reals, inner, kernel, leaf
from pymlfa.kernels.pack import matrix_at, vector_at, zero_vector
from pymlfa.kernels.parameters.moments import block_slot
from pymlfa.kernels.simd.special import exp_each, log_each, max_each
from pymlfa.kernels.simd.vectors import LANES, empty_lanes, load, splat, store

# The rows of a segment's summary: each unit's log density, and its weight in the gradient.
_TOTAL, _WEIGHT, _SUMMARY_ROWS = range(3)


@inner
def model_slot(ints: Ints, slot: int) -> int:
    """Return the position of one of the slots that concern the whole model."""
    return block_slot(vector_at(ints, ints, common.SIZES)[1], 0, 0) + slot


@leaf
def _sum_states(states: int, outputs: Reals, summary: Reals, d_outputs: Reals) -> None:
    """Write each unit's log sum exp of its states' log densities into `summary`.

    `outputs` and `d_outputs` are (states times outputs of a state) x units, and each state's first
    output is its log density. `d_outputs` comes with that log density's gradient by the state's
    other outputs. It leaves with the gradient of the unit's weighted total by all of them.
    """
    step = len(outputs) // states
    for at in range(0, outputs.shape[1], LANES):
        peak, total = load(outputs, 0, at), splat(0.0)
        weight = load(summary, _WEIGHT, at)
        if states > 1:
            for row in range(step, len(outputs), step):
                peak = max_each(load(outputs, row, at), peak)
            for row in range(0, len(outputs), step):
                mass = exp_each(load(outputs, row, at) - peak)
                store(d_outputs, row, at, mass)
                total = total + mass
            peak, weight = peak + log_each(total), weight / total
        store(summary, _TOTAL, at, peak)
        for row in range(0, len(outputs), step):
            of_state = weight * load(d_outputs, row, at) if states > 1 else weight
            store(d_outputs, row, at, of_state)
            for other in range(row + 1, row + step):
                store(d_outputs, other, at, of_state * load(d_outputs, other, at))


@inner
def _add_responses(
    ints: Ints, reals: Reals, segment: int, outputs: Reals, d_outputs: Reals
) -> None:
    """Add each non-Gaussian response's log likelihood to its state's, and write its gradient."""
    responses = matrix_at(ints, ints, segment + slots.RESPONSES)
    nodes = matrix_at(ints, reals, model_slot(ints, slots.NODES))
    for state in range(0, len(outputs), 1 + len(responses) * slots.PER_RESPONSE):
        for k in range(len(responses)):
            start = state + 1 + k * slots.PER_RESPONSE
            end, rule = start + slots.PER_RESPONSE, nodes[: 2 * responses[k, slots.BY_QUADRATURE]]
            code, truncation = responses[k, slots.DENSITY_CODE], responses[k, slots.TRUNCATION]
            integrate(code, truncation, rule, outputs[start:end], d_outputs[start:end])
            for at in range(0, outputs.shape[1], LANES):
                log_likelihood = load(d_outputs, start + LOG_LIKELIHOOD, at)
                store(outputs, state, at, load(outputs, state, at) + log_likelihood)


@inner
def _run_segment(
    ints: Ints,
    reals: Reals,
    segment: int,
    values: Reals,
    vector: Reals,
    by_owner: Reals,
    by_psu: Reals,
    d_values: Reals,
    d_vector: Reals,
) -> float:
    """Run a segment's tape, and return its units' log density, or 0 if they have owners.

    `by_owner` has an entry for each copy of a cluster. With an empty `d_values`, each unit's log
    density is added to its owner's. Otherwise it holds the owners' posterior probabilities, which
    weight the gradients that are added to `d_values` and `d_vector`. What is returned is also added
    to `by_psu`, unless that is empty.
    """
    weights = vector_at(ints, reals, segment + slots.WEIGHTS)
    psus = vector_at(ints, ints, segment + slots.PSUS)
    header, nothing = vector_at(ints, ints, segment + slots.HEADER), values[:0]
    owners, units = vector_at(ints, ints, segment + slots.OWNERS), header[slots.UNITS]
    effects = matrix_at(ints, ints, segment + slots.EFFECTS)
    registers, outputs = run_tape(ints, reals, segment, values, nothing, vector)
    chunks = outputs.shape[1] // LANES
    d_outputs, summary = empty_lanes(len(outputs), chunks), empty_lanes(_SUMMARY_ROWS, chunks)
    for unit in range(outputs.shape[1]):
        summary[_WEIGHT, unit] = weights[unit]
    for unit in range(len(owners) if len(d_values) else 0):
        summary[_WEIGHT, unit] *= by_owner[owners[unit]]
    end = len(outputs) - len(effects)
    _add_responses(ints, reals, segment, outputs[:end], d_outputs)
    _sum_states(header[slots.STATES], outputs[:end], summary, d_outputs)
    for k in range(len(effects)):
        for unit in range(outputs.shape[1]):
            vector[0, effects[k, unit]] = outputs[end + k, unit]
            d_outputs[end + k, unit] = d_vector[0, effects[k, unit]] if unit < units else 0.0
    if len(d_values):
        tape_vjp(ints, reals, segment, registers, d_outputs, d_values, nothing, d_vector)
    else:
        for unit in range(len(owners)):
            by_owner[owners[unit]] += weights[unit] * summary[_TOTAL, unit]
    total = 0.0
    for unit in range(0 if len(owners) else units):
        total += weights[unit] * summary[_TOTAL, unit]
        if len(by_psu):
            by_psu[psus[unit]] += weights[unit] * summary[_TOTAL, unit]
    return total


@inner
def _sum_owners(ints: Ints, reals: Reals, by_owner: Reals, by_psu: Reals) -> float:
    """Turn the owners' log densities into probabilities, and return the clusters' log density.

    Cluster j has the owners from `bounds[j]` up to `bounds[j + 1]`.
    """
    bounds = vector_at(ints, ints, model_slot(ints, slots.OWNER_BOUNDS))
    weights = vector_at(ints, reals, model_slot(ints, slots.OWNER_WEIGHTS))
    psus, result = vector_at(ints, ints, model_slot(ints, slots.OWNER_PSUS)), 0.0
    for cluster in range(len(bounds) - 1):
        peak, total = -math.inf, 0.0
        for k in range(bounds[cluster], bounds[cluster + 1]):
            peak = max(peak, by_owner[k])
        for k in range(bounds[cluster], bounds[cluster + 1]):
            by_owner[k] = math.exp((by_owner[k] - peak) / weights[cluster])
            total += by_owner[k]
        for k in range(bounds[cluster], bounds[cluster + 1]):
            by_owner[k] /= total
        of_cluster = peak + weights[cluster] * math.log(total)
        result += of_cluster
        if len(by_psu):
            by_psu[psus[cluster]] += of_cluster
    return result


@kernel
def log_joint(
    values: Reals,
    vector: Reals,
    ints: Ints,
    reals: Reals,
    first: int,
    apart: bool,
    d_values: Reals,
    d_vector: Reals,
    by_psu: Reals,
) -> tuple[float, Reals]:
    """Return the log density without the families' constants, and the owners' probabilities.

    `vector` and `d_vector` are matrices of one row. Only the segments from `first` on are run, and
    they write their effects into `vector`. The gradients are added to `d_values` and `d_vector`.
    With an empty `d_values`, only the effects and the probabilities are computed.

    If `apart`, every owner has the weight 1, and only the gradients have a meaning.
    Unless `by_psu` is empty, each primary sampling unit's part of the log density is added to it.
    """
    sizes = vector_at(ints, ints, model_slot(ints, slots.SIZES))
    by_owner, start = zero_vector(sizes[slots.OWNER_COUNT]), sizes[slots.FIRST_SEGMENT]
    # A first pass finds the effects. The owners' probabilities also need the rows' log densities.
    ahead = sizes[slots.SEGMENTS] if len(by_owner) and not apart else sizes[slots.WRITING_SEGMENTS]
    for number in range(first, ahead):
        segment = start + number * slots.PER_SEGMENT
        _run_segment(
            ints, reals, segment, values, vector, by_owner, by_psu[:0], d_values[:0], d_vector
        )
    result = _sum_owners(ints, reals, by_owner, by_psu)
    for k in range(len(by_owner) if apart else 0):
        by_owner[k] = 1.0
    # From the rows up, so that the gradient by an effect is complete before its cluster's turn.
    for number in range(sizes[slots.SEGMENTS] - 1 if len(d_values) else -1, first - 1, -1):
        segment = start + number * slots.PER_SEGMENT
        result += _run_segment(
            ints, reals, segment, values, vector, by_owner, by_psu, d_values, d_vector
        )
    return result, by_owner
