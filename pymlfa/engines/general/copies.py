"""Repeat clusters once for each state, a combination of their unknown true categories.

A cluster's category affects all its rows, so its likelihood is

    sum over states t of p(t, the cluster's data) * product over its rows of p(row | t).

The cluster is therefore repeated for each state, and so are the clusters and rows inside it. Such a
copy of the cluster is called the owner of all that is repeated with it. The copies share the
sampler's coordinates, so the sum over them has one mode where the effects themselves would have
several.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymlfa.errors import UnsupportedError, listing
from pymlfa.kernels.jit import Ints
from pymlfa.structure.system.system import Pattern, State, System


class Units(NamedTuple):
    """Some copies of a level's units."""

    rows: Ints
    """The first row of each in the data."""
    owners: Ints
    """The owner that each belongs to, or 0 if the level has no owners."""


class Copies:
    """Numbers the copies. Only one cluster level may have unknown categories."""

    def __init__(self, system: System) -> None:
        self.system = system
        levels = [level for level in range(1, system.top + 1) if system.categorical(level)]
        if len(levels) > 1:
            raise UnsupportedError(
                "Categories are misclassified or missing at each of "
                f"{listing(system.table.levels[level] for level in levels)}, and can be at "
                "one cluster level only."
            )
        self.summed_level = next(iter(levels), 0)
        """The cluster level with unknown categories, or 0 if there is none."""

    def has_owners(self, level: int) -> bool:
        """Say whether a level's units are repeated: the summed clusters and those inside."""
        enclosing = (level, *self.system.data.enclosing_levels(level))
        return bool(self.summed_level) and self.summed_level in enclosing

    @cached_property
    def owner_bounds(self) -> Ints:
        """Where the owners of each summed cluster start, and then where the last ones end."""
        system, level = self.system, self.summed_level
        counts = np.zeros(len(system.first_rows(level)) if level else 0, dtype=np.int64)
        for pattern, rows in system.patterns[level] if level else ():
            counts[system.codes(level)[rows]] = len(system.states(pattern))
        return np.r_[0, np.cumsum(counts)]

    def _first_owners(self, rows: Ints) -> Ints:
        """Return the first copy of the summed cluster around each of these rows."""
        return self.owner_bounds[self.system.codes(self.summed_level)[rows]]

    def _counts(self, level: int, rows: Ints) -> Ints:
        """Return the number of copies of the units with these first rows."""
        if not self.has_owners(level):
            return np.ones(len(rows), dtype=np.int64)
        return np.diff(self.owner_bounds)[self.system.codes(self.summed_level)[rows]]

    def repeated(self, level: int, rows: Ints) -> Units:
        """Return all the copies of the units with these first rows."""
        if not self.has_owners(level):
            return Units(rows, np.zeros(len(rows), dtype=np.int64))
        counts = self._counts(level, rows)
        offsets = np.repeat(self._first_owners(rows) - np.cumsum(counts) + counts, counts)
        return Units(np.repeat(rows, counts), offsets + np.arange(len(offsets)))

    def in_state(self, pattern: Pattern, rows: Ints) -> list[tuple[State, Units]]:
        """Return the copies of some clusters with one pattern, state by state."""
        states = self.system.states(pattern)
        if pattern.level != self.summed_level:
            return [(state, self.repeated(pattern.level, rows)) for state in states]
        first = self._first_owners(rows)
        return [(state, Units(rows, first + number)) for number, state in enumerate(states)]

    @cached_property
    def bounds(self) -> dict[int, Ints]:
        """For each cluster level, where each cluster's copies start, and then where they end."""
        return {
            level: np.r_[0, np.cumsum(self._counts(level, self.system.first_rows(level)))]
            for level in range(1, self.system.top + 1)
        }

    def position(self, level: int, units: Units, place: int | None = None) -> Ints:
        """Return the copy of each unit's cluster, among all the copies of a cluster level."""
        first = self.bounds[level][self.system.codes(level, place)[units.rows]]
        if not self.has_owners(level):
            return first
        return first + units.owners - self._first_owners(units.rows)
