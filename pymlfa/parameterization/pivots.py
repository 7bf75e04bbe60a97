"""Choose the pivots of the exploratory factors from the data, and their starting values.

Both come from a principal axis solution. The pivots are the items that span it most clearly, by a
QR decomposition with column pivoting. Weak ones would leave the unrotated factors ill defined, and
the posterior hard to sample. `spec.echelon` says what pivots are.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from pymlfa.data.dataset import Dataset
from pymlfa.data.moments import Moments, sample_moments
from pymlfa.errors import UnsupportedError, listing
from pymlfa.kernels.jit import Reals
from pymlfa.parameterization.latent_scales import latent_scales
from pymlfa.parameterization.starts import HIGHEST_COMMUNALITY
from pymlfa.spec.echelon import unrotated_table
from pymlfa.spec.exploratory import FactorRows, factor_rows, linked_blocks
from pymlfa.spec.table import Table

_PRINCIPAL_AXIS_ROUNDS = 10
_LEAST_EIGENVALUE = 0.05
"""A factor that the sample does not show still starts away from 0, where its gradient vanishes."""


def table_for_sampling(table: Table, data: Dataset) -> Table:
    """Return the table that is sampled in place of one with exploratory factors."""
    moments = sample_moments(latent_scales(table.path_model, data)[1])
    starts: dict[int, float] = {}
    pivots = {}
    for blocks in linked_blocks(table):
        first, *others = (factor_rows(table, x.block, x.factors) for x in blocks)
        items = list(first.loadings)
        if factors := [name for name in items if table.is_latent(first.block, name)]:
            raise UnsupportedError(
                f"The indicators of an EFA block must be observed, and {listing(factors)} is not."
            )
        at = [moments.position[name] for name in items]
        loadings = _principal_axes(
            moments.covariance[first.block[1]][np.ix_(at, at)], len(first.names)
        )
        # Over the residual sds, so that the more reliable items are chosen first.
        weighted = loadings / np.sqrt(1 - (loadings**2).sum(axis=1, keepdims=True))
        to_echelon, _, order = linalg.qr(weighted.T, pivoting=True)
        pivots[blocks[0]] = [items[k] for k in order[: len(first.names)]]
        for rows in (first, *others):
            starts |= _starts(table, rows, loadings @ to_echelon, moments)
    started = (
        replace(row, start=starts.get(k, row.start)) if row.free else row
        for k, row in enumerate(table.rows)
    )
    return unrotated_table(table.with_rows(started), pivots)


def _principal_axes(covariance: Reals, factors: int) -> Reals:
    """Return standardised loadings, items x factors, by iterating on the communalities."""
    sds = np.sqrt(np.diag(covariance))
    reduced = np.clip(covariance / np.outer(sds, sds), -0.95, 0.95)
    np.fill_diagonal(reduced, 0.0)
    communalities = np.abs(reduced).max(axis=1)
    for _ in range(_PRINCIPAL_AXIS_ROUNDS):
        np.fill_diagonal(reduced, communalities)
        eigenvalues, vectors = np.linalg.eigh(reduced)
        loadings = (vectors * np.sqrt(np.maximum(eigenvalues, _LEAST_EIGENVALUE)))[:, -factors:]
        sizes = (loadings**2).sum(axis=1)
        communalities = np.minimum(sizes, HIGHEST_COMMUNALITY)
    return loadings / np.sqrt(np.maximum(sizes / HIGHEST_COMMUNALITY, 1.0))[:, None]


def _starts(
    table: Table, rows: FactorRows, standardized: Reals, moments: Moments
) -> dict[int, float]:
    """Return starts for a block's loadings and residual variances, in its items' own units."""
    starts, (group, level) = dict[int, float](), rows.block
    for (name, positions), loadings in zip(rows.loadings.items(), standardized, strict=False):
        residual, unique = table.variance_rows[group, level, name], 1 - loadings @ loadings
        variance = moments.covariance[level][moments.position[name], moments.position[name]]
        if not table.is_continuous(name) and table.rows[residual].value:
            variance = table.rows[residual].value / unique
        starts |= dict(zip(positions, (loadings * variance**0.5).tolist(), strict=True))
        if table.rows[residual].start is None:
            starts[residual] = float(unique * variance)
    return starts
