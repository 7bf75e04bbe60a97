"""The entry points of the generalised model's density.

Its coordinates are the parameters, then the w of the clusters, then the w of the rows. The value
leaves out the constants.
"""

import functools
import math
from typing import Any

import numba

from pymlfa.kernels import slots as common
from pymlfa.kernels.callbacks import (
    LOG_DENSITY,
    from_whitened,
    open_context,
    stretched,
    to_whitened,
)
from pymlfa.kernels.generalized import slots
from pymlfa.kernels.generalized.moments import group_moments, pull_group, zero_moments
from pymlfa.kernels.generalized.segments import run_segment
from pymlfa.kernels.intercepts import pull_intercepts, solve_intercepts
from pymlfa.kernels.jit import OPTIONS, Ints, Reals, kernel, salted
from pymlfa.kernels.pack import matrix_at, vector_at, writable, zero_matrix, zero_vector
from pymlfa.kernels.parameters import covariances_valid, fill_values, log_prior, pull_parameters
from pymlfa.kernels.structure import block_slot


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

    `probe` may be empty. If `every_effect` is not, fill it as responses x clusters, and stop there.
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
        count = plan[slots.SEGMENT_COUNT]
        # The segments stand from the coarsest level to the rows: down through them, then back up.
        for step in range(count if len(every_effect) else 2 * count):
            descending = step < count
            number = step if descending else 2 * count - 1 - step
            segment = plan[slots.FIRST_SEGMENT] + number * slots.PER_SEGMENT
            if not descending or len(vector_at(ints, ints, segment + slots.MEMBERS)):
                result += run_segment(
                    ints, reals, segment, items, moments, latents, effects, probe,
                    gradient, d_latents, d_effects, descending,
                )  # fmt: skip
        for response in range(len(every_effect)):
            for cluster in range(effects.shape[1]):
                at = plan[slots.FIRST_CLUSTER] + cluster
                every_effect[response, at] = effects[response, cluster]
        if not len(every_effect):
            pull_group(values, ints, reals, block, moments[3], gradient, d_values)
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
    ints, reals, centre, factor, basis, stretches = open_context(context)
    x = from_whitened(stretched(numba.carray(position, size), basis, stretches), centre, factor)
    count, nothing = len(vector_at(ints, ints, common.PARAMETER_CODES)), zero_matrix(0, 0)
    result, tape, vectors, cholesky = log_prior(x[:count], ints, reals)
    values = fill_values(tape, ints, reals)
    inverse = solve_intercepts(values, ints, reals)
    d_values, d_x = zero_vector(len(values)), zero_vector(len(x))
    result += log_joint(values, x[count:], ints, reals, d_values, d_x[count:], nothing, nothing)
    pull_intercepts(values, ints, reals, inverse, d_values)
    pull_parameters(ints, reals, tape, vectors, cholesky, values, d_values, d_x[:count])
    value[0] = -math.inf
    if not (to_whitened(d_x, factor, x) and math.isfinite(result)):
        return 1
    d_position = stretched(x, basis, stretches)
    for k in range(size):
        gradient[k] = d_position[k]
    value[0] = result
    return 0


@functools.cache
def log_posterior() -> Any:
    """The log posterior and its gradient as a C function, compiled or loaded on first use."""
    return numba.cfunc(LOG_DENSITY, **OPTIONS)(_log_posterior)
