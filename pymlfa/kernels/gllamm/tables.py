"""Tabulate the log density of each item's observed values at every node of a quadrature grid.

Here a unit is a set of data rows with equal linear predictors, base + R z, where the factors z run
over the nodes. A cell is a value that some of those rows have on an item, and a run is one item's
cells. The table is the `work` matrix of `densities`, with a column for each cell and node.
"""

from pymlfa.families.ordinal import FAR
from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.jit import Ints, Reals, leaf
from pymlfa.kernels.responses import densities as densities
from pymlfa.kernels.simd.special import lane_sum
from pymlfa.kernels.simd.vectors import LANES, load, splat, store

# In sds: no node lies further out than the first, and no normal tail underflows within the second.
_FARTHEST_NODE, _FARTHEST_CUT = 9.0, 30.0

type Grid = tuple[Ints, Reals, Reals, Ints, Reals, Reals, Reals, Reals]
"""The runs, their cells' data, the nodes, the items, the thresholds, the auxiliary arguments, R'
and the base. The nodes' first row is their log weight. R' has a row for each factor and item."""


@leaf
def fill_table(
    grid: Grid, unit: int, first_run: int, end_run: int, work: Reals, edges: Reals
) -> None:
    """Fill one unit's table. `edges` is scratch space of three rows, as wide as the grid."""
    runs, data, nodes, items, cuts, auxiliaries, root, base = grid
    width, origin = nodes.shape[1], runs[first_run, 2]
    # R' has a column for each unit, or one vector of equal columns for all.
    root_column = unit % root.shape[1]
    for run in range(first_run, end_run):
        target, item, start, stop = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
        family, first_cut, end_cut = (
            items[item, slots.FAMILY],
            items[item, slots.FIRST_CUT],
            items[item, slots.END_CUT],
        )
        reach = abs(base[target, unit])
        for c in range(len(nodes) - 1):
            reach += abs(root[c * len(base) + target, root_column]) * _FARTHEST_NODE
        for at in range(0, width, LANES):
            eta = splat(base[target, unit])
            for c in range(len(nodes) - 1):
                eta = eta + splat(root[c * len(base) + target, root_column]) * load(
                    nodes, c + 1, at
                )
            store(edges, 0, at, eta)
        if end_cut > first_cut:
            reach += max(abs(cuts[first_cut + 1]), abs(cuts[end_cut - 2]))
            if reach * auxiliaries[item] < _FARTHEST_CUT:
                probit = family in densities.PROBIT_CODES
                column = (start - origin) * width
                _fill_categories(
                    data,
                    start,
                    stop,
                    cuts,
                    first_cut,
                    auxiliaries[item],
                    probit,
                    edges,
                    work,
                    column,
                )
                continue
        for cell in range(start, stop):
            first, second = data[cell, 0], data[cell, 1]
            if end_cut > first_cut:
                first, second = cuts[first_cut + int(first)], cuts[first_cut + int(first) + 1]
            for at in range(0, width, LANES):
                column = (cell - origin) * width + at
                store(work, densities.ETA, column, load(edges, 0, at))
                store(work, densities.FIRST, column, splat(first))
                store(work, densities.SECOND, column, splat(second))
                store(work, densities.AUXILIARY, column, splat(auxiliaries[item]))
        columns = (start - origin) * width, (stop - origin) * width
        densities.evaluate(family, items[item, slots.LIMIT], work, columns[0], columns[1])


@leaf
def _fill_categories(
    data: Reals,
    start: int,
    stop: int,
    cuts: Reals,
    first_cut: int,
    rate: float,
    probit: bool,
    edges: Reals,
    work: Reals,
    column: int,
) -> None:
    """Fill one categorical item's part of the table, from `column` on.

    Neighbouring categories share a threshold, whose tail and density are computed once. The rows of
    `edges` hold eta, and the tail and the density at the last threshold.
    """
    width, last_cut = edges.shape[1], -1
    for cell in range(start, stop):
        lower = first_cut + int(data[cell, 0])
        for cut in range(lower + (last_cut == lower), lower + 2):
            for at in range(0, width, LANES):
                eta = load(edges, 0, at)
                if abs(cuts[cut]) == FAR:
                    tail = density = splat(0.0)
                elif probit:
                    tail, density = densities.probit_edge(eta, cuts[cut], rate)
                else:
                    tail, density = densities.logit_edge(eta, cuts[cut], rate)
                if cut > lower:
                    below = load(edges, 1, at), load(edges, 2, at)
                    terms = densities.between_edges(
                        eta, cuts[lower], cuts[cut], rate, below[0], below[1], tail, density
                    )
                    store(work, densities.LOG_P, column + at, terms[0])
                    store(work, densities.SLOPE, column + at, terms[1])
                    store(work, densities.D_FIRST, column + at, terms[2])
                    store(work, densities.D_SECOND, column + at, terms[3])
                    store(work, densities.D_AUXILIARY, column + at, terms[4])
                store(edges, 1, at, tail)
                store(edges, 2, at, density)
        last_cut, column = lower + 1, column + width


@leaf
def table_vjp(
    grid: Grid,
    unit: int,
    first_run: int,
    end_run: int,
    work: Reals,
    counts: Reals,
    gradients: tuple[Reals, Reals, Reals, Reals],
) -> None:
    """Add to the gradients by the thresholds, the auxiliary arguments, R' and the base.

    `counts` is cells x nodes: the number of data rows that the posterior puts at each node.
    """
    runs, data, nodes, items, _, _, root, _ = grid
    d_cuts, d_auxiliaries, d_root, d_base = gradients
    k, width, origin = len(nodes) - 1, nodes.shape[1], runs[first_run, 2]
    root_column = unit % root.shape[1]
    for run in range(first_run, end_run):
        target, item = runs[run, 0], runs[run, 1]
        first_cut = items[item, slots.FIRST_CUT]
        d_eta, d_auxiliary, d_first_factor, d_last_factor = (
            splat(0.0),
            splat(0.0),
            splat(0.0),
            splat(0.0),
        )
        for cell in range(runs[run, 2], runs[run, 3]):
            d_first, d_second = splat(0.0), splat(0.0)
            for at in range(0, width, LANES):
                count, column = load(counts, cell - origin, at), (cell - origin) * width + at
                slope = count * load(work, densities.SLOPE, column)
                d_eta, d_first_factor = d_eta + slope, d_first_factor + slope * load(nodes, 1, at)
                d_last_factor = d_last_factor + slope * load(nodes, k, at)
                d_first = d_first + count * load(work, densities.D_FIRST, column)
                d_second = d_second + count * load(work, densities.D_SECOND, column)
                d_auxiliary = d_auxiliary + count * load(work, densities.D_AUXILIARY, column)
            if items[item, slots.END_CUT] > first_cut:
                d_cuts[first_cut + int(data[cell, 0])] += lane_sum(d_first)
                d_cuts[first_cut + int(data[cell, 0]) + 1] += lane_sum(d_second)
        d_base[target, unit] += lane_sum(d_eta)
        d_auxiliaries[item] += lane_sum(d_auxiliary)
        d_root[target, root_column] += lane_sum(d_first_factor)
        if k > 1:
            d_root[len(d_base) + target, root_column] += lane_sum(d_last_factor)
