"""The autocovariances that a model with lags implies at fixed coefficients, for identification."""

import numpy as np
from scipy import linalg

from pymlfa.kernels.jit import Reals
from pymlfa.spec.table import Table
from pymlfa.structure.blocks import Block


def autocovariances(table: Table, block: Block, values: Reals) -> Reals:
    """Return Cov(y(t), y(t - k)) of the block's responses, as lags x responses x responses.

    The lags k run from 0 to two more than twice the longest, which is enough to determine them all.
    They solve the Lyapunov equation of the companion form, whether or not that is stationary.
    """
    rows = [(k, table.rows[k]) for k in table.lag_rows if table.rows[k].block == block.key]
    size, order = block.size, max((row.lag for _, row in rows), default=1)
    lagged = np.zeros((size, size * order))
    for position, row in rows:
        column = (row.lag - 1) * size + block.position[row.cause]
        lagged[block.position[row.effect], column] += values[position]
    total = block.completed.total_effects(values)[0]
    transition = np.r_[total @ lagged, np.eye(size * (order - 1), size * order)]
    noise = np.pad(total @ block.psi(values) @ total.T, (0, size * (order - 1)))
    covariance, count, by_lag = (
        linalg.solve_discrete_lyapunov(transition, noise, "bilinear"),
        len(block.observed),
        [],
    )
    for _ in range(2 * order + 3):
        by_lag.append(covariance[:count, :count])
        covariance = transition @ covariance
    return np.array(by_lag)
