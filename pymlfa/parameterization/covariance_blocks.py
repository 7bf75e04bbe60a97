"""Split each residual covariance matrix into blocks, and decide how each stays positive definite.

A block here is a set of variables that nonzero covariances connect. There are three cases:

- Two variables with a free correlation need nothing, since that lies between -1 and 1.
- A larger block of free correlations, with any pattern of zeros, is *constructed* from a Cholesky
  factor. So is any block with a prior on the whole matrix.
- A block with a fixed, shared, bounded or constrained covariance is *checked*: the density is 0
  wherever it is not positive definite. So is a variance that a constraint computes.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymlfa.kernels.jit import Ints, Reals
from pymlfa.kernels.pack import index_table
from pymlfa.parameterization.unknowns import Unknown
from pymlfa.spec.equalities import connected_sets
from pymlfa.spec.matrix_priors import parse_matrix_prior
from pymlfa.spec.table import BlockKey, Table
from pymlfa.structure.blocks import Block


class MatrixWithPrior(NamedTuple):
    """A constructed block that has an LKJ or an inverse Wishart prior."""

    first: int
    """Its first Cholesky row."""
    size: int
    powers: tuple[float, float]
    """See `MatrixPrior.powers`."""


@dataclass(frozen=True)
class CovarianceBlocks:
    """Index tables for the constructed and the checked blocks, as the kernels read them."""

    cholesky_rows: Ints
    """For each row of a Cholesky factor: its position in its block, and its range of entries."""
    cholesky_entries: Ints
    """For each entry: the other variable's Cholesky row, and the parameter or -1 for a zero."""
    checked_blocks: Ints
    """For each checked block: its size, and its range of entries."""
    checked_entries: Ints
    """For each entry: its table row, and its place (i, j) in the block."""
    with_priors: list[MatrixWithPrior]
    wishart_variances: dict[int, int]
    """For each parameter that is a variance of an inverse Wishart matrix, its Cholesky row."""

    @property
    def constructed(self) -> list[int]:
        """The parameters that come from a Cholesky factor, in its order."""
        return [int(number) for number in self.cholesky_entries[:, 1] if number >= 0]

    def spectra(self, values: Reals) -> Iterator[tuple[Ints, Reals]]:
        """Yield each checked block's table rows, and its correlation matrix's eigenvalues."""
        for size, start, stop in self.checked_blocks:
            rows, i, j = self.checked_entries[start:stop].T
            matrix = np.zeros((size, size))
            matrix[i, j] = matrix[j, i] = values[rows]
            sd = np.sqrt(abs(np.diag(matrix)))
            yield rows, np.linalg.eigvalsh(np.nan_to_num(matrix / np.outer(sd, sd)))

    def invalid_rows(self, values: Reals) -> list[int]:
        """Return the rows of the first checked block that is not positive definite, if any."""
        return next(
            (rows.tolist() for rows, spectrum in self.spectra(values) if spectrum[0] <= 1e-12), []
        )


def split_covariances(
    table: Table, blocks: dict[BlockKey, Block], unknowns: list[Unknown]
) -> CovarianceBlocks:
    """Find and classify the covariance blocks of every group and level."""
    parameter_of_row = {
        u.row: number for number, u in enumerate(unknowns) if u.quantity == "correlation"
    }
    rows: list[tuple[int, int, int]] = []
    entries: list[tuple[int, int]] = []
    checked_blocks: list[tuple[int, int, int]] = []
    checked_entries: list[tuple[int, int, int]] = []
    with_priors, wishart_variances = list[MatrixWithPrior](), dict[int, int]()
    of_wishart = {u.row: k for k, u in enumerate(unknowns) if table.rows[u.row].matrix_prior}
    for block in blocks.values():
        covariances = block.covariances.tolist()
        for members in connected_sets(block.size, [(i, j) for _, i, j in covariances]):
            at = {variable: position for position, variable in enumerate(members)}
            inside = [(r, at[i], at[j]) for r, i, j in covariances if i in at]
            for r in (r for r, i, j in inside if i == j and table.rows[r].expression):
                checked_blocks.append((1, len(checked_entries), len(checked_entries) + 1))
                checked_entries.append((r, 0, 0))
            if len(members) == 1:
                continue
            pairs = {frozenset((i, j)): parameter_of_row.get(r) for r, i, j in inside if i != j}
            free = {pair: number for pair, number in pairs.items() if number is not None}
            stated = (table.rows[unknowns[number].row].matrix_prior for number in free.values())
            prior = parse_matrix_prior(next(stated, ""))
            if len(free) == len(pairs) == 1 and prior is None:
                continue
            if len(free) == len(pairs) and all(_unbounded(unknowns[k]) for k in free.values()):
                first, size = len(rows), len(members)
                order = _add_cholesky(size, free, rows, entries)
                if prior is not None:
                    with_priors.append(MatrixWithPrior(first, size, prior.powers(size)))
                    wishart_variances |= {
                        of_wishart[r]: first + order.index(i)
                        for r, i, j in inside
                        if i == j and r in of_wishart
                    }
            else:
                start = len(checked_entries)
                checked_blocks.append((len(members), start, start + len(inside)))
                checked_entries += inside
    return CovarianceBlocks(
        index_table(rows, 3),
        index_table(entries, 2),
        index_table(checked_blocks, 3),
        index_table(checked_entries, 3),
        with_priors,
        wishart_variances,
    )


def _unbounded(unknown: Unknown) -> bool:
    """Return whether a correlation may take any value from -1 to 1."""
    ends = [unknown.origin + unknown.unit * bound for bound in (unknown.lower, unknown.upper)]
    return ends == [-1.0, 1.0]


def _add_cholesky(
    size: int,
    free: dict[frozenset[int], int],
    rows: list[tuple[int, int, int]],
    entries: list[tuple[int, int]],
) -> list[int]:
    """Append one block's Cholesky factor to `rows` and `entries`, and return its variables' order.

    `free` gives the parameter of each correlated pair. The variables are ordered by greedy minimum
    fill-in, so that few zeros of the matrix are nonzero in its factor.
    """
    neighbours = {i: {j for j in range(size) if frozenset((i, j)) in free} for i in range(size)}
    order, later = [], {}

    def fill_in(variable: int) -> int:
        near = neighbours[variable]
        return sum(len(near - neighbours[other]) - 1 for other in near)

    while neighbours:
        chosen = next((v for v in neighbours if fill_in(v) == 0), None)
        chosen = min(neighbours, key=fill_in) if chosen is None else chosen
        order.append(chosen)
        later[chosen] = neighbours.pop(chosen)
        for other in later[chosen]:
            neighbours[other].discard(chosen)
        for first, second in itertools.permutations(later[chosen], 2):
            neighbours[first].add(second)
    first_row = len(rows)
    for position, variable in enumerate(order):
        start = len(entries)
        entries += [
            (first_row + j, free.get(frozenset((variable, other)), -1))
            for j, other in enumerate(order[:position])
            if variable in later[other]
        ]
        rows.append((position, start, len(entries)))
    return order
