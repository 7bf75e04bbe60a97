"""Add up the log densities of a segment's cells, given their linear predictors.

A segment is a few units (rows or clusters) of one level, an item is a response that is not
Gaussian, and a cell is one unit's observed value of one item. The cells of one item form a run.
Each run is copied into the columns of `work`, evaluated there by its family's compiled density, and
added to the units that it came from.
"""

import numpy as np

from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.jit import Ints, Reals, leaf
from pymlfa.kernels.pack import matrix_at, vector_at
from pymlfa.kernels.responses import densities as densities
from pymlfa.kernels.simd.vectors import LANES, load, splat, store

# A binary item's thresholds, with the infinite one at each end.
_BINARY_EDGES = 3


@leaf
def _add_results(
    out: Reals, row: int, units: np.ndarray, whole: int, work: Reals, result: int
) -> None:
    """Add a row of `work` to these units in a row of `out`. The first `whole` are in order."""
    if len(out):
        for at in range(0, whole, LANES):
            store(out, row, at, load(out, row, at) + load(work, result, at))
        for cell in range(whole, len(units)):
            out[row, units[cell]] += work[result, cell]


@leaf
def add_cells(
    ints: Ints,
    reals: Reals,
    segment: int,
    items: Ints,
    cuts: Reals,
    auxiliaries: Reals,
    eta: Reals,
    work: Reals,
    log_p: Reals,
    slope: Reals,
    curve: Reals,
    d_cuts: Reals,
    d_auxiliaries: Reals,
) -> None:
    """Add each unit's log density to `log_p`, and its derivatives to any other output given.

    `eta`, `slope` and `curve` are targets x units, and `log_p` is 1 x units. `slope` gets the first
    derivative by eta, and `curve` the curvature. `cuts` and `auxiliaries` are as in
    `moments.Moments`, and `d_cuts` and `d_auxiliaries` get the gradients by them.
    """
    runs = matrix_at(ints, ints, segment + slots.CELL_RUNS)
    every_unit = vector_at(ints, ints, segment + slots.CELL_UNITS)
    data = matrix_at(ints, reals, segment + slots.CELL_DATA)
    for run in range(len(runs)):
        target, item, start = runs[run, 0], runs[run, 1], runs[run, 2]
        units = every_unit[start : runs[run, 3]].view(np.uint64)
        count, first_cut = len(units), items[item, slots.FIRST_CUT]
        edges = items[item, slots.END_CUT] - first_cut
        # The first units, if all have the response, are read and written a vector at a time.
        whole = count - count % LANES if units[count - 1] == count - 1 else 0
        for at in range(0, count, LANES):
            store(work, densities.AUXILIARY, at, splat(auxiliaries[item]))
        for at in range(0, whole, LANES):
            store(work, densities.ETA, at, load(eta, target, at))
        for cell in range(whole, count):
            work[densities.ETA, cell] = eta[target, units[cell]]
        if edges:
            for cell in range(count):
                cut = first_cut + int(data[start + cell, 0])
                work[densities.FIRST, cell], work[densities.SECOND, cell] = cuts[cut], cuts[cut + 1]
        else:
            for cell in range(count):
                work[densities.FIRST, cell] = data[start + cell, 0]
                work[densities.SECOND, cell] = data[start + cell, 1]
        second_is_parameter = items[item, slots.SECOND_ROW] >= 0
        if second_is_parameter:
            for at in range(0, count, LANES):
                store(work, densities.SECOND, at, splat(auxiliaries[len(items) + item]))
        # The spare lanes repeat a cell, so that a truncated count's sum ends as early.
        for cell in range(count, -(-count // LANES) * LANES):
            for row in range(densities.AUXILIARY):
                work[row, cell] = work[row, 0]
        densities.evaluate(items[item, slots.FAMILY], items[item, slots.LIMIT], work, 0, count)
        _add_results(log_p, 0, units, whole, work, densities.LOG_P)
        _add_results(slope, target, units, whole, work, densities.SLOPE)
        _add_results(curve, target, units, whole, work, densities.CURVE)
        if len(d_auxiliaries):
            total = 0.0
            for cell in range(count):
                total += work[densities.D_AUXILIARY, cell]
            d_auxiliaries[item] += total
            if second_is_parameter:
                for cell in range(count):
                    d_auxiliaries[len(items) + item] += work[densities.D_SECOND, cell]
            # A binary item's one threshold is its centre, and so is always at 0.
            for cell in range(count if edges > _BINARY_EDGES else 0):
                cut = first_cut + int(data[start + cell, 0])
                d_cuts[cut] += work[densities.D_FIRST, cell]
                d_cuts[cut + 1] += work[densities.D_SECOND, cell]
