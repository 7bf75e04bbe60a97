"""The entry points of the general engine's log density, for PyTensor and for the sampler.

    log posterior = log prior of the parameters + log p(data, latent coordinates | parameters).

The sampler's coordinates are the parameters', then the clusters', and then those of the rows'
sampled variables. `kernels.parameters` gives the prior and turns the parameters' coordinates into
`values`, one for each row of the parameter table. `joint` gives the second term. `ints` and `reals`
hold the model and the data.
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
    precondition,
    report_density,
)
from pymlfa.kernels.general import slots
from pymlfa.kernels.general.joint import log_joint, model_slot
from pymlfa.kernels.jit import Ints, Reals, c_function, inner, kernel, salted
from pymlfa.kernels.pack import vector_at, writable, zero_matrix, zero_vector
from pymlfa.kernels.parameters.intercepts import intercepts_vjp, solve_intercepts
from pymlfa.kernels.parameters.transform import (
    covariances_valid,
    fill_values,
    log_prior,
    parameters_vjp,
)


@inner
def _of_latents(
    values: Reals, latents: Reals, ints: Ints, reals: Reals, d_values: Reals, d_latents: Reals
) -> float:
    """Return the log density of the data and the latent coordinates, and add its gradients."""
    if not covariances_valid(values, ints):
        return -math.inf
    sizes = vector_at(ints, ints, model_slot(ints, slots.SIZES))
    vector, d_vector = (
        zero_matrix(1, sizes[slots.VECTOR_SIZE]),
        zero_matrix(1, sizes[slots.VECTOR_SIZE]),
    )
    for k in range(len(latents)):
        vector[0, k] = latents[k]
    # Not literals, for which the kernel would be compiled again.
    first, apart = 0 * len(vector), not len(vector)
    result = log_joint(values, vector, ints, reals, first, apart, d_values, d_vector, d_values[:0])[
        0
    ]
    for k in range(len(latents)):
        d_latents[k] = d_vector[0, k]
    return result if math.isfinite(result) else -math.inf


@kernel
def joint_and_gradients(
    values: Reals, latents: Reals, ints: Ints, reals: Reals
) -> tuple[float, Reals, Reals]:
    """Return log p(data, latents | values), and its gradients by `values` and by `latents`."""
    d_values, d_latents = zero_vector(len(values)), zero_vector(len(latents))
    result = _of_latents(
        writable(values), writable(latents), writable(ints), writable(reals), d_values, d_latents
    )
    return result, d_values, d_latents


@salted
def _log_posterior(size: int, position: Any, gradient: Any, value: Any, context: Any) -> int:
    """Write the log posterior and its gradient at whitened coordinates, as in `callbacks`."""
    ints, reals, centre, factor, basis, weights = open_context(context)
    x = from_whitened(precondition(numba.carray(position, size), basis, weights), centre, factor)
    count = len(vector_at(ints, ints, common.PARAMETER_CODES))
    result, tape, vectors, cholesky = log_prior(x[:count], ints, reals)
    values = fill_values(tape, ints, reals)
    inverse = solve_intercepts(values, ints, reals)
    d_values, d_x = zero_vector(len(values)), zero_vector(len(x))
    result += _of_latents(values, x[count:], ints, reals, d_values, d_x[count:])
    intercepts_vjp(values, ints, reals, inverse, d_values)
    parameters_vjp(ints, reals, tape, vectors, cholesky, values, d_values, d_x[:count])
    return report_density(result, d_x, context, numba.carray(gradient, size), value)


@functools.cache
def log_posterior() -> Any:
    """The log posterior and its gradient as a C function, compiled or loaded on first use."""
    return c_function(LOG_DENSITY, _log_posterior)
