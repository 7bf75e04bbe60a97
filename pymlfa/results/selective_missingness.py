"""Find responses whose gaps depend on another variable, which replicates do not imitate.

A replicate lacks the same cells as the data, whatever its values. If the rows that lack a response
are high or low on something else, the observed cells are a selected sample, and their means and
correlations differ from the replicates' even under a true model.
"""

import numpy as np
from scipy import special, stats

from pymlfa.kernels.jit import Ints, Reals
from pymlfa.structure.observations import Observations

_LEAST_SHIFT = 0.05
"""In standard deviations. A smaller shift of a mean hardly moves an index of fit."""
_LEVEL = 0.01


def selective_gaps(model: Observations) -> tuple[str, str] | None:
    """Return a response, and another on which its gaps clearly depend, if there is such a pair.

    Each other response's ranks, and their squares, are averaged over the rows that have the first
    response. That mean must lie `_LEAST_SHIFT` from the mean of all rows, and significantly so
    after Bonferroni's correction. With clusters, those of the lowest level are the units.
    """
    for group in range(len(model.table.groups)):
        names, values = model.response_names, model.responses[model.members[group, 0]]
        is_present = ~np.isnan(values)
        incomplete = np.flatnonzero(~is_present.all(axis=0))
        if not len(incomplete):
            continue
        units = model.cluster_codes[group, 1] if model.top else np.arange(len(values))
        limit = -special.ndtri(_LEVEL / (4 * len(incomplete) * len(names)))
        for name, column, rows in zip(names, values.T, is_present.T, strict=True):
            ranks = stats.rankdata(column[rows]) - (rows.sum() + 1) / 2
            for scores in (ranks, ranks**2):
                shifts, errors = _shifts(scores, is_present[rows][:, incomplete], units[rows])
                if (is_clear := np.abs(shifts) > np.maximum(limit * errors, _LEAST_SHIFT)).any():
                    return names[incomplete[is_clear.argmax()]], name
    return None


def _shifts(scores: Reals, is_selected: np.ndarray, units: Ints) -> tuple[Reals, Reals]:
    """Return the mean standardised score in each column's selected rows, and its standard error."""
    if len(scores) < 2 or not np.ptp(scores):
        return np.zeros(is_selected.shape[1]), np.zeros(is_selected.shape[1])
    standardized = (scores - scores.mean()) / scores.std()
    terms = standardized[:, None] * (is_selected - is_selected.mean(axis=0))
    terms /= np.maximum(is_selected.sum(axis=0), 1)
    by_unit = np.array([np.bincount(units, column) for column in terms.T])
    return by_unit.sum(axis=1), np.sqrt((by_unit**2).sum(axis=1))
