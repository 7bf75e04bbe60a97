"""The rows' likelihoods and latent variables, given the parameters and the clusters' effects."""

import math

import numpy as np

from pymlfa.kernels.generalized import families, slots
from pymlfa.kernels.generalized.moments import group_moments
from pymlfa.kernels.generalized.products import add_row
from pymlfa.kernels.generalized.row_integrals import (
    by_metropolis,
    find_modes,
    on_lattice,
    on_the_grid,
)
from pymlfa.kernels.generalized.segments import level_covariance, open_segment
from pymlfa.kernels.jit import Ints, Reals, kernel
from pymlfa.kernels.lanes import LANES, zero_lanes
from pymlfa.kernels.pack import matrix_at, vector_at, zero_matrix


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
    unit_of: Ints,
    rng: np.random.Generator,
    out: Reals,
) -> None:
    """Fill `out`, draws x (1 + 2 wanted) x records, where the wanted are the last variables.

    It gets each record's log-likelihood without its constant, then the means, then the variances.
    A record is a unit, or on a grid a pattern; `unit_of` gives its unit. `effects` is draws x
    responses x clusters. `coefficients` replace the values' own, unless empty. `lattice` is nodes x
    latent variables in the unit cube; with no nodes it asks for a draw in place of the mean.
    """
    plan = vector_at(ints, ints, block + slots.PLAN)
    items = matrix_at(ints, ints, plan[slots.FIRST_SLOT] + slots.ITEMS)
    variables = matrix_at(ints, ints, segment + slots.VARIABLES)
    links = matrix_at(ints, ints, segment + slots.LINKS)
    on_grid, wanted = len(vector_at(ints, ints, segment + slots.NODES)) > 0, out.shape[1] // 2
    own_effects = zero_matrix(effects.shape[1] + 1, effects.shape[2])
    chunks = matrix_at(ints, reals, segment + slots.DESIGN).shape[1] // LANES
    z = zero_lanes(lattice.shape[1], chunks)
    work = zero_lanes(families.WORK_ROWS, chunks)
    for draw in range(len(values)):
        for response in range(effects.shape[1]):
            for link in range(len(links)):
                own_effects[response, links[link, 1]] = effects[draw, response, links[link, 1]]
        moments = group_moments(values[draw], ints, reals, block)
        if len(coefficients):
            moments = (coefficients, moments[1], moments[2], moments[3])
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
            on_the_grid(rows, found)
        elif len(lattice):
            on_lattice(rows, find_modes(rows, z, log_scale), lattice, width, rng, found)
        else:
            by_metropolis(rows, find_modes(rows, z, log_scale), rng, found)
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
