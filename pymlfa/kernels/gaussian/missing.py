"""Allow for missing responses by regressing them on the observed ones.

Let W be the precision of all responses, and m the responses that a pattern lacks. With K =
inv(W_mm) and H = K W_m., a row's missing residuals have the conditional mean -H r, where r has
zeros at m, and the conditional covariance K. Filling those means in is a linear map P, and

    the observed responses' precision, with zeros at m, is W P = W - W_.m H,
    their covariance has the log determinant log|inv(W)| + log|W_mm|.

W_m. stands for the rows m of W, and W_.m for its columns. So a pattern costs in proportion to what
it lacks. `scatter` is the rows' expected sum of r r'. If a cluster's effects add the variance V to
r, they add P V P' to that.

An `owner` is a tabulated pattern or a cluster, by its place in `slots.CORRECTION_BOUNDS`.
`regressions` has the rows of every pattern's H,
in the order of `slots.MISSING`, with zeros in place of the identity at m. All matrices are padded
with zeros to whole SIMD vectors. `group` is the first slot of a group's row-level model in the pack
`ints`, `reals`, and `gaussian.slots` says what a correction is.
"""

import math

from pymlfa.kernels.gaussian import slots
from pymlfa.kernels.jit import Ints, Reals, inlined, inner, leaf
from pymlfa.kernels.linalg.dense import add_multiple, cross_product, multiply
from pymlfa.kernels.pack import matrix_at, vector_at
from pymlfa.kernels.simd.special import lane_sum
from pymlfa.kernels.simd.vectors import LANES, load, splat, store


@inlined
def _copy_row(out: Reals, row: int, weight: float, source: Reals, other: int) -> None:
    """Write weight * source[other] to out[row]."""
    for at in range(0, out.shape[1], LANES):
        store(out, row, at, splat(weight) * load(source, other, at))


@inlined
def _row_product(a: Reals, row: int, b: Reals, other: int) -> float:
    """Return the inner product of a[row] and b[other]."""
    total = splat(0.0)
    for at in range(0, a.shape[1], LANES):
        total = total + load(a, row, at) * load(b, other, at)
    return lane_sum(total)


@leaf
def regress_missing(
    ints: Ints, reals: Reals, group: int, precision: Reals, regressions: Reals, scatter: Reals
) -> float:
    """Fill `regressions`, and add every row's K to `scatter` at m x m.

    Return the rows' sum of log|W_mm|. Gauss-Jordan elimination turns W_m. into H, with K where H
    has the identity.
    """
    bounds = vector_at(ints, ints, group + slots.MISSING_BOUNDS)
    missing = vector_at(ints, ints, group + slots.MISSING)
    counts = vector_at(ints, reals, group + slots.PATTERN_COUNTS)
    size, log_determinants = len(precision), 0.0
    for a in range(len(missing)):
        _copy_row(regressions, a, 1.0, precision, missing[a])
    for pattern in range(len(counts)):
        start, stop = bounds[pattern], bounds[pattern + 1]
        for a in range(start, stop):
            column = missing[a]
            pivot = regressions[a, column]
            log_determinants += counts[pattern] * math.log(pivot)
            _copy_row(regressions, a, 1 / pivot, regressions, a)
            for b in range(start, stop):
                if b != a:
                    weight = regressions[b, column]
                    add_multiple(regressions, b, -weight, regressions, a, size)
                    regressions[b, column] = -weight / pivot
            regressions[a, column] = 1 / pivot
        for a in range(start, stop):
            for b in range(start, stop):
                scatter[missing[a], missing[b]] += counts[pattern] * regressions[a, missing[b]]
                regressions[a, missing[b]] = 0.0
    return log_determinants


@leaf
def fill_in(ints: Ints, group: int, regressions: Reals, residuals: Reals) -> None:
    """Replace the missing entries of `residuals`, rows x responses, by their conditional means."""
    rows = matrix_at(ints, ints, group + slots.PATTERN_BOUNDS)
    bounds = vector_at(ints, ints, group + slots.MISSING_BOUNDS)
    missing = vector_at(ints, ints, group + slots.MISSING)
    for pattern in range(len(rows)):
        for a in range(bounds[pattern], bounds[pattern + 1]):
            for row in range(rows[pattern, 0], rows[pattern, 2]):
                residuals[row, missing[a]] = -_row_product(regressions, a, residuals, row)


@inner
def precision_lost(
    ints: Ints,
    group: int,
    owner: int,
    precision: Reals,
    regressions: Reals,
    work: tuple[Reals, Reals],
    out: Reals,
) -> bool:
    """Write to `out` the sum of W_.m H over one tabulated pattern's or cluster's corrections.

    Return False, and write nothing, if that `owner` has none.
    """
    bounds = vector_at(ints, ints, group + slots.CORRECTION_BOUNDS)
    corrections = matrix_at(ints, ints, group + slots.CORRECTIONS)
    missing = vector_at(ints, ints, group + slots.MISSING)
    start, count = bounds[owner], bounds[owner + 1] - bounds[owner]
    if not count:
        return False
    left, right = work
    for k in range(count):
        a, rows = corrections[start + k, 0], corrections[start + k, 2]
        _copy_row(left, k, rows, precision, missing[a])
        _copy_row(right, k, 1.0, regressions, a)
        right[k, missing[a]] = 1.0
    cross_product(left[:count], right[:count], out)
    return True


@inner
def add_filled_variance(
    ints: Ints,
    group: int,
    owner: int,
    weight: float,
    variance: Reals,
    regressions: Reals,
    work: tuple[Reals, Reals],
    scatter: Reals,
) -> None:
    """Add `weight` times P V P' - V to `scatter`, for each row behind an `owner`'s corrections.

    V is `variance`. The sum is right only after `scatter` is averaged with its transpose: the rows
    m get -2 H V, and m x m gets H V H'.
    """
    bounds = vector_at(ints, ints, group + slots.CORRECTION_BOUNDS)
    corrections = matrix_at(ints, ints, group + slots.CORRECTIONS)
    missing_bounds = vector_at(ints, ints, group + slots.MISSING_BOUNDS)
    missing = vector_at(ints, ints, group + slots.MISSING)
    start, count, size = bounds[owner], bounds[owner + 1] - bounds[owner], len(variance)
    if not count:
        return
    gathered, products = work
    for k in range(count):
        a = corrections[start + k, 0]
        _copy_row(gathered, k, 1.0, regressions, a)
        gathered[k, missing[a]] = 1.0
    multiply(gathered[:count], variance, products[:count])
    for k in range(count):
        a, pattern = corrections[start + k, 0], corrections[start + k, 1]
        rows = weight * corrections[start + k, 2]
        add_multiple(scatter, missing[a], -2 * rows, products, k, size)
        for b in range(missing_bounds[pattern], missing_bounds[pattern + 1]):
            scatter[missing[a], missing[b]] += rows * _row_product(products, k, gathered, k + b - a)
