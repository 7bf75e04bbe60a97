"""Evaluate one group's equations path by path, with any kind of number.

The numbers may be arrays, tensors, polynomials or the symbols of a recorded computation. Going path
by path needs no matrix inverse, so it also serves where paths vary between the data's rows: where a
coefficient is a cluster's random variable, or is multiplied by a covariate. Level 0 is that of the
rows. Such a path that is written at a cluster level is a cross-level one, and acts on the rows.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.spec.table import BlockKey, Table
from pymlfa.spec.varying import causal_order
from pymlfa.structure.observations import Observations

type Number = Any
type Paths = list[Path]
"""In causal order."""


class Path(NamedTuple):
    """One term of an equation. An intercept's cause is empty."""

    cause: str
    effect: str
    coefficient: Number
    further_causes: tuple[str, ...] = ()

    def term(self, variable: Callable[[str], Number]) -> Number:
        """Multiply the coefficient by each cause's value."""
        return math.prod(map(variable, (self.cause, *self.further_causes)), start=self.coefficient)


def propagate(paths: Paths, start: Mapping[str, Number]) -> dict[str, Number]:
    """Compute every variable by adding coefficient * cause to its effect, in causal order.

    `start` has the residuals, the predictors and the constant. A name that it lacks counts as 0,
    and the result lacks the names that no path from `start` reaches.
    """
    variables = dict(start)
    for path in paths:
        if all(name in variables for name in (path.cause, *path.further_causes)):
            part, effect = path.term(variables.__getitem__), path.effect
            variables[effect] = variables[effect] + part if effect in variables else part
    return variables


def same_level_mask(table: Table) -> Reals:
    """Return 0 for each cross-level path among the table's rows, and 1 for all other rows."""
    return np.array([not row.crosses_levels for row in table.rows], dtype=np.float64)


@dataclass
class Equations:
    """One group's paths, as they apply to a row of the data."""

    table: Table
    group: int
    value: Callable[[int], Number]
    """Gives the value of a row of the table, from its position."""
    covariate: Callable[[str], Number]
    """Gives a data row's value of a covariate."""
    of_cluster: Callable[[int, str], Number]
    """Gives a variable of a cluster level, in the data row's cluster."""

    def coefficient(self, position: int) -> Number:
        """Return a path's coefficient, with its random parts and times its moderator."""
        row = self.table.rows[position]
        if row.random:
            coefficient = sum(self.of_cluster(k, row.random) for k in self.table.random_levels(row))
        else:
            coefficient = self.value(position)
        return coefficient * self.covariate(row.moderator) if row.moderator else coefficient

    def paths(self, level: int, varying: bool = False) -> Paths:
        """List all the rows' paths, or a cluster level's: with `varying`, its cross-level ones."""
        rows = {k: self.table.rows[k] for k in causal_order(self.table, (self.group, level))}
        return [
            Path(row.cause, row.effect, self.coefficient(position), row.further_causes)
            for position, row in rows.items()
            if not level or row.crosses_levels == varying
        ]

    @cached_property
    def _cross_level_paths(self) -> list[tuple[int, Paths]]:
        return [(k, self.paths(k, varying=True)) for k in range(1, len(self.table.levels))]

    def cross_level_part(self, response: str) -> Number:
        """Return what the cross-level paths add to a response."""
        return sum(
            path.term(partial(self.of_cluster, level))
            for level, paths in self._cross_level_paths
            for path in paths
            if path.effect == response
        )

    def from_clusters(self, response: str) -> Number:
        """Return the sum of a response's parts at the cluster levels, and its cross-level part."""
        levels = range(1, len(self.table.levels))
        named = [k for k in levels if (self.group, k, response) in self.table.variance_rows]
        with_part = [k for k in named if not self.table.is_latent((self.group, k), response)]
        return sum(self.of_cluster(level, response) for level in with_part) + self.cross_level_part(
            response
        )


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
