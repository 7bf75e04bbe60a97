"""Compute each cluster's term of the joint log density, which `posterior.log_joint` only sums.

The term is the log of the prior of the cluster's random effects, of the likelihood of the responses
that are observed at its level, and of the Jacobian from the sampler's coordinates to the effects.
The rows' likelihood and all constants are left out. Importance sampling needs these terms, to
integrate the effects out one outermost cluster at a time.

The flat arrays `ints` and `reals` hold the model and the data, in the slots that `slots` lists. A
segment is a batch of clusters of one level, which are its units.
"""

import math

from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.gllamm.cells import add_cells
from pymlfa.kernels.gllamm.moments import Moments, group_moments
from pymlfa.kernels.gllamm.segments import SegmentState, segment_forward
from pymlfa.kernels.gllamm.sign_flips import add_sign_corrections
from pymlfa.kernels.jit import Ints, Reals, inner, kernel
from pymlfa.kernels.pack import matrix_at, vector_at, zero_matrix
from pymlfa.kernels.responses import densities as families
from pymlfa.kernels.simd.vectors import LANES, zero_lanes


@inner
def _add_segment(
    ints: Ints,
    reals: Reals,
    segment: int,
    items: Ints,
    moments: Moments,
    state: SegmentState,
    log_densities: Reals,
) -> None:
    """Add each unit's term to its entry of `log_densities`, given the segment's forward pass.

    The prior is -z'z / 2 for standard normal latent variables z. A full-rank segment has -d'Qd / 2,
    for its deviations d from their conditional mean and their precision Q.
    """
    members = vector_at(ints, ints, segment + slots.MEMBERS)
    _, root, normals, _, _, eta, target_state = state
    for response in range(len(normals)):
        log_sd = math.log(root[response, response])
        for unit in range(len(members)):
            log_densities[members[unit]] -= log_sd + 0.5 * normals[response, unit] ** 2
    if not len(eta):
        return
    # `log_p` holds the log Jacobians, and gains the non-Gaussian responses' log-likelihoods.
    _, _, z, log_p, deviations, precision = target_state
    chunks, no_gradient = eta.shape[1] // LANES, moments[3][:0]
    work, no_slopes = zero_lanes(families.WORK_ROWS, chunks), zero_lanes(0, chunks)
    add_cells(
        ints, reals, segment, items, moments[2], moments[3], eta, work,
        log_p, no_slopes, no_slopes, no_gradient, no_gradient,
    )  # fmt: skip
    full_rank = vector_at(ints, ints, segment + slots.HEADER)[slots.FULL_RANK]
    for unit in range(len(members)):
        squares = 0.0
        for i in range(len(z)):
            if full_rank:
                for j in range(len(z)):
                    squares += deviations[i, unit] * precision[i, j] * deviations[j, unit]
            else:
                squares += z[i, unit] ** 2
        log_densities[members[unit]] += log_p[0, unit] - 0.5 * squares


@kernel
def place_clusters(
    values: Reals,
    coordinates: Reals,
    ints: Ints,
    reals: Reals,
    block: int,
    coefficients: Reals,
    effects: Reals,
    log_densities: Reals,
) -> None:
    """Turn one group's coordinates into its clusters' effects, and add each cluster's term.

    `values` (of the parameter table) and `coordinates` have a row for each point. `effects` is
    points x effects x clusters, and `log_densities` is points x clusters. `block` is the group's
    first slot. The regression `coefficients` replace those that the values imply, unless empty.
    """
    group_header, no_expansion = vector_at(ints, ints, block + slots.PLAN), zero_matrix(0, 0)
    items = matrix_at(ints, ints, group_header[slots.FIRST_SLOT] + slots.ITEMS)
    for point in range(len(values)):
        moments = group_moments(values[point], ints, reals, block)
        if len(coefficients):
            moments = (coefficients, moments[1], moments[2], moments[3])
        for number in range(group_header[slots.CLUSTER_SEGMENTS]):
            segment = group_header[slots.FIRST_SEGMENT] + number * slots.PER_SEGMENT
            state = segment_forward(
                ints, reals, segment, moments,
                values[point], coordinates[point], effects[point], no_expansion,
            )  # fmt: skip
            _add_segment(ints, reals, segment, items, moments, state, log_densities[point])
            if len(vector_at(ints, ints, segment + slots.SIGN_FLIPPED)):
                add_sign_corrections(
                    ints, reals, segment, moments, effects[point], log_densities[point]
                )
