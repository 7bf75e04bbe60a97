"""Shrink one group's data to a few rows that give the same Gaussian likelihood.

The likelihood is a quadratic form in the data, so any set of rows can be replaced by the R of
their QR decomposition. That is done for the rows of each missing-data pattern, and for clusters
that have the same count in every pattern. Unlike cross-products, R keeps its precision when a
mean lies far from zero.

The bookkeeping depends only on which cells are seen, so it is done once for all replicates.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymlfa.kernels.gaussian import slots
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.kernels.pack import Slots
from pymlfa.kernels.simd.vectors import LANES
from pymlfa.numerics.row_reduction import Mask, PatternRoots, distinct_patterns, triangular_root


@dataclass(frozen=True)
class Level:
    """The units of one level: which responses each has, and its predictors."""

    seen: Mask
    design: Reals

    def rows(self, responses: Reals) -> Reals:
        """The responses, with 0 where they are not seen, beside the design."""
        known = responses if self.seen.all() else np.where(self.seen, responses, 0.0)
        return np.concatenate([known.T, self.design.T]).T


class OneLevelReduction:
    def __init__(self, level: Level) -> None:
        self.level = level
        rows, patterns, seen = _informative_rows(level.seen)
        self.roots = PatternRoots(rows, patterns, seen.shape[1] + level.design.shape[1])
        self.order, self.fixed = _pattern_slots(seen, patterns, self.roots.patterns, patterns[:0])

    def slots(self, responses: Reals) -> Slots:
        rows = self.roots.reduce(self.level.rows(responses))[self.order]
        return self.fixed | _row_slots(rows, responses.shape[1])


class TwoLevelReduction:
    """A cell holds the rows of one cluster that share one pattern."""

    def __init__(self, level: Level, above: Level, clusters: Ints) -> None:
        self.level, self.above = level, above
        rows, patterns, seen = _informative_rows(level.seen)
        width = seen.shape[1] + level.design.shape[1]
        cells, cell_of, counts = np.unique(
            clusters[rows] * len(seen) + patterns, return_inverse=True, return_counts=True
        )
        self.averaging = sparse.csr_array(
            (1 / counts[cell_of], (cell_of, rows)), (len(cells), len(clusters))
        )
        self.root_counts = np.sqrt(counts)[:, None]
        shared = counts[cell_of] > 1
        self.shared_rows, self.shared_cells = rows[shared], cell_of[shared]
        self.roots = PatternRoots(np.arange(shared.sum()), patterns[shared], width)

        cell_clusters, cell_patterns = np.divmod(cells, max(len(seen), 1))
        self.merges, weights = _equal_clusters(
            cell_clusters, np.column_stack([cell_patterns, counts]), width, above
        )
        self.kept, self.kept_cells = weights > 0, weights[cell_clusters] > 0
        cell_clusters = (np.cumsum(self.kept) - 1)[cell_clusters[self.kept_cells]]
        cell_patterns, counts = cell_patterns[self.kept_cells], counts[self.kept_cells]

        self.order, self.fixed = _pattern_slots(seen, patterns, self.roots.patterns, cell_patterns)
        self.size, lead = -(-int(self.kept.sum()) // LANES) * LANES, len(self.roots.patterns)
        within_seen = np.zeros((self.size, seen.shape[1]))
        np.maximum.at(within_seen, cell_clusters, seen[cell_patterns].astype(np.float64))
        self.fixed |= {
            slots.ROW_CLUSTERS: np.pad(cell_clusters, (lead, 0))[self.order],
            slots.ROW_ROOTS: np.pad(np.sqrt(counts), (lead, 0))[self.order],
            slots.CLUSTER_WEIGHTS: self._padded(weights),
            slots.CLUSTER_OBSERVED: np.column_stack([within_seen, self._padded(above.seen)]).T,
            slots.CELL_BOUNDS: np.searchsorted(cell_clusters, np.arange(self.size + 1)),
            slots.CELL_PATTERNS: cell_patterns,
            slots.CELL_COUNTS: counts.astype(np.float64),
        }

    def _padded(self, by_cluster: np.ndarray) -> Reals:
        kept = by_cluster[self.kept]
        return np.concatenate([kept, np.zeros((self.size - len(kept), *kept.shape[1:]))])

    def slots(self, responses: Reals, cluster_responses: Reals) -> Slots:
        rows = np.ascontiguousarray(self.level.rows(responses))
        means = self.averaging @ rows
        deviations = self.roots.reduce(rows[self.shared_rows] - means[self.shared_cells])
        cells, clusters = means * self.root_counts, self.above.rows(cluster_responses)
        for members, own in self.merges:
            split = own.shape[1] * cells.shape[1]
            root = triangular_root(
                np.column_stack([cells[own].reshape(len(own), split), clusters[members]])
            )
            cells[own[: len(root)]] = root[:, :split].reshape(
                len(root), own.shape[1], cells.shape[1]
            )
            clusters[members[: len(root)]] = root[:, split:]
        rows = np.concatenate([deviations, cells[self.kept_cells]])[self.order]
        clusters, extra = self._padded(clusters), cluster_responses.shape[1]
        by_cluster = {
            slots.CLUSTER_RESPONSES: clusters[:, :extra],
            slots.CLUSTER_DESIGN: clusters[:, extra:],
        }
        return self.fixed | by_cluster | _row_slots(rows, responses.shape[1])


def _informative_rows(seen: Mask) -> tuple[Ints, Ints, Mask]:
    """A row without any response adds nothing to the likelihood."""
    rows = np.flatnonzero(seen.any(axis=1))
    distinct, patterns = distinct_patterns(seen if len(rows) == len(seen) else seen[rows])
    return rows, patterns, distinct


def _pattern_slots(
    seen: Mask, patterns: Ints, of_roots: Ints, of_cells: Ints
) -> tuple[Ints, Slots]:
    """The order that sorts roots and cells by pattern, each pattern's cells last."""
    keys = np.concatenate([2 * of_roots, 2 * of_cells + 1])
    order = np.argsort(keys, kind="stable")
    bounds = np.searchsorted(keys[order], 2 * np.arange(len(seen))[:, None] + np.arange(3))
    return order, {
        slots.PATTERN_BOUNDS: bounds,
        slots.PATTERN_COUNTS: np.bincount(patterns, minlength=len(seen)).astype(np.float64),
        slots.PATTERN_OBSERVED: seen.astype(np.float64),
    }


def _row_slots(rows: Reals, responses: int) -> Slots:
    return {slots.RESPONSES: rows[:, :responses], slots.DESIGN: rows[:, responses:]}


def _equal_clusters(
    cell_clusters: Ints, cells: Ints, cell_width: int, level: Level
) -> tuple[list[tuple[Ints, Ints]], Reals]:
    """Return the sets worth merging with their cells, and each cluster's weight afterwards."""
    count = len(level.seen)
    bounds = np.searchsorted(cell_clusters, np.arange(count + 1))
    alike: dict[bytes, list[int]] = {}
    for cluster in range(count):
        key = cells[bounds[cluster] : bounds[cluster + 1]].tobytes() + level.seen[cluster].tobytes()
        alike.setdefault(key, []).append(cluster)
    merges, weights = [], np.ones(count)
    for members in alike.values():
        own = bounds[members[0] + 1] - bounds[members[0]]
        width = own * cell_width + level.seen.shape[1] + level.design.shape[1]
        if len(members) > width:
            merges.append((np.array(members), bounds[members][:, None] + np.arange(own)))
            weights[members[:width]], weights[members[width:]] = len(members) / width, 0.0
    return merges, weights
