"""Place a path diagram's variables as the textbooks do. Lengths are in inches, and y runs upward.

Causes stand to the left of their effects, in columns. This is a simple form of the layered drawing
of Sugiyama, Tagawa and Toda (1981): cycles are broken, a variable's column is the length of the
longest path into it, and its height is near the mean of its neighbours'. The items, which are the
observed indicators that cause nothing, are placed in one of two ways:

- Where paths join the factors, each factor has its items beside it, on the outside of the diagram.
  A random intercept stands beyond the items that it spans.
- Otherwise all the items share a column, and a bifactor model's general factor is on their right.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

type Edge = tuple[str, str]
"""A cause and its effect."""
type Positions = dict[str, tuple[float, float]]
"""Each variable's centre."""

_ROW = 0.42
_COLUMN_GAP = 1.3
# Where factors have their items beside them: between rows of factors, from a factor to its items
# above or below, and between such items.
_FACTOR_ROW, _TO_ITEMS, _BETWEEN_ITEMS = 1.6, 0.95, 0.14


@dataclass(frozen=True)
class Graph:
    """What is to be drawn. `half_widths` has every variable, in the order of the model."""

    half_widths: Mapping[str, float]
    latent: set[str]
    loadings: list[Edge]
    regressions: list[Edge]

    @property
    def items(self) -> dict[str, list[str]]:
        """The factors of each item."""
        causes = {cause for cause, _ in self.loadings + self.regressions}
        factors: dict[str, list[str]] = {}
        for factor, item in self.loadings:
            if item not in self.latent and item not in causes:
                factors.setdefault(item, []).append(factor)
        return factors


def arrange(graph: Graph) -> Positions:
    """Return the positions, with the leftmost at x = 0 and the highest at y = 0."""
    if not graph.half_widths:
        return {}
    positions = _items_beside_factors(graph) or _items_in_one_column(graph)
    left, top = min(x for x, _ in positions.values()), max(y for _, y in positions.values())
    return {
        name: (positions[name][0] - left, positions[name][1] - top) for name in graph.half_widths
    }


def _items_in_one_column(graph: Graph) -> Positions:
    names, items = list(graph.half_widths), graph.items
    edges = _without_cycles(graph.loadings + graph.regressions)
    column = _longest_paths(names, edges)
    last = max(column.values())
    column |= dict.fromkeys(items, last)
    for name in names:
        effects = {effect for cause, effect in edges if cause == name}
        faces_items = effects and effects <= set(items) and not column[name]
        if faces_items and (name not in graph.latent or _is_general(name, items)):
            column[name] = last + 1
        elif not effects and not column[name]:
            column[name] = last
    # Items of the same factors stay together, in whatever order the model lists them.
    specific = {x: [f for f in factors if column[f] <= last] for x, factors in items.items()}
    rank = {
        x: min(map(names.index, factors), default=len(names)) for x, factors in specific.items()
    }
    names.sort(key=lambda name: rank.get(name, -1))
    rows = _heights(names, column, edges, 1.0 if items else 2.0)
    widths = _column_widths(column, graph.half_widths)
    # Longer fans of arrows need more room to stay apart.
    x = _column_centres(widths, _COLUMN_GAP + 0.04 * max(rows.values()))
    return {name: (x[column[name]], -_ROW * rows[name]) for name in names}


def _is_general(factor: str, items: Mapping[str, list[str]]) -> bool:
    """Say whether a factor has all the items of two or more smaller ones."""
    members: dict[str, set[str]] = {}
    for item, factors in items.items():
        for name in factors:
            members.setdefault(name, set()).add(item)
    return sum(others < members.get(factor, set()) for others in members.values()) > 1


def _items_beside_factors(graph: Graph) -> Positions | None:
    """Lay out the structural model with the items around it. Return None if they do not fit."""
    items = graph.items
    edges = _without_cycles([x for x in graph.loadings if x[1] not in items] + graph.regressions)
    inner = [x for x in graph.half_widths if x not in items and any(x in edge for edge in edges)]
    column = _longest_paths(inner, edges)
    owners = {item: [x for x in factors if x in inner] for item, factors in items.items()}
    if any(len(x) != 1 for x in owners.values()) or any(effect in items for _, effect in edges):
        return None
    owned = {name: [x for x in items if owners[x] == [name]] for name in inner}
    if len({column[name] for name in inner if owned[name]}) < 2:
        return None
    rows, last = _heights(inner, column, edges, 1.0), max(column.values())
    sides = {
        name: _free_side(name, column, rows, len(owned[name])) for name in inner if owned[name]
    }
    if None in sides.values():
        return None

    def row_of_items(name: str) -> float:
        return sum(2 * graph.half_widths[x] + _BETWEEN_ITEMS for x in owned[name]) / 2

    half_widths = {
        name: max(graph.half_widths[name], row_of_items(name) - _COLUMN_GAP / 2 + 0.1)
        if sides.get(name) in ("above", "below")
        else graph.half_widths[name]
        for name in inner
    }
    x = _column_centres(_column_widths(column, half_widths), _COLUMN_GAP)
    stacked = [len(owned[name]) for name, side in sides.items() if side in ("left", "right")]
    spacing = max(_FACTOR_ROW, _ROW * (max(stacked, default=0) + 0.4))
    positions = {name: (x[column[name]], -spacing * rows[name]) for name in inner}
    for name, side in sides.items():
        (centre, height), its_items = positions[name], owned[name]
        if side in ("above", "below"):
            edge, shift = centre - row_of_items(name), _TO_ITEMS * (1 if side == "above" else -1)
            for item in its_items:
                half = graph.half_widths[item] + _BETWEEN_ITEMS / 2
                positions[item], edge = (edge + half, height + shift), edge + 2 * half
        else:
            reach = (
                graph.half_widths[name] + 0.9 + max(graph.half_widths[item] for item in its_items)
            )
            reach *= 1 if side == "right" and column[name] == last else -1
            for k, item in enumerate(its_items):
                positions[item] = centre + reach, height - _ROW * (k - (len(its_items) - 1) / 2)
    return _with_outer_factors(graph, positions, {x: sides[owners[x][0]] for x in items})


def _free_side(name: str, column: dict[str, int], rows: dict[str, float], items: int) -> str | None:
    """Say on which side of a factor no other variable stands: above, below, left or right."""
    others = [rows[x] for x in column if column[x] == column[name] and x != name]
    is_top, is_bottom = (all(sign * (x - rows[name]) > 0 for x in others) for sign in (1, -1))
    end = {0: "left", max(column.values()): "right"}.get(column[name])
    if is_top and is_bottom:
        # A lone factor's items go to the side on which paths do not pass it.
        is_top = rows[name] <= sum(rows.values()) / len(rows)
    vertical = "above" if is_top else "below" if is_bottom else None
    return (end or vertical) if items > 1 else (vertical or end)


def _with_outer_factors(
    graph: Graph, positions: Positions, sides: Mapping[str, str | None]
) -> Positions | None:
    """Add the factors that no path joins, each beyond its items, unless those lie on two sides."""
    taken: list[str | None] = []
    for name in (x for x in graph.half_widths if x not in positions):
        its_items = [item for item, factors in graph.items.items() if name in factors]
        item_sides = {sides[item] for item in its_items}
        if len(item_sides) != 1 or not item_sides <= {"above", "below"}:
            return None
        side = item_sides.pop()
        xs, ys = zip(*(positions[item] for item in its_items), strict=True)
        height = max(ys) + 1.05 if side == "above" else min(ys) - 1.05
        positions[name] = float(np.mean(xs)) + 1.6 * taken.count(side), height
        taken.append(side)
    return positions


def _longest_paths(names: list[str], edges: list[Edge]) -> dict[str, int]:
    column = dict.fromkeys(names, 0)
    for _ in names:
        for cause, effect in edges:
            if effect in column:
                column[effect] = max(column[effect], column[cause] + 1)
    return column


def _column_widths(column: Mapping[str, int], half_widths: Mapping[str, float]) -> dict[int, float]:
    numbers = sorted(set(column.values()))
    return {k: 2 * max(half_widths[x] for x in column if column[x] == k) for k in numbers}


def _column_centres(widths: Mapping[int, float], gap: float) -> dict[int, float]:
    ends = np.cumsum([width + gap for width in widths.values()])
    return {k: float(end - width / 2) for (k, width), end in zip(widths.items(), ends, strict=True)}


def _heights(
    names: list[str], column: Mapping[str, int], edges: list[Edge], step: float
) -> dict[str, float]:
    """Return each variable's row from the top.

    The tallest column is spaced by `step`, and the others follow from it outwards. A variable that
    stands alone between two others, as a mediator does, is lifted off the path between them.
    """
    numbers = [column[name] for name in names]
    tallest = max(set(numbers), key=lambda number: (numbers.count(number), number))
    rows = {x: step * k for k, x in enumerate(x for x in names if column[x] == tallest)}
    height = max(rows.values())
    for number in sorted(set(numbers) - {tallest}, key=lambda number: abs(number - tallest)):
        members = [name for name in names if column[name] == number]
        wanted = {name: _beside_neighbours(name, edges, rows, height / 2) for name in members}
        rows |= _spaced(wanted, max(min(2.0, height / max(len(members) - 1, 1)), step))
    for name in (name for name in names if numbers.count(column[name]) == 1):
        passing = (
            np.interp(column[name], [column[a], column[b]], [rows[a], rows[b]])
            for a, b in edges
            if a in rows and b in rows and column[a] < column[name] < column[b]
        )
        if any(abs(at - rows[name]) < step / 2 for at in passing):
            rows[name] -= 1.25 * step if step > 1 else 0.7
    top = min(rows.values())
    return {name: row - top for name, row in rows.items()}


def _without_cycles(edges: Iterable[Edge]) -> list[Edge]:
    """Drop each edge that would close a cycle with the edges that were kept before it."""
    kept: list[Edge] = []
    for cause, effect in edges:
        reached, size = {effect}, 0
        while len(reached) > size:
            size = len(reached)
            reached |= {end for start, end in kept if start in reached}
        if cause not in reached:
            kept.append((cause, effect))
    return kept


def _beside_neighbours(
    name: str, edges: list[Edge], rows: dict[str, float], otherwise: float
) -> float:
    """Return the mean height of a variable's neighbours in `rows`, or `otherwise` if none is."""
    placed = [rows[other] for edge in edges if name in edge for other in edge if other in rows]
    return float(np.mean(placed)) if placed else otherwise


def _spaced(wanted: dict[str, float], gap: float) -> dict[str, float]:
    """Return heights with the order and the mean of those `wanted`, but at least `gap` apart."""
    order = sorted(wanted, key=lambda name: round(wanted[name], 6))
    steps = gap * np.arange(len(order))
    heights = np.maximum.accumulate(np.array([wanted[name] for name in order]) - steps) + steps
    heights += np.mean(list(wanted.values())) - heights.mean()
    return dict(zip(order, heights.tolist(), strict=True))
