"""Standardise each unit's latent variables by an approximation to their conditional posterior.

A unit is a cluster or a row of the data. Its p targets, which are random effects and linear
predictors, are eta = base + R z, with k standard normal z. Gaussian pseudo-observations exp(b'eta -
eta'A eta / 2), with precision A and score b, stand in for its likelihood. They would give z the
precision P = I + R'AR = CC' and the mean inv(P) R's, where s = b - A base. So the sampler moves w,
with

    z = inv(C') (n + w), where n = inv(C) R's, and the log Jacobian is -log|C|.

That is an exact change of variables for any A and b. If they are good, w is nearly standard normal
whatever the parameters are: a unit with much data is centred, one with little is not, and no funnel
is left. This is the partially non-centred parameterisation of Papaspiliopoulos, Roberts and Sköld
(2007).

`base`, `score`, `w` and `z` have a column for each unit, and a batch is the `LANES` units that are
computed at once. `root` holds R[i, c] in row c p + i, with a column for each unit or one batch that
serves all. `precision` holds A by rows, or only its diagonal. `factors` has a row for each batch: C
(k x k, with its diagonal inverted), then n, then s, then (AR)' (k x p).
"""

from pymlfa.kernels.jit import Reals, inner, leaf
from pymlfa.kernels.linalg.cholesky import cholesky_each, solve_lower_each, solve_upper_each
from pymlfa.kernels.simd.special import log_each
from pymlfa.kernels.simd.vectors import LANES, empty_lanes, get, load, put, splat, store, zero_lanes


@inner
def empty_factors(k: int, p: int, batches: int) -> Reals:
    """Allocate the `factors` for k latent variables and p targets."""
    return empty_lanes(batches, (k + 1) * (k + p) + 1)


@leaf
def factorize(
    root: Reals, precision: Reals, score: Reals, base: Reals, factors: Reals, log_jacobians: Reals
) -> None:
    """Fill `factors`, and write each unit's -log|C| to the first row of `log_jacobians`."""
    k, p = len(root) // max(len(base), 1), len(base)
    dense = len(precision) > p
    n_at, s_at, ar_at = k * k, k * k + k, k * k + k + p
    for batch in range(len(factors)):
        at = batch * LANES
        root_at = min(at, root.shape[1] - LANES)
        # s = b - A base, and AR.
        for i in range(p):
            start, stop = (0, p) if dense else (i, i + 1)
            row = i * p if dense else 0
            total = load(score, i, at)
            for j in range(start, stop):
                total = total - load(precision, row + j, at) * load(base, j, at)
            put(factors, batch, s_at + i, total)
            for c in range(k):
                total = splat(0.0)
                for j in range(start, stop):
                    total = total + load(precision, row + j, at) * load(root, c * p + j, root_at)
                put(factors, batch, ar_at + c * p + i, total)
        # P = I + R'AR, and its Cholesky factor C.
        for c in range(k):
            for d in range(c + 1):
                total = splat(1.0 if c == d else 0.0)
                for i in range(p):
                    weight = load(root, c * p + i, root_at)
                    total = total + weight * get(factors, batch, ar_at + d * p + i)
                put(factors, batch, c * k + d, total)
        cholesky_each(factors, batch, k)
        # -log|C|, and n = inv(C) R's.
        log_total, product = splat(0.0), splat(1.0)
        for c in range(k):
            product = product * get(factors, batch, c * k + c)
            # One logarithm serves eight diagonal entries. A longer product could underflow.
            if c % 8 == 7 or c == k - 1:
                log_total, product = log_total + log_each(product), splat(1.0)
            total = splat(0.0)
            for i in range(p):
                total = total + load(root, c * p + i, root_at) * get(factors, batch, s_at + i)
            put(factors, batch, n_at + c, total)
        solve_lower_each(factors, batch, k, factors, batch, n_at)
        store(log_jacobians, 0, at, log_total)


@leaf
def to_latents(factors: Reals, w: Reals, z: Reals) -> None:
    """Write z = inv(C') (n + w). Both are k x units."""
    k = len(w)
    for batch in range(len(factors)):
        at = batch * LANES
        for i in range(k - 1, -1, -1):
            total = get(factors, batch, k * k + i) + load(w, i, at)
            for j in range(i + 1, k):
                total = total - get(factors, batch, j * k + i) * load(z, j, at)
            store(z, i, at, total * get(factors, batch, i * k + i))


@inner
def noncentering_vjp(factors: Reals, w: Reals, d_z: Reals, d_root: Reals, d_base: Reals) -> None:
    """Turn `d_z` into the gradient by w. Add the gradients by R' and the base, with the Jacobian's.

    The gradient by w is a = inv(C) d_z. Let v = inv(C') a and M = inv(C') S inv(C), where S is
    I + an' + na' plus the symmetric matrix whose lower triangle is that of wa'. Then the gradient
    is -M / 2 by P, and so vs' - M (AR)' by R', and -AR v by the base.
    """
    k, p = len(w), len(d_base)
    n_at, s_at, ar_at = k * k, k * k + k, k * k + k + p
    # `vector` holds a and then v. `matrix` holds S and then S inv(C), and `transposed` ends as M.
    vector, matrix, transposed = zero_lanes(1, k), zero_lanes(k, k), zero_lanes(k, k)
    for batch in range(len(factors)):
        at = batch * LANES
        root_at = min(at, d_root.shape[1] - LANES)
        for c in range(k):
            put(vector, 0, c, load(d_z, c, at))
        solve_lower_each(factors, batch, k, vector, 0, 0)
        for c in range(k):
            a_c, n_c = get(vector, 0, c), get(factors, batch, n_at + c)
            store(d_z, c, at, a_c)
            for d in range(c + 1):
                total = (load(w, c, at) + n_c) * get(vector, 0, d)
                total = total + a_c * get(factors, batch, n_at + d) + splat(1.0 if c == d else 0.0)
                put(matrix, c, d, total)
                put(matrix, d, c, total)
        solve_upper_each(factors, batch, k, vector, 0)
        for c in range(k):
            solve_upper_each(factors, batch, k, matrix, c)
            for d in range(k):
                put(transposed, d, c, get(matrix, c, d))
        for c in range(k):
            solve_upper_each(factors, batch, k, transposed, c)
            v_c = get(vector, 0, c)
            for i in range(p):
                total = load(d_root, c * p + i, root_at) + v_c * get(factors, batch, s_at + i)
                for d in range(k):
                    total = total - get(transposed, c, d) * get(factors, batch, ar_at + d * p + i)
                store(d_root, c * p + i, root_at, total)
                product = v_c * get(factors, batch, ar_at + c * p + i)
                store(d_base, i, at, load(d_base, i, at) - product)
