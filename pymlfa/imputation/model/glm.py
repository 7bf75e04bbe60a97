"""The Metropolis steps of an analysis whose response has a `Likelihood` of its own.

With Newton's step n, the information I and a step size s, a proposal is normal with the mean
current + s n and the covariance s (2 - s) inv(I). For s = 1 that is Gamerman's (1997), and for a
normal posterior it is always accepted. Smaller random sizes serve where the posterior is skewed.
"""

import numpy as np
from scipy import linalg

from pymlfa.imputation.model.design import Design
from pymlfa.imputation.model.levels import Level
from pymlfa.imputation.model.likelihoods import Derivatives, Likelihood
from pymlfa.imputation.model.regression import Effect, Regression
from pymlfa.kernels.jit import Ints, Reals

_STEP_SIZES = (1.0, 1.0, 0.4, 0.1, 0.02)
"""Equally likely. A cluster's effect is a single number, and never needs the last."""
_NEWTON_STEPS, _LONGEST_NEWTON_STEP = 25, 2.0
"""At the start. The second is the most by which one changes any linear predictor."""


class Glm:
    """The response's state, as `LinearPredictors` with one row, whose fitted values are eta."""

    def __init__(self, likelihood: Likelihood, in_likelihood: np.ndarray, terms: int) -> None:
        self.likelihood, self.in_likelihood = likelihood, in_likelihood
        self.fitted, self.coefficients = np.zeros((1, len(in_likelihood))), np.zeros((1, terms))

    def shift_fitted(self, variables: int | slice, units: Ints | slice, step: Reals) -> None:
        self.fitted[variables, units] += step

    def log_ratio(self, units: Ints, step: Reals) -> Reals:
        eta = self.fitted[0, units]
        after, before = (self.likelihood.derivatives(x, units).value for x in (eta + step[0], eta))
        return (after - before) * self.in_likelihood[units]

    def _derivatives(self, step: Reals | float) -> Derivatives:
        derivatives = self.likelihood.derivatives(self.fitted[0] + step, slice(None))
        return Derivatives(*(x * self.in_likelihood for x in derivatives))

    def start(self, regression: Regression, design: Design, rng: np.random.Generator) -> None:
        """Go near the mode, since proposals from far away are seldom accepted."""
        matrix = design.matrix_at(regression.level)[regression.terms]
        prior = regression.prior_scales[regression.prior_groups] ** -2
        for _ in range(_NEWTON_STEPS):
            self.likelihood.draw_parameters(self.fitted[0], self.in_likelihood, rng)
            step = self._newton(regression, matrix, prior, np.zeros(len(matrix)))[1]
            step /= max(abs(step @ matrix).max() / _LONGEST_NEWTON_STEP, 1.0)
            self.coefficients[0, regression.terms] += step
            self.fitted[0] += step @ matrix

    def sweep(
        self, regression: Regression, design: Design, levels: list[Level], rng: np.random.Generator
    ) -> None:
        self.likelihood.draw_parameters(self.fitted[0], self.in_likelihood, rng)
        prior = regression.draw_prior_precisions(rng)
        self._draw_coefficients(
            regression, design.matrix_at(regression.level)[regression.terms], prior, rng
        )
        for effect in regression.effects:
            self._draw_effect(
                effect, design.matrix_at(regression.level)[effect.term], levels[effect.level], rng
            )
            regression.draw_centred_coefficients(effect, levels[effect.level], design, prior, rng)

    def _newton(
        self, regression: Regression, matrix: Reals, prior: Reals, step: Reals
    ) -> tuple[float, Reals, Reals]:
        """Return the log posterior after a `step`, Newton's next, and the information's root."""
        coefficients = self.coefficients[0, regression.terms] + step
        value, score, information = self._derivatives(step @ matrix)
        root = np.linalg.cholesky(
            (matrix * information) @ matrix.T + np.diag(prior + 1e-12 * information.sum())
        )
        newton = linalg.cho_solve(
            (root, True), matrix @ score - prior * coefficients, check_finite=False
        )
        return value.sum() - 0.5 * prior @ coefficients**2, newton, root

    def _draw_coefficients(
        self, regression: Regression, matrix: Reals, prior: Reals, rng: np.random.Generator
    ) -> None:
        step_size, noise = _STEP_SIZES[rng.integers(len(_STEP_SIZES))], rng.normal(size=len(matrix))
        spread = np.sqrt(step_size * (2 - step_size))
        value, newton, root = self._newton(regression, matrix, prior, np.zeros(len(matrix)))
        step = step_size * newton + spread * linalg.solve_triangular(
            root, noise, trans="T", lower=True, check_finite=False
        )
        new_value, new_newton, new_root = self._newton(regression, matrix, prior, step)
        noise_back = new_root.T @ (step + step_size * new_newton) / spread
        log_ratio = new_value - value + (noise @ noise - noise_back @ noise_back) / 2
        if log_ratio + np.log(np.diag(new_root) / np.diag(root)).sum() > -rng.exponential():
            self.coefficients[0, regression.terms] += step
            self.fitted[0] += step @ matrix

    def _draw_effect(
        self, effect: Effect, multiplier: Reals, clusters: Level, rng: np.random.Generator
    ) -> None:
        """Propose a new effect in every cluster, and accept each by itself."""
        means, weight = clusters.conditional(effect.variable)
        deviations, size = clusters.residuals[effect.variable] - means, len(means)

        def after(step: Reals) -> Derivatives:
            value, score, information = self._derivatives(step[effect.cluster_index] * multiplier)
            return Derivatives(
                np.bincount(effect.cluster_index, value, size)
                - weight * (deviations + step) ** 2 / 2,
                np.bincount(effect.cluster_index, score * multiplier, size)
                - weight * (deviations + step),
                np.bincount(effect.cluster_index, information * multiplier**2, size) + weight,
            )

        step_size, noise, old = (
            rng.choice(_STEP_SIZES[:-1], size),
            rng.normal(size=size),
            after(np.zeros(size)),
        )
        variance = step_size * (2 - step_size)
        step = step_size * old.score / old.information + noise * np.sqrt(variance / old.information)
        new = after(step)
        back = (step + step_size * new.score / new.information) ** 2 * new.information / variance
        log_ratio = (
            new.value
            - old.value
            + (noise**2 - back + np.log(new.information / old.information)) / 2
        )
        step *= log_ratio > -rng.exponential(size=size)
        clusters.residuals[effect.variable] += step
        self.fitted[0] += step[effect.cluster_index] * multiplier
