"""Shrink one group's data to a few rows that give the same Gaussian likelihood.

The likelihood is a quadratic form in the data, so any set of rows can be replaced by the R of
their QR decomposition. That is done for the rows of each missing-data pattern, and for clusters
that have the same count in every pattern. Unlike cross-products, R keeps its precision when a
mean lies far from zero.
"""

import numpy as np
from numpy.typing import NDArray

from pymlfa.kernels import slots
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.kernels.lanes import LANES

type Slots = dict[int, np.ndarray]

_CHUNK = 4096


def one_level_slots(responses: Reals, design: Reals) -> Slots:
    rows, patterns, seen = _observed_rows(responses, design)
    roots, root_patterns = _roots_by_pattern(rows, patterns)
    no_cells = np.empty((0, rows.shape[1])), np.empty(0, dtype=np.int64)
    return _row_slots(seen, patterns, (roots, root_patterns), no_cells)[0]


def two_level_slots(
    responses: Reals, design: Reals, clusters: Ints, cluster_responses: Reals, cluster_design: Reals
) -> Slots:
    """A cell holds the rows of one cluster that share one pattern."""
    rows, patterns, seen = _observed_rows(responses, design)
    clusters = clusters[~np.isnan(responses).all(axis=1)]
    cells, cell_of, counts = np.unique(
        clusters * len(seen) + patterns, return_inverse=True, return_counts=True
    )
    means = np.column_stack([np.bincount(cell_of, column) / counts for column in rows.T])
    shared = counts[cell_of] > 1
    deviations = _roots_by_pattern((rows - means[cell_of])[shared], patterns[shared])

    cluster_seen = ~np.isnan(cluster_responses)
    cell_rows = means * np.sqrt(counts)[:, None]
    cluster_rows = np.column_stack([np.nan_to_num(cluster_responses), cluster_design])
    cell_clusters, cell_patterns = np.divmod(cells, max(len(seen), 1))
    weights = _merge_equal_clusters(
        cell_rows,
        cluster_rows,
        cell_clusters,
        np.column_stack([cell_patterns, counts]),
        cluster_seen,
    )
    kept, kept_cells = weights > 0, weights[cell_clusters] > 0
    cell_clusters = (np.cumsum(kept) - 1)[cell_clusters[kept_cells]]
    cell_patterns, counts = cell_patterns[kept_cells], counts[kept_cells].astype(np.float64)

    found, order = _row_slots(seen, patterns, deviations, (cell_rows[kept_cells], cell_patterns))
    size = -(-int(kept.sum()) // LANES) * LANES
    within_seen = np.zeros((size, responses.shape[1]))
    np.maximum.at(within_seen, cell_clusters, seen[cell_patterns].astype(np.float64))
    extra, lead = cluster_responses.shape[1], len(deviations[1])

    def padded(array: np.ndarray) -> Reals:
        result = np.zeros((size, *array.shape[1:]))
        result[: kept.sum()] = array[kept]
        return result

    return found | {
        slots.ROW_CLUSTERS: np.pad(cell_clusters, (lead, 0))[order],
        slots.ROW_ROOTS: np.pad(np.sqrt(counts), (lead, 0))[order],
        slots.CLUSTER_WEIGHTS: padded(weights),
        slots.CLUSTER_RESPONSES: padded(cluster_rows[:, :extra]),
        slots.CLUSTER_DESIGN: padded(cluster_rows[:, extra:]),
        slots.CLUSTER_SEEN: np.column_stack([within_seen, padded(cluster_seen)]).T,
        slots.CELL_BOUNDS: np.searchsorted(cell_clusters, np.arange(size + 1)),
        slots.CELL_PATTERNS: cell_patterns,
        slots.CELL_COUNTS: counts,
    }


def distinct_patterns(seen: NDArray[np.bool_]) -> tuple[NDArray[np.bool_], Ints]:
    """Return the distinct rows, and the position of each row among them."""
    if seen.all():
        return seen[:1], np.zeros(len(seen), dtype=np.int64)
    bits = np.ascontiguousarray(np.packbits(seen, axis=1))
    _, first, inverse = np.unique(
        bits.view(f"V{bits.shape[1]}")[:, 0], return_index=True, return_inverse=True
    )
    return seen[first], inverse


def _observed_rows(responses: Reals, design: Reals) -> tuple[Reals, Ints, NDArray[np.bool_]]:
    """A row without any response adds nothing to the likelihood."""
    seen = ~np.isnan(responses)
    rows = np.concatenate([responses.T, design.T]).T
    if not seen.all():
        informative = seen.any(axis=1)
        rows, seen = np.nan_to_num(rows[informative]), seen[informative]
    distinct, patterns = distinct_patterns(seen)
    return rows, patterns, distinct


def _root(rows: Reals) -> Reals:
    """Chunks that fit in the cache make a tall decomposition several times as fast."""
    if len(rows) > _CHUNK > 4 * rows.shape[1]:
        chunks = (rows[start : start + _CHUNK] for start in range(0, len(rows), _CHUNK))
        rows = np.concatenate([np.linalg.qr(chunk, mode="r") for chunk in chunks])
    return np.linalg.qr(rows, mode="r")


def _roots_by_pattern(rows: Reals, patterns: Ints) -> tuple[Reals, Ints]:
    counts = np.bincount(patterns)
    width = rows.shape[1]
    if len(counts) == 1 and counts[0] > width:
        return _root(rows), patterns[:width]
    few = counts[patterns] <= width
    many = np.flatnonzero(counts > width)
    order, ends = np.argsort(patterns, kind="stable"), np.cumsum(counts)
    roots = [_root(rows[order[ends[q] - counts[q] : ends[q]]]) for q in many]
    return np.concatenate([rows[few], *roots]), np.concatenate([patterns[few], many.repeat(width)])


def _row_slots(
    seen: NDArray[np.bool_], patterns: Ints, roots: tuple[Reals, Ints], cells: tuple[Reals, Ints]
) -> tuple[Slots, Ints]:
    """Sort by pattern, with each pattern's cells last. Return the order too."""
    keys = np.concatenate([2 * roots[1], 2 * cells[1] + 1])
    order = np.argsort(keys, kind="stable")
    rows = np.concatenate([roots[0], cells[0]])[order]
    bounds = np.searchsorted(keys[order], 2 * np.arange(len(seen))[:, None] + np.arange(3))
    return {
        slots.RESPONSES: rows[:, : seen.shape[1]],
        slots.DESIGN: rows[:, seen.shape[1] :],
        slots.PATTERN_BOUNDS: bounds,
        slots.PATTERN_COUNTS: np.bincount(patterns, minlength=len(seen)).astype(np.float64),
        slots.PATTERN_SEEN: seen.astype(np.float64),
    }, order


def _merge_equal_clusters(
    cell_rows: Reals, cluster_rows: Reals, cell_clusters: Ints, cells: Ints, seen: NDArray[np.bool_]
) -> Reals:
    """Rewrite the rows in place. Return how many clusters each stands for, which may be none."""
    bounds = np.searchsorted(cell_clusters, np.arange(len(cluster_rows) + 1))
    alike: dict[bytes, list[int]] = {}
    for cluster in range(len(cluster_rows)):
        design = cells[bounds[cluster] : bounds[cluster + 1]].tobytes() + seen[cluster].tobytes()
        alike.setdefault(design, []).append(cluster)
    weights = np.ones(len(cluster_rows))
    for members in alike.values():
        count = bounds[members[0] + 1] - bounds[members[0]]
        split = count * cell_rows.shape[1]
        width = split + cluster_rows.shape[1]
        if len(members) <= width:
            continue
        own = bounds[members][:, None] + np.arange(count)
        stacked = np.column_stack(
            [cell_rows[own].reshape(len(members), split), cluster_rows[members]]
        )
        root = _root(stacked)
        cell_rows[own[:width]] = root[:, :split].reshape(width, count, cell_rows.shape[1])
        cluster_rows[members[:width]] = root[:, split:]
        weights[members[:width]], weights[members[width:]] = len(members) / width, 0.0
    return weights
