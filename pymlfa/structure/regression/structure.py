"""A regression's equations and data, arranged by variable and level."""

import itertools
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymlfa.data.columns import rows_named
from pymlfa.errors import DataError
from pymlfa.families.base import Family
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.spec.regression import FUNCTIONS, Atom, Measured, Regression, logit_name
from pymlfa.spec.table import MISCLASSIFICATION, BlockKey
from pymlfa.structure.observations import Observations
from pymlfa.structure.regression.errors import Errors

type Product = tuple[tuple[Atom, ...], int]
"""Error-free factors, and the level over whose units their product is averaged."""


class Pattern(NamedTuple):
    """What a unit shows."""

    seen: frozenset[str]
    """The observed columns of the continuous predictors and of the response."""
    exact: frozenset[str]
    """The variables that it shows without error."""
    categories: tuple[int, ...]
    """The position of each observed category, or -1."""
    group: int


@dataclass
class Structure(Observations):
    @cached_property
    def regression(self) -> Regression:
        assert self.table.regression is not None
        return self.table.regression

    @property
    def response(self) -> Measured:
        return self.regression.response

    @property
    def family(self) -> Family | None:
        return self.table.discrete.get(self.response.name)

    @cached_property
    def errors(self) -> Errors:
        return Errors(self.table, self.data, self.regression)

    @cached_property
    def response_names(self) -> list[str]:
        return self.table.variables_of(x for own in self.regression.measured for x in own.columns)

    @cached_property
    def responses(self) -> Reals:
        return np.array([self.data.values[name] for name in self.response_names]).T

    def continuous(self, level: int) -> list[Measured]:
        own = (x for x in self.regression.uncertain.values() if x.level == level)
        return [x for x in own if self.table.described(x.name) is None]

    def in_turn(self, level: int) -> tuple[list[Measured], list[Measured]]:
        """The continuous predictors that only have gaps, and those with errors, which follow."""
        every, erring = self.continuous(level), self.errors.erring
        return [x for x in every if x.name not in erring], [x for x in every if x.name in erring]

    def categorical(self, level: int) -> dict[str, Family]:
        own = (x.name for x in self.regression.uncertain.values() if x.level == level)
        return {name: found for name in own if (found := self.table.described(name))}

    def dummies(self, name: str) -> list[str]:
        """One for every true category."""
        described = self.table.described(name)
        return [Atom(name, x).source for x in described.categories] if described else []

    def logits(self, name: str) -> list[str]:
        described = self.table.described(name)
        return [logit_name(name, x) for x in described.categories[1:]] if described else []

    @cached_property
    def matrices(self) -> dict[str, Ints]:
        """The table rows of each misclassification matrix."""
        found = defaultdict(list)
        for position, row in enumerate(self.table.rows):
            if row.op == MISCLASSIFICATION:
                found[row.lhs].append(position)
        return {x: np.reshape(own, (len(self.dummies(x)), -1)) for x, own in found.items()}

    @cached_property
    def slopes(self) -> dict[str, dict[str, int]]:
        """For each equation, the table row of each term. The intercept's term is empty."""
        found: dict[str, dict[str, int]] = defaultdict(dict)
        for position, row in enumerate(self.table.rows):
            if row.op in ("~", "~1"):
                found[row.lhs][row.rhs] = position
        return dict(found)

    @cached_property
    def equation_levels(self) -> dict[str, int]:
        every = self.regression.measured
        of_predictors = {x: own.level for own in every[1:] for x in self.logits(own.name)}
        numeric = {own.name: own.level for own in every[1:] if not self.dummies(own.name)}
        return {self.response.name: 0} | numeric | of_predictors

    @cached_property
    def covariance_rows(self) -> dict[tuple[int, str, str], int]:
        rows = [(k, row) for k, row in enumerate(self.table.rows) if row.op == "~~"]
        return {
            (row.level, *pair): k
            for k, row in rows
            for pair in ((row.lhs, row.rhs), (row.rhs, row.lhs))
        }

    @cached_property
    def random(self) -> list[dict[str, tuple[str, str]]]:
        """For each level, the equation and the term of each random effect."""
        slopes = {row.random: (row.lhs, row.rhs) for row in self.table.rows if row.random}
        found: list[dict[str, tuple[str, str]]] = [{} for _ in self.table.levels]
        for _, level, name in self.table.variance_rows:
            if level and (name in slopes or self.equation_levels.get(name, level) < level):
                found[level][name] = slopes.get(name, (name, ""))
        return found

    def normals(self, level: int) -> list[str]:
        """A cluster's continuous unknowns."""
        return [*self.random[level], *(own.name for own in self.continuous(level))]

    def effects_of(self, key: BlockKey) -> list[str]:
        """All that a cluster passes to its rows."""
        dummies = (x for name in self.categorical(key[1]) for x in self.dummies(name))
        return [*self.normals(key[1]), *dummies]

    @cached_property
    def effect_names(self) -> list[str]:
        return list(dict.fromkeys(x for key in self.blocks if key[1] for x in self.effects_of(key)))

    def effects_by_name(self, effects: Reals) -> dict[tuple[int, str], Reals]:
        """Part draws x effects x all clusters into draws x clusters for each level and name."""
        return {
            (key[1], name): effects[:, self.effect_names.index(name), columns[0] : columns[-1] + 1]
            for key, columns in self.cluster_columns.items()
            for name in self.effects_of(key)
        }

    def first_rows(self, level: int) -> Ints:
        return self.data.clusters[level - 1].first_rows if level else np.arange(self.data.size)

    def codes(self, level: int) -> Ints:
        return self.data.clusters[level - 1].codes if level else np.arange(self.data.size)

    def atoms(self, term: str) -> tuple[list[Atom], tuple[Atom, ...]]:
        """A term's uncertain factors, and its error-free ones."""
        atoms, uncertain = self.regression.terms.get(term, ()), self.regression.uncertain
        given = tuple(atom for atom in atoms if atom.variable not in uncertain)
        return [atom for atom in atoms if atom.variable in uncertain], given

    @cached_property
    def _products(self) -> dict[Product, Reals]:
        return {}

    def product(self, key: Product) -> Reals:
        """By row."""
        if key not in self._products:
            atoms, level = key
            own = np.prod([np.ones(self.data.size), *map(self._given, atoms)], axis=0)
            if level:
                own = self.data.clusters[level - 1].means(own)[self.codes(level)]
            self._products[key] = own
        return self._products[key]

    def _given(self, atom: Atom) -> Reals:
        values = self.data.values[atom.source]
        with np.errstate(all="ignore"):
            found = FUNCTIONS[atom.function](values) if atom.function else values
        if (invalid := ~np.isfinite(found)).any():
            raise DataError(
                f"{atom.function}({atom.variable}) has no finite value in "
                f"{rows_named(self.data.frame.index, invalid)}. Correct or shift those values."
            )
        return found

    def observed_positions(self, name: str) -> Reals:
        """Of a categorical column, with NaN where it is missing."""
        described = self.table.described(name)
        assert described is not None
        return described.positions(self.table.column_codes(self.data.values, name))

    def patterns(self, level: int) -> list[tuple[Pattern, Ints]]:
        """Each with its units."""
        variables = self.continuous(level) + [self.response] * (not level)
        names, columns = [x.name for x in variables], [x for own in variables for x in own.columns]
        parts = [
            *(~np.isnan(self.data.values[name]) for name in columns),
            *(~self.errors.noisy(own) & self.errors.seen(own) for own in variables),
            *(np.nan_to_num(self.observed_positions(x), nan=-1) for x in self.categorical(level)),
            self.errors.groups(level),
        ]
        keys = np.array(parts, dtype=np.int8).T[self.first_rows(level)]
        order = np.lexsort(keys.T)
        starts = np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1
        found = []
        for units in np.split(order, starts):
            key, flags = keys[units[0]].tolist(), len(columns) + len(names)
            seen = frozenset(itertools.compress(columns, key))
            exact = frozenset(itertools.compress(names, key[len(columns) :]))
            found.append((Pattern(seen, exact, tuple(key[flags:-1]), key[-1]), units))
        return found

    def states(self, level: int, pattern: Pattern) -> list[tuple[int, ...]]:
        """The combinations of true categories that could show as the pattern's."""
        choices = []
        for name, observed in zip(self.categorical(level), pattern.categories, strict=True):
            every, matrix = range(len(self.dummies(name))), self.matrices.get(name)
            if observed >= 0 and matrix is not None:
                choices.append([k for k in every if not self.table.rows[matrix[k, observed]].zero])
            else:
                choices.append([observed] if observed >= 0 else list(every))
        return list(itertools.product(*choices))

    def sampled(self, pattern: Pattern) -> tuple[list[str], list[str]]:
        """The true values that must be given for the rest to be linear: those that the predictors
        with errors need, and those that the response needs beside."""
        unknown = {own.name for own in self.continuous(0)} - pattern.exact
        early = self._cover([own.name for own in self.in_turn(0)[1]], unknown)
        answered = pattern.seen.intersection(self.response.columns)
        return early, self._cover([self.response.name], unknown - set(early)) if answered else []

    def _cover(self, equations: list[str], unknown: set[str]) -> list[str]:
        products = [
            [atom.variable for atom in self.atoms(term)[0] if atom.variable in unknown]
            for lhs in equations
            for term in self.slopes[lhs]
        ]
        chosen: list[str] = []
        while products := [own for own in products if len(own) > 1]:
            every = list(itertools.chain(*products))
            chosen.append(max(every, key=every.count))
            products = [[name for name in own if name != chosen[-1]] for own in products]
        return chosen
