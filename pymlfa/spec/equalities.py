"""Decide which rows of the table are one parameter, by labels, `equal()` and `group_equal`.

A *tie* is a list of row positions that must be equal. Overlapping ties are merged, and each
resulting set becomes one free parameter, or is fixed if any of its rows is.
"""

from collections.abc import Sequence
from dataclasses import replace

from scipy.cluster.hierarchy import DisjointSet

from pymlfa.errors import ModelError, listing, suggestion
from pymlfa.families.registry import FAMILY_PARAMETERS
from pymlfa.spec.defaults import PREDICTOR_MOMENT, Conventions
from pymlfa.spec.table import COMPOSITE, LOG_VARIANCE, Row, Table
from pymlfa.spec.tokens import compact, located

GROUP_CLASSES = (
    "loadings",
    "intercepts",
    "thresholds",
    *(parameter.variable.replace("_", ".") for parameter in FAMILY_PARAMETERS.values()),
    "means",
    "regressions",
    "residuals",
    "residual.covariances",
    "lv.variances",
    "lv.covariances",
    "composite.weights",
    "log.variances",
)
"""The names that `group_equal` accepts, as in lavaan's `group.equal`."""


def read_group_equal(names: Sequence[str]) -> frozenset[str]:
    """Return the classes that `group_equal` names, with "all" expanded. Refuse unknown ones."""
    classes = {name.replace("_", ".") for name in names}
    for name in sorted(classes - {*GROUP_CLASSES, "all"}):
        raise ModelError(
            f"group_equal has no class {name!r}.{suggestion(name, GROUP_CLASSES)} "
            f"The classes are {listing(GROUP_CLASSES, most=len(GROUP_CLASSES))} and 'all'."
        )
    return frozenset(GROUP_CLASSES if "all" in classes else classes)


def class_of(table: Table, row: Row) -> str:
    """Return the row's class in lavaan's vocabulary, such as "residuals" or "lv.variances"."""
    if row.op == LOG_VARIANCE and not row.rhs:
        return class_of(table, replace(row, op="~~", rhs=row.lhs))
    if row.op not in ("~1", "~~"):
        return row.kind.replace("_", ".")
    latent = table.is_latent(row.block, row.lhs)
    if row.op == "~1":
        return "means" if latent else "intercepts"
    if row.is_variance:
        return "lv.variances" if latent else "residuals"
    return "lv.covariances" if latent else "residual.covariances"


def group_class(table: Table, row: Row) -> str:
    """Return the row's class for `group_equal`.

    A composite's weights do not count as regressions. Nor does the automatic regression that stands
    in for a composite's covariance with a factor.
    """
    if row.op == "~" and row.rule == COMPOSITE:
        return "lv.covariances"
    weight = row.op == "~" and (*row.block, row.lhs) in table.composites
    return "composite.weights" if weight else class_of(table, row)


def partial_names(table: Table, row: Row) -> set[str]:
    """Return the names, without spaces, by which `group_partial` may refer to a row."""
    return {compact("".join(same.key)) for same in table.spellings(row)}


def automatic_name(row: Row) -> str:
    """Return lavaan's name for a row, such as `f=~x2.g2`, which `equal()` refers to."""
    group = f".g{row.group + 1}" if row.group else ""
    level = f".l{row.level + 1}" if row.level else ""
    return compact("".join(row.key)) + group + level


def find_ties(table: Table, conventions: Conventions) -> list[list[int]]:
    """Return the sets of rows that labels and `group_equal` make equal."""
    by_name = {automatic_name(row): position for position, row in enumerate(table.rows)}
    first_group = _rows_equal_over_groups(table, conventions)
    sets: dict[object, list[int]] = {}
    for position, row in enumerate(table.rows):
        key: object = position
        if row.label:
            key = row.label
        elif (row.level, row.key) in first_group:
            key = (row.level, row.key)
        sets.setdefault(key, []).append(position)
    ties = list(sets.values())
    ties += [[by_name[name], sets[name][0]] for name in table.labels if name in by_name]
    return [tie for tie in ties if len(tie) > 1]


def _rows_equal_over_groups(
    table: Table, conventions: Conventions
) -> set[tuple[int, tuple[str, str, str]]]:
    """Return the level and (lhs, op, rhs) of the rows in `group_equal`, less `group_partial`."""
    rows = [row for row in table.rows if row.group == 0 and row.rule != PREDICTOR_MOMENT]
    partial = set(map(compact, conventions.group_partial))
    known = {name for row in rows for name in partial_names(table, row)}
    for name in sorted(partial - known):
        hint = suggestion(name, known)
        if name.rpartition("[")[0] in known:
            hint = " It applies to all groups, so leave out the group in brackets."
        raise ModelError(f"group_partial names {name!r}, which is not in the model.{hint}")
    return {
        (row.level, row.key)
        for row in rows
        if group_class(table, row) in conventions.group_equal
        if not partial_names(table, row) & partial
    }


def merge_ties(table: Table, ties: Sequence[Sequence[int]]) -> Table:
    """Name the free parameters, and give tied rows one value, one prior and the same bounds."""
    rows = list(table.rows)
    for members in connected_sets(len(rows), ties):
        for position, row in zip(members, _merge(table, members), strict=True):
            rows[position] = row
    return table.with_rows(rows)


def connected_sets(size: int, links: Sequence[Sequence[int]]) -> list[list[int]]:
    """Partition `range(size)` so that the members of each link stay together."""
    sets = DisjointSet(range(size))
    for link in links:
        for item in link[1:]:
            sets.merge(int(link[0]), int(item))
    return [sorted(subset) for subset in sets.subsets()]


def _merge(table: Table, members: list[int]) -> list[Row]:
    """Return a set of equal rows with one value or one parameter. Refuse them if they conflict."""
    rows = [table.rows[position] for position in members]
    values = sorted({row.value for row in rows if not row.free})
    priors = sorted({"".join(row.prior.split()): row.prior for row in rows if row.prior}.values())
    for what, distinct in (("fixed values", values), ("priors", priors)):
        if len(distinct) > 1:
            names = listing(table.name(row) for row in rows)
            message = f"{names} are equal, but have different {what}: {listing(distinct)}."
            raise ModelError(located(rows[-1].place, message))
    lower, upper = max(row.lower for row in rows), min(row.upper for row in rows)
    if lower > upper or (not lower <= values[0] <= upper if values else lower == upper):
        fixed = f"is fixed at {values[0]:g}, outside" if values else "has no room between"
        message = f"{table.name(rows[0])!r} {fixed} its bounds, {lower:g} and {upper:g}."
        raise ModelError(located(rows[0].place, message))
    if values:
        rows = [row.fix(values[0], "equality") if row.free else row for row in rows]
        return [replace(row, tie=members[0]) for row in rows] if len(rows) > 1 else rows
    starts = [row.start for row in rows if row.start is not None]
    return [
        replace(
            row,
            parameter=table.name(rows[0]),
            lower=lower,
            upper=upper,
            prior=priors[0] if priors else "",
            start=starts[0] if starts else None,
        )
        for row in rows
    ]
