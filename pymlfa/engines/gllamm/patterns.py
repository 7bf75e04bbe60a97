"""Reduce rows of discrete responses to distinct patterns over small tables, for quadrature."""

import numpy as np

from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.kernels.pack import Slots
from pymlfa.numerics.row_reduction import row_keys

# A bundle pays if this many patterns use it on average, and while the table fits in the cache.
_LEAST_USES = 4
_MOST_BUNDLES = 160


def tabulate(values: Reals, exposures: Reals, unit_of: Ints) -> tuple[Slots, tuple[Ints, Ints]]:
    """For rows x items. Return the slots, each row's pattern, and each pattern's unit."""
    items, edges = values.shape[1], np.arange(unit_of.max() + 2)
    kinds, distinct = np.full(values.shape, -1, dtype=np.int32), []
    for item in range(items):
        seen = ~np.isnan(values[:, item])
        own, kinds[seen, item] = np.unique(
            values[seen, item] + 1j * exposures[seen, item], return_inverse=True
        )
        distinct.append(own)
    _, first, pattern_of, weights = np.unique(
        row_keys(np.c_[unit_of, kinds].astype(">i4")),
        return_index=True,
        return_inverse=True,
        return_counts=True,
    )
    owners, kinds, offsets = unit_of[first], kinds[first], np.cumsum([0, *map(len, distinct)])

    seen, width = kinds >= 0, max(offsets[-1], 1)
    cells = np.full(kinds.shape, -1)
    keys, cells[seen] = np.unique(
        (owners[:, None] * width + offsets[:-1] + kinds)[seen], return_inverse=True
    )
    cell_units, cell_kinds = np.divmod(keys, width)
    cell_items = np.searchsorted(offsets, cell_kinds, side="right") - 1
    starts = np.flatnonzero(np.diff(cell_units * items + cell_items, prepend=-1))
    bounds, targets = np.r_[starts, len(keys), len(keys)], np.r_[cell_items[starts], 0]
    data = np.concatenate(distinct)[cell_kinds]

    entries, bundles, units = _bundle(cells, cell_units)
    order = np.argsort(units, kind="stable")
    in_table = np.empty(len(units), dtype=np.int64)
    in_table[order] = np.arange(len(units)) - np.searchsorted(units[order], units[order])
    bundle_order = order[order >= len(keys)]
    return {
        slots.CELL_RUNS: np.c_[targets, targets, bounds[:-1], bounds[1:]],
        slots.CELL_DATA: np.c_[data.real, data.imag],
        slots.UNIT_BOUNDS: np.column_stack(
            [
                np.searchsorted(own, edges)
                for own in (cell_units[starts], owners, units[bundle_order])
            ]
        ),
        slots.BUNDLES: in_table[bundles[bundle_order - len(keys)]],
        slots.PATTERN_BOUNDS: np.r_[0, np.cumsum((entries >= 0).sum(axis=1))],
        slots.PATTERN_ENTRIES: in_table[entries[entries >= 0]],
        slots.PATTERN_WEIGHTS: weights.astype(np.float64),
    }, (pattern_of, owners)


def _bundle(cells: Ints, units: Ints) -> tuple[Ints, Ints, Ints]:
    """Merge neighbouring columns of patterns x items, where -1 is no cell.

    Bundles are numbered after the cells. Return the columns that remain, each bundle's two parts,
    and the unit of every cell and bundle.
    """
    columns, bundles = [cells[:, 0]], [np.zeros((0, 2), dtype=np.int64)]
    for column in cells.T[1:]:
        both, count = (columns[-1] >= 0) & (column >= 0), len(units)
        pairs, pair_of = np.unique(columns[-1][both] * count + column[both], return_inverse=True)
        parts = np.column_stack(np.divmod(pairs, max(count, 1)))
        crowded = np.bincount(units[parts[:, 0]]).max(initial=0) > _MOST_BUNDLES
        if crowded or _LEAST_USES * len(pairs) > both.sum():
            columns.append(column)
            continue
        columns[-1] = np.maximum(columns[-1], column)
        columns[-1][both] = count + pair_of
        bundles.append(parts)
        units = np.concatenate([units, units[parts[:, 0]]])
    return np.column_stack(columns), np.concatenate(bundles), units
