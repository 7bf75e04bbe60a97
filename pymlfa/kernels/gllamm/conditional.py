"""Compute each row's likelihood and latent variables, given parameters and cluster effects.

A segment is a few rows that lack the same Gaussian responses. Given those that they have, their
targets are base + R z with standard normal z. The targets are the other responses' linear
predictors, and then the variables that the caller wants. `row_integrals` integrates over z, or
draws it. Where paths vary between rows, base and R come from a tape of recorded arithmetic.
"""

import math

import numpy as np

from pymlfa.kernels.autodiff import slots as tape_slots
from pymlfa.kernels.autodiff.tape import run_tape
from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.gllamm.moments import Moments, group_moments, zero_moments
from pymlfa.kernels.gllamm.products import add_row, as_weights
from pymlfa.kernels.gllamm.row_integrals import by_metropolis, find_modes, on_lattice, on_the_grid
from pymlfa.kernels.gllamm.segments import condition_on_gaussians, target_root
from pymlfa.kernels.jit import Ints, Reals, inner, kernel
from pymlfa.kernels.pack import matrix_at, vector_at, zero_matrix
from pymlfa.kernels.responses import densities as densities
from pymlfa.kernels.simd.vectors import LANES, zero_lanes


@inner
def _open_rows(
    ints: Ints, reals: Reals, segment: int, moments: Moments, effects: Reals, wanted: int
) -> tuple[Reals, Reals, Reals, Reals]:
    """Return the four arrays that a tape gives where paths vary, for rows whose paths do not.

    They have a column for each row: the Gaussian responses' log density, the base, R', and the
    variance of the wanted variables that z leaves unexplained.
    """
    variables = matrix_at(ints, ints, segment + slots.VARIABLES)
    _, root, totals, parts, normals = condition_on_gaussians(ints, reals, segment, moments, effects)
    g, size, padded = len(normals), len(variables), totals.shape[1]
    log_p, rest = zero_lanes(1, padded // LANES), zero_lanes(wanted, padded // LANES)
    for i in range(g, size):
        add_row(totals, i, 1.0, parts, i)
    for c in range(g):
        log_sd = math.log(root[c, c])
        for unit in range(padded):
            log_p[0, unit] -= log_sd + 0.5 * normals[c, unit] ** 2
    for t in range(wanted):
        i = size - wanted + t
        variance = moments[1][variables[i, 0], variables[i, 0]]
        for c in range(len(root)):
            variance -= root[c, i] ** 2
        for unit in range(padded):
            rest[t, unit] = variance
    return log_p, totals[g:], as_weights(target_root(root, g)), rest


@kernel
def condition_rows(
    values: Reals,
    effects: np.ndarray,
    ints: Ints,
    reals: Reals,
    block: int,
    segment: int,
    coefficients: Reals,
    lattice: Reals,
    width: float,
    shifts: Reals,
    unit_of: Ints,
    rng: np.random.Generator,
    out: Reals,
) -> None:
    """Fill `out`, draws x (1 + 2 wanted) x records, where the wanted are the last variables.

    It gets each record's log-likelihood without its constant, then the means, then the variances. A
    record is a row of the data. On a quadrature grid it is a distinct response pattern, and
    `unit_of` gives its column of the base. `effects` is draws x responses x clusters.
    `coefficients` replace those that the values imply, unless empty. `lattice` is nodes x latent
    variables in the unit cube; with no nodes it asks for a draw in place of the mean. `shifts` is
    latent variables x rows, for each draw or once for all.
    """
    plan = vector_at(ints, ints, block + slots.PLAN)
    items = matrix_at(ints, ints, plan[slots.FIRST_SLOT] + slots.ITEMS)
    links = matrix_at(ints, ints, segment + slots.LINKS)
    on_grid, wanted = len(vector_at(ints, ints, segment + slots.NODES)) > 0, out.shape[1] // 2
    has_tape = len(vector_at(ints, ints, segment + tape_slots.OUTPUTS)) > 0
    draw_effects = zero_matrix(effects.shape[1] + 1, effects.shape[2])
    chunks, k = matrix_at(ints, reals, segment + slots.DESIGN).shape[1] // LANES, lattice.shape[1]
    z, work, moments = (
        zero_lanes(k, chunks),
        zero_lanes(densities.WORK_ROWS, chunks),
        zero_moments(ints, block),
    )
    for draw in range(len(values)):
        for response in range(effects.shape[1]):
            for link in range(len(links)):
                draw_effects[response, links[link, 1]] = effects[draw, response, links[link, 1]]
        if len(items) or not has_tape:
            moments = group_moments(values[draw], ints, reals, block)
        if len(coefficients):
            moments = (coefficients, moments[1], moments[2], moments[3])
        if has_tape:
            outputs = run_tape(ints, reals, segment, values[draw], moments[3], draw_effects)[1]
            end, last = 1 + (len(outputs) - 1 - wanted) // (1 + k), len(outputs) - wanted
            log_p, base, root, rest = outputs[:1], outputs[1:end], outputs[end:last], outputs[last:]
        else:
            log_p, base, root, rest = _open_rows(
                ints, reals, segment, moments, draw_effects, wanted
            )
        rows = (ints, reals, segment, items, moments, root, base, work)
        log_scale = zero_lanes(1, chunks)
        integrals = zero_matrix(out.shape[1], len(unit_of) if on_grid else chunks * LANES)
        if on_grid:
            on_the_grid(rows, unit_of, integrals)
        elif len(lattice):
            factors = find_modes(rows, z, log_scale)
            of_draw = shifts[draw % len(shifts)]
            on_lattice(rows, factors, log_scale, lattice, width, of_draw, integrals)
        else:
            by_metropolis(rows, find_modes(rows, z, log_scale), rng, integrals)
        for record in range(len(unit_of)):
            unit = unit_of[record]
            out[draw, 0, record] = integrals[0, record] + log_scale[0, unit] + log_p[0, unit]
            for t in range(wanted):
                mean, square = integrals[1 + t, record], integrals[1 + wanted + t, record]
                out[draw, 1 + t, record] = base[len(base) - wanted + t, unit] + mean
                out[draw, 1 + wanted + t, record] = max(square - mean * mean + rest[t, unit], 0.0)
