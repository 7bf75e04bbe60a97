"""Draw time series, one occasion after another, for all series and all draws at once.

Arrays are draws x rows, and `values` is draws x table rows.
"""

from dataclasses import replace

import numpy as np

from pymlfa.kernels.jit import Ints, Reals
from pymlfa.numerics.normal import Linear, Normal, Number
from pymlfa.structure.dynamic.state_space import StateSpace
from pymlfa.structure.dynamic.system import DynamicSystem
from pymlfa.structure.system.description import Variable
from pymlfa.structure.system.equations import ArrayEquations, Effects
from pymlfa.structure.system.simulation import (
    Columns,
    draw_columns,
    draw_unknown,
    spread_over_clusters,
    store,
)
from pymlfa.structure.system.unit import Unit

_DETERMINED = 1e-10
"""A variable with less variance than this share of its innovation's is known, up to rounding."""


def at_occasion(initial: ArrayEquations, rows: Ints, past: Normal | None) -> ArrayEquations:
    """Return the equations of some series at one occasion, given those at their first.

    `past` is the filtered state after the previous occasion, or None at the first. The series are
    sorted longest first, so the first `len(rows)` of them continue.
    """
    if past is None:
        return replace(initial, past=StateSpace(initial).start())

    def continuing(number: Number) -> Number:
        return number[..., : len(rows)] if np.ndim(number) else number

    means = {x: continuing(mean) for x, mean in past.means.items()}
    covariances = {
        a: {b: continuing(x) for b, x in row.items()} for a, row in past.covariances.items()
    }
    return replace(initial, rows=rows, past=Normal(past.functions, means, covariances))


def variance_mask(unit: Unit, space: StateSpace, variable: Variable, function: Linear) -> Reals:
    """Return 1 where an entry of the state, written as `function`, has a variance, or else 0."""
    scale = space.innovations.variance(space.reduced_form[variable._replace(lag=0)])
    return 1.0 * (unit.residuals.variance(function) > _DETERMINED * scale) + np.zeros(1)


def draw_occasion(
    unit: Unit, space: StateSpace, shape: tuple[int, int], rng: np.random.Generator
) -> dict[Variable, Number]:
    """Draw the state before an occasion, and then its variables."""
    for lagged in space.state:
        function = unit.function(lagged)
        if lagged in unit.residuals.covariances:
            uncertain = Linear(0.0, {lagged: variance_mask(unit, space, lagged, function)})
            unit.residuals.draw(uncertain, rng.standard_normal(shape))
        unit.known[lagged] = unit.residuals.mean(function) + np.zeros(shape)
    return draw_unknown(unit, shape, rng.standard_normal)


@np.errstate(over="ignore", invalid="ignore")  # A process that is not stationary may overflow.
def simulate_series(
    system: DynamicSystem, values: Reals, effects: Effects, rng: np.random.Generator
) -> Columns:
    """Draw new rows for persons with these effects, and return their columns."""
    columns: Columns = {}
    for series in system.series:
        by_occasion, past = series.rows_by_occasion(), None
        initial = ArrayEquations(system, series.group, 0, by_occasion[0], values, effects)
        for rows in by_occasion:
            equations = at_occasion(initial, rows, past)
            unit, space = Unit(equations), StateSpace(equations)
            variables = draw_occasion(unit, space, equations.shape, rng)
            store(columns, equations, draw_columns(equations, variables, rng))
            past = space.filtered(unit)
    return spread_over_clusters(system, columns)
