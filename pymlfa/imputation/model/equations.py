"""Decide each modelled column's stage, and which terms of the design its equation has."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from pymlfa.imputation.model.design import Design, Term
from pymlfa.imputation.model.response import LATENT_NORMAL
from pymlfa.imputation.model.specification import Specification
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.results.mixing import normal_scores

_FEWEST_ON_EACH_SIDE = 5
"""With fewer observed values, a piece of a curve would rest on its prior."""
_MOST_EXTRAPOLATED = 0.1
"""The share of a nominal column's missing values that may follow its lines past the data."""
_LEAST_RESIDUAL_SD = 0.05
"""Keeps the priors, whose units it sets, from collapsing where a fit is nearly exact."""


class Stage(IntEnum):
    PREDICTORS = 0
    RESPONSE = 1
    """With the auxiliary columns, unless those come after. Without an analysis, every column."""
    AFTER_GENERALIZED_RESPONSE = 2


class Stages:
    """The order in which the joint distribution is factorised."""

    def __init__(self, specification: Specification) -> None:
        modelled = [x for x in specification.values if x not in specification.conditioning]
        response = specification.response
        self.generalized: list[str] = []
        """The response with a likelihood of its own, and then a Cox model's column of events."""
        if response and response.likelihood != LATENT_NORMAL:
            self.generalized = [x for x in specification.analysis.responses if x in modelled]
        self.of = dict.fromkeys(modelled, Stage.RESPONSE)
        for name in modelled:
            if name in specification.analysis_inputs:
                self.of[name] = Stage.PREDICTORS
            elif self.generalized and name not in self.generalized:
                self.of[name] = Stage.AFTER_GENERALIZED_RESPONSE
        earlier = [x for x in modelled if self.of[x] < max(self.of.values())]
        self.design_columns = [*specification.conditioning, *earlier]
        self.by_metropolis = {*earlier, *specification.filter_evidence}
        """The columns whose missing values have a likelihood besides their own equation."""

        def order(name: str) -> tuple[int, bool, bool, float]:
            # A residual is regressed on those before it, so the best measured come first.
            distribution = specification.distributions[name]
            is_auxiliary, values = specification.role(name) != "response", len(distribution.codes)
            return self.of[name], is_auxiliary, distribution.kind == "nominal", -(values or np.inf)

        event = specification.analysis.event
        self.with_equations = sorted((x for x in modelled if x != event), key=order)


@dataclass(frozen=True)
class Equation:
    """One column's regression in one group. A nominal column's utilities all have it."""

    name: str
    stage: Stage
    level: int
    observed: Reals
    """By unit, with NaN where it is missing."""
    in_likelihood: np.ndarray
    """By unit; see `levels.Variable`."""
    terms: Ints
    complete_terms: Ints
    """Those of the `terms` that no imputation changes."""


def plan_equation(
    name: str, specification: Specification, stages: Stages, design: Design, rows: Ints
) -> Equation:
    """Choose the terms of a column, in the group that has these rows."""
    distribution, stage = specification.distributions[name], stages.of[name]
    is_cox = name in stages.generalized and specification.analysis.event
    level = 0 if is_cox else specification.levels[name]
    observed = specification.values[name][rows][design.first_rows[level]]
    complete = set(specification.conditioning)
    earlier = complete | {x for x, other in stages.of.items() if other < stage}
    # A transformed response need not be linear in the analysis's terms on its new scale.
    follows_analysis = name in specification.analysis.responses and (
        name in stages.generalized or not distribution.is_flexible
    )

    def may_enter(term: Term) -> bool:
        if not term.inputs <= earlier or not term.is_constant_in(level):
            return False
        if follows_analysis and term.kind in ("linear", "curve"):
            # An incomplete predictor acts on the response only as the analysis says.
            return term.inputs <= complete
        return True

    unsupported = _without_support(
        design, level, observed, complete, distribution.kind == "nominal"
    )
    terms = [k for k, term in enumerate(design.terms) if may_enter(term) and k not in unsupported]
    complete_terms = [k for k in terms if design.terms[k].inputs <= complete]
    in_likelihood = ~np.isnan(observed) | (name in stages.by_metropolis)
    return Equation(
        name, stage, level, observed, in_likelihood, np.array(terms), np.array(complete_terms)
    )


def _without_support(
    design: Design, level: int, observed: Reals, complete: set[str], is_nominal: bool
) -> set[int]:
    """Find the pieces of curves that lack observed responses on one side of their middle.

    Without such a piece the column follows its linear term there. But the linear terms of a nominal
    column's utilities would cross at random. So if many of its missing values lie there, the linear
    term is left out too, and the utilities stay flat.
    """
    is_missing, left_out = np.isnan(observed), set()
    for k, (term, x) in enumerate(zip(design.terms, design.matrix_at(level), strict=True)):
        if term.kind != "curve" or not term.inputs <= complete:
            continue
        rising = x[(x > x.min()) & (x < x.max())]
        is_below = x <= (np.median(rising) if len(rising) else x.min())
        for side in (is_below, ~is_below):
            if (side & ~is_missing).sum() >= _FEWEST_ON_EACH_SIDE:
                continue
            left_out.add(k)
            many = _MOST_EXTRAPOLATED * is_missing.sum() + _FEWEST_ON_EACH_SIDE
            if is_nominal and side.sum() > many:
                lines = (j for j, line in enumerate(design.terms) if line.kind == "linear")
                left_out |= {j for j in lines if design.terms[j].inputs == term.inputs}
    return left_out


def rough_residual_sd(equation: Equation, design: Design) -> float:
    """Estimate how much of a column's normal scores the complete columns leave unexplained."""
    is_observed, count = ~np.isnan(equation.observed), len(equation.complete_terms)
    if is_observed.sum() < 2 * count + 2:
        return 1.0
    matrix = design.matrix_at(equation.level)[np.ix_(equation.complete_terms, is_observed)]
    scores = normal_scores(equation.observed[None, is_observed])[0]
    coefficients = np.linalg.solve(matrix @ matrix.T + np.eye(count), matrix @ scores)
    variance = ((scores - coefficients @ matrix) ** 2).sum() / (len(scores) - count)
    return float(np.clip(np.sqrt(variance), _LEAST_RESIDUAL_SD, 1.0))
