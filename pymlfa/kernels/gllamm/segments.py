"""Compute one segment's part of the joint log density, and its gradient in reverse mode.

A segment is a batch of units (clusters or rows of the data) of one level, which have the same g
Gaussian responses observed. Its arrays start at slot `segment` of the flat arrays `ints` and
`reals`. A unit's variables are those responses y, and then its p targets eta: the non-Gaussian
responses' linear predictors, and the random effects that it passes to finer levels. They are

    (y, eta) = offset + L (e, z), with standard normal e and z.

The offset is the regression on the predictors plus the effects of the coarser clusters. L is a
Cholesky factor of the level's covariance, whose pivots are the g responses and then k more
variables. So y determines e, and has the log density -e'e / 2 - sum_c log L[c, c]. The latent z
stays standard normal given y, and eta = base + R z, where R is the last k columns of L and the base
is the rest. `targets` takes it from there. A cluster's effects are its variables less their offset.

Some targets are multiplied by the norm of their loadings while z is computed (`loading_norms`).

`root` is L', (g + k) x (g + p). Matrices of the units' values have a column for each unit, padded
to a multiple of `LANES`. `effects` is effects x all clusters. `moments` starts with the regression
coefficients and the levels' covariances, and `gradient` is laid out like it. A name `d_x` is the
log density's gradient by x.
"""

import math

import numpy as np

from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.gllamm.loading_norms import find_loading_norms, loading_norms_vjp
from pymlfa.kernels.gllamm.moments import Moments, level_covariance
from pymlfa.kernels.gllamm.products import add_row, as_weights, row_dot
from pymlfa.kernels.gllamm.roots import pivoted_root, root_vjp
from pymlfa.kernels.gllamm.targets import TargetState, targets_backward, targets_forward
from pymlfa.kernels.jit import Ints, Reals, inner, leaf
from pymlfa.kernels.pack import matrix_at, vector_at, zero_matrix, zero_vector
from pymlfa.kernels.simd.special import lane_sum
from pymlfa.kernels.simd.vectors import LANES, load, splat, store, zero_lanes

type SegmentState = tuple[Reals, Reals, Reals, Reals, Reals, Reals, TargetState]
"""What the backward pass needs: the root for all of the level's variables, L', e, the loadings'
norms, R' and eta (both times those norms), and the state of `targets_forward`."""


@inner
def _pivot_row(row: int, gaussians: int, pivots: int) -> int:
    """Return the position among the pivots of a row of L'. The last k rows are in reverse.

    The sampler's coordinates w enter eta as R inv(C') w, where C' is upper triangular. In reverse
    order that product stays triangular: it is the Cholesky factor of eta's approximate posterior
    covariance. A unit with much data then has the same meaning of w under any parameters.
    """
    return row if row < gaussians else pivots - 1 - row + gaussians


@inner
def condition_on_gaussians(
    ints: Ints, reals: Reals, segment: int, moments: Moments, effects: Reals
) -> tuple[Reals, Reals, Reals, Reals, Reals]:
    """Condition a segment's variables on the coarser levels' effects and the Gaussian responses.

    Return the root for all of the level's variables; L'; the offsets, (g + p) x units; the
    deviations L (e, 0) from them, of the same shape; and e, g x units.
    """
    header = vector_at(ints, ints, segment + slots.HEADER)
    pivots = vector_at(ints, ints, segment + slots.PIVOTS)
    variables = matrix_at(ints, ints, segment + slots.VARIABLES)
    design = matrix_at(ints, reals, segment + slots.DESIGN)
    responses = matrix_at(ints, reals, segment + slots.RESPONSES)
    links = matrix_at(ints, ints, segment + slots.LINKS).view(np.uint64)
    shares = vector_at(ints, reals, segment + slots.SHARES)
    g, size, chunks = header[slots.GAUSSIANS], len(variables), design.shape[1] // LANES
    level_root = pivoted_root(level_covariance(moments[1], header[slots.SEGMENT_LEVEL]), pivots)
    root, offsets = zero_matrix(len(pivots), size), zero_lanes(size, chunks)
    for i in range(size):
        response = variables[i, 1]
        for c in range(len(pivots)):
            root[c, i] = level_root[_pivot_row(c, g, len(pivots)), variables[i, 0]]
        for j in range(len(design)):
            add_row(offsets, i, moments[0][response, j], design, j)
        # A link is a unit and a coarser cluster that holds this share of the unit's rows.
        for link in range(len(links)):
            offsets[i, links[link, 0]] += shares[link] * effects[response, links[link, 1]]
    deviations, normals = zero_lanes(size, chunks), zero_lanes(g, chunks)
    for c in range(g):
        scale = splat(1 / root[c, c])
        for at in range(0, chunks * LANES, LANES):
            residual = load(responses, c, at) - load(offsets, c, at) - load(deviations, c, at)
            store(normals, c, at, residual * scale)
        for i in range(c, size):
            add_row(deviations, i, root[c, i], normals, c)
    return level_root, root, offsets, deviations, normals


@leaf
def _gaussians_backward(
    ints: Ints,
    reals: Reals,
    segment: int,
    root: Reals,
    normals: Reals,
    d_deviations: Reals,
    d_offsets: Reals,
    d_root: Reals,
    d_coefficients: Reals,
    d_effects: Reals,
) -> float:
    """Return the Gaussian responses' log density, and reverse `condition_on_gaussians`.

    `d_deviations` and `d_offsets` come with the gradients of the rest of the density, and are
    overwritten. The gradients by L', the coefficients and the coarser effects are added.
    """
    rows = vector_at(ints, ints, segment + slots.HEADER)[slots.ROWS]
    variables = matrix_at(ints, ints, segment + slots.VARIABLES)
    design = matrix_at(ints, reals, segment + slots.DESIGN)
    links = matrix_at(ints, ints, segment + slots.LINKS).view(np.uint64)
    shares = vector_at(ints, reals, segment + slots.SHARES)
    log_density = 0.0
    for c in range(len(normals) - 1, -1, -1):
        scale = 1 / root[c, c]
        log_density += rows * math.log(scale) - 0.5 * row_dot(normals, c, normals, c)
        add_row(d_deviations, c, scale, normals, c)
        for i in range(c + 1, len(variables)):
            add_row(d_deviations, c, -scale * root[c, i], d_deviations, i)
        add_row(d_offsets, c, 1.0, d_deviations, c)
        for i in range(c, len(variables)):
            d_root[c, i] += row_dot(d_deviations, i, normals, c)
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
    """Return R', k x p: a copy of L' without the Gaussian responses' rows and columns."""
    part = zero_matrix(len(root) - gaussians, root.shape[1] - gaussians)
    for c in range(len(part)):
        for i in range(part.shape[1]):
            part[c, i] = root[gaussians + c, gaussians + i]
    return part


@inner
def segment_forward(
    ints: Ints,
    reals: Reals,
    segment: int,
    moments: Moments,
    values: Reals,
    latents: Reals,
    effects: Reals,
    expansion: Reals,
) -> SegmentState:
    """Compute the targets from the coordinates `latents`, and write the units' `effects`.

    The coarser levels' effects must be there already. Rows of the data have none to write.
    """
    header = vector_at(ints, ints, segment + slots.HEADER)
    variables = matrix_at(ints, ints, segment + slots.VARIABLES)
    members = vector_at(ints, ints, segment + slots.MEMBERS)
    level_root, root, offsets, deviations, normals = condition_on_gaussians(
        ints, reals, segment, moments, effects
    )
    g = len(normals)
    weights, eta = target_root(root, g), offsets[g:]
    norms = find_loading_norms(ints, reals, segment, values, moments[0], effects, len(eta))
    for i in range(len(eta)):
        if g:
            add_row(eta, i, 1.0, deviations, g + i)
        if norms[0, i]:
            add_row(eta, i, norms[0, i] - 1, eta, i)  # Multiplies the row by the norm.
            for c in range(len(weights)):
                weights[c, i] *= norms[0, i]
    if not header[slots.FULL_RANK]:
        weights = as_weights(weights)
    target_state = targets_forward(ints, reals, segment, weights, eta, latents, expansion)
    if len(members):
        from_latents = target_state[4]
        for i in range(len(variables)):
            if i >= g:
                add_row(deviations, i, 1 / (norms[0, i - g] or 1.0), from_latents, i - g)
            for unit in range(len(members)):
                effects[variables[i, 1], members[unit]] = deviations[i, unit]
    return level_root, root, normals, norms, weights, eta, target_state


@inner
def segment_backward(
    ints: Ints,
    reals: Reals,
    segment: int,
    items: Ints,
    moments: Moments,
    state: SegmentState,
    expansion: Reals,
    gradient: Moments,
    d_values: Reals,
    d_latents: Reals,
    d_effects: Reals,
) -> float:
    """Return the segment's log density, and add its gradients by reversing `segment_forward`.

    `d_effects` must hold the finer levels' gradient by the units' effects, which is passed on too.
    """
    header = vector_at(ints, ints, segment + slots.HEADER)
    variables = matrix_at(ints, ints, segment + slots.VARIABLES)
    members = vector_at(ints, ints, segment + slots.MEMBERS)
    level_root, root, normals, norms, weights, eta, target_state = state
    g, size = len(normals), len(variables)
    k, p, chunks = len(root) - g, size - g, eta.shape[1] // LANES
    d_offsets, d_weights = zero_lanes(size, chunks), zero_matrix(len(weights), weights.shape[1])
    d_eta, d_log_norms = d_offsets[g:], zero_vector(p)
    # A target's effect is eta / norm - offset. The offset's part is subtracted further down.
    for i in range(p):
        scale = 1 / (norms[0, i] or 1.0)
        for unit in range(len(members)):
            d_eta[i, unit] = scale * d_effects[variables[g + i, 1], members[unit]]
        d_log_norms[i] = -row_dot(d_eta, i, eta, i) if norms[0, i] else 0.0
    log_density = targets_backward(
        ints, reals, segment, items, moments, weights, eta, target_state, expansion,
        gradient, d_latents, d_weights, d_eta,
    )  # fmt: skip

    # `d_eta` is now the gradient by the base. Both the base and R' were multiplied by the norms.
    d_deviations, d_root = zero_lanes(size if g else 0, chunks), zero_matrix(g + k, size)
    from_latents, full_rank = target_state[4], header[slots.FULL_RANK]
    for i in range(p):
        norm = norms[0, i] or 1.0
        if norms[0, i]:
            d_log_norms[i] += row_dot(d_eta, i, eta, i) - row_dot(d_eta, i, from_latents, i)
            add_row(d_eta, i, norm - 1, d_eta, i)
        if g:
            add_row(d_deviations, g + i, 1.0, d_eta, i)
        for unit in range(len(members)):
            d_offsets[g + i, unit] -= d_effects[variables[g + i, 1], members[unit]]
        for c in range(k):
            d_weight = d_weights[c, i] if full_rank else lane_sum(load(d_weights, c * p + i, 0))
            d_root[g + c, g + i] = norm * d_weight
            d_log_norms[i] += norm * d_weight * root[g + c, g + i]
    loading_norms_vjp(ints, reals, segment, norms, d_log_norms, d_values, gradient[0], d_effects)
    # A Gaussian response's effect is y - offset.
    for i in range(g):
        for unit in range(len(members)):
            d_offsets[i, unit] -= d_effects[variables[i, 1], members[unit]]
    log_density += _gaussians_backward(
        ints, reals, segment, root, normals, d_deviations, d_offsets, d_root, gradient[0], d_effects
    )
    d_level_root = zero_matrix(g + k, level_root.shape[1])
    for c in range(g + k):
        for i in range(size):
            d_level_root[_pivot_row(c, g, g + k), variables[i, 0]] += d_root[c, i]
    pivots = vector_at(ints, ints, segment + slots.PIVOTS)
    d_covariance = level_covariance(gradient[1], header[slots.SEGMENT_LEVEL])
    root_vjp(level_root, pivots, d_level_root, d_covariance)
    return log_density
