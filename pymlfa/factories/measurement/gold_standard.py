"""Read an internal validation subsample: a column that holds the true value in some rows.

For such a row the likelihood is p(measurement | true value) times that of the rest of the model at
the true value. The first factor concerns the errors alone, and its product over the rows is a
conjugate density: a Dirichlet for the rates of misclassification, or an inverse gamma for an error
variance. So it is stated as their prior. The rows then enter the model with the true value and no
error (`data.dataset`, `Errors.unvalidated`), and the posterior is that of the joint model.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pymlfa.data.classifications import Classification
from pymlfa.data.columns import column, comparable, is_categorical, numbers
from pymlfa.errors import DataError, DataWarning, ModelError, listing, warn

_FEWEST_PAIRS = 3
_SIGNIFICANCE = 0.001


@dataclass(frozen=True)
class GoldStandards:
    """The entries of the argument `validation` that name a column."""

    frame: pd.DataFrame
    validation: Any
    clusters: Sequence[Classification]
    categorical: Collection[str]
    """The variables that count as categories whatever their values look like."""

    @cached_property
    def columns(self) -> dict[str, str]:
        """From a measured column to that of its true values."""
        entries = self.validation.items() if isinstance(self.validation, Mapping) else ()
        columns = {str(name): gold for name, gold in entries if isinstance(gold, str)}
        for name, gold in columns.items():
            if column(self.frame, name).name == column(self.frame, gold).name:
                raise ModelError(f"validation[{name!r}] must name another column than {name!r}.")
        return columns

    def _has_categories(self, name: str) -> bool:
        values = self.frame[name]
        return name in self.categorical or is_categorical(values) or values.nunique() == 2

    def as_counts(self, error_by: object) -> Any:
        """Return `validation` with a table of counts for each column of true categories."""
        if not self.columns:
            return self.validation
        tables = {name: x for name, x in self.validation.items() if str(name) not in self.columns}
        for name in filter(self._has_categories, self.columns):
            pairs = self._pairs(name)
            if isinstance(error_by, str) and error_by != name:
                by = column(self.frame, error_by).dropna().unique()
                tables[name] = {x: self._counts(name, pairs[pairs[error_by] == x]) for x in by}
            else:
                tables[name] = self._counts(name, pairs)
        return tables

    def variance_priors(self) -> dict[str, str]:
        """Return each continuous error variance's prior, as text. It ignores any `error_by`.

        That is inv_gamma(n / 2, SSE / 2), the posterior of n pairs under a prior flat in its log.
        """
        priors = {}
        for name in (x for x in self.columns if not self._has_categories(x)):
            pairs = self._pairs(name)
            true = numbers(pairs[self.columns[name]])
            if not (errors := numbers(pairs[name]) - true).any():
                raise DataError(f"{name!r} equals {self.columns[name]!r}, so it shows no error.")
            self._warn_unless_classical(name, true, errors)
            priors[name] = f"inv_gamma({len(errors) / 2}, {errors @ errors / 2:.10g})[var]"
        return priors

    def _pairs(self, name: str) -> pd.DataFrame:
        """Return the rows that have both values, or one for each cluster if they are its own."""
        gold, measured = self.columns[name], comparable(self.frame[name])
        rows = np.flatnonzero(self.frame[[name, gold]].notna().all(axis=1))
        for clusters in reversed(self.clusters):
            if not clusters.varies(measured).any():
                rows = rows[np.unique(clusters.codes[rows], return_index=True)[1]]
                break
        if len(rows) < _FEWEST_PAIRS:
            raise DataError(
                f"There are too few pairs of {name!r} and its true value {gold!r} to show how "
                f"large the errors are: {len(rows)}."
            )
        return self.frame.iloc[rows]

    def _counts(self, name: str, pairs: pd.DataFrame) -> pd.DataFrame:
        gold, labels = self.columns[name], pd.Index(self.frame[name].dropna().unique().tolist())
        if others := [x for x in self.frame[gold].dropna().unique() if x not in set(labels)]:
            raise DataError(
                f"{gold!r} has the values {listing(others, 4)}, which {name!r} never takes. Give "
                "the two columns the same categories."
            )
        counts = [[((pairs[gold] == a) & (pairs[name] == b)).sum() for b in labels] for a in labels]
        return pd.DataFrame(counts, labels, labels)

    def _warn_unless_classical(self, name: str, true: np.ndarray, errors: np.ndarray) -> None:
        """The model's errors have the mean 0 at every true value, which these pairs can test."""
        p_values = [stats.ttest_1samp(errors, 0.0).pvalue]
        p_values += [stats.linregress(true, errors).pvalue] if np.ptp(true) else []
        if min(p_values) < _SIGNIFICANCE:
            gold = self.columns[name]
            warn(
                f"{name!r} differs systematically from {gold!r}, and the model takes its errors "
                f"to have the mean 0. Use sem instead, with '{name} ~ {gold}' and with {gold!r} "
                f"in place of {name!r} in the regression.",
                DataWarning,
            )
