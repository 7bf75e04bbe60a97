"""Turn rows of the parameter table into the terms and covariances of a system of equations.

A `Term` is a coefficient times error-free columns times variables. An `Atom` is one of the
predictors in a product as a formula writes it: a column, a category's dummy, or a function of a
column.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

from pymlfa.spec.measurement import Atom, logit_name
from pymlfa.spec.table import Row, Table
from pymlfa.structure.system.description import Term, Variable


def dummy_names(table: Table, column: str) -> list[str]:
    """Name the dummy of every category of a column, or none if it holds numbers.

    A nominal response has none either: those names are its parts', and its category is no unknown.
    """
    described = table.described(column)
    if described is None or described.parts(column):
        return []
    return [Atom(column, label).source for label in described.categories]


def logit_names(table: Table, column: str) -> list[str]:
    """Name the log odds of every category of a column but the first."""
    described = table.described(column)
    return [logit_name(column, label) for label in described.categories[1:]] if described else []


def expand_atoms(table: Table, atoms: Sequence[Atom], level: int) -> Iterator[Term]:
    """Write a product of predictors as a sum of terms without a coefficient.

    There are several where a categorical true value enters by its numeric codes, since it is the
    sum of each code times its category's dummy. `level` is that of the equation.
    """
    uncertain = table.measurement.uncertain if table.measurement else {}
    columns = tuple(atom for atom in atoms if atom.variable not in uncertain)
    choices = []
    for atom in (atom for atom in atoms if atom.variable in uncertain):
        its_level, described = uncertain[atom.variable].level, table.described(atom.variable)
        if described is None or atom.category is not None:
            choices.append([(1.0, Variable(its_level, atom.source))])
        else:
            coded = zip(described.codes, dummy_names(table, atom.variable), strict=True)
            choices.append([(code, Variable(its_level, dummy)) for code, dummy in coded if code])
    for chosen in itertools.product(*choices):
        weight = float(math.prod(code for code, _ in chosen))
        yield Term(None, tuple(variable for _, variable in chosen), (columns, level), weight)


def with_coefficient(table: Table, position: int, products: Iterable[Term]) -> Iterator[Term]:
    """Multiply terms by the fixed coefficient in a table row, unless that is 0."""
    if not table.rows[position].zero:
        yield from (term._replace(row=position) for term in products)


def with_variable(variable: Variable, products: Iterable[Term]) -> Iterator[Term]:
    """Multiply terms by a variable, such as a random coefficient."""
    return (term._replace(variables=(variable, *term.variables)) for term in products)


def covariance_rows(
    rows: Iterable[tuple[int, Row]], variable: Callable[[int, str], Variable]
) -> dict[tuple[Variable, Variable], int]:
    """Map each pair of variables to its `~~` row, unless that is fixed at 0.

    `variable` gives the `Variable` for a level and a name.
    """
    positions = {}
    for position, row in rows:
        if row.op == "~~" and not row.zero:
            first, second = variable(row.level, row.lhs), variable(row.level, row.rhs)
            positions[first, second] = positions[second, first] = position
    return positions
