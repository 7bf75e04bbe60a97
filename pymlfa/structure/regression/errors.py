"""The columns that say how large each unit's measurement errors are."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pymlfa.data.columns import is_categorical, numbers, rows_named
from pymlfa.data.dataset import Dataset, spread
from pymlfa.data.discrete import read_discrete
from pymlfa.errors import DataError, DataWarning, warn
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.spec.regression import BY_UNIT, EVERY_GROUP, KNOWN, ErrorPart, Measured, Regression
from pymlfa.spec.table import Table


@dataclass
class Errors:
    """Every array has an entry for each row."""

    table: Table
    data: Dataset
    regression: Regression
    _columns: dict[ErrorPart, Reals] = field(default_factory=dict)

    @cached_property
    def _variables(self) -> dict[str, Measured]:
        return {own.name: own for own in self.regression.measured}

    @cached_property
    def _parts(self) -> dict[tuple[frozenset[str], int], ErrorPart]:
        return {(frozenset(part[:2]), part.group): part for part in self.regression.errors}

    @cached_property
    def erring(self) -> set[str]:
        return {part.first for part in self.regression.errors}

    def part(self, first: str, second: str, group: int) -> ErrorPart | None:
        pair = frozenset((first, second))
        return self._parts.get((pair, group)) or self._parts.get((pair, EVERY_GROUP))

    def row(self, part: ErrorPart) -> int:
        return self.table.names.index(part.source)

    def seen(self, variable: Measured) -> NDArray[np.bool_]:
        return ~np.isnan([self.data.values[name] for name in variable.columns]).all(axis=0)

    def _complete(self, name: str, values: Reals, users: list[Measured], every: bool) -> Reals:
        """A column must be there where `every` one of its users is seen, or else any."""
        if level := users[0].level:
            values = spread(name, values, self.data.clusters[level - 1])
        seen = np.array([self.seen(own) for own in users])
        if (lacking := np.isnan(values) & (seen.all(0) if every else seen.any(0))).any():
            raise DataError(
                f"Column {name!r} says how large the errors are, and is missing in "
                f"{rows_named(self.data.frame.index, lacking)}, which have measurements. Fill it "
                "in, or set those measurements to NaN."
            )
        return values

    def column(self, part: ErrorPart) -> Reals:
        """Where there is no measurement, a variance is the mean of the others."""
        if part not in self._columns:
            given, users = self.data.frame[part.source], [self._variables[x] for x in part[:2]]
            is_categorical(given)  # Refuses numbers stored as text.
            own = self._complete(part.source, numbers(given), users, every=True)
            variance = part.first == part.second
            if variance and (own < 0).any():
                raise DataError(
                    f"Column {part.source!r} holds error variances, and is negative in "
                    f"{rows_named(self.data.frame.index, own < 0)}."
                )
            usual = np.nansum(own) / max((~np.isnan(own)).sum(), 1) if variance else 0.0
            self._columns[part] = np.nan_to_num(own, nan=usual)
        return self._columns[part]

    def grouped(self, level: int) -> list[Measured]:
        """The level's variables whose errors depend on `error_by`."""
        parts = (part for part in self.regression.errors if part.group != EVERY_GROUP)
        names = dict.fromkeys(name for part in parts for name in part[:2])
        return [own for own in map(self._variables.__getitem__, names) if own.level == level]

    @cached_property
    def _stated_groups(self) -> list[Reals]:
        name, described = self.regression.error_by, self.regression.error_groups
        found = [np.zeros(self.data.size)] * len(self.table.levels)
        for level in range(len(found)):
            if described and (users := self.grouped(level)):
                own = described.positions(read_discrete(self.data.frame[name], described))
                found[level] = self._complete(name, own, users, False)
        return found

    @cached_property
    def _groups(self) -> list[Ints]:
        return [np.nan_to_num(own).astype(np.int64) for own in self._stated_groups]

    def groups(self, level: int) -> Ints:
        return self._groups[level]

    def warn_of_unstated(self, columns: list[str]) -> None:
        """Before these measurements are predicted."""
        for own in (x for x in self.regression.measured if not set(x.columns).isdisjoint(columns)):
            for part in (x for x in self.regression.errors if x[:2] == (own.name, own.name)):
                if part.kind == BY_UNIT and self.data.frame[part.source].isna().all():
                    warn(
                        f"The data have no values of {part.source!r}, so {own.name!r} is predicted "
                        "without its measurement error. Give that column to include it.",
                        DataWarning,
                    )
            if own in self.grouped(own.level) and np.isnan(self._stated_groups[own.level]).any():
                warn(
                    f"Where {self.regression.error_by!r} is missing, {own.name!r} is predicted "
                    "with the measurement error of its first category. Fill it in to choose.",
                    DataWarning,
                )

    def noisy(self, variable: Measured) -> NDArray[np.bool_]:
        """Where its error variance is not 0."""
        groups, found = self.groups(variable.level), np.zeros(self.data.size, dtype=bool)
        for group in np.unique(groups).tolist():
            if (part := self.part(variable.name, variable.name, group)) is None:
                continue
            if part.kind in (KNOWN, BY_UNIT):
                positive = (self.column(part) if part.kind == BY_UNIT else part.number) > 0
            else:
                row = self.table.rows[self.row(part)]
                positive = row.free or row.value < 1
            found |= (groups == group) & positive
        return found
