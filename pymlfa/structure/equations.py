"""One group's equations, for any kind of number: arrays, tensors, polynomials or traced symbols."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.spec.table import BlockKey, Table
from pymlfa.spec.varying import causal_order
from pymlfa.structure.observations import Observations

type Number = Any
type Paths = list[tuple[str, str, Number]]
"""Each cause, effect and coefficient, in causal order. An intercept's cause is empty."""


def propagate(paths: Paths, start: Mapping[str, Number]) -> dict[str, Number]:
    """From residuals, predictors and the constant to every variable. What is left out is 0."""
    found = dict(start)
    for cause, effect, coefficient in paths:
        if cause in found:
            part = coefficient * found[cause]
            found[effect] = found[effect] + part if effect in found else part
    return found


def steady_mask(table: Table) -> Reals:
    """0 for the varying paths of the cluster levels, which act on the rows alone; else 1."""
    return np.array([not (row.varies and row.level) for row in table.rows], dtype=np.float64)


@dataclass
class Equations:
    table: Table
    group: int
    value: Callable[[int], Number]
    """Of a row of the table."""
    covariate: Callable[[str], Number]
    of_cluster: Callable[[int, str], Number]
    """A variable at a cluster level, in the row's cluster."""

    def coefficient(self, position: int) -> Number:
        row = self.table.rows[position]
        if row.random:
            own = sum(self.of_cluster(k, row.random) for k in self.table.random_levels(row))
        else:
            own = self.value(position)
        return own * self.covariate(row.moderator) if row.product else own

    def paths(self, level: int, varying: bool = False) -> Paths:
        """All those of the rows. Of a cluster level, either the steady or the varying ones."""
        rows = {k: self.table.rows[k] for k in causal_order(self.table, (self.group, level))}
        return [
            (row.cause, row.effect, self.coefficient(position))
            for position, row in rows.items()
            if not level or row.varies == varying
        ]

    @cached_property
    def _crossings(self) -> list[tuple[int, Paths]]:
        return [(k, self.paths(k, varying=True)) for k in range(1, len(self.table.levels))]

    def crossing(self, response: str) -> Number:
        """What the cluster levels' varying paths add to a response."""
        return sum(
            coefficient * self.of_cluster(level, cause)
            for level, paths in self._crossings
            for cause, effect, coefficient in paths
            if effect == response
        )

    def from_clusters(self, response: str) -> Number:
        """All that the cluster levels add to a response."""
        levels = range(1, len(self.table.levels))
        named = [k for k in levels if (self.group, k, response) in self.table.variance_rows]
        own = [k for k in named if not self.table.is_latent((self.group, k), response)]
        return sum(self.of_cluster(level, response) for level in own) + self.crossing(response)


def row_equations(
    observations: Observations,
    table: Table,
    group: int,
    values: Number,
    clusters: Mapping[BlockKey, Number],
    as_number: Callable[[Reals], Number] = np.asarray,
) -> Equations:
    """Return a group's equations with a number for each of its rows, as arrays or as tensors.

    `values` has one entry for each row of `table`. `clusters` has, for each cluster level, its
    clusters x its block's variables. `as_number` converts a column of the data.
    """

    def covariate(name: str) -> Number:
        return as_number(observations.data.values[name][observations.members[group, 0]])

    def of_cluster(level: int, name: str) -> Number:
        block = observations.blocks[group, level]
        if name in block.predictors:
            return covariate(name)
        return clusters[block.key][observations.cluster_codes[block.key], block.position[name]]

    return Equations(table, group, values.__getitem__, covariate, of_cluster)
