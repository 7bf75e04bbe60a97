"""What happens to the table's values when latent variables are multiplied by constants."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymlfa.kernels.jit import Ints
from pymlfa.spec.table import UNITLESS, Row, Table
from pymlfa.spec.validity import factor_order

type Node = tuple[int, int, str]
"""A variable in a group and level."""


@dataclass(frozen=True)
class Scaling:
    """A row is multiplied by two latent variables' constants and divided by a third's.

    The index `len(latents)` stands for no latent variable.
    """

    latents: list[Node]
    """Each after those that are its indicators."""
    first: Ints
    second: Ints
    divisor: Ints

    @property
    def none(self) -> int:
        return len(self.latents)

    def powers(self, row: int) -> list[tuple[int, int]]:
        """The latent variables that scale a row, each with its power."""
        parts = ((self.first[row], 1), (self.second[row], 1), (self.divisor[row], -1))
        return [(int(latent), power) for latent, power in parts if latent != self.none]

    def apply(self, values: Any, constants: Any) -> Any:
        """`constants` has one entry for each latent variable, then a 1."""
        up = constants[..., self.first] * constants[..., self.second]
        return values * up / constants[..., self.divisor]


def ends(row: Row) -> tuple[str, str, str]:
    """The variables whose units multiply a row, and the one whose unit divides it."""
    if row.op in UNITLESS:
        return "", "", ""
    return (row.lhs, row.rhs, "") if row.op == "~~" else (row.effect, "", row.cause)


def build_scaling(table: Table) -> Scaling:
    latents = factor_order(table)
    number = {node: position for position, node in enumerate(latents)}
    indices = np.array(
        [[number.get((*row.block, name), len(latents)) for name in ends(row)] for row in table.rows]
    )
    return Scaling(latents, *indices.T)


def row_unit(row: Row, units: dict[Node, float]) -> float:
    """The natural size of a row, given the size of each variable."""
    first, second, divisor = (units[(*row.block, name)] if name else 1.0 for name in ends(row))
    return first * second / divisor / (units[(*row.block, row.moderator)] if row.product else 1.0)


def fixed_contribution(paths: Iterable[Row], units: dict[Node, float]) -> float:
    """The size of the largest term among the fixed paths into a variable, or 0 without any.

    A composite has no indicator or residual, so only such a path gives it units.
    """
    fixed = (row for row in paths if row.fixed and not row.varies)
    return max((abs(x.value) * units.get((*x.block, x.cause), 0.0) for x in fixed), default=0.0)
