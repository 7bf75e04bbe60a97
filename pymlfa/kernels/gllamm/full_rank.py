"""Standardise a cluster's random effects by their approximate posterior, in terms of precisions.

This is the change of variables of `partial_noncentering`, for a prior covariance that is
invertible. A cluster's p targets, which are its effects and linear predictors, are base + d, with
d ~ N(0, RR') and Q = inv(RR'). Gaussian pseudo-observations of the targets, with precision A and
score b, stand in for its likelihood. They would give d the precision P = Q + A = CC' and the mean
inv(P) s, where s = b - A base. So the sampler moves w, with

    d = inv(C') (n + w), where n = inv(C) s, and the log Jacobian is -log|C|.

That is exact for any A and b. It needs no product of matrices for each cluster, and with dozens of
effects is many times quicker than the general form.

`root` is R', p x p. Vectors are the columns of p x units matrices, where a unit is a cluster, and a
batch is the `LANES` units that are computed at once. `factors` has a row for each batch: the lower
triangle of C by rows, with its diagonal inverted, then n as one more row of that triangle.
`precision` holds the lower triangle of A in the same way.
"""

from pymlfa.kernels.gllamm.products import add_row, row_dot
from pymlfa.kernels.gllamm.ridge_reparameterization import Ridges, ridge_terms_vjp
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
    """Return where row i of a packed lower triangle starts."""
    return (i * (i + 1)) >> 1


@inlined
def _four_dots(
    matrix: Reals, row: int, starts: tuple[int, int, int, int], other: int, size: int
) -> tuple[SimdVector, SimdVector, SimdVector, SimdVector]:
    """Return the dot products of `size` entries of matrix[row], from `other` and from each start.

    Four independent sums keep the processor busy, where one would wait for its own last step.
    """
    first = second = third = fourth = splat(0.0)
    for k in range(size):
        common = get(matrix, row, other + k)
        first = first + common * get(matrix, row, starts[0] + k)
        second = second + common * get(matrix, row, starts[1] + k)
        third = third + common * get(matrix, row, starts[2] + k)
        fourth = fourth + common * get(matrix, row, starts[3] + k)
    return first, second, third, fourth


@leaf
def _cholesky(factors: Reals, batch: int, p: int) -> SimdVector:
    """Turn a batch's P into C, and with it the last row from s into n. Return -log|C|."""
    log_total, product = splat(0.0), splat(1.0)
    for j in range(p):
        for i in range(j, p + 1, 4):
            starts = _row(i), _row(min(i + 1, p)), _row(min(i + 2, p)), _row(min(i + 3, p))
            dots = _four_dots(factors, batch, starts, _row(j), j)
            for k in range(min(4, p + 1 - i)):
                put(factors, batch, starts[k] + j, get(factors, batch, starts[k] + j) - dots[k])
        scale = splat(1.0) / sqrt_each(get(factors, batch, _row(j) + j))
        put(factors, batch, _row(j) + j, scale)
        for i in range(j + 1, p + 1):
            put(factors, batch, _row(i) + j, get(factors, batch, _row(i) + j) * scale)
        product = product * scale
        # One logarithm serves four diagonal entries. A longer product could leave a float's range.
        if j % 4 == 3 or j == p - 1:
            log_total, product = log_total + log_each(product), splat(1.0)
    return log_total


@leaf
def _solve_upper(factors: Reals, batch: int, vector: Reals) -> None:
    """Multiply a batch's columns of `vector` by inv(C'), in place."""
    at = batch * LANES
    for i in range(len(vector) - 1, -1, -1):
        solved = load(vector, i, at) * get(factors, batch, _row(i) + i)
        store(vector, i, at, solved)
        for j in range(i):
            store(vector, j, at, load(vector, j, at) - solved * get(factors, batch, _row(i) + j))


@inner
def full_rank_deviations(
    root: Reals, precision: Reals, score: Reals, base: Reals, w: Reals, out: Reals, log_p: Reals
) -> tuple[Reals, Reals]:
    """Write d to `out`, and return the `factors` and Q.

    The first row of `log_p` gets -log|C| - log|R|: the log Jacobian and the prior's determinant.
    """
    p, last = len(root), _row(len(root))
    prior_precision, factors = zero_matrix(p, p), empty_lanes(len(precision), last + p)
    cross_product(root, root, prior_precision)
    log_root = splat(0.5 * invert(prior_precision))
    for batch in range(len(factors)):
        at = batch * LANES
        # P = Q + A, and s = b - A base, in one pass over A's lower triangle.
        for i in range(p):
            base_i, total = load(base, i, at), load(score, i, at)
            for j in range(i + 1):
                entry = get(precision, batch, _row(i) + j)
                put(factors, batch, _row(i) + j, entry + splat(prior_precision[i, j]))
                total = total - entry * load(base, j, at)
                if j < i:
                    put(factors, batch, last + j, get(factors, batch, last + j) - entry * base_i)
            put(factors, batch, last + i, total)
        store(log_p, 0, at, _cholesky(factors, batch, p) - log_root)
        for i in range(p):
            store(out, i, at, get(factors, batch, last + i) + load(w, i, at))
        _solve_upper(factors, batch, out)
    return factors, prior_precision


@leaf
def _cholesky_vjp(
    factors: Reals, batch: int, deviations: Reals, d_w: Reals, d_s: Reals, work: Reals, sums: Reals
) -> None:
    """Add a batch's gradient M by P to `sums`, whose entry (j, i) holds M[i, j] for i >= j.

    The gradient by C is the lower triangle of -(d d_w' + d_s n' + inv(C')), and also that of 2 M C.
    Equating them gives the symmetric M column by column, from the last (Smith, 1995). `work` holds
    M, p x p, and then the current column of C.
    """
    p, at = len(deviations), batch * LANES
    column = p * p
    for j in range(p - 1, -1, -1):
        scale, size = get(factors, batch, _row(j) + j), p - j - 1
        # Column j of M C is by_d * d + by_d_s * d_s, less scale / 2 on the diagonal.
        by_d = splat(-0.5) * load(d_w, j, at)
        by_d_s = splat(-0.5) * get(factors, batch, _row(p) + j)
        for i in range(j + 1, p):
            put(work, 0, column + i, get(factors, batch, _row(i) + j))
        total = splat(0.5) * scale
        for first in range(j + 1, p, 4):
            start, end = first * p + j + 1, (p - 1) * p + j + 1
            starts = start, min(start + p, end), min(start + 2 * p, end), min(start + 3 * p, end)
            dots = _four_dots(work, 0, starts, column + j + 1, size)
            for i in range(first, min(first + 4, p)):
                right_side = load(deviations, i, at) * by_d + load(d_s, i, at) * by_d_s
                entry = (right_side - dots[i - first]) * scale
                put(work, 0, i * p + j, entry)
                put(work, 0, j * p + i, entry)
                put(sums, j, i, get(sums, j, i) + entry)
                total = total + entry * get(work, 0, column + i)
        entry = (load(deviations, j, at) * by_d + load(d_s, j, at) * by_d_s - total) * scale
        put(work, 0, j * p + j, entry)
        put(sums, j, j, get(sums, j, j) + entry)


@inner
def full_rank_vjp(
    root: Reals,
    factors: Reals,
    prior_precision: Reals,
    deviations: Reals,
    effects: Reals,
    ridges: Ridges,
    d_w: Reals,
    d_root: Reals,
    d_eta: Reals,
) -> float:
    """Return the units' sum of -e'Qe / 2, and write the log density's gradients by w and by R'.

    `deviations` is d. `effects` is e, the targets less their base, which is d unless `ridges` have
    changed it (see `ridge_reparameterization`). `d_eta` comes as the likelihood's gradient by
    base + d, and leaves as the whole gradient by the base.

    With g the gradient by d of the likelihood and the prior, the gradient is inv(C) g by w,
    d_s = inv(P) g by s, and Q (d_s + e) by the base. With M the gradient by P, each unit adds
    R'Q ((ee' - 2M) Q - I) to that by R'.
    """
    p, batches = len(root), len(factors)
    d_s, work, sums = zero_lanes(p, batches), empty_lanes(1, p * p + p), zero_lanes(p, p)
    multiply(prior_precision, effects, d_s)  # Until the next loop, minus the prior's gradient.
    log_prior = 0.0
    for i in range(p):
        log_prior -= 0.5 * row_dot(effects, i, d_s, i)
    ridge_terms_vjp(ridges, d_s)
    for batch in range(batches):
        at = batch * LANES
        for i in range(p):
            total = load(d_eta, i, at) - load(d_s, i, at)
            for j in range(i):
                total = total - get(factors, batch, _row(i) + j) * load(d_w, j, at)
            total = total * get(factors, batch, _row(i) + i)
            store(d_w, i, at, total)
            store(d_s, i, at, total)
        _solve_upper(factors, batch, d_s)
        _cholesky_vjp(factors, batch, deviations, d_w, d_s, work, sums)
    for i in range(p):
        add_row(d_s, i, 1.0, effects, i)
    multiply(prior_precision, d_s, d_eta)
    middle, right = zero_matrix(p, p), zero_matrix(p, p)
    multiply_transposed(effects, effects, middle)
    for j in range(p):
        for i in range(j, p):
            middle[i, j] = middle[j, i] = middle[i, j] - 2 * lane_sum(get(sums, j, i))
    multiply(middle, prior_precision, right)
    # The units that pad the last batch count too. They have e = 0 and -2M = inv(Q), and so add 0.
    for i in range(p):
        right[i, i] -= batches * LANES
    multiply(root, prior_precision, middle)
    multiply(middle, right, d_root)
    return log_prior
