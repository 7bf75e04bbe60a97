"""The log density of one state of a unit's true categories, and of its Gaussian observations.

With true categories c, observed categories c* and Gaussian observations y, the unit's likelihood is

    sum over c of p(c) p(c* | c) p(y | c),

where p(c) is a multinomial logit, p(c* | c) a misclassification matrix, and p(y | c) normal with
the continuous unknowns integrated out. A unit is a row or a cluster, and a state is one value of c.
The functions here give one term of the sum, as a `Number` with an entry for each unit.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from pymlfa.numerics.normal import Number, plus
from pymlfa.structure.system.description import Variable
from pymlfa.structure.system.equations import Equations, Values
from pymlfa.structure.system.errors import UNKNOWN
from pymlfa.structure.system.system import Pattern, State
from pymlfa.structure.system.unit import Unit

type SetVariable = Callable[[Unit, Variable], Number]
"""Makes a variable known in the unit, and returns the log density of its coordinate."""


class Linearizer(NamedTuple):
    """A variable that must be known, for a product of unknowns to be linear in the other."""

    variable: Variable
    is_sampled: bool
    """If not, the observations and the sampled variables already determine it."""


def state_density(equations: Equations, state: State) -> tuple[dict[Variable, Number], Number]:
    """Return a state's dummies, and log p(c) + log p(c* | c).

    The probability of a response's true category is its family's, and is not counted here.
    """
    system, pattern = equations.system, state.pattern
    dummies: dict[Variable, Number] = {}
    parts = []
    columns = system.enumerated(pattern.group, pattern.level)
    for column, true, observed in zip(columns, state.true, pattern.categories, strict=True):
        if true == UNKNOWN:
            continue
        if column in system.measurement.uncertain:
            parts.append(equations.log_probabilities(column, dummies)[true])
        dummies |= {
            x: float(k == true) for k, x in enumerate(system.dummies(pattern.level, column))
        }
        if observed != UNKNOWN and column in system.errors.matrices:
            rate = equations.misclassification(column, pattern.error_group)[true][observed]
            parts.append(equations.functions.log(rate))
    return dummies, plus(*parts)


def from_coordinates(coordinate: Callable[[Variable], Number]) -> SetVariable:
    """Set a variable to its conditional mean plus its conditional sd times a standard normal z."""

    def sample(unit: Unit, variable: Variable) -> Number:
        unit.draw(variable, z := coordinate(variable))
        return -0.5 * (z * z)

    return sample


def condition(
    equations: Equations,
    pattern: Pattern,
    dummies: Values,
    linearizers: Sequence[Sequence[Linearizer]],
    sample: SetVariable,
) -> tuple[Unit, Number]:
    """Condition the continuous variables on the Gaussian observations, and return log p(y | c) too.

    The variables are taken in causal order, a stage at a time. A stage's `linearizers` are the
    variables that must be known for its products to be linear. `sample` sets those that are
    not determined, and the result includes their log density.
    """
    unit, parts = Unit(equations), []
    unit.known |= dummies
    for stage, needed in zip(
        equations.description.stages[pattern.level], linearizers, strict=False
    ):
        for variable, is_sampled in needed:
            if is_sampled:
                parts.append(sample(unit, variable))
            else:
                unit.mark_known(variable)
        unit.add(stage)
        parts.append(unit.observe(stage, pattern))
    return unit, plus(*parts)
