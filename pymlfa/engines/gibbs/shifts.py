"""The two ways in which the coefficients move: past the effects, and against them."""

import numpy as np

from pymlfa.engines.gibbs.layout import Layout
from pymlfa.kernels.gibbs.priors import FAMILY
from pymlfa.kernels.gibbs.records import Priors, Shift
from pymlfa.kernels.jit import Reals
from pymlfa.kernels.pack import index_table
from pymlfa.kernels.parameters.densities import NORMAL


def build_shifts(layout: Layout, priors: Priors) -> list[Shift]:
    entries, coefficients = priors.locations[:, :2].T
    special = np.isin(
        np.arange(len(layout.structure.coefficients)),
        coefficients[priors.entries[entries, FAMILY] != NORMAL],
    )
    order, conjugate = np.argsort(special, kind="stable"), int((~special).sum())
    return [
        Shift(order, conjugate, *_compensation(layout, absorbing, len(order)))
        for absorbing in [False, True][: layout.top + 1]
    ]


def _compensation(layout: Layout, absorbing: bool, size: int) -> tuple[np.ndarray, ...]:
    """A cluster-level response's residual always makes up for its coefficients. If `absorbing`, so
    do the effects, as far as least squares in each cluster lets them."""
    (rows, above), count = layout.levels, len(layout.units[1])
    width, seen = len(rows.design), layout.clusters.seen[:, :count]
    grams = layout.clusters.grams[:, :count].T.reshape(count, width, width)
    pairs = [(column, f) for f, column, _ in above.terms.tolist()]
    weights = [above.design[row] for row in above.terms[:, 2]]
    # For each column: its coefficients, and in each cluster what they leave of the design's rows.
    left = []
    for column in range(len(rows.codes)):
        own, _, designs = rows.terms[rows.terms[:, 1] == column].T
        remains = np.tile(np.eye(width)[:, designs], (count, 1, 1))
        if absorbing:
            effects = np.flatnonzero(rows.effects[:, 0] == column)
            random = rows.effects[effects, 1]
            fitted = _least_squares(grams[:, random][:, :, random], grams[:, random][:, :, designs])
            remains[:, random] -= fitted
            pairs += [(a, f) for a in effects for f in own]
            weights += list(fitted.reshape(count, -1).T)
        left.append((own, remains * seen[column, :, None, None]))
    gram = np.zeros((size, size))
    for first, own_remains in left:
        weighted = (grams @ own_remains).reshape(-1, len(first))
        for second, remains in left:
            gram[np.ix_(first, second)] = weighted.T @ remains.reshape(-1, len(second))
    stacked = np.array(weights, dtype=np.float64).reshape(len(pairs), count)
    return index_table(pairs, 2), stacked, stacked @ stacked.T, gram


def _least_squares(grams: Reals, products: Reals) -> Reals:
    """Any weights would be valid, so a cluster too small for its effects needs no care."""
    scale = 1 / np.sqrt(np.einsum("jii->i", grams))[:, None]
    return scale * (np.linalg.pinv(grams * scale * scale.T, 1e-10, True) @ (scale * products))
