"""Sample each unit's latent variables about an approximation to their conditional posterior.

The targets are base + R z with standard normal z. Pseudo-observations of the targets with
precision A and score b would give z the precision P = I + R'AR = CC' and the mean inv(P) R's,
where s = b - A base. So the sampler moves w, with z = inv(C') (inv(C) R's + w).

That is exact for any A and b. If they are good, w is nearly standard normal whatever the
parameters are: a unit with much data is centred, one with little is not, and no funnel is left.

`root` is R', as the weights of `products`. The tape has a row for each `LANES` units: C with its
diagonal inverted, then n = inv(C) R's, then s, then AR.
"""

from pymlfa.kernels.jit import Reals, inner, leaf
from pymlfa.kernels.linalg.cholesky import cholesky_each, solve_lower_each, solve_upper_each
from pymlfa.kernels.simd.special import log_each
from pymlfa.kernels.simd.vectors import (
    LANES,
    empty_lanes,
    get,
    load,
    put,
    splat,
    store,
    zero_lanes,
)


@inner
def new_tape(k: int, p: int, chunks: int) -> Reals:
    return empty_lanes(chunks, (k + 1) * (k + p) + 1)


@leaf
def factorize(
    root: Reals, precision: Reals, score: Reals, base: Reals, tape: Reals, log_scale: Reals
) -> None:
    """Fill the tape, and write each unit's log Jacobian to the first row of `log_scale`."""
    k, p = len(root) // max(len(base), 1), len(base)
    dense = len(precision) > p
    n_at, s_at, product_at = k * k, k * k + k, k * k + k + p
    for batch in range(len(tape)):
        at = batch * LANES
        own = min(at, root.shape[1] - LANES)
        for i in range(p):
            start, stop = (0, p) if dense else (i, i + 1)
            shift = i * p if dense else 0
            total = load(score, i, at)
            for j in range(start, stop):
                total = total - load(precision, shift + j, at) * load(base, j, at)
            put(tape, batch, s_at + i, total)
            for c in range(k):
                total = splat(0.0)
                for j in range(start, stop):
                    total = total + load(precision, shift + j, at) * load(root, c * p + j, own)
                put(tape, batch, product_at + c * p + i, total)
        for c in range(k):
            for d in range(c + 1):
                total = splat(1.0 if c == d else 0.0)
                for i in range(p):
                    weight = load(root, c * p + i, own)
                    total = total + weight * get(tape, batch, product_at + d * p + i)
                put(tape, batch, c * k + d, total)
        cholesky_each(tape, batch, k)
        log_total, product = splat(0.0), splat(1.0)
        for c in range(k):
            product = product * get(tape, batch, c * k + c)
            if c % 8 == 7 or c == k - 1:
                log_total, product = log_total + log_each(product), splat(1.0)
            total = splat(0.0)
            for i in range(p):
                total = total + load(root, c * p + i, own) * get(tape, batch, s_at + i)
            put(tape, batch, n_at + c, total)
        solve_lower_each(tape, batch, k, tape, batch, n_at)
        store(log_scale, 0, at, log_total)


@leaf
def place(tape: Reals, w: Reals, z: Reals) -> None:
    k = len(w)
    for batch in range(len(tape)):
        at = batch * LANES
        for i in range(k - 1, -1, -1):
            total = get(tape, batch, k * k + i) + load(w, i, at)
            for j in range(i + 1, k):
                total = total - get(tape, batch, j * k + i) * load(z, j, at)
            store(z, i, at, total * get(tape, batch, i * k + i))


@inner
def noncentering_vjp(tape: Reals, w: Reals, d_z: Reals, d_root: Reals, d_base: Reals) -> None:
    """Turn `d_z` into the gradient by w. Add the gradients by R' and the base, with the Jacobian's.

    With a = inv(C) d_z, the gradient by P is -inv(C') S inv(C) / 2, where S is I + an' + na' plus
    the symmetric matrix whose lower triangle is that of wa'.
    """
    k, p = len(w), len(d_base)
    n_at, s_at, product_at = k * k, k * k + k, k * k + k + p
    vector, matrix, transposed = zero_lanes(1, k), zero_lanes(k, k), zero_lanes(k, k)
    for batch in range(len(tape)):
        at = batch * LANES
        column = min(at, d_root.shape[1] - LANES)
        for c in range(k):
            put(vector, 0, c, load(d_z, c, at))
        solve_lower_each(tape, batch, k, vector, 0, 0)
        for c in range(k):
            own, mean = get(vector, 0, c), get(tape, batch, n_at + c)
            store(d_z, c, at, own)
            for d in range(c + 1):
                total = (load(w, c, at) + mean) * get(vector, 0, d)
                total = total + own * get(tape, batch, n_at + d) + splat(1.0 if c == d else 0.0)
                put(matrix, c, d, total)
                put(matrix, d, c, total)
        solve_upper_each(tape, batch, k, vector, 0)
        for c in range(k):
            solve_upper_each(tape, batch, k, matrix, c)
            for d in range(k):
                put(transposed, d, c, get(matrix, c, d))
        for c in range(k):
            solve_upper_each(tape, batch, k, transposed, c)
            own = get(vector, 0, c)
            for i in range(p):
                total = load(d_root, c * p + i, column) + own * get(tape, batch, s_at + i)
                for d in range(k):
                    total = total - get(transposed, c, d) * get(tape, batch, product_at + d * p + i)
                store(d_root, c * p + i, column, total)
                pulled = own * get(tape, batch, product_at + c * p + i)
                store(d_base, i, at, load(d_base, i, at) - pulled)
