"""Route a path diagram's arrows around its variables, and find a free spot for each label.

An arrow is a cubic Bezier curve, given by its four points. Lengths are in inches.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymlfa.kernels.jit import Reals

BOX_HEIGHT, ELLIPSE_HEIGHT = 0.26, 0.42
_LABEL_HEIGHT, _LABEL_CHARACTER = 0.14, 0.062
# An arc's control points stand out by the first, and by the second more for each arc inside it.
_FIRST_BULGE, _BULGE_STEP = 0.45, 0.52
_APEX_SHARE = 0.75
"""An arc reaches this share of the way to its control points."""
_ALIGNED, _ROOM = 0.02, 0.5
"""Centres nearer than the first are in line, and boxes nearer than the second are neighbours."""
_ALONG = np.linspace(0, 1, 60)[:, None]


@dataclass(frozen=True)
class Shape:
    centre: Reals
    half_width: float
    is_ellipse: bool

    @property
    def half_size(self) -> Reals:
        return np.array([self.half_width, (ELLIPSE_HEIGHT if self.is_ellipse else BOX_HEIGHT) / 2])

    def border(self, direction: Reals) -> Reals:
        """Return the point at which a ray from the centre leaves the shape."""
        relative = np.abs(direction) / self.half_size
        return self.centre + direction / (
            np.hypot(*relative) if self.is_ellipse else relative.max()
        )

    def covers(self, points: Reals, margin: Reals | float) -> bool:
        return bool((np.abs(points - self.centre) < self.half_size + margin).all(axis=-1).any())


def along(curve: Reals, shares: Reals = _ALONG) -> Reals:
    """Return a curve's points at a column of shares of the way, from 0 to 1."""
    rest = 1 - shares
    return np.hstack([rest**3, 3 * rest**2 * shares, 3 * rest * shares**2, shares**3]) @ curve


class _Arc(NamedTuple):
    """A covariance of two variables that share their `place` on an `axis`, 0 for x and 1 for y."""

    axis: int
    place: float
    side: float
    low: float
    high: float
    """Its ends on the other axis."""
    bulge: float

    def encloses(self, other: "_Arc") -> bool:
        same_side = (self.axis, self.side) == (other.axis, other.side)
        same_place = abs(self.place - other.place) < _ALIGNED
        return same_side and same_place and self.low <= other.low and other.high <= self.high


class Router:
    """Finds curves between named shapes."""

    def __init__(self, shapes: Mapping[str, Shape]) -> None:
        self.shapes = shapes
        self._arcs: list[_Arc] = []

    def path(self, cause: str, effect: str, is_mutual: bool) -> Reals:
        """Return a straight arrow, or the least bent one that passes no other variable."""
        bends = (0.25,) if is_mutual else (0.0,)
        curves = [self._bent(cause, effect, x) for x in (*bends, 0.45, -0.45, 0.8, -0.8, 1.3, -1.3)]
        return next((x for x in curves if self._is_clear(x, cause, effect)), curves[0])

    def covariance(self, first: str, second: str) -> Reals:
        """Return an arc. Ask for the short ones first, so that longer ones go around them."""
        start, end = self.shapes[first].centre, self.shapes[second].centre
        aligned = np.flatnonzero(np.abs(end - start) < _ALIGNED)
        if not len(aligned):
            curves = [self._bent(first, second, x) for x in (0.45, -0.45, 0.9, -0.9, 1.6, -1.6)]
            return next((x for x in curves if self._is_clear(x, first, second)), curves[0])
        axis = int(aligned[0])
        low, high = sorted([start[1 - axis], end[1 - axis]])
        centres = np.array([shape.centre for shape in self.shapes.values()])
        nearest, furthest = centres[:, axis].min(), centres[:, axis].max()
        side = 1.0 if start[axis] > (nearest + furthest) / 2 + _ALIGNED else -1.0
        arc = _Arc(axis, start[axis], side, low, high, _FIRST_BULGE)
        if inside := [other.bulge for other in self._arcs if arc.encloses(other)]:
            arc = arc._replace(bulge=max(inside) + _BULGE_STEP * (0.6 if axis else 1))
        across = np.sort(centres[:, 1 - axis])
        if len(across) > 3 and low < across[1] - _ROOM and high > across[-2] + _ROOM:
            # Between the diagram's two ends, as for random intercepts, it goes around everything.
            reach = abs((furthest if side > 0 else nearest) - start[axis])
            arc = arc._replace(bulge=max(arc.bulge, (reach + 0.4) / _APEX_SHARE))
        wider = (arc._replace(bulge=arc.bulge + 0.4 * k) for k in range(30))
        arc = next(
            (x for x in wider if self._is_clear(self._arc(x, first, second), first, second)), arc
        )
        self._arcs.append(arc)
        return self._arc(arc, first, second)

    def _arc(self, arc: _Arc, first: str, second: str) -> Reals:
        direction = arc.side * np.eye(2)[arc.axis]
        start, end = (self.shapes[name].border(direction) for name in (first, second))
        return np.array([start, start + arc.bulge * direction, end + arc.bulge * direction, end])

    def _bent(self, first: str, second: str, bend: float) -> Reals:
        """Return a curve whose middle lies `bend` to the left of the straight line."""
        start, end = self.shapes[first].centre, self.shapes[second].centre
        step = end - start
        offset = bend * np.array([-step[1], step[0]]) / (np.hypot(*step) or 1.0)
        start = self._attachment(first, step / 3 + offset)
        end = self._attachment(second, -step / 3 + offset)
        if not bend:
            start = self._attachment(first, end - self.shapes[first].centre)
        return np.array(
            [start, (2 * start + end) / 3 + offset, (start + 2 * end) / 3 + offset, end]
        )

    def _attachment(self, name: str, direction: Reals) -> Reals:
        """Return where an arrow meets a shape. A box in a column or a row offers its free sides."""
        shape = self.shapes[name]
        if not direction.any():
            return shape.centre
        gaps = [np.abs(x.centre - shape.centre) for x in self.shapes.values() if x is not shape]
        if not shape.is_ellipse:
            if direction[0] and any(x < _ALIGNED and y < _ROOM for x, y in gaps):
                return shape.border(direction * [1, 0])
            if direction[1] and any(
                y < _ALIGNED and x < 2 * shape.half_width + 0.4 for x, y in gaps
            ):
                return shape.border(direction * [0, 1])
        return shape.border(direction)

    def _is_clear(self, curve: Reals, *ends: str) -> bool:
        points = along(curve)
        return not any(x.covers(points, 0.0) for name, x in self.shapes.items() if name not in ends)


def label_spots(
    curves: Sequence[Reals],
    texts: Sequence[str],
    preferred: Sequence[float],
    shapes: Sequence[Shape],
) -> list[Reals]:
    """Put each label on its curve, near its `preferred` share of the way.

    A spot counts against itself for each variable or label that it covers, and less for each other
    arrow that passes through it.
    """
    points = np.array([along(curve) for curve in curves])
    spots: list[Reals] = []
    sizes: list[Reals] = []
    shares = np.linspace(0.14, 0.86, 19)
    for number, (curve, text, wanted) in enumerate(zip(curves, texts, preferred, strict=True)):
        half = np.array([_LABEL_CHARACTER * len(text) + 0.04, _LABEL_HEIGHT]) / 2
        candidates = along(curve, shares[:, None])
        passing = (np.abs(points[None] - candidates[:, None, None]) < half).all(axis=3).any(axis=2)
        costs = np.abs(shares - wanted) + 0.5 * np.delete(passing, number, axis=1).sum(axis=1)
        for k, spot in enumerate(candidates):
            costs[k] += 10 * sum(shape.covers(spot, half + 0.03) for shape in shapes)
            costs[k] += 10 * sum(
                (np.abs(spot - x) < half + y).all() for x, y in zip(spots, sizes, strict=True)
            )
        spots.append(candidates[np.argmin(costs)])
        sizes.append(half)
    return spots
