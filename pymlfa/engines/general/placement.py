"""Express sampled variables by coordinates that are nearly standard normal a posteriori.

This is partial non-centring (Papaspiliopoulos, Roberts and Sköld, 2007). Given the Gaussian
observations of a row or a cluster, the variables u that the rest of the likelihood depends on are
u = m + A v, with v standard normal. That rest is approximated by normal pseudo-observations,
exp(c'u - u'Hu / 2), with the score c and the precision H. With the Cholesky factor R R' = I + A'HA,
the sampler's coordinates z give

    v = inv(R') (inv(R) A'(c - H m) + z),    log density of z = -v'v / 2 - log det R.

The change of variables is exact whatever c and H are. Good ones only make the sampler quicker.
"""

from collections.abc import Mapping, Sequence

from pymlfa.numerics.normal import Functions, Number, dot, plus, times
from pymlfa.structure.system.description import Variable
from pymlfa.structure.system.unit import Unit

type Precision = Mapping[Variable, Mapping[Variable, Number]]
"""H, by rows. What is left out is 0."""


class Placement:
    """The map from z to v and u, for some rows or clusters.

    `pivots` are the sampled variables, one for each entry of v, and `targets` are the u. Making it
    takes the variance that the pivots account for out of the unit's residuals. `settle` then shifts
    the residuals' means for a given v.
    """

    def __init__(self, unit: Unit, pivots: Sequence[Variable], targets: Sequence[Variable]) -> None:
        self.unit, functions = unit, {x: unit.function(x) for x in targets}
        self.columns = unit.residuals.factorize([unit.function(x) for x in pivots])
        self.means = {x: unit.residuals.mean(function) for x, function in functions.items()}
        self.loadings = [
            {x: dot(function.weights, column) for x, function in functions.items()}
            for column in self.columns
        ]
        """The columns of A."""

    def targets_at(self, standard: Sequence[Number]) -> dict[Variable, Number]:
        """Return u = m + A v."""
        return {
            x: plus(mean, *(times(a[x], v) for a, v in zip(self.loadings, standard, strict=True)))
            for x, mean in self.means.items()
        }

    def solve(
        self, precision: Precision, score: Mapping[Variable, Number], coordinates: Sequence[Number]
    ) -> tuple[list[Number], Number]:
        """Return v and the log density of the coordinates, given H and c."""
        functions, loadings = self.unit.equations.functions, self.loadings
        weighted = [{x: dot(row, column) for x, row in precision.items()} for column in loadings]
        root = _cholesky(
            functions,
            [
                [plus(float(i == j), dot(column, weighted[j])) for j in range(i + 1)]
                for i, column in enumerate(loadings)
            ],
        )
        reciprocals = [functions.reciprocal(row[-1]) for row in root]
        slope = {x: plus(score[x], -dot(row, self.means)) for x, row in precision.items()}
        half: list[Number] = []
        for column, row, reciprocal in zip(loadings, root, reciprocals, strict=True):
            half.append(times(reciprocal, plus(dot(column, slope), -_inner(row, half))))
        standard: list[Number] = [0.0] * len(root)
        for i in reversed(range(len(root))):
            below = _inner([row[i] for row in root[i + 1 :]], standard[i + 1 :])
            standard[i] = times(reciprocals[i], plus(half[i], coordinates[i], -below))
        log_determinant = plus(*(functions.log(row[-1]) for row in root))
        return standard, -0.5 * _inner(standard, standard) - log_determinant

    def settle(self, standard: Sequence[Number]) -> None:
        """Give the unit's residuals the means that go with v."""
        self.unit.residuals.shift(self.columns, standard)


def _inner(first: Sequence[Number], second: Sequence[Number]) -> Number:
    """Sum the products of entries, as far as the shorter sequence goes."""
    return plus(*map(times, first, second))


def _cholesky(functions: Functions, lower: list[list[Number]]) -> list[list[Number]]:
    """Factor a positive definite matrix. Both it and the factor are rows of a lower triangle."""
    root: list[list[Number]] = []
    for row in lower:
        entries: list[Number] = []
        for value, earlier in zip(row, root, strict=False):
            rest = plus(value, -_inner(entries, earlier))
            entries.append(times(rest, functions.reciprocal(earlier[-1])))
        root.append([*entries, functions.sqrt(plus(row[-1], -_inner(entries, entries)))])
    return root
