"""Choose the categorical responses that need the collapsed steps of `kernels.gibbs.collapsed`.

Data augmentation mixes slowly when the categories say much less than their latent normal would. The
collapsed steps avoid that, but cost more.
"""

import numpy as np
from scipy import special, stats

from pymlfa.engines.gibbs.layout import Layout
from pymlfa.kernels.gibbs.records import ImbalancedColumns
from pymlfa.kernels.jit import Reals

# A binary response keeps this share of its latent normal's information when one in nine is a yes.
_LEAST_INFORMATION = 0.36
_MOST_ONE_SIDED_CLUSTERS = 0.3  # as a share of the clusters that observe the response


def find_imbalanced(layout: Layout) -> ImbalancedColumns:
    """Return the rows' categorical columns with little information or one-sided clusters.

    With the shares p of the categories and the normal density phi at their thresholds, a row's
    Fisher information about the latent mean is the sum of (difference of phi)^2 / p. The latent
    normal's is 1.
    """
    structure, chosen, totals = layout.structure, [], []
    for column in np.r_[layout.ordinal_columns[0], layout.utility_columns[0]].tolist():
        values = layout.data.values[structure.columns[0][column]][layout.units[0]]
        counts = np.unique(values[~np.isnan(values)], return_counts=True)[1]
        densities = stats.norm.pdf(special.ndtri(np.r_[0, np.cumsum(counts)] / counts.sum()))
        information = (np.diff(densities) ** 2 * counts.sum() / counts).sum()
        if information < _LEAST_INFORMATION or _one_sided(layout, values):
            chosen.append((column, structure.intercepts[structure.columns[0][column]]))
            totals.append(1 + information * counts.sum())
    columns, intercepts = np.array(chosen, dtype=np.int64).reshape(-1, 2).T.copy()
    return ImbalancedColumns(columns, intercepts, np.array(totals, dtype=np.float64))


def _one_sided(layout: Layout, values: Reals) -> bool:
    """Return whether many clusters have all their rows in the lowest or the highest category."""
    lowest, highest = (
        extremum.reduceat(values, layout.bounds[:-1]) for extremum in (np.fmin, np.fmax)
    )
    extreme = (highest == np.nanmin(values)) | (lowest == np.nanmax(values))
    return bool(extreme.sum() > _MOST_ONE_SIDED_CLUSTERS * (~np.isnan(lowest)).sum())
