"""Move a guess to where the bounds hold and every covariance matrix is positive definite."""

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
# The share of a range that a start keeps from each of its ends.
_INSET = 1e-3
_WIDEST_LOG_RATIO = 30.0
_MOST_BOXES = 60


def valid_start(
    table: Table, unknowns: list[Unknown], covariances: CovarianceBlocks, guess: Reals
) -> Reals:
    """The search is over the log variances and the correlations of the checked blocks."""
    parameters = {key: guess[u.row] for key, u in zip(table.parameters, unknowns, strict=True)}
    involved = {table.rows[k].parameter for k in covariances.checked_entries[:, 0]}
    moved = {
        key: own
        for key, own in zip(table.parameters, unknowns, strict=True)
        if key in involved and table.rows[own.row].op == "~~"
    }
    for key, own in moved.items():
        # No covariance fits beside a variance that starts at 0.
        if table.rows[own.row].is_variance and parameters[key] <= 0:
            parameters[key] = own.unit ** (1 / own.power)
    values = fill_rows(table, parameters)
    variances = np.array([table.rows[own.row].is_variance for own in moved.values()], dtype=bool)

    def scales(values: Reals) -> Reals:
        pairs = (table.variance_pair(table.rows[own.row]) for own in moved.values())
        return np.array([np.sqrt(values[pair].prod()) for pair in pairs])

    def filled(point: Reals) -> Reals:
        found = np.where(variances, np.exp(point), 0.0)
        sizes = scales(fill_rows(table, parameters | dict(zip(moved, found, strict=True))))
        found = np.where(variances, found, point * sizes)
        return fill_rows(table, parameters | dict(zip(moved, found, strict=True)))

    def shortfall(point: Reals) -> float:
        lacking = (_WANTED_EIGENVALUE - own for _, own in covariances.spectra(filled(point)))
        return float(np.sqrt(sum((np.maximum(own, 0.0) ** 2).sum() for own in lacking)))

    if moved:
        sizes = np.maximum(scales(values), np.finfo(float).tiny)
        point = np.where(variances, np.log(sizes), values[[u.row for u in moved.values()]] / sizes)
        bounds = np.array([_range(table, own) for own in moved.values()])
        inside = np.clip(point, *bounds.T)
        if covariances.invalid_rows(values) or (inside != point).any():
            values = filled(_descend(shortfall, inside, bounds))
    if invalid := [table.rows[position] for position in covariances.invalid_rows(values)]:
        rows = [row for row in invalid if row.is_covariance]
        names = listing(map(table.name, [row for row in rows if not row.free] or rows))
        raise ModelError(
            f"The fixed values, bounds and priors around {names} leave no positive definite "
            "covariance matrix. For a correlation of 1, merge the two variables into one factor."
        )
    return values


def _descend(loss: Callable[[Reals], float], point: Reals, bounds: Reals) -> Reals:
    """In small boxes: any huge variances have no loss, and a long step would stay among them."""
    for _ in range(_MOST_BOXES):
        near = np.clip(point[:, None] + [-1.0, 1.0], bounds[:, :1], bounds[:, 1:])
        found = optimize.minimize(loss, point, bounds=near, options={"ftol": 1e-14, "gtol": 1e-10})
        point = found.x
        if not found.fun or not found.nit:
            break
    return point


def _range(table: Table, unknown: Unknown) -> Reals:
    """Of a log variance or a correlation: inside its bounds, and the bulk of a stated prior."""
    row, ends = table.rows[unknown.row], np.array([unknown.lower, unknown.upper])
    if row.prior and row.start is None:
        ends = np.clip(unknown.bulk, *ends)
    ends = unknown.origin + unknown.unit * ends
    if row.is_variance:
        with np.errstate(divide="ignore"):
            logs = np.clip(np.log(ends / unknown.unit), -_WIDEST_LOG_RATIO, _WIDEST_LOG_RATIO)
        ends = np.sort((logs + np.log(unknown.unit)) / unknown.power)
    return ends + _INSET * min(ends[1] - ends[0], 2.0) * np.array([1, -1])
