"""Build the `Sampler` of one group: its design, its levels, and a regression for each equation."""

import numpy as np
import pandas as pd

from pymlfa.data.classifications import Classification
from pymlfa.imputation.model.columns import Values
from pymlfa.imputation.model.design import Design, DesignBuilder
from pymlfa.imputation.model.equations import Equation, Stages, plan_equation, rough_residual_sd
from pymlfa.imputation.model.glm import Glm
from pymlfa.imputation.model.latent import LatentColumn, NominalColumn, TransformedColumn
from pymlfa.imputation.model.levels import Level, Variable
from pymlfa.imputation.model.likelihoods import Binomial, Cox, Likelihood, NegativeBinomial, Poisson
from pymlfa.imputation.model.predictors import Dependents
from pymlfa.imputation.model.regression import Effect, LinearPredictors, Regression
from pymlfa.imputation.model.response import COX
from pymlfa.imputation.model.sampler import GeneralizedResponse, Sampler
from pymlfa.imputation.model.skip_rules import FilterEvidence
from pymlfa.imputation.model.specification import Specification
from pymlfa.imputation.model.transformation import Transformation
from pymlfa.kernels.jit import Ints

_INTERCEPT_SD, _SLOPE_SD = 0.5, 0.3
"""Rough sizes of random effects, as shares of the residual's. They set only their priors' units."""

type Places = dict[int, list[Effect]]
"""The position of each of a column's latent variables in its level, with its random effects."""


def assemble(specification: Specification, rows: Ints, rng: np.random.Generator) -> Sampler:
    """Return the sampler of these rows, at a random start."""
    return _Assembly(specification, rows, rng).sampler()


def _fill_at_random(specification: Specification, rows: Ints, rng: np.random.Generator) -> Values:
    """Give each missing value an observed one of its column, and return these rows."""
    filled = {}
    for name, values in specification.values.items():
        units, observed = specification.units(specification.levels[name]), values[~np.isnan(values)]
        drawn = rng.choice(observed, units.size)[units.codes]
        for evidence in specification.filter_evidence.get(name, ()):
            # A filter starts on the side that its follow-up questions favour.
            for favoured, sign in (
                (evidence.codes, 1),
                (np.setdiff1d(observed, evidence.codes), -1),
            ):
                if len(favoured):
                    is_favoured = (
                        np.bincount(units.codes, sign * evidence.log_ratios)[units.codes] > 0
                    )
                    drawn = np.where(
                        is_favoured, rng.choice(favoured, units.size)[units.codes], drawn
                    )
        filled[name] = np.where(np.isnan(values), drawn, values)[rows]
    return filled


class _Assembly:
    def __init__(self, specification: Specification, rows: Ints, rng: np.random.Generator) -> None:
        self.specification, self.rows, self.rng = specification, rows, rng
        self.values, self.stages = _fill_at_random(specification, rows, rng), Stages(specification)
        self.units = []
        for level in range(len(specification.clusters) + 1):
            whole = specification.units(level)
            labels, codes = np.unique(whole.codes[rows], return_inverse=True)
            self.units.append(Classification(whole.name, codes, pd.Index(labels)))
        # Every chain must have the same knots and scales, so those come from one fixed filling.
        reference = _fill_at_random(specification, rows, np.random.default_rng(0))
        builder = DesignBuilder(specification, reference, self.units)
        self.design: Design = builder.build(self.stages.design_columns, self.values)
        self.variables: list[list[Variable]] = [[] for _ in self.units]

    def sampler(self) -> Sampler:
        specification, design, stages = self.specification, self.design, self.stages
        equations = [
            plan_equation(x, specification, stages, design, self.rows)
            for x in stages.with_equations
        ]
        places = [self._add_variables(equation) for equation in equations]
        levels = [
            Level(variables, units.size, len(design.terms))
            for variables, units in zip(self.variables, self.units, strict=True)
        ]
        columns, response, regressions = [], None, []
        for equation, place in zip(equations, places, strict=True):
            if equation.name in stages.generalized:
                response = self._response(equation, place)
                regressions.append(response.regression)
            else:
                columns.append(self._column(equation, place, levels[equation.level]))
                regressions += columns[-1].regressions
        dependents = {
            x.name: Dependents.of(x, self.units, design, regressions, self._evidence(x.name))
            for x in equations
            if x.name in stages.by_metropolis and np.isnan(x.observed).any()
        }
        rules = specification.design_rules
        return Sampler(
            self.values, rules, self.units, design, levels, columns, response, dependents
        )

    def _evidence(self, name: str) -> list[FilterEvidence]:
        of_all_rows = self.specification.filter_evidence.get(name, ())
        return [FilterEvidence(x.codes, x.log_ratios[self.rows]) for x in of_all_rows]

    def _add_variables(self, equation: Equation) -> Places:
        """Add a column's residuals and random effects to the variables of their levels."""
        if equation.name in self.stages.generalized:
            return {0: self._add_effects(equation, 1.0)}
        distribution, places = self.specification.distributions[equation.name], {}
        is_nominal, variables = distribution.kind == "nominal", self.variables[equation.level]
        has_unit_variance = is_nominal or len(distribution.codes) == 2
        scale = 1.0 if has_unit_variance else rough_residual_sd(equation, self.design)
        for _ in range(len(distribution.codes) if is_nominal else 1):
            places[len(variables)] = self._add_effects(equation, scale)
            variables.append(
                Variable(
                    equation.stage, scale, equation.name, equation.in_likelihood, has_unit_variance
                )
            )
        return places

    def _add_effects(self, equation: Equation, scale: float) -> list[Effect]:
        """Add a random intercept and any slopes at each level that contains the equation's own."""
        units, effects = self.units[equation.level], []
        for level, clusters in enumerate(self.units):
            if level in (0, equation.level) or not units.nested_in(clusters):
                continue
            for term in (x for x in (0, *self.design.slopes[level]) if x in equation.terms):
                absorbed, multipliers = self.design.absorbed_by(level, term)
                is_used = np.isin(absorbed, equation.terms)
                effect = Effect(
                    level=level,
                    variable=len(self.variables[level]),
                    term=term,
                    cluster_index=clusters.codes[units.first_rows],
                    absorbed=np.searchsorted(equation.terms, absorbed[is_used]),
                    multipliers=multipliers[is_used],
                )
                effects.append(effect)
                sd = scale * (_SLOPE_SD if term else _INTERCEPT_SD)
                self.variables[level].append(Variable(equation.stage, sd))
        return effects

    def _regressions(
        self, equation: Equation, places: Places, responses: LinearPredictors
    ) -> list[Regression]:
        return [
            Regression.on(responses, variable, equation.level, self.design, equation.terms, effects)
            for variable, effects in places.items()
        ]

    def _column(self, equation: Equation, places: Places, level: Level) -> LatentColumn:
        specification, name = self.specification, equation.name
        distribution, regressions = (
            specification.distributions[name],
            self._regressions(equation, places, level),
        )
        has_fixed_design = len(equation.terms) == len(equation.complete_terms)
        shared = name, level, regressions, equation.observed, has_fixed_design
        column: LatentColumn
        if distribution.kind == "nominal":
            column = NominalColumn(*shared, np.array(distribution.codes))
        else:
            # The knots come from all groups, since one may have too few values to place them.
            of_all = specification.values[name][specification.units(equation.level).first_rows]
            is_predictor = name in self.stages.by_metropolis
            transformation = Transformation.starting(
                distribution, of_all[~np.isnan(of_all)], is_predictor
            )
            column = TransformedColumn(*shared, transformation)
        column.start(self.values[name][self.units[equation.level].first_rows], self.rng)
        return column

    def _response(self, equation: Equation, places: Places) -> GeneralizedResponse:
        glm = Glm(self._likelihood(equation), equation.in_likelihood, len(self.design.terms))
        (regression,) = self._regressions(equation, places, glm)
        glm.start(regression, self.design, self.rng)
        distribution = self.specification.distributions[equation.name]
        return GeneralizedResponse(equation.name, glm, regression, equation.observed, distribution)

    def _likelihood(self, equation: Equation) -> Likelihood:
        specification, first_rows = self.specification, self.units[equation.level].first_rows
        assert specification.response is not None
        analysis, kind = specification.analysis, specification.response.likelihood
        y = self.values[equation.name][first_rows]
        source = analysis.exposure or specification.options.trials or 1
        exposure = (
            self.values[source][first_rows]
            if isinstance(source, str)
            else np.full(len(y), float(source))
        )
        if kind in (COX, "bernoulli"):
            name = analysis.event or equation.name
            is_event = self.values[name][first_rows] == specification.distributions[name].codes[1]
            return (
                Cox(1.0 * is_event, exposure, y)
                if kind == COX
                else Binomial(1.0 * is_event, exposure)
            )
        if kind == "binomial":
            # A starting value comes from another row, which may have had more trials.
            self.values[equation.name] = np.minimum(y, exposure)[self.units[equation.level].codes]
            return Binomial(np.minimum(y, exposure), exposure)
        return Poisson(y, exposure) if kind == "poisson" else NegativeBinomial(y, exposure)
