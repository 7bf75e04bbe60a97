"""Draw the networks of a model with lags, with the nodes on a circle."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from pymlfa.arguments import flag
from pymlfa.kernels.jit import Reals
from pymlfa.results.dynamics import NETWORKS, networks
from pymlfa.results.plots.canvas import panels, shortened
from pymlfa.results.posterior import read_group
from pymlfa.results.record import read_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TITLES = {"lagged": "Lag {}", "same_time": "Same time", "between": "Between persons"}
_POSITIVE, _NEGATIVE = "#0072B2", "#D55E00"
_NODE_RADIUS, _LOOP_RADIUS = 0.27, 0.16
"""The nodes' own circle has the radius 1."""


def plot_networks(
    fit: xr.DataTree,
    *,
    group: Hashable | None = None,
    ci_prob: float = 0.95,
    all_edges: bool = False,
) -> "Figure":
    """Draw the lagged, same-time and between-person `networks` side by side.

    An edge is as wide as its posterior mean is large. Positive ones are blue, and negative ones
    orange and dashed.

    Parameters
    ----------
    fit : xarray.DataTree
        Of a model with lags.
    group : label, optional
        The default is the first group.
    ci_prob : float, default 0.95
        An edge is drawn if its interval of this probability leaves out 0.
    all_edges : bool, default False
        Draw the other edges too, faintly.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> diary = mlfa.datasets.simulate_diary(30, random_seed=1)
    >>> both = ["stress", "mood"]
    >>> model = mlfa.multilevel_var(diary, variables=both, person="person", time="day")
    >>> figure = mlfa.plot_networks(mlfa.sample(model, random_seed=1, progressbar=False))
    >>> [panel.get_title() for panel in figure.axes]
    ['Lag 1', 'Same time', 'Between persons']
    """
    table, all_edges = read_table(fit), flag(all_edges, "all_edges")
    label, edges = table.groups[read_group(table, group)], networks(fit, ci_prob=ci_prob)
    edges = edges[edges["group"].astype(str) == label]
    nodes = list(
        dict.fromkeys([*edges["target"][edges["lag"] > 0], *edges["source"], *edges["target"]])
    )
    angles = np.pi - 2 * np.pi * (np.arange(len(nodes)) + 0.5 * (len(nodes) > 2)) / len(nodes)
    radius = max(len(nodes) / 6, 1.0)
    places = dict(zip(nodes, radius * np.c_[np.cos(angles), np.sin(angles)], strict=True))
    kinds = sorted(edges.groupby(["network", "lag"]), key=lambda x: NETWORKS.index(x[0][0]))
    columns, reach = min(len(kinds), 3), radius + 0.75
    height = reach if len(nodes) > 2 else 2 * _NODE_RADIUS
    size = 2.2 * reach * columns, (2.2 * height + 0.3) * -(-len(kinds) // columns)
    figure, axes = panels(len(kinds), size, columns)
    for panel, ((name, lag), of_kind) in zip(axes, kinds, strict=True):
        panel.set(xlim=(-reach, reach), ylim=(-height, height), aspect="equal")
        panel.set_title(_TITLES[str(name)].format(lag))
        panel.set_axis_off()
        _draw_nodes(panel, places)
        for _, edge in of_kind.iterrows():
            if (is_clear := edge["lower"] > 0 or edge["upper"] < 0) or all_edges:
                _draw_edge(panel, edge, places, 1.0 if is_clear else 0.5)
    return figure


def _draw_nodes(panel: "Axes", places: dict[str, Reals]) -> None:
    from matplotlib.patches import Circle

    for name, (x, y) in places.items():
        panel.add_patch(
            Circle((x, y), _NODE_RADIUS, facecolor="#F2F2F2", edgecolor="0.5", zorder=3)
        )
        label = shortened(name, 14)
        size = min(8.0, 75 / len(label))
        panel.text(x, y, label, ha="center", va="center", fontsize=size, zorder=4)


def _draw_edge(panel: "Axes", edge: pd.Series, places: dict[str, Reals], opacity: float) -> None:
    """Draw a loop, an arrow or a straight line, with its estimate."""
    from matplotlib.patches import Circle, FancyArrowPatch

    start, end, value = places[edge["source"]], places[edge["target"]], edge["mean"]
    colour = _POSITIVE if value > 0 else _NEGATIVE
    style = {"color": colour, "alpha": opacity, "linewidth": 0.6 + 6 * min(abs(value), 1.0)}
    style["linestyle"] = "-" if value > 0 else (0, (3, 1))
    if edge["source"] == edge["target"]:
        outward = start / np.hypot(*start)
        panel.add_patch(
            Circle(
                tuple(start + (_NODE_RADIUS + 0.06) * outward), _LOOP_RADIUS, fill=False, **style
            )
        )
        label = start + (_NODE_RADIUS + 0.42) * outward
    else:
        direction = (end - start) / np.hypot(*(end - start))
        # Opposite arrows keep to opposite sides.
        side = np.array([direction[1], -direction[0]]) * (edge["lag"] > 0)
        tail, head = (
            x + _NODE_RADIUS * (sign * direction + 0.35 * side)
            for x, sign in ((start, 1), (end, -1))
        )
        arrow = "-|>" if edge["lag"] else "-"
        panel.add_patch(
            FancyArrowPatch(tuple(tail), tuple(head), arrowstyle=arrow, mutation_scale=14, **style)
        )
        # Off the middle, where the diagonals cross.
        label = 0.65 * tail + 0.35 * head
    box = {"facecolor": "white", "edgecolor": "none", "pad": 0.8}
    panel.text(
        label[0],
        label[1],
        f"{value:.2f}",
        ha="center",
        va="center",
        fontsize=8,
        alpha=opacity,
        bbox=box,
        zorder=5,
    )
