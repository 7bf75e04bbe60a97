"""Where the table's rows stand in the matrices of each group and level.

A block is v = A v + G x + e with Cov(e) = Psi. v holds the observed variables, then the latent
ones; x holds a constant, then the predictors. At the between level, the observed variables start
with every within-level response, so that both levels index them alike.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymlfa.kernels.jit import Ints, Reals
from pymlfa.kernels.pack import index_table
from pymlfa.spec.table import BlockKey, Table


@dataclass(frozen=True)
class Block:
    key: BlockKey
    observed: list[str]
    latent: list[str]
    predictors: list[str]
    paths: Ints
    """Table row, i and j for each entry of [A G]."""
    covariances: Ints
    """Table row, i and j for each entry of one triangle of Psi."""
    varying: Ints
    """Like `paths`, for the varying ones that it lacks: products, and those with a mean of 0."""

    @property
    def completed(self) -> "Block":
        """With every path, as one row of the data has them."""
        return replace(self, paths=np.r_[self.paths, self.varying], varying=self.varying[:0])

    @cached_property
    def variables(self) -> list[str]:
        """The names of v."""
        return self.observed + self.latent

    @property
    def size(self) -> int:
        return len(self.observed) + len(self.latent)

    @property
    def width(self) -> int:
        return self.size + 1 + len(self.predictors)

    @cached_property
    def position(self) -> dict[str, int]:
        """The column of [A G] for each name. The constant's name is empty."""
        return _positions(self.observed, self.latent, self.predictors)

    def psi(self, values: Reals) -> Reals:
        rows, i, j = self.covariances.T
        psi = np.zeros((*values.shape[:-1], self.size, self.size))
        psi[..., i, j] = psi[..., j, i] = values[..., rows]
        return psi

    def total_effects(self, values: Reals) -> tuple[Reals, Reals]:
        """Return T = inv(I - A) and T G, for any leading axes of `values`."""
        rows, i, j = self.paths.T
        direct = np.zeros((*values.shape[:-1], self.size, self.width))
        np.add.at(direct, (..., i, j), values[..., rows])  # type: ignore[arg-type]
        total = np.linalg.inv(np.eye(self.size) - direct[..., : self.size])
        return total, total @ direct[..., self.size :]


def _positions(observed: list[str], latent: list[str], predictors: list[str]) -> dict[str, int]:
    return {name: position for position, name in enumerate([*observed, *latent, "", *predictors])}


def build_blocks(table: Table) -> dict[BlockKey, Block]:
    blocks = {}
    for key, positions in table.blocks.items():
        observed = list(dict.fromkeys(table.responses((key[0], 0)) + table.responses(key)))
        names = observed, table.factors(key), table.predictors(key)
        at = _positions(*names)
        rows = [(r, table.rows[r]) for r in positions if not table.rows[r].absent]
        paths: tuple[list, list] = ([], [])
        for r, row in rows:
            if row.is_path or row.op == "~1":
                paths[bool(row.product) or row.zero].append((r, at[row.effect], at[row.cause]))
        covariances = [(r, at[row.lhs], at[row.rhs]) for r, row in rows if row.op == "~~"]
        entries = (index_table(own, 3) for own in (paths[0], covariances, paths[1]))
        blocks[key] = Block(key, *names, *entries)
    return blocks


def fill_rows(table: Table, parameters: dict[str, float]) -> Reals:
    """The value of every row, given the value of every free parameter."""
    return np.array(
        [
            row.value + sum(weight * parameters[key] for key, weight in row.terms)
            if row.parameter is None
            else parameters[row.parameter]
            for row in table.rows
        ]
    )


def weights_by_parameter(table: Table) -> list[tuple[int, int, float]]:
    """Row, parameter and weight for each way in which a row depends on a parameter."""
    number = {key: position for position, key in enumerate(table.parameters)}
    return [
        (position, number[key], weight)
        for position, row in enumerate(table.rows)
        for key, weight in (row.terms if row.parameter is None else ((row.parameter, 1.0),))
    ]
