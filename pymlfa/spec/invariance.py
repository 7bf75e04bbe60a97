"""Handle partial invariance: a marker in `group_partial`, and group options without effect.

A marker is the loading that is fixed at 1 to set a factor's scale. It can be freed in the later
groups only while another loading, equal across the groups, still sets that scale.
"""

from pymlfa.errors import listing
from pymlfa.spec.defaults import Context, Conventions
from pymlfa.spec.equalities import GROUP_CLASSES, group_class, partial_names
from pymlfa.spec.table import MARKER, Row, Table
from pymlfa.spec.tokens import compact

_EXEMPT_MARKER = "group_partial"
"""The rule that frees a marker in a group after the first."""

# A covariance that the model lacks is 0 in every group, which is the equality that was asked for.
_EQUAL_WHEN_ABSENT = {"residual.covariances", "lv.covariances"}
_HINTS = {
    "thresholds": " Items that hold numbers have thresholds only if ordered= names them.",
    "regressions": " A composite's weights are the class 'composite.weights'.",
}


def free_partial_markers(rows: list[Row], context: Context) -> list[Row]:
    """Free a marker that `group_partial` exempts in the groups after the first, as lavaan does.

    The factor's other equal loadings then carry its scale over. See `restore_needed_markers`.
    """
    conventions = context.conventions
    if not context.copied_group or "loadings" not in conventions.group_equal:
        return rows
    partial = set(map(compact, conventions.group_partial))
    return [
        row.release(_EXEMPT_MARKER)
        if row.rule == MARKER
        and row.op == "=~"
        and row.lhs != row.rhs
        and compact("".join(row.key)) in partial
        else row
        for row in rows
    ]


def restore_needed_markers(table: Table, constrained: Table) -> Table:
    """Fix a freed marker again where no other loading carries its factor's scale.

    A loading carries it if it is not zero, and equals the same loading of an earlier group.
    `constrained` is the table with its ties and constraints applied, which tell that.
    """
    rows = list(table.rows)
    first_group = {(row.level, row.key): row for row in rows if row.group == 0}
    earliest_group: dict[object, int] = {}
    scaled_otherwise = set()
    for row in constrained.rows:
        if row.op == "=~" and not row.zero:
            loading = (row.level, row.key, row.parameter, row.value, row.terms)
            if earliest_group.setdefault(loading, row.group) < row.group:
                scaled_otherwise.add((row.block, row.lhs))
    for position, row in enumerate(constrained.rows):
        if row.rule == _EXEMPT_MARKER and row.free and (row.block, row.lhs) not in scaled_otherwise:
            rows[position] = rows[position].fix(first_group[row.level, row.key].value, MARKER)
    return table.with_rows(rows)


def note_idle_options(table: Table, conventions: Conventions, copied: bool) -> list[str]:
    """Return notices for the entries of `group_equal` and `group_partial` that change nothing.

    `copied` says that the groups share one text, and have no `group:` blocks.
    """
    equal, notices = conventions.group_equal, []
    if len(table.groups) == 1:
        return ["The data have one group, so group_equal has no effect."] if equal else []
    if equal != set(GROUP_CLASSES):
        present = {group_class(table, row) for row in table.rows}
        for name in sorted(equal - present - _EQUAL_WHEN_ABSENT):
            hint = _HINTS.get(name, "") if name != "regressions" or table.composites else ""
            notices.append(
                f"{name!r} in group_equal has no effect, since the model has none. Remove it.{hint}"
            )
    for name in conventions.group_partial:
        by_level: dict[int, list[Row]] = {}
        for row in table.rows:
            if compact(name) in partial_names(table, row):
                by_level.setdefault(row.level, []).append(row)
        reasons = [_why_idle(table, rows, equal, copied) for rows in by_level.values()]
        if reasons and all(reasons):
            notices.append(f"{name!r} in group_partial has no effect. {reasons[-1]}")
    return notices


def _why_idle(table: Table, rows: list[Row], equal: frozenset[str], copied: bool) -> str:
    """Return why a `group_partial` entry had no effect, or "" if it had one.

    `rows` are the entry's rows at one level, one for each group.
    """
    first, kind = rows[0], group_class(table, rows[0])
    if kind not in equal:
        return (
            f"It is one of the {kind!r}, which group_equal does not list. Add them, or remove it."
        )
    if len({(row.parameter, row.value, row.terms) for row in rows}) > 1 or len(rows) == 1:
        return ""
    if first.free or any(row.rule == "equality" for row in rows):
        labels = listing(dict.fromkeys(row.label for row in rows if row.label))
        cause = f"Its label {labels}" if labels else "A constraint"
        return f"{cause} keeps it equal. Give it a label for each group, and no constraint."
    if copied and first.op == "=~" and first.rule == MARKER:
        return (
            f"It stays fixed, since no loading of {first.lhs!r} is left equal to carry the "
            "factor's scale across the groups. Remove it."
        )
    values = ", ".join([f"{first.value:g}", *["NA"] * (len(rows) - 1)])
    modifier = f"c({values})* before it" if copied else "NA* before it in their blocks"
    return (
        f"It is fixed at {first.value:g} in every group. To free it in the groups after the "
        f"first, write {modifier}."
    )
