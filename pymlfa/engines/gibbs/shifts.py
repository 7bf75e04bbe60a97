"""Interweave non-centred and centred updates of the fixed effects (Yu and Meng, 2011).

In the non-centred update the random effects stay, and the rows' means move with the coefficients.
In the centred one the random effects move the other way, so that the rows' means change as little
as they can. A `Shift` holds the fixed arrays of one update. A column is one of a level's jointly
normal variables: a Gaussian response, a latent normal behind a categorical one, or a random effect.
"""

import numpy as np

from pymlfa.engines.gibbs.layout import Layout
from pymlfa.kernels.gibbs.priors import FAMILY
from pymlfa.kernels.gibbs.records import Priors, Shift
from pymlfa.kernels.jit import Reals
from pymlfa.kernels.pack import index_table
from pymlfa.kernels.parameters.densities import NORMAL


def build_shifts(layout: Layout, priors: Priors) -> list[Shift]:
    """Return the non-centred shift, and in two levels the centred one too."""
    entries, coefficients = priors.locations[:, :2].T
    not_normal = np.isin(
        np.arange(len(layout.structure.coefficients)),
        coefficients[priors.entries[entries, FAMILY] != NORMAL],
    )
    order, conjugate = np.argsort(not_normal, kind="stable"), int((~not_normal).sum())
    forms = (False, True) if layout.top else (False,)
    return [
        Shift(order, conjugate, *_compensation(layout, centred, len(order))) for centred in forms
    ]


def _compensation(layout: Layout, centred: bool, size: int) -> tuple[np.ndarray, ...]:
    """Return the `pairs`, `weights`, `weight_products` and `gram` of a `Shift`.

    A cluster-level response's residual always makes up for its coefficients. If `centred`, so do
    the random effects, by the regression in each cluster of the coefficient's predictor on theirs.
    """
    (rows, above), count = layout.levels, len(layout.units[1])
    width, observed = len(rows.design), layout.clusters.observed[:, :count]
    grams = layout.clusters.grams[:, :count].T.reshape(count, width, width)
    pairs = [(column, f) for f, column, _ in above.terms.tolist()]
    weights = [above.design[row] for row in above.terms[:, 2]]
    # For each column: its coefficients, and in each cluster what they leave of the design's rows.
    left = []
    for column in range(len(rows.codes)):
        coefficients, _, designs = rows.terms[rows.terms[:, 1] == column].T
        remains = np.tile(np.eye(width)[:, designs], (count, 1, 1))
        if centred:
            effects = np.flatnonzero(rows.effects[:, 0] == column)
            random = rows.effects[effects, 1]
            fitted = _least_squares(grams[:, random][:, :, random], grams[:, random][:, :, designs])
            remains[:, random] -= fitted
            pairs += [(a, f) for a in effects for f in coefficients]
            weights += list(fitted.reshape(count, -1).T)
        left.append((coefficients, remains * observed[column, :, None, None]))
    gram = np.zeros((size, size))
    for first, first_remains in left:
        weighted = (grams @ first_remains).reshape(-1, len(first))
        for second, remains in left:
            gram[np.ix_(first, second)] = weighted.T @ remains.reshape(-1, len(second))
    stacked = np.array(weights, dtype=np.float64).reshape(len(pairs), count)
    return index_table(pairs, 2), stacked, stacked @ stacked.T, gram


def _least_squares(grams: Reals, products: Reals) -> Reals:
    """Solve each cluster's normal equations, by a pseudo-inverse after scaling the predictors.

    Any weights give a valid update, so a cluster too small for its effects needs no care.
    """
    scale = 1 / np.sqrt(np.einsum("jii->i", grams))[:, None]
    return scale * (np.linalg.pinv(grams * scale * scale.T, 1e-10, True) @ (scale * products))
