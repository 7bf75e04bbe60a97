"""Change the rows' means through sums by cluster, without a pass over the rows for each change.

The likelihood of coefficients and random effects depends on the rows only through each cluster's
sums of predictor times residual. `gather` computes those, `move_mean` keeps them current, and
`scatter` applies all the changes to the residuals. A column is one of the rows' jointly normal
variables: a Gaussian response, or a latent normal behind a categorical one. `gibbs.records`
describes the arrays.
"""

import numpy as np

from pymlfa.kernels.gibbs.records import Clusters, Level, Sums
from pymlfa.kernels.jit import Reals, inner, kernel, leaf
from pymlfa.kernels.linalg.dense import add_scaled, clear
from pymlfa.kernels.pack import zero_matrix


@inner
def _entered(level: Level) -> Reals:
    """Return predictors x columns, with 1 where a coefficient or a random effect joins the two."""
    entered = zero_matrix(len(level.design), len(level.codes))
    for term in level.terms:
        entered[term[2], term[1]] = 1.0
    for effect in level.effects:
        entered[effect[1], effect[0]] = 1.0
    return entered


@kernel
def gather(level: Level, clusters: Clusters, residuals: Reals, sums: Sums) -> None:
    """Compute `sums.products` from `residuals`, columns x rows, and clear `sums.changes`."""
    width, bounds = len(residuals), clusters.bounds
    for d in range(len(level.design)):
        for k in range(width):
            design, residual, out = level.design[d], residuals[k], sums.products[d * width + k]
            clear(sums.changes[d * width + k])
            for j in range(len(bounds) - 1):
                total = 0.0
                for i in range(np.uint64(bounds[j]), np.uint64(bounds[j + 1])):
                    total += design[i] * residual[i]
                out[j] = total


@kernel
def scatter(level: Level, clusters: Clusters, residuals: Reals, sums: Sums) -> None:
    """Subtract from `residuals` the changes of the means since `gather`."""
    width, bounds, entered = len(residuals), clusters.bounds, _entered(level)
    for k in range(width):
        for d in range(len(level.design)):
            if not entered[d, k]:
                continue
            design, residual, changes = level.design[d], residuals[k], sums.changes[d * width + k]
            for j in range(len(bounds) - 1):
                change = changes[j]
                for i in range(np.uint64(bounds[j]), np.uint64(bounds[j + 1])):
                    residual[i] -= change * design[i]


@leaf
def fill_score(
    clusters: Clusters, sums: Sums, precision: Reals, column: int, row: int, out: Reals
) -> None:
    """Write each cluster's score for a column's coefficient on the design's `row` to `out`.

    That is the sum of x (W r)[column] over its rows, with the within `precision` W, or 0 if the
    cluster has not observed the column.
    """
    clear(out)
    for other in range(len(precision)):
        add_scaled(out, precision[column, other], sums.products[row * len(precision) + other])
    observed = clusters.observed[column]
    for j in range(len(out)):
        out[j] *= observed[j]


@leaf
def move_mean(clusters: Clusters, sums: Sums, column: int, row: int, steps: Reals) -> None:
    """Add each cluster's step to a column's coefficient on the design's `row`, in `sums`.

    Where a cluster has not observed the column its residuals stay, and its step is overwritten by
    0.
    """
    width, observed = len(clusters.observed), clusters.observed[column]
    rows = len(sums.products) // width
    for j in range(len(steps)):
        steps[j] *= observed[j]
    add_scaled(sums.changes[row * width + column, : len(steps)], 1.0, steps)
    for other in range(rows):
        products, grams = sums.products[other * width + column], clusters.grams[other * rows + row]
        for j in range(len(steps)):
            products[j] -= grams[j] * steps[j]
