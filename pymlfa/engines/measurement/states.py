"""What a unit's measurements say about its true values, for each state of its true categories."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pymlfa.spec.regression import Measured
from pymlfa.structure.regression.equations import Equations
from pymlfa.structure.regression.normal import Normal, Number, plus
from pymlfa.structure.regression.structure import Pattern

type Standard = Callable[[str], Number]


@dataclass
class State:
    dummies: dict[str, float]
    weight: Number
    """The log density of the state and of what has been observed so far."""
    joint: Normal
    """The continuous true values, given those."""

    def place(self, sampled: Sequence[str], standard: Standard) -> None:
        """By standard normal coordinates, which join the weight."""
        for name in sampled:
            self.joint.draw(name, standard(name))
            self.weight = plus(self.weight, -0.5 * (standard(name) * standard(name)))


def measured_state(
    equations: Equations, level: int, pattern: Pattern, state: tuple[int, ...], standard: Standard
) -> State:
    structure, parts = equations.structure, []
    dummies: dict[str, float] = {}
    for name, true, observed in zip(
        structure.categorical(level), state, pattern.categories, strict=True
    ):
        parts.append(equations.log_probabilities(name, dummies)[true])
        dummies |= {x: float(k == true) for k, x in enumerate(structure.dummies(name))}
        if observed >= 0 and name in structure.matrices:
            parts.append(equations.log(equations.value(structure.matrices[name][true, observed])))
    found, early = State(dummies, plus(*parts), Normal(equations)), structure.sampled(pattern)[0]
    for block, sampled in zip(structure.in_turn(level), ([] if level else early, []), strict=True):
        equations.add_true_values(found.joint, block, dummies)
        found.weight = plus(found.weight, measure(equations, found.joint, block, pattern))
        found.place(sampled, standard)
    return found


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


def add_response(equations: Equations, state: State, pattern: Pattern, standard: Standard) -> None:
    """Add a Gaussian response's true value to the joint, or else its linear predictor."""
    joint, name = state.joint, equations.structure.response.name
    state.place(equations.structure.sampled(pattern)[1], standard)
    joint.add(name, *equations.split(name, state.dummies | joint.known, list(joint.means)))
    if equations.structure.family is None:
        joint.widen(name, name, equations.covariance(0, name, name))
