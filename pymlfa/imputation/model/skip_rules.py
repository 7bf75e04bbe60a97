"""Questions that were asked only after certain answers to another, the filter question.

A column is modelled only where it applies. Elsewhere it keeps what the data use for "does not
apply": a gap, or one value such as 0.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymlfa.data.columns import rows_named
from pymlfa.errors import DataError
from pymlfa.kernels.jit import Ints, Reals

_BLANK, _OTHERWISE, _ANSWER = range(3)
_IMPOSSIBLE = 1e-30
"""Stands for a probability of 0, whose logarithm would not be finite."""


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


class FilterEvidence(NamedTuple):
    codes: tuple[float, ...]
    """The filter's values after which some questions are asked."""
    log_ratios: Reals
    """By row, the log-likelihood ratio of their entries, for asked against not asked."""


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


def _entries(values: Reals, rule: SkipRule) -> Ints:
    """Say of each cell whether it is `_BLANK`, holds the `_OTHERWISE` value, or is an `_ANSWER`."""
    return np.where(
        np.isnan(values), _BLANK, np.where(values == rule.otherwise, _OTHERWISE, _ANSWER)
    )


def weigh_follow_ups(
    rules: Mapping[str, SkipRule], values: Mapping[str, Reals]
) -> dict[str, list[FilterEvidence]]:
    """Return for each incomplete filter what its follow-up questions say of its missing values.

    An answer proves that the question was asked. Ignoring what the other rows show would then
    overstate how often it was. So they get the likelihood ratio that the rows with an observed
    filter show, allowing for a share of blanks that were lost together with the filter.
    """
    evidence: dict[str, list[FilterEvidence]] = {}
    by_column = {name: _entries(values[name], rule) for name, rule in rules.items()}
    for name, rule in reversed(list(rules.items())):
        # An answer proves too that its filter was asked.
        if rule.filter in by_column:
            by_column[rule.filter][by_column[name] == _ANSWER] = _ANSWER
    for filter, codes in dict.fromkeys((x.filter, x.codes) for x in rules.values()):
        names = [x for x, rule in rules.items() if (rule.filter, rule.codes) == (filter, codes)]
        entries = np.max([by_column[name] for name in names], axis=0)
        is_open, is_asked = np.isnan(values[filter]), np.isin(values[filter], codes)
        is_known = ~is_open
        if outer := rules.get(filter):
            is_open &= np.isin(values[outer.filter], outer.codes) | np.isnan(values[outer.filter])
        if not entries[is_open].any():
            continue
        not_lost = min(
            (entries[is_open] > _BLANK).mean() / (entries[is_known] > _BLANK).mean(), 1.0
        )
        asked, skipped = (
            not_lost * np.bincount(entries[rows], minlength=3) / (rows.sum() or 1)
            + (1 - not_lost) * (np.arange(3) == _BLANK)
            for rows in (is_asked, is_known & ~is_asked)
        )
        log_ratios = np.log((asked + _IMPOSSIBLE) / (skipped + _IMPOSSIBLE))
        evidence.setdefault(filter, []).append(FilterEvidence(codes, log_ratios[entries] * is_open))
    return evidence


def without_skipped(values: Reals, rule: SkipRule, filters: Reals) -> Reals:
    """Return a column's answers, with NaN wherever the question may not have been asked."""
    return np.where(
        np.isin(filters, rule.codes) | (_entries(values, rule) == _ANSWER), values, np.nan
    )
