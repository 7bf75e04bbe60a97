"""One segment's part of the log density: its Gaussian responses, latent variables and cells.

The Gaussian responses come first among the pivots. Their standard normals follow from the data,
and the others, the latent z, stay standard normal given them.
"""

import math

import numpy as np

from pymlfa.kernels.generalized import families, slots
from pymlfa.kernels.generalized.cells import add_cells
from pymlfa.kernels.generalized.moments import Moments
from pymlfa.kernels.generalized.products import (
    add_combinations,
    add_row,
    pull_combinations,
    row_dot,
)
from pymlfa.kernels.generalized.quadrature import integrate
from pymlfa.kernels.generalized.roots import pivoted_root, pull_root
from pymlfa.kernels.generalized.transport import factorize, new_tape, place, pull_transport
from pymlfa.kernels.jit import Ints, Reals, inner, leaf
from pymlfa.kernels.lanes import LANES, load, splat, store, zero_lanes
from pymlfa.kernels.pack import matrix_at, vector_at, zero_matrix


@inner
def level_covariance(covariances: Reals, level: int) -> Reals:
    widest = covariances.shape[1]
    return covariances[level * widest : (level + 1) * widest]


@inner
def _pivot_row(row: int, gaussians: int, pivots: int) -> int:
    """The latent pivots stand in reverse, which keeps R inv(C') triangular. A well-measured
    unit's w then means the same under any parameters."""
    return row if row < gaussians else pivots - 1 - row + gaussians


@inner
def open_segment(
    ints: Ints, reals: Reals, segment: int, moments: Moments, effects: Reals
) -> tuple[Reals, Reals, Reals, Reals, Reals]:
    """Condition on the coarser levels' effects and on the Gaussian responses.

    Return the whole root; its columns for the variables; each variable's offset; its deviation
    from that so far; and the Gaussian responses' standard normals.
    """
    header = vector_at(ints, ints, segment + slots.HEADER)
    pivots = vector_at(ints, ints, segment + slots.PIVOTS)
    variables = matrix_at(ints, ints, segment + slots.VARIABLES)
    design = matrix_at(ints, reals, segment + slots.DESIGN)
    responses = matrix_at(ints, reals, segment + slots.RESPONSES)
    links = matrix_at(ints, ints, segment + slots.LINKS).view(np.uint64)
    shares = vector_at(ints, reals, segment + slots.SHARES)
    g, size, chunks = header[slots.GAUSSIANS], len(variables), design.shape[1] // LANES
    whole = pivoted_root(level_covariance(moments[1], header[slots.SEGMENT_LEVEL]), pivots)
    root, offsets = zero_matrix(len(pivots), size), zero_lanes(size, chunks)
    for i in range(size):
        response = variables[i, 1]
        for c in range(len(pivots)):
            root[c, i] = whole[_pivot_row(c, g, len(pivots)), variables[i, 0]]
        for j in range(len(design)):
            add_row(offsets, i, moments[0][response, j], design, j)
        for link in range(len(links)):
            offsets[i, links[link, 0]] += shares[link] * effects[response, links[link, 1]]
    parts, normals = zero_lanes(size, chunks), zero_lanes(g, chunks)
    for c in range(g):
        scale = splat(1 / root[c, c])
        for at in range(0, chunks * LANES, LANES):
            gap = load(responses, c, at) - load(offsets, c, at) - load(parts, c, at)
            store(normals, c, at, gap * scale)
        for i in range(c, size):
            add_row(parts, i, root[c, i], normals, c)
    return whole, root, offsets, parts, normals


@leaf
def _pull_opening(
    ints: Ints,
    reals: Reals,
    segment: int,
    root: Reals,
    normals: Reals,
    d_parts: Reals,
    d_offsets: Reals,
    d_root: Reals,
    d_coefficients: Reals,
    d_effects: Reals,
) -> float:
    """Return the Gaussian responses' log density, and pull the gradient through `open_segment`."""
    rows = vector_at(ints, ints, segment + slots.HEADER)[slots.ROWS]
    variables = matrix_at(ints, ints, segment + slots.VARIABLES)
    design = matrix_at(ints, reals, segment + slots.DESIGN)
    links = matrix_at(ints, ints, segment + slots.LINKS).view(np.uint64)
    shares = vector_at(ints, reals, segment + slots.SHARES)
    log_density = 0.0
    for c in range(len(normals) - 1, -1, -1):
        scale = 1 / root[c, c]
        log_density += rows * math.log(scale) - 0.5 * row_dot(normals, c, normals, c)
        add_row(d_parts, c, scale, normals, c)
        for i in range(c + 1, len(variables)):
            add_row(d_parts, c, -scale * root[c, i], d_parts, i)
        add_row(d_offsets, c, 1.0, d_parts, c)
        for i in range(c, len(variables)):
            d_root[c, i] += row_dot(d_parts, i, normals, c)
        d_root[c, c] -= rows * scale
    for i in range(len(variables)):
        response = variables[i, 1]
        for j in range(len(design)):
            d_coefficients[response, j] += row_dot(d_offsets, i, design, j)
        for link in range(len(links)):
            d_effects[response, links[link, 1]] += shares[link] * d_offsets[i, links[link, 0]]
    return log_density


@inner
def _latent_step(
    ints: Ints,
    reals: Reals,
    segment: int,
    root: Reals,
    eta: Reals,
    parts: Reals,
    latents: Reals,
    probe: Reals,
    log_p: Reals,
) -> tuple[Reals, Reals, Reals]:
    """Add the latent variables to the targets' totals and parts. Return the tape, w and z."""
    header = vector_at(ints, ints, segment + slots.HEADER)
    units, padded, k = header[slots.UNITS], eta.shape[1], len(root)
    tape = new_tape(root, padded if k else 0)
    w, z = zero_lanes(k, padded // LANES), zero_lanes(k, padded // LANES)
    for c in range(k):
        own = latents[header[slots.FIRST_LATENT] + c * units :]
        for unit in range(units):
            w[c, unit] = own[unit]
    precision = matrix_at(ints, reals, segment + slots.PRECISION)
    factorize(root, precision, matrix_at(ints, reals, segment + slots.SCORE), eta, tape, log_p)
    place(tape, w, z)
    add_combinations(eta, root, z)
    add_combinations(parts, root, z)
    for i in range(len(eta) if probe.shape[1] else 0):
        for unit in range(units):
            nudge = probe[slots.NUDGE, header[slots.FIRST_PROBE] + i * units + unit]
            eta[i, unit] += nudge
            parts[i, unit] += nudge
    return tape, w, z


@inner
def run_segment(
    ints: Ints,
    reals: Reals,
    segment: int,
    items: Ints,
    moments: Moments,
    latents: Reals,
    effects: Reals,
    probe: Reals,
    gradient: Moments,
    d_latents: Reals,
    d_effects: Reals,
    descending: bool,
) -> float:
    """On the way down, write the units' effects. On the way up, return the log density and add
    its gradients, given those by the units' effects."""
    header = vector_at(ints, ints, segment + slots.HEADER)
    variables = matrix_at(ints, ints, segment + slots.VARIABLES)
    members = vector_at(ints, ints, segment + slots.MEMBERS)
    whole, root, totals, parts, normals = open_segment(ints, reals, segment, moments, effects)
    g, units, size = len(normals), header[slots.UNITS], len(variables)
    k, p, chunks = len(root) - g, size - g, totals.shape[1] // LANES
    latent_root, d_latent_root, eta = zero_matrix(k, p), zero_matrix(k, p), totals[g:]
    for i in range(p):
        add_row(eta, i, 1.0 if g else 0.0, parts, g + i)
        for c in range(k):
            latent_root[c, i] = root[g + c, g + i]
    d_offsets = zero_lanes(size, chunks)
    slope, log_density = d_offsets[g:], 0.0
    if len(vector_at(ints, ints, segment + slots.NODES)):
        log_density = integrate(
            ints, reals, segment, items, moments[2], moments[3], latent_root, eta,
            (gradient[2], gradient[3], d_latent_root, slope), zero_matrix(0, 0),
        )  # fmt: skip
    elif p or descending:
        log_p = zero_lanes(1, chunks)
        tape, w, z = _latent_step(
            ints, reals, segment, latent_root, eta, parts[g:], latents, probe, log_p
        )
        if descending:
            for i in range(size):
                for unit in range(units):
                    effects[variables[i, 1], members[unit]] = parts[i, unit]
            return 0.0
        work = zero_lanes(families.WORK_ROWS, chunks)
        curve = zero_lanes(p if probe.shape[1] else 0, chunks)
        add_cells(
            ints, reals, segment, items, moments[2], moments[3], eta, work,
            log_p, slope, curve, gradient[2], gradient[3],
        )  # fmt: skip
        for i in range(p):
            for unit in range(len(members)):
                slope[i, unit] += d_effects[variables[g + i, 1], members[unit]]
            for unit in range(units if len(curve) else 0):
                at = header[slots.FIRST_PROBE] + i * units + unit
                probe[slots.TOTAL, at], probe[slots.SLOPE, at] = eta[i, unit], slope[i, unit]
                probe[slots.CURVE, at] = curve[i, unit]
        d_z = zero_lanes(k, chunks)
        pull_combinations(slope, latent_root, z, d_latent_root, d_z)
        for c in range(k):
            add_row(d_z, c, -1.0, z, c)
            log_density -= 0.5 * row_dot(z, c, z, c)
        pull_transport(latent_root, tape, w, d_z, d_latent_root, slope)
        for unit in range(units):
            log_density += log_p[0, unit]
        for c in range(k):
            own = d_latents[header[slots.FIRST_LATENT] + c * units :]
            for unit in range(units):
                own[unit] = d_z[c, unit]

    d_parts, d_root = zero_lanes(size if g else 0, chunks), zero_matrix(g + k, size)
    for i in range(p):
        if g:
            add_row(d_parts, g + i, 1.0, slope, i)
        # The finer levels see a cluster's effect without its offset.
        for unit in range(len(members)):
            slope[i, unit] -= d_effects[variables[g + i, 1], members[unit]]
        for c in range(k):
            d_root[g + c, g + i] = d_latent_root[c, i]
    log_density += _pull_opening(
        ints, reals, segment, root, normals, d_parts, d_offsets, d_root, gradient[0], d_effects
    )
    d_whole = zero_matrix(g + k, whole.shape[1])
    for c in range(g + k):
        for i in range(size):
            d_whole[_pivot_row(c, g, g + k), variables[i, 0]] += d_root[c, i]
    pivots = vector_at(ints, ints, segment + slots.PIVOTS)
    pull_root(whole, pivots, d_whole, level_covariance(gradient[1], header[slots.SEGMENT_LEVEL]))
    return log_density
