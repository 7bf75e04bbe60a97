"""Find every parameter's true value for `simulate`, from the model text and from `values=`.

A row of the parameter table is one loading, path, variance or the like. A "marker" is the loading
that is fixed by default to set a factor's scale, and it may be given another value here.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

from pymlfa.errors import ModelError
from pymlfa.families.registry import FAMILY_PARAMETERS
from pymlfa.kernels.jit import Reals
from pymlfa.spec.expressions import quoted
from pymlfa.spec.nonlinear import ORDER
from pymlfa.spec.selection import NAMED, select_rows
from pymlfa.spec.table import MARKER, Table
from pymlfa.spec.tokens import located
from pymlfa.spec.validity import check_distribution
from pymlfa.structure.blocks import fill_rows


def true_values(table: Table, values: Mapping[str, float] | None) -> tuple[Table, Reals]:
    """Return the table with any markers at their stated values, and the value of each row."""
    stated = {k: row.start for k, row in enumerate(table.rows) if row.start is not None}
    stated |= _values_from_argument(table, values)
    table = table.with_rows(
        row.fix(stated[k], MARKER) if row.fixed and row.rule == MARKER and k in stated else row
        for k, row in enumerate(table.rows)
    )
    free = {key: _free_value(table, rows, stated) for key, rows in table.parameters.items()}
    for key in (key for key in free if table.rows[table.home_row(key)].rule == ORDER):
        free[key] = _gap(table, free, key, stated)
    values_by_row = fill_rows(table, free)
    for position, value in stated.items():
        row = table.rows[position]
        if not (
            math.isclose(values_by_row[position], value, abs_tol=1e-9)
            and row.lower <= value <= row.upper
        ):
            raise ModelError(
                f"{table.name(row)!r} cannot be {value:g}: a fixed value, a bound or a constraint "
                "rules that out."
            )
    rows = zip(table.rows, values_by_row, strict=True)
    check_distribution(table.with_rows(replace(x.fix(y, x.rule), terms=()) for x, y in rows))
    return table, values_by_row


def _gap(table: Table, free: dict[str, float], key: str, stated: dict[int, float]) -> float:
    """Return the gap of an order constraint that gives its row the stated value."""
    position = table.home_row(key)
    if position in stated:
        return stated[position]
    ordered = [k for k, x in enumerate(table.rows) if quoted(key) in x.expression and k in stated]
    if not ordered:
        raise ModelError(f"Give both sides of {table.rows[position].lhs!r} a value in values=.")
    # Rows in a chain of orders count from their stated values, whose own gaps may not be set yet.
    known = table.with_rows(
        x.fix(stated[k], x.rule) if x.expression and k in stated and k not in ordered else x
        for k, x in enumerate(table.rows)
    )
    at_0, at_1 = (fill_rows(known, free | {key: gap})[ordered[0]] for gap in (0.0, 1.0))
    # The wrong order gives 0, and the caller finds that the stated value is then impossible.
    return max((stated[ordered[0]] - at_0) / (at_1 - at_0), 0.0)


def _values_from_argument(table: Table, values: Mapping[str, float] | None) -> dict[int, float]:
    """Return the value that `values` gives to each row, by position. The more specific key wins.

    A class, such as "loadings", does not apply to fixed rows other than markers.
    """
    if not isinstance(values, Mapping | None):
        raise ModelError("values must be a mapping, such as {'f =~ x2': 0.8}.")
    ranked: list[tuple[int, int, float]] = []
    for key, value in (values or {}).items():
        if not isinstance(key, str) or not isinstance(value, Real) or not math.isfinite(value):
            raise ModelError(f"values must map names to numbers, and has {key!r}: {value!r}.")
        rank, positions = select_rows(table, key, "In values,")
        open_rows = [k for k in positions if table.rows[k].free or table.rows[k].rule == MARKER]
        is_class = rank < NAMED - 1
        if is_class:
            positions = open_rows
        if not positions:
            raise ModelError(f"In values, {key!r} matches no parameter without a value. Remove it.")
        ranked += [(rank, position, float(value)) for position in positions]
    return {position: value for _, position, value in sorted(ranked)}


def _free_value(table: Table, positions: list[int], stated: dict[int, float]) -> float:
    """Return the value of the free parameter that the rows at `positions` share.

    If none is stated, a variance is 1 and anything else is 0. But a term that the user wrote, or a
    family's own parameter, must have a stated value.
    """
    for position in positions:
        if position in stated:
            return stated[position]
    for row in (table.rows[position] for position in positions):
        if row.written or row.op in FAMILY_PARAMETERS:
            before = "Write one before it, as in 0.5*x, or give" if row.written else "Give"
            message = f"{table.name(row)!r} has no value. {before} it in values=."
            raise ModelError(located(row.place, message))
    return float(table.rows[positions[0]].is_variance)
