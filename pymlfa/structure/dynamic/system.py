"""The equations of a model with lags, with a row of data for every occasion.

The rows of missed occasions come after the user's, so the user's rows keep their numbers.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymlfa.data.covariate_history import CovariateHistory, covariate_history
from pymlfa.data.dataset import Dataset
from pymlfa.data.series import NO_ROW, Occasions
from pymlfa.kernels.jit import Ints
from pymlfa.spec.table import Table
from pymlfa.structure.system.system import Pattern, System


@dataclass(frozen=True)
class Series:
    """Some series of one group, sorted longest first. Those that still run are then a prefix."""

    group: int
    occasions: Occasions
    series_ids: Ints

    @cached_property
    def lengths(self) -> Ints:
        return self.occasions.lengths[self.series_ids]

    def rows_by_occasion(self) -> list[Ints]:
        """List for each occasion the rows of the series that last so long."""
        grid, starts = self.occasions.grid, self.occasions.starts[self.series_ids]
        return [grid[starts[self.lengths > step] + step] for step in range(self.lengths[0])]

    def in_parts(self, rows: int) -> Iterator["Series"]:
        """Yield a few whole series at a time, with about so many rows together."""
        parts = (np.cumsum(self.lengths) - self.lengths) // max(rows, 1)
        for series_ids in np.split(self.series_ids, np.flatnonzero(np.diff(parts)) + 1):
            yield replace(self, series_ids=series_ids)


@dataclass(frozen=True, eq=False)
class DynamicSystem(System):
    """A system whose data come from `with_missed_occasions`."""

    @property
    def occasions(self) -> Occasions:
        assert self.data.occasions is not None
        return self.data.occasions

    @cached_property
    def histories(self) -> list[CovariateHistory]:
        return [covariate_history(self.table, self.data, k) for k in range(len(self.groups))]

    @cached_property
    def series(self) -> list[Series]:
        """The series of each group that has rows."""
        occasions, by_group = self.occasions, []
        for group in range(len(self.groups)):
            if len(series_ids := np.unique(occasions.series[self.rows_of((group, 0))])):
                longest_first = np.argsort(-occasions.lengths[series_ids], kind="stable")
                by_group.append(Series(group, occasions, series_ids[longest_first]))
        return by_group

    def _maskable(self, group: int) -> set[str]:
        """Return all the occasions' responses, so that rows with different gaps share a tape."""
        return {x.name for x in self.shown(group, 0) if not x.level}

    def _completeness(self, maskable: set[str]) -> Ints:
        """Return 0 for a complete row, 1 for an incomplete one, and 2 for an empty one."""
        is_empty = np.all([np.ones(self.data.size), *(1 - self.masks[x] for x in maskable)], axis=0)
        return super()._completeness(maskable) + is_empty

    def any_pattern(self, group: int, gaussian_only: bool = False) -> Pattern:
        """Return a pattern that suits every row of a group, because it masks every column."""
        names = frozenset(x.name for x in self.shown(group, 0))
        gaussian = frozenset(filter(self.table.is_gaussian, names))
        names = gaussian if gaussian_only else names
        return Pattern(group, 0, names, names, gaussian, (), int(self.errors.groups(0)[0]))


def with_missed_occasions(table: Table, data: Dataset) -> Dataset:
    """Append a row for each occasion that has none.

    Its responses are missing. It has the clusters of the next row in its series, and the covariates
    that are expected from that row's.
    """
    occasions = data.occasions
    assert occasions is not None
    present, missed = (
        np.flatnonzero(x) for x in (occasions.grid != NO_ROW, occasions.grid == NO_ROW)
    )
    following = present[np.searchsorted(present, missed)]
    sources = np.r_[np.arange(data.size), occasions.grid[following]]
    distances = np.r_[np.zeros(data.size, dtype=np.int64), following - missed]
    values = {name: column[sources] for name, column in data.values.items()}
    groups = data.groups and replace(data.groups, codes=data.groups.codes[sources])
    for group in range(len(table.groups)):
        added = np.flatnonzero((distances > 0) & (groups.codes == group if groups else True))
        for name in table.responses((group, 0)):
            values[name][added] = np.nan
        history = covariate_history(table, data, group)
        while len(added) and history.names:
            earlier = history.earlier(np.column_stack([values[x][added] for x in history.names]))
            for name, column in zip(history.names, earlier.T, strict=True):
                values[name][added] = column
            distances[added] -= 1
            added = added[distances[added] > 0]
    steps = np.r_[
        occasions.steps, missed - occasions.starts[occasions.series[sources[data.size :]]]
    ]
    survey = data.survey and replace(
        data.survey,
        conditional_weights=tuple(x[sources] for x in data.survey.conditional_weights),
        psus=data.survey.psus[sources],
    )
    return replace(
        data,
        survey=survey,
        frame=data.frame.iloc[sources],
        values=values,
        clusters=tuple(replace(x, codes=x.codes[sources]) for x in data.clusters),
        groups=groups,
        exposures={name: column[sources] for name, column in data.exposures.items()},
        gaps={name: mask[sources] for name, mask in data.gaps.items()},
        occasions=Occasions(
            occasions.series[sources], steps, occasions.level, occasions.fitted or data
        ),
    )
