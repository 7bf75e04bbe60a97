"""Record the likelihood of rows whose paths vary, given their clusters' random effects.

Given those effects a row is a linear model, in which each variable is

    y = mu + h'x + e, with x ~ N(0, Psi) and e ~ N(0, theta).

Here x holds the shared residuals: those of variables that cause, or covary with, another. h holds
their total effects on y, and e is y's unique residual, if it has one. A Kalman (1960) filter with
the state x takes the Gaussian responses one at a time, which gives their likelihood as a product of
univariate normals. With q shared residuals a response costs q^2, however many others there are.

A unit is one row, or several with equal coefficients. Those share the filter's variances and gains,
and their deviance depends only on the data's cross-products. So they enter as the rows of R in the
QR decomposition of (constant, predictors, responses).

Nothing is computed here. The numbers are symbols of `numerics.tape_recorder`, and the result is a
tape: a list of scalar operations that a kernel runs, and differentiates, for many units at once.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import cache

from pymlfa.engines.gllamm.structure import GroupStructure
from pymlfa.kernels.autodiff import tape
from pymlfa.kernels.gllamm import slots
from pymlfa.numerics.normal import Linear, Normal, Vector, add_multiple, dot
from pymlfa.numerics.tape_recorder import EFFECT, SYMBOL_FUNCTIONS, Operand, Recorder, Recording
from pymlfa.structure.equations import Equations, propagate

COUNT, OBSERVED, COLUMN, COVARIATE = "count", "observed", "column", "covariate"
"""What a tape reads of a unit: its number of rows, whether it has a response, an entry of its R (by
the column's name, empty for the constant, and the row), and a covariate that its rows share."""


class RowAlgebra:
    """One group's row-level model in symbols, from which tapes are recorded.

    At the levels in `one_cluster`, all units that run a tape lie in the same cluster. What depends
    only on those clusters' effects is then computed once, and not for each unit.
    """

    def __init__(self, structure: GroupStructure, one_cluster: Collection[int] = ()) -> None:
        self.structure, self.one_cluster = structure, one_cluster
        self.table, self.block = structure.threshold_transform.working, structure.blocks[0]
        self.recorder, self.names = Recorder(), self.block.variables
        self._level_means = cache(self._means_at)
        self.equations = Equations(
            self.table, structure.group, self._value, self._covariate, self._of_cluster
        )
        self.paths = self.equations.paths(0)
        shared = {path.cause for path in self.paths}
        shared |= {self.names[k] for _, i, j in self.block.covariances if i != j for k in (i, j)}
        self.covariances = {
            (self.names[i], self.names[j]): self._without_noise(i, k) if i == j else self._value(k)
            for k, i, j in self.block.covariances.tolist()
        }
        self.unique_variances = {
            name: value for (name, _), value in self.covariances.items() if name not in shared
        }
        """Theta: the variances of the residuals that nothing else depends on."""
        self.weights: dict[str, Vector] = {name: {} for name in self.names}
        """Each variable's h."""
        for source in (name for name in self.names if name in shared):
            for name, weight in propagate(self.paths, {source: 1.0}).items():
                self.weights[name][source] = weight

    def _value(self, position: int) -> Operand:
        """Return the value of a row of the parameter table."""
        row = self.table.rows[position]
        return 0.0 if row.zero else self.recorder.input(tape.VALUE, position)

    def _covariate(self, name: str) -> Operand:
        return self.recorder.data((COVARIATE, name))

    def _means_at(self, level: int) -> Mapping[str, Operand]:
        """Return the means of a cluster level's variables, given that level's predictors."""
        given = {name: self._covariate(name) for name in self.structure.blocks[level].predictors}
        return propagate(self.equations.paths(level), {"": 1.0} | given)

    def _of_cluster(self, level: int, name: str) -> Operand:
        """Return a variable of the unit's cluster at this level: its mean plus its effect."""
        block, mean = self.structure.blocks[level], self._level_means(level).get(name, 0.0)
        if name in block.predictors:
            return mean
        effect = self.structure.response(level, block.position[name])
        if level in self.one_cluster:
            return mean + self.recorder.input(tape.SHARED_EFFECT, effect, level - 1)
        return mean + self.recorder.node(EFFECT, effect, level - 1)

    def _without_noise(self, variable: int, row: int) -> Operand:
        """Return a residual variance, less the part that the response's link, if any, supplies."""
        structure = self.structure
        if (0, variable) not in structure.items:
            return self._value(row)
        item = structure.items.index((0, variable))
        kind = structure.item_table[item, slots.AUXILIARY_KIND]
        if kind != slots.SHARED_NOISE:
            return 0.0 if kind == slots.OWN_NOISE else self._value(row)
        scale = SYMBOL_FUNCTIONS.reciprocal(self.recorder.input(tape.AUXILIARY_PARAMETER, item))
        return self._value(row) - scale * scale

    def _mean(self, name: str, row_means: Mapping[str, Operand]) -> Operand:
        """Return a variable's mu in one row of R, given what the rows' own paths imply there.

        A response also has its clusters' parts, less the centre of its thresholds if it has any.
        Both multiply the row's entry for the constant.
        """
        if name not in self.block.observed:
            return row_means.get(name, 0.0)
        shares = self.structure.centre_shares(name)
        centre = sum(share * self._value(row) for row, share in shares.items())
        return row_means.get(name, 0.0) + row_means.get("", 0.0) * (
            self.equations.from_clusters(name) - centre
        )

    def record(
        self,
        gaussians: Sequence[int],
        incomplete: bool,
        rows: int,
        targets: Sequence[int] = (),
        pivots: Sequence[int] = (),
        wanted: int = 0,
    ) -> Recording:
        """Record the tape for units that have these Gaussian responses and `rows` rows of R.

        With `incomplete`, some units lack some of the responses. Variables are given by position.
        The tape's outputs are, in order:

        * the Gaussian responses' log density, without its constant;
        * the conditional means of the `targets`, given those responses;
        * pivots x targets entries of the Cholesky factor of their conditional covariance;
        * the variance that this factor leaves unexplained, for each of the last `wanted` targets.
        """
        given = [self.names[k] for k in gaussians]
        columns = ["", *self.block.predictors, *given]
        data: list[Vector] = [
            {name: self.recorder.data((COLUMN, name, row)) for name in columns[row:]}
            for row in range(rows)
        ]
        if rows == 1:
            data[0][""] = 1.0
        predictors = ({x: value for x, value in row.items() if x not in given} for row in data)
        means = [propagate(self.paths, row) for row in predictors]
        residuals = Normal(SYMBOL_FUNCTIONS)
        for pair, covariance in self.covariances.items():
            residuals.set_covariance(*pair, covariance)
        # The rows of R share the residuals' covariance, but each has its own mean.
        states: list[Vector] = [{} for _ in data]
        deviance: Operand = 0.0
        for name in given:
            observed = self.recorder.data((OBSERVED, name)) if incomplete else 1.0
            deviations = [
                x.get(name, 0.0) - self._mean(name, m) for x, m in zip(data, means, strict=True)
            ]
            deviance += self._observe(residuals, states, name, observed, deviations)
        names = [self.names[k] for k in targets]
        base = [self._mean(x, means[0]) + dot(self.weights[x], states[0]) for x in names]
        functions = [self._random_part(k) for k in targets]
        root = residuals.factorize([self._random_part(k) for k in pivots])
        # The last pivot comes first, as in `kernels.gllamm.segments`, which gives the reason.
        entries = [dot(x.weights, column) for column in reversed(root) for x in functions]
        unexplained = map(residuals.variance, functions[len(functions) - wanted :])
        return self.recorder.finish([-0.5 * deviance, *base, *entries, *unexplained])

    def _random_part(self, variable: int) -> Linear:
        """Return h'x + e for the variable at this position."""
        name = self.names[variable]
        return Linear(0.0, self.weights[name] | {name: 1.0})

    def _observe(
        self,
        residuals: Normal,
        states: list[Vector],
        name: str,
        observed: Operand,
        deviations: list[Operand],
    ) -> Operand:
        """Condition on one response, and return its deviance, n log S + sum(v^2) / S.

        For each row of R, `deviations` holds y - mu, and `states` the mean m of x so far. The
        innovation v = y - mu - h'm has the variance S. Where `observed` is 0, nothing changes and
        the deviance is 0.
        """
        function = Linear(0.0, self.weights[name], self.unique_variances.get(name, 0.0))
        variance, precision, gain = residuals.update_covariance(function, observed)
        innovations = [
            y - dot(function.weights, m) for y, m in zip(deviations, states, strict=True)
        ]
        for state, innovation in zip(states, innovations, strict=True):
            add_multiple(state, innovation, gain)
        count = self.recorder.data((COUNT,)) if len(deviations) > 1 else 1.0
        log_variance = SYMBOL_FUNCTIONS.log(variance)
        return count * observed * log_variance + precision * sum(v * v for v in innovations)
