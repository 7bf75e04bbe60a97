"""The mean of one equation: its coefficients with their priors, and its random effects."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymlfa.imputation.model.design import Design
from pymlfa.imputation.model.levels import Level
from pymlfa.kernels.imputation import PRIOR_DF
from pymlfa.kernels.jit import Ints, Reals

# The scales of the priors, for standardised terms and latent variables.
_INTERCEPT_SCALE, _ANALYSIS_SCALE = 5.0, 2.5
_CURVE_SCALE, _CURVE_DF = 0.05, 1.0
"""A curve is nearly straight unless the data say otherwise, and then it is hardly restrained."""


class LinearPredictors(Protocol):
    """What regressions explain: a `Level`, or the one response of a `glm.Glm`."""

    fitted: Reals
    coefficients: Reals

    def shift_fitted(self, variables: int | slice, units: Ints | slice, step: Reals) -> None: ...

    def log_ratio(self, units: Ints, step: Reals) -> Reals: ...


@dataclass
class Effect:
    """A random intercept or slope, which is one variable of a level of clusters."""

    level: int
    variable: int
    term: int
    """The term of the design that it multiplies."""
    cluster_index: Ints
    """The cluster of each of the equation's units."""
    absorbed: Ints
    multipliers: Ints
    """The equation's terms that this effect could replace: for each k, row `terms[absorbed[k]]` of
    the design is row `term` times row `multipliers[k]`, which is constant in the clusters."""


@dataclass
class Regression:
    """Row `variable` of the `responses` is a sum of terms of the design, and of effects."""

    responses: LinearPredictors
    variable: int
    level: int
    terms: Ints
    prior_groups: Ints
    """Each term's group, whose terms have one prior variance."""
    prior_df: Reals
    prior_scales: Reals
    """By group. The variances are scaled inverse chi-square, which makes t priors."""
    effects: list[Effect]

    @classmethod
    def on(
        cls,
        responses: LinearPredictors,
        variable: int,
        level: int,
        design: Design,
        terms: Ints,
        effects: list[Effect],
    ) -> "Regression":
        """Set the priors. The terms outside the analysis are shrunk, the more the more they are."""
        kinds = {design.terms[k].prior_group: design.terms[k].kind for k in terms}
        prior_groups = np.array([list(kinds).index(design.terms[k].prior_group) for k in terms])
        shrunk = max(sum(kind not in ("analysis", "curve") for kind in kinds.values()), 1)
        fixed = {"analysis": _ANALYSIS_SCALE, "curve": _CURVE_SCALE}
        scales = np.array([fixed.get(kind, shrunk**-0.5) for kind in kinds.values()])
        scales[0] = _INTERCEPT_SCALE
        df = np.array([_CURVE_DF if kind == "curve" else PRIOR_DF for kind in kinds.values()])
        return cls(responses, variable, level, terms, prior_groups, df, scales, effects)

    def draw_prior_precisions(self, rng: np.random.Generator) -> Reals:
        """Draw the inverse of each coefficient's prior variance, given the coefficients."""
        squares = np.bincount(
            self.prior_groups, self.responses.coefficients[self.variable, self.terms] ** 2
        )
        chi_squares = rng.chisquare(self.prior_df + np.bincount(self.prior_groups))
        return (chi_squares / (self.prior_df * self.prior_scales**2 + squares))[self.prior_groups]

    def draw_centred_coefficients(
        self,
        effect: Effect,
        clusters: Level,
        design: Design,
        prior: Reals,
        rng: np.random.Generator,
    ) -> None:
        """Move some coefficients against the effects that can stand in for them.

        No fitted value changes, so only the priors count. This is the centred half of an
        interweaving (Yu and Meng, 2011), without which large clusters would pin the coefficients.
        """
        multipliers = design.matrix_at(effect.level)[effect.multipliers]
        terms, prior = self.terms[effect.absorbed], prior[effect.absorbed]
        means, weight = clusters.conditional(effect.variable)
        score = weight * multipliers @ (clusters.residuals[effect.variable] - means)
        score -= prior * self.responses.coefficients[self.variable, terms]
        information = weight * multipliers @ multipliers.T + np.diag(prior)
        noise = np.linalg.cholesky(information) @ rng.normal(size=len(terms))
        step = np.linalg.solve(information, score + noise)
        self.responses.coefficients[self.variable, terms] += step
        clusters.residuals[effect.variable] -= step @ multipliers
