"""The autocorrelations and cross-lagged correlations that `ppc` checks."""

import numpy as np
from scipy import sparse

from pymlfa.data.dataset import Dataset
from pymlfa.data.series import NO_ROW
from pymlfa.kernels.jit import Reals
from pymlfa.spec.parser import lag_name

_LAGS = 1, 2, 3
_MOST_CROSSED = 6
"""Among more responses than this, the pairs would swamp the table."""
_FEWEST_PAIRS = 3


class Autocorrelations:
    """Each person's correlation of a response with an earlier one, averaged over the persons.

    In short series these lie well below the true correlations. So do the replicates', which makes
    the comparison fair.
    """

    def __init__(self, data: Dataset, group: int, names: list[str]) -> None:
        assert data.occasions is not None
        rows, level = np.arange(data.size)[data.units((group, 0))], data.occasions.level
        persons = data.cluster_codes((group, level)) if level else 0 * rows
        self._summing = sparse.csr_array((np.ones(len(rows)), (persons, np.arange(len(rows)))))
        every = range(len(names))
        self._pairs = {lag: [(k, k) for k in every] for lag in _LAGS}
        if len(names) <= _MOST_CROSSED:
            self._pairs[1] += [(i, j) for i in every for j in every if i != j]
        self.subjects = [
            (names[i], lag_name(names[j], lag)) for lag in _LAGS for i, j in self._pairs[lag]
        ]
        in_group = np.full(data.size + 1, NO_ROW)
        in_group[rows] = np.arange(len(rows))
        self._earlier = {lag: in_group[data.occasions.earlier(lag)[rows]] for lag in _LAGS}

    def __call__(self, levels: list[Reals]) -> Reals:
        """Compute them from the group's rows x responses, which are first in `levels`."""
        # NO_ROW is -1, and so picks the added row.
        padded, parts = np.pad(levels[0], ((0, 1), (0, 0)), constant_values=np.nan), []
        for lag, pairs in self._pairs.items():
            later, earlier = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
            parts.append(
                self._mean_correlation(levels[0][:, later], padded[self._earlier[lag]][:, earlier])
            )
        return np.concatenate(parts)

    @np.errstate(all="ignore")
    def _mean_correlation(self, first: Reals, second: Reals) -> Reals:
        both = np.isfinite(first + second)
        counts = self._summing @ both.astype(np.float64)

        def deviations(values: Reals) -> Reals:
            means = self._summing @ np.where(both, values, 0.0) / counts
            return np.where(both, values - self._summing.T @ means, 0.0)

        x, y = deviations(first), deviations(second)
        correlations = (
            self._summing @ (x * y) / np.sqrt((self._summing @ x**2) * (self._summing @ y**2))
        )
        counted = (counts >= _FEWEST_PAIRS) & np.isfinite(correlations)
        return np.where(counted, correlations, 0.0).sum(axis=0) / counted.sum(axis=0)
