"""Draw the latent variables and missing cells given the data, under each draw of the parameters.

A fit keeps no row's latent values, so a Gibbs chain draws them again. A sweep updates them all
once. The number of sweeps for each draw is found by coupling: two chains with different starts and
the same random numbers have forgotten their starts once they meet. A draw of the parameters has a
value for each row of the parameter table.
"""

import copy
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymlfa.engines.gibbs.layout import Layout
from pymlfa.engines.gibbs.moves import Noise, of_level, sweep_latents
from pymlfa.errors import ConvergenceWarning, warn
from pymlfa.kernels.gibbs.records import State
from pymlfa.kernels.jit import Reals

_MOST_SWEEPS = 2000  # Chains that have not met by then get a warning.
_MET_IN_SDS = 0.05  # Two chains have met when no residual differs by more.


@dataclass(frozen=True)
class Mirrored:
    """Antithetic random numbers: 1 - u for each uniform u, and -z for each normal z.

    If all responses are Gaussian, a chain and its antithetic one average to the exact mean.
    """

    rng: np.random.Generator

    def random(self, size: Any) -> Any:
        return 1 - self.rng.random(size)

    def standard_normal(self, size: Any) -> Any:
        return -self.rng.standard_normal(size)


def forgetting_time(layout: Layout, draws: Reals, rng: np.random.Generator) -> int:
    """Return how many sweeps a chain needs to forget its start, as the median over `draws`.

    A single draw with a nearly singular covariance can take far longer.
    """
    sweeps = statistics.median_low(_meeting_time(layout, values, rng) for values in draws)
    if sweeps == _MOST_SWEEPS:
        warn(
            "The latent variables mix so slowly that successive draws of them are not independent. "
            "Look for categorical responses that nearly determine each other, and drop one.",
            ConvergenceWarning,
        )
    return sweeps


def _meeting_time(layout: Layout, values: Reals, rng: np.random.Generator) -> int:
    """Return the sweeps until two chains with the same random numbers meet in every cell."""
    parameters = layout.structure.parameters(values)
    states = [layout.state(parameters, layout.simulated(parameters, rng)) for _ in range(2)]
    noises = rng, copy.deepcopy(rng)
    for sweeps in range(1, _MOST_SWEEPS):
        for state, noise in zip(states, noises, strict=True):
            sweep_latents(layout, state, noise)
        levels = ([of_level(state, k) for state in states] for k in range(layout.top + 1))
        if all(
            (abs(first - second).max(axis=1) < _MET_IN_SDS * np.sqrt(np.diag(covariance))).all()
            for (covariance, first), (_, second) in levels
        ):
            return sweeps
    return _MOST_SWEEPS


def follow(layout: Layout, values: Reals, sweeps: int, noise: Noise) -> Iterator[State]:
    """Yield a state for each draw in `values`, `sweeps` sweeps after the one before."""
    state = None
    for draw in values:
        # The first start is further off than a draw under other parameters.
        count = 2 * sweeps if state is None else sweeps
        state = layout.state(layout.structure.parameters(draw), state)
        for _ in range(count):
            sweep_latents(layout, state, noise)
        yield state
