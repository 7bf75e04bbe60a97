"""Add the stated errors to the table, with what the data must supply for them."""

import numpy as np

from pymlfa.data.columns import numbers, rows_named
from pymlfa.errors import DataError, ModelError
from pymlfa.factories.measurement.categorical import check_prevalence
from pymlfa.factories.measurement.continuous import Stated
from pymlfa.factories.measurement.replicate_scales import check_replicate_scales
from pymlfa.factories.measurement.request import Request
from pymlfa.factories.measurement.rows import Rows
from pymlfa.spec.regression import (
    BY_UNIT,
    ESTIMATED,
    EVERY_GROUP,
    FROM_RELIABILITY,
    ErrorPart,
    Measured,
)
from pymlfa.structure.regression.structure import Structure


def add_errors(request: Request, rows: Rows, seen: Structure) -> list[ErrorPart]:
    variables, parts = {own.name: own for own in seen.regression.measured}, []
    for own in (own for own in request.errors if set(own[:2]) <= set(request.erring)):
        part, variable = own.part, variables[own.first]
        if own.kind == FROM_RELIABILITY:
            groups = request.error_groups if own.group != EVERY_GROUP else None
            name = rows.add_reliability(
                variable, groups.categories[own.group] if groups else "", own.value
            )
            part = part._replace(number=_observed_variance(seen, variable, own.group), source=name)
        parts.append(part)
    for name in request.replicates:
        stated = [own for own in request.errors if own.first == own.second == name]
        _check_replicates(seen, variables[name], stated, request.drift)
        _compare_replicates(seen, variables[name])
        row = rows.add_replicates(variables[name], request.drift, known=bool(stated))
        if not stated:
            parts.append(ErrorPart(name, name, EVERY_GROUP, ESTIMATED, source=row))
    for name, (described, matrix) in request.matrices.items():
        rows.add_matrix(variables[name], described.categories, matrix)
        codes = seen.table.column_codes(seen.data.values, name)
        counts = described.category_counts(codes[seen.first_rows(variables[name].level)])
        check_prevalence(name, described.categories, matrix, counts)
    return parts


def _observed_variance(seen: Structure, variable: Measured, group: int) -> float:
    """Over units, and pooled over replicates."""
    rows = seen.first_rows(variable.level)
    if group != EVERY_GROUP:
        rows = rows[seen.errors.groups(variable.level)[rows] == group]
    columns = (seen.data.values[name][rows] for name in variable.columns)
    shown = [own for x in columns if len(own := x[~np.isnan(x)]) > 1]
    if not any(map(np.ptp, shown)):
        where = " in a category of error_by" * (group != EVERY_GROUP)
        raise DataError(
            f"{variable.name!r} is constant{where}, so a reliability gives it no error variance."
        )
    return float(sum(own.var() * len(own) for own in shown) / sum(len(own) - 1 for own in shown))


def _compare_replicates(structure: Structure, variable: Measured) -> None:
    """A cluster's measurements count once, beside the response of its first row."""
    units, values = structure.first_rows(variable.level), structure.data.values
    response = values[structure.response.columns[0]][units]
    check_replicate_scales(
        variable.name,
        {name: values[name][units] for name in variable.columns},
        None if variable == structure.response else response,
    )


def _check_replicates(
    seen: Structure, variable: Measured, stated: list[Stated], drift: bool
) -> None:
    shown = ~np.isnan([seen.data.values[name] for name in variable.columns])
    repeated = (shown.sum(axis=0) > 1)[seen.first_rows(variable.level)].sum()
    if not stated and repeated <= drift * (len(shown) - 1):
        raise DataError(
            f"{repeated} units have two measurements of {variable.name!r}, too few to estimate its "
            "error variance. State it in error_cov."
        )
    for own in stated:
        exact = numbers(seen.data.frame[own.value]) == 0 if own.kind == BY_UNIT else own.perfect
        if (exact := exact & shown.any(axis=0)).any():
            raise ModelError(
                f"{variable.name!r} has replicates, so its error variance must be above 0, and is "
                f"0 in {rows_named(seen.data.frame.index, exact)}."
            )
