"""Sample an item's thresholds as a location and gaps, and report them as they were asked for.

In the *working* table, which is sampled, each threshold but a central one holds its signed distance
from a threshold nearer the centre. These gaps keep the thresholds in order by construction. Where
the model allows, the central threshold is then fixed at 0 and the item's intercept freed in its
place, so that the location is sampled like any other response's mean.

A threshold that a prior, a bound or a constraint refers to is sampled as it is, with density 0
where it is out of order. Rows are given by their positions, which are the same in both tables.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymlfa.kernels.jit import Ints, Reals
from pymlfa.spec.equalities import connected_sets
from pymlfa.spec.table import THRESHOLD, Row, Table

GAP = "gap"
"""The rule of the working rows that this module changes."""

type Item = tuple[int, str]
"""A group and a categorical response."""


@dataclass(frozen=True)
class ThresholdTransform:
    """The user's table, the working table, and the linear map between their values."""

    reported: Table
    working: Table
    inner: dict[int, int] = field(default_factory=dict)
    """For each gap's row, the row of the threshold that it is measured from."""
    origins: dict[int, int] = field(default_factory=dict)
    """For each row of a shifted item, the working intercept to subtract from it in the report."""
    centres: dict[Item, int] = field(default_factory=dict)
    """For each shifted item, the row of the threshold that is 0 in the working table."""

    def chain(self, row: int) -> list[int]:
        """Return the working rows whose sum is a threshold: its gap, and those further in."""
        return [row, *self.chain(self.inner[row])] if row in self.inner else [row]

    @cached_property
    def _terms(self) -> tuple[Ints, Reals]:
        """The rows and weights that `restore` adds, each terms x rows, padded with weight 0."""
        moved = {
            row: [(k, 1.0) for k in self.chain(row)[1:]]
            + ([(self.origins[row], -1.0)] if row in self.origins else [])
            for row in self.inner.keys() | self.origins.keys()
        }
        terms = np.zeros((max(map(len, moved.values()), default=0), len(self.working.rows), 2))
        for row, row_terms in moved.items():
            terms[: len(row_terms), row] = row_terms
        return terms[..., 0].astype(np.int64), terms[..., 1]

    def reported_row(self, row: int, working: Callable[[int], Any]) -> Any:
        """Compute one row of `restore`, in any kind of number, from the working rows."""
        total = sum(map(working, self.chain(row)))
        return total - working(self.origins[row]) if row in self.origins else total

    def restore(self, values: Any) -> Any:
        """Convert working values to reported ones, as arrays or PyTensor variables."""
        parts = (values[..., rows] * weights for rows, weights in zip(*self._terms, strict=True))
        return sum(parts, values)

    def to_working(self, values: Reals) -> Reals:
        """Convert reported values to working ones. This inverts `restore`."""
        working, rows = values.copy(), self.reported.rows
        for row, origin in self.origins.items():
            working[..., row] -= values[..., self.centres[rows[origin].group, rows[origin].lhs]]
        for row, inner in self.inner.items():
            working[..., row] = values[..., row] - values[..., inner]
        return working

    def describe(self, priors: list[tuple[str, str]]) -> list[tuple[str, str]]:
        """Move each prior from its working row to the reported one."""
        moved = list(priors)
        for row, inner in self.inner.items():
            moved[row] = priors[row][0], f"distance from {self.reported.names[inner]}"
        for (_, name), row in self.centres.items():
            moved[row] = priors[self.origins[row]][0], f"mean of {name} minus this threshold"
        rows = self.reported.rows
        return [prior if row.free else ("", "") for prior, row in zip(moved, rows, strict=True)]

    def name(self, row: int) -> str:
        """Return the user's name for a working row: a freed intercept stands for a threshold."""
        reported = self.reported.rows[row]
        item = reported.group, reported.lhs
        stands_in = reported.fixed and reported.op == "~1" and item in self.centres
        return self.reported.names[self.centres[item] if stands_in else row]


def relocate(table: Table, cuts: Mapping[str, Reals]) -> ThresholdTransform:
    """Build the working table, with gaps in place of thresholds and starting values for them.

    `cuts` holds rough thresholds for each categorical response, for a latent mean of 0. Items that
    share a threshold are treated together.
    """
    rows, items = list(table.rows), list(table.thresholds)
    item_of = {k: number for number, item in enumerate(items) for k in table.thresholds[item]}
    links = [[item_of[k] for k in tied if k in item_of] for tied in table.parameters.values()]
    threshold_transform = ThresholdTransform(table, table)
    for numbers in connected_sets(len(items), links):
        members = [items[number] for number in numbers]
        threshold_rows = [table.thresholds[item] for item in members]
        centre = _central(table, threshold_rows[0], cuts[members[0][1]])
        for (_, name), item_rows in zip(members, threshold_rows, strict=True):
            for position, start in zip(
                item_rows, _starts(table, item_rows, cuts[name]), strict=True
            ):
                if rows[position].start is None:
                    rows[position] = replace(rows[position], start=float(start))
        if not all(table.discrete[name].has_rising_thresholds for _, name in members):
            continue
        inner = _gaps(table, threshold_rows, centre)
        starts = {k: rows[k].start or 0.0 for item_rows in threshold_rows for k in item_rows}
        for position, other in inner.items():
            above = any(x.index(position) > centre for x in threshold_rows if position in x)
            bounds = {"lower": 0.0} if above else {"upper": 0.0}
            gap = starts[position] - starts[other]
            rows[position] = replace(rows[position], start=gap, rule=GAP, **bounds)  # type: ignore[arg-type]
        threshold_transform.inner.update(inner)
        if intercepts := _movable_intercepts(table, members, centre):
            zeros = [k for k in intercepts if table.rows[k].zero]
            for position in zeros:
                rows[position] = replace(
                    rows[position].release(GAP), parameter=table.names[zeros[0]]
                )
            for item, item_rows in zip(members, threshold_rows, strict=True):
                for position in set(item_rows) - set(inner):
                    start = starts[position] - starts[item_rows[centre]]
                    rows[position] = replace(rows[position], start=start)
                rows[item_rows[centre]] = rows[item_rows[centre]].fix(0.0, GAP)
                threshold_transform.centres[item] = item_rows[centre]
            threshold_transform.origins.update(dict.fromkeys([*starts, *intercepts], zeros[0]))
    return (
        replace(threshold_transform, working=table.with_rows(rows))
        if items
        else threshold_transform
    )


def _is_unrestricted(table: Table, row: Row) -> bool:
    """Return whether a row is free of priors, bounds, constraints and ties to other operators."""
    return (
        row.parameter is not None
        and not row.prior
        and math.isinf(row.lower)
        and math.isinf(row.upper)
        and row.parameter not in table.constrained
        and all(table.rows[k].op == row.op for k in table.parameters[row.parameter])
    )


def _central(table: Table, item_rows: list[int], cuts: Reals) -> int:
    """Return the index, among an item's thresholds, of the one from which gaps are measured.

    A restricted threshold is preferred, then the most widely shared, then the nearest to 0.
    """

    def rank(index: int) -> tuple[bool, int, float]:
        row = table.rows[item_rows[index]]
        return (
            _is_unrestricted(table, row),
            -len(table.parameters.get(row.parameter or "", ())),
            abs(cuts[index]),
        )

    return min(range(len(item_rows)), key=rank)


def _starts(table: Table, item_rows: list[int], cuts: Reals) -> Reals:
    """Return starting thresholds: the rough ones, shifted to pass through any that are fixed.

    The shifts are interpolated linearly, which keeps the thresholds in order.
    """
    fixed = [index for index, position in enumerate(item_rows) if table.rows[position].fixed]
    shifts = [table.rows[item_rows[index]].value - cuts[index] for index in fixed]
    return cuts + np.interp(cuts, cuts[fixed], shifts) if fixed else cuts


def _gaps(table: Table, threshold_rows: list[list[int]], centre: int) -> dict[int, int]:
    """Return, for each threshold that becomes a gap, the row that it is measured from.

    That is the nearest threshold towards the centre which is equal in all the items that share this
    one. `threshold_rows` lists each item's rows in order, and `centre` is an index into those
    lists.
    """
    places = {
        k: (item_rows, index) for item_rows in threshold_rows for index, k in enumerate(item_rows)
    }
    inner = {}
    for position, (_, index) in places.items():
        row = table.rows[position]
        if index == centre or not _is_unrestricted(table, row):
            continue
        tied = [places[k] for k in table.parameters[row.parameter or ""]]
        if any(other != index or centre >= len(item_rows) for item_rows, other in tied):
            continue
        step = 1 if index < centre else -1
        for candidate in range(index + step, centre + step, step):
            others = [table.rows[item_rows[candidate]] for item_rows, _ in tied]
            if len({(other.parameter, other.value, other.terms) for other in others}) == 1:
                inner[position] = places[position][0][candidate]
                break
    return inner


def _movable_intercepts(table: Table, members: list[Item], centre: int) -> list[int]:
    """Return the items' intercept rows, if they can shift together with the thresholds.

    Adding one constant to both must leave the model unchanged, and some intercept must be 0, so
    that it can take the central threshold's place. Otherwise the list is empty.
    """
    items = [[table.rows[k] for k in table.thresholds[item]] for item in members]
    if not all(
        len(thresholds) > centre and all(_is_unrestricted(table, row) for row in thresholds)
        for thresholds in items
    ):
        return []
    positions = [table.intercept_rows[(*first.block, first.lhs)] for first, *_ in items]
    rows = [table.rows[position] for position in positions]
    untied = all(
        row.zero
        or (
            _is_unrestricted(table, row)
            and set(table.parameters[row.parameter or ""]) <= set(positions)
        )
        for row in rows
    )
    shared = len({thresholds[centre].parameter for thresholds in items}) == 1
    # An intercept would carry on along the paths that leave its variable.
    causes = {(*row.block, row.cause) for row in table.rows if row.is_path and not row.absent}
    final = not any((*row.block, row.lhs) in causes for row in rows)
    return positions if untied and shared and final and any(row.zero for row in rows) else []


def is_gap(row: Row) -> bool:
    """Return whether a row of the working table is a gap between thresholds."""
    return row.op == THRESHOLD and row.rule == GAP
