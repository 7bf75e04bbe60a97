"""Questions that were asked only after certain answers to another, the filter question.

A column is modelled only where it applies. Elsewhere it keeps what the data use for "does not
apply": a gap, or one value such as 0.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymlfa.data.columns import rows_named
from pymlfa.errors import DataError, DataWarning, warn
from pymlfa.kernels.jit import Reals


@dataclass(frozen=True)
class SkipRule:
    """When a column applies, and what it holds otherwise."""

    filter: str
    codes: tuple[float, ...]
    """The filter's values after which the question is asked."""
    otherwise: float
    """NaN if the column stays empty."""

    def applied(self, values: Reals, filters: Reals) -> Reals:
        return np.where(np.isin(filters, self.codes), values, self.otherwise)


def read_skip_rule(
    name: str, filter: str, codes: tuple[float, ...], values: Mapping[str, Reals], index: pd.Index
) -> SkipRule:
    """Find what the column holds where it was not asked, and refuse answers there."""
    not_asked = ~np.isnan(values[filter]) & ~np.isin(values[filter], codes)
    entries, counts = np.unique(values[name][not_asked], return_counts=True)
    otherwise = entries[counts.argmax()] if len(entries) else np.nan
    if (answered := not_asked & ~np.isnan(values[name]) & (values[name] != otherwise)).any():
        raise DataError(
            f"{name!r} has an answer in {rows_named(index, answered)}, where by {filter!r} it was "
            "not asked. Correct the data, or asked_if. Where a question was not asked, it must be "
            "empty or have one value throughout."
        )
    return SkipRule(filter, codes, float(otherwise))


def follow_skip_rule(name: str, rule: SkipRule, values: dict[str, Reals], index: pd.Index) -> None:
    """Fill in the filter where the column gives it away, and empty the skipped cells."""
    answers, filters = values[name], values[rule.filter].copy()
    is_asked, is_open = np.isin(filters, rule.codes), np.isnan(filters)
    is_answer = ~np.isnan(answers) & (answers != rule.otherwise)
    # The value for "does not apply" shows a skip, unless it is also a possible answer.
    is_skip = (answers == rule.otherwise) & (rule.otherwise not in answers[is_asked])
    other_codes = tuple(np.setdiff1d(filters[~is_open], rule.codes))
    for shown, codes in ((is_open & is_answer, rule.codes), (is_open & is_skip, other_codes)):
        if len(codes) == 1:
            filters[shown] = codes[0]
        elif shown.any():
            warn(
                f"{rule.filter!r} is missing in {rows_named(index, shown)}, where {name!r} shows "
                "whether it was asked. That leaves several values open, and the imputed one may "
                "break the rule. Add a yes-or-no column as the filter.",
                DataWarning,
            )
    values[rule.filter] = filters
    values[name] = np.where(is_asked | is_answer, answers, np.nan)
