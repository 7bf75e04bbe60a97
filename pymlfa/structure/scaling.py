"""Describe how the parameter table's values change when latent variables are rescaled.

If each variable is multiplied by a constant c, a path becomes c(effect) / c(cause) times as large,
a covariance c(first) c(second) times, and an intercept c(variable) times.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymlfa.kernels.jit import Ints
from pymlfa.spec.table import LOG_VARIANCE, UNITLESS, Row, Table
from pymlfa.spec.validity import factor_order

type Node = tuple[int, int, str]
"""A variable in a group and level."""


@dataclass(frozen=True)
class Scaling:
    """For each row, two latent variables whose constants multiply it, and those that divide it.

    They are given as positions in `latents`.
    """

    latents: list[Node]
    """A higher-order factor comes after the factors that indicate it."""
    first: Ints
    second: Ints
    divisor: Ints
    further_divisors: Ints
    """Further causes x rows: the other latent variables of a product, padded with `none`."""

    @property
    def none(self) -> int:
        """The position that stands for no latent variable. Its constant is 1."""
        return len(self.latents)

    def powers(self, row: int) -> list[tuple[int, int]]:
        """List the latent variables that scale a row, each with its power."""
        parts = [(self.first[row], 1), (self.second[row], 1), (self.divisor[row], -1)]
        parts += [(latent, -1) for latent in self.further_divisors[:, row]]
        return [(int(latent), power) for latent, power in parts if latent != self.none]

    def apply(self, values: Any, constants: Any) -> Any:
        """Rescale arrays or tensors of values. `constants` has one for each latent, then a 1."""
        up = constants[..., self.first] * constants[..., self.second]
        for divisor in self.further_divisors:
            up = up / constants[..., divisor]
        return values * up / constants[..., self.divisor]


def ends(row: Row) -> tuple[str, str, str]:
    """Return the two variables whose units multiply a row, and the one whose unit divides it.

    An empty name stands for none.
    """
    if row.op in UNITLESS:
        return "", "", ""
    if row.op == LOG_VARIANCE:
        return "", "", row.cause
    return (row.lhs, row.rhs, "") if row.op == "~~" else (row.effect, "", row.cause)


def build_scaling(table: Table) -> Scaling:
    latents = factor_order(table)
    number = {node: position for position, node in enumerate(latents)}
    indices = np.array(
        [[number.get((*row.block, name), len(latents)) for name in ends(row)] for row in table.rows]
    )
    further = np.full((max(len(x.further_causes) for x in table.rows), len(indices)), len(latents))
    for position, row in enumerate(table.rows):
        for k, name in enumerate(row.further_causes):
            further[k, position] = number.get((*row.block, name), len(latents))
    return Scaling(latents, indices[:, 0], indices[:, 1], indices[:, 2], further)


def row_unit(row: Row, units: dict[Node, float]) -> float:
    """Return the natural size of a row's value, given the size of each variable."""
    first, second, divisor = (units[(*row.block, name)] if name else 1.0 for name in ends(row))
    return first * second / divisor / math.prod(units[(*row.block, x)] for x in row.multipliers)


def fixed_contribution(paths: Iterable[Row], units: dict[Node, float]) -> float:
    """Return the size of the largest term among the fixed paths into a variable, or 0.

    A composite has no indicator or residual, so only such a path gives it units.
    """
    fixed = (row for row in paths if row.fixed and not row.varies)
    return max((abs(x.value) * units.get((*x.block, x.cause), 0.0) for x in fixed), default=0.0)
