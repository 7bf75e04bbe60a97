"""Move starting values to where the bounds hold and each covariance matrix is positive definite.

Only the *checked* blocks need this: sets of covarying variables with a fixed, shared or bounded
covariance. The search is over their log variances and correlations. It minimises the amount by
which their correlation matrices' eigenvalues fall short of a small positive value.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from pymlfa.errors import ModelError, listing
from pymlfa.kernels.jit import Reals
from pymlfa.parameterization.covariance_blocks import CovarianceBlocks
from pymlfa.parameterization.unknowns import Unknown
from pymlfa.spec.table import Table
from pymlfa.structure.blocks import fill_rows

_WANTED_EIGENVALUE = 0.05
"""Far enough from 0 that a sampler's first steps stay positive definite."""
# The share of a range that a start keeps from each of its ends.
_INSET = 1e-3
_WIDEST_LOG_RATIO = 30.0
"""Keeps the search finite: the largest |log| of a variance's quantity over its unit."""
_MOST_BOXES = 60
"""Each box lets a log variance move by 1, so this is far more than any real start needs."""


def valid_start(
    table: Table, unknowns: list[Unknown], covariances: CovarianceBlocks, guess: Reals
) -> Reals:
    """Return a valid value for every row, near `guess`. Raise a ModelError if none is found."""
    parameters = {key: guess[u.row] for key, u in zip(table.parameters, unknowns, strict=True)}
    involved = {table.rows[k].parameter for k in covariances.checked_entries[:, 0]}
    moved = {
        key: unknown
        for key, unknown in zip(table.parameters, unknowns, strict=True)
        if key in involved and table.rows[unknown.row].op == "~~"
    }
    for key, unknown in moved.items():
        # No covariance fits beside a variance that starts at 0.
        if table.rows[unknown.row].is_variance and parameters[key] <= 0:
            parameters[key] = unknown.unit ** (1 / unknown.power)
    values = fill_rows(table, parameters)
    variances = np.array(
        [table.rows[unknown.row].is_variance for unknown in moved.values()], dtype=bool
    )

    def scales(values: Reals) -> Reals:
        """Return sqrt(v1 v2) for each moved covariance, and for a variance its own value."""
        pairs = (table.variance_pair(table.rows[unknown.row]) for unknown in moved.values())
        return np.array([np.sqrt(values[pair].prod()) for pair in pairs])

    def filled(point: Reals) -> Reals:
        """Return every row's value at a point of log variances and correlations."""
        entries = np.where(variances, np.exp(point), 0.0)
        sizes = scales(fill_rows(table, parameters | dict(zip(moved, entries, strict=True))))
        entries = np.where(variances, entries, point * sizes)
        return fill_rows(table, parameters | dict(zip(moved, entries, strict=True)))

    def shortfall(point: Reals) -> float:
        spectra = covariances.spectra(filled(point))
        lacking = (np.maximum(_WANTED_EIGENVALUE - eigenvalues, 0.0) for _, eigenvalues in spectra)
        return float(np.sqrt(sum((amounts**2).sum() for amounts in lacking)))

    if moved:
        sizes = np.fmax(scales(values), np.finfo(float).tiny)
        point = np.where(variances, np.log(sizes), values[[u.row for u in moved.values()]] / sizes)
        bounds = np.array([_range(table, unknown) for unknown in moved.values()])
        inside = np.clip(point, *bounds.T)
        if covariances.invalid_rows(values) or (inside != point).any():
            values = filled(_descend(shortfall, inside, bounds))
    if invalid := [table.rows[position] for position in covariances.invalid_rows(values)]:
        if computed := [table.name(row) for row in invalid if row.expression]:
            raise ModelError(
                f"At the starting values, the constraints on {listing(computed)} give no positive "
                "definite covariance matrix. Give the parameters in them other starts, as in "
                "start(0.1)*a*x or new(start(0.1)*r)."
            )
        rows = [row for row in invalid if row.is_covariance]
        names = listing(map(table.name, [row for row in rows if not row.free] or rows))
        raise ModelError(
            f"The fixed values, bounds and priors around {names} leave no positive definite "
            "covariance matrix. For a correlation of 1, merge the two variables into one factor."
        )
    return values


def _descend(loss: Callable[[Reals], float], point: Reals, bounds: Reals) -> Reals:
    """Minimise `loss` within `bounds`, in a series of small boxes around the current point.

    Any huge variances have a loss of 0, so one long step would end among them.
    """
    for _ in range(_MOST_BOXES):
        box = np.clip(point[:, None] + [-1.0, 1.0], bounds[:, :1], bounds[:, 1:])
        result = optimize.minimize(loss, point, bounds=box, options={"ftol": 1e-14, "gtol": 1e-10})
        point = result.x
        if not result.fun or not result.nit:
            break
    return point


def _range(table: Table, unknown: Unknown) -> Reals:
    """Return the range to search for a log variance or a correlation.

    It lies inside the parameter's bounds, and inside the central 99.8% of a user's prior.
    """
    row, ends = table.rows[unknown.row], np.array([unknown.lower, unknown.upper])
    if row.prior and row.start is None:
        ends = np.clip(unknown.bulk, *ends)
    ends = unknown.origin + unknown.unit * ends
    if row.is_variance:
        with np.errstate(divide="ignore"):
            logs = np.clip(np.log(ends / unknown.unit), -_WIDEST_LOG_RATIO, _WIDEST_LOG_RATIO)
        ends = np.sort((logs + np.log(unknown.unit)) / unknown.power)
    return ends + _INSET * min(ends[1] - ends[0], 2.0) * np.array([1, -1])
