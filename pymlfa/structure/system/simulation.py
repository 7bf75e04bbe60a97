"""Draw the variables of a system of equations, and then the columns of data that measure them.

This is ancestral sampling: from the highest level down, the true categories from their multinomial
logit, the continuous variables in causal order, and last the responses, measurement errors and
misclassifications.

All arrays are draws x units, where a unit is a row or a cluster. `values` is draws x table rows.
The same functions simulate new data and finish a draw given the data, whose `Unit` has already been
conditioned on them.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from pymlfa.families.base import Given
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.numerics.normal import Linear, Normal, Number, is_zero, plus, times
from pymlfa.spec.measurement import Measured
from pymlfa.spec.table import BlockKey
from pymlfa.structure.system.description import Variable
from pymlfa.structure.system.equations import ArrayEquations, Effects, Equations, Values
from pymlfa.structure.system.errors import UNKNOWN
from pymlfa.structure.system.system import System
from pymlfa.structure.system.unit import Unit

type StandardNormals = Callable[[tuple[int, int]], Reals]
type Columns = dict[str, Reals]

# A residual with less of its variance left than this is determined, and the rest is rounding.
_DETERMINED = 1e-12
_ALL = slice(None)


def block_equations(
    system: System, key: BlockKey, values: Reals, effects: Effects
) -> ArrayEquations:
    """Return the equations of all the units of one group and level."""
    return ArrayEquations(system, *key, system.rows_of(key), values, effects)


def simulate_clusters(
    system: System, values: Reals, rng: np.random.Generator, standard: StandardNormals | None = None
) -> Effects:
    """Draw the variables of new clusters, from the highest level down.

    `standard` gives their standard normals, if those are not to be plain draws.
    """
    effects: Effects = {}
    levels = range(system.top, 0, -1)
    for level, group in itertools.product(levels, range(len(system.groups))):
        equations = block_equations(system, (group, level), values, effects)
        clusters = system.codes(level)[equations.rows]
        shape = len(values), len(system.first_rows(level))
        for variable, drawn in draw_variables(
            equations, rng, standard or rng.standard_normal
        ).items():
            effects.setdefault(variable, np.zeros(shape))[:, clusters] = drawn
    return effects


def simulate_rows(
    system: System, values: Reals, effects: Effects, rng: np.random.Generator
) -> Columns:
    """Draw new rows for clusters with these effects. Return their columns as draws x rows."""
    columns: Columns = {}
    for group in range(len(system.groups)):
        equations = block_equations(system, (group, 0), values, effects)
        variables = draw_variables(equations, rng, rng.standard_normal)
        store(columns, equations, draw_columns(equations, variables, rng))
    return spread_over_clusters(system, columns)


def draw_cluster_columns(
    system: System, values: Reals, effects: Effects, rng: np.random.Generator, given_data: bool
) -> Columns:
    """Draw the columns that measure the clusters' variables, as draws x rows."""
    columns: Columns = {}
    for level, group in itertools.product(range(1, system.top + 1), range(len(system.groups))):
        equations = block_equations(system, (group, level), values, effects)
        variables = {x: equations.effect(x) for x in system.effects(group, level)}
        observed = {x: equations.column(system.categories(x)) for x in system.categorical(level)}
        drawn = draw_columns(equations, variables, rng, observed if given_data else None)
        store(columns, equations, drawn)
    return spread_over_clusters(system, columns)


def spread_over_clusters(system: System, columns: Columns) -> Columns:
    """Give all of a cluster's rows the value that its first row has in a cluster-level column."""
    levels = {name: level for name, level in system.table.of_columns.lowest_levels.items() if level}
    return columns | {
        name: columns[name][:, system.first_rows(level)[system.codes(level)]]
        for name, level in levels.items()
        if name in columns
    }


def store(columns: Columns, equations: ArrayEquations, drawn: Columns) -> None:
    """Put some units' draws among those of all rows, which are NaN until they are drawn."""
    shape = len(equations.values), equations.system.data.size
    for name, values in drawn.items():
        columns.setdefault(name, np.full(shape, np.nan))[:, equations.rows] = values


def choose(
    probabilities: Sequence[Number], shape: tuple[int, int], rng: np.random.Generator
) -> Ints:
    """Draw the position of a category, given the probability of each."""
    remaining, chosen = rng.random(shape), np.zeros(shape, dtype=np.int64)
    for probability in probabilities[:-1]:
        remaining -= probability
        chosen += remaining > 0
    return chosen


def draw_variables(
    equations: ArrayEquations,
    rng: np.random.Generator,
    standard: StandardNormals,
    stages: slice = _ALL,
) -> dict[Variable, Number]:
    """Draw the true categories of some units of one level, and then their continuous variables."""
    unit, system = Unit(equations), equations.system
    for name in system.categorical(equations.level):
        probabilities = [np.exp(x) for x in equations.log_probabilities(name, unit.known)]
        chosen, dummies = (
            choose(probabilities, equations.shape, rng),
            system.dummies(equations.level, name),
        )
        unit.known |= {dummy: 1.0 * (chosen == k) for k, dummy in enumerate(dummies)}
    return draw_unknown(unit, equations.shape, standard, stages)


def draw_unknown(
    unit: Unit, shape: tuple[int, int], standard: StandardNormals, stages: slice = _ALL
) -> dict[Variable, Number]:
    """Draw each residual given the earlier ones, and return all of the unit's variables."""
    equations, residuals = unit.equations, unit.residuals
    for stage in equations.description.stages[equations.level][stages]:
        unit.add([variable for variable in stage if variable not in unit.functions])
        for variable in (x for x in stage if x in residuals.covariances):
            share_left = residuals.covariances[variable][variable] / equations.covariance(
                variable, variable
            )
            residuals.draw(
                Linear(0.0, {variable: 1.0 * (share_left > _DETERMINED)}), standard(shape)
            )
        for variable in (x for x in stage if x not in unit.known):
            function = unit.functions[variable]
            noise = 0.0 if is_zero(function.noise) else np.sqrt(function.noise) * standard(shape)
            unit.known[variable] = residuals.mean(function) + noise + np.zeros(shape)
    return unit.known


def given_predictor(equations: Equations, response: Measured, eta: Number, known: Values) -> Given:
    """Return what a response's distribution depends on: eta, exposure and family parameters."""
    exposure = equations.column(equations.system.data.exposure(response.name))
    return Given(eta, exposure, equations.family_parameters(response, known))


def draw_columns(
    equations: ArrayEquations,
    variables: dict[Variable, Number],
    rng: np.random.Generator,
    observed: Mapping[str, Ints] | None = None,
) -> Columns:
    """Draw the columns that measure some units' variables.

    A draw given the data has `observed`: the category of each enumerated column, where that is not
    `UNKNOWN`. Those are kept, and the errors of missing measurements are drawn given those of the
    observed ones. The dummies of a response's true categories are added to `variables`.
    """
    system, level, table = equations.system, equations.level, equations.system.table
    errors, by = system.errors, system.errors.modelled_error_by
    error_groups = equations.column(errors.groups(level))
    responses = {
        x.name: (eta, x) for eta, x in equations.description.responses.items() if not level
    }
    names, columns = [*system.categorical(level), *responses], {}
    if any(rows.shape[1] > 1 for rows in errors.matrices.values()):
        names.sort(key=lambda name: name != by)
    for name in names:
        described, dummies = table.described(name), system.dummies(level, name)
        assert described is not None
        if name in responses and not (dummies and dummies[0] in variables):
            eta, response = responses[name]
            given = given_predictor(
                equations, response, variables[eta] + np.zeros(equations.shape), variables
            )
            columns[name] = described.simulate(given, rng)
            indicators = [1.0 * (columns[name] == code) for code in described.codes]
            if name in table.nominal:
                columns |= dict(zip(described.parts(name), indicators, strict=False))
                continue
            variables |= dict(zip(dummies, indicators, strict=True))
            if name not in errors.matrices and name != by:
                continue
        chosen = _observed_category(equations, name, variables, error_groups, rng)
        if observed is not None:
            chosen = np.where(observed[name] == UNKNOWN, chosen, observed[name])
        if name == by and errors.grouped(level):
            error_groups = np.array(errors.groups_of_categories)[chosen]
        if name in table.nominal:
            utilities = described.latent_utilities(name)
            columns |= {utility: 1.0 * (chosen == k) for k, utility in enumerate(utilities)}
        else:
            columns[name] = np.array(described.codes)[chosen]
    given_data = observed is not None
    return columns | _draw_measurements(equations, variables, error_groups, rng, given_data)


def _observed_category(
    equations: ArrayEquations,
    name: str,
    variables: Values,
    error_groups: Ints,
    rng: np.random.Generator,
) -> Ints:
    """Draw the observed category given the true one, through any misclassification matrix."""
    dummies = [variables[x] for x in equations.system.dummies(equations.level, name)]
    probabilities = dummies
    if name in equations.system.errors.matrices:
        probabilities = [0.0] * len(dummies)
        for group in np.unique(error_groups).tolist():
            for dummy, row in zip(dummies, equations.misclassification(name, group), strict=True):
                weight = times(1.0 * (error_groups == group), dummy)
                probabilities = [
                    plus(a, times(weight, b)) for a, b in zip(probabilities, row, strict=True)
                ]
    return choose(probabilities, equations.shape, rng)


def column_errors(equations: Equations, masks: dict[int, Number]) -> Normal:
    """Return the distribution of the errors in a level's Gaussian columns, whose means are drifts.

    `masks` has for each error group a 1 for its units, and else a 0.
    """
    measured = (x for x in equations.description.measured.values() if x.level == equations.level)
    variable_of = {column: variable for variable in measured for column in variable.columns}
    errors = Normal(
        equations.functions,
        {x: equations.drift(variable, x) for x, variable in variable_of.items()},
    )
    with_errors = [
        x for x in variable_of if variable_of[x].name in equations.system.errors.with_errors
    ]
    for a, b in itertools.combinations_with_replacement(with_errors, 2):
        # The errors of replicates are independent.
        if a == b or variable_of[a] != variable_of[b]:
            pair = variable_of[a].name, variable_of[b].name
            parts = (times(mask, equations.error(*pair, group)) for group, mask in masks.items())
            errors.set_covariance(a, b, plus(*parts))
    return errors


def _draw_measurements(
    equations: ArrayEquations,
    variables: Values,
    error_groups: Ints,
    rng: np.random.Generator,
    given_data: bool,
) -> Columns:
    """Add normal errors to the Gaussian variables."""
    system, level = equations.system, equations.level
    masks = {group: 1.0 * (error_groups == group) for group in np.unique(error_groups).tolist()}
    errors = column_errors(equations, masks)
    measured = {x: m for x, m in equations.description.measured.items() if x.level == level}
    variable_of = {column: x for x in measured for column in measured[x].columns}
    for column, variable in variable_of.items():
        if given_data and column in errors.covariances:
            mask = equations.column(system.masks[column] * system.errors.noisy(measured[variable]))
            error = equations.column(system.filled[column]) - variables[variable]
            # The noise keeps the variance above 0 in the units that the mask leaves out.
            errors.observe(Linear(0.0, {column: 1.0}, 1 - mask), error, mask)
    return {
        column: variables[variable]
        + errors.draw(Linear(0.0, {column: 1.0}), rng.standard_normal(equations.shape))
        for column, variable in variable_of.items()
    }
