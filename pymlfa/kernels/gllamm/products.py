"""Multiply each unit's vector by a small matrix, for many units at once.

A unit is a cluster or a row of the data. The vectors are the columns of a matrix, whose width is a
multiple of the `LANES` units that one SIMD instruction handles.

A small k x p matrix W is passed as `weights`, with W[j, i] in row j p + i. If W differs between
units, `weights` has a column for each. Otherwise it has `LANES` equal columns, which serve all.
"""

from pymlfa.kernels.jit import Reals, inner, leaf
from pymlfa.kernels.simd.special import lane_sum
from pymlfa.kernels.simd.vectors import LANES, empty_lanes, load, splat, store


@leaf
def add_row(out: Reals, row: int, weight: float, source: Reals, other: int) -> None:
    """Add weight * source[other] to out[row]. With a weight of 0, `source` is not read."""
    if weight != 0:
        for at in range(0, out.shape[1], LANES):
            store(out, row, at, load(out, row, at) + splat(weight) * load(source, other, at))


@leaf
def row_dot(first: Reals, row: int, second: Reals, other: int) -> float:
    """Return the dot product of first[row] and second[other]."""
    total = splat(0.0)
    for at in range(0, first.shape[1], LANES):
        total = total + load(first, row, at) * load(second, other, at)
    return lane_sum(total)


@inner
def as_weights(matrix: Reals) -> Reals:
    """Lay out a matrix W as the `weights` that serve all units."""
    rows, columns = matrix.shape
    weights = empty_lanes(rows * columns, 1)
    for j in range(rows):
        for i in range(columns):
            store(weights, j * columns + i, 0, splat(matrix[j, i]))
    return weights


@leaf
def _add_weighted(out: Reals, row: int, weights: Reals, entry: int, source: Reals, j: int) -> None:
    """Add weights[entry] * source[j] to out[row], for either layout of `weights`."""
    if weights.shape[1] < out.shape[1]:
        add_row(out, row, weights[entry, 0], source, j)
        return
    for at in range(0, out.shape[1], LANES):
        store(out, row, at, load(out, row, at) + load(weights, entry, at) * load(source, j, at))


@leaf
def add_combinations(out: Reals, weights: Reals, source: Reals) -> None:
    """Add W' source to `out`, where `source` is k x units and `out` is p x units."""
    for i in range(len(out)):
        for j in range(len(source)):
            _add_weighted(out, i, weights, j * len(out) + i, source, j)


@leaf
def combinations_vjp(
    d_out: Reals, weights: Reals, source: Reals, d_weights: Reals, d_source: Reals
) -> None:
    """Add the gradients of `add_combinations`: source d_out' by W, and W d_out by the source.

    Where one W serves all units, its gradient is the sum of the columns of `d_weights`.
    """
    for i in range(len(d_out)):
        for j in range(len(source)):
            entry = j * len(d_out) + i
            if weights.shape[1] < d_out.shape[1]:
                d_weights[entry, 0] += row_dot(d_out, i, source, j)
            else:
                for at in range(0, d_out.shape[1], LANES):
                    product = load(d_out, i, at) * load(source, j, at)
                    store(d_weights, entry, at, load(d_weights, entry, at) + product)
            _add_weighted(d_source, j, weights, entry, d_out, i)
