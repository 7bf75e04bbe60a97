"""Describe a regression formula on true values as a system of equations.

The response, each numeric true value and each log odds of a true category has one equation. Its
terms are the table's `~` rows, and its random intercepts and slopes are variables of the cluster
levels with mean 0. The log odds of a path model's unknown categories are described here too.

A true value is that of a predictor which is measured with error, misclassified or missing.
"""

from collections.abc import Mapping

from pymlfa.spec.measurement import Measurement, Regression
from pymlfa.spec.table import Table
from pymlfa.structure.system.description import Description, Term, Variable
from pymlfa.structure.system.terms import (
    covariance_rows,
    expand_atoms,
    logit_names,
    with_coefficient,
    with_variable,
)

type RandomEffects = dict[Variable, tuple[str, str]]
"""For each random effect, the names of its equation and of its term, empty for an intercept."""


def describe_regression(table: Table, regression: Regression, group: int) -> Description:
    """Return one group's equations.

    At each level the numeric predictors that only have gaps come first, since those with errors
    depend on them. Last come the rows' response, or a cluster's random effects.
    """
    levels = equation_levels(table, regression)
    effects, response = random_effects(table, group, levels), regression.response
    with_errors = {part.first for part in regression.errors}
    numeric = {
        Variable(predictor.level, predictor.name): predictor
        for predictor in regression.predictors
        if table.described(predictor.name) is None
    }
    outcome, stages, cluster_effects = Variable(0, response.name), [], {}
    for level in range(len(table.levels)):
        true_values = [variable for variable in numeric if variable.level == level]
        random = [variable for variable in effects if variable.level == level]
        stages.append(
            [
                [variable for variable in true_values if variable.name not in with_errors],
                [variable for variable in true_values if variable.name in with_errors],
                random if level else [outcome],
            ]
        )
        if level:
            cluster_effects[level] = random + true_values
    terms = regression_terms(table, regression, group, levels)
    gaussian = response.name not in table.discrete
    rows = [
        (position, row)
        for position, row in enumerate(table.rows)
        if row.group == group and Variable(row.level, row.lhs) in terms
        # The noise of any other response belongs to its family.
        if gaussian or Variable(row.level, row.lhs) != outcome
    ]
    return Description(
        group=group,
        terms=terms,
        covariance_rows=covariance_rows(rows, Variable),
        stages=stages,
        measured=numeric | {outcome: response} if gaussian else numeric,
        responses={} if gaussian else {outcome: response},
        outcomes=list(response.columns),
        cluster_effects=cluster_effects,
    )


def equation_levels(table: Table, measurement: Measurement) -> dict[str, int]:
    """Return the level of a formula's response, of each numeric true value and of each log odds."""
    levels = {table.regression.response.name: 0} if table.regression else {}
    predictors = measurement.predictors
    levels |= {x.name: x.level for x in predictors if table.described(x.name) is None}
    return levels | {name: x.level for x in predictors for name in logit_names(table, x.name)}


def coefficient_rows(table: Table, group: int, name: str) -> dict[str, int]:
    """Return the table row of each term in one equation. The intercept's term is empty."""
    return {
        row.rhs: position
        for position, row in enumerate(table.rows)
        if row.op in ("~", "~1") and (row.group, row.lhs) == (group, name)
    }


def random_effects(table: Table, group: int, levels: Mapping[str, int]) -> RandomEffects:
    """Find the random intercepts and slopes of the equations that have these `levels`."""
    slopes = {x.random: (x.lhs, x.rhs) for x in table.rows if x.random and x.lhs in levels}
    return {
        Variable(level, name): slopes.get(name, (name, ""))
        for row_group, level, name in table.variance_rows
        if row_group == group and level and (name in slopes or levels.get(name, level) < level)
    }


def regression_terms(
    table: Table, measurement: Measurement, group: int, levels: Mapping[str, int]
) -> dict[Variable, list[Term]]:
    """Return the terms of the equations with these `levels`. A random effect has an empty list."""
    effects = random_effects(table, group, levels)
    terms: dict[Variable, list[Term]] = {effect: [] for effect in effects}
    for name, level in levels.items():
        equation = terms[Variable(level, name)] = []
        for term, position in coefficient_rows(table, group, name).items():
            products = list(expand_atoms(table, measurement.terms.get(term, ()), level))
            equation += with_coefficient(table, position, products)
            for effect in (effect for effect in effects if effects[effect] == (name, term)):
                equation += with_variable(effect, products)
    return terms
