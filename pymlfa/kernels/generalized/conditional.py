"""The rows' latent variables given their data, the parameters and the clusters' effects.

A segment with a grid is integrated on it. Any other gets a rule that is centred and scaled at each
row's own mode, which is found by Newton's method.
"""

import math

import numpy as np

from pymlfa.kernels.generalized import families, slots
from pymlfa.kernels.generalized.cells import add_cells
from pymlfa.kernels.generalized.moments import Moments, group_moments
from pymlfa.kernels.generalized.products import add_combinations, add_row
from pymlfa.kernels.generalized.quadrature import integrate
from pymlfa.kernels.generalized.segments import level_covariance, open_segment
from pymlfa.kernels.generalized.special import exp_each, log_each, max_each
from pymlfa.kernels.generalized.transport import factorize, new_tape, place
from pymlfa.kernels.jit import Ints, Reals, inner, kernel, leaf
from pymlfa.kernels.lanes import LANES, load, splat, store, zero_lanes
from pymlfa.kernels.pack import matrix_at, vector_at, zero_matrix, zero_vector

_MOST_NEWTON_STEPS = 400
_LONGEST_STEP = 2.0
_SETTLED = 0.02
_METROPOLIS_STEPS = 24

type Rows = tuple[Ints, Reals, int, Ints, Moments, Reals, Reals, Reals]
"""The pack, the segment, the items, the moments, R', the base, and scratch space."""


@leaf
def _clear(matrix: Reals) -> None:
    for i in range(len(matrix)):
        for at in range(0, matrix.shape[1], LANES):
            store(matrix, i, at, splat(0.0))


@inner
def _log_density(
    rows: Rows, z: Reals, eta: Reals, log_p: Reals, slope: Reals, curve: Reals
) -> None:
    """Write the targets at z, each row's log density, and the outputs that are not empty."""
    ints, reals, segment, items, moments, root, base, work = rows
    for matrix in (eta, log_p, slope, curve):
        _clear(matrix)
    for i in range(len(eta)):
        add_row(eta, i, 1.0, base, i)
    add_combinations(eta, root, z)
    nothing = moments[3][:0]
    add_cells(
        ints, reals, segment, items, moments[2], moments[3], eta, work,
        log_p, slope, curve, nothing, nothing,
    )  # fmt: skip
    for c in range(len(z)):
        for at in range(0, z.shape[1], LANES):
            own = load(z, c, at)
            store(log_p, 0, at, load(log_p, 0, at) - splat(0.5) * own * own)


@inner
def _find_modes(rows: Rows, z: Reals, log_scale: Reals) -> Reals:
    """Move z to the modes, and return the tape of the Laplace approximation there."""
    root, base = rows[5], rows[6]
    (k, p), padded = root.shape, base.shape[1]
    chunks, tape = padded // LANES, new_tape(root, padded)
    eta, slope, curve = zero_lanes(p, chunks), zero_lanes(p, chunks), zero_lanes(p, chunks)
    step, origin, longest = zero_lanes(k, chunks), zero_lanes(k, chunks), zero_lanes(1, chunks)
    for _ in range(_MOST_NEWTON_STEPS if k else 0):
        _log_density(rows, z, eta, longest, slope, curve)
        for i in range(p):
            for at in range(0, padded, LANES):
                store(slope, i, at, load(slope, i, at) + load(curve, i, at) * load(eta, i, at))
        factorize(root, curve, slope, base, tape, log_scale)
        place(tape, origin, step)
        _clear(eta)
        for c in range(k):
            add_row(step, c, -1.0, z, c)
        add_combinations(eta, root, step)
        unsettled = False
        for unit in range(padded):
            length, gain = 0.0, 0.0
            for i in range(p):
                if curve[i, unit] > 0:
                    length = max(length, abs(eta[i, unit]))
                    gain += curve[i, unit] * eta[i, unit] ** 2
            # A full step from far below a large count would overshoot by hundreds.
            for c in range(k):
                z[c, unit] += step[c, unit] * _LONGEST_STEP / max(length, _LONGEST_STEP)
            unsettled |= gain > _SETTLED**2 or length > _SETTLED
        if not unsettled:
            break
    return tape


@inner
def _adaptive(rows: Rows, tape: Reals, rule: Reals, signs: Reals, out: Reals) -> None:
    """Write the log integral, then the means and mean squares of the last targets."""
    (k, p), padded, wanted = rows[5].shape, out.shape[1], len(out) // 2
    chunks = padded // LANES
    w, z, eta = zero_lanes(k, chunks), zero_lanes(k, chunks), zero_lanes(p, chunks)
    log_p, highest, nothing = zero_lanes(1, chunks), zero_lanes(1, chunks), zero_lanes(0, chunks)
    for node in range(len(rule)):
        _clear(w)
        for c in range(k):
            add_row(w, c, rule[node, c + 1], signs, c)
        place(tape, w, z)
        _log_density(rows, z, eta, log_p, nothing, nothing)
        for at in range(0, padded, LANES):
            own = load(log_p, 0, at) + splat(rule[node, 0])
            before = load(highest, 0, at) if node else own
            top = max_each(own, before)
            weight, rescale = exp_each(own - top), exp_each(before - top)
            store(highest, 0, at, top)
            store(out, 0, at, load(out, 0, at) * rescale + weight)
            for t in range(wanted):
                value = load(eta, p - wanted + t, at) - load(rows[6], p - wanted + t, at)
                store(out, 1 + t, at, load(out, 1 + t, at) * rescale + weight * value)
                earlier = load(out, 1 + wanted + t, at) * rescale
                store(out, 1 + wanted + t, at, earlier + weight * value * value)
    for at in range(0, padded, LANES):
        for t in range(1, len(out)):
            store(out, t, at, load(out, t, at) / load(out, 0, at))
        store(out, 0, at, log_each(load(out, 0, at)) + load(highest, 0, at))


@inner
def _metropolis(rows: Rows, tape: Reals, rng: np.random.Generator, out: Reals) -> None:
    """Like `_adaptive` for one draw. Proposals are from the approximation, in turn independent,
    twice as wide, and correlated with the current point."""
    (k, p), padded, wanted = rows[5].shape, out.shape[1], len(out) // 2
    chunks = padded // LANES
    w, trial, z = zero_lanes(k, chunks), zero_lanes(k, chunks), zero_lanes(k, chunks)
    eta, log_p, nothing = zero_lanes(p, chunks), zero_lanes(1, chunks), zero_lanes(0, chunks)
    current = zero_vector(padded)
    for step in range(_METROPOLIS_STEPS if k else 1):
        kept, width = 0.8 if step % 3 == 2 else 0.0, 1 + 1 / max(k, 1) if step % 3 == 1 else 1.0
        for c in range(k):
            for unit in range(padded):
                fresh = width * math.sqrt(1 - kept * kept) * rng.standard_normal()
                trial[c, unit] = kept * w[c, unit] + fresh
        place(tape, trial, z)
        _log_density(rows, z, eta, log_p, nothing, nothing)
        for unit in range(padded):
            ratio = log_p[0, unit] - current[unit]
            for c in range(k):
                ratio += 0.5 * (trial[c, unit] ** 2 - w[c, unit] ** 2) / width**2
            if step == 0 or ratio > -rng.standard_exponential():
                current[unit] = log_p[0, unit]
                for c in range(k):
                    w[c, unit] = trial[c, unit]
                for t in range(wanted):
                    out[1 + t, unit] = eta[p - wanted + t, unit] - rows[6][p - wanted + t, unit]
                    out[1 + wanted + t, unit] = out[1 + t, unit] ** 2


@inner
def _on_grid(rows: Rows, out: Reals) -> None:
    """Like `_adaptive`, with a column for each pattern."""
    ints, reals, segment, items, moments, root, base, _ = rows
    (k, p), wanted = root.shape, len(out) // 2
    by_pattern = zero_matrix(out.shape[1], 1 + k + k * k if wanted else 1)
    integrate(
        ints, reals, segment, items, moments[2], moments[3], root, base,
        (moments[2], moments[3], root, base), by_pattern,
    )  # fmt: skip
    for pattern in range(out.shape[1]):
        out[0, pattern] = by_pattern[pattern, 0]
        for t in range(wanted):
            for c in range(k):
                loading = root[c, p - wanted + t]
                out[1 + t, pattern] += loading * by_pattern[pattern, 1 + c]
                for d in range(k):
                    product = by_pattern[pattern, 1 + (d + 1) * k + c]
                    out[1 + wanted + t, pattern] += loading * root[d, p - wanted + t] * product


@kernel
def condition_rows(
    values: Reals,
    effects: np.ndarray,
    ints: Ints,
    reals: Reals,
    block: int,
    segment: int,
    rule: Reals,
    signs: Reals,
    unit_of: Ints,
    rng: np.random.Generator,
    out: Reals,
) -> None:
    """Fill `out`, draws x (1 + 2 wanted) x records, where the wanted are the last variables.

    It gets each record's log-likelihood without its constant, then the means, then the variances.
    A record is a unit, or on a grid a pattern; `unit_of` gives its unit. `effects` is draws x
    responses x clusters. `rule` has each node's log weight and coordinates, which `signs` reflect
    for each row. An empty rule asks for a draw in place of the mean.
    """
    plan = vector_at(ints, ints, block + slots.PLAN)
    items = matrix_at(ints, ints, plan[slots.FIRST_SLOT] + slots.ITEMS)
    variables = matrix_at(ints, ints, segment + slots.VARIABLES)
    links = matrix_at(ints, ints, segment + slots.LINKS)
    on_grid, wanted = len(vector_at(ints, ints, segment + slots.NODES)) > 0, out.shape[1] // 2
    own_effects = zero_matrix(effects.shape[1] + 1, effects.shape[2])
    chunks, z = signs.shape[1] // LANES, zero_lanes(len(signs), signs.shape[1] // LANES)
    work = zero_lanes(families.WORK_ROWS, chunks)
    for draw in range(len(values)):
        for response in range(effects.shape[1]):
            for link in range(len(links)):
                own_effects[response, links[link, 1]] = effects[draw, response, links[link, 1]]
        moments = group_moments(values[draw], ints, reals, block)
        _, whole, totals, parts, normals = open_segment(ints, reals, segment, moments, own_effects)
        g, size = len(normals), len(variables)
        root = zero_matrix(len(whole) - g, size - g)
        for i in range(g, size):
            add_row(totals, i, 1.0, parts, i)
            for c in range(len(root)):
                root[c, i - g] = whole[g + c, i]
        rows = (ints, reals, segment, items, moments, root, totals[g:], work)
        log_scale = zero_lanes(1, chunks)
        found = zero_matrix(out.shape[1], len(unit_of) if on_grid else chunks * LANES)
        if on_grid:
            _on_grid(rows, found)
        elif len(rule):
            _adaptive(rows, _find_modes(rows, z, log_scale), rule, signs, found)
        else:
            _metropolis(rows, _find_modes(rows, z, log_scale), rng, found)
        log_det = 0.0
        for c in range(g):
            log_det += math.log(whole[c, c])
        for record in range(len(unit_of)):
            unit = unit_of[record]
            out[draw, 0, record] = found[0, record] + log_scale[0, unit] - log_det
            for c in range(g):
                out[draw, 0, record] -= 0.5 * normals[c, unit] ** 2
        covariance = level_covariance(moments[1], 0)
        for t in range(wanted):
            i = size - wanted + t
            rest = covariance[variables[i, 0], variables[i, 0]]
            for c in range(len(whole)):
                rest -= whole[c, i] ** 2
            for record in range(len(unit_of)):
                mean, square = found[1 + t, record], found[1 + wanted + t, record]
                out[draw, 1 + t, record] = totals[i, unit_of[record]] + mean
                out[draw, 1 + wanted + t, record] = max(square - mean * mean + rest, 0.0)
