"""Each cluster's own part of the joint density, which `posterior.log_joint` only sums.

It is the prior of the cluster's effects, the likelihood of the responses that are observed at its
level, and the Jacobian of its coordinates. The value leaves out the constants.
"""

import math

from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.gllamm.cells import add_cells
from pymlfa.kernels.gllamm.moments import Moments, group_moments
from pymlfa.kernels.gllamm.segments import Descent, descend
from pymlfa.kernels.gllamm.sign_flips import add_image_weights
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
    descent: Descent,
    log_densities: Reals,
) -> None:
    members = vector_at(ints, ints, segment + slots.MEMBERS)
    _, root, normals, _, _, eta, placement = descent
    for response in range(len(normals)):
        log_sd = math.log(root[response, response])
        for unit in range(len(members)):
            log_densities[members[unit]] -= log_sd + 0.5 * normals[response, unit] ** 2
    if not len(eta):
        return
    _, _, z, log_jacobians, deviations, precision = placement
    chunks, no_gradient = eta.shape[1] // LANES, moments[3][:0]
    work, no_slopes = zero_lanes(families.WORK_ROWS, chunks), zero_lanes(0, chunks)
    add_cells(
        ints, reals, segment, items, moments[2], moments[3], eta, work,
        log_jacobians, no_slopes, no_slopes, no_gradient, no_gradient,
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
        log_densities[members[unit]] += log_jacobians[0, unit] - 0.5 * squares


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
    """Turn one group's coordinates into its clusters' effects, and add their log densities.

    `values`, `coordinates`, `effects` (each x clusters) and `log_densities` have a first axis of
    points. `coefficients` replace those that the values imply, unless empty.
    """
    plan, no_probe = vector_at(ints, ints, block + slots.PLAN), zero_matrix(0, 0)
    items = matrix_at(ints, ints, plan[slots.FIRST_SLOT] + slots.ITEMS)
    for point in range(len(values)):
        moments = group_moments(values[point], ints, reals, block)
        if len(coefficients):
            moments = (coefficients, moments[1], moments[2], moments[3])
        placed = effects[point]
        for number in range(plan[slots.CLUSTER_SEGMENTS]):
            segment = plan[slots.FIRST_SEGMENT] + number * slots.PER_SEGMENT
            descent = descend(
                ints, reals, segment, moments, values[point], coordinates[point], placed, no_probe
            )
            _add_segment(ints, reals, segment, items, moments, descent, log_densities[point])
            if len(vector_at(ints, ints, segment + slots.SIGN_FLIPPED)):
                add_image_weights(ints, reals, segment, moments, placed, log_densities[point])
