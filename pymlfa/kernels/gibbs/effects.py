"""Draw each cluster's random effects and missing responses together, `LANES` clusters at a time."""

from pymlfa.kernels.gibbs.dense import add_scaled, inverse
from pymlfa.kernels.gibbs.records import MISSING, Clusters, Level, State, Sums
from pymlfa.kernels.gibbs.sums import fill_score, move_mean
from pymlfa.kernels.jit import Reals, kernel, leaf
from pymlfa.kernels.pack import zero_matrix
from pymlfa.kernels.simd.special import sqrt_each
from pymlfa.kernels.simd.vectors import LANES, load, splat, store


@leaf
def _fill_precision(
    rows: Level, clusters: Clusters, within: Reals, between: Reals, free: Reals, at: int, out: Reals
) -> None:
    """A column that is not free gets a row of the identity."""
    count, designs = len(rows.effects), len(rows.design)
    for a in range(len(between)):
        for b in range(a + 1):
            entry = splat(between[a, b]) * load(free, a, at) * load(free, b, at)
            if a < count:
                first, second = rows.effects[a, 0], rows.effects[b, 0]
                gram = load(clusters.grams, rows.effects[a, 1] * designs + rows.effects[b, 1], at)
                both = load(clusters.seen, first, at) * load(clusters.seen, second, at)
                entry = entry + splat(within[first, second]) * gram * both
            elif a == b:
                entry = entry + (splat(1.0) - load(free, a, at))
            store(out, a, b * LANES, entry)


@leaf
def _solve_with_noise(root: Reals, steps: Reals, noise: Reals, at: int) -> None:
    """Turn precisions and scores into draws. The factor keeps its diagonal inverted."""
    size = len(root)
    for a in range(size):
        for b in range(a + 1):
            rest = load(root, a, b * LANES)
            for k in range(b):
                rest = rest - load(root, a, k * LANES) * load(root, b, k * LANES)
            own = splat(1.0) / sqrt_each(rest) if a == b else rest * load(root, b, b * LANES)
            store(root, a, b * LANES, own)
        rest = load(steps, a, at)
        for b in range(a):
            rest = rest - load(root, a, b * LANES) * load(steps, b, at)
        store(steps, a, at, rest * load(root, a, a * LANES))
    for a in range(size - 1, -1, -1):
        rest = load(steps, a, at) + load(noise, a, at)
        for b in range(a + 1, size):
            rest = rest - load(root, b, a * LANES) * load(steps, b, at)
        store(steps, a, at, rest * load(root, a, a * LANES))


@kernel
def draw_effects(
    rows: Level, above: Level, clusters: Clusters, state: State, sums: Sums, normals: Reals
) -> None:
    """`normals` is columns x padded clusters."""
    within, between = inverse(state.within), inverse(state.between)
    (width, padded), count = normals.shape, state.effects.shape[1]
    steps, free, root = (
        zero_matrix(width, padded),
        zero_matrix(width, padded),
        zero_matrix(width, width * LANES),
    )
    for a in range(width):
        own = steps[a, :count]
        if a < len(rows.effects):
            fill_score(clusters, sums, within, rows.effects[a, 0], rows.effects[a, 1], own)
        for b in range(width):
            add_scaled(own, -between[a, b], state.effects[b])
        for j in range(count):
            free[a, j] = above.codes[a, j] == MISSING
            own[j] *= free[a, j]
        for j in range(count, padded):
            free[a, j] = 1.0
    for at in range(0, padded, LANES):
        _fill_precision(rows, clusters, within, between, free, at, root)
        _solve_with_noise(root, steps, normals, at)
    for a in range(width):
        for j in range(count):
            state.effects[a, j] += steps[a, j] * free[a, j]
        if a < len(rows.effects):
            move_mean(clusters, sums, rows.effects[a, 0], rows.effects[a, 1], steps[a, :count])
