"""Draw from a prior that has no direct sampler, by a short Markov chain.

`ints` and `reals` hold the priors' arrays, as `kernels.slots` lists them.
"""

import numpy as np

from pymlfa.kernels.jit import Ints, Reals, inner, kernel
from pymlfa.kernels.pack import zero_vector
from pymlfa.kernels.parameters.transform import log_prior
from pymlfa.kernels.slice_sampling import slice_sampler

# The coordinates' prior sds are at most about 1.
_WIDTH = 8.0


@inner
def _log_prior_along(
    step: float, k: int, x: Reals, latest: Reals, ints: Ints, reals: Reals
) -> float:
    """Return the log prior with `step` added to coordinate k, and keep it in `latest[0]`.

    The latest point is the one that was accepted, so a step of 0 needs no evaluation.
    """
    if step != 0:
        start = x[k]
        x[k] = start + step
        latest[0] = log_prior(x, ints, reals)[0]
        x[k] = start
    return latest[0]


_draw_step = slice_sampler(_log_prior_along, allocates=True)


@kernel
def slice_sweeps(x: Reals, ints: Ints, reals: Reals, sweeps: int, rng: np.random.Generator) -> None:
    """Update the unconstrained coordinates `x` in place, by slice sampling one at a time."""
    latest = zero_vector(1)
    latest[0] = log_prior(x, ints, reals)[0]
    for _ in range(sweeps):
        for k in range(len(x)):
            x[k] += _draw_step(rng, _WIDTH, k, x, latest, ints, reals)
