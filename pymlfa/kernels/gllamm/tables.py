"""One unit's table: the log density of each value of each item at every node of a grid.

The table is the `work` matrix of `families`, with a stretch of columns for each cell. `counts` has
a row for each cell: the number of data rows that the posterior puts at each node.
"""

from pymlfa.families.ordinal import FAR
from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.jit import Ints, Reals, leaf
from pymlfa.kernels.responses import densities as families
from pymlfa.kernels.simd.special import lane_sum
from pymlfa.kernels.simd.vectors import LANES, load, splat, store

# No node lies further out, and no normal tail underflows nearer in.
_FARTHEST_NODE, _FARTHEST_CUT = 9.0, 30.0

type Grid = tuple[Ints, Reals, Reals, Ints, Reals, Reals, Reals, Reals]
"""The runs, their cells' data, the nodes, the items, the cuts, the auxiliaries, R' and the base."""


@leaf
def fill_table(
    grid: Grid, unit: int, first_run: int, end_run: int, work: Reals, edges: Reals
) -> None:
    """`edges` is scratch space of three rows, as wide as the grid."""
    runs, data, nodes, items, cuts, auxiliaries, root, base = grid
    width, origin, own = nodes.shape[1], runs[first_run, 2], unit % root.shape[1]
    for run in range(first_run, end_run):
        target, item, start, stop = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
        family, first_cut, end_cut = (
            items[item, slots.FAMILY],
            items[item, slots.FIRST_CUT],
            items[item, slots.END_CUT],
        )
        reach = abs(base[target, unit])
        for c in range(len(nodes) - 1):
            reach += abs(root[c * len(base) + target, own]) * _FARTHEST_NODE
        for at in range(0, width, LANES):
            eta = splat(base[target, unit])
            for c in range(len(nodes) - 1):
                eta = eta + splat(root[c * len(base) + target, own]) * load(nodes, c + 1, at)
            store(edges, 0, at, eta)
        if end_cut > first_cut:
            reach += max(abs(cuts[first_cut + 1]), abs(cuts[end_cut - 2]))
            if reach * auxiliaries[item] < _FARTHEST_CUT:
                probit = family in families.PROBIT_CODES
                column = (start - origin) * width
                _neighbours(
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
                store(work, families.ETA, column, load(edges, 0, at))
                store(work, families.FIRST, column, splat(first))
                store(work, families.SECOND, column, splat(second))
                store(work, families.AUXILIARY, column, splat(auxiliaries[item]))
        columns = (start - origin) * width, (stop - origin) * width
        families.evaluate(family, items[item, slots.LIMIT], work, columns[0], columns[1])


@leaf
def _neighbours(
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
    """Categories side by side share a threshold, whose tail and density are computed once."""
    width, held = edges.shape[1], -1
    for cell in range(start, stop):
        lower = first_cut + int(data[cell, 0])
        for cut in range(lower + (held == lower), lower + 2):
            for at in range(0, width, LANES):
                eta = load(edges, 0, at)
                if abs(cuts[cut]) == FAR:
                    tail = density = splat(0.0)
                elif probit:
                    tail, density = families.probit_edge(eta, cuts[cut], rate)
                else:
                    tail, density = families.logit_edge(eta, cuts[cut], rate)
                if cut > lower:
                    below = load(edges, 1, at), load(edges, 2, at)
                    terms = families.between_edges(
                        eta, cuts[lower], cuts[cut], rate, below[0], below[1], tail, density
                    )
                    store(work, families.LOG_P, column + at, terms[0])
                    store(work, families.SLOPE, column + at, terms[1])
                    store(work, families.D_FIRST, column + at, terms[2])
                    store(work, families.D_SECOND, column + at, terms[3])
                    store(work, families.D_AUXILIARY, column + at, terms[4])
                store(edges, 1, at, tail)
                store(edges, 2, at, density)
        held, column = lower + 1, column + width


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
    """Add to the gradients by the cuts, the auxiliaries, R' and the base."""
    runs, data, nodes, items, _, _, root, _ = grid
    d_cuts, d_auxiliaries, d_root, d_base = gradients
    k, width, origin = len(nodes) - 1, nodes.shape[1], runs[first_run, 2]
    own = unit % root.shape[1]
    for run in range(first_run, end_run):
        target, item = runs[run, 0], runs[run, 1]
        first_cut = items[item, slots.FIRST_CUT]
        d_eta, d_auxiliary, along, across = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
        for cell in range(runs[run, 2], runs[run, 3]):
            d_first, d_second = splat(0.0), splat(0.0)
            for at in range(0, width, LANES):
                count, column = load(counts, cell - origin, at), (cell - origin) * width + at
                slope = count * load(work, families.SLOPE, column)
                d_eta, along = d_eta + slope, along + slope * load(nodes, 1, at)
                across = across + slope * load(nodes, k, at)
                d_first = d_first + count * load(work, families.D_FIRST, column)
                d_second = d_second + count * load(work, families.D_SECOND, column)
                d_auxiliary = d_auxiliary + count * load(work, families.D_AUXILIARY, column)
            if items[item, slots.END_CUT] > first_cut:
                d_cuts[first_cut + int(data[cell, 0])] += lane_sum(d_first)
                d_cuts[first_cut + int(data[cell, 0]) + 1] += lane_sum(d_second)
        d_base[target, unit] += lane_sum(d_eta)
        d_auxiliaries[item] += lane_sum(d_auxiliary)
        d_root[target, own] += lane_sum(along)
        if k > 1:
            d_root[len(d_base) + target, own] += lane_sum(across)
