"""Reduce one group's data to a few rows that give the same Gaussian likelihood.

The log-likelihood is a quadratic form in the data, so any set of rows can be replaced by the R of
their QR decomposition, their "root". That is done for the rows of each pattern of missing
responses, and for clusters that have the same count in every pattern. Unlike cross-products, R
keeps its precision when a mean lies far from zero.

The results are keyed by slot, the number under which the compiled likelihood finds an array. A
replicate's reduced rows are drawn directly, so their cost does not grow with the rows that they
stand for.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pymlfa.kernels.gaussian import slots
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.kernels.pack import Slots
from pymlfa.kernels.simd.vectors import LANES
from pymlfa.numerics.row_reduction import (
    Mask,
    PatternRoots,
    RootSampler,
    distinct_patterns,
    triangular_root,
)

_CORRECTIONS_PER_TABLE = 12
"""Tabulating a pattern's precision costs about as much as so many corrections."""


@dataclass(frozen=True)
class Level:
    """The rows or the clusters: which responses each has, and its design matrix."""

    observed: Mask
    design: Reals
    weights: Reals | None = None
    """Each unit's survey weight, given its cluster. Replicates cannot be drawn with weights."""

    @property
    def root_weights(self) -> Reals | float:
        """A column by which the units' data are multiplied, since the likelihood is quadratic."""
        return 1.0 if self.weights is None else np.sqrt(self.weights)[:, None]

    def rows(self, responses: Reals) -> Reals:
        """Return units x the responses, with 0 where they are missing, and then the design."""
        filled = responses if self.observed.all() else np.where(self.observed, responses, 0.0)
        return np.concatenate([filled.T, self.design.T]).T


class OneLevelReduction:
    """Replaces the rows of each missing-data pattern by their root."""

    def __init__(self, level: Level) -> None:
        self.level = level
        rows, patterns, masks = _informative_rows(level.observed)
        self.roots = PatternRoots(rows, patterns, masks.shape[1] + level.design.shape[1])
        self.masks, self.degrees = masks, np.bincount(patterns)
        weights = None if level.weights is None else level.weights[rows]
        self.order, self.constant_slots = _pattern_slots(
            masks, np.bincount(patterns, weights), self.roots.patterns, patterns[:0]
        )

    def slots(self, responses: Reals) -> Slots:
        """Reduce a matrix of rows x responses."""
        rows = self.level.rows(responses)
        rows *= self.level.root_weights
        return self._slots(self.roots.reduce(rows))

    def replicate(self, coefficients: Reals, root: Reals, rng: np.random.Generator) -> Slots:
        """Draw the slots of new responses with these coefficients and the covariance root root'."""
        responses = self._sampler.draw(coefficients, root, rng) * self.masks[self.roots.patterns]
        return self._slots(np.column_stack([responses, self._sampler.design]))

    @cached_property
    def _sampler(self) -> RootSampler:
        design = _reduced_design(self.roots, self.level.design, self.masks.shape[1])
        return RootSampler(design, self.roots.patterns, self.degrees, self.masks.shape[1])

    def _slots(self, rows: Reals) -> Slots:
        return self.constant_slots | _row_slots(rows[self.order], self.masks.shape[1])


class TwoLevelReduction:
    """Splits clustered rows into cell means and deviations, and reduces both.

    A cell holds the rows of one cluster that share one pattern. Their deviations from its mean are
    free of the cluster's effects, so those of a pattern share one root. Each cell then leaves one
    row: its mean times the square root of its size. `clusters` gives each row's cluster.
    """

    def __init__(self, level: Level, above: Level, clusters: Ints) -> None:
        self.level, self.above = level, above
        rows, patterns, masks = _informative_rows(level.observed)
        width = masks.shape[1] + level.design.shape[1]
        cells, cell_of, counts = np.unique(
            clusters[rows] * len(masks) + patterns, return_inverse=True, return_counts=True
        )
        shared = counts[cell_of] > 1
        of_rows, of_clusters = (
            np.ones(len(x.observed)) if x.weights is None else x.weights for x in (level, above)
        )
        counts = np.bincount(cell_of, of_rows[rows])
        self.averaging = sparse.csr_array(
            (of_rows[rows] / counts[cell_of], (cell_of, rows)), (len(cells), len(clusters))
        )
        self.root_counts = np.sqrt(counts * of_clusters[cells // max(len(masks), 1)])[:, None]
        of_both = (of_rows * of_clusters[clusters])[rows]
        self.shared_roots = np.sqrt(of_both[shared])[:, None]
        self.shared_rows, self.shared_cells = rows[shared], cell_of[shared]
        self.roots = PatternRoots(np.arange(shared.sum()), patterns[shared], width)

        cell_clusters, cell_patterns = np.divmod(cells, max(len(masks), 1))
        self.masks, self.cell_clusters, self.cell_masks = masks, cell_clusters, masks[cell_patterns]
        # Each cell's mean takes one degree of freedom from its deviations.
        self.degrees = np.bincount(patterns) - np.bincount(cell_patterns)
        self.merges, weights = _equal_clusters(
            cell_clusters, np.column_stack([cell_patterns, counts]), width, above, of_clusters
        )
        self.kept, self.kept_cells = weights > 0, weights[cell_clusters] > 0
        cell_clusters = (np.cumsum(self.kept) - 1)[cell_clusters[self.kept_cells]]
        cell_patterns, counts = cell_patterns[self.kept_cells], counts[self.kept_cells]

        self.order, self.constant_slots = _pattern_slots(
            masks, np.bincount(patterns, of_both), self.roots.patterns, cell_patterns
        )
        self.size, root_rows = -(-int(self.kept.sum()) // LANES) * LANES, len(self.roots.patterns)
        within_observed = np.zeros((self.size, masks.shape[1]))
        np.maximum.at(within_observed, cell_clusters, masks[cell_patterns].astype(np.float64))
        self.constant_slots |= {
            slots.ROW_CLUSTERS: np.pad(cell_clusters, (root_rows, 0))[self.order],
            slots.ROW_ROOTS: np.pad(np.sqrt(counts), (root_rows, 0))[self.order],
            slots.CLUSTER_WEIGHTS: self._padded(weights),
            slots.CLUSTER_OBSERVED: np.column_stack(
                [within_observed, self._padded(above.observed)]
            ).T,
        }
        self.constant_slots |= _cluster_sum_slots(
            masks, cell_clusters, cell_patterns, counts, self.size
        )

    def _padded(self, by_cluster: np.ndarray) -> Reals:
        """Keep the clusters that merging leaves, and pad with zeros to a multiple of `LANES`."""
        kept = by_cluster[self.kept]
        return np.concatenate([kept, np.zeros((self.size - len(kept), *kept.shape[1:]))])

    def slots(self, responses: Reals, cluster_responses: Reals) -> Slots:
        """Reduce the rows' responses, and those that are observed once for each cluster."""
        rows = np.ascontiguousarray(self.level.rows(responses))
        means = self.averaging @ rows
        deviations = (rows[self.shared_rows] - means[self.shared_cells]) * self.shared_roots
        return self._slots(
            self.roots.reduce(deviations), means * self.root_counts, cluster_responses
        )

    def replicate(
        self, coefficients: Reals, root: Reals, rng: np.random.Generator, clusters: Reals
    ) -> Slots:
        """Draw the slots of new responses, as `OneLevelReduction` does.

        `clusters` has each cluster's parts of the rows' responses, and then its own responses.
        """
        sampler, cell_design = self._sampler_and_cells
        deviations = sampler.draw(coefficients, root, rng) * self.masks[self.roots.patterns]
        cells = rng.standard_normal(self.cell_masks.shape) @ root.T + cell_design @ coefficients.T
        cells += self.root_counts * clusters[:, : len(root)].take(self.cell_clusters, axis=0)
        return self._slots(
            np.column_stack([deviations, sampler.design]),
            np.column_stack([cells * self.cell_masks, cell_design]),
            clusters[:, len(root) :],
        )

    @cached_property
    def _sampler_and_cells(self) -> tuple[RootSampler, Reals]:
        """The sampler of the deviations, and the design of the cells' rows."""
        design, count = self.level.design, self.masks.shape[1]
        means = self.averaging @ design
        deviations = design[self.shared_rows] - means[self.shared_cells]
        reduced = _reduced_design(self.roots, deviations, count)
        sampler = RootSampler(reduced, self.roots.patterns, self.degrees, count)
        return sampler, means * self.root_counts

    def _slots(self, deviations: Reals, cells: Reals, cluster_responses: Reals) -> Slots:
        """Merge the clusters that are alike, which overwrites `cells`, and sort the rows."""
        clusters = self.above.rows(cluster_responses) * self.above.root_weights
        for members, cell_rows in self.merges:
            split = cell_rows.shape[1] * cells.shape[1]
            root = triangular_root(
                np.column_stack(
                    [cells[cell_rows].reshape(len(cell_rows), split), clusters[members]]
                )
            )
            cells[cell_rows[: len(root)]] = root[:, :split].reshape(
                len(root), cell_rows.shape[1], cells.shape[1]
            )
            clusters[members[: len(root)]] = root[:, split:]
        rows = np.concatenate([deviations, cells[self.kept_cells]])[self.order]
        clusters, extra = self._padded(clusters), cluster_responses.shape[1]
        by_cluster = {
            slots.CLUSTER_RESPONSES: clusters[:, :extra],
            slots.CLUSTER_DESIGN: clusters[:, extra:],
        }
        return self.constant_slots | by_cluster | _row_slots(rows, self.masks.shape[1])


def _reduced_design(roots: PatternRoots, design: Reals, responses: int) -> Reals:
    """Reduce a design to as many rows as it would have beside so many responses."""
    return roots.reduce(np.pad(design, ((0, 0), (0, responses))))[:, : design.shape[1]]


def _informative_rows(observed: Mask) -> tuple[Ints, Ints, Mask]:
    """Return the rows that have a response, the pattern of each, and each pattern's mask.

    A row without any response adds nothing to the likelihood.
    """
    rows = np.flatnonzero(observed.any(axis=1))
    distinct, patterns = distinct_patterns(
        observed if len(rows) == len(observed) else observed[rows]
    )
    return rows, patterns, distinct


def _pattern_slots(
    masks: Mask, counts: np.ndarray, of_roots: Ints, of_cells: Ints
) -> tuple[Ints, Slots]:
    """Return the order that sorts roots and then cells by pattern, and the patterns' slots.

    `counts` has each pattern's number of rows, or the sum of their weights.
    """
    keys = np.concatenate([2 * of_roots, 2 * of_cells + 1])
    order = np.argsort(keys, kind="stable")
    bounds = np.searchsorted(keys[order], 2 * np.arange(len(masks))[:, None] + np.arange(3))
    return order, {
        slots.PATTERN_BOUNDS: bounds,
        slots.PATTERN_COUNTS: counts.astype(np.float64),
        slots.MISSING_BOUNDS: _bounds((~masks).sum(axis=1)),
        slots.MISSING: np.nonzero(~masks)[1],
    }


def _bounds(lengths: np.ndarray) -> Ints:
    """Return where consecutive parts of these lengths start, and then where the last ends."""
    return np.r_[0, np.cumsum(lengths)].astype(np.int64)


def _cluster_sum_slots(
    masks: Mask, cell_clusters: Ints, cell_patterns: Ints, counts: Reals, clusters: int
) -> Slots:
    """Choose the patterns to tabulate, and list each cluster's counts and corrections.

    The cells are sorted by cluster, and `counts` are their sizes.
    """
    lacking = (~masks).sum(axis=1)
    cells = np.bincount(cell_patterns, minlength=len(masks))
    is_frequent = (cells - 1) * lacking >= _CORRECTIONS_PER_TABLE
    # A correction holds a whole number of rows, which weighted rows are not.
    is_frequent[cell_patterns[counts % 1 > 0]] = True
    frequent = np.flatnonzero(is_frequent & (lacking > 0))
    number = np.zeros(len(masks), dtype=np.int64)
    number[frequent] = 1 + np.arange(len(frequent))
    tabulated = 1 + len(frequent)
    keys, key_of = np.unique(cell_clusters * tabulated + number[cell_patterns], return_inverse=True)
    # A frequent pattern owns the corrections of one row, and a cluster those of its rare cells.
    rare = number[cell_patterns] == 0
    owners = np.r_[number[frequent], tabulated + cell_clusters[rare]]
    patterns = np.r_[frequent, cell_patterns[rare]]
    rows, lengths = np.r_[np.ones_like(frequent), counts[rare].astype(np.int64)], lacking[patterns]
    shifts = (_bounds(lacking)[patterns] - _bounds(lengths)[:-1]).repeat(lengths)
    corrections = shifts + np.arange(len(shifts)), patterns.repeat(lengths), rows.repeat(lengths)
    return {
        slots.COUNT_BOUNDS: np.searchsorted(keys // tabulated, np.arange(clusters + 1)),
        slots.TABULATED: keys % tabulated,
        slots.COUNTS: np.bincount(key_of, counts).astype(np.float64),
        slots.CORRECTION_BOUNDS: _bounds(np.bincount(owners, lengths, tabulated + clusters)),
        slots.CORRECTIONS: np.column_stack(corrections),
    }


def _row_slots(rows: Reals, responses: int) -> Slots:
    padded = np.zeros((len(rows), -(-responses // LANES) * LANES))
    padded[:, :responses] = rows[:, :responses]
    return {slots.RESPONSES: padded, slots.DESIGN: rows[:, responses:]}


def _equal_clusters(
    cell_clusters: Ints, cells: Reals, cell_width: int, level: Level, weights: Reals
) -> tuple[list[tuple[Ints, Ints]], Reals]:
    """Find the sets of clusters with equal counts in every pattern that a root would shorten.

    Return each set's clusters with their cells, and a weight for every cluster. The first clusters
    of a set will hold the rows of its root, and share the weight of all. The others get 0.
    """
    count = len(level.observed)
    bounds = np.searchsorted(cell_clusters, np.arange(count + 1))
    alike: dict[bytes, list[int]] = {}
    for cluster in range(count):
        key = (
            cells[bounds[cluster] : bounds[cluster + 1]].tobytes()
            + level.observed[cluster].tobytes()
        )
        alike.setdefault(key, []).append(cluster)
    merges, weights = [], weights.copy()
    for members in alike.values():
        cell_count = bounds[members[0] + 1] - bounds[members[0]]
        width = cell_count * cell_width + level.observed.shape[1] + level.design.shape[1]
        if len(members) > width:
            merges.append((np.array(members), bounds[members][:, None] + np.arange(cell_count)))
            weights[members[:width]], weights[members[width:]] = weights[members].sum() / width, 0.0
    return merges, weights
