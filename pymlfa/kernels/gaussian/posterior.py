"""The entry points of the latent variable model's kernels."""

import functools
import math
from typing import Any

import numba

from pymlfa.kernels.callbacks import LOG_DENSITY, from_whitened, open_context, to_whitened
from pymlfa.kernels.gaussian.likelihood import log_likelihood
from pymlfa.kernels.jit import Ints, Reals, c_function, kernel, salted
from pymlfa.kernels.pack import writable, zero_vector
from pymlfa.kernels.parameters.intercepts import intercepts_vjp, solve_intercepts
from pymlfa.kernels.parameters.transform import (
    RAW,
    covariances_valid,
    fill_values,
    log_prior,
    parameters_vjp,
)


@salted
def _log_posterior(size: int, position: Any, gradient: Any, value: Any, context: Any) -> int:
    ints, reals, centre, factor, _, _ = open_context(context)
    x, d_x = from_whitened(numba.carray(position, size), centre, factor), zero_vector(len(centre))
    result, tape, vectors, cholesky = log_prior(x, ints, reals)
    values = fill_values(tape, ints, reals)
    value[0] = -math.inf
    if not covariances_valid(values, ints):
        return 1
    inverse = solve_intercepts(values, ints, reals)
    d_values = zero_vector(len(values))
    result += log_likelihood(values, ints, reals, d_values)
    intercepts_vjp(values, ints, reals, inverse, d_values)
    parameters_vjp(ints, reals, tape, vectors, cholesky, values, d_values, d_x)
    if not (math.isfinite(result) and to_whitened(d_x, factor, numba.carray(gradient, size))):
        return 1
    value[0] = result
    return 0


@functools.cache
def log_posterior() -> Any:
    """The log posterior and its gradient as a C function, compiled or loaded on first use."""
    return c_function(LOG_DENSITY, _log_posterior)


@kernel
def constrain_draws(draws: Reals, ints: Ints, reals: Reals, raw: Reals, values: Reals) -> None:
    """Write each draw's raw variables and table values."""
    for draw in range(len(draws)):
        tape = log_prior(draws[draw], ints, reals)[1]
        own = fill_values(tape, ints, reals)
        solve_intercepts(own, ints, reals)
        for k in range(raw.shape[1]):
            raw[draw, k] = tape[RAW, k]
        for row in range(len(own)):
            values[draw, row] = own[row]


@kernel
def likelihood_and_gradient(values: Reals, ints: Ints, reals: Reals) -> tuple[float, Reals]:
    """The likelihood alone, for PyTensor."""
    own, own_ints, own_reals = writable(values), writable(ints), writable(reals)
    gradient = zero_vector(len(values))
    if not covariances_valid(own, own_ints):
        return -math.inf, gradient
    return log_likelihood(own, own_ints, own_reals, gradient), gradient
