"""The entry points of the generalised model's density.

Its coordinates are the parameters, then the w of the clusters, then the w of the rows. The value
leaves out the constants.
"""

import functools
import math
from typing import Any

import numba

from pymlfa.kernels import slots as common
from pymlfa.kernels.autodiff import slots as tape_slots
from pymlfa.kernels.autodiff.tape import run_tape, tape_vjp
from pymlfa.kernels.callbacks import (
    LOG_DENSITY,
    from_whitened,
    open_context,
    precondition,
    report_density,
)
from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.gllamm.moments import Moments, group_moments, group_vjp, zero_moments
from pymlfa.kernels.gllamm.segments import ascend, descend
from pymlfa.kernels.gllamm.sign_flips import choose_images, sum_images
from pymlfa.kernels.gllamm.targets import place_targets, weigh_targets
from pymlfa.kernels.jit import Ints, Reals, c_function, inner, kernel, salted
from pymlfa.kernels.pack import matrix_at, vector_at, writable, zero_matrix, zero_vector
from pymlfa.kernels.parameters.intercepts import intercepts_vjp, solve_intercepts
from pymlfa.kernels.parameters.moments import block_slot
from pymlfa.kernels.parameters.transform import (
    covariances_valid,
    fill_values,
    log_prior,
    parameters_vjp,
)
from pymlfa.kernels.simd.vectors import LANES, zero_lanes


@inner
def _varying_rows(
    ints: Ints,
    reals: Reals,
    segment: int,
    items: Ints,
    moments: Moments,
    values: Reals,
    latents: Reals,
    effects: Reals,
    probe: Reals,
    gradient: Moments,
    d_values: Reals,
    d_latents: Reals,
    d_effects: Reals,
) -> float:
    header = vector_at(ints, ints, segment + slots.HEADER)
    registers, outputs = run_tape(ints, reals, segment, values, moments[3], effects)
    pulls = zero_lanes(len(outputs), outputs.shape[1] // LANES)
    end = 1 + (len(outputs) - 1) // (1 + header[slots.LATENTS])
    eta, root = outputs[1:end], outputs[end:]
    placement = place_targets(ints, reals, segment, root, eta, latents, probe)
    result = weigh_targets(
        ints, reals, segment, items, moments, root, eta, placement, probe,
        gradient, d_latents, pulls[end:], pulls[1:end],
    )  # fmt: skip
    for unit in range(header[slots.UNITS]):
        result += outputs[0, unit]
        pulls[0, unit] = 1.0
    tape_vjp(ints, reals, segment, registers, pulls, d_values, gradient[3], d_effects)
    return result


@inner
def _report_effects(
    ints: Ints, reals: Reals, plan: Ints, moments: Moments, effects: Reals, out: Reals
) -> None:
    first = plan[slots.FIRST_CLUSTER]
    for number in range(plan[slots.CLUSTER_SEGMENTS]):
        segment = plan[slots.FIRST_SEGMENT] + number * slots.PER_SEGMENT
        if len(vector_at(ints, ints, segment + slots.SIGN_FLIPPED)):
            choose_images(ints, reals, segment, moments, effects, out[len(out) - 1][first:])
    for effect in range(len(out) - 1):
        for cluster in range(effects.shape[1]):
            out[effect, first + cluster] = effects[effect, cluster]


@kernel
def log_joint(
    values: Reals,
    latents: Reals,
    ints: Ints,
    reals: Reals,
    d_values: Reals,
    d_latents: Reals,
    probe: Reals,
    every_effect: Reals,
) -> float:
    """Return the log density of the data and the latent coordinates, and add its gradients.

    `probe` may be empty. If `every_effect` is not, fill it as effects x clusters, and stop there.
    Its further last row has a uniform number for each cluster, which chooses the mirror image.
    """
    sizes, result = vector_at(ints, ints, common.SIZES), 0.0
    if not covariances_valid(values, ints):
        return -math.inf
    for group in range(sizes[0]):
        block = block_slot(sizes[1], group, 0)
        plan = vector_at(ints, ints, block + slots.PLAN)
        items = matrix_at(ints, ints, plan[slots.FIRST_SLOT] + slots.ITEMS)
        moments, gradient = group_moments(values, ints, reals, block), zero_moments(ints, block)
        effects = zero_matrix(len(moments[0]), plan[slots.CLUSTER_COUNT])
        d_effects = zero_matrix(len(moments[0]), plan[slots.CLUSTER_COUNT])
        # The segments stand from the coarsest level to the rows: down through them, then back up.
        first, step = plan[slots.FIRST_SEGMENT], slots.PER_SEGMENT
        descents = [
            descend(ints, reals, first + number * step, moments, values, latents, effects, probe)
            for number in range(plan[slots.CLUSTER_SEGMENTS])
        ]
        if len(every_effect):
            _report_effects(ints, reals, plan, moments, effects, every_effect)
            continue
        for number in range(plan[slots.SEGMENT_COUNT] - 1, -1, -1):
            segment = first + number * step
            if len(vector_at(ints, ints, segment + tape_slots.OUTPUTS)):
                result += _varying_rows(
                    ints, reals, segment, items, moments, values, latents, effects, probe,
                    gradient, d_values, d_latents, d_effects,
                )  # fmt: skip
                continue
            if len(vector_at(ints, ints, segment + slots.SIGN_FLIPPED)):
                result += sum_images(ints, reals, segment, moments, effects, gradient, d_effects)
            if number < len(descents):
                descent = descents[number]
            else:
                descent = descend(ints, reals, segment, moments, values, latents, effects, probe)
            result += ascend(
                ints,
                reals,
                segment,
                items,
                moments,
                descent,
                probe,
                gradient,
                d_values,
                d_latents,
                d_effects,
            )
        group_vjp(values, ints, reals, block, moments[3], gradient, d_values)
    return result if math.isfinite(result) else -math.inf


@kernel
def joint_and_gradients(
    values: Reals, latents: Reals, ints: Ints, reals: Reals
) -> tuple[float, Reals, Reals]:
    d_values, d_latents, nothing = (
        zero_vector(len(values)),
        zero_vector(len(latents)),
        zero_matrix(0, 0),
    )
    result = log_joint(
        writable(values), writable(latents), writable(ints), writable(reals),
        d_values, d_latents, nothing, nothing,
    )  # fmt: skip
    return result, d_values, d_latents


@salted
def _log_posterior(size: int, position: Any, gradient: Any, value: Any, context: Any) -> int:
    ints, reals, centre, factor, basis, weights = open_context(context)
    x = from_whitened(precondition(numba.carray(position, size), basis, weights), centre, factor)
    count, nothing = len(vector_at(ints, ints, common.PARAMETER_CODES)), zero_matrix(0, 0)
    result, tape, vectors, cholesky = log_prior(x[:count], ints, reals)
    values = fill_values(tape, ints, reals)
    inverse = solve_intercepts(values, ints, reals)
    d_values, d_x = zero_vector(len(values)), zero_vector(len(x))
    result += log_joint(values, x[count:], ints, reals, d_values, d_x[count:], nothing, nothing)
    intercepts_vjp(values, ints, reals, inverse, d_values)
    parameters_vjp(ints, reals, tape, vectors, cholesky, values, d_values, d_x[:count])
    return report_density(result, d_x, context, numba.carray(gradient, size), value)


@functools.cache
def log_posterior() -> Any:
    """The log posterior and its gradient as a C function, compiled or loaded on first use."""
    return c_function(LOG_DENSITY, _log_posterior)
