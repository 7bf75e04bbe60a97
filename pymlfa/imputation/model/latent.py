"""The Gibbs steps of a column that is a function of latent normal variables.

A numeric or ordinal column has one, with a `Transformation`. A nominal column has a utility for
each category, and shows the largest.
"""

from dataclasses import dataclass, field

import numpy as np

from pymlfa.imputation.model.design import Design
from pymlfa.imputation.model.levels import Level
from pymlfa.imputation.model.regression import Effect, Regression
from pymlfa.imputation.model.transformation import Transformation
from pymlfa.kernels.imputation import draw_regression, draw_truncated
from pymlfa.kernels.jit import Ints, Reals

_NO_INCREMENTS = np.zeros((0, 0)), np.zeros(0), np.zeros(0), np.zeros(0)


@dataclass
class LatentColumn:
    """What the two kinds of column share."""

    name: str
    level: Level
    regressions: list[Regression]
    """One for each latent variable. They have the same terms."""
    observed: Reals
    """By unit, with NaN where it is missing."""
    has_fixed_design: bool
    """Whether none of its terms depends on imputed values."""
    _cross_products: Reals | None = field(default=None, init=False)

    @property
    def variables(self) -> slice:
        return slice(self.regressions[0].variable, self.regressions[-1].variable + 1)

    def latent(self, units: Ints | slice = slice(None)) -> Reals:
        """Return the latent variables x units."""
        return (
            self.level.fitted[self.variables, units] + self.level.residuals[self.variables, units]
        )

    def values(self, latent: Reals) -> Reals:
        """Return the column's values for latent variables x units."""
        raise NotImplementedError

    def start(self, filled: Reals, rng: np.random.Generator) -> None:
        """Set latent variables that give these values in every unit."""
        raise NotImplementedError

    def draw_observed(self, rng: np.random.Generator) -> None:
        """Draw the latent variables behind the observed values that do not determine them."""
        raise NotImplementedError

    def sweep(self, design: Design, levels: list[Level], rng: np.random.Generator) -> None:
        self.draw_observed(rng)
        if self._cross_products is None or not self.has_fixed_design:
            level, terms = self.regressions[0].level, self.regressions[0].terms
            matrix, of_all_units = design.matrix_at(level), design.cross_products_at(level)
            left_out = matrix[np.ix_(terms, self.level.in_likelihood[self.variables.start] == 0)]
            self._cross_products = of_all_units[np.ix_(terms, terms)] - left_out @ left_out.T
        for regression in self.regressions:
            prior = regression.draw_prior_precisions(rng)
            self._draw_coefficients(regression, design, prior, rng)
            for effect in regression.effects:
                self._draw_effect(regression, effect, levels[effect.level], design, rng)
                regression.draw_centred_coefficients(
                    effect, levels[effect.level], design, prior, rng
                )

    def _draw_coefficients(
        self, regression: Regression, design: Design, prior: Reals, rng: np.random.Generator
    ) -> None:
        """Draw a step of the coefficients, given the level's other residuals."""
        level, variable, terms = self.level, regression.variable, regression.terms
        matrix, (scores, _) = (
            design.matrix_at(regression.level),
            level.score_and_information(variable),
        )
        precision = level.precision[variable, variable] * self._cross_products + np.diag(prior)
        prior_score = -prior * level.coefficients[variable, terms]
        step = np.zeros(len(matrix))
        step[terms] = self._draw_step(precision, prior_score, scores, matrix, rng)
        level.coefficients[variable] += step
        level.shift_fitted(variable, slice(None), step @ matrix)

    def _draw_step(
        self,
        precision: Reals,
        prior_score: Reals,
        scores: Reals,
        matrix: Reals,
        rng: np.random.Generator,
    ) -> Reals:
        """Draw the coefficients' step, from their prior's score and the units' `scores`."""
        score = (matrix @ scores)[self.regressions[0].terms] + prior_score
        return draw_regression(rng, precision, score[None], *_NO_INCREMENTS)

    def _draw_effect(
        self,
        regression: Regression,
        effect: Effect,
        clusters: Level,
        design: Design,
        rng: np.random.Generator,
    ) -> None:
        multiplier, size = (
            design.matrix_at(regression.level)[effect.term],
            clusters.residuals.shape[1],
        )
        scores, information = self.level.score_and_information(regression.variable)
        prior_scores, prior_information = clusters.score_and_information(effect.variable)
        score = np.bincount(effect.cluster_index, scores * multiplier, size) - prior_scores
        precision = (
            np.bincount(effect.cluster_index, information * multiplier**2, size) + prior_information
        )
        step = score / precision + rng.normal(size=size) / np.sqrt(precision)
        clusters.residuals[effect.variable] += step
        self.level.shift_fitted(
            regression.variable, slice(None), step[effect.cluster_index] * multiplier
        )


@dataclass
class TransformedColumn(LatentColumn):
    """A numeric or ordinal column."""

    transformation: Transformation

    def __post_init__(self) -> None:
        units = np.flatnonzero(~np.isnan(self.observed))
        lower, upper = self.transformation.intervals(self.observed[units])
        is_interval = lower < upper
        self._interval_units = units[is_interval]
        self._ends, positions = np.unique(
            [lower[is_interval], upper[is_interval]], return_inverse=True
        )
        self._lower, self._upper = positions.reshape(2, -1)

    def values(self, latent: Reals) -> Reals:
        return self.transformation.values(latent[0])

    def start(self, filled: Reals, rng: np.random.Generator) -> None:
        lower, upper = map(self.transformation.latent, self.transformation.intervals(filled))
        drawn = draw_truncated(np.zeros(len(filled)), 1.0, lower, upper, rng.random(len(filled)))
        self.level.residuals[self.variables] = np.where(lower < upper, drawn, lower)

    def draw_observed(self, rng: np.random.Generator) -> None:
        if not len(units := self._interval_units):
            return
        variable = self.variables.start
        means, precision = self.level.conditional(variable)
        ends, fitted = self.transformation.latent(self._ends), self.level.fitted[variable][units]
        lower, upper = ends[self._lower] - fitted, ends[self._upper] - fitted
        drawn = draw_truncated(means[units], precision**-0.5, lower, upper, rng.random(len(units)))
        self.level.residuals[variable][units] = drawn

    def _draw_step(
        self,
        precision: Reals,
        prior_score: Reals,
        scores: Reals,
        matrix: Reals,
        rng: np.random.Generator,
    ) -> Reals:
        """Draw the transformation's increments d too, with the coefficients integrated out.

        Each latent value in the likelihood keeps its place between two knots, so the data stay as
        they are. With the monotone basis B, the terms X and a step c of the coefficients, the
        residuals then change by r = B'(d - d_old) - X'c. With their scores s and precision w, the
        log density is -s'r - w r'r / 2, plus the priors and the Jacobian, a power of each d.
        """
        if self.transformation.prior is None:
            return super()._draw_step(precision, prior_score, scores, matrix, rng)
        level, transformation, variable = self.level, self.transformation, self.variables.start
        latent, in_likelihood = self.latent()[0], level.in_likelihood[variable]
        basis = transformation.monotone_basis(latent) * in_likelihood
        old, residual_precision = (
            np.diff(transformation.heights),
            level.precision[variable, variable],
        )
        products = (np.vstack([basis, scores]) @ matrix.T)[:, self.regressions[0].terms]
        basis_by_terms, score = residual_precision * products[:-1], products[-1] + prior_score
        quadratic, increments = residual_precision * basis @ basis.T, old.copy()
        prior = self.transformation.prior.draw(old, rng)
        step = draw_regression(
            rng,
            precision,
            cross_products=np.vstack([basis_by_terms, score - old @ basis_by_terms]),
            quadratic=quadratic + prior.quadratic,
            linear=quadratic @ old - basis @ scores + prior.linear,
            powers=transformation.jacobian_exponents(latent, in_likelihood) + prior.powers,
            increments=increments,
        )
        transformation.heights[1:] = transformation.heights[0] + np.cumsum(increments)
        level.residuals[variable] += (increments - old) @ basis
        return step


@dataclass
class NominalColumn(LatentColumn):
    """A column of unordered categories."""

    codes: Reals

    def __post_init__(self) -> None:
        self._units = np.flatnonzero(~np.isnan(self.observed))
        self._chosen = np.searchsorted(self.codes, self.observed[self._units])
        self._choosing = [np.flatnonzero(self._chosen == k) for k in range(len(self.codes))]

    def values(self, latent: Reals) -> Reals:
        return self.codes[latent.argmax(axis=0)]

    def start(self, filled: Reals, rng: np.random.Generator) -> None:
        utilities = rng.normal(size=(len(self.codes), len(filled)))
        # The chosen category swaps its utility with the largest.
        units = np.arange(len(filled))
        pair = np.array([np.searchsorted(self.codes, filled), utilities.argmax(axis=0)])
        utilities[pair, units] = utilities[pair[::-1], units]
        self.level.residuals[self.variables] = utilities

    def draw_observed(self, rng: np.random.Generator) -> None:
        """Draw each utility in turn: the chosen one above the others, and the others below it."""
        units, level = self._units, self.level
        utilities = self.latent(units)
        highest = utilities[self._chosen, np.arange(len(units))]
        for k, (regression, choosing) in enumerate(
            zip(self.regressions, self._choosing, strict=True)
        ):
            means, precision = level.conditional(regression.variable)
            fitted = level.fitted[regression.variable][units]
            utilities[k] = lower = np.full(len(units), -np.inf)
            lower[choosing], highest[choosing] = utilities[:, choosing].max(axis=0), np.inf
            uniforms = rng.random(len(units))
            utilities[k] = draw_truncated(
                means[units] + fitted, precision**-0.5, lower, highest, uniforms
            )
            highest[choosing] = utilities[k, choosing]
            level.residuals[regression.variable][units] = utilities[k] - fitted
