"""Sample an item's thresholds as a location and gaps, and report them as they were asked for.

Gaps keep the thresholds in order by construction. With the central threshold at 0 and a free
intercept in its place, the location is sampled like any other response's mean. A threshold that a
prior, a bound or a constraint refers to is sampled as it is, with density 0 out of order.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymlfa.kernels.jit import Ints, Reals
from pymlfa.spec.equalities import connected_sets
from pymlfa.spec.table import THRESHOLD, Row, Table

GAP = "gap"

type Item = tuple[int, str]
"""A group and a categorical response."""


@dataclass(frozen=True)
class ThresholdTransform:
    reported: Table
    working: Table
    inner: dict[int, int] = field(default_factory=dict)
    """For each gap's row, the row of the threshold that it is measured from."""
    origins: dict[int, int] = field(default_factory=dict)
    """For each row that moves, the intercept's row that is subtracted from it in the report."""
    centres: dict[Item, int] = field(default_factory=dict)
    """For each item that moves, the row of the threshold that is 0 in the working table."""

    def chain(self, row: int) -> list[int]:
        """The working rows whose sum is a threshold."""
        return [row, *self.chain(self.inner[row])] if row in self.inner else [row]

    @cached_property
    def _terms(self) -> tuple[Ints, Reals]:
        moved = {
            row: [(k, 1.0) for k in self.chain(row)[1:]]
            + ([(self.origins[row], -1.0)] if row in self.origins else [])
            for row in self.inner.keys() | self.origins.keys()
        }
        terms = np.zeros((max(map(len, moved.values()), default=0), len(self.working.rows), 2))
        for row, own in moved.items():
            terms[: len(own), row] = own
        return terms[..., 0].astype(np.int64), terms[..., 1]

    def restore(self, values: Any) -> Any:
        """From working values to reported ones, for arrays or PyTensor variables."""
        parts = (values[..., rows] * weights for rows, weights in zip(*self._terms, strict=True))
        return sum(parts, values)

    def to_working(self, values: Reals) -> Reals:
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
        """What the user calls a working row's parameter."""
        own = self.reported.rows[row]
        stands_in = own.fixed and own.op == "~1" and (own.group, own.lhs) in self.centres
        return self.reported.names[self.centres[own.group, own.lhs] if stands_in else row]


def relocate(table: Table, cuts: Mapping[str, Reals]) -> ThresholdTransform:
    """`cuts` are rough thresholds for each categorical response, about a mean of 0."""
    rows, items = list(table.rows), list(table.thresholds)
    owner = {k: number for number, item in enumerate(items) for k in table.thresholds[item]}
    links = [[owner[k] for k in tied if k in owner] for tied in table.parameters.values()]
    threshold_transform = ThresholdTransform(table, table)
    for numbers in connected_sets(len(items), links):
        members = [items[number] for number in numbers]
        ladders = [table.thresholds[item] for item in members]
        centre = _central(table, ladders[0], cuts[members[0][1]])
        for (_, name), ladder in zip(members, ladders, strict=True):
            for position, start in zip(ladder, _starts(table, ladder, cuts[name]), strict=True):
                if rows[position].start is None:
                    rows[position] = replace(rows[position], start=float(start))
        inner = _gaps(table, ladders, centre)
        starts = {k: rows[k].start or 0.0 for ladder in ladders for k in ladder}
        for position, other in inner.items():
            above = any(x.index(position) > centre for x in ladders if position in x)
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
            for item, ladder in zip(members, ladders, strict=True):
                for position in set(ladder) - set(inner):
                    start = starts[position] - starts[ladder[centre]]
                    rows[position] = replace(rows[position], start=start)
                rows[ladder[centre]] = rows[ladder[centre]].fix(0.0, GAP)
                threshold_transform.centres[item] = ladder[centre]
            threshold_transform.origins.update(dict.fromkeys([*starts, *intercepts], zeros[0]))
    return (
        replace(threshold_transform, working=table.with_rows(rows))
        if items
        else threshold_transform
    )


def _plain(table: Table, row: Row) -> bool:
    """Whether a row is free, with nothing that refers to its value but ties to its own kind."""
    return (
        row.parameter is not None
        and not row.prior
        and math.isinf(row.lower)
        and math.isinf(row.upper)
        and row.parameter not in table.constrained
        and all(table.rows[k].op == row.op for k in table.parameters[row.parameter])
    )


def _central(table: Table, ladder: list[int], cuts: Reals) -> int:
    """A threshold that stays as it is, else the most shared, else the nearest to the median."""

    def rank(index: int) -> tuple[bool, int, float]:
        row = table.rows[ladder[index]]
        return (
            _plain(table, row),
            -len(table.parameters.get(row.parameter or "", ())),
            abs(cuts[index]),
        )

    return min(range(len(ladder)), key=rank)


def _starts(table: Table, ladder: list[int], cuts: Reals) -> Reals:
    """Bend the rough thresholds through the fixed ones, which keeps them in order."""
    fixed = [index for index, position in enumerate(ladder) if table.rows[position].fixed]
    shifts = [table.rows[ladder[index]].value - cuts[index] for index in fixed]
    return cuts + np.interp(cuts, cuts[fixed], shifts) if fixed else cuts


def _gaps(table: Table, ladders: list[list[int]], centre: int) -> dict[int, int]:
    """Measure each threshold from the nearest inner one that is the same wherever it is shared."""
    places = {k: (ladder, index) for ladder in ladders for index, k in enumerate(ladder)}
    inner = {}
    for position, (_, index) in places.items():
        row = table.rows[position]
        if index == centre or not _plain(table, row):
            continue
        tied = [places[k] for k in table.parameters[row.parameter or ""]]
        if any(other != index or centre >= len(ladder) for ladder, other in tied):
            continue
        step = 1 if index < centre else -1
        for candidate in range(index + step, centre + step, step):
            others = [table.rows[ladder[candidate]] for ladder, _ in tied]
            if len({(other.parameter, other.value, other.terms) for other in others}) == 1:
                inner[position] = places[position][0][candidate]
                break
    return inner


def _movable_intercepts(table: Table, members: list[Item], centre: int) -> list[int]:
    """The items' intercepts, if adding a constant to them and to the thresholds changes nothing."""
    ladders = [[table.rows[k] for k in table.thresholds[item]] for item in members]
    if not all(len(own) > centre and all(_plain(table, row) for row in own) for own in ladders):
        return []
    found = [table.intercept_rows[(*own[0].block, own[0].lhs)] for own in ladders]
    rows = [table.rows[position] for position in found]
    own = all(
        row.zero
        or (_plain(table, row) and set(table.parameters[row.parameter or ""]) <= set(found))
        for row in rows
    )
    shared = len({ladder[centre].parameter for ladder in ladders}) == 1
    # An intercept would carry on along the paths that leave its variable.
    causes = {(*row.block, row.cause) for row in table.rows if row.is_path and not row.absent}
    final = not any((*row.block, row.lhs) in causes for row in rows)
    return found if own and shared and final and any(row.zero for row in rows) else []


def is_gap(row: Row) -> bool:
    return row.op == THRESHOLD and row.rule == GAP
