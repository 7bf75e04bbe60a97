"""The score and the expected information of an incomplete multilevel normal sample, by its moments.

A row's p responses are B x, plus a normal vector of covariance Sigma_l for its unit at each level
l, where level 0 is the rows. The levels may be nested or crossed. The *moments* are the entries of
B, and then the lower triangle of each Sigma_l.

Let V be the covariance matrix of all observed values, a = inv(V) times their residuals, and a_u the
sum of a over the rows of a unit u. Let C_uv = Cov(a_u, a_v). If Sigma_l moves in the direction A,
and Sigma_k in the direction D, then

    score(A) = sum over level l's units of (a_u' A a_u - trace(A C_uu)) / 2,
    information(A, D) = sum over u of level l and v of level k of trace(A C_uv D C_vu) / 2.

Rows with the same missing responses and the same clusters are exchangeable, and form a *cell*.
"""

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from pymlfa.errors import UnsupportedError
from pymlfa.kernels.jit import Ints, Reals

_MOST_ENTRIES = 100_000_000
"""Of the matrices C_uv of all pairs of cells, which then take 800 MB."""


class _Pairs(NamedTuple):
    """The nonzero C_uv between the units of two levels."""

    matrices: Reals
    counts: Reals
    """The number of pairs of units that have each matrix."""
    is_same_unit: np.ndarray


class _WoodburyTerms(NamedTuple):
    """P is the inverse of Sigma_0 for the observed responses, and Z maps clusters to rows."""

    p_z: sparse.csr_array
    """With a block of rows for each cell."""
    z_p_z: sparse.csr_array
    effects_covariance: sparse.csr_array
    """Of the cluster effects, given the data."""


class MultilevelNormal:
    """`observed` is a mask of rows x responses, and `codes` has each cluster level's by row."""

    def __init__(
        self, observed: np.ndarray, design: Reals, codes: list[Ints], covariances: list[Reals]
    ) -> None:
        self.observed, self.design, self.size = observed, design, observed.shape[1]
        patterns, self._pattern_of_row = np.unique(observed, axis=0, return_inverse=True)
        self._precisions = np.zeros((len(patterns), self.size, self.size))
        for precision, pattern in zip(self._precisions, patterns, strict=True):
            cells = np.ix_(pattern, pattern)
            precision[cells] = np.linalg.inv(covariances[0][cells])
        self._cells, self._cell_counts = np.unique(
            np.column_stack([self._pattern_of_row, *codes]), axis=0, return_counts=True
        )
        self._first_clusters = np.cumsum([0, *(x.max() + 1 for x in codes)])
        self._codes, self._between = codes, covariances[1:]
        self._clusters_of_rows = self._membership(np.column_stack([self._pattern_of_row, *codes]))

    def _membership(self, keys: Ints) -> sparse.csr_array:
        """Return a 0/1 matrix of rows or cells x clusters. `keys` has a pattern, then the codes."""
        columns = (keys[:, 1:] + self._first_clusters[:-1]).ravel()
        rows = np.repeat(np.arange(len(keys)), len(self._codes))
        shape = len(keys), self._first_clusters[-1]
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)

    @cached_property
    def _woodbury(self) -> _WoodburyTerms:
        size, membership = self.size, self._membership(self._cells)
        _, components = sparse.csgraph.connected_components(membership.T @ membership)
        cells_by_component = np.bincount(components[self._cells[:, 1]])
        if (cells_by_component.astype(float) ** 2).sum() * size**2 > _MOST_ENTRIES:
            raise UnsupportedError(
                "The clusters link too many rows for modification indices, as large crossed ones "
                "do. Use residual_correlations(fit), or fit a part of the data."
            )
        to_cells = sparse.kron(membership, sparse.eye_array(size), format="csr")
        p_z = _block_diagonal(list(self._precisions[self._cells[:, 0]])) @ to_cells
        z_p_z = to_cells.T @ sparse.diags_array(np.repeat(1.0 * self._cell_counts, size)) @ p_z
        levels = np.repeat(np.arange(len(self._codes)), np.diff(self._first_clusters))
        order, blocks = [], []
        for component in range(components.max() + 1):
            clusters = np.flatnonzero(components == component)
            order.append(at := (clusters[:, None] * size + np.arange(size)).ravel())
            prior = linalg.block_diag(*(self._between[level] for level in levels[clusters]))
            # This form needs no inverse of a Sigma_l, which may be singular.
            shrinking = np.eye(len(at)) + prior @ z_p_z[at][:, at].toarray()
            blocks.append(np.linalg.solve(shrinking, prior))
        back = np.argsort(np.concatenate(order))
        posterior = _block_diagonal(blocks)[back][:, back]
        return _WoodburyTerms(sparse.csr_array(p_z), sparse.csr_array(z_p_z), posterior)

    @cached_property
    def _rows_by_pattern(self) -> list[Ints]:
        order = np.argsort(self._pattern_of_row, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self._pattern_of_row))[:-1])

    def _within_solve(self, residuals: Reals) -> Reals:
        result = np.empty_like(residuals)
        for rows, precision in zip(self._rows_by_pattern, self._precisions, strict=True):
            result[rows] = residuals[rows] @ precision
        return result

    def _solve(self, residuals: Reals) -> Reals:
        """Return a, as rows x responses with 0 where one is missing, by Woodbury's identity."""
        solved = self._within_solve(np.where(self.observed, residuals, 0.0))
        if not self._codes:
            return solved
        sums = (self._clusters_of_rows.T @ solved).ravel()
        effects = self._woodbury.effects_covariance @ sums
        return solved - self._within_solve(self._clusters_of_rows @ effects.reshape(-1, self.size))

    @cached_property
    def _pairs(self) -> dict[tuple[int, int], _Pairs]:
        """The C_uv for each two levels l <= k."""
        counts, of_rows = self._cell_counts.astype(np.float64), self._precisions[self._cells[:, 0]]
        if not self._codes:
            return {(0, 0): _Pairs(of_rows, counts, np.ones(len(of_rows), dtype=bool))}
        p_z, z_p_z, posterior = self._woodbury
        i, j, between_rows = self._blocks(-p_z @ posterior @ p_z.T)
        of_rows[i[i == j]] += between_rows[i == j]
        pairs = {
            (0, 0): _Pairs(
                np.r_[of_rows, between_rows],
                np.r_[counts, counts[i] * (counts[j] - (i == j))],
                np.arange(len(of_rows) + len(i)) < len(of_rows),
            )
        }
        levels = 1 + np.repeat(np.arange(len(self._codes)), np.diff(self._first_clusters))
        i, j, matrices = self._blocks(p_z - p_z @ posterior @ z_p_z)
        for level in range(1, len(self._codes) + 1):
            chosen = levels[j] == level
            pairs[0, level] = _Pairs(
                matrices[chosen], counts[i[chosen]], np.zeros(chosen.sum(), dtype=bool)
            )
        i, j, matrices = self._blocks(z_p_z - z_p_z @ posterior @ z_p_z)
        for low, high in itertools.combinations_with_replacement(range(len(self._codes)), 2):
            chosen = (levels[i] == low + 1) & (levels[j] == high + 1)
            pairs[low + 1, high + 1] = _Pairs(
                matrices[chosen], np.ones(chosen.sum()), (i == j)[chosen]
            )
        return pairs

    def _blocks(self, matrix: sparse.csr_array) -> tuple[Ints, Ints, Reals]:
        """Return the row, the column and the entries of each nonzero p x p block."""
        blocks = matrix.tobsr((self.size, self.size))
        rows = np.repeat(np.arange(len(blocks.indptr) - 1), np.diff(blocks.indptr))
        return rows, blocks.indices, blocks.data

    @cached_property
    def _expected_squares(self) -> list[Reals]:
        """For each level, the sum of C_uu over its units."""
        of_levels = (self._pairs[k, k] for k in range(len(self._codes) + 1))
        return [np.tensordot(x.counts * x.is_same_unit, x.matrices, 1) for x in of_levels]

    def score(self, residuals: Reals) -> Reals:
        """Return the log-likelihood's derivative by each moment, from rows x responses."""
        solved, (i, j) = self._solve(residuals), np.tril_indices(self.size)
        sums = np.split(self._clusters_of_rows.T @ solved, self._first_clusters[1:])[:-1]
        by_level = [
            (of_units.T @ of_units - expected)[i, j] / (1 + (i == j))
            for of_units, expected in zip([solved, *sums], self._expected_squares, strict=True)
        ]
        return np.concatenate([(solved.T @ self.design).ravel(), *by_level])

    def information(self) -> Reals:
        """Return the expected information, moments x moments. It is 0 between B and Sigma_l."""
        of_means = [
            (self._solve(np.outer(predictor, response)).T @ self.design).ravel()
            for response in np.eye(self.size)
            for predictor in self.design.T
        ]
        parts = {key: self._of_covariances(pairs) for key, pairs in self._pairs.items()}
        levels = range(len(self._codes) + 1)
        of_covariances = [
            [parts[k, m] if k <= m else parts[m, k].T for m in levels] for k in levels
        ]
        return linalg.block_diag(np.array(of_means), np.block(of_covariances))

    def _of_covariances(self, pairs: _Pairs) -> Reals:
        """Sum C_ac C_bd + C_ad C_bc over the pairs, for entries ab and cd of the two levels."""
        size, (c, d) = self.size, np.tril_indices(self.size)
        parts = []
        for a in range(size):
            weighted = pairs.matrices[:, a] * pairs.counts[:, None]
            products = np.tensordot(weighted, pairs.matrices[:, : a + 1], (0, 0))
            parts.append((products[c, :, d] + products[d, :, c]).T)
        # An entry on the diagonal moves once, and any other twice.
        halves = 1 / (1 + (c == d))
        return np.concatenate(parts) * np.outer(halves, halves)


def _block_diagonal(blocks: list[Reals]) -> sparse.csr_array:
    # One sparse array among the blocks makes the result an array, and not a matrix.
    return sparse.block_diag([sparse.coo_array(blocks[0]), *blocks[1:]], "csr")
