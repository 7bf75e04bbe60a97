"""Filter and smooth time series under posterior draws, given the persons' effects.

The filter gives each row's log density given the earlier rows. With responses that are not Gaussian
it is an assumed-density filter: a row's likelihood comes from quadrature, and the state after it is
replaced by the normal distribution with the same moments.

The smoother draws all that is unobserved, by forward filtering and backward sampling (Carter and
Kohn, 1994). It is exact, since it conditions on draws of whatever non-Gaussian responses depend on.
Arrays are draws x rows, and `values` is draws x table rows.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from pymlfa.engines.general.plan import make_plan
from pymlfa.engines.general.row_posterior import RowPosterior
from pymlfa.engines.general.row_quadrature import node_count
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.numerics.normal import Linear, Normal, Number
from pymlfa.structure.dynamic.simulation import at_occasion, draw_occasion, variance_mask
from pymlfa.structure.dynamic.state_space import StateSpace
from pymlfa.structure.dynamic.system import DynamicSystem, Series
from pymlfa.structure.system.description import Variable
from pymlfa.structure.system.equations import ArrayEquations, Effects
from pymlfa.structure.system.unit import Unit

type Sampled = Mapping[Variable, Reals]
"""Draws x all rows of the variables that non-Gaussian responses share, NaN where there is none."""

_NUMBERS_PER_STEP = 50_000
"""The size of the arrays of one occasion, which sets how many series are taken at a time."""
_STORED_NUMBERS = 2_000_000
"""The most draws x rows for which the smoother keeps the filter's states at once."""


def filter_log_densities(
    system: DynamicSystem, values: Reals, effects: Effects, rng: np.random.Generator
) -> Iterator[tuple[Ints, Reals]]:
    """Yield a few rows at a time, with their log densities given the earlier rows."""
    for whole in system.series:
        plan = make_plan(system, system.any_pattern(whole.group))
        some = ArrayEquations(system, whole.group, 0, whole.series_ids[:0], values, effects)
        count = _NUMBERS_PER_STEP // (len(values) * node_count(some, plan, "integral")) + 1
        for series in whole.in_parts(count * int(whole.lengths.mean())):
            by_occasion, past = series.rows_by_occasion(), None
            initial = ArrayEquations(system, series.group, 0, by_occasion[0], values, effects)
            for rows in by_occasion:
                equations = at_occasion(initial, rows, past)
                posterior = RowPosterior(equations, plan, "integral", rng)
                past = StateSpace(equations).filtered(posterior.states[0].unit)
                past = _collapsed(past, posterior.probabilities) if plan.pivots else past
                yield rows, posterior.log_density()


def _collapsed(mixture: Normal, probabilities: Reals) -> Normal:
    """Return the normal distribution with the moments of a mixture over the first axis."""
    means = {x: (probabilities * mean).sum(axis=0) for x, mean in mixture.means.items()}
    collapsed = Normal(mixture.functions, means)
    for a in means:
        for b in means:
            spread = (mixture.means[a] - means[a]) * (mixture.means[b] - means[b])
            inside = mixture.covariances.get(a, {}).get(b, 0.0)
            collapsed.set_covariance(a, b, (probabilities * (inside + spread)).sum(axis=0))
    return collapsed


def smoothed_draws(
    system: DynamicSystem,
    values: Reals,
    effects: Effects,
    sampled: Sampled,
    rng: np.random.Generator,
) -> Iterator[tuple[ArrayEquations, dict[Variable, Number]]]:
    """Yield the equations of a few rows at a time, with a joint draw of all their variables."""
    for whole in system.series:
        for series in whole.in_parts(_STORED_NUMBERS // len(values)):
            yield from _smooth(system, series, values, effects, sampled, rng)


def _smooth(
    system: DynamicSystem,
    series: Series,
    values: Reals,
    effects: Effects,
    sampled: Sampled,
    rng: np.random.Generator,
) -> Iterator[tuple[ArrayEquations, dict[Variable, Number]]]:
    by_occasion, past, steps = series.rows_by_occasion(), None, []
    initial = ArrayEquations(system, series.group, 0, by_occasion[0], values, effects)
    for rows in by_occasion:
        steps.append(equations := at_occasion(initial, rows, past))
        past = StateSpace(equations).filtered(_observed(system, equations, sampled))
    later: dict[Variable, Number] = {}
    for equations in reversed(steps):
        unit, space = _observed(system, equations, sampled), StateSpace(equations)
        if later:
            for lagged, function in zip(space.state, space.next_state(unit), strict=True):
                # The series that end here are the last ones, and have no later state.
                drawn = np.full(equations.shape, np.nan)
                drawn[:, : later[lagged].shape[1]] = later[lagged]
                _fix(unit, function, drawn, variance_mask(unit, space, lagged, function))
        later = draw_occasion(unit, space, equations.shape, rng)
        yield equations, later


@np.errstate(invalid="ignore")
def _observed(system: DynamicSystem, equations: ArrayEquations, sampled: Sampled) -> Unit:
    """Return some rows' variables, given the past, the Gaussian responses and what was sampled."""
    unit, pattern = Unit(equations), system.any_pattern(equations.group, gaussian_only=True)
    for stage in equations.description.stages[0]:
        unit.add(stage)
        unit.observe(stage, pattern)
    for variable in (x for x in sampled if x in unit.functions):
        _fix(
            unit,
            unit.function(variable)._replace(noise=0.0),
            sampled[variable][:, equations.rows],
            1.0,
        )
    return unit


@np.errstate(invalid="ignore")  # The log density, which is not used, may be that of a constant.
def _fix(unit: Unit, function: Linear, values: Reals, mask: Number) -> None:
    """Condition on a function's values, where they are not NaN and the mask is 1."""
    if function.weights:
        unit.residuals.observe(function, np.nan_to_num(values), mask * ~np.isnan(values))
