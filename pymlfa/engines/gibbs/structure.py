"""Map between the parameter table and the Gibbs sampler's coefficients, cuts and covariances.

Level 0 is the rows and level 1 the clusters. A column is one of a level's normal variables: a
response, a latent utility of a nominal response, or a random effect. An item is a binary or ordinal
response, and its cuts are its thresholds between two infinite ends. `values` has an entry for each
row of the table.
"""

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
    """An intercept or a slope: its response, its predictor's centre, and its table row."""

    level: int
    response: str
    predictor: str
    """Empty for the intercept."""
    centre: float
    row: int


@dataclass
class Structure:
    """The order of the sampler's columns and parameters, for one model.

    A response in `centred` has its predictors centred, and so its mean in place of its intercept.
    An item has an intercept here too, which the table subtracts from its thresholds.
    """

    observations: Observations
    centred: Collection[str] = ()

    @cached_property
    def effects(self) -> list[tuple[str, str, str]]:
        """Each random effect's name, its response and its predictor."""
        table = self.observations.table
        intercepts = [(name, name, "") for name in self._responses(0) if self.observations.top]
        return intercepts + [(row.random, row.lhs, row.rhs) for row in table.rows if row.random]

    def _responses(self, level: int) -> list[str]:
        """Return a level's responses, with each nominal one's latent utilities together."""
        if level > self.observations.top:
            return []
        names = self.observations.responses_observed_at((0, level))
        return self.observations.table.variables_of(self.observations.table.columns_of(names))

    @cached_property
    def columns(self) -> tuple[list[str], list[str]]:
        """The names of the rows' columns, and of the clusters': effects first, then responses."""
        return self._responses(0), [name for name, _, _ in self.effects] + self._responses(1)

    @cached_property
    def responses(self) -> list[tuple[int, int, str]]:
        """The level, the column and the name of each response."""
        return [(k, self.columns[k].index(x), x) for k in (0, 1) for x in self._responses(k)]

    @cached_property
    def coefficients(self) -> list[Coefficient]:
        """Each response's intercept, followed by its slopes."""
        table, coefficients = self.observations.table, []
        slopes = [(position, row) for position, row in enumerate(table.rows) if row.op == "~"]
        for level, _, name in self.responses:
            coefficients.append(
                Coefficient(
                    level, name, "", 0.0, table.intercept_rows[0, self.observations.top, name]
                )
            )
            for position, row in (pair for pair in slopes if pair[1].lhs == name):
                centred = name in self.centred
                centre = (
                    self.observations.data.matrix([row.rhs], row.block).mean() if centred else 0.0
                )
                coefficients.append(Coefficient(level, name, row.rhs, float(centre), position))
        return coefficients

    @cached_property
    def intercepts(self) -> dict[str, int]:
        """The position of each response's intercept among the coefficients."""
        return {
            coefficient.response: k
            for k, coefficient in enumerate(self.coefficients)
            if not coefficient.predictor
        }

    @cached_property
    def cut_rows(self) -> Ints:
        """The table row of each cut, or -1 and -2 for an item's lower and upper end."""
        items = self.observations.table.thresholds.values()
        return np.array(
            [k for threshold_rows in items for k in (-1, *threshold_rows, -2)], dtype=np.int64
        )

    @cached_property
    def first_cuts(self) -> dict[str, int]:
        """The position of each item's lower end among the cuts."""
        names = (name for _, name in self.observations.table.thresholds)
        return dict(zip(names, np.flatnonzero(self.cut_rows == -1).tolist(), strict=True))

    @cached_property
    def covariance_rows(self) -> list[Ints]:
        """For each level, columns x columns: the table row of each variance and covariance."""
        rows = {}
        for position, row in enumerate(self.observations.table.rows):
            if row.op == "~~":
                rows[row.level, row.lhs, row.rhs] = rows[row.level, row.rhs, row.lhs] = position
        return [
            np.array([rows[k, a, b] for a in names for b in names], int).reshape(
                len(names), len(names)
            )
            for k, names in enumerate(self.columns)
        ]

    def designs(self, level: int) -> list[tuple[str, float]]:
        """Return the predictor and the centre of each row of a level's design."""
        fixed = [
            (coefficient.predictor, coefficient.centre)
            for coefficient in self.coefficients
            if coefficient.level == level
        ]
        return list(dict.fromkeys(fixed + [(x, 0.0) for _, _, x in self.effects if not level]))

    def terms(self, level: int) -> Ints:
        """Return the position, column and design row of each of a level's coefficients."""
        columns, designs = self.columns[level], self.designs(level)
        terms = [
            (
                k,
                columns.index(coefficient.response),
                designs.index((coefficient.predictor, coefficient.centre)),
            )
            for k, coefficient in enumerate(self.coefficients)
            if coefficient.level == level
        ]
        return index_table(terms, 3)

    def parameters(self, values: Reals) -> Parameters:
        """Return the sampler's parameters for one draw of `values`. No response may be centred."""
        cuts = np.r_[values, FAR, -FAR][self.cut_rows]
        within, between = (values[rows] for rows in self.covariance_rows)
        return values[[coefficient.row for coefficient in self.coefficients]], cuts, within, between

    def values(self, coefficients: Reals, cuts: Reals, *covariances: Reals) -> Reals:
        """Return the table's values for the sampler's parameters, with any leading axes."""
        table, coefficients = self.observations.table, coefficients.copy()
        values = np.zeros((*coefficients.shape[:-1], len(table.rows)))
        for k, coefficient in enumerate(self.coefficients):
            coefficients[..., self.intercepts[coefficient.response]] -= (
                coefficient.centre * coefficients[..., k]
            )
        for k, coefficient in enumerate(self.coefficients):
            if tied := table.parameters.get(table.rows[coefficient.row].parameter or ""):
                values[..., tied] = coefficients[..., k, None]
        for (_, name), threshold_rows in table.thresholds.items():
            item_cuts = cuts[..., self.first_cuts[name] + 1 :][..., : len(threshold_rows)]
            values[..., threshold_rows] = item_cuts - coefficients[..., self.intercepts[name], None]
        for rows, covariance in zip(self.covariance_rows, covariances, strict=True):
            values[..., rows] = covariance
        return values
