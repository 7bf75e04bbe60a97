"""Convert between the parameter table's values and the named variables of a fit's posterior.

`values` has one entry for each row of the table on its last axis. A posterior variable, such as
`loadings`, holds the rows of one kind.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymlfa.families.registry import FAMILY_PARAMETERS
from pymlfa.kernels.jit import Reals
from pymlfa.spec.expressions import NUMPY_FUNCTIONS, Functions, evaluate
from pymlfa.spec.table import Table

DERIVED = "derived"
DIMENSIONS = {
    "loadings": "loading",
    "regressions": "regression",
    "intercepts": "intercept",
    "thresholds": "threshold",
    "variances": "variance",
    "covariances": "covariance",
    "log_variances": "log_variance",
    **{parameter.variable: parameter.name for parameter in FAMILY_PARAMETERS.values()},
    "prior_means": "prior_mean",
    "prior_scales": "prior_scale",
    "reliabilities": "reliability",
    "misclassifications": "misclassification",
    "auxiliaries": "auxiliary",
    DERIVED: "definition",
}
"""Each posterior variable, with the name of its dimension."""


def rows_by_variable(table: Table) -> dict[str, list[int]]:
    """Return the positions of the table's rows that each posterior variable holds.

    Fixed rows stay out: their values are in the table, and they have no diagnostics.
    """
    by_kind: dict[str, list[int]] = {}
    for position, row in enumerate(table.rows):
        if not row.fixed:
            by_kind.setdefault(row.kind, []).append(position)
    return {name: by_kind[name] for name in DIMENSIONS if name in by_kind}


def coordinates(table: Table) -> dict[str, list[str]]:
    """Return the labels along each posterior variable's dimension."""
    coords = {
        DIMENSIONS[name]: [table.names[position] for position in positions]
        for name, positions in rows_by_variable(table).items()
    }
    if table.definitions:
        coords[DIMENSIONS[DERIVED]] = [definition.name for definition in table.definitions]
    return coords


def derive(table: Table, values: Any, functions: Functions = NUMPY_FUNCTIONS) -> list[Any]:
    """Compute the `:=` definitions from arrays or from PyTensor variables."""
    if not table.definitions:
        return []
    known = {label: values[..., position] for label, position in table.labels.items()}
    with np.errstate(all="ignore"):
        for definition in table.definitions:
            known[definition.name] = evaluate(definition.expression, known, functions)
    return [known[definition.name] for definition in table.definitions]


def derived_draws(table: Table, values: Reals) -> Reals:
    """Return the `:=` definitions along the last axis, for any leading axes of `values`."""
    result = np.empty((*values.shape[:-1], len(table.definitions)))
    for position, draws in enumerate(derive(table, values)):
        result[..., position] = draws
    return result


def to_variables(table: Table, values: Reals) -> dict[str, Reals]:
    """Split the table's values into posterior variables, and add the definitions."""
    variables = {name: values[..., rows] for name, rows in rows_by_variable(table).items()}
    if table.definitions:
        variables[DERIVED] = derived_draws(table, values)
    return variables


def to_values(table: Table, variables: Mapping[str, Reals]) -> Reals:
    """Join posterior variables and the fixed values into a value for every row of the table."""
    groups = rows_by_variable(table)
    values = np.empty((*variables[next(iter(groups))].shape[:-1], len(table.rows)))
    values[...] = [row.value for row in table.rows]
    for name, positions in groups.items():
        values[..., positions] = variables[name]
    return values
