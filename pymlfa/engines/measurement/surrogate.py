"""Expand what its rows say about each cluster's effects, by differences of the gradient."""

from collections.abc import Hashable

import numpy as np

from pymlfa.engines.measurement.layout import Layout
from pymlfa.engines.measurement.tracing import GAIN, OF_CLUSTER, PRECISION, SCORE, Gather
from pymlfa.kernels.jit import Reals
from pymlfa.structure.regression.plug_in_estimates import PlugInEstimates

_STEP = 1e-4
_NEWTON_ROUNDS = 25
# Both are in the size of an equation's residuals.
_LONGEST_MOVE, _SETTLED = 1.0, 0.01


class _Moves:
    """Newton's steps overshoot for counts and mixtures, so a cluster's shrink when they turn."""

    def __init__(self, layout: Layout, level: int, sizes: dict[Gather, float]) -> None:
        keys = _keys(layout, level)
        self.places = np.array([layout.places[key] for key in keys])
        self.scale = np.array([[sizes[key]] for key in keys])
        self.last = np.zeros(self.places.shape)
        self.limits = np.full(self.places.shape[1], _LONGEST_MOVE)

    def advance(self, flat: Reals, wanted: Reals) -> float:
        """Return the longest move."""
        move = np.nan_to_num((wanted - flat)[self.places] / self.scale)
        turned = (move * self.last).sum(axis=0) < 0
        self.limits = np.where(turned, abs(self.last).max(axis=0) / 2, self.limits)
        self.last = move / np.maximum(abs(move).max(axis=0) / self.limits, 1.0)
        self.limits = np.minimum(np.where(turned, 1.0, 1.5) * self.limits, _LONGEST_MOVE)
        flat[self.places] += self.scale * self.last
        return float(abs(self.last).max())


def expand(layout: Layout, values: Reals) -> Reals:
    """About the effects' mode under these working values. Return its coordinates, which are 0."""
    sizes = {
        key: _effect_size(layout.rough, key, values)
        for level in layout.levels
        for key in _keys(layout, level)
    }
    origin = np.zeros(layout.cluster_latents)
    flat, moves = layout.place(values, origin)[0], [_Moves(layout, k, sizes) for k in layout.levels]
    for _ in range(_NEWTON_ROUNDS):
        for level in reversed(layout.levels):
            _expand_level(layout, level, values, flat, sizes, gains=False)
        wanted = layout.place(values, origin)[0]
        if max((own.advance(flat, wanted) for own in moves), default=0.0) < _SETTLED:
            break
    for level in reversed(layout.levels):
        _expand_level(layout, level, values, flat, sizes, gains=True)
    return origin


def _keys(layout: Layout, level: int) -> list[Gather]:
    return [(OF_CLUSTER, level, name) for name in layout.structure.normals(level)]


def _effect_size(rough: PlugInEstimates, key: Gather, values: Reals) -> float:
    lhs, term = rough.structure.random[key[1]].get(key[2], (key[2], ""))
    return rough.size(lhs, values) / rough.spread(term, centred=False)


def _driver_size(rough: PlugInEstimates, position: int, values: Reals) -> float:
    table = rough.structure.table
    row = table.rows[position]
    if row.op in ("~", "~1"):
        return rough.size(row.lhs, values) / rough.spread(row.rhs)
    if row.op == "~~":
        return float(np.sqrt(values[table.variance_pair(row)].prod()))
    return float(min(values[position], row.upper - values[position]))


def _expand_level(
    layout: Layout, level: int, values: Reals, flat: Reals, sizes: dict[Gather, float], gains: bool
) -> None:
    keys, rough = _keys(layout, level), layout.rough
    places, scale = np.array([layout.places[x] for x in keys]), np.array([sizes[x] for x in keys])
    slope = layout.slopes(values, flat, level)[places]

    def by_effect(key: Gather) -> Reals:
        moved, step = flat.copy(), _STEP * sizes[key]
        moved[layout.places[key]] += step
        return (layout.slopes(values, moved, level)[places] - slope) / step

    # A mixture's curvature may be negative, and then says nothing.
    scaled = np.nan_to_num(-np.array([by_effect(key) for key in keys]).T * np.outer(scale, scale))
    curvatures, axes = np.linalg.eigh((scaled + scaled.mT) / 2)
    precision = axes * np.maximum(curvatures, 0.0)[:, None] @ axes.mT / np.outer(scale, scale)
    score = slope + np.einsum("cij,jc->ic", precision, flat[places])
    found = []
    for driver in rough.drivers(level):
        gain = 0 * slope
        if gains and (step := _STEP * _driver_size(rough, driver.position, values)) > 0:
            moved = values.copy()
            moved[list(driver.direction)] += step * np.array(list(driver.direction.values()))
            gain = (layout.slopes(moved, flat, level)[places] - slope) / step
        found.append((gain, values[list(driver.weights)] @ list(driver.weights.values())))
    copies = layout.copies[level]
    rows = layout.structure.first_rows(level)[copies.clusters]
    for key in layout.parents(level):
        found.append((by_effect(key), flat[layout.positions(key, rows, copies.owners)]))
    score -= sum(gain * at for gain, at in found)
    numbers: dict[Hashable, Reals] = {}
    for i in range(len(keys)):
        numbers |= {(SCORE, i): score[i]} | {(GAIN, i, k): x[0][i] for k, x in enumerate(found)}
        numbers |= {(PRECISION, i, j): precision[:, i, j] for j in range(i + 1)}
    valid = np.isfinite(list(numbers.values())).all(axis=0)
    layout.write_surrogate(level, {key: np.where(valid, own, 0.0) for key, own in numbers.items()})
