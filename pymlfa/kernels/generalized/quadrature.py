"""Integrate one or two row-level factors out on a fixed grid, over distinct response patterns.

Rows with equal linear predictors share one table: the log density of each value of each item at
every node. A pattern then costs one addition per item and node, and one more for the gradient.
"""

from pymlfa.kernels.generalized import families, slots
from pymlfa.kernels.generalized.special import exp_each, lane_max, lane_sum, log_each, max_each
from pymlfa.kernels.jit import Ints, Reals, inner
from pymlfa.kernels.lanes import LANES, load, splat, store, zero_lanes
from pymlfa.kernels.pack import matrix_at, vector_at


@inner
def _posterior(
    cells: Ints, start: int, stop: int, nodes: Reals, work: Reals, out: Reals, row: int
) -> float:
    """Write a pattern's density at each node over its largest, and return the largest's log."""
    width, highest = nodes.shape[1], splat(-1e308)
    for at in range(0, width, 2 * LANES):
        first, second = load(nodes, 0, at), load(nodes, 0, at + LANES)
        for entry in range(start, stop):
            column = cells[entry] * width + at
            first = first + load(work, families.LOG_P, column)
            second = second + load(work, families.LOG_P, column + LANES)
        store(out, row, at, first)
        store(out, row, at + LANES, second)
        highest = max_each(first, max_each(second, highest))
    return lane_max(highest)


@inner
def integrate(
    ints: Ints,
    reals: Reals,
    segment: int,
    items: Ints,
    cuts: Reals,
    thirds: Reals,
    root: Reals,
    base: Reals,
    d_root: Reals,
    d_base: Reals,
    d_cuts: Reals,
    d_thirds: Reals,
    by_pattern: Reals,
) -> float:
    """Return the log-likelihood, and add its gradients.

    If `by_pattern` is not empty, fill it instead with a row for each pattern: its log-likelihood,
    the means of the factors, and the means of their products.
    """
    nodes = matrix_at(ints, reals, segment + slots.NODES)
    runs = matrix_at(ints, ints, segment + slots.CELL_RUNS)
    data = matrix_at(ints, reals, segment + slots.CELL_DATA)
    bounds = matrix_at(ints, ints, segment + slots.UNIT_BOUNDS)
    ends = vector_at(ints, ints, segment + slots.PATTERN_BOUNDS)
    cells = vector_at(ints, ints, segment + slots.PATTERN_CELLS)
    weights = vector_at(ints, reals, segment + slots.PATTERN_WEIGHTS)
    k, width, most = len(root), nodes.shape[1], 0
    for unit in range(len(bounds) - 1):
        most = max(most, runs[bounds[unit + 1, 0], 2] - runs[bounds[unit, 0], 2])
    # The odd width keeps the rows of `work` from competing for the same cache sets.
    work = zero_lanes(families.WORK_ROWS, most * width // LANES + 1)
    counts, densities = zero_lanes(most, width // LANES), zero_lanes(LANES, width // LANES)
    pending, log_likelihood = zero_lanes(2, 1), 0.0
    for unit in range(len(bounds) - 1):
        origin = runs[bounds[unit, 0], 2]
        for run in range(bounds[unit, 0], bounds[unit + 1, 0]):
            target, item = runs[run, 0], runs[run, 1]
            first_cut = items[item, slots.FIRST_CUT]
            for cell in range(runs[run, 2], runs[run, 3]):
                first, second = data[cell, 0], data[cell, 1]
                if items[item, slots.END_CUT] > first_cut:
                    first, second = cuts[first_cut + int(first)], cuts[first_cut + int(first) + 1]
                for at in range(0, width, LANES):
                    eta, column = splat(base[target, unit]), (cell - origin) * width + at
                    for c in range(k):
                        eta = eta + splat(root[c, target]) * load(nodes, c + 1, at)
                    store(work, families.ETA, column, eta)
                    store(work, families.FIRST, column, splat(first))
                    store(work, families.SECOND, column, splat(second))
                    store(work, families.THIRD, column, splat(thirds[item]))
                    store(counts, cell - origin, at, splat(0.0))
            start, stop = (runs[run, 2] - origin) * width, (runs[run, 3] - origin) * width
            families.evaluate(
                items[item, slots.FAMILY], items[item, slots.LIMIT], work, start, stop
            )

        # A few patterns at a time, so that their steps overlap and one logarithm serves all.
        for leader in range(bounds[unit, 1], bounds[unit + 1, 1], LANES):
            size = min(LANES, bounds[unit + 1, 1] - leader)
            for row in range(size):
                start, stop = ends[leader + row], ends[leader + row + 1]
                pending[0, row] = _posterior(cells, start, stop, nodes, work, densities, row)
            for row in range(size):
                total = splat(0.0)
                for at in range(0, width, LANES):
                    density = exp_each(load(densities, row, at) - splat(pending[0, row]))
                    store(densities, row, at, density)
                    total = total + density
                pending[1, row] = lane_sum(total)
            store(pending, 0, 0, load(pending, 0, 0) + log_each(load(pending, 1, 0)))
            for row in range(size):
                pattern = leader + row
                log_likelihood += weights[pattern] * pending[0, row]
                if len(by_pattern):
                    by_pattern[pattern, 0] = pending[0, row]
                    _node_moments(nodes, densities, row, 1 / pending[1, row], by_pattern, pattern)
                    continue
                share = splat(weights[pattern] / pending[1, row])
                for at in range(0, width, 2 * LANES):
                    low, high = load(densities, row, at), load(densities, row, at + LANES)
                    for entry in range(ends[pattern], ends[pattern + 1]):
                        own = cells[entry]
                        store(counts, own, at, load(counts, own, at) + share * low)
                        store(counts, own, at + LANES, load(counts, own, at + LANES) + share * high)

        for run in range(
            bounds[unit, 0], bounds[unit, 0] if len(by_pattern) else bounds[unit + 1, 0]
        ):
            target, item = runs[run, 0], runs[run, 1]
            first_cut = items[item, slots.FIRST_CUT]
            d_eta, d_third, along, across = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
            for cell in range(runs[run, 2], runs[run, 3]):
                d_first, d_second = splat(0.0), splat(0.0)
                for at in range(0, width, LANES):
                    count, column = load(counts, cell - origin, at), (cell - origin) * width + at
                    slope = count * load(work, families.SLOPE, column)
                    d_eta, along = d_eta + slope, along + slope * load(nodes, 1, at)
                    across = across + slope * load(nodes, k, at)
                    d_first = d_first + count * load(work, families.D_FIRST, column)
                    d_second = d_second + count * load(work, families.D_SECOND, column)
                    d_third = d_third + count * load(work, families.D_THIRD, column)
                if items[item, slots.END_CUT] > first_cut:
                    d_cuts[first_cut + int(data[cell, 0])] += lane_sum(d_first)
                    d_cuts[first_cut + int(data[cell, 0]) + 1] += lane_sum(d_second)
            d_base[target, unit] += lane_sum(d_eta)
            d_thirds[item] += lane_sum(d_third)
            d_root[0, target] += lane_sum(along)
            if k > 1:
                d_root[1, target] += lane_sum(across)
    return log_likelihood


@inner
def _node_moments(
    nodes: Reals, densities: Reals, row: int, scale: float, out: Reals, pattern: int
) -> None:
    k = len(nodes) - 1
    for c in range(k if out.shape[1] > 1 else 0):
        for d in range(-1, k):
            total = splat(0.0)
            for at in range(0, nodes.shape[1], LANES):
                other = load(nodes, d + 1, at) if d >= 0 else splat(1.0)
                total = total + load(densities, row, at) * load(nodes, c + 1, at) * other
            out[pattern, 1 + (d + 1) * k + c] = scale * lane_sum(total)
