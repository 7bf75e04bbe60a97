"""Place the rows of the parameter table in the matrices of each group and level.

A block is one level of one group, named by `key` = (group, level), with level 0 for the rows. It is
the linear model

    v = A v + G x + e,    Cov(e) = Psi,

as in the reticular action model (McArdle and McDonald, 1984). v holds the observed variables, then
the latent ones; x holds a constant, then the predictors. At a cluster level, the observed variables
start with every response of the rows, so that all levels index those alike. `values` has one entry
for each row of the table on its last axis.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from pymlfa.kernels.jit import Ints, Reals
from pymlfa.kernels.pack import index_table
from pymlfa.spec.nonlinear import constrained_values
from pymlfa.spec.table import BlockKey, Table

_RELATIVE_STEP = 1e-5


@dataclass(frozen=True)
class Block:
    """The names of a block's variables, and the places of the table's rows in its matrices."""

    key: BlockKey
    observed: list[str]
    latent: list[str]
    predictors: list[str]
    paths: Ints
    """Table row, i and j for each entry of [A G]."""
    covariances: Ints
    """Table row, i and j for each entry of one triangle of Psi."""
    varying: Ints
    """The same for what `paths` lacks: products with a covariate, and random paths of mean 0."""

    @property
    def completed(self) -> "Block":
        """The same block with its varying paths among `paths`, as a single data row has them."""
        return replace(self, paths=np.r_[self.paths, self.varying], varying=self.varying[:0])

    @cached_property
    def variables(self) -> list[str]:
        """The names of v."""
        return self.observed + self.latent

    @property
    def size(self) -> int:
        """The length of v."""
        return len(self.observed) + len(self.latent)

    @property
    def width(self) -> int:
        """The number of columns of [A G]."""
        return self.size + 1 + len(self.predictors)

    @cached_property
    def position(self) -> dict[str, int]:
        """The column of [A G] for each name. The constant's name is empty."""
        return _positions(self.observed, self.latent, self.predictors)

    def psi(self, values: Reals) -> Reals:
        """Return the residual covariance matrix Psi, for any leading axes of `values`."""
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
    """Return the block of every group and level."""
    blocks = {}
    for key, positions in table.blocks.items():
        observed = list(dict.fromkeys(table.responses((key[0], 0)) + table.responses(key)))
        names = observed, table.factors(key), table.predictors(key)
        at = _positions(*names)
        rows = [(r, table.rows[r]) for r in positions if not table.rows[r].absent]
        paths: list[tuple[int, int, int]] = []
        varying: list[tuple[int, int, int]] = []
        for r, row in rows:
            if row.is_path or row.op == "~1":
                kind = varying if row.product or row.zero else paths
                kind.append((r, at[row.effect], at[row.cause]))
        covariances = [(r, at[row.lhs], at[row.rhs]) for r, row in rows if row.op == "~~"]
        entries = (index_table(triples, 3) for triples in (paths, covariances, varying))
        blocks[key] = Block(key, *names, *entries)
    return blocks


def fill_rows(table: Table, parameters: dict[str, float]) -> Reals:
    """Return the value of every row, given the value of every free parameter."""
    values = np.array(
        [
            row.value + sum(weight * parameters[key] for key, weight in row.terms)
            if row.parameter is None
            else parameters[row.parameter]
            for row in table.rows
        ]
    )
    for position, value in constrained_values(table, values.__getitem__).items():
        values[position] = value
    return values


def row_derivatives(table: Table, values: Reals, sizes: Reals) -> Reals:
    """Return rows x parameters: how each row changes with each parameter, at these `values`.

    A nonlinear constraint takes central differences, with steps in proportion to the rows' `sizes`.
    """
    derivatives = np.zeros((len(table.rows), len(table.parameters)))
    for row, number, weight in weights_by_parameter(table):
        derivatives[row, number] += weight
    for source in (k for k in table.in_expressions if not table.rows[k].expression):
        step = _RELATIVE_STEP * sizes[source] * (np.arange(len(values)) == source)
        up, down = (constrained_values(table, (values + x).__getitem__) for x in (step, -step))
        for row in up:
            derivatives[row] += (up[row] - down[row]) / (2 * step[source]) * derivatives[source]
    return derivatives


def weights_by_parameter(table: Table) -> list[tuple[int, int, float]]:
    """List row, parameter and weight for each linear term by which a row depends on a parameter.

    A parameter with a `prior_centre` counts as its deviation from that, which is what is sampled.
    """
    number = {key: position for position, key in enumerate(table.parameters)}

    @cache
    def terms_of(key: str) -> dict[str, float]:
        terms, centre = {key: 1.0}, table.rows[table.parameters[key][0]].prior_centre
        for other in centre:
            for name, weight in terms_of(other).items():
                terms[name] = terms.get(name, 0.0) + weight / len(centre)
        return terms

    return [
        (position, number[key], weight)
        for position, row in enumerate(table.rows)
        for key, weight in (row.terms if row.parameter is None else terms_of(row.parameter).items())
    ]
