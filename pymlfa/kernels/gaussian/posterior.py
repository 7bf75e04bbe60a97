"""The entry points of the Gaussian kernels: the log posterior, and parts of it.

The log posterior goes from the sampler's whitened coordinates (`kernels.callbacks`) to
unconstrained ones, to the prior and the values of the parameter table (`kernels.parameters`), and
to the likelihood. The gradient goes back the same way. The pack `ints`, `reals` holds the model and
the data.
"""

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
    """Write the log posterior and its gradient. Return 0, or 1 at an invalid point."""
    ints, reals, centre, factor, _, _ = open_context(context)
    x, d_x = from_whitened(numba.carray(position, size), centre, factor), zero_vector(len(centre))
    result, saved, vectors, cholesky = log_prior(x, ints, reals)
    values = fill_values(saved, ints, reals)
    value[0] = -math.inf
    if not covariances_valid(values, ints):
        return 1
    inverse = solve_intercepts(values, ints, reals)
    d_values = zero_vector(len(values))
    result += log_likelihood(values, ints, reals, d_values)
    intercepts_vjp(values, ints, reals, inverse, d_values)
    parameters_vjp(ints, reals, saved, vectors, cholesky, values, d_values, d_x)
    if not (math.isfinite(result) and to_whitened(d_x, factor, numba.carray(gradient, size))):
        return 1
    value[0] = result
    return 0


@functools.cache
def log_posterior() -> Any:
    """Return the log posterior as a C function, which is compiled or loaded on first use."""
    return c_function(LOG_DENSITY, _log_posterior)


@kernel
def constrain_draws(draws: Reals, ints: Ints, reals: Reals, raw: Reals, values: Reals) -> None:
    """Map unconstrained draws, draws x parameters, to `raw` and `values`.

    `raw` is draws x parameters, on the scale of the priors. `values` is draws x table rows.
    """
    for draw in range(len(draws)):
        saved = log_prior(draws[draw], ints, reals)[1]
        draw_values = fill_values(saved, ints, reals)
        solve_intercepts(draw_values, ints, reals)
        for k in range(raw.shape[1]):
            raw[draw, k] = saved[RAW, k]
        for row in range(len(draw_values)):
            values[draw, row] = draw_values[row]


@kernel
def prior_of_draws(draws: Reals, ints: Ints, reals: Reals, out: Reals, gradients: Reals) -> None:
    """Write each unconstrained draw's log prior to `out`, and add its gradient to `gradients`."""
    for draw in range(len(draws)):
        result, saved, vectors, cholesky = log_prior(draws[draw], ints, reals)
        values = fill_values(saved, ints, reals)
        out[draw] = result if covariances_valid(values, ints) else -math.inf
        for value in values:
            out[draw] += 0.0 * value  # NaN if a constraint has no value here
        nothing = zero_vector(len(values))
        parameters_vjp(ints, reals, saved, vectors, cholesky, values, nothing, gradients[draw])


@kernel
def likelihood_and_gradient(values: Reals, ints: Ints, reals: Reals) -> tuple[float, Reals]:
    """Return the log-likelihood at the table's values and its gradient, for PyTensor."""
    table_values, pack_ints, pack_reals = writable(values), writable(ints), writable(reals)
    gradient = zero_vector(len(values))
    if not covariances_valid(table_values, pack_ints):
        return -math.inf, gradient
    return log_likelihood(table_values, pack_ints, pack_reals, gradient), gradient
