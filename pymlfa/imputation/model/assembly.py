"""Build a `Sampler` for one group: which equations there are, with which terms and effects.

The stages are 0 for the analysis's incomplete predictors, 1 for its response, and for the auxiliary
columns. Those follow in stage 2 if the response has a likelihood of its own. Without an analysis
every incomplete column is in stage 1.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pymlfa.data.classifications import Classification
from pymlfa.imputation.model.columns import Values
from pymlfa.imputation.model.design import Design, DesignBuilder
from pymlfa.imputation.model.glm import Glm
from pymlfa.imputation.model.latent import LatentColumn, NominalColumn, TransformedColumn
from pymlfa.imputation.model.levels import Level, Variable
from pymlfa.imputation.model.likelihoods import Binomial, Cox, Likelihood, NegativeBinomial, Poisson
from pymlfa.imputation.model.predictors import Dependents
from pymlfa.imputation.model.regression import Effect, Regression, Responses
from pymlfa.imputation.model.response import COX, LATENT_NORMAL
from pymlfa.imputation.model.sampler import GeneralizedResponse, Sampler
from pymlfa.imputation.model.specification import Specification
from pymlfa.imputation.model.transformation import Transformation
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.results.mixing import normal_scores

_FEWEST_ON_A_RAMP = 5
"""A column's curve bends only where so many of its observed values lie on each side."""
_INTERCEPT_SD, _SLOPE_SD = 0.5, 0.3
"""Rough sizes of random effects, as shares of the residual's."""
_LEAST_RESIDUAL_SD = 0.05
_OFTEN = 0.1
"""As a share of a column's missing values."""


@dataclass
class _Plan:
    """One column's equations, before the levels exist."""

    name: str
    stage: int
    level: int
    observed: Reals
    terms: Ints
    is_informative: np.ndarray
    variables: list[int] = field(default_factory=list)
    """The positions of its latent variables in its level. A `Glm` has the one position 0."""
    effects: list[list[Effect]] = field(default_factory=list)


def _fill_at_random(specification: Specification, rng: np.random.Generator) -> Values:
    """Give each missing value an observed one of its column."""
    filled = {}
    for name, values in specification.values.items():
        units = specification.units(specification.levels[name])
        drawn = rng.choice(values[~np.isnan(values)], units.size)[units.codes]
        filled[name] = np.where(np.isnan(values), drawn, values)
    return filled


def assemble(specification: Specification, rows: Ints, rng: np.random.Generator) -> Sampler:
    """Return the sampler of these rows, at a random start."""
    return _Assembly(specification, rows, _fill_at_random(specification, rng)).sampler(rng)


class _Assembly:
    def __init__(self, specification: Specification, rows: Ints, start: Values) -> None:
        self.specification, self.rows = specification, rows
        self.values = {name: x[rows] for name, x in start.items()}
        self.units = []
        for level in range(len(specification.clusters) + 1):
            whole = specification.units(level)
            labels, codes = np.unique(whole.codes[rows], return_inverse=True)
            self.units.append(Classification(whole.name, codes, pd.Index(labels)))
        response, modelled = (
            specification.response,
            [x for x in self.values if x not in specification.given],
        )
        is_generalized = response is not None and response.likelihood != LATENT_NORMAL
        self.generalized = [
            x for x in specification.analysis.responses if is_generalized and x in modelled
        ]
        self.stages = {name: self._stage(name) for name in modelled}
        last = max(self.stages.values(), default=0)
        self.explaining = [*specification.given, *(x for x in modelled if self.stages[x] < last)]
        # Every chain must have the same knots and scales, so those come from one fixed filling.
        reference = _fill_at_random(specification, np.random.default_rng(0))
        builder = DesignBuilder(
            specification, {x: reference[x][rows] for x in reference}, self.units
        )
        self.design: Design = builder.build(self.explaining, self.values)

    def _stage(self, name: str) -> int:
        if name in self.specification.predictors:
            return 0
        return 2 if self.generalized and name not in self.generalized else 1

    def sampler(self, rng: np.random.Generator) -> Sampler:
        names = sorted((x for x in self.stages if x not in self.generalized[1:]), key=self._order)
        plans = [self._plan(name) for name in names]
        variables: list[list[Variable]] = [[] for _ in self.units]
        for plan in plans:
            self._place(plan, variables)
        terms = len(self.design.terms)
        levels = [
            Level(x, units.size, terms) for x, units in zip(variables, self.units, strict=True)
        ]
        columns = [
            self._column(x, levels[x.level], rng) for x in plans if x.name not in self.generalized
        ]
        response = next((self._response(x, rng) for x in plans if x.name in self.generalized), None)
        regressions = [x for column in columns for x in column.regressions]
        regressions += [response.regression] if response else []
        dependents = {
            x.name: Dependents.of(x.name, x.level, x.observed, self.units, self.design, regressions)
            for x in plans
            if x.name in self.explaining and np.isnan(x.observed).any()
        }
        rules = self.specification.rules
        return Sampler(
            self.values, rules, self.units, self.design, levels, columns, response, dependents
        )

    def _order(self, name: str) -> tuple[int, bool, bool, int]:
        """A variable is regressed on those before it, so the best measured come first."""
        distribution = self.specification.distributions[name]
        is_auxiliary = self.specification.role(name) != "response"
        return (
            self.stages[name],
            is_auxiliary,
            distribution.kind == "nominal",
            -(len(distribution.codes) or 1000),
        )

    def _plan(self, name: str) -> _Plan:
        specification, stage = self.specification, self.stages[name]
        is_cox = name in self.generalized and specification.analysis.event
        level = 0 if is_cox else specification.levels[name]
        observed = specification.values[name][self.rows][self.units[level].first_rows]
        distribution, given = specification.distributions[name], set(specification.given)
        known = {*given, *(x for x in self.stages if self.stages[x] < stage)}
        # A transformed response need not be linear in the analysis's terms on its new scale.
        is_as_analysed = name in specification.analysis.responses and (
            name in self.generalized or not distribution.is_flexible
        )
        left_out = self._extrapolating(level, observed, distribution.kind == "nominal")
        terms = [
            k
            for k, term in enumerate(self.design.terms)
            if term.inputs <= known and term.is_constant_in(level) and k not in left_out
            if not (is_as_analysed and term.kind in ("linear", "curve")) or term.inputs <= given
        ]
        is_informative = ~np.isnan(observed) | (name in self.explaining)
        return _Plan(name, stage, level, observed, np.array(terms), is_informative)

    def _extrapolating(self, level: int, observed: Reals, is_nominal: bool) -> set[int]:
        """Find the ramps of complete columns that a column's observed values do not span.

        Without them it follows its straight line there. But a nominal column's lines would cross at
        random, so if many of its missing values lie there, it loses the line and stays flat.
        """
        terms, is_missing, left_out = self.design.terms, np.isnan(observed), set()
        for k, (term, x) in enumerate(zip(terms, self.design.at(level)[0], strict=True)):
            if term.kind != "curve" or not term.inputs <= set(self.specification.given):
                continue
            rising = x[(x > x.min()) & (x < x.max())]
            is_below = x <= (np.median(rising) if len(rising) else x.min())
            for side in (is_below, ~is_below):
                if (side & ~is_missing).sum() < _FEWEST_ON_A_RAMP:
                    left_out.add(k)
                    if is_nominal and side.sum() > _OFTEN * is_missing.sum() + _FEWEST_ON_A_RAMP:
                        lines = (j for j, line in enumerate(terms) if line.kind == "linear")
                        left_out |= {j for j in lines if terms[j].inputs == term.inputs}
        return left_out

    def _place(self, plan: _Plan, variables: list[list[Variable]]) -> None:
        """Add a column's residuals and random effects to the variables of their levels."""
        distribution, own = self.specification.distributions[plan.name], self.units[plan.level]
        is_generalized = plan.name in self.generalized
        has_unit_variance = distribution.kind == "nominal" or len(distribution.codes) == 2
        scale = 1.0 if has_unit_variance or is_generalized else self._residual_sd(plan)
        for _ in range(len(distribution.codes) if distribution.kind == "nominal" else 1):
            plan.variables.append(0 if is_generalized else len(variables[plan.level]))
            if not is_generalized:
                variables[plan.level].append(
                    Variable(plan.stage, scale, plan.name, plan.is_informative, has_unit_variance)
                )
            plan.effects.append([])
            for level, clusters in enumerate(self.units):
                if level in (0, plan.level) or not own.nested_in(clusters):
                    continue
                for term in (x for x in (0, *self.design.slopes[level]) if x in plan.terms):
                    absorbed, multipliers = self.design.absorbed_by(level, term)
                    is_used = np.isin(absorbed, plan.terms)
                    positions = np.searchsorted(plan.terms, absorbed[is_used])
                    owners = clusters.codes[own.first_rows]
                    plan.effects[-1].append(
                        Effect(
                            level,
                            len(variables[level]),
                            term,
                            owners,
                            positions,
                            multipliers[is_used],
                        )
                    )
                    variables[level].append(
                        Variable(plan.stage, scale * (_SLOPE_SD if term else _INTERCEPT_SD))
                    )

    def _residual_sd(self, plan: _Plan) -> float:
        """Estimate how much of a column's normal scores the complete columns leave unexplained."""
        is_observed, given = ~np.isnan(plan.observed), set(self.specification.given)
        terms = [k for k in plan.terms if self.design.terms[k].inputs <= given]
        if is_observed.sum() < 2 * len(terms) + 2:
            return 1.0
        matrix = self.design.at(plan.level)[0][np.ix_(terms, is_observed)]
        scores = normal_scores(plan.observed[None, is_observed])[0]
        residuals = (
            scores
            - np.linalg.solve(matrix @ matrix.T + np.eye(len(terms)), matrix @ scores) @ matrix
        )
        return float(
            np.clip(
                np.sqrt(residuals @ residuals / (len(scores) - len(terms))), _LEAST_RESIDUAL_SD, 1.0
            )
        )

    def _regressions(self, plan: _Plan, responses: Responses) -> list[Regression]:
        regressions = [
            Regression.on(responses, k, plan.level, self.design, plan.terms) for k in plan.variables
        ]
        for regression, effects in zip(regressions, plan.effects, strict=True):
            regression.effects = effects
        return regressions

    def _column(self, plan: _Plan, level: Level, rng: np.random.Generator) -> LatentColumn:
        specification, name = self.specification, plan.name
        distribution, given = specification.distributions[name], set(specification.given)
        has_fixed_design = all(self.design.terms[k].inputs <= given for k in plan.terms)
        shared = name, level, self._regressions(plan, level), plan.observed, has_fixed_design
        column: LatentColumn
        if distribution.kind == "nominal":
            column = NominalColumn(*shared, np.array(distribution.codes))
        else:
            # The knots come from all groups, since one may have too few values to place them.
            of_all = specification.values[name][specification.units(plan.level).first_rows]
            column = TransformedColumn(
                *shared, Transformation.starting(distribution, of_all[~np.isnan(of_all)])
            )
        column.start(self.values[name][self.units[plan.level].first_rows], rng)
        return column

    def _response(self, plan: _Plan, rng: np.random.Generator) -> GeneralizedResponse:
        specification, first_rows = self.specification, self.units[plan.level].first_rows
        assert specification.response is not None
        analysis, trials, kind = (
            specification.analysis,
            specification.options.trials,
            specification.response.likelihood,
        )
        distribution, y = specification.distributions[plan.name], self.values[plan.name][first_rows]
        source = analysis.exposure or trials or 1
        exposure = (
            self.values[source][first_rows]
            if isinstance(source, str)
            else np.full(len(y), float(source))
        )
        codes = np.array(distribution.codes) if kind == "bernoulli" else None
        likelihood: Likelihood
        if kind == COX:
            is_event = (
                self.values[analysis.event] == specification.distributions[analysis.event].codes[1]
            )
            likelihood = Cox(1.0 * is_event, exposure, y)
        elif codes is not None:
            likelihood = Binomial(1.0 * (y == codes[1]), exposure)
        else:
            classes = {
                "binomial": Binomial,
                "poisson": Poisson,
                "negative_binomial": NegativeBinomial,
            }
            likelihood = classes[kind](
                np.minimum(y, exposure) if kind == "binomial" else y, exposure
            )
        glm = Glm(likelihood, plan.is_informative, len(self.design.terms))
        (regression,) = self._regressions(plan, glm)
        glm.start(regression, self.design, rng)
        limits = distribution.limits
        return GeneralizedResponse(
            plan.name, glm, regression, plan.observed, codes, limits.upper, limits.lower
        )
