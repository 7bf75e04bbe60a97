"""The transport of `noncenter`, for clusters whose targets have an invertible covariance.

With Q its inverse and P = Q + A = CC', the targets are base + inv(C') (inv(C) s + w). That needs no
product of matrices for each cluster, and with dozens of effects is many times quicker.

The tape has a row for each `LANES` units: the lower triangle of C by rows, with its diagonal
inverted, then n = inv(C) s as one more row. The pseudo-observations' A is packed in the same way.
"""

from pymlfa.kernels.gllamm.products import add_row, row_dot
from pymlfa.kernels.gllamm.ridge_reparameterization import Shears, pull_shear
from pymlfa.kernels.jit import Reals, inlined, inner, leaf
from pymlfa.kernels.linalg.dense import cross_product, invert, multiply, multiply_transposed
from pymlfa.kernels.pack import zero_matrix
from pymlfa.kernels.simd.special import lane_sum, log_each, sqrt_each
from pymlfa.kernels.simd.vectors import (
    LANES,
    SimdVector,
    empty_lanes,
    get,
    load,
    put,
    splat,
    store,
    zero_lanes,
)


@inlined
def _row(i: int) -> int:
    return (i * (i + 1)) >> 1


@inlined
def _four_dots(
    matrix: Reals, row: int, starts: tuple[int, int, int, int], other: int, size: int
) -> tuple[SimdVector, SimdVector, SimdVector, SimdVector]:
    """Four sums side by side keep the processor busy, where one would wait for itself."""
    first = second = third = fourth = splat(0.0)
    for k in range(size):
        own = get(matrix, row, other + k)
        first = first + own * get(matrix, row, starts[0] + k)
        second = second + own * get(matrix, row, starts[1] + k)
        third = third + own * get(matrix, row, starts[2] + k)
        fourth = fourth + own * get(matrix, row, starts[3] + k)
    return first, second, third, fourth


@leaf
def _cholesky(tape: Reals, batch: int, p: int) -> SimdVector:
    """In place, the last row included. Return the log determinant of inv(C)."""
    log_total, product = splat(0.0), splat(1.0)
    for j in range(p):
        for i in range(j, p + 1, 4):
            starts = _row(i), _row(min(i + 1, p)), _row(min(i + 2, p)), _row(min(i + 3, p))
            dots = _four_dots(tape, batch, starts, _row(j), j)
            for k in range(min(4, p + 1 - i)):
                put(tape, batch, starts[k] + j, get(tape, batch, starts[k] + j) - dots[k])
        scale = splat(1.0) / sqrt_each(get(tape, batch, _row(j) + j))
        put(tape, batch, _row(j) + j, scale)
        for i in range(j + 1, p + 1):
            put(tape, batch, _row(i) + j, get(tape, batch, _row(i) + j) * scale)
        product = product * scale
        if j % 4 == 3 or j == p - 1:
            log_total, product = log_total + log_each(product), splat(1.0)
    return log_total


@leaf
def _solve_upper(tape: Reals, batch: int, vector: Reals) -> None:
    """Multiply these units' columns by inv(C'), in place."""
    at = batch * LANES
    for i in range(len(vector) - 1, -1, -1):
        own = load(vector, i, at) * get(tape, batch, _row(i) + i)
        store(vector, i, at, own)
        for j in range(i):
            store(vector, j, at, load(vector, j, at) - own * get(tape, batch, _row(i) + j))


@inner
def place_full_rank(
    root: Reals, precision: Reals, score: Reals, base: Reals, w: Reals, out: Reals, log_p: Reals
) -> tuple[Reals, Reals]:
    """Write the deviations from the base, and the log Jacobians. Return the tape, and Q."""
    p, last = len(root), _row(len(root))
    inverse, tape = zero_matrix(p, p), empty_lanes(len(precision), last + p)
    cross_product(root, root, inverse)
    log_root = splat(0.5 * invert(inverse))
    for batch in range(len(tape)):
        at = batch * LANES
        for i in range(p):
            own, total = load(base, i, at), load(score, i, at)
            for j in range(i + 1):
                entry = get(precision, batch, _row(i) + j)
                put(tape, batch, _row(i) + j, entry + splat(inverse[i, j]))
                total = total - entry * load(base, j, at)
                if j < i:
                    put(tape, batch, last + j, get(tape, batch, last + j) - entry * own)
            put(tape, batch, last + i, total)
        store(log_p, 0, at, _cholesky(tape, batch, p) - log_root)
        for i in range(p):
            store(out, i, at, get(tape, batch, last + i) + load(w, i, at))
        _solve_upper(tape, batch, out)
    return tape, inverse


@leaf
def _cholesky_vjp(
    tape: Reals, batch: int, deviations: Reals, d_w: Reals, d_s: Reals, work: Reals, sums: Reals
) -> None:
    """Add the gradient M by P to the lower triangle of `sums`. The lower triangle of 2 M C is the
    gradient by C, which gives M column by column, from the last."""
    p, at = len(deviations), batch * LANES
    column = p * p
    for j in range(p - 1, -1, -1):
        scale, size = get(tape, batch, _row(j) + j), p - j - 1
        d_own, mean = splat(-0.5) * load(d_w, j, at), splat(-0.5) * get(tape, batch, _row(p) + j)
        for i in range(j + 1, p):
            put(work, 0, column + i, get(tape, batch, _row(i) + j))
        total = splat(0.5) * scale
        for first in range(j + 1, p, 4):
            start, end = first * p + j + 1, (p - 1) * p + j + 1
            starts = start, min(start + p, end), min(start + 2 * p, end), min(start + 3 * p, end)
            dots = _four_dots(work, 0, starts, column + j + 1, size)
            for i in range(first, min(first + 4, p)):
                pull = load(deviations, i, at) * d_own + load(d_s, i, at) * mean
                entry = (pull - dots[i - first]) * scale
                put(work, 0, i * p + j, entry)
                put(work, 0, j * p + i, entry)
                put(sums, j, i, get(sums, j, i) + entry)
                total = total + entry * get(work, 0, column + i)
        entry = (load(deviations, j, at) * d_own + load(d_s, j, at) * mean - total) * scale
        put(work, 0, j * p + j, entry)
        put(sums, j, j, get(sums, j, j) + entry)


@inner
def full_rank_vjp(
    root: Reals,
    tape: Reals,
    inverse: Reals,
    deviations: Reals,
    sheared: Reals,
    shears: Shears,
    d_w: Reals,
    d_root: Reals,
    slope: Reals,
) -> float:
    """Return the sheared deviations' log prior, without its determinant. Write the gradients by w
    and by the root, and turn `slope` into the gradient by the base."""
    p, chunks = len(root), len(tape)
    d_s, work, sums = zero_lanes(p, chunks), empty_lanes(1, p * p + p), zero_lanes(p, p)
    multiply(inverse, sheared, d_s)
    log_prior = 0.0
    for i in range(p):
        log_prior -= 0.5 * row_dot(sheared, i, d_s, i)
    pull_shear(shears, d_s)
    for batch in range(chunks):
        at = batch * LANES
        for i in range(p):
            total = load(slope, i, at) - load(d_s, i, at)
            for j in range(i):
                total = total - get(tape, batch, _row(i) + j) * load(d_w, j, at)
            total = total * get(tape, batch, _row(i) + i)
            store(d_w, i, at, total)
            store(d_s, i, at, total)
        _solve_upper(tape, batch, d_s)
        _cholesky_vjp(tape, batch, deviations, d_w, d_s, work, sums)
    for i in range(p):
        add_row(d_s, i, 1.0, sheared, i)
    multiply(inverse, d_s, slope)
    # Twice the gradient by the covariance is Q times this times Q, less Q for each unit.
    middle, right = zero_matrix(p, p), zero_matrix(p, p)
    multiply_transposed(sheared, sheared, middle)
    for j in range(p):
        for i in range(j, p):
            middle[i, j] = middle[j, i] = middle[i, j] - 2 * lane_sum(get(sums, j, i))
    multiply(middle, inverse, right)
    for i in range(p):
        right[i, i] -= chunks * LANES
    multiply(root, inverse, middle)
    multiply(middle, right, d_root)
    return log_prior
