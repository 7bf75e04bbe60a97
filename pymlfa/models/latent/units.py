"""The size of each variable in the data's units, which the default priors follow."""

import numpy as np

from pymlfa.data.moments import Moments
from pymlfa.models.latent.scaling import Node
from pymlfa.spec.table import Row, Table
from pymlfa.spec.validity import factor_order


def variable_units(table: Table, moments: Moments) -> dict[Node, float]:
    """An observed variable's total sd, and for a factor the sd that its scale implies."""
    units = {
        (*block, name): moments.sd[name]
        for block in table.blocks
        for name in table.responses(block) + table.predictors(block)
    }
    leaving: dict[Node, list[Row]] = {node: [] for node in factor_order(table)}
    for row in table.rows:
        if row.is_path and not row.zero and table.is_latent(row.block, row.cause):
            leaving[(*row.block, row.cause)].append(row)
    # Later passes reach the factors that take their scale from another factor.
    for last_resort in (False, False, False, True):
        for node, paths in leaving.items():
            if node not in units and (unit := _unit(table, node, paths, units, last_resort)):
                units[node] = unit
    return units


def _unit(
    table: Table, node: Node, paths: list[Row], units: dict[Node, float], last_resort: bool
) -> float | None:
    variance = table.rows[table.variance_rows[node]]
    if variance.fixed and variance.value:
        return variance.value**0.5
    known = [(row, units[end]) for row in paths if (end := (*row.block, row.effect)) in units]
    if implied := [unit / abs(row.value) for row, unit in known if row.fixed]:
        return min(implied)
    for row in [*paths, variance]:
        for other in map(table.rows.__getitem__, table.parameters.get(row.parameter or "", ())):
            twin = (*other.block, other.cause)
            if other.op == row.op and twin in table.latents and twin in units:
                return units[twin]
    if not last_resort:
        return None
    return float(np.exp(np.mean(np.log([unit for _, unit in known])))) if known else 1.0


def distance_from_zero(table: Table, group: int, moments: Moments) -> float:
    """How many sds a group's observed variables lie from zero, at most.

    An intercept that is not sampled as a mean has to make up for that distance.
    """
    names = {
        name
        for block in table.blocks
        if block[0] == group
        for name in table.responses(block) + table.predictors(block)
    }
    return max(abs(moments.mean[name]) / moments.sd[name] for name in names)
