"""Straighten the ridge that a random loading times a random factor mean makes.

A large cluster fixes an item's total, u + a m, and not its parts. So u is moved by minus
(a - a0)(m - m0), which leaves that total linear in the coordinates. The Jacobian is 1.
"""

from pymlfa.kernels.jit import Ints, Reals, leaf

type Shears = tuple[Ints, Reals, Reals]
"""The targets u, a and m of each; three rows for each, with every unit's weight, a0 and m0; and
the targets' totals."""


@leaf
def shear(shears: Shears, out: Reals) -> None:
    targets, points, totals = shears
    for k in range(len(targets)):
        u, a, m = targets[k, 0], targets[k, 1], targets[k, 2]
        for unit in range(points.shape[1]):
            loading = totals[a, unit] - points[3 * k + 1, unit]
            mean = totals[m, unit] - points[3 * k + 2, unit]
            out[u, unit] -= points[3 * k, unit] * loading * mean


@leaf
def pull_shear(shears: Shears, slope: Reals) -> None:
    """Turn a gradient by the sheared targets into one by the plain ones."""
    targets, points, totals = shears
    for k in range(len(targets)):
        u, a, m = targets[k, 0], targets[k, 1], targets[k, 2]
        for unit in range(points.shape[1]):
            pulled = points[3 * k, unit] * slope[u, unit]
            slope[a, unit] -= pulled * (totals[m, unit] - points[3 * k + 2, unit])
            slope[m, unit] -= pulled * (totals[a, unit] - points[3 * k + 1, unit])
