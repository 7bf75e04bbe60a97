"""Find the curved ridges in a cluster's posterior, and choose where to straighten them.

An item with cluster effect u and random loading a, on a factor with random mean m, has the cluster
mean u + a m. A large cluster determines that sum but not its parts, so its posterior lies along a
curved ridge. The sampler therefore moves u*, where

    u = u* - c (a - a0)(m - m0).

With the weight c = 1 the sum is linear in (u*, a, m). Any c, a0 and m0 leave the posterior as it
is. This module chooses them, and `kernels.gllamm.ridge_reparameterization` applies them. A level's
targets are the variables whose values the kernel computes for each cluster.
"""

from collections.abc import Sequence

import numpy as np

from pymlfa.engines.gllamm.structure import GroupStructure
from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.kernels.pack import Slots, index_table

# Where the prior supplies more of u's precision, the change would bend what was straight.
_LEAST_DATA_SHARE = 0.9
# In smaller clusters the ridge is nearly straight, and a variance may come near 0 and diverge.
FEWEST_ROWS = 400


def ridge_slots(
    structure: GroupStructure, level: int, targets: Sequence[int], norm_terms: Ints, units: int
) -> Slots:
    """Return the kernel's arrays for the ridges of `units` clusters, or nothing if there are none.

    They are the indices in `targets` of each ridge's (u, a, m), and zeros in place of its (c, a0,
    m0). A target that `norm_terms` rescales by the norm of its loadings is no longer the variable
    itself, and is in no ridge.
    """
    if np.median(np.bincount(structure.codes[level])) < FEWEST_ROWS:
        return {}
    table, rescaled = structure.threshold_transform.working, set(norm_terms[:, 0].tolist())
    index = {structure.name(level, x): k for k, x in enumerate(targets) if k not in rescaled}
    rows = [table.rows[position] for position in table.blocks[structure.group, 0]]
    means = {row.lhs: index[row.random] for row in rows if row.op == "~1" and row.random in index}
    ridges = [
        (index[row.effect], index[row.random], means[row.cause])
        for row in rows
        if row.is_path and not row.product and not table.is_latent(row.block, row.effect)
        if row.random in index and row.effect in index and row.cause in means
    ]
    centres = np.zeros((3 * len(ridges), units))
    return {slots.RIDGES: index_table(ridges, 3), slots.RIDGE_CENTRES: centres} if ridges else {}


def ridge_centres(ridges: Ints, eta: Reals, precisions: Reals, prior: Reals) -> Reals:
    """Return the rows c, a0 and m0 of each ridge in turn, with a column for each cluster.

    `eta` holds the targets' current values, which become a0 and m0, and `precisions` the diagonal
    of their likelihood's precision. Both are targets x clusters. `prior` is their prior covariance.
    The weight c is the likelihood's share of u's conditional precision, or 0 unless that is large.
    """
    u, a, m = ridges.T
    share = precisions[u] / (precisions[u] + np.diag(np.linalg.inv(prior))[u, None])
    weights = np.where(share > _LEAST_DATA_SHARE, share, 0.0)
    return np.nan_to_num(np.stack([weights, eta[a], eta[m]], axis=1)).reshape(3 * len(u), -1)
