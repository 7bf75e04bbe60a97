"""Plot the loadings, and the clusters' factor scores, with their intervals."""

import math
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy import stats

from pymlfa.arguments import one_of, probability
from pymlfa.errors import ModelError
from pymlfa.results.plots.canvas import (
    ALERT,
    COLOURS,
    FAINT,
    MAIN,
    label_width,
    name_rows,
    panels,
    shortened,
)
from pymlfa.results.posterior import Level, Posterior
from pymlfa.results.scores import factor_scores
from pymlfa.results.summary import summarize_rows
from pymlfa.structure.quantities import Scope

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# More panels side by side, or more named clusters, would make a figure too wide to read.
_MOST_COLUMNS = 5
_MOST_LABELS = 60


def plot_loadings(
    fit: xr.DataTree, *, standardized: bool | Scope = True, ci_prob: float = 0.95
) -> "Figure":
    """Plot the loadings' medians and intervals, with a panel for each factor and level.

    Parameters
    ----------
    fit : xarray.DataTree
    standardized : bool or str, default True
    ci_prob : float, default 0.95

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.holzinger_swineford()
    >>> model = mlfa.cfa("visual =~ x1 + x2 + x3; verbal =~ x4 + a*x5 + b*x6", pupils)
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> [panel.get_title() for panel in mlfa.plot_loadings(fit).axes]
    ['visual', 'verbal']
    """
    table = summarize_rows(fit, standardized, ci_prob)
    table = table[(table["op"] == "=~") & (table["free"] | (table["mean"] != 0))]
    if table.empty:
        raise ModelError("The model has no loadings to plot.")
    items, groups = list(dict.fromkeys(table["rhs"])), list(dict.fromkeys(table["group"]))
    factors = table.groupby(["level", "lhs"], sort=False)
    columns = min(len(factors), _MOST_COLUMNS)
    panel_height = 1.1 + len(items) * (0.16 + 0.07 * min(len(groups), 6))
    height = panel_height * math.ceil(len(factors) / columns)
    figure, axes = panels(
        len(factors), (label_width(items) + 0.6 + 2.6 * columns, height + 0.3), columns
    )
    marks = {}
    for number, (panel, ((level, factor), rows)) in enumerate(zip(axes, factors, strict=True)):
        panel.axvline(0, color=FAINT, linewidth=0.8)
        for position, group in enumerate(groups):
            loadings, colour = rows[rows["group"] == group], COLOURS[position % len(COLOURS)]
            offset = 0.7 * ((position + 0.5) / len(groups) - 0.5)
            at = np.array([items.index(x) for x in loadings["rhs"]]) + offset
            panel.hlines(at, loadings["lower"], loadings["upper"], color=colour)
            marks[shortened(group)] = panel.scatter(
                loadings["median"], at, s=16, color=colour, zorder=3
            )
        name_rows(panel, items)
        panel.tick_params(labelleft=number % columns == 0)
        panel.grid(axis="y", color="0.93")
        panel.set_axisbelow(True)
        subtitle = f"\n({shortened(level, 26)})" if table["level"].nunique() > 1 else ""
        panel.set_title(shortened(factor, 28) + subtitle, fontsize=10)
        if standardized and number:
            panel.sharex(axes[0])
    for panel in axes:
        panel.autoscale(axis="x")
    figure.supxlabel(
        f"{'Standardised loading' if standardized else 'Loading'}, {100 * ci_prob:g}% interval",
        fontsize=10,
    )
    if len(groups) > 1:
        figure.legend(
            marks.values(),
            marks,
            loc="outside upper center",
            ncols=min(len(groups), 4),
            frameon=False,
        )
    return figure


def _scores(posterior: Posterior, names: list[str]) -> list[str]:
    """Leave out the dummies of true categories, whose probabilities have no normal interval."""
    true_values = posterior.model.true_values.values()
    dummies = {x for true in true_values if len(true.latents) > 1 for x in true.latents}
    return [name for name in names if name not in dummies]


def plot_scores(
    fit: xr.DataTree,
    variable: str | None = None,
    *,
    level: Level | None = None,
    ci_prob: float = 0.95,
    progressbar: bool = True,
) -> "Figure":
    """Plot a caterpillar of the clusters' scores, in rank order.

    An interval is the posterior mean plus and minus a multiple of the sd. Those that exclude the
    average score are coloured. The clusters of all groups are ranked together.

    Parameters
    ----------
    fit : xarray.DataTree
    variable : str, optional
        A factor, or a response for its own cluster effects. The default is a panel for each
        factor, or for each response if the level has no factor.
    level : str, optional
        The default is the highest.
    ci_prob : float, default 0.95
    progressbar : bool, default True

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
    >>> mlfa.plot_scores(fit, progressbar=False).axes[0].get_title()
    'general'
    """
    posterior = Posterior.of(fit)
    multiple = stats.norm.ppf((1 + probability(ci_prob, "ci_prob")) / 2)
    number = len(posterior.table.levels) - 1 if level is None else posterior.level(level)
    factors, available = (
        posterior.model.latent_names(number, effects) for effects in (False, True)
    )
    if variable is None:
        shown = _scores(posterior, factors) or _scores(posterior, available) or available
    else:
        shown = [one_of(variable, available, "variable")]
    name = posterior.table.levels[number]
    scores = factor_scores(
        fit, level=name, effects=not set(shown) <= set(factors), progressbar=progressbar
    )
    labelled = len(scores) <= _MOST_LABELS
    labels = [shortened(label, 24) for label in scores.index.to_flat_index()] if labelled else []
    size = max(7.0, 0.16 * len(labels) + 1), (2.6 + label_width(labels)) * len(shown)
    figure, axes = panels(len(shown), size, 1)
    for panel, column in zip(axes, shown, strict=True):
        order = np.argsort(scores[column].to_numpy())[: scores[column].count()]  # Without NaN.
        means = scores[column].to_numpy()[order]
        margin = multiple * scores[f"{column}_sd"].to_numpy()[order]
        colours = np.where(np.abs(means - means.mean()) > margin, ALERT, MAIN).tolist()
        ranks = np.arange(1, len(order) + 1)
        panel.axhline(means.mean(), color=FAINT, linewidth=0.8)
        panel.vlines(
            ranks,
            means - margin,
            means + margin,
            colors=colours,
            linewidth=min(1.5, 150 / len(ranks)),
            alpha=0.7,
        )
        panel.scatter(ranks, means, s=min(14, 1200 / len(ranks) + 1), c=colours, zorder=3)
        if labelled:
            panel.set_xticks(ranks, [labels[k] for k in order], rotation=90, fontsize=8)
        panel.set_title(shortened(column), fontsize=10)
        panel.set(
            xlabel=f"{shortened(name) if number else 'Row'}, by rank",
            ylabel=f"Score, {100 * ci_prob:g}% interval",
        )
    return figure
