"""Add the stated errors to the table, with what the data must supply for them."""

import math

import numpy as np

from pymlfa.data.columns import numbers, rows_named
from pymlfa.errors import DataError, ModelError
from pymlfa.factories.measurement.continuous import Stated
from pymlfa.factories.measurement.replicate_scales import check_replicate_scales
from pymlfa.factories.measurement.request import Request
from pymlfa.factories.measurement.rows import Rows
from pymlfa.spec.measurement import (
    BY_UNIT,
    ESTIMATED,
    EVERY_GROUP,
    FROM_RELIABILITY,
    ErrorPart,
    Measured,
    error_name,
)
from pymlfa.spec.priors import parse_prior
from pymlfa.spec.table import AUXILIARY
from pymlfa.structure.system.system import System


def add_errors(request: Request, rows: Rows, system: System) -> list[ErrorPart]:
    """Add the rows of reliabilities and replicates, and return the errors' covariances."""
    variables, parts = {variable.name: variable for variable in system.measurement.measured}, []
    for stated in (x for x in request.errors if set(x[:2]) <= set(request.with_errors)):
        part, variable = stated.part, variables[stated.first]
        if stated.kind == FROM_RELIABILITY:
            groups = request.misclassification.error_groups if stated.group != EVERY_GROUP else None
            category = groups.categories[stated.group] if groups else ""
            name = rows.add_reliability(variable, category, stated.value)
            part = part._replace(
                number=_observed_variance(system, variable, stated.group), source=name
            )
        elif stated.kind != BY_UNIT and isinstance(stated.value, str):
            part = part._replace(source=_add_uncertain(request, rows, stated, variable))
        parts.append(part)
    for name in request.replicates:
        variances = [x for x in request.errors if x.first == x.second == name]
        _check_replicates(system, variables[name], variances, request.drift)
        _compare_replicates(system, variables[name])
        row = rows.add_replicates(variables[name], request.drift, known=bool(variances))
        if not variances:
            parts.append(ErrorPart(name, name, EVERY_GROUP, ESTIMATED, source=row))
    return parts


def _add_uncertain(request: Request, rows: Rows, stated: Stated, variable: Measured) -> str:
    """Add the row of an error variance, covariance or correlation with a prior. Return its name."""
    first, second = error_name(stated.first), error_name(stated.second)
    if first == second:
        if stated.first in request.replicates:
            raise ModelError(
                f"The replicates of {stated.first!r} estimate its error variance. Give that a "
                f"prior in priors=, under the name '{first} ~~ {first}'."
            )
        return rows.add(first, "~~", first, level=variable.level, prior=stated.value)
    name, limit = f"cor({first}, {second})", 1.0
    if stated.kind == ESTIMATED:
        variances = (x.value for x in request.errors if x.first == x.second in stated[:2])
        name, limit = f"cov({first}, {second})", math.prod(map(float, variances)) ** 0.5
    if not abs(median := parse_prior(str(stated.value)).quantiles(0.5)[0]) < limit:
        raise ModelError(
            f"The prior {stated.value!r} for {name} must lie mostly between {-limit:.3g} and "
            f"{limit:.3g}."
        )
    key, prior = (name, AUXILIARY, ""), stated.value
    return rows.add(
        *key, level=variable.level, prior=prior, start=median, lower=-limit, upper=limit
    )


def _observed_variance(system: System, variable: Measured, error_group: int) -> float:
    """Return the variance over the units, pooled over any replicates."""
    rows = system.first_rows(variable.level)
    if system.data.survey:
        groups = range(len(system.table.groups))
        rows = np.concatenate([system.representative_rows((k, variable.level)) for k in groups])
    if error_group != EVERY_GROUP:
        rows = rows[system.errors.groups(variable.level)[rows] == error_group]
    columns = (system.data.values[name][rows] for name in variable.columns)
    observed = [values for x in columns if len(values := x[~np.isnan(x)]) > 1]
    if not any(map(np.ptp, observed)):
        where = "" if error_group == EVERY_GROUP else " in a category of error_by"
        raise DataError(
            f"{variable.name!r} is constant{where}, so a reliability gives it no error variance."
        )
    return float(sum(x.var() * len(x) for x in observed) / sum(len(x) - 1 for x in observed))


def _compare_replicates(system: System, variable: Measured) -> None:
    """Warn if the replicates seem to differ in scale.

    A cluster's measurements count once, beside the response of its first row.
    """
    units, values = system.first_rows(variable.level), system.data.values
    response = system.measurement.measured[0]
    check_replicate_scales(
        variable.name,
        {name: values[name][units] for name in variable.columns},
        None if variable == response else values[response.columns[0]][units],
    )


def _check_replicates(
    system: System, variable: Measured, variances: list[Stated], drift: bool
) -> None:
    """Require enough repeated units to estimate the error variance, or a stated one above 0."""
    observed = ~np.isnan([system.data.values[name] for name in variable.columns])
    for group, label in enumerate(system.table.groups):
        repeated = (observed.sum(axis=0) > 1)[system.rows_of((group, variable.level))].sum()
        if not variances and repeated <= (len(observed) - 1 if drift else 0):
            where = f" in the group {label!r}" if label else ""
            raise DataError(
                f"{repeated} units{where} have two measurements of {variable.name!r}, too few to "
                "estimate its error variance. State it in error_cov."
            )
    for stated in variances:
        by_unit = stated.kind == BY_UNIT
        exact = numbers(system.data.frame[stated.value]) == 0 if by_unit else stated.perfect
        if (exact := exact & observed.any(axis=0)).any():
            raise ModelError(
                f"{variable.name!r} has replicates, so its error variance must be above 0, and is "
                f"0 in {rows_named(system.data.frame.index, exact)}."
            )
