"""Find the unit of each table row: the powers of standard deviations that standardise it.

A path is multiplied by sd(cause) / sd(effect), and a variance divided by sd^2. A random slope or
loading is a variable of the clusters, and is measured in the unit of its own path, not by its sd.
Its mean, its regressions and its variance then all describe the standardised path. A node is
(group, level, name), and a `position` is that of a row in the parameter table.
"""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from pymlfa.kernels.jit import Reals
from pymlfa.spec.table import BlockKey, Row, Table
from pymlfa.spec.varying import tie_means
from pymlfa.structure.scaling import Node, ends

type Variable = tuple[int, str]
"""A group and a name. A variable's parts at all levels are in the same raw unit."""


class Sd(NamedTuple):
    """The standard deviation of a variable at one level."""

    variable: Variable
    level: int


type Unit = Mapping[Sd, float]
"""A raw value is standardised by the product of these powers."""


class RowUnit(NamedTuple):
    """One way to standardise a row. A coefficient that several paths share has one for each."""

    unit: Unit
    paths: tuple[int, ...]
    """The rows of the random paths whose units it uses."""


def add_powers[Key](powers: Iterable[tuple[Key, float]]) -> dict[Key, float]:
    """Sum the powers of each key, and leave out those that cancel."""
    total: dict[Key, float] = {}
    for key, power in powers:
        total[key] = total.get(key, 0.0) + power
    # Thirds and the like must cancel exactly.
    return {key: round(power, 9) for key, power in total.items() if abs(power) > 1e-6}


def _is_random_slope(row: Row) -> bool:
    return bool(row.random) and row.op in ("=~", "~")


def loading_pattern(table: Table, key: BlockKey, factor: str) -> frozenset[object]:
    """Identify a factor's loadings, if all are on observed variables and so on a common scale."""
    rows = [table.rows[position] for position in table.blocks[key]]
    rows = [row for row in rows if row.op == "=~" and row.lhs == factor and not row.absent]
    if any(table.is_latent(key, row.rhs) for row in rows):
        return frozenset()
    return frozenset((row.rhs, row.parameter, row.value, row.terms) for row in rows)


@dataclass
class StandardUnits:
    """A model's standard deviations in each draw, and the powers of them that each row takes."""

    table: Table
    sds: Mapping[Node, Reals]
    """The sds of the variables that are standardised. The others keep their raw units."""
    products: Mapping[str, tuple[str, ...]]
    """The variables that each product term multiplies."""
    path_ends: Mapping[int, tuple[Node, Node]] = field(default_factory=dict)
    """The effect and the cause of the rows that are not standardised in their own block."""

    @cached_property
    def _random_paths(self) -> dict[Node, list[int]]:
        """For each random slope or loading, the rows of the paths that it is the coefficient of."""
        paths: dict[Node, list[int]] = {}
        for position, row in enumerate(self.table.rows):
            for level in self.table.random_levels(row) if _is_random_slope(row) else ():
                paths.setdefault((row.group, level, row.random), []).append(position)
        return paths

    @cached_property
    def _mean_rows(self) -> dict[int, int]:
        """For each row with `rv()`, the cluster-level row that holds its coefficient's mean."""
        # In a regression on true values, the row with the slope is the only one for its mean.
        ties = [] if self.table.regression else tie_means(self.table)
        return {tie[0]: tie[1] for tie in ties}

    @cached_property
    def random_intercepts(self) -> dict[int, int]:
        """For each factor's random intercept, the cluster-level row by which it is standardised."""
        rows = self.table.rows
        return {a: b for a, b in self._mean_rows.items() if rows[a].op == rows[b].op == "~1"}

    @cached_property
    def _multipliers(self) -> set[Node]:
        """The factors of mean 1 that scale random coefficients. They are pure numbers."""
        means = (self.table.rows[position] for position in self._mean_rows.values())
        return {(*row.block, row.cause) for row in means if row.is_path}

    @cached_property
    def _factor_names(self) -> dict[Node, str]:
        """One name for the factors that share a raw unit: by equal loadings, or as one's mean."""
        table, names = self.table, {}
        first_with_pattern: dict[object, str] = {}
        for group, level, factor in sorted(table.latents):
            name = table.qualified(factor, (group, level))
            if pattern := loading_pattern(table, (group, level), factor):
                name = first_with_pattern.setdefault((group, pattern), name)
            names[group, level, factor] = name
        for node, row in table.coefficients.items():
            if row.op == "~1":
                names[node] = names[(*row.block, row.lhs)]
        return names

    def sd(self, node: Node) -> Sd:
        """Name a node's standard deviation. Factors that share a raw unit get the same variable."""
        return Sd((node[0], self._factor_names.get(node, node[2])), node[1])

    @cached_property
    def draws(self) -> dict[Sd, Reals]:
        """The draws of each standard deviation."""
        return {self.sd(node): draws for node, draws in self.sds.items()}

    @cached_property
    def standardized_variables(self) -> set[Variable]:
        return {sd.variable for sd in self.draws}

    @cached_property
    def fixed_factors(self) -> frozenset[Variable]:
        """The factors with a fixed variance, which an expression may leave out as a 1."""
        table = self.table
        nodes = (node for node in table.latents if node in table.variance_rows)
        fixed = (node for node in nodes if table.rows[table.variance_rows[node]].fixed)
        return frozenset(self.sd(node).variable for node in fixed)

    def multiplier(self, unit: Unit) -> Any:
        """Compute what standardises a raw value of this unit, in each draw."""
        return math.prod(self.draws[sd] ** power for sd, power in unit.items() if sd in self.draws)

    def parts(self, sd: Sd) -> list[Variable]:
        """List the variables of a product term, or else the variable itself."""
        group, name = sd.variable
        if name not in self.products:
            return [sd.variable]
        return [self.sd((group, sd.level, part)).variable for part in self.products[name]]

    def dimension(self, unit: Unit) -> dict[Variable, float]:
        """Reduce a unit to powers of variables, whatever their levels and products."""
        return add_powers((part, power) for sd, power in unit.items() for part in self.parts(sd))

    def _node_powers(self, position: int) -> list[tuple[Node, float]]:
        """List the nodes whose sds standardise a row, each with its power."""
        row = self.table.rows[position]
        if position in self.path_ends:
            return list(zip(self.path_ends[position], (-1.0, 1.0), strict=True))
        first, second, cause = ends(row)
        powers = ((first, -1.0), (second, -1.0), (row.rhs if row.product else cause, 1.0))
        return [((*row.block, name), power) for name, power in powers if name]

    def level(self, position: int) -> int:
        """Return the level at which a row is standardised."""
        nodes = self.path_ends.get(position)
        return nodes[0][1] if nodes else self.table.rows[position].level

    def describes_coefficient(self, position: int) -> bool:
        """Say whether a row is a random path's mean, a path to it, or its variance."""
        row = self.table.rows[position]
        if row.random:
            return _is_random_slope(row)
        node = (*row.block, row.effect)
        return not row.is_covariance and (node in self._random_paths or node in self._multipliers)

    def row_units(self, position: int) -> list[RowUnit]:
        """List the ways to standardise a row. The table of results shows the first."""
        row = self.table.rows[position]
        powers = [x for x in self._node_powers(position) if x[0] not in self._multipliers]
        plain = [(self.sd(node), power) for node, power in powers if node not in self._random_paths]
        if _is_random_slope(row):
            return [RowUnit(add_powers(plain), (position,))]
        coefficients = add_powers(x for x in powers if x[0] in self._random_paths)
        units = []
        for paths in itertools.product(*(self._random_paths[node] for node in coefficients)):
            of_paths = [
                (self.sd(node), -power * path_power)
                for power, path in zip(coefficients.values(), paths, strict=True)
                for node, path_power in self._node_powers(path)
            ]
            units.append(RowUnit(add_powers(plain + of_paths), paths))
        return units

    def rescale_coefficients(self, raw: Reals, standardized: Reals) -> None:
        """Put the rows that describe random coefficients in their paths' units, in draws x rows."""
        for position, row in enumerate(self.table.rows):
            if self.describes_coefficient(position) and not row.zero:
                unit = self.row_units(position)[0].unit
                standardized[:, position] = raw[:, position] * self.multiplier(unit)
        for position, mean in self.random_intercepts.items():
            standardized[:, position] = standardized[:, mean]
