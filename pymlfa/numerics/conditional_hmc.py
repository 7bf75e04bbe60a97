"""Draw a model's latent coordinates under one draw of its parameters after another."""

from collections.abc import Callable

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.numerics.whitening import Differentiable, low_rank_preconditioner

_KRYLOV_STARTS = 24
_WARM_UP = 30
_TRAJECTORIES = 3
_TARGET_ACCEPTANCE = 0.9


class ConditionalHMC:
    """Hamiltonian Monte Carlo. The first `reach` coordinates are the clusters', and `averaged` is
    their density under `values`.

    The coordinates are nearly standard normal whatever the parameters, and a trajectory of a
    quarter period leaves its start behind. So a few trajectories for each draw are enough.
    """

    def __init__(
        self,
        log_joint: Callable[[Reals, Reals], tuple[float, Reals]],
        averaged: Differentiable,
        size: int,
        reach: int,
        values: Reals,
        rng: np.random.Generator,
    ) -> None:
        self.log_joint, self.values, self.reach = log_joint, values, reach
        self.basis, self.stretches = np.zeros((0, reach)), np.zeros(0)
        self.position, self.step = np.zeros(size), min(0.6, 1.2 * max(size, 1) ** -0.25)
        if not reach:
            return
        starts = rng.standard_normal((min(_KRYLOV_STARTS, reach), reach))
        self.basis, self.stretches = low_rank_preconditioner(averaged, np.zeros(reach), starts)
        self.position = rng.standard_normal(size)
        for trial in range(_WARM_UP):
            self.step *= np.exp((self._move(rng, 1) - _TARGET_ACCEPTANCE) * 4 / (trial + 4))

    def _stretched(self, vector: Reals) -> Reals:
        result = vector.copy()
        result[: self.reach] += self.stretches * (self.basis @ vector[: self.reach]) @ self.basis
        return result

    def _density(self, position: Reals) -> tuple[float, Reals]:
        value, gradient = self.log_joint(self.values, self._stretched(position))
        return value, self._stretched(gradient)

    def _move(self, rng: np.random.Generator, trajectories: int) -> float:
        """Return the mean chance of acceptance."""
        (height, slope), accepted = self._density(self.position), 0.0
        for _ in range(trajectories):
            steps = min(int(np.ceil(np.pi / 2 / self.step)), 200)
            step = min(np.pi / 2 / steps, self.step) * rng.uniform(0.8, 1.2)
            momentum, position, gradient = rng.standard_normal(len(slope)), self.position, slope
            energy = momentum @ momentum / 2 - height
            with np.errstate(all="ignore"):
                for _ in range(steps):
                    momentum += step / 2 * gradient
                    position = position + step * momentum
                    value, gradient = self._density(position)
                    momentum += step / 2 * gradient
                chance = float(
                    np.nan_to_num(np.exp(np.minimum(energy + value - momentum @ momentum / 2, 0)))
                )
            if rng.random() < chance:
                self.position, height, slope = position, value, gradient
            accepted += chance / trajectories
        return accepted

    def advance(self, values: Reals, rng: np.random.Generator) -> Reals:
        self.values = values
        # Under parameters far from those of the expansion the steps may be too long.
        step = self.step
        while self.reach and self._move(rng, _TRAJECTORIES) < 0.2 and self.step > step / 10:
            self.step /= 2
        self.step = step
        return self._stretched(self.position)
