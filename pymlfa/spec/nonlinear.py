"""Impose nonlinear equations and inequalities, by making one parameter a function of the others.

`a == f(b, c)` leaves `a` no parameter of its own: its rows hold the text of f in `Row.expression`.
`a > b` becomes `a == b + gap`, where the gap is a new parameter above 0, so the sampler meets no
wall. Gaps, and the names that `new()` declares, are auxiliary parameters: rows of the table that
belong to no variable.
"""

import graphlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymlfa.errors import ModelError, UnsupportedError
from pymlfa.spec.expressions import NUMPY_FUNCTIONS, Call, Functions, Leaf, evaluate, parts, quoted
from pymlfa.spec.linear import Linear
from pymlfa.spec.program import Constraint
from pymlfa.spec.table import AUXILIARY, UNITLESS, Row, Table
from pymlfa.spec.tokens import located

ORDER = "order"
"""The rule of the gap that keeps two parameters in order."""

_WITHOUT_GRADIENT = ("pnorm", "qnorm")
"""The sampler's arithmetic lacks these functions."""


def solve_constraint(table: Table, constraint: Constraint, form: Linear | None) -> Table:
    """Return the table in which the constraint determines one of its parameters.

    `form` is its left side less its right, in row positions, if that is linear.
    """
    gap = ""
    if constraint.op != "=":
        greater, lesser = constraint.texts[:: 1 if constraint.op == ">" else -1]
        name = f"{greater} - {lesser}" if lesser.isidentifier() else f"{greater} - ({lesser})"
        row = Row(name, AUXILIARY, "", lower=0.0, rule=ORDER, place=constraint.place)
        if table.name(row) in table.names:
            return table
        table = table.with_rows([*table.rows, replace(row, parameter=table.name(row))])
        gap = quoted(table.name(row))

    for position, expression in _solutions(table, constraint, form, gap):
        if _may_be_determined(table, row := table.rows[position]):
            solved = table.with_rows(
                replace(x.fix(0.0, "constraint"), expression=expression)
                if x.parameter == row.parameter
                else x
                for x in table.rows
            )
            if _has_no_circle(solved):
                _require_gradient(solved, constraint)
                return solved
    raise UnsupportedError(
        constraint.place.point(
            "This constraint cannot be solved for a parameter. Write it as a == f(b, c) or "
            "a > f(b, c), where a is free, has no prior or bound, is not determined by another "
            "constraint, and does not enter f."
        )
    )


def _solutions(
    table: Table, constraint: Constraint, form: Linear | None, gap: str
) -> Iterator[tuple[int, str]]:
    """Yield each row for which the constraint can be solved, with the solution as text.

    The greater side of an inequality comes first, since a variance then stays positive.
    """
    left, right = constraint.texts
    plus, minus = (f" + {gap}", f" - {gap}") if gap else ("", "")
    if constraint.op == "<":
        plus, minus = minus, plus
    sides = [(constraint.left, right + plus), (constraint.right, left + minus)]
    for side, solution in sides[:: -1 if constraint.op == "<" else 1]:
        if isinstance(side, Leaf) and side.token.text in table.labels:
            yield table.labels[side.token.text], solution
    if form is None:
        return
    for position, weight in form.weights.items():
        others = "".join(
            f" + {-other_weight!r}*{quoted(table.rows[other].label)}"
            for other, other_weight in form.weights.items()
            if other != position
        )
        yield position, f"({0.0 - form.offset!r}{others}{plus}) / {weight!r}"


def _may_be_determined(table: Table, row: Row) -> bool:
    """Say whether a row can give up its parameter, which nothing else must restrict."""
    in_linear_constraint = any(key == row.parameter for x in table.rows for key, _ in x.terms)
    if not row.free or row.prior or row.is_bounded or in_linear_constraint:
        return False
    # A family's parameter has a range of its own, which an expression could leave.
    ops = (table.rows[position].op for position in table.parameters[row.parameter or ""])
    return all(op == AUXILIARY or op not in UNITLESS for op in ops)


def _has_no_circle(table: Table) -> bool:
    try:
        return bool(table.expressions)
    except graphlib.CycleError:
        return False


def _require_gradient(table: Table, constraint: Constraint) -> None:
    for part in (part for expression in table.expressions.values() for part in parts(expression)):
        if isinstance(part, Call) and part.token.text in _WITHOUT_GRADIENT:
            message = f"A constraint cannot use {part.token.text}(). It can use plogis and qlogis."
            raise UnsupportedError(constraint.place.point(message))


def check_auxiliaries(table: Table) -> None:
    """Refuse an auxiliary parameter that nothing uses, and a variance that defines itself."""
    for position, row in enumerate(table.rows):
        if row.op == AUXILIARY and position not in table.in_expressions:
            in_linear_constraint = row.terms or row.parameter in table.constrained
            is_shared = len(table.parameters.get(row.parameter or "", ())) > 1
            if row.free and not (in_linear_constraint or is_shared):
                message = f"No constraint uses {row.lhs!r}. Remove it, or define it with :=."
                raise ModelError(located(row.place, message))
    # A free covariance is a correlation times two sds, so those must be known before it is.
    free = {k for k, row in enumerate(table.rows) if row.is_covariance and row.free}
    for variance in {k for position in free for k in table.variance_pair(table.rows[position])}:
        if table.rows[variance].expression and free & table.read_by([variance]):
            raise UnsupportedError(
                f"{table.names[variance]!r} has a free covariance, so a constraint cannot compute "
                "it from a free covariance. Solve the constraint for the covariance instead."
            )


def constrained_values(
    table: Table, value_at: Callable[[int], Any], functions: Functions = NUMPY_FUNCTIONS
) -> dict[int, Any]:
    """Compute the rows that have an expression, by position, from the other rows' values.

    Those may be numbers, arrays, tensors or symbols, for which `functions` must work.
    """
    computed: dict[int | str, Any] = {}
    with np.errstate(all="ignore"):
        for key, expression in table.expressions.items():
            inputs: Mapping[str, Any] = {
                name: computed[source] if source in computed else value_at(int(source))
                for name, source in table.sources(expression).items()
            }
            computed[key] = evaluate(expression, inputs, functions)
    return {key: value for key, value in computed.items() if isinstance(key, int)}
