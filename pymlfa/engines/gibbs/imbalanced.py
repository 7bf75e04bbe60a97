"""Choose the categorical columns that are worth the dearer, collapsed steps."""

import numpy as np
from scipy import special, stats

from pymlfa.engines.gibbs.layout import Layout
from pymlfa.kernels.gibbs.records import Lopsided
from pymlfa.kernels.jit import Reals

# A binary response keeps this share of its latent normal's information when one in nine is a yes.
_LEAST_INFORMATION = 0.36
_MOST_ONE_SIDED_CLUSTERS = 0.3


def find_imbalanced(layout: Layout) -> Lopsided:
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
    return Lopsided(columns, intercepts, np.array(totals, dtype=np.float64))


def _one_sided(layout: Layout, values: Reals) -> bool:
    lowest, highest = (own.reduceat(values, layout.bounds[:-1]) for own in (np.fmin, np.fmax))
    extreme = (highest == np.nanmin(values)) | (lowest == np.nanmax(values))
    return bool(extreme.sum() > _MOST_ONE_SIDED_CLUSTERS * (~np.isnan(lowest)).sum())
