"""Trace the algebra of rows whose paths vary, given their clusters' effects.

The residuals that several variables share are the state of a Kalman filter, which takes the
Gaussian responses one at a time. With q such residuals a response costs q^2, whatever the number
of the others. Rows with equal coefficients share the gains, and enter as the R of their QR.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache

from pymlfa.engines.gllamm.structure import GroupStructure
from pymlfa.kernels.autodiff import tape
from pymlfa.kernels.gllamm import slots
from pymlfa.numerics.tape_recorder import EFFECT, Operand, Recorder, Recording
from pymlfa.structure.equations import Equations, propagate

type Vector = dict[str, Operand]
"""By shared residual. What is left out is 0."""

COUNT, SEEN, COLUMN, COVARIATE = "count", "seen", "column", "covariate"
"""The kinds of data. A column has a name, empty for the constant, and a row of R."""

# Where a covariate is 0, its product with a factor has no variance to divide by.
_TINY = 1e-100


def _dot(first: Vector, second: Vector) -> Operand:
    return sum((value * second[key] for key, value in first.items() if key in second), 0.0)


def _plus(vector: Vector, weight: Operand, other: Vector) -> Vector:
    return vector | {key: vector.get(key, 0.0) + weight * value for key, value in other.items()}


@dataclass
class _State:
    covariance: dict[str, Vector]
    means: list[Vector] = field(default_factory=list)
    """For each row of R."""

    def times(self, weights: Vector) -> Vector:
        product: Vector = {}
        for source, weight in weights.items():
            product = _plus(product, weight, self.covariance[source])
        return product


class RowAlgebra:
    """For rows that all lie in one cluster at each of the levels in `alike`."""

    def __init__(self, structure: GroupStructure, alike: Collection[int] = ()) -> None:
        self.alike = alike
        self.structure, self.table, self.block = (
            structure,
            structure.threshold_transform.working,
            structure.blocks[0],
        )
        self.recorder, self.names = Recorder(), [*self.block.observed, *self.block.latent]
        self._level_means = cache(self._means_at)
        self.equations = Equations(
            self.table, structure.group, self._value, self._covariate, self._of_cluster
        )
        self.paths = self.equations.paths(0)
        involved = {cause for cause, _, _ in self.paths}
        involved |= {self.names[k] for _, i, j in self.block.covariances if i != j for k in (i, j)}
        self.psi: dict[str, Vector] = {}
        self.own: Vector = {}
        """The variances of the residuals that nothing else depends on."""
        for row, i, j in self.block.covariances.tolist():
            first, second = self.names[i], self.names[j]
            value = self._without_noise(i, row) if i == j else self._value(row)
            if first in involved:
                self.psi.setdefault(first, {})[second] = value
                self.psi.setdefault(second, {})[first] = value
            else:
                self.own[first] = value
        self.weights: dict[str, Vector] = {name: {} for name in self.names}
        for source in self.psi:
            for name, weight in propagate(self.paths, {source: 1.0}).items():
                self.weights[name][source] = weight

    def _value(self, position: int) -> Operand:
        row = self.table.rows[position]
        return 0.0 if row.zero else self.recorder.input(tape.VALUE, position)

    def _covariate(self, name: str) -> Operand:
        return self.recorder.data((COVARIATE, name))

    def _means_at(self, level: int) -> Mapping[str, Operand]:
        given = {name: self._covariate(name) for name in self.structure.blocks[level].predictors}
        return propagate(self.equations.paths(level), {"": 1.0} | given)

    def _of_cluster(self, level: int, name: str) -> Operand:
        block, mean = self.structure.blocks[level], self._level_means(level).get(name, 0.0)
        if name in block.predictors:
            return mean
        effect = self.structure.response(level, block.position[name])
        if level in self.alike:
            return mean + self.recorder.input(tape.SHARED_EFFECT, effect, level - 1)
        return mean + self.recorder.node(EFFECT, effect, level - 1)

    def _without_noise(self, variable: int, row: int) -> Operand:
        """A residual variance, less what the response's link stands for."""
        structure = self.structure
        if (0, variable) not in structure.items:
            return self._value(row)
        item = structure.items.index((0, variable))
        kind = structure.item_table[item, slots.THIRD_KIND]
        if kind != slots.SHARED_NOISE:
            return 0.0 if kind == slots.OWN_NOISE else self._value(row)
        scale = self.recorder.apply(tape.RECIPROCAL, self.recorder.input(tape.THIRD, item))
        return self._value(row) - scale * scale

    def _mean(self, name: str, of_rows: Mapping[str, Operand]) -> Operand:
        if name not in self.block.observed:
            return of_rows.get(name, 0.0)
        shares = self.structure.centre_shares(name)
        centre = sum(share * self._value(row) for row, share in shares.items())
        return of_rows.get(name, 0.0) + of_rows.get("", 0.0) * (
            self.equations.from_clusters(name) - centre
        )

    def record(
        self,
        gaussians: Sequence[int],
        gaps: bool,
        rows: int,
        targets: Sequence[int] = (),
        pivots: Sequence[int] = (),
        wanted: int = 0,
    ) -> Recording:
        """For units with these Gaussian responses, or with `gaps` among them, and rows of R."""
        given = [self.names[k] for k in gaussians]
        columns = ["", *self.block.predictors, *given]
        data: list[Vector] = [
            {name: self.recorder.data((COLUMN, name, row)) for name in columns[row:]}
            for row in range(rows)
        ]
        data[0] |= {"": 1.0} if rows == 1 else {}
        inputs = ({x: value for x, value in own.items() if x not in given} for own in data)
        means = [propagate(self.paths, own) for own in inputs]
        state = _State(dict(self.psi), [{} for _ in data])
        deviance: Operand = 0.0
        for name in given:
            seen = self.recorder.data((SEEN, name)) if gaps else 1.0
            errors = [
                x.get(name, 0.0) - self._mean(name, m) for x, m in zip(data, means, strict=True)
            ]
            deviance += self._observe(state, name, seen, errors)
        aims = [self.names[k] for k in targets]
        base = [self._mean(x, means[0]) + _dot(self.weights[x], state.means[0]) for x in aims]
        root = self._root(state, aims, [self.names[k] for k in pivots])
        rests = [
            self._covariance(state, x, x) - sum(column[x] * column[x] for column in root)
            for x in aims[len(aims) - wanted :]
        ]
        # In reverse, as for the kernel's other roots.
        entries = [column[x] for column in reversed(root) for x in aims]
        return self.recorder.finish([-0.5 * deviance, *base, *entries, *rests])

    def _covariance(self, state: _State, first: str, second: str) -> Operand:
        shared = _dot(self.weights[first], state.times(self.weights[second]))
        return shared + (self.own.get(first, 0.0) if first == second else 0.0)

    def _observe(self, state: _State, name: str, seen: Operand, errors: list[Operand]) -> Operand:
        """Condition the state on one response, and return that response's deviance."""
        weights, variance = self.weights[name], self._covariance(state, name, name)
        precision = seen * self.recorder.apply(tape.RECIPROCAL, variance)
        spread = state.times(weights)
        gain = _plus({}, precision, spread)
        news = [error - _dot(weights, own) for error, own in zip(errors, state.means, strict=True)]
        state.means = [_plus(own, x, gain) for own, x in zip(state.means, news, strict=True)]
        for first in spread:
            changes = {x: gain[min(first, x)] * spread[max(first, x)] for x in spread}
            state.covariance[first] = _plus(state.covariance[first], -1.0, changes)
        count = self.recorder.data((COUNT,)) if len(errors) > 1 else 1.0
        log_variance = self.recorder.apply(tape.LOGARITHM, variance)
        return count * seen * log_variance + precision * sum(x * x for x in news)

    def _root(self, state: _State, targets: list[str], pivots: list[str]) -> list[Vector]:
        root: list[Vector] = []
        for pivot in pivots:
            column = {
                name: self._covariance(state, name, pivot) - sum(x[name] * x[pivot] for x in root)
                for name in (*targets, *pivots)
            }
            sd = self.recorder.apply(tape.ROOT, column[pivot] + _TINY * bool(self.table.moderators))
            root.append(_plus({}, self.recorder.apply(tape.RECIPROCAL, sd), column))
        return root
