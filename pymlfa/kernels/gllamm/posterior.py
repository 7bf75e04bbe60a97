"""The log posterior of a generalised linear latent and mixed model, and its gradient.

The model is that of Rabe-Hesketh, Skrondal and Pickles (2004): Gaussian and other responses,
with latent variables at the level of the rows and at any number of cluster levels. The coordinates
are the parameters, then the clusters' w, then the rows' w. Each w is a latent variable that is
sampled, standardised by an approximation to its conditional posterior. Constants are left out.

The flat arrays `ints` and `reals` hold the model and the data, in the slots that `slots` lists.
Each group's data are divided into segments, which are batches of clusters or of rows. A forward
pass runs from the coarsest level down, and turns each w into the clusters' random effects. A
backward pass runs from the rows up, and adds each segment's log density and gradient.

`values` are those of the parameter table. `moments` is what they imply for a group: its regression
coefficients, its levels' covariances, and its non-Gaussian responses' thresholds and other
parameters. A name `d_x` is the log density's gradient by x, and `gradient` is that by the moments.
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
from pymlfa.kernels.gllamm.segments import segment_backward, segment_forward
from pymlfa.kernels.gllamm.sign_flips import draw_signs, total_sign_correction
from pymlfa.kernels.gllamm.targets import targets_backward, targets_forward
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
    expansion: Reals,
    gradient: Moments,
    d_values: Reals,
    d_latents: Reals,
    d_effects: Reals,
) -> float:
    """Return the log density of a segment of rows whose paths vary, and add its gradients.

    Its algebra is a tape, a recorded list of scalar operations. For each unit the tape gives the
    Gaussian responses' log density, then the p means of the non-Gaussian responses' linear
    predictors, and then a k x p root of their covariance.
    """
    header = vector_at(ints, ints, segment + slots.HEADER)
    registers, outputs = run_tape(ints, reals, segment, values, moments[3], effects)
    d_outputs = zero_lanes(len(outputs), outputs.shape[1] // LANES)
    end = 1 + (len(outputs) - 1) // (1 + header[slots.LATENTS])
    eta, root = outputs[1:end], outputs[end:]
    state = targets_forward(ints, reals, segment, root, eta, latents, expansion)
    result = targets_backward(
        ints, reals, segment, items, moments, root, eta, state, expansion,
        gradient, d_latents, d_outputs[end:], d_outputs[1:end],
    )  # fmt: skip
    for unit in range(header[slots.UNITS]):
        result += outputs[0, unit]
        d_outputs[0, unit] = 1.0
    tape_vjp(ints, reals, segment, registers, d_outputs, d_values, gradient[3], d_effects)
    return result


@inner
def _report_effects(
    ints: Ints, reals: Reals, group_header: Ints, moments: Moments, effects: Reals, out: Reals
) -> None:
    """Draw the signs of one group's `effects`, and copy them to its columns of `out`."""
    first = group_header[slots.FIRST_CLUSTER]
    for number in range(group_header[slots.CLUSTER_SEGMENTS]):
        segment = group_header[slots.FIRST_SEGMENT] + number * slots.PER_SEGMENT
        if len(vector_at(ints, ints, segment + slots.SIGN_FLIPPED)):
            draw_signs(ints, reals, segment, moments, effects, out[len(out) - 1][first:])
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
    expansion: Reals,
    all_effects: Reals,
) -> float:
    """Return log p(data, w | values), add its gradient to `d_values` and write that by w.

    `latents` holds w. The last two arrays are usually empty:

    * `expansion` perturbs the units' effects and linear predictors, and receives the derivatives by
      them, for `engines.gllamm.pseudo_observations`.
    * `all_effects`, (effects + 1) x clusters, receives the clusters' effects, and then no density
      is computed. Its last row gives each cluster a uniform number, which chooses its signs.
    """
    sizes, result = vector_at(ints, ints, common.SIZES), 0.0
    if not covariances_valid(values, ints):
        return -math.inf
    for group in range(sizes[0]):
        block = block_slot(sizes[1], group, 0)
        group_header = vector_at(ints, ints, block + slots.PLAN)
        items = matrix_at(ints, ints, group_header[slots.FIRST_SLOT] + slots.ITEMS)
        moments, gradient = group_moments(values, ints, reals, block), zero_moments(ints, block)
        effects = zero_matrix(len(moments[0]), group_header[slots.CLUSTER_COUNT])
        d_effects = zero_matrix(len(moments[0]), group_header[slots.CLUSTER_COUNT])
        # The segments are ordered from the coarsest level to the rows.
        first, step = group_header[slots.FIRST_SEGMENT], slots.PER_SEGMENT
        states = [
            segment_forward(
                ints, reals, first + number * step, moments, values, latents, effects, expansion
            )
            for number in range(group_header[slots.CLUSTER_SEGMENTS])
        ]
        if len(all_effects):
            _report_effects(ints, reals, group_header, moments, effects, all_effects)
            continue
        for number in range(group_header[slots.SEGMENT_COUNT] - 1, -1, -1):
            segment = first + number * step
            if len(vector_at(ints, ints, segment + tape_slots.OUTPUTS)):
                result += _varying_rows(
                    ints, reals, segment, items, moments, values, latents, effects, expansion,
                    gradient, d_values, d_latents, d_effects,
                )  # fmt: skip
                continue
            if len(vector_at(ints, ints, segment + slots.SIGN_FLIPPED)):
                result += total_sign_correction(
                    ints, reals, segment, moments, effects, gradient, d_effects
                )
            if number < len(states):
                state = states[number]
            else:
                # Nothing depends on a segment of rows, so its forward pass can wait until now.
                state = segment_forward(
                    ints, reals, segment, moments, values, latents, effects, expansion
                )
            result += segment_backward(
                ints, reals, segment, items, moments, state, expansion,
                gradient, d_values, d_latents, d_effects,
            )  # fmt: skip
        group_vjp(values, ints, reals, block, moments[3], gradient, d_values)
    return result if math.isfinite(result) else -math.inf


@kernel
def joint_and_gradients(
    values: Reals, latents: Reals, ints: Ints, reals: Reals
) -> tuple[float, Reals, Reals]:
    """Return `log_joint` and its gradients by the values and by w. The arrays may be read-only."""
    d_values, d_latents = zero_vector(len(values)), zero_vector(len(latents))
    nothing = zero_matrix(0, 0)
    result = log_joint(
        writable(values), writable(latents), writable(ints), writable(reals),
        d_values, d_latents, nothing, nothing,
    )  # fmt: skip
    return result, d_values, d_latents


@salted
def _log_posterior(size: int, position: Any, gradient: Any, value: Any, context: Any) -> int:
    """Write the log prior plus `log_joint`, and its gradient, at the sampler's whitened point."""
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
    """Return the log posterior as a C function for a sampler, compiled or loaded on first use."""
    return c_function(LOG_DENSITY, _log_posterior)
