"""What a dynamic model assumes of its covariates at the occasions that have no row.

A covariate that explains a lagged variable acts on later occasions too. So its values matter before
a series starts, and at missed occasions. They are predicted backwards from the next occasion, by
the least-squares regression

    x(t - 1) = R x(t) + u,

where x holds the covariates' deviations from their means, and then a 1. That is exact for trends,
cycles and constants, and gives the mean for a covariate that has no autocorrelation.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymlfa.data.dataset import Dataset
from pymlfa.data.series import NO_ROW
from pymlfa.errors import DataWarning, listing, warn
from pymlfa.spec.lags import carried_over
from pymlfa.spec.table import Table

type Reals = NDArray[np.float64]

_PREDICTABLE = 0.05
"""A covariate is as good as known if the regression leaves less than this share of its variance."""


@dataclass(frozen=True)
class CovariateHistory:
    """One group's covariates of the occasions. Each matrix ends with the entries of the 1."""

    names: list[str]
    means: Reals
    covariance: Reals
    backward: Reals
    """R."""
    noise: Reals
    """The covariance of u."""

    def earlier(self, values: Reals) -> Reals:
        """Return the covariates that are expected one occasion before these, as rows x names."""
        deviations = np.c_[values - self.means, np.ones(len(values))]
        return self.means + deviations @ self.backward[:-1].T


def covariate_history(table: Table, data: Dataset, group: int) -> CovariateHistory:
    """Estimate the regression from the fitted data's pairs of successive rows."""
    data = (data.occasions and data.occasions.fitted) or data
    assert data.occasions is not None
    rows = np.arange(data.size)[data.representative_units((group, 0))]
    names = dict.fromkeys(table.predictors((group, 0)) + table.moderators)
    complete = [x for x in names if not np.isnan(data.values[x][rows]).any()]
    values = np.reshape([data.values[x] for x in complete], (-1, data.size)).T
    means, sds = values[rows].mean(axis=0), np.r_[values[rows].std(axis=0), 1.0]
    sds[sds == 0] = 1.0
    scores = np.c_[values - means, np.ones(data.size)] / sds
    covariance = np.atleast_2d(np.cov(scores[rows].T, bias=True))
    backward, noise = np.diag(np.r_[np.zeros(len(means)), 1.0]), covariance
    later = rows[data.occasions.earlier()[rows] != NO_ROW]
    if len(later) > len(sds):
        before = scores[data.occasions.earlier()[later]]
        # Rounding gives exact zeros, which cost no arithmetic.
        backward = np.linalg.lstsq(scores[later], before, rcond=1e-9)[0].T.round(12)
        residuals = before - scores[later] @ backward.T
        noise = (residuals.T @ residuals / len(later)).round(12)
    squares = np.outer(sds, sds)
    return CovariateHistory(
        complete, means, covariance * squares, backward * sds[:, None] / sds, noise * squares
    )


def unknown_at_missed_occasions(table: Table, data: Dataset, group: int) -> list[str]:
    """List the covariates that matter at the occasions without a row, and are not predictable."""
    if not table.lag_rows or data.occasions is None or not data.occasions.missed:
        return []
    history, matter = covariate_history(table, data, group), carried_over(table, group)
    is_unknown = np.diag(history.noise) > _PREDICTABLE * np.diag(history.covariance)
    return [
        x for x, unknown in zip(history.names, is_unknown, strict=False) if unknown and x in matter
    ]


def warn_of_stand_ins(names: list[str]) -> None:
    if names:
        warn(
            f"The covariate {listing(names)} acts on later occasions, and is unknown at the missed "
            "ones. Its expected value stands in there, which makes intervals too narrow. To use "
            "its true values, add rows for those occasions.",
            DataWarning,
        )
