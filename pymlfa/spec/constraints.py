"""Apply the text's constraints (`==`, `<`, `>`) and definitions (`:=`) to the parameter table.

`a == b` ties two rows into one parameter, `a == 1` fixes a row, and `a > 0` becomes a bound. Any
other linear equation is solved for one of its parameters, whose rows then hold a weighted sum of
the others in `Row.terms`. The rest go to `nonlinear`, as do sums of variances or covariances.
"""

import graphlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pymlfa.errors import ModelError, UnsupportedError, listing, suggestion
from pymlfa.spec.defaults import PREDICTOR_MOMENT
from pymlfa.spec.equalities import merge_ties
from pymlfa.spec.expressions import CONSTANTS, names
from pymlfa.spec.linear import Linear, linear_form
from pymlfa.spec.nonlinear import check_auxiliaries, solve_constraint
from pymlfa.spec.program import Constraint, Definition, Program
from pymlfa.spec.table import Row, Table


def apply_constraints(table: Table, program: Program, ties: list[list[int]]) -> Table:
    """Return the table with its constraints applied and its definitions ordered.

    `ties` lists sets of rows that are already known to be equal. They are merged here too.
    """
    rows = list(table.rows)
    positions = _resolve_names(table, program)
    forms: dict[str, Linear | None] = {
        name: Linear({position: 1.0}) for name, position in positions.items()
    }
    definitions = _in_order(program.definitions)
    for definition in definitions:
        forms[definition.name] = linear_form(definition.expression, forms)
    equations, others = [], []
    for constraint in program.constraints:
        form = _difference(constraint, forms)
        weights = list(form.weights.items()) if form else []
        if form is None or (constraint.op != "=" and len(weights) > 1):
            others.append((constraint, form))
        elif constraint.op != "=":
            _bound(rows, constraint, form)
        elif len(weights) == 2 and weights[0][1] == -weights[1][1] and form.offset == 0:
            ties = [*ties, list(form.weights)]
        elif len(weights) == 1 and rows[weights[0][0]].free:
            position, weight = weights[0]
            rows[position] = rows[position].fix(-form.offset / weight + 0.0, "constraint")
        else:
            equations.append((constraint, form))
    for name, position in positions.items():
        if not rows[position].label:
            rows[position] = replace(rows[position], label=name)
    for definition in definitions:
        _require_labels(definition, rows, positions)
    table = merge_ties(replace(table, rows=tuple(rows), definitions=tuple(definitions)), ties)
    for constraint, form in equations:
        if any(_is_of_covariance_matrix(table, table.rows[position]) for position in form.weights):
            others.append((constraint, form))
        else:
            table = _eliminate(table, constraint, form)
    # An equation has fewer ways to be solved than an inequality, so it chooses first.
    for constraint, form in sorted(others, key=lambda pair: pair[0].op != "="):
        table = solve_constraint(table, constraint, form)
    check_auxiliaries(table)
    return table


def _is_of_covariance_matrix(table: Table, row: Row) -> bool:
    """Say whether a row's parameter is a variance or a covariance, in any row that shares it."""
    return any(table.rows[k].op == "~~" for k in table.parameters.get(row.parameter or "", ()))


def _resolve_names(table: Table, program: Program) -> dict[str, int]:
    """Return the row position for each label, or `.p1.`, in a constraint or definition."""
    defined: set[str] = set()
    for definition in program.definitions:
        if definition.name in defined or definition.name in table.labels:
            raise ModelError(
                definition.expression.token.place.point(
                    f"{definition.name!r} is already a label or a definition. Choose another name."
                )
            )
        defined.add(definition.name)
    expressions = [definition.expression for definition in program.definitions]
    expressions += [side for c in program.constraints for side in (c.left, c.right)]
    positions = {}
    for token in (token for expression in expressions for token in names(expression)):
        numbered = re.fullmatch(r"\.p([1-9][0-9]{0,6})\.", token.text)
        if token.text in table.labels:
            positions[token.text] = table.labels[token.text]
        elif numbered and table.composites:
            message = "With <~ the rows are not numbered as in lavaan. Use a label, as in a*x."
            raise UnsupportedError(token.place.point(message))
        elif numbered and int(numbered[1]) <= len(table.rows):
            positions[token.text] = int(numbered[1]) - 1
            if table.rows[positions[token.text]].rule == PREDICTOR_MOMENT:
                message = f"{token.text} is a moment of a predictor, which is not a parameter here."
                raise UnsupportedError(token.place.point(message))
        elif token.text not in defined and token.text not in CONSTANTS:
            hint = suggestion(token.text, [*table.labels, *defined])
            raise ModelError(
                token.place.point(
                    f"{token.text!r} is not a label.{hint} Label a parameter as in y ~ b*x, or "
                    f"declare one that only constraints use with new({token.text})."
                )
            )
    return positions


def _in_order(definitions: Sequence[Definition]) -> list[Definition]:
    """Return the definitions in the written order, or sorted if one reads a later one."""
    by_name = {definition.name: definition for definition in definitions}
    reads = {
        d.name: {token.text for token in names(d.expression)} & by_name.keys() for d in definitions
    }
    rank = {name: position for position, name in enumerate(by_name)}
    if all(rank[other] < rank[name] for name in reads for other in reads[name]):
        return list(definitions)
    try:
        sorter = graphlib.TopologicalSorter({name: sorted(reads[name]) for name in reads})
        return [by_name[name] for name in sorter.static_order()]
    except graphlib.CycleError as cycle:
        circle = cycle.args[1]
        message = f"The definitions {listing(circle[1:])} depend on themselves."
        raise ModelError(by_name[circle[0]].expression.token.place.point(message)) from None


def _require_labels(
    definition: Definition, rows: Sequence[Row], positions: Mapping[str, int]
) -> None:
    """Refuse a definition that calls a labelled parameter by its number, such as `.p1.`."""
    for token in names(definition.expression):
        if token.text in positions and rows[positions[token.text]].label != token.text:
            label = rows[positions[token.text]].label
            message = f"This parameter has the label {label!r}. Use that in a definition."
            raise ModelError(token.place.point(message))


def _difference(constraint: Constraint, forms: Mapping[str, Linear | None]) -> Linear | None:
    """Return a constraint's left side minus its right, as a linear form in row positions.

    It is None if the constraint is not linear.
    """
    left, right = (linear_form(side, forms) for side in (constraint.left, constraint.right))
    if left is None or right is None:
        return None
    form = left.plus(right, -1.0)
    if not form.weights or not np.isfinite([form.offset, *form.weights.values()]).all():
        raise ModelError(constraint.place.point("This constraint restricts no parameter."))
    return form


def _bound(rows: list[Row], constraint: Constraint, form: Linear) -> None:
    """Turn an inequality in one parameter into a bound on its row, in place."""
    ((position, weight),) = form.weights.items()
    row, bound = rows[position], -form.offset / weight + 0.0
    if (constraint.op == ">") == (weight > 0):
        rows[position] = replace(row, lower=max(row.lower, bound))
    else:
        rows[position] = replace(row, upper=min(row.upper, bound))


def _as_linear(row: Row) -> Linear:
    """Return a row's value as a linear form in the free parameters."""
    if row.parameter is not None:
        return Linear({row.parameter: 1.0})
    return Linear(dict(row.terms), row.value)


def _eliminate(table: Table, constraint: Constraint, form: Linear) -> Table:
    """Solve an equation for its first parameter without a prior or bounds, and substitute it."""
    equation = Linear({}, form.offset)
    for position, weight in form.weights.items():
        equation = equation.plus(_as_linear(table.rows[position]), weight)
    if not equation.weights:
        if abs(equation.offset) > 1e-9:
            raise ModelError(constraint.place.point("This constraint contradicts the others."))
        return table
    involved = {key: [table.rows[i] for i in table.parameters[key]] for key in equation.weights}
    unrestricted = [
        key
        for key, (row, *_) in involved.items()
        if not row.prior and np.isinf(row.lower) and np.isinf(row.upper)
    ]
    if not unrestricted:
        message = "One parameter of this constraint must be without a prior and bounds."
        raise UnsupportedError(constraint.place.point(message))

    def substitute(row: Row) -> Row:
        current = _as_linear(row)
        if unrestricted[0] not in current.weights:
            return row
        solved = current.plus(
            equation, -current.weights[unrestricted[0]] / equation.weights[unrestricted[0]]
        )
        return replace(row.fix(solved.offset, "constraint"), terms=tuple(solved.weights.items()))

    return table.with_rows(substitute(row) for row in table.rows)
