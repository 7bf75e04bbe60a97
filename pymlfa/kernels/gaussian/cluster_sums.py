"""Sum the rows' precisions within clusters, and the clusters' posterior variances over the rows.

Both sums go by tabulated pattern, with corrections for the rare patterns (`gaussian.slots`). They
serve `gaussian.clusters`, for `LANES` clusters from number `first` on. A packed matrix is its lower
triangle, row after row, and `packed` has a column for each of those clusters. `precision` and
`regressions` are W and H of `gaussian.missing`.
"""

from pymlfa.kernels.gaussian import slots
from pymlfa.kernels.gaussian.missing import add_filled_variance, precision_lost
from pymlfa.kernels.jit import Ints, Reals, inner, leaf
from pymlfa.kernels.linalg.dense import add_multiple
from pymlfa.kernels.pack import vector_at
from pymlfa.kernels.simd.vectors import (
    LANES,
    chunks_for,
    empty_lanes,
    load,
    splat,
    store,
    zero_lanes,
)
from pymlfa.kernels.slots import SHAPE

type Sums = tuple[Reals, Reals, Reals, Reals, tuple[Reals, Reals]]
"""For each tabulated pattern its packed precision, and its rows' summed packed variances. The rest
is scratch space: a packed matrix for each lane, a full one, and room for the most corrections."""


@leaf
def _add_packed(out: Reals, row: int, weight: float, matrix: Reals, size: int) -> None:
    for i in range(size):
        for j in range(i + 1):
            out[row, i * (i + 1) // 2 + j] += weight * matrix[i, j]


@leaf
def _unpack(source: Reals, row: int, matrix: Reals, size: int) -> None:
    for i in range(size):
        for j in range(i + 1):
            matrix[i, j] = matrix[j, i] = source[row, i * (i + 1) // 2 + j]


@inner
def start_sums(ints: Ints, group: int, precision: Reals, regressions: Reals) -> Sums:
    """Tabulate the frequent patterns' precisions, and allocate the rest."""
    bounds = vector_at(ints, ints, group + slots.CORRECTION_BOUNDS)
    # The corrections' bounds cover the tabulated patterns and the clusters, the counts' the latter.
    tabulated = len(bounds) - len(vector_at(ints, ints, group + slots.COUNT_BOUNDS))
    size, most, padded = vector_at(ints, ints, group + SHAPE)[0], 0, len(precision)
    for owner in range(len(bounds) - 1):
        most = max(most, bounds[owner + 1] - bounds[owner])
    chunks, matrix = chunks_for(size * (size + 1) // 2), zero_lanes(padded, padded // LANES)
    work = empty_lanes(most, padded // LANES), empty_lanes(most, padded // LANES)
    precisions = zero_lanes(tabulated, chunks)
    for pattern in range(tabulated):
        _add_packed(precisions, pattern, 1.0, precision, size)
        if precision_lost(ints, group, pattern, precision, regressions, work, matrix):
            _add_packed(precisions, pattern, -1.0, matrix, size)
    return precisions, zero_lanes(tabulated, chunks), zero_lanes(LANES, chunks), matrix, work


@inner
def sum_precisions(
    ints: Ints,
    reals: Reals,
    group: int,
    first: int,
    precision: Reals,
    regressions: Reals,
    sums: Sums,
    packed: Reals,
) -> None:
    """Write to `packed` each cluster's sum of its rows' precisions."""
    bounds = vector_at(ints, ints, group + slots.COUNT_BOUNDS)
    patterns = vector_at(ints, ints, group + slots.TABULATED)
    counts = vector_at(ints, reals, group + slots.COUNTS)
    precisions, _, by_cluster, matrix, work = sums
    size = vector_at(ints, ints, group + SHAPE)[0]
    for lane in range(LANES):
        for at in range(0, len(packed), LANES):
            total = splat(0.0)
            for k in range(bounds[first + lane], bounds[first + lane + 1]):
                total = total + splat(counts[k]) * load(precisions, patterns[k], at)
            store(by_cluster, lane, at, total)
        owner = len(precisions) + first + lane
        if precision_lost(ints, group, owner, precision, regressions, work, matrix):
            _add_packed(by_cluster, lane, -1.0, matrix, size)
    for entry in range(len(packed)):
        for lane in range(LANES):
            packed[entry, lane] = by_cluster[lane, entry]


@inner
def add_variances(
    ints: Ints,
    reals: Reals,
    group: int,
    first: int,
    packed: Reals,
    regressions: Reals,
    sums: Sums,
    scatter: Reals,
) -> None:
    """Add each cluster's variance in `packed` to its patterns' sums, and correct `scatter`."""
    bounds = vector_at(ints, ints, group + slots.COUNT_BOUNDS)
    patterns = vector_at(ints, ints, group + slots.TABULATED)
    counts = vector_at(ints, reals, group + slots.COUNTS)
    weights = vector_at(ints, reals, group + slots.CLUSTER_WEIGHTS)
    corrections = vector_at(ints, ints, group + slots.CORRECTION_BOUNDS)
    _, variances, by_cluster, matrix, work = sums
    size = vector_at(ints, ints, group + SHAPE)[0]
    for entry in range(len(packed)):
        for lane in range(LANES):
            by_cluster[lane, entry] = packed[entry, lane]
    for lane in range(LANES):
        weight, owner = weights[first + lane], len(variances) + first + lane
        for k in range(bounds[first + lane], bounds[first + lane + 1]):
            add_multiple(variances, patterns[k], counts[k] * weight, by_cluster, lane, len(packed))
        if corrections[owner + 1] > corrections[owner]:
            _unpack(by_cluster, lane, matrix, size)
            add_filled_variance(ints, group, owner, weight, matrix, regressions, work, scatter)


@inner
def finish_variances(
    ints: Ints, group: int, regressions: Reals, sums: Sums, scatter: Reals
) -> None:
    """Add P V P' to `scatter`, for each tabulated pattern's summed variances V."""
    _, variances, _, matrix, work = sums
    size = vector_at(ints, ints, group + SHAPE)[0]
    for pattern in range(len(variances)):
        _unpack(variances, pattern, matrix, size)
        add_multiple(scatter, 0, 1.0, matrix, 0, matrix.size)
        add_filled_variance(ints, group, pattern, 1.0, matrix, regressions, work, scatter)
