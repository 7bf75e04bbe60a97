"""Draw a model's path diagram with its estimates. Lengths are in inches, the panels' data units."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from pymlfa.arguments import flag, positive
from pymlfa.errors import ModelError, suggestion, warn
from pymlfa.results.plots.arrows import Router, Shape, along, label_spots
from pymlfa.results.plots.canvas import ALERT, FAINT, MAIN, label_width, panels, shortened
from pymlfa.results.plots.layout import Graph, Positions, arrange
from pymlfa.results.posterior import read_group
from pymlfa.results.record import read_table
from pymlfa.results.summary import summarize_rows
from pymlfa.spec.exploratory import factor_rows
from pymlfa.spec.priors import parse_prior
from pymlfa.spec.table import PREDICTOR_MODEL, BlockKey, Row, Table
from pymlfa.structure.quantities import Scope

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARGIN, _TITLE_HEIGHT = 0.3, 0.4
_SALIENT = 0.3
"""A minor path is drawn only if its standardised size reaches this."""
_SMALL_PRIOR_REACH = 0.5
"""A prior has a small variance if 95% of it lies within this of 0, on the standardised scale."""


class Estimate(NamedTuple):
    row: Row
    median: float
    excludes_zero: bool
    is_minor: bool
    """Whether it has a small-variance prior, or is an exploratory cross-loading."""
    is_hidden: bool


def plot_paths(
    fit: xr.DataTree,
    *,
    standardized: bool | Scope = True,
    group: Hashable | None = None,
    ci_prob: float = 0.95,
    structural: bool = False,
    hide_below: float | None = None,
    labels: Mapping[str, str] | None = None,
    positions: Mapping[str, tuple[float, float]] | None = None,
) -> "Figure":
    """Draw the model with its posterior medians, in a panel for each level.

    Factors are ellipses, and observed variables boxes. Curved arrows with two heads are
    covariances. An arrow is dashed and grey if its interval includes zero. A dot marks a random
    path, whose mean is shown. Variances and intercepts are left out.

    Parameters
    ----------
    fit : xarray.DataTree
    standardized : bool or str, default True
    group : optional
        The label of the group to draw. The default is the first.
    ci_prob : float, default 0.95
    structural : bool, default False
        Leave out the factors' items, and show only the paths among the other variables.
    hide_below : float, optional
        Leave out the free paths and covariances whose standardised size is under this. By default
        only exploratory cross-loadings and those with a small-variance prior are left out, if under
        0.3 or if their interval includes zero. A line below the diagram says how many are hidden.
    labels : mapping, optional
        The text to show in place of a variable's name.
    positions : mapping, optional
        The centres ``(x, y)`` of some or all variables, in inches, with y upward. The others stay
        where they were, with the leftmost at x = 0 and the highest at y = 0.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> items = ["y1", "y2", "y3"]
    >>> model = mlfa.multilevel_factor(
    ...     mlfa.datasets.simulate_two_level(random_seed=1),
    ...     cluster="school", within={"verbal": items}, between={"general": items},
    ... )
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> [panel.get_title() for panel in mlfa.plot_paths(fit).axes]
    ['within', 'school']
    """
    table = read_table(fit)
    number = read_group(table, group)
    labels, positions = _by_variable(table, labels, "labels"), _checked_positions(table, positions)
    if table.lag_rows:
        warn("The path diagram leaves the lagged effects out. plot_networks draws them.")
    estimates = _estimates(fit, table, standardized, ci_prob, hide_below)
    diagrams = [
        _Diagram(
            table, (number, level), estimates, flag(structural, "structural"), labels, positions
        )
        for level in range(len(table.levels))
    ]
    if structural and not any(diagram.estimates for diagram in diagrams):
        raise ModelError("The model has no structural paths or covariances. Omit structural=.")
    hidden = sum(x.is_hidden and any(one.has(x.row) for one in diagrams) for x in estimates)
    widths = [diagram.size[0] for diagram in diagrams]
    height = max(diagram.size[1] for diagram in diagrams)
    figure, axes = panels(len(diagrams), (sum(widths), height + _TITLE_HEIGHT), width_ratios=widths)
    for level, (panel, diagram) in enumerate(zip(axes, diagrams, strict=True)):
        diagram.draw(panel, height)
        names = table.levels[level] if len(diagrams) > 1 else "", table.groups[number]
        panel.set_title(", ".join(shortened(x) for x in names if x), fontsize=11)
    if hidden:
        figure.supxlabel(
            f"{hidden} small path{'s are' if hidden > 1 else ' is'} not shown.", fontsize=8
        )
    return figure


def _by_variable(table: Table, given: Any, argument: str) -> dict[str, Any]:
    """Return a mapping from the model's variables, or raise an error that names a wrong one."""
    if not isinstance(given, Mapping | None):
        raise ModelError(f"{argument} must map variables' names to their {argument}.")
    known = {name for row in table.rows for name in row.variables}
    for name in given or ():
        if name not in known:
            hint = suggestion(str(name), known)
            raise ModelError(f"{argument} names {name!r}, which is not in the model.{hint}")
    return dict(given or {})


def _checked_positions(table: Table, given: Any) -> Positions:
    positions = _by_variable(table, given, "positions")
    for name, pair in positions.items():
        is_pair = np.ndim(pair) == 1 and len(pair) == 2 and all(isinstance(x, Real) for x in pair)
        if not (is_pair and np.abs(pair).max() <= 50):
            raise ModelError(f"The position of {name!r} must be two numbers of inches, up to 50.")
    return positions


def _estimates(
    fit: xr.DataTree,
    table: Table,
    standardized: bool | Scope,
    ci_prob: float,
    hide_below: float | None,
) -> list[Estimate]:
    """Return the paths and covariances, each with whether it is too small to draw."""
    shown, raw, scaled = (summarize_rows(fit, x, ci_prob) for x in (standardized, False, True))
    least = positive(hide_below, "hide_below") if hide_below else 0.0
    estimates, cross_loadings = [], _exploratory_cross_loadings(table, scaled["median"].to_numpy())
    for k, row in enumerate(table.rows):
        if not (row.is_path or row.is_covariance) or row.absent or row.rule == PREDICTOR_MODEL:
            continue
        excludes_zero = bool(shown["lower"].iloc[k] * shown["upper"].iloc[k] > 0)
        size = abs(scaled["median"].iloc[k])
        is_minor = _has_small_prior(row, scaled["sd"].iloc[k] / (raw["sd"].iloc[k] or 1.0))
        is_minor |= k in cross_loadings
        is_hidden = size < least and not row.fixed and not row.random
        if hide_below is None:
            is_hidden = is_minor and (size < _SALIENT or not excludes_zero)
        median = float(shown["median"].iloc[k])
        estimates.append(Estimate(row, median, excludes_zero, is_minor, is_hidden))
    return estimates


def _exploratory_cross_loadings(table: Table, standardized: np.ndarray) -> set[int]:
    """Return the positions of each item's exploratory loadings but the largest."""
    return {
        position
        for block in table.efa_blocks
        for of_item in factor_rows(table, block.block, block.factors).loadings.values()
        for position in sorted(of_item, key=lambda k: abs(standardized[k]))[:-1]
    }


def _has_small_prior(row: Row, to_standardized: float) -> bool:
    """Say whether a loading or a covariance has a prior that holds it near 0."""
    if not row.prior or row.op == "~" or row.prior_scale or row.prior_centre:
        return False
    prior = parse_prior(row.prior)
    ends = np.array(prior.quantiles(0.025, 0.975))
    if row.is_covariance:
        # Its prior is on the correlation, to which a beta distribution is stretched.
        ends, to_standardized = 2 * ends - 1 if prior.family == "beta" else ends, 1.0
    return bool(ends[0] < 0 < ends[1] and np.abs(ends).max() * to_standardized < _SMALL_PRIOR_REACH)


def _label(estimate: Estimate) -> str:
    """Format with two decimals, unless that is too long for an arrow or shows only zeros."""
    row, value = estimate.row, estimate.median
    text = (
        f"{value:.3g}"
        if abs(value) >= 1000
        else f"{value:.2f}"
        if abs(value) >= 0.005
        else f"{value:.1g}"
    )
    text = text.replace("-", "\u2212")
    text += "".join(f" \u00d7 {shortened(name, 12)}" for name in row.multipliers)
    return f"\u25cf {text}" if row.random else text


class _Diagram:
    """The diagram of one level in one group."""

    def __init__(
        self,
        table: Table,
        block: BlockKey,
        estimates: list[Estimate],
        structural: bool,
        labels: Mapping[str, str],
        positions: Positions,
    ) -> None:
        self.block, self.labels = block, labels
        graph = self._graph(table, [x for x in estimates if x.row.block == block], structural)
        centres = arrange(graph) | positions
        self.shapes = {
            name: Shape(np.array(centres[name], dtype=float), half_width, name in graph.latent)
            for name, half_width in graph.half_widths.items()
        }
        self._widen_stacked_boxes()
        self.estimates = [x for x in estimates if self.has(x.row) and not x.is_hidden]
        # Short arcs are routed first, so that the longer ones go around them.
        self.estimates.sort(key=lambda x: x.row.is_covariance * self._distance(x.row))
        self.curves = self._curves()
        corners = [x.centre + sign * x.half_size for x in self.shapes.values() for sign in (-1, 1)]
        points = np.vstack([*corners, *map(along, self.curves)] or [np.zeros(2)])
        self.lower, self.size = points.min(axis=0) - _MARGIN, np.ptp(points, axis=0) + 2 * _MARGIN

    def _graph(self, table: Table, estimates: list[Estimate], structural: bool) -> Graph:
        """Describe the model for the layout, which hiding a small path does not change."""
        specified = table.with_rows(row for row in table.rows if row.rule != PREDICTOR_MODEL)
        latent = set(table.factors(self.block))
        half_widths = {
            name: max(
                (label_width(self._lines(name)) + 0.2) / 2 * (1.25 if name in latent else 1) + 0.03,
                0.3 if name in latent else 0.0,
            )
            for name in specified.variables(self.block)
        }
        rows = [x.row for x in estimates if x.row.is_path]
        main = [x.row for x in estimates if x.row.is_path and not x.is_minor]
        indicated = {row.effect for row in main if row.op == "=~"}
        main += [row for row in rows if row.op == "=~" and row.effect not in indicated]
        loadings, regressions = (
            [(x.cause, x.effect) for x in main if x.op == op] for op in ("=~", "~")
        )
        graph = Graph(half_widths, latent, loadings, regressions)
        if not structural:
            return graph
        kept = {name: width for name, width in half_widths.items() if name not in graph.items}
        loadings, regressions = (
            [x for x in edges if x[1] in kept] for edges in (loadings, regressions)
        )
        return Graph(kept, latent, loadings, regressions)

    def _lines(self, name: str) -> list[str]:
        return str(self.labels.get(name, name)).splitlines() or [""]

    def _widen_stacked_boxes(self) -> None:
        """Make the boxes of one column equally wide."""
        boxes = {name: x for name, x in self.shapes.items() if not x.is_ellipse}
        for name, box in boxes.items():
            near = (x for x in boxes.values() if x.centre[0] == box.centre[0])
            self.shapes[name] = Shape(box.centre, max(x.half_width for x in near), False)

    def has(self, row: Row) -> bool:
        return row.block == self.block and all(name in self.shapes for name in row.variables)

    def _distance(self, row: Row) -> float:
        first, second = (self.shapes[name].centre for name in row.variables[:2])
        return float(np.hypot(*(first - second)))

    def _curves(self) -> list[np.ndarray]:
        router, rows = Router(self.shapes), [estimate.row for estimate in self.estimates]
        paths = {(row.cause, row.effect) for row in rows if row.is_path}
        # A factor's product with a covariate must not hide the plain path beside it.
        return [
            router.covariance(row.lhs, row.rhs)
            if row.is_covariance
            else router.path(
                row.cause, row.effect, bool(row.product) or (row.effect, row.cause) in paths
            )
            for row in rows
        ]

    def draw(self, panel: "Axes", height: float) -> None:
        """Draw the variables, and each arrow with its estimate, in the middle of this height."""
        from matplotlib import patches
        from matplotlib.path import Path

        outline: dict[str, Any] = {"facecolor": "white", "edgecolor": "black", "linewidth": 0.9}
        for name, shape in self.shapes.items():
            (x, y), size = shape.centre, 2 * shape.half_size
            if shape.is_ellipse:
                panel.add_patch(patches.Ellipse((x, y), *size, zorder=3, **outline))
            else:
                corner = x - size[0] / 2, y - size[1] / 2
                panel.add_patch(patches.Rectangle(corner, *size, zorder=3, **outline))
            lines = self._lines(name)
            text, points = "\n".join(map(shortened, lines)), 8.5 if len(lines) == 1 else 7.0
            panel.text(x, y, text, ha="center", va="center", fontsize=points, zorder=4)
        texts = [_label(estimate) for estimate in self.estimates]
        preferred = [0.66 if x.row.op == "=~" else 0.5 for x in self.estimates]
        spots = label_spots(self.curves, texts, preferred, list(self.shapes.values()))
        for (row, _, excludes_zero, *_), curve, text, spot in zip(
            self.estimates, self.curves, texts, spots, strict=True
        ):
            colour = FAINT if not excludes_zero else ALERT if row.is_covariance else MAIN
            arrow = patches.FancyArrowPatch(
                path=Path(curve, [Path.MOVETO, *[Path.CURVE4] * 3]),
                arrowstyle="<|-|>" if row.is_covariance else "-|>",
                mutation_scale=9,
                color=colour,
                linestyle="-" if excludes_zero else "--",
                linewidth=0.9,
            )
            panel.add_patch(arrow)
            # The margin keeps a minus sign apart from a horizontal arrow.
            box = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}
            x, y = spot
            panel.text(x, y, text, ha="center", va="center", fontsize=7.5, color=colour, bbox=box)
        bottom = self.lower[1] - (height - self.size[1]) / 2
        panel.set(
            xlim=(self.lower[0], self.lower[0] + self.size[0]), ylim=(bottom, bottom + height)
        )
        panel.set_axis_off()
