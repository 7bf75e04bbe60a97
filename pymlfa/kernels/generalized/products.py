"""Products of a small matrix with matrices that have a column for each unit."""

from pymlfa.kernels.generalized.special import lane_sum
from pymlfa.kernels.jit import Reals, leaf
from pymlfa.kernels.lanes import LANES, load, splat, store


@leaf
def add_row(out: Reals, row: int, weight: float, source: Reals, other: int) -> None:
    """out[row] += weight * source[other]"""
    for at in range(0, out.shape[1] if weight != 0 else 0, LANES):
        store(out, row, at, load(out, row, at) + splat(weight) * load(source, other, at))


@leaf
def row_dot(first: Reals, row: int, second: Reals, other: int) -> float:
    total = splat(0.0)
    for at in range(0, first.shape[1], LANES):
        total = total + load(first, row, at) * load(second, other, at)
    return lane_sum(total)


@leaf
def add_combinations(out: Reals, weights: Reals, source: Reals) -> None:
    """out += weights' source"""
    for i in range(len(out)):
        for j in range(len(source)):
            add_row(out, i, weights[j, i], source, j)


@leaf
def pull_combinations(
    d_out: Reals, weights: Reals, source: Reals, d_weights: Reals, d_source: Reals
) -> None:
    for i in range(len(d_out)):
        for j in range(len(source)):
            d_weights[j, i] += row_dot(d_out, i, source, j)
            add_row(d_source, j, weights[j, i], d_out, i)
