"""Data for cluster-specific exploratory factors, with each cluster's true rotated solution."""

import numpy as np
import pandas as pd

from pymlfa.numerics.rotation import Rotator, rotated
from pymlfa.spec.rotation import Rotation

ITEMS = [f"y{k}" for k in range(1, 9)]
_MEAN_LOADINGS = np.kron(np.diag([0.8, 0.7]), np.ones((4, 1)))
_RESIDUAL_SD = 0.6


def simulate_varying_patterns(rng, clusters=30, size=100, odd=4):
    """Return the data, clusters x items x factors of geomin loadings, and the correlations.

    Every unrotated loading varies with an sd of 0.12. In the first `odd` clusters, y4 belongs to
    the other factor.
    """
    loadings = _MEAN_LOADINGS + rng.normal(0, 0.12, (clusters, 8, 2))
    loadings[:odd, 3] = loadings[:odd, 3, ::-1]
    y = rng.normal(size=(clusters, size, 2)) @ loadings.mT + rng.normal(0, 0.3, (clusters, 1, 8))
    y += rng.normal(0, _RESIDUAL_SD, y.shape)
    sds = np.sqrt((loadings**2).sum(axis=2).mean(axis=0) + _RESIDUAL_SD**2)[:, None]
    rotator = Rotator(Rotation(), np.full((8, 2), np.nan))
    t_matrices = np.array([rotator.rotate((x / sds)[None], _MEAN_LOADINGS)[0] for x in loadings])
    data = pd.DataFrame(y.reshape(-1, 8), columns=ITEMS)
    return (
        data.assign(c=np.repeat(np.arange(clusters), size)),
        rotated(loadings, t_matrices),
        (t_matrices.mT @ t_matrices)[:, 0, 1],
    )


def cluster_loadings(parameters, truth):
    """Return the loadings of `cluster_parameters`, with their `truth` and whether it is covered."""
    table = parameters.query("op == '=~'").rename_axis(["cluster", "name"]).reset_index()
    first = table.query("rhs == 'y1'").groupby("lhs")["mean"].mean().idxmax()
    at = table["cluster"], table["rhs"].map(ITEMS.index), 1 * (table["lhs"] != first)
    table = table.assign(truth=truth[at])
    return table.assign(covered=table["truth"].between(table["lower"], table["upper"]))
