"""Integrate one or two row-level factors out on a fixed grid, over distinct response patterns.

A pattern y has the likelihood sum_q w_q prod_j p(y_j | eta_j = base_j + R_j z_q), over the nodes
z_q with weights w_q (as in Bock and Aitkin, 1981). Data rows with an equal base and R form a unit.
They share a table, whose rows are log p at every node for each value of each item (see `tables`).
A partial sum is a further row, which adds two earlier ones, for answers that many patterns have in
common. A pattern then costs a few additions for each node, and as many for the gradient.
"""

import numpy as np

from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.gllamm.tables import fill_table, table_vjp
from pymlfa.kernels.jit import Ints, Reals, inner, leaf
from pymlfa.kernels.pack import matrix_at, vector_at
from pymlfa.kernels.responses.densities import LOG_P, WORK_ROWS
from pymlfa.kernels.simd.special import exp_each, lane_max, lane_sum, log_each, max_each
from pymlfa.kernels.simd.vectors import LANES, load, splat, store, zero_lanes


@inner
def integrate(
    ints: Ints,
    reals: Reals,
    segment: int,
    items: Ints,
    cuts: Reals,
    auxiliaries: Reals,
    root: Reals,
    base: Reals,
    gradients: tuple[Reals, Reals, Reals, Reals],
    by_pattern: Reals,
) -> float:
    """Return the log-likelihood, and add its gradients by `cuts`, `auxiliaries`, `root`, `base`.

    `base` is items x units, and `root` holds R' with a row for each factor and item. `cuts` are the
    thresholds, and `auxiliaries` the other parameters of the items' densities.

    If `by_pattern` is not empty, fill it instead with a row for each pattern: its log-likelihood,
    the means of the factors, and the means of their products.
    """
    nodes = matrix_at(ints, reals, segment + slots.NODES)
    runs = matrix_at(ints, ints, segment + slots.CELL_RUNS)
    bounds = matrix_at(ints, ints, segment + slots.UNIT_BOUNDS)
    summands = matrix_at(ints, ints, segment + slots.PARTIAL_SUMS)
    grid = (
        runs,
        matrix_at(ints, reals, segment + slots.CELL_DATA),
        nodes,
        items,
        cuts,
        auxiliaries,
        root,
        base,
    )
    width, most_cells, most_rows = nodes.shape[1], 0, 0
    for unit in range(len(bounds) - 1):
        cells = runs[bounds[unit + 1, 0], 2] - runs[bounds[unit, 0], 2]
        most_cells = max(most_cells, cells)
        most_rows = max(most_rows, cells + bounds[unit + 1, 2] - bounds[unit, 2])
    chunks = width // LANES
    # The odd width keeps the rows of `work` from competing for the same cache sets.
    work, edges = zero_lanes(WORK_ROWS, most_cells * chunks | 1), zero_lanes(3, chunks)
    table, counts = zero_lanes(most_rows, chunks), zero_lanes(most_rows, chunks)
    densities, pending, log_likelihood = zero_lanes(LANES, chunks), zero_lanes(2, 1), 0.0
    for unit in range(len(bounds) - 1):
        first_run, end_run, first_sum = bounds[unit, 0], bounds[unit + 1, 0], bounds[unit, 2]
        cells = runs[end_run, 2] - runs[first_run, 2]
        rows = cells + bounds[unit + 1, 2] - first_sum
        fill_table(grid, unit, first_run, end_run, work, edges)
        for at in range(0, cells * width, LANES):
            store(table, 0, at, load(work, LOG_P, at))
        for at in range(0, rows * width, LANES):
            store(counts, 0, at, splat(0.0))
        for row in range(cells, rows):
            left, right = (
                summands[first_sum + row - cells, 0],
                summands[first_sum + row - cells, 1],
            )
            for at in range(0, width, LANES):
                store(table, row, at, load(table, left, at) + load(table, right, at))
        log_likelihood += _sum_patterns(
            ints, reals, segment, bounds[unit, 1], bounds[unit + 1, 1],
            table, counts, densities, pending, by_pattern,
        )  # fmt: skip
        if len(by_pattern):
            continue
        # Each partial sum hands its posterior counts down to its two parts.
        for row in range(rows - 1, cells - 1, -1):
            left, right = (
                summands[first_sum + row - cells, 0],
                summands[first_sum + row - cells, 1],
            )
            for at in range(0, width, LANES):
                store(counts, left, at, load(counts, left, at) + load(counts, row, at))
                store(counts, right, at, load(counts, right, at) + load(counts, row, at))
        table_vjp(grid, unit, first_run, end_run, work, counts, gradients)
    return log_likelihood


@leaf
def _sum_patterns(
    ints: Ints,
    reals: Reals,
    segment: int,
    start: int,
    stop: int,
    table: Reals,
    counts: Reals,
    densities: Reals,
    pending: Reals,
    by_pattern: Reals,
) -> float:
    """Return the log-likelihood of these patterns, and add their posterior weights to `counts`.

    `LANES` patterns are taken at a time, so that their steps overlap and one logarithm serves all.
    `densities` is scratch space for them by node, and `pending` for their maxima and their sums.
    """
    nodes = matrix_at(ints, reals, segment + slots.NODES)
    ends = vector_at(ints, ints, segment + slots.PATTERN_BOUNDS).view(np.uint64)
    entries = vector_at(ints, ints, segment + slots.PATTERN_ENTRIES)
    weights = vector_at(ints, reals, segment + slots.PATTERN_WEIGHTS)
    width, log_likelihood = nodes.shape[1], 0.0
    paired = width - width % (2 * LANES)
    for leader in range(start, stop, LANES):
        size = min(LANES, stop - leader)
        for row in range(size):
            pattern_entries, highest = (
                range(ends[leader + row], ends[leader + row + 1]),
                splat(-1e308),
            )
            for at in range(0, width, 2 * LANES):
                # A last odd vector pairs up with itself.
                after = min(at + LANES, width - LANES)
                first, second = load(nodes, 0, at), load(nodes, 0, after)
                for entry in pattern_entries:
                    first = first + load(table, entries[entry], at)
                    second = second + load(table, entries[entry], after)
                store(densities, row, at, first)
                store(densities, row, after, second)
                highest = max_each(first, max_each(second, highest))
            pending[0, row] = lane_max(highest)
        for row in range(size):
            total, highest = splat(0.0), splat(pending[0, row])
            for at in range(0, width, LANES):
                density = exp_each(load(densities, row, at) - highest)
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
            pattern_entries, share = (
                range(ends[pattern], ends[pattern + 1]),
                splat(weights[pattern] / pending[1, row]),
            )
            for at in range(0, paired, 2 * LANES):
                first, second = (
                    share * load(densities, row, at),
                    share * load(densities, row, at + LANES),
                )
                for entry in pattern_entries:
                    cell = entries[entry]
                    store(counts, cell, at, load(counts, cell, at) + first)
                    store(counts, cell, at + LANES, load(counts, cell, at + LANES) + second)
            if paired < width:
                last = share * load(densities, row, paired)
                for entry in pattern_entries:
                    store(
                        counts, entries[entry], paired, load(counts, entries[entry], paired) + last
                    )
    return log_likelihood


@leaf
def _node_moments(
    nodes: Reals, densities: Reals, row: int, scale: float, out: Reals, pattern: int
) -> None:
    """Write a pattern's posterior means of the factors and their products, if `out` has room."""
    k = len(nodes) - 1
    for c in range(k if out.shape[1] > 1 else 0):
        for d in range(-1, k):
            total = splat(0.0)
            for at in range(0, nodes.shape[1], LANES):
                other = load(nodes, d + 1, at) if d >= 0 else splat(1.0)
                total = total + load(densities, row, at) * load(nodes, c + 1, at) * other
            out[pattern, 1 + (d + 1) * k + c] = scale * lane_sum(total)
