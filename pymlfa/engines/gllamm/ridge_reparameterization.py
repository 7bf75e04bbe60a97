"""Find and set the shears of `kernels.gllamm.ridge_reparameterization` for one cluster level."""

from collections.abc import Sequence

import numpy as np

from pymlfa.engines.gllamm.structure import GroupStructure
from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.kernels.pack import Slots, index_table

# Where the prior holds an effect, a shear would bend what was straight.
_LEAST_DATA_SHARE = 0.9
# In smaller clusters the ridge is nearly straight, and a variance may come near 0 and diverge.
FEWEST_ROWS = 400


def shear_slots(
    structure: GroupStructure, level: int, targets: Sequence[int], gains: Ints, units: int
) -> Slots:
    """A target with a gain is not the variable itself, and is left out."""
    if np.median(np.bincount(structure.codes[level])) < FEWEST_ROWS:
        return {}
    table, gained = structure.threshold_transform.working, set(gains[:, 0].tolist())
    at = {structure.name(level, x): k for k, x in enumerate(targets) if k not in gained}
    rows = [table.rows[position] for position in table.blocks[structure.group, 0]]
    means = {row.lhs: at[row.random] for row in rows if row.op == "~1" and row.random in at}
    found = [
        (at[row.effect], at[row.random], means[row.cause])
        for row in rows
        if row.is_path and not row.product and not table.is_latent(row.block, row.effect)
        if row.random in at and row.effect in at and row.cause in means
    ]
    points = np.zeros((3 * len(found), units))
    return {slots.SHEARS: index_table(found, 3), slots.SHEAR_POINTS: points} if found else {}


def shear_points(shears: Ints, totals: Reals, precisions: Reals, prior: Reals) -> Reals:
    """From targets x units of the totals and of the data's precision, and the prior covariance."""
    u, a, m = shears.T
    share = precisions[u] / (precisions[u] + np.diag(np.linalg.inv(prior))[u, None])
    weights = np.where(share > _LEAST_DATA_SHARE, share, 0.0)
    return np.nan_to_num(np.stack([weights, totals[a], totals[m]], axis=1)).reshape(3 * len(u), -1)
