"""Record the tapes of the rows and of the clusters."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pymlfa.engines.measurement.discrete import Cells
from pymlfa.engines.measurement.states import add_response, measure, measured_state
from pymlfa.kernels.autodiff import tape
from pymlfa.kernels.jit import Reals
from pymlfa.numerics.tape_recorder import EFFECT, Recorder, Recording
from pymlfa.parameterization.stick_breaking import StickBreaking
from pymlfa.structure.regression.equations import Equations
from pymlfa.structure.regression.normal import Number, cholesky, is_zero, plus, times
from pymlfa.structure.regression.structure import Pattern, Structure

COORDINATE, OF_CLUSTER = "coordinate", "of_cluster"
LOG_DENSITY = ""
"""The name under which a cluster's log density is kept beside its effects. No variable has it."""
SCORE, PRECISION, GAIN = "score", "precision", "gain"

type Gather = tuple[str, int, str]
"""A coordinate or an effect, with its level and name."""


@dataclass(frozen=True)
class Tape:
    recording: Recording
    columns: Mapping[Hashable, Reals]
    """Its data by row. The rest of what it reads belongs to a cluster's surrogate."""
    gathers: list[Gather]
    states: int = 1
    integrated: bool = False
    """Whether a discrete response's linear predictor is uncertain."""


class Traced(Equations):
    """It reads the working values."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.recorder = structure, Recorder()
        self.columns: dict[Hashable, Reals] = {}
        self.gathers: dict[Gather, int] = {}
        self.probabilities = StickBreaking(structure.table, structure.table).probabilities(
            self.working
        )

    def working(self, position: int) -> Number:
        return self.recorder.input(tape.VALUE, int(position))

    def free_value(self, position: int) -> Number:
        return (
            self.probabilities[position]
            if position in self.probabilities
            else self.working(position)
        )

    def column(self, values: np.ndarray) -> Number:
        self.columns[id(values)] = values
        return self.recorder.data(id(values))

    def gather(self, *key: Hashable) -> Number:
        return self.recorder.node(EFFECT, 0, self.gathers.setdefault(key, len(self.gathers)))  # type: ignore[arg-type]

    def standard(self, name: str) -> Number:
        return self.gather(COORDINATE, 0, name)

    def effect(self, level: int, name: str) -> Number:
        return self.gather(OF_CLUSTER, level, name)

    def log(self, x: Number) -> Number:
        return self.recorder.apply(tape.LOGARITHM, x)

    def exp(self, x: Number) -> Number:
        return self.recorder.apply(tape.EXPONENTIAL, x)

    def sqrt(self, x: Number) -> Number:
        return self.recorder.apply(tape.ROOT, x)

    def reciprocal(self, x: Number) -> Number:
        return self.recorder.apply(tape.RECIPROCAL, x)

    def finish(self, outputs: Sequence[Number], states: int = 1, integrated: bool = False) -> Tape:
        recording = self.recorder.finish(outputs)
        return Tape(recording, self.columns, list(self.gathers), states, integrated)


def trace_rows(structure: Structure, pattern: Pattern) -> Tape:
    equations, outputs, integrated = Traced(structure), [], False
    response, family, states = structure.response, structure.family, structure.states(0, pattern)
    for own in states:
        state = measured_state(equations, 0, pattern, own, equations.standard)
        if pattern.seen.isdisjoint(response.columns):
            outputs.append(state.weight)
            continue
        add_response(equations, state, pattern, equations.standard)
        if family is None:
            outputs.append(plus(state.weight, measure(equations, state.joint, [response], pattern)))
            continue
        variance = state.joint.covariance(response.name, response.name)
        third = Cells(structure).auxiliary(equations)
        mean, integrated = state.joint.means[response.name], integrated or not is_zero(variance)
        outputs += [state.weight, mean, variance, third]
    return equations.finish(outputs, len(states), integrated)


def trace_clusters(
    structure: Structure,
    level: int,
    pattern: Pattern,
    state: tuple[int, ...],
    drivers: Sequence[Mapping[int, float] | Gather],
) -> Tape:
    """Place a cluster's unknowns about their approximate posterior. That is exact for any one.

    They are u = m + L v a priori, and a surrogate exp(c'u - u'Hu / 2) stands for their rows, with
    c linear in the `drivers`. With R R' = I + L'HL, v = inv(R') (inv(R) L'(c - H m) + z).
    """
    equations, names = Traced(structure), structure.normals(level)
    found, effects = (
        measured_state(equations, level, pattern, state, equations.standard),
        equations.random_effects(level),
    )
    joint, every, data = found.joint, range(len(names)), equations.recorder.data
    joint.means |= effects.means
    joint.covariances |= effects.covariances
    means = [(joint.means | joint.known)[name] for name in names]
    covariance = [
        [joint.covariance(a, b) if {a, b} <= set(joint.means) else 0.0 for b in names]
        for a in names
    ]
    root = cholesky(equations, covariance)

    def dot(first: Sequence[Number], second: Sequence[Number]) -> Number:
        return plus(*map(times, first, second))

    def driver(own: Mapping[int, float] | Gather) -> Number:
        if isinstance(own, tuple):
            return equations.gather(*own)
        return dot(list(own.values()), list(map(equations.working, own)))

    moved, columns = list(map(driver, drivers)), list(zip(*root, strict=True))
    precision = [[data((PRECISION, max(i, j), min(i, j))) for j in every] for i in every]
    score = [
        data((SCORE, i))
        + dot(moved, [data((GAIN, i, k)) for k in range(len(moved))])
        - dot(means, precision[i])
        for i in every
    ]
    pushed = [[dot(own, row) for row in precision] for own in columns]
    inner = [[plus(float(i == j), dot(columns[i], pushed[j])) for j in range(i + 1)] for i in every]
    factor = cholesky(equations, inner)
    scales = [equations.reciprocal(factor[i][i]) for i in every]
    half: list[Number] = []
    for i in every:
        half.append(times(scales[i], dot(columns[i], score) - dot(factor[i], half)))
    v: list[Number] = [0.0] * len(names)
    for i in reversed(every):
        own = plus(half[i], equations.gather(COORDINATE, level, names[i]))
        v[i] = scales[i] * (own - dot([row[i] for row in factor], v))
    density = plus(found.weight, -0.5 * dot(v, v), *(-equations.log(factor[i][i]) for i in every))
    placed = [plus(mean, dot(row, v)) for mean, row in zip(means, root, strict=True)]
    return equations.finish([density, *placed, *found.dummies.values(), density])
