"""Priors on a whole covariance matrix: LKJ, and the inverse Wishart.

A *matrix* here is a set of variables that nonzero covariances connect, in one group and level. Its
rows keep the joint prior in `Row.matrix_prior`, and their own marginal one in `Row.prior`.

`lkj(eta)` gives the correlations R the density det(R)^(eta - 1) (Lewandowski, Kurowicka and Joe,
2009). `inv_wishart(df, scale)` has a diagonal scale matrix. A variance that is fixed is integrated
out of it, which leaves the density of R that Barnard, McCulloch and Meng (2000) give.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from pymlfa.errors import ModelError, UnsupportedError, listing
from pymlfa.spec.equalities import connected_sets
from pymlfa.spec.priors import Prior, read_call
from pymlfa.spec.table import Row, Table

LKJ, INVERSE_WISHART = "lkj", "inv_wishart"
_ARGUMENTS = {LKJ: ("shape",), INVERSE_WISHART: ("df", "scale")}
_NAME = re.compile(rf"\s*({LKJ}|{LKJ}_corr|{INVERSE_WISHART})\s*\(")


@dataclass(frozen=True)
class MatrixPrior:
    family: str
    shape: float
    """LKJ's eta, or the inverse Wishart's degrees of freedom."""
    scale: float = 1.0
    """An entry on the diagonal of the inverse Wishart's scale matrix."""

    def __str__(self) -> str:
        return str(Prior(self.family, (self.shape, self.scale)[: len(_ARGUMENTS[self.family])]))

    def powers(self, size: int) -> tuple[float, float]:
        """Return a and b, where R has the density det(R)^a times the product of inv(R)_ii^b."""
        if self.family == LKJ:
            return self.shape - 1, 0.0
        return -(self.shape + size + 1) / 2, -self.shape / 2

    def of_correlation(self, size: int) -> Prior:
        """Return the marginal prior of (r + 1) / 2 for a correlation r, if the matrix is full."""
        half = self.shape - 1 + size / 2 if self.family == LKJ else (self.shape - size + 1) / 2
        return Prior("beta", (half, half))

    def of_variance(self, size: int) -> Prior:
        """Return the inverse Wishart's marginal prior of a variance.

        Given R it is that for a size of 1, with its scale multiplied by the variable's inv(R)_ii.
        """
        return Prior("inv_gamma", ((self.shape - size + 1) / 2, self.scale / 2), "var")


def parse_matrix_prior(text: str) -> MatrixPrior | None:
    """Read a prior on a matrix, or return None if the text names another distribution."""
    if not _NAME.match(text):
        return None
    name, arguments = read_call(text, text)
    family = name.removesuffix("_corr")
    if len(arguments) != len(_ARGUMENTS[family]) or min(arguments) <= 0:
        raise ModelError(
            f"The prior {text!r} needs the positive arguments ({', '.join(_ARGUMENTS[family])})."
        )
    return MatrixPrior(family, *arguments)


def complete_matrix_priors(table: Table) -> Table:
    """Check each matrix that has a joint prior, and give its rows their marginal priors."""
    if not any(row.matrix_prior for row in table.rows):
        return table
    completed: dict[str | None, tuple[str, str]] = {}
    for covariances, variances in _matrices(table):
        # A matrix that only repeats another group's parameters has no prior of its own.
        is_first = [_is_home(table, k) for k in covariances]
        rows = [table.rows[k] for k in covariances]
        if not any(row.matrix_prior and first for row, first in zip(rows, is_first, strict=True)):
            continue
        prior = _common_prior(table, rows, is_first, len(variances))
        marginal = str(prior.of_correlation(len(variances)))
        completed |= {row.parameter: (str(prior), marginal) for row in rows}
        for position in variances:
            if prior.family == INVERSE_WISHART and table.rows[position].free:
                with_its_scale = _wishart_of_variance(table, position, prior)
                texts = str(with_its_scale), str(with_its_scale.of_variance(len(variances)))
                completed[table.rows[position].parameter] = texts
    for row in table.rows:
        if row.matrix_prior and row.parameter not in completed:
            raise ModelError(
                f"{table.name(row)!r} cannot have the prior {row.matrix_prior}. Give it to "
                "covariances, as in priors={'lv.covariances': 'lkj(2)'}. A variance takes "
                "inv_wishart only beside those, to change its own scale."
            )
    return table.with_rows(
        replace(row, matrix_prior=both[0], prior=both[1])
        if (both := completed.get(row.parameter))
        else row
        for row in table.rows
    )


def _matrices(table: Table) -> Iterator[tuple[list[int], list[int]]]:
    """Yield the positions of each matrix's covariances, and those of its variances."""
    covariances = [k for k, row in enumerate(table.rows) if row.is_covariance and not row.zero]
    links = [[k, *table.variance_pair(table.rows[k])] for k in covariances]
    for members in connected_sets(len(table.rows), links):
        if len(members) > 1:
            variances = [k for k in members if table.rows[k].is_variance]
            yield [k for k in members if k not in variances], variances


def _is_home(table: Table, position: int) -> bool:
    parameter = table.rows[position].parameter
    return parameter is not None and table.home_row(parameter) == position


def _common_prior(table: Table, rows: list[Row], is_home: list[bool], size: int) -> MatrixPrior:
    """Return the one prior of a matrix's covariances, which must all be free and its own."""
    first = next(row for row in rows if row.matrix_prior)
    prior = parse_matrix_prior(first.matrix_prior)
    assert prior is not None
    others = [
        table.name(row)
        for row, home in zip(rows, is_home, strict=True)
        if not home or row.is_bounded or row.matrix_prior != first.matrix_prior
    ]
    if others:
        raise UnsupportedError(
            f"{prior} is a prior on the whole matrix of {table.name(first)!r}, so "
            f"{listing(others)} must have it too, and be free, unbounded and equal to no other."
        )
    if prior.family == INVERSE_WISHART and len(rows) < math.comb(size, 2):
        raise UnsupportedError(
            f"{prior} needs every covariance of the matrix of {table.name(first)!r} to be free. "
            "With some at 0, use lkj."
        )
    if prior.family == INVERSE_WISHART and prior.shape <= size - 1:
        raise ModelError(
            f"The matrix of {table.name(first)!r} has {size} variables, so {prior} needs a df "
            f"above {size - 1}."
        )
    return prior


def _wishart_of_variance(table: Table, position: int, of_matrix: MatrixPrior) -> MatrixPrior:
    """Return the inverse Wishart with a variance's own scale, if it has been given one."""
    row = table.rows[position]
    with_its_scale = parse_matrix_prior(row.matrix_prior) or of_matrix
    agrees = (with_its_scale.family, with_its_scale.shape) == (of_matrix.family, of_matrix.shape)
    if row.prior or not agrees or row.is_bounded or not _is_home(table, position):
        raise UnsupportedError(
            f"{of_matrix} is a prior on the variance {table.name(row)!r} too. That can have no "
            "bound, no equal, and no other prior than inv_wishart with the same df. Use lkj for "
            "the correlations alone."
        )
    return with_its_scale
