"""Draw each cluster's random effects and missing responses from their joint normal conditional.

A cluster's columns are its jointly normal variables: its effects, and then the responses that are
observed once for each cluster. `gibbs.records` describes the arrays. A column is free if the
cluster has not observed it. The free ones take a step with the precision P = inv(between) + sum of
Z' inv(within) Z over the cluster's rows, where Z is the effects' design, and the mean inv(P) score.
Each lane of a SIMD vector holds one cluster.
"""

from pymlfa.kernels.gibbs.records import MISSING, Clusters, Level, State, Sums
from pymlfa.kernels.gibbs.sums import fill_score, move_mean
from pymlfa.kernels.jit import Reals, kernel, leaf
from pymlfa.kernels.linalg.cholesky import cholesky_each, solve_lower_each, solve_upper_each
from pymlfa.kernels.linalg.dense import add_scaled, inverse
from pymlfa.kernels.pack import zero_matrix
from pymlfa.kernels.simd.vectors import LANES, get, load, put, splat, store


@leaf
def _fill_precision(
    rows: Level, clusters: Clusters, within: Reals, between: Reals, free: Reals, at: int, out: Reals
) -> None:
    """Write the lower triangle of P to `out`, for `LANES` clusters from number `at` on.

    `within` and `between` are the inverse covariances. A column that is not free gets a row of the
    identity.
    """
    count, designs = len(rows.effects), len(rows.design)
    for a in range(len(between)):
        for b in range(a + 1):
            entry = splat(between[a, b]) * load(free, a, at) * load(free, b, at)
            if a < count:
                first, second = rows.effects[a, 0], rows.effects[b, 0]
                gram = load(clusters.grams, rows.effects[a, 1] * designs + rows.effects[b, 1], at)
                both = load(clusters.observed, first, at) * load(clusters.observed, second, at)
                entry = entry + splat(within[first, second]) * gram * both
            elif a == b:
                entry = entry + (splat(1.0) - load(free, a, at))
            store(out, a, b * LANES, entry)


@leaf
def _solve_with_noise(root: Reals, steps: Reals, noise: Reals, at: int, vector: Reals) -> None:
    """Replace these clusters' scores in `steps` by draws, inv(L') (inv(L) score + noise).

    `root` comes in as P and leaves as its Cholesky factor L. `vector` is scratch space.
    """
    size = len(root)
    cholesky_each(root, 0, size)
    for a in range(size):
        put(vector, 0, a, load(steps, a, at))
    solve_lower_each(root, 0, size, vector, 0, 0)
    for a in range(size):
        put(vector, 0, a, get(vector, 0, a) + load(noise, a, at))
    solve_upper_each(root, 0, size, vector, 0)
    for a in range(size):
        store(steps, a, at, get(vector, 0, a))


@kernel
def draw_effects(
    rows: Level, above: Level, clusters: Clusters, state: State, sums: Sums, normals: Reals
) -> None:
    """Update `state.effects` and `sums`. `normals` is the clusters' columns x padded clusters."""
    within, between = inverse(state.within), inverse(state.between)
    (width, padded), count = normals.shape, state.effects.shape[1]
    steps, free = zero_matrix(width, padded), zero_matrix(width, padded)
    root, vector = zero_matrix(width, width * LANES), zero_matrix(1, width * LANES)
    for a in range(width):
        scores = steps[a, :count]
        if a < len(rows.effects):
            fill_score(clusters, sums, within, rows.effects[a, 0], rows.effects[a, 1], scores)
        for b in range(width):
            add_scaled(scores, -between[a, b], state.effects[b])
        for j in range(count):
            free[a, j] = above.codes[a, j] == MISSING
            scores[j] *= free[a, j]
        for j in range(count, padded):
            free[a, j] = 1.0
    for at in range(0, padded, LANES):
        _fill_precision(rows, clusters, within, between, free, at, root)
        _solve_with_noise(root, steps, normals, at, vector)
    for a in range(width):
        for j in range(count):
            state.effects[a, j] += steps[a, j] * free[a, j]
        if a < len(rows.effects):
            move_mean(clusters, sums, rows.effects[a, 0], rows.effects[a, 1], steps[a, :count])
