"""Reduce rows of discrete responses to their distinct response patterns, for quadrature.

As in Bock and Aitkin (1981), the likelihood is integrated once for each distinct pattern and
weighted by its frequency. Here a unit is a set of rows whose linear predictors are equal, and a
cell is one value (with its exposure) that some of a unit's rows have on one item.

For each unit the kernel fills a table with each cell's log probability at every node. A pattern's
log probability at the nodes is then a sum of rows of that table. To save additions, the table ends
with partial sums: each adds two earlier rows that many patterns have in common.
"""

import numpy as np

from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.kernels.pack import Slots
from pymlfa.numerics.row_reduction import row_keys

# A partial sum saves time if this many patterns use it on average.
_LEAST_USES = 4
# With more new partial sums in one unit, its table would not fit in the processor's cache.
_MOST_PARTIAL_SUMS = 160


def tabulate(
    values: Reals, exposures: Reals, unit_of: Ints, weights: Reals | None = None
) -> tuple[Slots, tuple[Ints, Ints]]:
    """Return the quadrature kernel's arrays, then each row's pattern and each pattern's unit.

    `values` and `exposures` are rows x items, with NaN for a missing value. `unit_of` gives each
    row's unit, and `weights` any survey weight. `kernels.gllamm.slots` describes the arrays.
    """
    # Number each item's distinct (value, exposure) pairs, held as complex numbers. -1 is missing.
    items, unit_edges = values.shape[1], np.arange(unit_of.max() + 2)
    codes, distinct = np.full(values.shape, -1, dtype=np.int32), []
    for item in range(items):
        observed = ~np.isnan(values[:, item])
        pairs, codes[observed, item] = np.unique(
            values[observed, item] + 1j * exposures[observed, item], return_inverse=True
        )
        distinct.append(pairs)
    _, first, pattern_of = np.unique(
        row_keys(np.c_[unit_of, codes].astype(">i4")),  # Big-endian bytes sort by unit first.
        return_index=True,
        return_inverse=True,
    )
    pattern_units, codes = unit_of[first], codes[first]
    offsets = np.cumsum([0, *map(len, distinct)])

    # Number the cells by unit, then item, then value. A run is one unit's cells of one item.
    observed, width = codes >= 0, max(offsets[-1], 1)
    cells = np.full(codes.shape, -1)
    keys, cells[observed] = np.unique(
        (pattern_units[:, None] * width + offsets[:-1] + codes)[observed], return_inverse=True
    )
    cell_units, cell_codes = np.divmod(keys, width)
    cell_items = np.searchsorted(offsets, cell_codes, side="right") - 1
    run_starts = np.flatnonzero(np.diff(cell_units * items + cell_items, prepend=-1))
    bounds, run_items = np.r_[run_starts, len(keys), len(keys)], np.r_[cell_items[run_starts], 0]
    data = np.concatenate(distinct)[cell_codes]

    # Give each cell and partial sum its row in its unit's table.
    entries, summands, units = _partial_sums(cells, cell_units)
    order = np.argsort(units, kind="stable")
    table_row = np.empty(len(units), dtype=np.int64)
    table_row[order] = np.arange(len(units)) - np.searchsorted(units[order], units[order])
    sum_order = order[order >= len(keys)]
    return {
        slots.CELL_RUNS: np.c_[run_items, run_items, bounds[:-1], bounds[1:]],
        slots.CELL_DATA: np.c_[data.real, data.imag],
        slots.UNIT_BOUNDS: np.column_stack(
            [
                np.searchsorted(sorted_units, unit_edges)
                for sorted_units in (cell_units[run_starts], pattern_units, units[sum_order])
            ]
        ),
        slots.PARTIAL_SUMS: table_row[summands[sum_order - len(keys)]],
        slots.PATTERN_BOUNDS: np.r_[0, np.cumsum((entries >= 0).sum(axis=1))],
        slots.PATTERN_ENTRIES: table_row[entries[entries >= 0]],
        slots.PATTERN_WEIGHTS: np.bincount(pattern_of, weights).astype(np.float64),
    }, (pattern_of, pattern_units)


def _partial_sums(cells: Ints, units: Ints) -> tuple[Ints, Ints, Ints]:
    """Merge neighbouring columns of `cells` into partial sums, wherever that saves time.

    `cells` is patterns x items, with -1 for a missing response, and `units` gives each cell's unit.
    The partial sums are numbered after the cells. Return the columns that remain, the two summands
    of each partial sum, and the unit of every cell and partial sum.
    """
    columns, summands = [cells[:, 0]], [np.zeros((0, 2), dtype=np.int64)]
    for column in cells.T[1:]:
        both, count = (columns[-1] >= 0) & (column >= 0), len(units)
        keys, pair_of = np.unique(columns[-1][both] * count + column[both], return_inverse=True)
        pairs = np.column_stack(np.divmod(keys, max(count, 1)))
        too_many = np.bincount(units[pairs[:, 0]]).max(initial=0) > _MOST_PARTIAL_SUMS
        if too_many or _LEAST_USES * len(keys) > both.sum():
            columns.append(column)
            continue
        columns[-1] = np.maximum(columns[-1], column)
        columns[-1][both] = count + pair_of
        summands.append(pairs)
        units = np.concatenate([units, units[pairs[:, 0]]])
    return np.column_stack(columns), np.concatenate(summands), units
