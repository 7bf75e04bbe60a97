"""Move the rows' means through sums by cluster, and touch the rows only before and after."""

import numpy as np

from pymlfa.kernels.gibbs.records import Clusters, Level, Sums
from pymlfa.kernels.jit import Reals, inner, kernel, leaf
from pymlfa.kernels.linalg.dense import add_scaled, clear
from pymlfa.kernels.pack import zero_matrix


@inner
def _entered(level: Level) -> Reals:
    """1 for each design row and column that a coefficient or an effect joins."""
    found = zero_matrix(len(level.design), len(level.codes))
    for term in level.terms:
        found[term[2], term[1]] = 1.0
    for effect in level.effects:
        found[effect[1], effect[0]] = 1.0
    return found


@kernel
def gather(level: Level, clusters: Clusters, residuals: Reals, sums: Sums) -> None:
    width, bounds = len(residuals), clusters.bounds
    for d in range(len(level.design)):
        for k in range(width):
            design, own, out = level.design[d], residuals[k], sums.products[d * width + k]
            clear(sums.changes[d * width + k])
            for j in range(len(bounds) - 1):
                total = 0.0
                for i in range(np.uint64(bounds[j]), np.uint64(bounds[j + 1])):
                    total += design[i] * own[i]
                out[j] = total


@kernel
def scatter(level: Level, clusters: Clusters, residuals: Reals, sums: Sums) -> None:
    width, bounds, entered = len(residuals), clusters.bounds, _entered(level)
    for k in range(width):
        for d in range(len(level.design)):
            design, own, changes = level.design[d], residuals[k], sums.changes[d * width + k]
            for j in range(len(bounds) - 1 if entered[d, k] else 0):
                change = changes[j]
                for i in range(np.uint64(bounds[j]), np.uint64(bounds[j + 1])):
                    own[i] -= change * design[i]


@leaf
def fill_score(
    clusters: Clusters, sums: Sums, precision: Reals, column: int, row: int, out: Reals
) -> None:
    """The slope of each cluster's log-likelihood in a column's coefficient on a design row."""
    clear(out)
    for other in range(len(precision)):
        add_scaled(out, precision[column, other], sums.products[row * len(precision) + other])
    seen = clusters.seen[column]
    for j in range(len(out)):
        out[j] *= seen[j]


@leaf
def move_mean(clusters: Clusters, sums: Sums, column: int, row: int, steps: Reals) -> None:
    """Add a step to each cluster's coefficient. `steps` is overwritten."""
    width, seen = len(clusters.seen), clusters.seen[column]
    rows = len(sums.products) // width
    for j in range(len(steps)):
        steps[j] *= seen[j]
    add_scaled(sums.changes[row * width + column, : len(steps)], 1.0, steps)
    for other in range(rows):
        products, grams = sums.products[other * width + column], clusters.grams[other * rows + row]
        for j in range(len(steps)):
            products[j] -= grams[j] * steps[j]
