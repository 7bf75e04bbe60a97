"""Choose which unknowns to sum over, integrate or sample, for the units with one data pattern.

A unit is a row or a cluster, and its pattern says what is observed of it.

| unknowns | treatment | in `Plan` |
|---|---|---|
| True categories | Summed over | `states` |
| Continuous variables that enter linearly | Integrated exactly | |
| The linear predictor of one non-Gaussian response | Quadrature | `integrated` |
| Variables that several such responses share; a cluster's | Sampled about a mode | `pivots` |
| The linear predictors of a family that is not compiled | The same | `pivots` |
| A few variables that make products linear | Sampled, unless determined | `linearizers` |

The plan depends on which variables determine which others. That is the same at almost all values of
the parameters and the data, so it is found by running the algebra once on arbitrary numbers.
"""

import copy
import itertools
import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np

from pymlfa.engines.general.enumeration import Linearizer, condition, from_coordinates
from pymlfa.errors import UnsupportedError, listing
from pymlfa.numerics.normal import Functions, Normal, Number, dot, is_zero
from pymlfa.spec.limits import MAX_SAMPLED, MAX_STATES
from pymlfa.structure.system.description import Variable
from pymlfa.structure.system.equations import Equations
from pymlfa.structure.system.system import Pattern, State, System
from pymlfa.structure.system.unit import Unit

# At numbers of about 1, a variable with less of its variance left than this is determined.
_DETERMINED = 1e-9


@dataclass(frozen=True)
class Plan:
    """How each unknown of one pattern's units is treated."""

    states: list[State]
    """The terms of the sum over the true categories."""
    linearizers: list[list[Linearizer]]
    """For each stage of the causal order, the variables that must be known before it: given x, a
    product x y is linear in y. The list ends early if the last stages are not observed and would
    need more."""
    responses: list[Variable]
    """The linear predictors of the observed responses that are not Gaussian."""
    pivots: list[Variable]
    """The variables that are sampled about an approximate posterior. None determines another, so
    they are the pivots of a Cholesky factor of the variables' covariance."""
    integrated: list[Variable]
    """Those `responses` that still have a variance, given all that is sampled."""

    early_responses: list[Variable] = field(default_factory=list)
    """Those `responses` that come before a sampled linearizer, and so help to place it."""

    @property
    def needs_pseudo_observations(self) -> bool:
        """Whether the rows' responses need a normal approximation, about which to sample."""
        return bool(self.pivots or self.early_responses)

    @property
    def gridded(self) -> list[Variable]:
        """The `linearizers` that are sampled. After a fit, the rows' are integrated on a grid."""
        return _sampled(self.linearizers)


_PLANS: WeakKeyDictionary[System, dict[Pattern, Plan]] = WeakKeyDictionary()


def make_plan(system: System, pattern: Pattern) -> Plan:
    """Return the plan for the units with one pattern. Every draw needs it, so it is kept."""
    plans = _PLANS.setdefault(system, {})
    if pattern not in plans:
        plans[pattern] = _make_plan(system, pattern)
    return plans[pattern]


def _make_plan(system: System, pattern: Pattern) -> Plan:
    """Plan the units with one pattern. Refuse them if they have too much to sum over or sample."""
    description, states = system.groups[pattern.group], system.states(pattern)
    # A missing `error_by` is observed in each state.
    pattern = states[0].pattern
    # The finer levels need all of a cluster's variables.
    linearizers = choose_linearizers(system, pattern, all_stages=pattern.level > 0)
    _check_size(system, pattern, len(states), _sampled(linearizers))
    unit = generic_unit(system, pattern, linearizers)
    if pattern.level:
        pivots = independent(unit, description.cluster_effects[pattern.level])
        return Plan(states, linearizers, [], pivots, [])
    responses = [eta for eta, x in description.responses.items() if x.name in pattern.observed]
    compiled = [eta for eta in responses if system.family(eta.name).is_compiled]
    uncertain = [x for eta in responses for x in description.predictors_of(eta) if _varies(unit, x)]
    # Quadrature about the mode suits one compiled response with a single peak.
    suits_quadrature = all(x in compiled and system.family(x.name).log_concave for x in uncertain)
    # With lags, later rows depend on the linear predictor too, so it cannot be integrated alone.
    is_alone = len(uncertain) < 2 and not description.lagged
    pivots = [] if is_alone and suits_quadrature else _common_causes(unit, uncertain)
    independent(unit, pivots)
    integrated = [x for x in compiled if _varies(unit, x) or not is_zero(unit.function(x).noise)]
    last = max((k for k, needed in enumerate(linearizers) if _sampled([needed])), default=0)
    early_responses = [x for stage in description.stages[0][:last] for x in stage if x in responses]
    return Plan(states, linearizers, responses, pivots, integrated, early_responses)


def _sampled(linearizers: list[list[Linearizer]]) -> list[Variable]:
    return [x.variable for x in itertools.chain(*linearizers) if x.is_sampled]


def choose_linearizers(
    system: System, pattern: Pattern, all_stages: bool
) -> list[list[Linearizer]]:
    """Choose what must be known before each stage, greedily.

    First come the variables that are determined already, and then the one in most products.
    Without `all_stages`, the list ends where nothing more is observed and more would be sampled.
    """
    description = system.groups[pattern.group]
    stages, measured = (
        description.stages[pattern.level],
        {**description.measured, **description.responses},
    )
    observed = [
        any(x in measured and pattern.observed.intersection(measured[x].columns) for x in stage)
        for stage in stages
    ]
    unknown = {
        x for x in description.variables(pattern.level) if x.name not in pattern.exact or x.part
    }
    chosen: list[list[Linearizer]] = []
    for number, stage in enumerate(stages):
        products = [term.variables for variable in stage for term in description.terms[variable]]
        # A variable in a log variance must be known, as if it were squared.
        of_variances = (term for x in stage for term in description.log_variances.get(x, ()))
        products += [(x, x) for term in of_variances for x in term.variables]
        needed: list[Linearizer] = []
        while factors := [
            x for p in products if sum(y in unknown for y in p) > 1 for x in p if x in unknown
        ]:
            unit = generic_unit(system, pattern, chosen)
            independent(unit, (x.variable for x in needed))
            determined = [x for x in factors if not _varies(unit, x)]
            needed.append(Linearizer(max(determined or factors, key=factors.count), not determined))
            unknown.remove(needed[-1].variable)
        if _sampled([needed]) and not all_stages and not any(observed[number:]):
            break
        chosen.append(needed)
    return chosen


def _check_size(system: System, pattern: Pattern, states: int, sampled: list[Variable]) -> None:
    """Refuse a pattern with too many states to sum over, or too many multiplied variables."""
    if len(sampled) > MAX_SAMPLED:
        raise UnsupportedError(
            "The model multiplies or squares the unknown values of "
            f"{listing(x.name for x in sampled)} and more. "
            f"At most {MAX_SAMPLED} can be sampled for that: drop some products."
        )
    if states > MAX_STATES:
        columns = system.enumerated(pattern.group, pattern.level)
        raise UnsupportedError(
            f"One unit's true categories of {listing(columns)} "
            f"have {states:,} possible combinations; the limit is {MAX_STATES}. Merge categories, "
            "or impute some of these columns first with mixed_response."
        )


def generic_unit(system: System, pattern: Pattern, linearizers: list[list[Linearizer]]) -> Unit:
    """Condition a unit on a pattern's observations, with an arbitrary number for every input."""
    equations = _Generic(system, pattern.group, pattern.level, np.zeros(1, dtype=np.int64))
    if not pattern.level:
        lagged = equations.description.lagged
        equations.past = Normal(equations.functions, {}, {x: {x: 1.0} for x in lagged})
    categorical = system.categorical(pattern.level)
    dummies = [x for name in categorical for x in system.dummies(pattern.level, name)]
    known = {dummy: equations.effect(dummy) for dummy in dummies}
    return condition(equations, pattern, known, linearizers, from_coordinates(equations.effect))[0]


def _varies(unit: Unit, variable: Variable) -> bool:
    """Say whether a variable still has a variance, apart from its independent noise."""
    function = unit.function(variable)._replace(noise=0.0)
    return bool(
        unit.residuals.variance(function) > _DETERMINED * dot(function.weights, function.weights)
    )


def independent(unit: Unit, candidates: Iterable[Variable]) -> list[Variable]:
    """Return the candidates that the earlier ones do not determine, and condition on them."""
    chosen = []
    for variable in candidates:
        if _varies(unit, variable):
            chosen.append(variable)
            unit.residuals.factorize([unit.function(variable)])
    return chosen


def _common_causes(unit: Unit, responses: Sequence[Variable]) -> list[Variable]:
    """Choose as few variables as determine these linear predictors.

    Factors are preferred, since a linear predictor has no variance where its loading passes 0.
    """

    def with_copied_residuals() -> Unit:
        duplicate = copy.copy(unit)
        covariances = {key: dict(row) for key, row in unit.residuals.covariances.items()}
        duplicate.residuals = copy.copy(unit.residuals)
        duplicate.residuals.covariances = covariances
        return duplicate

    given_responses = with_copied_residuals()
    independent(given_responses, responses)
    others = (x for x in unit.functions if x not in unit.leaves)
    causes = [variable for variable in others if not _varies(given_responses, variable)]
    return independent(with_copied_residuals(), [*causes, *responses])


@dataclass
class _Generic(Equations):
    """Equations whose inputs are arbitrary floats of about 1, so that nothing cancels."""

    functions = Functions(math.log, math.exp, math.sqrt, reciprocal=lambda x: 1 / x)

    _rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    _numbers: dict[Hashable, float] = field(default_factory=dict)

    def _number(self, key: Hashable) -> float:
        return self._numbers.setdefault(key, float(self._rng.uniform(0.5, 0.9)))

    def parameter(self, position: int) -> Number:
        # Covariances this small leave any matrix positive definite.
        size = (
            0.5 / len(self.description.terms)
            if self.system.table.rows[position].is_covariance
            else 1.0
        )
        return size * self._number(position)

    def by_unit(self, values: np.ndarray) -> Number:
        return float(self._rng.uniform(0.5, 0.9))

    def effect_at(self, variable: Variable, place: int | None) -> Number:
        return self._number(variable)

    def error(self, first: str, second: str, error_group: int) -> Number:
        return self._number(first) if first == second else 0.0
