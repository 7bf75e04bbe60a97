"""The stated measurement errors and misclassification rates, unit by unit.

An error's size may be one number, a column of the data, or differ by the categories of the column
`error_by`. Those categories are the error groups. Every array here has an entry for each row.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pymlfa.data.columns import is_categorical, numbers, rows_named
from pymlfa.data.dataset import Dataset, spread
from pymlfa.data.discrete import read_discrete
from pymlfa.errors import DataError, DataWarning, warn
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.spec.measurement import BY_UNIT, EVERY_GROUP, KNOWN, ErrorPart, Measured, Measurement
from pymlfa.spec.table import MISCLASSIFICATION, Table

UNKNOWN = -1
"""In place of the position of a category that is not observed."""


@dataclass(frozen=True)
class Errors:
    """Looks up each unit's error variances and misclassification matrices.

    An `ErrorPart` is one stated entry of the errors' covariance matrix, for one error group or for
    all.
    """

    table: Table
    data: Dataset
    measurement: Measurement
    _columns: dict[ErrorPart, Reals] = field(default_factory=dict, init=False)

    @cached_property
    def _variables(self) -> dict[str, Measured]:
        """The variables with errors, misclassified responses among them, by name."""
        rows = (row for row in self.table.rows if row.op == MISCLASSIFICATION)
        misclassified = {row.lhs: Measured(row.lhs, row.level, (row.lhs,)) for row in rows}
        return misclassified | {variable.name: variable for variable in self.measurement.measured}

    @cached_property
    def _parts(self) -> dict[tuple[frozenset[str], int], ErrorPart]:
        return {(frozenset(part[:2]), part.group): part for part in self.measurement.errors}

    @cached_property
    def with_errors(self) -> set[str]:
        """The variables that have a continuous error."""
        return {part.first for part in self.measurement.errors}

    def part(self, first: str, second: str, error_group: int) -> ErrorPart | None:
        """Return what is stated of the covariance of two variables' errors, if anything."""
        pair = frozenset((first, second))
        return self._parts.get((pair, error_group)) or self._parts.get((pair, EVERY_GROUP))

    def row(self, part: ErrorPart, group: int) -> int:
        """Return a group's table row for a reliability or an estimated error variance."""
        first = self.table.rows[self.table.names.index(part.source)]
        rows = self.table.blocks[group, first.level]
        return next(k for k in rows if self.table.rows[k].key == first.key)

    @cached_property
    def matrices(self) -> dict[str, Ints]:
        """For each misclassified column, its table rows as groups x error groups x true categories
        x observed categories. The second axis has length 1 if the rates do not differ."""
        rows = defaultdict(list)
        for position, row in enumerate(self.table.rows):
            if row.op == MISCLASSIFICATION:
                rows[row.lhs].append(position)
        sizes = {x: len(family.categories) for x in rows if (family := self.table.described(x))}
        return {
            x: np.reshape(rows[x], (len(self.table.groups), -1, k, k)) for x, k in sizes.items()
        }

    def matrix(self, column: str, group: int, error_group: int) -> Ints:
        """Return the table rows of one misclassification matrix, as true x observed categories."""
        by_error_group = self.matrices[column][group]
        return by_error_group[error_group if len(by_error_group) > 1 else 0]

    def positions(self, column: str) -> Reals:
        """Return the position of each row's observed category, or NaN."""
        described = self.table.described(column)
        assert described is not None
        return described.positions(self.table.column_codes(self.data.values, column))

    def observed(self, variable: Measured) -> NDArray[np.bool_]:
        """Say where at least one measurement of a variable is observed."""
        names = self.table.variables_of(variable.columns)
        return ~np.isnan([self.data.values[name] for name in names]).all(axis=0)

    def _require_complete(self, name: str, values: Reals, needed: NDArray[np.bool_]) -> None:
        """Refuse a column that gives the errors' size if it has gaps where it is `needed`."""
        if (lacking := np.isnan(values) & needed).any():
            raise DataError(
                f"Column {name!r} says how large the errors are, and is missing in "
                f"{rows_named(self.data.frame.index, lacking)}, which have measurements. Fill it "
                "in, or set those measurements to NaN."
            )

    def _by_unit(self, name: str, values: Reals, level: int) -> Reals:
        """Give all of a cluster's rows the value that a cluster-level column has in any of them."""
        return spread(name, values, self.data.clusters[level - 1]) if level else values

    def column(self, part: ErrorPart) -> Reals:
        """Read each unit's error variance or covariance.

        Where there is no measurement, a variance is the mean of the others, and a covariance is 0.
        """
        if part not in self._columns:
            given, pair = self.data.frame[part.source], [self._variables[x] for x in part[:2]]
            is_categorical(given)  # Refuses numbers stored as text.
            values = self._by_unit(part.source, numbers(given), pair[0].level)
            self._require_complete(part.source, values, np.all([*map(self.observed, pair)], axis=0))
            is_variance = part.first == part.second
            if is_variance and (values < 0).any():
                raise DataError(
                    f"Column {part.source!r} holds error variances, and is negative in "
                    f"{rows_named(self.data.frame.index, values < 0)}."
                )
            usual = np.nansum(values) / max((~np.isnan(values)).sum(), 1) if is_variance else 0.0
            self._columns[part] = np.nan_to_num(values, nan=usual)
        return self._columns[part]

    def unvalidated(self, name: str) -> Reals:
        """Return 0 where a column's true value is known from its gold standard, and else 1."""
        if (gold := self.measurement.gold_standards.get(name)) is None:
            return np.ones(self.data.size)
        is_known = np.where(self.data.frame[gold].notna(), 1.0, np.nan)
        return 1.0 * np.isnan(self._by_unit(gold, is_known, self._variables[name].level))

    def grouped(self, level: int) -> list[Measured]:
        """List the variables whose errors differ by `error_by`, among those of a level's units.

        A response that is not Gaussian counts with the rows, wherever it is observed.
        """
        parts = (part for part in self.measurement.errors if part.group != EVERY_GROUP)
        names = [name for part in parts for name in part[:2]]
        names += [name for name, rows in self.matrices.items() if rows.shape[1] > 1]
        variables = map(self._variables.__getitem__, dict.fromkeys(names))
        return [x for x in variables if self._algebra_level(x.name) == level]

    def _algebra_level(self, name: str) -> int:
        """Return the level at which a variable's errors enter: a predictor's, or else 0."""
        predictor = self.measurement.uncertain.get(name)
        return predictor.level if predictor else 0

    @cached_property
    def modelled_error_by(self) -> str:
        """`error_by`, if it is a categorical response or predictor that the model explains."""
        described = self.table.described(self.measurement.error_by)
        return self.measurement.error_by if described and described.categories else ""

    @cached_property
    def groups_of_categories(self) -> list[int]:
        """The error group of each category of `modelled_error_by`, or 0 if it has none."""
        described = self.table.described(self.modelled_error_by)
        assert described is not None
        assert self.measurement.error_groups is not None
        labels = self.measurement.error_groups.categories
        return [labels.index(x) if x in labels else 0 for x in described.categories]

    def _stated_groups(self, level: int) -> Reals:
        """Return each unit's error group, or NaN."""
        name, described = self.measurement.error_by, self.measurement.error_groups
        if described is None or not self.grouped(level):
            return np.zeros(self.data.size)
        if self.modelled_error_by:
            positions = np.nan_to_num(self.positions(name), nan=UNKNOWN).astype(np.int64)
            groups = np.array([*self.groups_of_categories, np.nan])[positions]
        else:
            groups = described.positions(read_discrete(self.data.frame[name], described))
        return self._by_unit(name, groups, level)

    def can_sum_over_groups(self, level: int) -> bool:
        """Say whether a missing `error_by` can be summed over.

        The model must explain it, and both it and the errors must belong to the rows.
        """
        by = self.modelled_error_by
        return (
            bool(by)
            and not level
            and not self.table.of_columns.lowest_levels[self.table.variables_of([by])[0]]
        )

    @cached_property
    def _groups(self) -> list[Ints]:
        """For each level, the result of `groups`."""
        by_level = []
        for level in range(len(self.table.levels)):
            stated = self._stated_groups(level)
            needed = np.any(
                [np.zeros(len(stated)), *map(self.observed, self.grouped(level))], axis=0
            )
            if not self.can_sum_over_groups(level):
                self._require_complete(self.measurement.error_by, stated, needed)
            by_level.append(np.where(np.isnan(stated), UNKNOWN * needed, stated).astype(np.int64))
        return by_level

    def groups(self, level: int) -> Ints:
        """Return each unit's error group: `UNKNOWN` if missing, or 0 if it cannot matter."""
        return self._groups[level]

    def warn_of_unstated(self, columns: list[str]) -> None:
        """Warn where these measurements are to be predicted, and the data lack their errors."""
        for variable in self._variables.values():
            if set(self.table.variables_of(variable.columns)).isdisjoint(columns):
                continue
            name, level = variable.name, self._algebra_level(variable.name)
            for part in (x for x in self.measurement.errors if x[:2] == (name, name)):
                if part.kind == BY_UNIT and self.data.frame[part.source].isna().all():
                    warn(
                        f"The data have no values of {part.source!r}, so {name!r} is predicted "
                        "without its measurement error. Give that column to include it.",
                        DataWarning,
                    )
            if variable not in self.grouped(level) or self.can_sum_over_groups(level):
                continue
            if np.isnan(self._stated_groups(level)).any():
                warn(
                    f"Where {self.measurement.error_by!r} is missing, {name!r} is predicted "
                    "with the measurement error of its first category. Fill it in to choose.",
                    DataWarning,
                )

    def noisy(self, variable: Measured) -> NDArray[np.bool_]:
        """Say where a variable's error variance is, or may be, above 0."""
        groups, noisy = self.groups(variable.level), np.zeros(self.data.size, dtype=bool)
        for part in (x for x in self.measurement.errors if x[:2] == (variable.name, variable.name)):
            if part.kind in (KNOWN, BY_UNIT):
                positive = (self.column(part) if part.kind == BY_UNIT else part.number) > 0
            else:
                row = self.table.rows[self.row(part, 0)]
                positive = row.free or row.value < 1
            noisy |= (
                np.isin(groups, (part.group, UNKNOWN)) | (part.group == EVERY_GROUP)
            ) & positive
        return noisy & (self.unvalidated(variable.name) > 0)
