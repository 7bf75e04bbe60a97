"""A model's equations together with its data, and the data's missing-value patterns.

A unit is a row of the data at level 0, and a cluster at any other level. Its pattern says which of
its columns are observed, which of them without error, and which categories are recorded. Units with
one pattern have the same likelihood formula. A state is one combination of true categories that is
possible given a pattern; the likelihood is a sum over the states.
"""

import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from pymlfa.data.classifications import Membership
from pymlfa.data.columns import rows_named
from pymlfa.data.dataset import Dataset
from pymlfa.errors import DataError
from pymlfa.families.base import Family
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.spec.measurement import FUNCTIONS, Atom, Measured, Measurement
from pymlfa.spec.table import BlockKey, Table
from pymlfa.structure.system.description import Description, Product, Variable
from pymlfa.structure.system.errors import UNKNOWN, Errors
from pymlfa.structure.system.from_paths import describe_paths
from pymlfa.structure.system.from_regression import describe_regression
from pymlfa.structure.system.terms import dummy_names


class Pattern(NamedTuple):
    """What is observed of some units of one group and level."""

    group: int
    level: int
    observed: frozenset[str]
    """The observed columns, apart from those of categorical predictors."""
    masked: frozenset[str]
    """Those of them that some of the units lack. A mask of 0 and 1 leaves those cells out."""
    exact: frozenset[str]
    """The variables that are observed without error."""
    categories: tuple[int, ...]
    """For each column that `System.enumerated` lists, its category's position or `UNKNOWN`."""
    error_group: int
    """The category of `error_by`, the column by which measurement errors differ, or `UNKNOWN`."""


class State(NamedTuple):
    """One term of the sum over a unit's unknown categories."""

    pattern: Pattern
    """With a category filled in for `error_by`, if that was missing."""
    true: tuple[int, ...]
    """The true category of each enumerated column. That of a missing response stays `UNKNOWN`."""


@dataclass(frozen=True, eq=False)
class System:
    """The equations of a parameter table, and the data that they read.

    An array of data has an entry for each row, also where it belongs to a cluster's variable.
    """

    table: Table
    data: Dataset
    _products: dict[Product, Reals] = field(default_factory=dict, init=False, compare=False)

    @cached_property
    def measurement(self) -> Measurement:
        return self.table.measurement or Measurement(predictors=(), terms={}, given={})

    @cached_property
    def groups(self) -> list[Description]:
        """The equations of each group."""
        table, groups = self.table, range(len(self.table.groups))
        if table.regression:
            return [describe_regression(table, table.regression, group) for group in groups]
        return [describe_paths(table, group) for group in groups]

    @cached_property
    def errors(self) -> Errors:
        return Errors(self.table, self.data, self.measurement)

    @property
    def top(self) -> int:
        """The highest level."""
        return len(self.table.levels) - 1

    @cached_property
    def outcomes(self) -> list[str]:
        """The columns that the model is meant to explain, in any group."""
        return list(dict.fromkeys(name for group in self.groups for name in group.outcomes))

    def family(self, response: str) -> Family:
        """Return the family of a response that is not Gaussian, or of one of its parts."""
        return self.table.discrete.get(response) or self.table.nominal[response]

    def without(self, columns: Collection[str]) -> Self:
        """Return the same model with these columns missing in every row."""
        hidden = dict.fromkeys(self.table.variables_of(columns), np.full(self.data.size, np.nan))
        return type(self)(self.table, replace(self.data, values={**self.data.values, **hidden}))

    def without_cluster_responses(self) -> Self:
        """Hide the clusters' responses that are not Gaussian, since they belong to no one row."""
        responses = (x for group in self.groups for x in group.responses.values())
        return self.without([response.name for response in responses if response.level])

    def membership(self, level: int) -> Membership | None:
        return self.data.clusters[level - 1].membership if level else None

    def codes(self, level: int, place: int | None = None) -> Ints:
        """Return for each row the number of its unit, or of that at a place of its membership."""
        if place is not None and (membership := self.membership(level)):
            return membership.codes[:, place]
        return self.data.clusters[level - 1].codes if level else np.arange(self.data.size)

    def first_rows(self, level: int) -> Ints:
        """Return each unit's first row."""
        return self.data.clusters[level - 1].first_rows if level else np.arange(self.data.size)

    def rows_of(self, key: BlockKey) -> Ints:
        """Return the first row of each unit of one group and level."""
        return np.arange(self.data.size)[self.data.units(key)]

    def representative_rows(self, key: BlockKey) -> Ints:
        """Return `rows_of`, with each repeated in proportion to any survey weight."""
        return np.arange(self.data.size)[self.data.representative_units(key)]

    def categorical(self, level: int) -> list[str]:
        """List a level's categorical predictors whose true value is unknown in some unit."""
        predictors = (x.name for x in self.measurement.predictors if x.level == level)
        return [name for name in predictors if self.table.described(name)]

    def enumerated(self, group: int, level: int) -> list[str]:
        """List the columns whose categories the states of a level's units run through.

        Beside the categorical predictors, they are the responses that are misclassified or by
        which the errors differ.
        """
        responses = [x.name for x in self.groups[group].responses.values() if not level]
        by = self.errors.modelled_error_by
        return self.categorical(level) + [
            x for x in responses if x in self.errors.matrices or x == by
        ]

    def dummies(self, level: int, column: str) -> list[Variable]:
        """Return the indicator of each true category of a column."""
        return [Variable(level, name) for name in dummy_names(self.table, column)]

    def effects(self, group: int, level: int) -> list[Variable]:
        """List a cluster's effects: its continuous variables, then its true categories' dummies."""
        dummies = (x for name in self.categorical(level) for x in self.dummies(level, name))
        return [*self.groups[group].cluster_effects[level], *dummies]

    def product(self, key: Product) -> Reals:
        """Return a product of error-free columns, or its mean over each cluster of a level."""
        if key not in self._products:
            atoms, level = key
            product = np.prod([np.ones(self.data.size), *map(self._atom, atoms)], axis=0)
            if level:
                product = self.data.clusters[level - 1].means(product)[self.codes(level)]
            self._products[key] = product
        return self._products[key]

    def _atom(self, atom: Atom) -> Reals:
        """Return one error-free column of a product, after any function such as log."""
        values = self.data.values[atom.source]
        if not atom.function:
            return values
        with np.errstate(all="ignore"):
            transformed = FUNCTIONS[atom.function](values)
        if (invalid := ~np.isfinite(transformed)).any():
            raise DataError(
                f"{atom.function}({atom.variable}) has no finite value in "
                f"{rows_named(self.data.frame.index, invalid)}. Correct or shift those values."
            )
        return transformed

    @cached_property
    def observed(self) -> dict[str, Reals]:
        """The columns that are not categorical predictors, with NaN where they are missing.

        A cluster's response that is not Gaussian is kept in its first row only.
        """
        columns: dict[str, Reals] = {}
        for group in self.groups:
            columns |= {x: self.data.values[x] for m in group.measured.values() for x in m.columns}
            for response in group.responses.values():
                first_rows = self.first_rows(response.level)
                columns[response.name] = np.full(self.data.size, np.nan)
                values = self.table.column_codes(self.data.values, response.name)
                columns[response.name][first_rows] = values[first_rows]
        return columns

    @cached_property
    def masks(self) -> dict[str, Reals]:
        """For each of those columns, 1 where it is observed and else 0."""
        return {name: 1.0 - np.isnan(values) for name, values in self.observed.items()}

    @cached_property
    def filled(self) -> dict[str, Reals]:
        """Those columns with an observed value in each gap, which keeps masked terms finite."""
        return {
            name: np.nan_to_num(values, nan=np.nan_to_num(np.fmin.reduce(values)))
            for name, values in self.observed.items()
        }

    @cached_property
    def response_constants(self) -> Reals:
        """For each row, the log likelihood's terms that have no parameters, such as -log(y!).

        The families' compiled densities leave them out.
        """
        constants = np.zeros(self.data.size)
        for group in self.groups:
            rows = self.rows_of((group.group, 0))
            for name in (response.name for response in group.responses.values()):
                observed, exposure = self.observed[name][rows], self.data.exposure(name)[rows]
                constants[rows] += np.nan_to_num(self.family(name).constant(observed, exposure))
        return constants

    def shown(self, group: int, level: int) -> list[Measured]:
        """List a level's Gaussian variables that columns measure, then its other responses."""
        description = self.groups[group]
        every = {**description.measured, **description.responses}
        return [measured for variable, measured in every.items() if variable.level == level]

    def _maskable(self, group: int) -> set[str]:
        """Return the rows' columns whose gaps are handled by a mask and not by a pattern.

        With many items, a pattern for each combination of gaps would hold few rows.
        """
        description = self.groups[group]
        # A column without noise of its own determines other variables only in the rows that show
        # it, so those rows need another plan than the rest.
        noisy = [x for x in description.measured if (x, x) in description.covariance_rows]
        names = {x.name for x in (*noisy, *description.responses) if x in description.leaves}
        names -= {*self.errors.with_errors, *self.enumerated(group, 0)}
        return names if len(names) > 1 else set()

    def _completeness(self, maskable: set[str]) -> Ints:
        """Return 1 for the rows that lack one of these columns, so that the others need no mask."""
        gaps = [np.zeros(self.data.size), *(1 - self.masks[x] for x in maskable)]
        return np.any(gaps, axis=0).astype(np.int64)

    @cached_property
    def patterns(self) -> list[list[tuple[Pattern, Ints]]]:
        """By level, each pattern with the first rows of its units."""
        groups = range(len(self.groups))
        return [
            [pair for group in groups for pair in self._find_patterns(group, level)]
            for level in range(self.top + 1)
        ]

    def _find_patterns(self, group: int, level: int) -> Iterator[tuple[Pattern, Ints]]:
        """Sort one group's units of a level by pattern. Yield each with its units' first rows."""
        rows, measured, errors = self.rows_of((group, level)), self.shown(group, level), self.errors
        maskable = set() if level else self._maskable(group)
        columns = [name for x in measured for name in x.columns if name not in maskable]
        gaussian = [
            x for x in measured if x.name not in maskable and self.table.is_gaussian(x.name)
        ]
        enumerated = self.enumerated(group, level)
        keys = np.array(
            [
                *(self.masks[name] for name in columns),
                *(errors.observed(x) & ~errors.noisy(x) for x in gaussian),
                *(self.categories(name) for name in enumerated),
                errors.groups(level),
                self._completeness(maskable),
            ],
            dtype=np.int8,
        ).T[rows]
        order = np.lexsort(keys.T)
        starts = np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1
        for units in np.split(order, starts) if len(rows) else ():
            *key, error_group, _ = keys[units[0]].tolist()
            present = {name for name in maskable if self.masks[name][rows[units]].any()}
            exact = itertools.compress(gaussian, key[len(columns) :])
            pattern = Pattern(
                group,
                level,
                observed=frozenset(itertools.compress(columns, key)) | present,
                masked=frozenset(x for x in present if not self.masks[x][rows[units]].all()),
                exact=frozenset(x.name for x in exact)
                | set(filter(self.table.is_gaussian, present)),
                categories=tuple(key[len(columns) + len(gaussian) :]),
                error_group=error_group,
            )
            yield pattern, rows[units]

    def categories(self, column: str) -> Ints:
        """Return the position of a categorical column's observed category, or `UNKNOWN`."""
        positions = self.errors.positions(column)
        observed = self.masks.get(column, ~np.isnan(positions))
        return np.where(observed, positions, UNKNOWN).astype(np.int64)

    def states(self, pattern: Pattern) -> list[State]:
        """List the combinations of true categories that are possible, given those of a pattern."""
        columns = self.enumerated(pattern.group, pattern.level)
        if pattern.error_group != UNKNOWN:
            choices = (self._true_categories(pattern, columns, k) for k in range(len(columns)))
            return [State(pattern, true) for true in itertools.product(*choices)]
        # The errors differ by a modelled category that is missing, so that is summed over too.
        by, states = self.errors.modelled_error_by, []
        observed = pattern.observed | ({by} & self.observed.keys())
        for category, error_group in enumerate(self.errors.groups_of_categories):
            recorded = zip(columns, pattern.categories, strict=True)
            categories = tuple(category if name == by else other for name, other in recorded)
            states += self.states(
                pattern._replace(observed=observed, categories=categories, error_group=error_group)
            )
        return states

    def _true_categories(self, pattern: Pattern, columns: list[str], number: int) -> list[int]:
        """List the true categories of `columns[number]` that could give its observed one."""
        column, observed = columns[number], pattern.categories[number]
        every = range(len(dummy_names(self.table, column)))
        if observed == UNKNOWN:
            return [UNKNOWN] if column in self.observed else list(every)
        if column not in self.errors.matrices:
            return [observed]
        rows = self.errors.matrix(column, pattern.group, pattern.error_group)
        return [true for true in every if not self.table.rows[rows[true, observed]].zero]
