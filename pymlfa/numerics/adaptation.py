"""Tune the step size of NUTS, and a scale for each coordinate, during the warm-up."""

import math

import numpy as np

from pymlfa.kernels.jit import Reals

_FIRST_STEP_SIZE = 0.25
# Hoffman and Gelman's gamma, t0 and kappa.
_SHRINKAGE, _DELAY, _DECAY = 0.05, 10, 0.75
_WINDOW_ENDS = (0.15, 0.4, 0.75)
"""The shares of the warm-up at which the scales are renewed. The rest tunes the step size alone."""
_FEWEST_IN_WINDOW = 10


class Adaptation:
    """The tuning of one chain, over a warm-up of so many `transitions`.

    The step size follows dual averaging (Hoffman and Gelman, 2014) towards the target acceptance
    rate. A coordinate's scale is the root of its draws' sd over its gradients' sd, as in nutpie.
    That is exact for a normal posterior after only a few draws.
    """

    def __init__(self, size: int, transitions: int, target_accept: float) -> None:
        self.scales, self.renewals = np.ones(size), 0
        self.step_size = self.mean_step_size = _FIRST_STEP_SIZE
        self._remaining, self._target_accept = transitions, target_accept
        self._renew_at = {transitions - round(share * transitions) for share in _WINDOW_ENDS}
        self._window: list[Reals] = []
        self._restart()

    def _restart(self) -> None:
        self._count, self._shortfall, self._centre = 0, 0.0, math.log(2 * self.mean_step_size)

    def update(self, position: Reals, gradient: Reals, accept: float) -> None:
        """Learn from one transition of the warm-up, whose mean acceptance rate was `accept`."""
        self._count += 1
        self._remaining -= 1
        self._shortfall += self._target_accept - accept
        pull = math.sqrt(self._count) / _SHRINKAGE / (self._count + _DELAY)
        self.step_size = math.exp(self._centre - pull * self._shortfall)
        weight = self._count**-_DECAY
        self.mean_step_size = self.step_size**weight * self.mean_step_size ** (1 - weight)
        self._window.append(np.array([position, gradient]))
        if self._remaining in self._renew_at and len(self._window) >= _FEWEST_IN_WINDOW:
            of_draws, of_gradients = np.std(self._window, axis=0)
            moved = (of_draws > 0) & (of_gradients > 0)
            self.scales[moved] = np.sqrt(of_draws[moved] / of_gradients[moved])
            self._window, self.renewals = [], self.renewals + 1
            self._restart()
        if not self._remaining:
            self.step_size = self.mean_step_size
