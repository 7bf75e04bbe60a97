"""The discrete responses of a segment's units, given their linear predictors."""

import numpy as np

from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.jit import Ints, Reals, leaf
from pymlfa.kernels.pack import matrix_at, vector_at
from pymlfa.kernels.responses import densities as families
from pymlfa.kernels.simd.vectors import LANES, load, splat, store

_BINARY_EDGES = 3


@leaf
def _add_results(
    out: Reals, row: int, units: np.ndarray, whole: int, work: Reals, result: int
) -> None:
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
    """Add to the first row of `log_p`, and to those of the other outputs that are not empty."""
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
            store(work, families.AUXILIARY, at, splat(auxiliaries[item]))
        for at in range(0, whole, LANES):
            store(work, families.ETA, at, load(eta, target, at))
        for cell in range(whole, count):
            work[families.ETA, cell] = eta[target, units[cell]]
        if edges:
            for cell in range(count):
                cut = first_cut + int(data[start + cell, 0])
                work[families.FIRST, cell], work[families.SECOND, cell] = cuts[cut], cuts[cut + 1]
        else:
            for cell in range(count):
                work[families.FIRST, cell] = data[start + cell, 0]
                work[families.SECOND, cell] = data[start + cell, 1]
        second_is_parameter = items[item, slots.SECOND_ROW] >= 0
        if second_is_parameter:
            for at in range(0, count, LANES):
                store(work, families.SECOND, at, splat(auxiliaries[len(items) + item]))
        # The spare lanes repeat a cell, so that a truncated count's sum ends as early.
        for cell in range(count, -(-count // LANES) * LANES):
            for row in range(families.AUXILIARY):
                work[row, cell] = work[row, 0]
        families.evaluate(items[item, slots.FAMILY], items[item, slots.LIMIT], work, 0, count)
        _add_results(log_p, 0, units, whole, work, families.LOG_P)
        _add_results(slope, target, units, whole, work, families.SLOPE)
        _add_results(curve, target, units, whole, work, families.CURVE)
        if len(d_auxiliaries):
            total = 0.0
            for cell in range(count):
                total += work[families.D_AUXILIARY, cell]
            d_auxiliaries[item] += total
            if second_is_parameter:
                for cell in range(count):
                    d_auxiliaries[len(items) + item] += work[families.D_SECOND, cell]
            # A binary item's one threshold is its centre, and so is always at 0.
            for cell in range(count if edges > _BINARY_EDGES else 0):
                cut = first_cut + int(data[start + cell, 0])
                d_cuts[cut] += work[families.D_FIRST, cell]
                d_cuts[cut + 1] += work[families.D_SECOND, cell]
