"""Draw a model's path diagram with its estimates. Each arrow is a quadratic Bezier curve."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pymlfa.arguments import one_of
from pymlfa.results.plots.canvas import ALERT, FAINT, MAIN, label_width, panels, shortened
from pymlfa.results.plots.layout import Positions, arrange
from pymlfa.results.record import read_table
from pymlfa.results.summary import summarize_rows
from pymlfa.spec.table import PREDICTOR_MODEL, BlockKey, Row, Table
from pymlfa.structure.quantities import Scope

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# In inches, which are also the panels' data units.
_ROW, _GAP, _BOX_HEIGHT, _MARGIN = 0.42, 1.5, 0.26, 0.7

type Estimate = tuple[Row, float, bool]
"""A row, its posterior median, and whether its interval excludes zero."""


def plot_paths(
    fit: xr.DataTree,
    *,
    standardized: bool | Scope = True,
    group: Hashable | None = None,
    ci_prob: float = 0.95,
) -> "Figure":
    """Draw the model with its posterior medians, in a panel for each level.

    Factors are ellipses, and observed variables boxes. Curved arrows with two heads are
    covariances. An arrow is dashed and grey if its interval includes zero. Variances and intercepts
    are left out, as are cross-loadings under a prior whose interval includes zero. A dot marks a
    random path, whose mean is shown.

    Parameters
    ----------
    fit : xarray.DataTree
    standardized : bool or str, default True
    group : optional
        The label of the group to draw. The default is the first.
    ci_prob : float, default 0.95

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
    number = 0 if group is None else table.groups.index(one_of(str(group), table.groups, "group"))
    estimates = summarize_rows(fit, standardized, ci_prob)
    excludes_zero = (estimates["lower"] * estimates["upper"] > 0).to_numpy()
    shown = [
        (row, float(median), bool(nonzero))
        for row, median, nonzero in zip(table.rows, estimates["median"], excludes_zero, strict=True)
        if (row.is_path or row.is_covariance) and not row.absent and row.rule != PREDICTOR_MODEL
        if nonzero or not (row.op == "=~" and row.prior)
    ]
    diagrams = [_Diagram(table, (number, level), shown) for level in range(len(table.levels))]
    widths, height = (
        [diagram.width for diagram in diagrams],
        max(diagram.height for diagram in diagrams),
    )
    figure, axes = panels(len(diagrams), (sum(widths), height + 0.4), width_ratios=widths)
    for level, (panel, diagram) in enumerate(zip(axes, diagrams, strict=True)):
        diagram.draw(panel)
        panel.set(xlim=(0, diagram.width), ylim=(height, 0))
        names = table.levels[level] if len(diagrams) > 1 else "", table.groups[number]
        panel.set_title(", ".join(shortened(x) for x in names if x), fontsize=11)
        panel.set_axis_off()
    return figure


def _rounded(estimate: float) -> str:
    """Format with two decimals, unless that is too long for an arrow or shows only zeros."""
    if abs(estimate) >= 1000:
        return f"{estimate:.3g}"
    return f"{estimate:.2f}" if abs(estimate) >= 0.005 else f"{estimate:.1g}"


def _bezier(start: np.ndarray, control: np.ndarray, end: np.ndarray, t: Any) -> np.ndarray:
    """Return the points of a quadratic Bezier curve at `t`, which runs from 0 to 1."""
    return (1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * end


class _Diagram:
    """The diagram of one (group, level). Lengths are in inches, and y runs downward."""

    def __init__(self, table: Table, block: BlockKey, estimates: list[Estimate]) -> None:
        self.estimates = [estimate for estimate in estimates if estimate[0].block == block]
        self.latent = set(table.factors(block))
        rows = [row for row, _, _ in self.estimates]
        loadings, regressions = (
            [(r.cause, r.effect) for r in rows if r.op == op] for op in ("=~", "~")
        )
        specified = table.with_rows(row for row in table.rows if row.rule != PREDICTOR_MODEL)
        self.positions: Positions = arrange(
            specified.variables(block), self.latent, loadings, regressions
        )
        self.half_widths = {
            x: (label_width([x]) + 0.2) / 2 * (1.25 if x in self.latent else 1) + 0.06
            for x in self.positions
        }
        columns = sorted({column for column, _ in self.positions.values()})
        widest = {
            c: max(self.half_widths[x] for x, (at, _) in self.positions.items() if at == c)
            for c in columns
        }
        # The boxes of one column are equally wide.
        self.half_widths |= {
            x: widest[c] for x, (c, _) in self.positions.items() if x not in self.latent
        }
        # Longer fans of arrows need more room to stay apart.
        tallest = max(row for _, row in self.positions.values())
        gap, self.x, edge = _GAP + 0.05 * tallest, {}, _MARGIN
        for column in columns:
            self.x[column] = edge + widest[column]
            edge += 2 * widest[column] + gap
        self.width, self.height = edge - gap + _MARGIN, _ROW * tallest + 2 * _MARGIN

    def _centre(self, name: str) -> np.ndarray:
        column, row = self.positions[name]
        return np.array([self.x[column], _MARGIN + _ROW * row])

    def _side(self, name: str, direction: float) -> np.ndarray:
        """Return the middle of a variable's left side (`direction` -1) or right side (1)."""
        return self._centre(name) + np.array([direction * self.half_widths[name], 0.0])

    def draw(self, panel: "Axes") -> None:
        """Draw the variables, and then each arrow with its estimate."""
        from matplotlib import patches
        from matplotlib.path import Path

        for name in self.positions:
            centre, half = self._centre(name), self.half_widths[name]
            style: dict[str, Any] = {
                "facecolor": "white",
                "edgecolor": "black",
                "linewidth": 0.9,
                "zorder": 3,
            }
            if name in self.latent:
                panel.add_patch(
                    patches.Ellipse(tuple(centre), 2 * half, 1.5 * _BOX_HEIGHT, **style)
                )
            else:
                corner = centre[0] - half, centre[1] - _BOX_HEIGHT / 2
                panel.add_patch(patches.Rectangle(corner, 2 * half, _BOX_HEIGHT, **style))
            panel.text(
                centre[0],
                centre[1],
                shortened(name),
                ha="center",
                va="center_baseline",
                fontsize=8.5,
                zorder=4,
            )
        labels: list[np.ndarray] = []
        for row, median, excludes_zero in self.estimates:
            start, control, end = self._curve(row)
            colour = FAINT if not excludes_zero else ALERT if row.is_covariance else MAIN
            path = Path([start, control, end], [Path.MOVETO, Path.CURVE3, Path.CURVE3])
            heads = "<|-|>" if row.is_covariance else "-|>"
            line = "-" if excludes_zero else "--"
            panel.add_patch(
                patches.FancyArrowPatch(
                    path=path,
                    arrowstyle=heads,
                    mutation_scale=9,
                    color=colour,
                    linestyle=line,
                    linewidth=0.9,
                )
            )
            # A label takes the first free spot among these fractions of the way along its arrow.
            fractions = (
                (0.5, 0.35, 0.65, 0.25, 0.75)
                if row.is_covariance
                else (0.75, 0.6, 0.45, 0.3, 0.87, 0.18)
            )
            spots = [_bezier(start, control, end, t) for t in fractions]
            labels.append(next((spot for spot in spots if self._is_free(spot, labels)), spots[0]))
            box = {"facecolor": "white", "edgecolor": "none", "pad": 0.6}
            text = _rounded(median)
            if row.product:
                text += f" \u00d7 {shortened(row.moderator, 12)}"
            if row.random:
                text = "\u25cf " + text
            panel.text(
                labels[-1][0],
                labels[-1][1],
                text,
                ha="center",
                va="center",
                fontsize=7.5,
                color=colour,
                bbox=box,
            )

    def _is_free(self, spot: np.ndarray, labels: list[np.ndarray]) -> bool:
        """Tell whether a label at this spot would cover no variable and no earlier label."""
        on_label = any((np.abs(spot - other) < (0.34, 0.15)).all() for other in labels)
        on_box = any(
            (np.abs(spot - self._centre(x)) < (half + 0.15, 0.26)).all()
            for x, half in self.half_widths.items()
        )
        return not on_label and not on_box

    def _curve(self, row: Row) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return an arrow's start, control point and end. It bends to avoid other variables."""
        first, second = (row.lhs, row.rhs) if row.is_covariance else (row.cause, row.effect)
        (column, height), (other, other_height) = self.positions[first], self.positions[second]
        if column == other:
            direction = 1.0 if column == max(self.x) else -1.0
            start, end = self._side(first, direction), self._side(second, direction)
            bulge = direction * min(0.45 + 0.08 * abs(height - other_height), 1.6 * _MARGIN - 0.15)
            return start, (start + end) / 2 + [bulge, 0.0], end
        direction = float(np.sign(other - column))
        start, end = self._side(first, direction), self._side(second, -direction)
        reverse = any(
            r.is_path and (r.effect, r.cause) == (first, second) for r, _, _ in self.estimates
        )
        bends = (0.35 * direction,) if row.is_covariance or reverse else (0.0,)
        controls = [(start + end) / 2 + [0.0, bend] for bend in (*bends, -0.7, 0.7, -1.1, 1.1)]
        unobstructed = (c for c in controls if not self._crosses(start, c, end, (first, second)))
        return start, next(unobstructed, controls[0]), end

    def _crosses(
        self, start: np.ndarray, control: np.ndarray, end: np.ndarray, ends: tuple[str, str]
    ) -> bool:
        """Tell whether a curve passes through any variable but those at its `ends`."""
        points = _bezier(start, control, end, np.linspace(0, 1, 40)[:, None])
        return any(
            (np.abs(points - self._centre(name)) < (half - 0.02, 0.9 * _BOX_HEIGHT))
            .all(axis=1)
            .any()
            for name, half in self.half_widths.items()
            if name not in ends
        )
