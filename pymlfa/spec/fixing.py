"""Fix the parameters that the `fixed=` argument names, in a finished table."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

from pymlfa.errors import ModelError
from pymlfa.spec.selection import select_rows
from pymlfa.spec.table import Row, Table
from pymlfa.spec.varying import RANDOM_SCALE

RULE = "fixed"


def fix_values(table: Table, fixed: Mapping[str, float] | None) -> Table:
    """Fix the named parameters at their values.

    A factor that so gets a fixed nonzero loading has its default unit variance freed, unless that
    is named too.
    """
    if fixed is not None and not isinstance(fixed, Mapping):
        raise ModelError("fixed must be a mapping, such as {'f =~ x2': 0.8}.")
    values: dict[str | None, float] = {}
    named: set[int] = set()
    for key, value in (fixed or {}).items():
        if not isinstance(key, str) or not isinstance(value, Real) or not math.isfinite(value):
            raise ModelError(f"fixed must map names to numbers, and has {key!r}: {value!r}.")
        positions = select_rows(table, key, "In fixed,")[1]
        if not positions:
            raise ModelError(f"In fixed, {key!r} matches no parameter. Remove it.")
        named.update(positions)
        for row in map(table.rows.__getitem__, positions):
            earlier = values.setdefault(row.parameter, float(value)) if row.free else row.value
            is_allowed = math.isclose(earlier, value) and row.lower <= value <= row.upper
            if row.terms or row.expression or not is_allowed:
                raise ModelError(
                    f"{table.name(row)!r} cannot be fixed at {value:g}: another value, a bound or "
                    "a constraint decides it. Use the scaling of the model that the value is from."
                )
    scaled = {
        (*row.block, row.lhs) for row in table.rows if row.op == "=~" and values.get(row.parameter)
    }

    needless = {
        position
        for position, row in enumerate(table.rows)
        if row.rule in ("std_lv", RANDOM_SCALE) and (*row.block, row.lhs) in scaled
    } - named
    # Equal variances are released together, or not at all.
    ties_kept_fixed = {row.tie for k, row in enumerate(table.rows) if k not in needless} - {None}
    parameter_of_tie: dict[int, str] = {}

    def updated(position: int, row: Row) -> Row:
        if row.parameter in values:
            return row.fix(values[row.parameter], RULE)
        if position in needless and row.tie not in ties_kept_fixed:
            name = table.name(row)
            parameter = name if row.tie is None else parameter_of_tie.setdefault(row.tie, name)
            return replace(row.release(RULE), parameter=parameter)
        known = sum(weight * values[key] for key, weight in row.terms if key in values)
        terms = tuple(term for term in row.terms if term[0] not in values)
        return replace(row, value=row.value + known, terms=terms) if row.terms else row

    return table.with_rows(updated(*pair) for pair in enumerate(table.rows)) if values else table
