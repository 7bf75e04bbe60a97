"""Compute a segment's targets from the sampler's coordinates, and then their density and gradient.

A segment is a batch of units (clusters or rows of the data), whose arrays start at slot `segment`
of the flat arrays `ints` and `reals`. A unit's p targets are its non-Gaussian responses' linear
predictors and its random effects:

    eta = base + R z, with k standard normal z.

The sampler moves w, which is z standardised by an approximation to its conditional posterior
(`partial_noncentering`, or `full_rank` where R is invertible). Each unit adds to the log density

    log p(non-Gaussian responses | eta) - z'z / 2 + log|dz / dw|.

If the segment has a quadrature grid, z is integrated out instead, and there is no w.

`eta` is p x units. `root` holds R[i, c] in row c p + i, with a column for each unit or `LANES`
columns that serve all. For a full-rank segment it is the plain matrix R'. `expansion` is empty,
except while `engines.gllamm.pseudo_observations` fits the approximation: then it supplies a
perturbation of each target, and receives the targets' values and derivatives.
"""

from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.gllamm.cells import add_cells
from pymlfa.kernels.gllamm.full_rank import full_rank_deviations, full_rank_vjp
from pymlfa.kernels.gllamm.moments import Moments
from pymlfa.kernels.gllamm.partial_noncentering import (
    empty_factors,
    factorize,
    noncentering_vjp,
    to_latents,
)
from pymlfa.kernels.gllamm.products import add_combinations, add_row, combinations_vjp, row_dot
from pymlfa.kernels.gllamm.quadrature import integrate
from pymlfa.kernels.gllamm.ridge_reparameterization import (
    Ridges,
    ridge_terms_vjp,
    subtract_ridge_terms,
)
from pymlfa.kernels.jit import Ints, Reals, inner
from pymlfa.kernels.pack import matrix_at, vector_at
from pymlfa.kernels.responses import densities as families
from pymlfa.kernels.simd.vectors import LANES, empty_lanes, zero_lanes

type TargetState = tuple[Reals, Reals, Reals, Reals, Reals, Reals]
"""What the backward pass needs: the Cholesky factors of the change of variables, w, z, each unit's
log Jacobian, eta - base, and inv(RR'). The last is set only for a full-rank segment, which also has
R z in place of z, and -log|R| in its log Jacobians."""


@inner
def _ridges(ints: Ints, reals: Reals, segment: int, eta: Reals) -> Ridges:
    indices = matrix_at(ints, ints, segment + slots.RIDGES)
    return indices, matrix_at(ints, reals, segment + slots.RIDGE_CENTRES), eta


@inner
def targets_forward(
    ints: Ints,
    reals: Reals,
    segment: int,
    root: Reals,
    eta: Reals,
    latents: Reals,
    expansion: Reals,
) -> TargetState:
    """Add R z to `eta`, which holds the base. `latents` holds the w of all segments."""
    header = vector_at(ints, ints, segment + slots.HEADER)
    precision = matrix_at(ints, reals, segment + slots.PRECISION)
    score = matrix_at(ints, reals, segment + slots.SCORE)
    units, k = header[slots.UNITS], header[slots.LATENTS]
    p, chunks = len(eta), eta.shape[1] // LANES
    if not p or len(vector_at(ints, ints, segment + slots.NODES)):
        return root, root, root, root, eta[:0], root  # Nothing is sampled: placeholders.
    w, z, log_p = zero_lanes(k, chunks), zero_lanes(k, chunks), zero_lanes(1, chunks)
    deviations = zero_lanes(p, chunks)
    for c in range(k):
        coordinates = latents[header[slots.FIRST_LATENT] + c * units :]
        for unit in range(units):
            w[c, unit] = coordinates[unit]
    if header[slots.FULL_RANK]:
        factors, prior_precision = full_rank_deviations(root, precision, score, eta, w, z, log_p)
        for i in range(p):
            add_row(deviations, i, 1.0, z, i)
    else:
        factors, prior_precision = empty_factors(k, p, chunks if k else 0), root
        factorize(root, precision, score, eta, factors, log_p)
        to_latents(factors, w, z)
        add_combinations(deviations, root, z)
    for i in range(p):
        if expansion.shape[1]:
            for unit in range(units):
                at = header[slots.EXPANSION_START] + i * units + unit
                deviations[i, unit] += expansion[slots.PERTURBATION, at]
        add_row(eta, i, 1.0, deviations, i)
    subtract_ridge_terms(_ridges(ints, reals, segment, eta), deviations)
    subtract_ridge_terms(_ridges(ints, reals, segment, eta), eta)
    return factors, w, z, log_p, deviations, prior_precision


@inner
def targets_backward(
    ints: Ints,
    reals: Reals,
    segment: int,
    items: Ints,
    moments: Moments,
    root: Reals,
    eta: Reals,
    state: TargetState,
    expansion: Reals,
    gradient: Moments,
    d_latents: Reals,
    d_root: Reals,
    d_eta: Reals,
) -> float:
    """Return the log density of the non-Gaussian responses and of w, and add its gradients.

    `items` describes the non-Gaussian responses. `moments` ends with their thresholds and their
    other parameters, and `gradient` is laid out like it. `d_eta` comes as the finer levels'
    gradient by the targets, and leaves as the whole gradient by the base.
    """
    header = vector_at(ints, ints, segment + slots.HEADER)
    factors, w, z, log_p, deviations, prior_precision = state
    units, k = header[slots.UNITS], header[slots.LATENTS]
    p, chunks = len(eta), eta.shape[1] // LANES
    if not p:
        return 0.0
    if len(vector_at(ints, ints, segment + slots.NODES)):
        return integrate(
            ints, reals, segment, items, moments[2], moments[3], root, eta,
            (gradient[2], gradient[3], d_root, d_eta), expansion[:0],
        )  # fmt: skip
    work = empty_lanes(families.WORK_ROWS, chunks)
    curvature = zero_lanes(p if expansion.shape[1] else 0, chunks)
    add_cells(
        ints, reals, segment, items, moments[2], moments[3], eta, work,
        log_p, d_eta, curvature, gradient[2], gradient[3],
    )  # fmt: skip
    ridges = _ridges(ints, reals, segment, eta)
    ridge_terms_vjp(ridges, d_eta)
    for i in range(len(curvature)):
        for unit in range(units):
            at = header[slots.EXPANSION_START] + i * units + unit
            expansion[slots.ETA, at], expansion[slots.D_ETA, at] = eta[i, unit], d_eta[i, unit]
            expansion[slots.CURVATURE, at] = curvature[i, unit]
    d_w, log_density = zero_lanes(k, chunks), 0.0
    if header[slots.FULL_RANK]:
        log_density = full_rank_vjp(
            root, factors, prior_precision, z, deviations, ridges, d_w, d_root, d_eta
        )
    else:
        # `d_w` holds the gradient by z until the last step.
        combinations_vjp(d_eta, root, z, d_root, d_w)
        for c in range(k):
            add_row(d_w, c, -1.0, z, c)
            log_density -= 0.5 * row_dot(z, c, z, c)
        noncentering_vjp(factors, w, d_w, d_root, d_eta)
    for unit in range(units):
        log_density += log_p[0, unit]
    for c in range(k):
        d_coordinates = d_latents[header[slots.FIRST_LATENT] + c * units :]
        for unit in range(units):
            d_coordinates[unit] = d_w[c, unit]
    return log_density
