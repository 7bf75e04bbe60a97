"""Check the columns that a model uses for what would break a fit or silently bias it.

Empty and constant columns are refused. Likely codes for missing values, near-duplicate labels and
two-valued responses that are modelled as Gaussian get a warning.
"""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from pymlfa.data.columns import is_constant
from pymlfa.data.dataset import Dataset, only_moderators
from pymlfa.data.discrete import BINARY_CODES
from pymlfa.data.labels import warn_of_similar_labels
from pymlfa.errors import DataError, DataWarning, listing, warn
from pymlfa.spec.table import Table

_MISSING_CODES = {-7, -8, -9} | {
    sign * code
    for sign in (-1, 1)
    for digits in range(2, 9)
    for code in (*range(10**digits - 4, 10**digits), int("7" * digits), int("8" * digits))
}
"""The usual survey codes for a missing value, such as -9, 77, 88, 96 to 99 and 9999."""
_MOST_CODES = 5
"""The most distinct values at each end of a column that may be such codes."""


def check_columns(data: Dataset, table: Table, stated_gaussian: Collection[str]) -> None:
    """Check each variable. `stated_gaussian` names the responses whose family the user gave."""
    for _, labels in data.frame.items():
        warn_of_similar_labels(labels)
    responses = {name for block in table.blocks for name in table.responses(block)}
    for name, values in data.values.items():
        distinct = np.unique(values[~np.isnan(values)])
        if len(distinct) == 0:
            raise DataError(f"Column {name!r} is empty. Remove it from the model.")
        if is_constant(distinct) and name in only_moderators(table):
            continue
        if is_constant(distinct) and name in table.parts:
            column, amount = table.parts[name][0], "only" if distinct[0] else "no"
            family = table.discrete[column].family
            raise DataError(f"Column {column!r} has {amount} zeros, so it cannot be {family}.")
        if is_constant(distinct):
            raise DataError(
                f"Column {name!r} is constant, at {distinct[0]:g}. Remove it from the model."
            )
        if not 1e-50 < distinct[-1] - distinct[0] < 1e50:
            raise DataError(f"The values of {name!r} are too large or too small. Rescale them.")
        codes = _stray_codes(distinct) if len(data.sources[name]) == 1 else []
        if name in table.discrete and table.discrete[name].support == "counts":
            # Counts have long tails, so only a large and usual code is suspect.
            codes = [code for code in codes if code in _MISSING_CODES and code > 900]
        if name in table.discrete and table.discrete[name].support in ("positive", "nonnegative"):
            # So do lognormal values.
            codes = [code for code in codes if code in _MISSING_CODES]
        _warn_of_codes(name, codes)
        if (
            name in responses
            and name not in {*stated_gaussian, *table.discrete}
            and len(distinct) == 2
        ):
            recoded = "" if distinct.tolist() in BINARY_CODES else " once it is recoded as 0 and 1"
            warn(
                f"The response {name!r} has only the values {distinct[0]:g} and {distinct[1]:g}, "
                "and is modelled as continuous, not as Bernoulli. Pass "
                f"family={{{name!r}: 'gaussian'}} to confirm that, or 'bernoulli' in its "
                f"place{recoded}.",
                DataWarning,
            )


def warn_of_missing_codes(name: str, values: NDArray[np.float64]) -> None:
    """Warn of usual codes for missing, in a column whose tails may be long."""
    distinct = np.unique(values[~np.isnan(values)])
    is_only_negative = len(distinct) > 2 and distinct[0] < 0 <= distinct[1]
    codes = _stray_codes(distinct) or distinct[: int(is_only_negative)].tolist()
    _warn_of_codes(name, [code for code in codes if code in _MISSING_CODES])


def _warn_of_codes(name: str, codes: list[float]) -> None:
    if codes:
        warn(
            f"Column {name!r} holds {listing(f'{code:g}' for code in codes)}, far from its "
            "other values. If that is a code for missing, replace it with NaN, or read the "
            "file with missing=.",
            DataWarning,
        )


def _stray_codes(distinct: NDArray[np.float64]) -> list[float]:
    """Return the few extreme values, of those in sorted `distinct`, that lie far from the rest.

    A usual code must lie beyond the rest by more than their range, and any other value by ten times
    that.
    """
    inner = distinct[_MOST_CODES:-_MOST_CODES]
    # No gap counts unless it is wider than the rest, which settles most columns at once.
    if len(inner) and max(inner[0] - distinct[0], distinct[-1] - inner[-1]) <= np.ptp(inner):
        return []
    for low in range(_MOST_CODES, -1, -1):
        for high in range(_MOST_CODES, -1, -1):
            rest = distinct[low : max(len(distinct) - high, 0)]
            if low + high == 0 or len(rest) < 2:
                continue
            strays = [*distinct[:low], *distinct[len(distinct) - high :]]
            gaps = [max(rest[0] - x, x - rest[-1]) / (rest[-1] - rest[0]) for x in strays]
            # An unusual value counts only if enough others remain to give it a scale.
            usual = [x in _MISSING_CODES and (x > 0 or rest[0] >= 0 or x < -9) for x in strays]
            other = 10 if len(rest) > len(strays) + 2 else np.inf
            if all(gap > (1 if known else other) for gap, known in zip(gaps, usual, strict=True)):
                return strays
    return []
