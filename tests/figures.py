"""Read the numbers and labels back from a figure, as its reader would, and give fits to plot.

A mark is matched with its label by where it stands. Nothing here draws a canvas, which is slow.
"""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import to_hex
from matplotlib.patches import Ellipse, FancyArrowPatch, Rectangle

import pymlfa as mlfa
from pymlfa.results.plots import canvas
from tests.families import fit_of

QUIET = {"progressbar": False}
BLUE, ORANGE, GREY = map(to_hex, (canvas.MAIN, canvas.ALERT, canvas.FAINT))


@functools.cache
def stored_fit(name=""):
    """Load a fit of twenty draws: by default, of two groups and two crossed classifications.

    Each file takes half a second to load, so prefer a family's fit where one suits.
    """
    return mlfa.load(Path(__file__).parent / "reference" / f"{name}_format_3.nc".lstrip("_"))


@functools.cache
def thinned_fit(family, draws=3):
    """A plot must agree with its table whatever the draws, so a few are enough."""
    return fit_of(family).isel(chain=[0], draw=slice(draws))


def assert_close(plotted, expected):
    """Equal but for rounding. Nothing is broadcast, and an empty or undefined result fails."""
    plotted, expected = np.asarray(plotted, float), np.asarray(expected, float)
    assert expected.size
    np.testing.assert_allclose(plotted, expected, 1e-9, 1e-12, equal_nan=False, strict=True)


def assert_in_view(panel, coordinates):
    for values, limits in zip(
        np.reshape(coordinates, (-1, 2)).T, (panel.get_xlim(), panel.get_ylim()), strict=True
    ):
        assert ((min(limits) <= values) & (values <= max(limits))).all()


def visible(artists, kind=object):
    return [x for x in artists if isinstance(x, kind) and x.get_visible() and x.get_alpha() != 0]


def tick_labels(axis):
    """From each tick's position to its text."""
    positions = axis.get_majorticklocs()
    return dict(zip(positions, axis.get_major_formatter().format_ticks(positions), strict=True))


def labels_at(axis, positions):
    """The text of the nearest tick, on an axis with a tick at each whole number."""
    labels = tick_labels(axis)
    return [labels[position] for position in np.round(positions)]


def legend_colours(figure):
    """From each entry's text to its colour. It is empty if there is no legend."""
    return {
        text.get_text(): _colour_of(handle)
        for legend in figure.legends
        for text, handle in zip(legend.get_texts(), legend.legend_handles, strict=True)
    }


def _colour_of(handle):
    colour = handle.get_color() if hasattr(handle, "get_color") else handle.get_facecolor()
    return to_hex(colour)


def _colours(rgba, count):
    return [to_hex(rgba[k % len(rgba)]) for k in range(count)]


def points(panel):
    """A row for each dot: `x`, `y`, the `colour` of its rim, and its `fill`."""
    rows = []
    for dots in visible(panel.collections, PathCollection):
        places = np.asarray(dots.get_offsets())
        assert_in_view(panel, places)
        rims, fills = (
            _colours(x, len(places)) for x in (dots.get_edgecolor(), dots.get_facecolor())
        )
        rows += zip(*places.T, rims, fills, strict=True)
    return pd.DataFrame(rows, columns=["x", "y", "colour", "fill"])


def intervals(panel, vertical=False):
    """A row for each line that runs that way: `position`, `lower`, `upper` and its `colour`."""
    rows, along = [], int(vertical)
    for lines in visible(panel.collections, LineCollection):
        ends = np.reshape(lines.get_segments(), (-1, 2, 2))
        assert_in_view(panel, ends)
        for (start, end), colour in zip(ends, _colours(lines.get_color(), len(ends)), strict=True):
            if start[1 - along] == end[1 - along]:
                rows.append((start[1 - along], start[along], end[along], colour))
    return pd.DataFrame(rows, columns=["position", "lower", "upper", "colour"])


def estimates(panel, vertical=False):
    """Each dot, as `point`, with the interval at its `position`, in the order of the positions."""
    roles = ("position", "point") if vertical else ("point", "position")
    dots = points(panel).rename(columns=dict(zip("xy", roles, strict=True)))
    dots, lines = (
        x.sort_values("position", ignore_index=True) for x in (dots, intervals(panel, vertical))
    )
    assert_close(dots["position"], lines["position"])
    assert dots["position"].is_unique
    return dots.assign(lower=lines["lower"], upper=lines["upper"], line_colour=lines["colour"])


def labelled_estimates(panel, vertical=False):
    """`estimates`, indexed by their tick labels."""
    marks = estimates(panel, vertical)
    return marks.set_axis(labels_at(panel.xaxis if vertical else panel.yaxis, marks["position"]))


def curves(panel, colour):
    """Return the lines of this colour, as lines x points x the two coordinates."""
    lines = [x.get_xydata() for x in visible(panel.lines) if to_hex(x.get_color()) == colour]
    assert_in_view(panel, lines)
    return np.array(lines)


def reference_line(panel, vertical):
    """Return the position of the panel's one horizontal or vertical line."""
    (line,) = visible(panel.lines)
    start, end = line.get_xdata() if vertical else line.get_ydata()
    assert start == end
    return start


def bars(panel):
    """A row for each rectangle: its centre `x` and `y`, `width`, `height` and `colour`."""
    boxes = visible(panel.patches, Rectangle)
    assert_in_view(panel, [box.get_center() for box in boxes])
    return pd.DataFrame(
        [
            (*x.get_center(), x.get_width(), x.get_height(), to_hex(x.get_facecolor()))
            for x in boxes
        ],
        columns=["x", "y", "width", "height", "colour"],
    )


class Node(NamedTuple):
    latent: bool
    centre: np.ndarray
    half_size: np.ndarray


class Arrow(NamedTuple):
    start: str
    end: str
    two_headed: bool
    label: str
    dashed: bool
    colour: str


# In inches. Matplotlib shortens an arrow by a little, to make room for the stroke of its head.
_TOUCHING = 0.04


def path_diagram(panel):
    """The nodes by the names written in them, and the arrows by the nodes that they touch."""
    nodes, texts = {}, visible(panel.texts)
    for shape in visible(panel.patches, Ellipse | Rectangle):
        centre, half = np.array(shape.get_center()), [shape.get_width() / 2, shape.get_height() / 2]
        assert_in_view(panel, [centre - half, centre + half])
        (name,) = (x for x in texts if abs(centre - x.get_position()).max() < 1e-9)
        texts.remove(name)
        assert name.get_text() not in nodes
        nodes[name.get_text()] = Node(isinstance(shape, Ellipse), centre, np.array(half))

    def node_at(point):
        (name,) = (
            name
            for name, x in nodes.items()
            if (abs(point - x.centre) < x.half_size + _TOUCHING).all()
        )
        return name

    arrows, t = [], np.linspace(0, 1, 500)[:, None]
    for arrow, label in zip(visible(panel.patches, FancyArrowPatch), texts, strict=True):
        # A cubic Bezier curve, and then each head as a closed triangle with its tip second.
        start, first, second, end, *heads = arrow.get_path().vertices
        shaft = (1 - t) ** 3 * start + 3 * t * (1 - t) * ((1 - t) * first + t * second) + t**3 * end
        assert_in_view(panel, shaft)
        assert np.hypot(*(shaft - label.get_position()).T).min() < _TOUCHING
        ends, tips = [node_at(start), node_at(end)], [node_at(tip) for tip in heads[1::4]]
        assert tips in (ends, ends[1:])
        style = arrow.get_linestyle() == "--", to_hex(arrow.get_edgecolor())
        arrows.append(Arrow(*ends, len(tips) == 2, label.get_text().replace("\u2212", "-"), *style))
    return nodes, arrows
