"""The named posterior variables, and their relation to the table's rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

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
    "dispersions": "dispersion",
    "prior_scales": "prior_scale",
    "reliabilities": "reliability",
    "misclassifications": "misclassification",
    DERIVED: "definition",
}


def rows_by_variable(table: Table) -> dict[str, list[int]]:
    """Fixed rows stay out: their values are in the table, and they have no diagnostics."""
    found: dict[str, list[int]] = {}
    for position, row in enumerate(table.rows):
        if not row.fixed:
            found.setdefault(row.kind, []).append(position)
    return {name: found[name] for name in DIMENSIONS if name in found}


def coordinates(table: Table) -> dict[str, list[str]]:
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
    result = np.empty((*values.shape[:-1], len(table.definitions)))
    for position, draws in enumerate(derive(table, values)):
        result[..., position] = draws
    return result


def to_variables(table: Table, values: Reals) -> dict[str, Reals]:
    variables = {name: values[..., rows] for name, rows in rows_by_variable(table).items()}
    if table.definitions:
        variables[DERIVED] = derived_draws(table, values)
    return variables


def to_values(table: Table, variables: Mapping[str, Reals]) -> Reals:
    groups = rows_by_variable(table)
    values = np.empty((*variables[next(iter(groups))].shape[:-1], len(table.rows)))
    values[...] = [row.value for row in table.rows]
    for name, positions in groups.items():
        values[..., positions] = variables[name]
    return values
