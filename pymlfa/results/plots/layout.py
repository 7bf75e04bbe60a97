"""Place a path diagram's variables in columns, causes to the left of their effects.

It is a simple form of the layered drawing of Sugiyama, Tagawa and Toda (1981). Cycles are broken,
a variable's column is the length of the longest path into it, and its height is near the mean of
its neighbours'. The items, which are the observed indicators that cause nothing, share a column.
"""

import numpy as np

type Edge = tuple[str, str]
"""A cause and its effect."""
type Positions = dict[str, tuple[int, float]]
"""Each variable's column, and its height in rows from the top."""


def arrange(
    names: list[str], latent: set[str], loadings: list[Edge], regressions: list[Edge]
) -> Positions:
    """Return the position of each of `names`, of which those in `latent` are factors."""
    edges = _without_cycles(loadings + regressions)
    causes = {cause for cause, _ in edges}
    items = {item for _, item in loadings if item not in latent and item not in causes}
    column = dict.fromkeys(names, 0)
    for _ in names:
        for cause, effect in edges:
            column[effect] = max(column[effect], column[cause] + 1)
    last = max(column.values())
    for name in items:
        column[name] = last
    for name in names:
        effects = [effect for cause, effect in edges if cause == name]
        if name not in latent and effects and set(effects) <= items and not column[name]:
            # A predictor of the items alone faces them from the other side.
            column[name] = last + 1
        elif not effects and not column[name]:
            column[name] = last
    # The tallest column is spaced evenly, and the others follow from it outwards.
    tallest = max(set(column.values()), key=lambda c: (list(column.values()).count(c), c))
    rows = {name: float(k) for k, name in enumerate(n for n in names if column[n] == tallest)}
    height = len(rows) - 1
    for number in sorted(set(column.values()) - {tallest}, key=lambda c: abs(c - tallest)):
        members = [name for name in names if column[name] == number]
        wanted = {name: _beside_neighbours(name, edges, rows, height / 2) for name in members}
        gap = min(2.0, height / max(len(members) - 1, 1)) or 1.0
        rows |= _spaced(wanted, max(gap, 1.0))
    top = min(rows.values())
    return {name: (column[name], rows[name] - top) for name in names}


def _without_cycles(edges: list[Edge]) -> list[Edge]:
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
    order = sorted(wanted, key=wanted.__getitem__)
    steps = gap * np.arange(len(order))
    heights = np.maximum.accumulate(np.array([wanted[name] for name in order]) - steps) + steps
    heights += np.mean(list(wanted.values())) - heights.mean()
    return dict(zip(order, heights.tolist(), strict=True))
