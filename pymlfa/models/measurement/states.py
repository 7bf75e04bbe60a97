"""What a unit's measurements say about its true values, for each state of its true categories."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pymlfa.models.measurement.equations import Equations
from pymlfa.models.measurement.normal import Normal, Number, plus
from pymlfa.models.measurement.structure import Pattern
from pymlfa.spec.regression import Measured


@dataclass
class State:
    dummies: dict[str, float]
    weight: Number
    """The log density of the state and of what has been observed so far."""
    joint: Normal
    """The continuous true values, given those."""


def measured_state(
    equations: Equations, level: int, pattern: Pattern, state: tuple[int, ...]
) -> State:
    structure, parts = equations.structure, []
    dummies: dict[str, float] = {}
    for name, true, observed in zip(
        structure.categorical(level), state, pattern.categories, strict=True
    ):
        parts.append(equations.log_chances(name, dummies)[true])
        dummies |= {x: float(k == true) for k, x in enumerate(structure.dummies(name))}
        if observed >= 0 and name in structure.matrices:
            parts.append(equations.log(equations.value(structure.matrices[name][true, observed])))
    joint = equations.true_values(level, dummies)
    parts.append(measure(equations, joint, structure.continuous(level), pattern))
    return State(dummies, plus(*parts), joint)


def measure(
    equations: Equations, joint: Normal, variables: Sequence[Measured], pattern: Pattern
) -> Number:
    """Condition on the variables' measurements, and return their log density.

    Replicates inform the true value through their mean. Their scatter is independent of it.
    """
    values, parts, means = equations.structure.data.values, [], {}
    for variable in variables:
        name, columns = variable.name, [x for x in variable.columns if x in pattern.seen]
        own = [equations.column(values[x]) - equations.drift(variable, x) for x in columns]
        if name in pattern.exact:
            parts.append(joint.fix(name, own[0]))
        elif own:
            count, variance = len(own), equations.error(name, name, pattern.group)
            means[variable] = plus(*own) * (1 / count)
            joint.add(variable, 0.0, {name: 1.0})
            joint.widen(variable, variable, variance * (1 / count))
            if count > 1:
                scatter = plus(*((x - means[variable]) * (x - means[variable]) for x in own))
                parts.append(-0.5 * equations.reciprocal(variance) * scatter)
                log_scale = (count - 1) * equations.log(2 * math.pi * variance) + math.log(count)
                parts.append(-0.5 * log_scale)
    for a, b in itertools.combinations(means, 2):
        joint.widen(a, b, equations.error(a.name, b.name, pattern.group))
    return plus(*parts, *(joint.fix(variable, mean) for variable, mean in means.items()))


def add_response(
    equations: Equations, state: State, sampled: Sequence[str], standard: Callable[[str], Number]
) -> None:
    """Add a Gaussian response's true value to the joint, or else its linear predictor.

    The `sampled` true values are placed by standard normal coordinates, which join the weight.
    """
    joint, name = state.joint, equations.structure.response.name
    for own in sampled:
        joint.draw(own, standard(own))
        state.weight = plus(state.weight, -0.5 * (standard(own) * standard(own)))
    joint.add(name, *equations.split(name, state.dummies | joint.known, list(joint.means)))
    if equations.structure.family is None:
        joint.widen(name, name, equations.covariance(0, name, name))
