"""One segment's part of the log density: its Gaussian responses, latent variables and cells.

The Gaussian responses come first among the pivots. Their standard normals follow from the data,
and the others, the latent z, stay standard normal given them.
"""

import math

import numpy as np

from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.gllamm.loading_norms import find_loading_norms, loading_norms_vjp
from pymlfa.kernels.gllamm.moments import Moments, level_covariance
from pymlfa.kernels.gllamm.products import add_row, as_weights, row_dot
from pymlfa.kernels.gllamm.roots import pivoted_root, root_vjp
from pymlfa.kernels.gllamm.targets import Placement, place_targets, weigh_targets
from pymlfa.kernels.jit import Ints, Reals, inner, leaf
from pymlfa.kernels.pack import matrix_at, vector_at, zero_matrix, zero_vector
from pymlfa.kernels.simd.special import lane_sum
from pymlfa.kernels.simd.vectors import LANES, load, splat, store, zero_lanes

type Descent = tuple[Reals, Reals, Reals, Reals, Reals, Reals, Placement]
"""The whole root, its columns for the variables, the Gaussian normals, the gains, R' and the
targets times those, and how they were placed."""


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
def _opening_vjp(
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
def target_root(root: Reals, gaussians: int) -> Reals:
    """R': the latent variables' rows and the targets' columns."""
    part = zero_matrix(len(root) - gaussians, root.shape[1] - gaussians)
    for c in range(len(part)):
        for i in range(part.shape[1]):
            part[c, i] = root[gaussians + c, gaussians + i]
    return part


@inner
def descend(
    ints: Ints,
    reals: Reals,
    segment: int,
    moments: Moments,
    values: Reals,
    latents: Reals,
    effects: Reals,
    probe: Reals,
) -> Descent:
    """Place the latent variables, and write the clusters' effects."""
    header = vector_at(ints, ints, segment + slots.HEADER)
    variables = matrix_at(ints, ints, segment + slots.VARIABLES)
    members = vector_at(ints, ints, segment + slots.MEMBERS)
    whole, root, totals, parts, normals = open_segment(ints, reals, segment, moments, effects)
    g = len(normals)
    weights, eta = target_root(root, g), totals[g:]
    gains = find_loading_norms(ints, reals, segment, values, moments[0], effects, len(eta))
    for i in range(len(eta)):
        add_row(eta, i, 1.0 if g else 0.0, parts, g + i)
        if gains[0, i]:
            add_row(eta, i, gains[0, i] - 1, eta, i)
            for c in range(len(weights)):
                weights[c, i] *= gains[0, i]
    if not header[slots.FULL_RANK]:
        weights = as_weights(weights)
    placement = place_targets(ints, reals, segment, weights, eta, latents, probe)
    for i in range(len(variables) if len(members) else 0):
        if i >= g:
            add_row(parts, i, 1 / (gains[0, i - g] or 1.0), placement[4], i - g)
        for unit in range(len(members)):
            effects[variables[i, 1], members[unit]] = parts[i, unit]
    return whole, root, normals, gains, weights, eta, placement


@inner
def ascend(
    ints: Ints,
    reals: Reals,
    segment: int,
    items: Ints,
    moments: Moments,
    descent: Descent,
    probe: Reals,
    gradient: Moments,
    d_values: Reals,
    d_latents: Reals,
    d_effects: Reals,
) -> float:
    """Return the log density and add its gradients, given those by the clusters' effects."""
    header = vector_at(ints, ints, segment + slots.HEADER)
    variables = matrix_at(ints, ints, segment + slots.VARIABLES)
    members = vector_at(ints, ints, segment + slots.MEMBERS)
    whole, root, normals, gains, weights, eta, placement = descent
    g, size = len(normals), len(variables)
    k, p, chunks = len(root) - g, size - g, eta.shape[1] // LANES
    d_offsets, d_weights = zero_lanes(size, chunks), zero_matrix(len(weights), weights.shape[1])
    slope, d_logs = d_offsets[g:], zero_vector(p)
    for i in range(p):
        scale = 1 / (gains[0, i] or 1.0)
        for unit in range(len(members)):
            slope[i, unit] = scale * d_effects[variables[g + i, 1], members[unit]]
        d_logs[i] = -row_dot(slope, i, eta, i) if gains[0, i] else 0.0
    log_density = weigh_targets(
        ints, reals, segment, items, moments, weights, eta, placement, probe,
        gradient, d_latents, d_weights, slope,
    )  # fmt: skip

    d_parts, d_root = zero_lanes(size if g else 0, chunks), zero_matrix(g + k, size)
    for i in range(p):
        gain = gains[0, i] or 1.0
        if gains[0, i]:
            d_logs[i] += row_dot(slope, i, eta, i) - row_dot(slope, i, placement[4], i)
            add_row(slope, i, gain - 1, slope, i)
        if g:
            add_row(d_parts, g + i, 1.0, slope, i)
        # The finer levels see a cluster's effect without its offset.
        for unit in range(len(members)):
            slope[i, unit] -= d_effects[variables[g + i, 1], members[unit]]
        for c in range(k):
            plain = header[slots.FULL_RANK]
            pulled = d_weights[c, i] if plain else lane_sum(load(d_weights, c * p + i, 0))
            d_root[g + c, g + i] = gain * pulled
            d_logs[i] += gain * pulled * root[g + c, g + i]
    loading_norms_vjp(ints, reals, segment, gains, d_logs, d_values, gradient[0], d_effects)
    for i in range(g):
        for unit in range(len(members)):
            d_offsets[i, unit] -= d_effects[variables[i, 1], members[unit]]
    log_density += _opening_vjp(
        ints, reals, segment, root, normals, d_parts, d_offsets, d_root, gradient[0], d_effects
    )
    d_whole = zero_matrix(g + k, whole.shape[1])
    for c in range(g + k):
        for i in range(size):
            d_whole[_pivot_row(c, g, g + k), variables[i, 0]] += d_root[c, i]
    pivots = vector_at(ints, ints, segment + slots.PIVOTS)
    root_vjp(whole, pivots, d_whole, level_covariance(gradient[1], header[slots.SEGMENT_LEVEL]))
    return log_density
