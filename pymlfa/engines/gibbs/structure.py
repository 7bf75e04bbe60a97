"""Where the table's rows stand among the sampler's coefficients, cuts and covariances."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymlfa.kernels.jit import Ints, Reals
from pymlfa.kernels.pack import index_table
from pymlfa.kernels.simd.special import FAR
from pymlfa.structure.observations import Observations

type Parameters = tuple[Reals, Reals, Reals, Reals]
"""The coefficients, the cuts, and the covariances of the rows and of the clusters."""


class Coefficient(NamedTuple):
    level: int
    response: str
    predictor: str
    """Empty for the intercept."""
    centre: float
    row: int


@dataclass
class Structure:
    """A `centred` response has its mean in place of its intercept.

    A categorical response has an intercept here too. The table subtracts it from the thresholds.
    """

    seen: Observations
    centred: Collection[str] = ()

    @cached_property
    def effects(self) -> list[tuple[str, str, str]]:
        """Each random effect's name, its response and its predictor."""
        table = self.seen.table
        intercepts = [(name, name, "") for name in self._responses(0) if self.seen.top]
        return intercepts + [(row.random, row.lhs, row.rhs) for row in table.rows if row.random]

    def _responses(self, level: int) -> list[str]:
        """A nominal response's indicants stand together."""
        own = self.seen.own_responses((0, level)) if level <= self.seen.top else []
        return self.seen.table.variables_of(self.seen.table.columns_of(own))

    @cached_property
    def columns(self) -> tuple[list[str], list[str]]:
        return self._responses(0), [name for name, _, _ in self.effects] + self._responses(1)

    @cached_property
    def responses(self) -> list[tuple[int, int, str]]:
        """The level, the column and the name of each."""
        return [(k, self.columns[k].index(x), x) for k in (0, 1) for x in self._responses(k)]

    @cached_property
    def coefficients(self) -> list[Coefficient]:
        table, found = self.seen.table, []
        slopes = [(position, row) for position, row in enumerate(table.rows) if row.op == "~"]
        for level, _, name in self.responses:
            found.append(
                Coefficient(level, name, "", 0.0, table.intercept_rows[0, self.seen.top, name])
            )
            for position, row in (pair for pair in slopes if pair[1].lhs == name):
                centred = name in self.centred
                centre = self.seen.data.matrix([row.rhs], row.block).mean() if centred else 0.0
                found.append(Coefficient(level, name, row.rhs, float(centre), position))
        return found

    @cached_property
    def intercepts(self) -> dict[str, int]:
        return {own.response: k for k, own in enumerate(self.coefficients) if not own.predictor}

    @cached_property
    def cut_rows(self) -> Ints:
        """The table row of each cut, or -1 and -2 for an item's lower and upper end."""
        ladders = self.seen.table.thresholds.values()
        return np.array([k for ladder in ladders for k in (-1, *ladder, -2)], dtype=np.int64)

    @cached_property
    def first_cuts(self) -> dict[str, int]:
        names = (name for _, name in self.seen.table.thresholds)
        return dict(zip(names, np.flatnonzero(self.cut_rows == -1).tolist(), strict=True))

    @cached_property
    def covariance_rows(self) -> list[Ints]:
        rows = {}
        for position, row in enumerate(self.seen.table.rows):
            if row.op == "~~":
                rows[row.level, row.lhs, row.rhs] = rows[row.level, row.rhs, row.lhs] = position
        return [
            np.array([rows[k, a, b] for a in own for b in own], int).reshape(len(own), len(own))
            for k, own in enumerate(self.columns)
        ]

    def designs(self, level: int) -> list[tuple[str, float]]:
        """The predictor and the centre of each row of a level's design."""
        fixed = [(own.predictor, own.centre) for own in self.coefficients if own.level == level]
        return list(dict.fromkeys(fixed + [(x, 0.0) for _, _, x in self.effects if not level]))

    def terms(self, level: int) -> Ints:
        columns, designs = self.columns[level], self.designs(level)
        found = [
            (k, columns.index(own.response), designs.index((own.predictor, own.centre)))
            for k, own in enumerate(self.coefficients)
            if own.level == level
        ]
        return index_table(found, 3)

    def parameters(self, values: Reals) -> Parameters:
        """From one draw of the table's values. No response may be centred."""
        cuts = np.r_[values, FAR, -FAR][self.cut_rows]
        within, between = (values[rows] for rows in self.covariance_rows)
        return values[[own.row for own in self.coefficients]], cuts, within, between

    def values(self, coefficients: Reals, cuts: Reals, *covariances: Reals) -> Reals:
        """The table's values, for any leading axes."""
        table, coefficients = self.seen.table, coefficients.copy()
        values = np.zeros((*coefficients.shape[:-1], len(table.rows)))
        for k, own in enumerate(self.coefficients):
            coefficients[..., self.intercepts[own.response]] -= own.centre * coefficients[..., k]
        for k, own in enumerate(self.coefficients):
            if tied := table.parameters.get(table.rows[own.row].parameter or ""):
                values[..., tied] = coefficients[..., k, None]
        for (_, name), ladder in table.thresholds.items():
            own_cuts = cuts[..., self.first_cuts[name] + 1 :][..., : len(ladder)]
            values[..., ladder] = own_cuts - coefficients[..., self.intercepts[name], None]
        for rows, covariance in zip(self.covariance_rows, covariances, strict=True):
            values[..., rows] = covariance
        return values
