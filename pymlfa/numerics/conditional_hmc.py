"""Draw a model's latent variables given its parameters, by Hamiltonian Monte Carlo (Neal, 2011).

A fit need not keep its latent variables. To get them back, one chain runs through the posterior
draws, and takes a few trajectories under the parameter values of each. It moves in coordinates that
are nearly standard normal whatever those values are. There a trajectory of length pi / 2, a quarter
period, ends nearly independent of its start, so a few are enough.
"""

from collections.abc import Callable

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.numerics.whitening import Differentiable, low_rank_preconditioner

_KRYLOV_STARTS = 24  # random directions from which the preconditioner's search starts
_WARM_UP = 30  # trajectories that tune the step size
_TRAJECTORIES = 3  # for each draw, so that one rejection does not leave the chain where it was
_TARGET_ACCEPTANCE = 0.9  # high, since the step size must suit the other draws too


class ConditionalHMC:
    """A chain over `size` latent coordinates, of which the first `reach` are the clusters'.

    `log_joint(values, coordinates)` returns the log density and its gradient with respect to the
    coordinates, where `values` has an entry for each row of the parameter table. `averaged` is that
    density of the clusters' coordinates alone, averaged over the others, under the first `values`.
    Its curvature gives the preconditioner. The step size is tuned once, under the same values.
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
        self.basis, self.low_rank_weights = np.zeros((0, reach)), np.zeros(0)
        self.position, self.step = np.zeros(size), min(0.6, 1.2 * max(size, 1) ** -0.25)
        if not reach:
            return
        starts = rng.standard_normal((min(_KRYLOV_STARTS, reach), reach))
        self.basis, self.low_rank_weights = low_rank_preconditioner(
            averaged, np.zeros(reach), starts
        )
        self.position = rng.standard_normal(size)
        for trial in range(_WARM_UP):
            self.step *= np.exp((self._move(rng, 1) - _TARGET_ACCEPTANCE) * 4 / (trial + 4))

    def _precondition(self, vector: Reals) -> Reals:
        """Multiply by the low-rank preconditioner I + B' diag(weights) B, which is symmetric."""
        result = vector.copy()
        result[: self.reach] += (
            self.low_rank_weights * (self.basis @ vector[: self.reach]) @ self.basis
        )
        return result

    def _density(self, position: Reals) -> tuple[float, Reals]:
        """Return the log density and its gradient in the preconditioned coordinates."""
        value, gradient = self.log_joint(self.values, self._precondition(position))
        return value, self._precondition(gradient)

    def _move(self, rng: np.random.Generator, trajectories: int) -> float:
        """Run leapfrog trajectories, and return their mean acceptance probability."""
        (current_value, current_gradient), mean_acceptance = self._density(self.position), 0.0
        for _ in range(trajectories):
            steps = min(int(np.ceil(np.pi / 2 / self.step)), 200)
            step = min(np.pi / 2 / steps, self.step) * rng.uniform(0.8, 1.2)
            momentum, position, gradient = (
                rng.standard_normal(len(current_gradient)),
                self.position,
                current_gradient,
            )
            energy = momentum @ momentum / 2 - current_value
            with np.errstate(all="ignore"):
                for _ in range(steps):
                    momentum += step / 2 * gradient
                    position = position + step * momentum
                    value, gradient = self._density(position)
                    momentum += step / 2 * gradient
                log_ratio = energy + value - momentum @ momentum / 2
                acceptance = float(np.nan_to_num(np.exp(np.minimum(log_ratio, 0))))
            if rng.random() < acceptance:
                self.position, current_value, current_gradient = position, value, gradient
            mean_acceptance += acceptance / trajectories
        return mean_acceptance

    def advance(self, values: Reals, rng: np.random.Generator) -> Reals:
        """Move the chain under new parameter values, and return its latent coordinates."""
        self.values = values
        # Under parameters far from those of the tuning the steps may be too long.
        step = self.step
        while self.reach and self._move(rng, _TRAJECTORIES) < 0.2 and self.step > step / 10:
            self.step /= 2
        self.step = step
        return self._precondition(self.position)
