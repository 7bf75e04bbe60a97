"""Plot a simple slope along its moderator, with the region of Johnson and Neyman (1936)."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pymlfa.arguments import one_of, tail_probability
from pymlfa.kernels.jit import Reals
from pymlfa.results.plots.canvas import FAINT, MAIN, panels, shortened
from pymlfa.results.posterior import Level, Posterior
from pymlfa.results.slopes import Slope, read_slopes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS, _MOST_COLUMNS = 201, 3
_REACH = 2.5
"""Of the axis of a latent moderator, in its sds."""


def plot_interaction(
    fit: xr.DataTree,
    effect: str,
    *,
    moderator: str | None = None,
    at: Mapping[str, Any] | None = None,
    level: Level | None = None,
    ci_prob: float = 0.95,
) -> "Figure":
    """Plot a predictor's effect against a moderator, in colour where its interval excludes 0.

    Parameters
    ----------
    fit, effect, level, ci_prob
        As in `simple_slopes`, which gives the numbers.
    moderator : str, optional
        The one on the horizontal axis. The default is the first in `at`, or else in the model. The
        axis covers its observed values, or 2.5 standard deviations either side if it is latent.
    at : mapping, optional
        Values of the moderators. Those of the one on the axis set its range, and each combination
        of the others' gets a panel. Moderators that it leaves out are held at their means.

    Returns
    -------
    matplotlib.figure.Figure
        Dotted lines mark where the interval meets 0.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.holzinger_swineford()
    >>> model = mlfa.sem("x4 ~ x1 + ageyr + x1:ageyr", pupils)
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> mlfa.plot_interaction(fit, "x4 ~ x1").axes[0].get_xlabel()
    'ageyr'
    """
    posterior, tail = Posterior.of(fit), tail_probability(ci_prob)
    slopes = read_slopes(posterior, effect, level, at)
    known = list(dict.fromkeys(name for slope in slopes for name in slope.moderators))
    name = one_of(moderator or next(iter(at or known)), known, "moderator")
    others = {key: values for key, values in (at or {}).items() if key != name}
    shown = [(x, point) for x in slopes if name in x.moderators for point in x.points(others)]
    columns = min(len(shown), _MOST_COLUMNS)
    size = 1.5 + 3.5 * columns, 0.3 + 3.0 * -(-len(shown) // columns)
    figure, axes = panels(len(shown), size, columns)
    for panel, (slope, point) in zip(axes, shown, strict=True):
        given = [x[name] for x in slope.points({name: at[name]})] if at and name in at else None
        is_discrete = slope.categories(name) or len(slope.usual_values(name)) == 2
        values = (given or slope.usual_values(name)) if is_discrete else _grid(slope, name, given)
        draws = np.column_stack([slope.draws_at(point | {name: value}) for value in values])
        draw = _draw_points if is_discrete else _draw_curve
        draw(panel, values, draws.mean(axis=0), *np.quantile(draws, [tail, 1 - tail], axis=0))
        title = [f"{key} = {x if isinstance(x, str) else f'{x:.3g}'}" for key, x in point.items()]
        title = [posterior.table.groups[slope.block[0]], *title]
        panel.set_title(shortened("; ".join(filter(None, title))), fontsize=10)
        panel.axhline(0, color="black", linewidth=0.6)
        panel.set_xlabel(shortened(name))
        if panel is not axes[0]:
            panel.sharey(axes[0])
    axes[0].autoscale(axis="y")
    figure.supylabel(f"Slope of {shortened(effect)}", fontsize=10)
    return figure


def _grid(slope: Slope, name: str, given: list[Any] | None) -> list[Any]:
    """Return many values over the `given` range, or else over the moderator's own."""
    ends = given if given and min(given) < max(given) else slope.column(name)
    if ends is None:
        mean, sd = slope.mean_and_sd(name)
        ends = [mean - _REACH * sd, mean + _REACH * sd]
    return np.linspace(np.nanmin(ends), np.nanmax(ends), _POINTS).tolist()


def _draw_curve(panel: "Axes", values: list[Any], mean: Reals, lower: Reals, upper: Reals) -> None:
    x, credible = np.array(values), lower * upper > 0
    panel.fill_between(x, lower, upper, color=FAINT, alpha=0.25, linewidth=0)
    panel.fill_between(x, lower, upper, where=credible.tolist(), color=MAIN, alpha=0.3, linewidth=0)
    panel.plot(x, mean, color=MAIN)
    for k in np.flatnonzero(np.diff(credible)):
        boundary = x[k : k + 2].mean()
        panel.axvline(boundary, color=FAINT, linestyle=":")
        panel.text(
            boundary, 0.97, f" {boundary:.3g}", transform=panel.get_xaxis_transform(), va="top"
        )


def _draw_points(panel: "Axes", values: list[Any], mean: Reals, lower: Reals, upper: Reals) -> None:
    positions, colours = np.arange(len(values)), np.where(lower * upper > 0, MAIN, FAINT)
    panel.vlines(positions, lower, upper, colors=colours.tolist())
    panel.scatter(positions, mean, c=colours, zorder=3)
    panel.set_xticks(positions, [shortened(value, 14) for value in values])
    panel.set_xlim(-0.5, len(values) - 0.5)
