"""Plot how loadings and items differ between clusters, and the clusters' league table."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pymlfa.arguments import Names, flag, names, one_of, probability, tail_probability
from pymlfa.errors import ModelError, listing
from pymlfa.families.base import Given
from pymlfa.kernels.jit import Reals
from pymlfa.results.cluster_draws import ClusterDraws
from pymlfa.results.clusters import rank_table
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
from pymlfa.results.plots.items import plot_category_curves
from pymlfa.results.posterior import Level
from pymlfa.results.record import read_table
from pymlfa.spec.table import Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A mean curve needs fewer posterior draws than the ends of an interval do.
_CURVE_DRAWS, _DRAWS = 200, 1000
# More panels side by side, or more named clusters, would make a figure too large to read.
_MOST_COLUMNS, _MOST_LABELS = 4, 80
_CURVE_POINTS = 41


def plot_item_curves(
    fit: xr.DataTree,
    items: Names | None = None,
    *,
    level: Level | None = None,
    highlight: Sequence[Hashable] = (),
    categories: bool | None = None,
    group: Hashable | None = None,
    progressbar: bool = True,
) -> "Figure":
    """Plot each item against its factor: its categories' probabilities, or its curve by cluster.

    Without clusters, a panel has the probability of each category, under the `item_parameters`
    and with a 95% band. With clusters it has each one's expected answer, under the
    `cluster_parameters` and with predictors and other factors at 0. Where the clusters are the
    items, as in `random_item_irt`, each curve is an item.

    Parameters
    ----------
    fit : xarray.DataTree
    items : list of str, optional
        The default is every categorical item, or every one that differs between the clusters.
    level : str, optional
        The cluster column's name. The default is the level of the first random loading.
    highlight : list, optional
        The labels of a few clusters to colour and name.
    categories : bool, optional
        True plots the categories' probabilities although there are clusters, for an average one.
    group : optional
        The group whose categories are plotted. The default is the first.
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
    >>> [panel.get_title() for panel in mlfa.plot_item_curves(fit, progressbar=False).axes]
    ['y1', 'y2', 'y3']
    """
    if categories is None:
        categories = len(read_table(fit).levels) == 1
    if flag(categories, "categories"):
        if level is not None or np.asarray(highlight, dtype=object).size:
            raise ModelError(
                "level= and highlight= are for the curves of clusters. Leave them out."
            )
        return plot_category_curves(fit, items, group)
    if group is not None:
        raise ModelError("group= is for the curves of categories. Pass categories=True with it.")
    clusters = ClusterDraws.of(fit, _chosen_level(fit, level), _CURVE_DRAWS, None, progressbar)
    loadings, labels = _item_loadings(clusters), clusters.index.to_flat_index().tolist()
    available = list(dict.fromkeys(item for _, item in loadings))
    shown = [
        one_of(name, available, "Each of items") for name in names(items, "items")
    ] or available
    several = isinstance(highlight, Iterable) and not isinstance(highlight, str)
    chosen = list(highlight) if several else [highlight]
    if unknown := [label for label in chosen if label not in labels]:
        raise ModelError(f"There is no cluster {listing(unknown)}. They are {listing(labels)}.")
    columns = min(len(shown), _MOST_COLUMNS)
    size = max(2.9 * columns, 5.0), 2.5 * math.ceil(len(shown) / columns) + 0.6
    figure, axes = panels(len(shown), size, columns)
    marks = {}
    for (number, item), position in ((key, x) for key, x in loadings.items() if key[1] in shown):
        panel, members = axes[shown.index(item)], clusters.members(number)
        factor, curves = _curves(clusters, position)
        panel.plot(factor, curves.T, color=FAINT, linewidth=0.7, alpha=min(0.7, 25 / len(curves)))
        for member, curve in zip(members, curves, strict=True):
            if labels[member] in chosen:
                colour = COLOURS[chosen.index(labels[member]) % len(COLOURS)]
                marks[shortened(labels[member])] = panel.plot(factor, curve, color=colour)[0]
        panel.set_title(shortened(item, 30), fontsize=10)
        panel.set_xlabel(shortened(clusters.posterior.table.rows[position].lhs, 30), fontsize=9)
    figure.supylabel("Expected answer", fontsize=10)
    if marks:
        figure.legend(marks.values(), marks, loc="outside upper center", ncols=6, frameon=False)
    return figure


def _chosen_level(fit: xr.DataTree, level: Level | None) -> Level | None:
    """Return `level`, or by default the level of the first random loading, if there is one."""
    table = read_table(fit)
    random = (node for node, row in table.coefficients.items() if row.op == "=~")
    return next((table.levels[node[1]] for node in random), None) if level is None else level


def _item_loadings(clusters: ClusterDraws) -> dict[tuple[int, str], int]:
    """Map each (group, item) that differs between the clusters to the table row of a loading.

    It is the item's first loading at the lowest level, other than the clusters', where it has one.
    """
    table = clusters.posterior.table
    loadings: dict[tuple[int, str], int] = {}
    for position, row in sorted(enumerate(table.rows), key=lambda pair: pair[1].level):
        if row.op != "=~" or row.absent or row.level == clusters.level:
            continue
        variance = table.variance_rows.get((row.group, clusters.level, row.rhs))
        differs = variance is not None and not table.rows[variance].zero
        differs |= clusters.level in table.random_levels(row)
        if differs and table.home_level(row.group, row.rhs) == 0:
            loadings.setdefault((row.group, row.rhs), position)
    if not loadings:
        raise ModelError("No item of a factor differs between these clusters.")
    return loadings


def _curves(clusters: ClusterDraws, position: int) -> tuple[Reals, Reals]:
    """Return values of a loading's factor, and the item's expectations, clusters x those values.

    The values run from -3 to 3 sds, or from -3 to 3 for a factor that has no variance.
    """
    table, values = clusters.posterior.table, clusters.values
    row = table.rows[position]
    variance = clusters.posterior.model.variance_of((*row.block, row.lhs), values).mean()
    factor = np.linspace(-3, 3, _CURVE_POINTS) * (1.0 if variance < 1e-12 else variance**0.5)
    intercept = clusters.location(clusters.intercept_row(row.group, row.rhs))
    eta = intercept[..., None] + clusters.coefficient(position)[..., None] * factor
    eta = np.broadcast_to(eta, (len(values), len(clusters.members(row.group)), _CURVE_POINTS))
    return factor, np.array([_expected(clusters, row, draws) for draws in eta.swapaxes(0, 1)])


def _expected(clusters: ClusterDraws, loading: Row, eta: Reals) -> Reals:
    """Return an item's posterior mean answer at linear predictors `eta`, draws x points.

    A count is for an exposure of 1, and a binomial for one trial.
    """
    table, values, item = clusters.posterior.table, clusters.values, (loading.group, loading.rhs)
    if (response := table.discrete.get(loading.rhs)) is None:
        return eta.mean(axis=0)
    parameters = table.family_values(*item, lambda row: values[:, row, None])
    return replace(response, truncation=None).moments(Given(eta, 1.0, parameters))[0].mean(axis=0)


def plot_loading_spread(
    fit: xr.DataTree, *, level: Level | None = None, prob: float = 0.95, progressbar: bool = True
) -> "Figure":
    """Plot how far each random loading or slope varies between the clusters.

    A dot is one cluster's posterior mean. Dots are shrunken, so they understate the spread. The bar
    holds `prob` of the clusters' true values, averaged over the posterior, with a mark at the mean.

    Parameters
    ----------
    fit : xarray.DataTree
    level : str, optional
        The cluster column's name. The default is the level of the first random loading.
    prob : float, default 0.95
    progressbar : bool, default True

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> moods = mlfa.datasets.simulate_moods(40, 60, items=6, random_seed=1)
    >>> model = mlfa.idfa(moods, items=moods.columns[2:], person="person")
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> mlfa.plot_loading_spread(fit, progressbar=False).axes[0].get_yticklabels()[0].get_text()
    'factor =~ y1'
    """
    tail = (1 - probability(prob, "prob")) / 2
    clusters = ClusterDraws.of(fit, _chosen_level(fit, level), _DRAWS, None, progressbar)
    table = clusters.posterior.table
    paths = {
        table.names[position]: clusters.coefficient(position)
        for position, row in enumerate(table.rows)
        if (row.is_path or row.lag) and row.random and clusters.level in table.random_levels(row)
    }
    if not paths:
        raise ModelError("No loading or slope is random over these clusters. See rv() in sem.")
    figure, (panel,) = panels(1, (label_width(list(paths)) + 5.5, 1.2 + 0.32 * len(paths)))
    panel.axvline(0, color=FAINT, linewidth=0.8)
    for at, draws in enumerate(paths.values()):
        panel.hlines(at, *np.quantile(draws, [tail, 1 - tail]), color=MAIN, linewidth=9, alpha=0.25)
        jitter = 0.18 * np.sin(2.4 * np.arange(draws.shape[1]))
        panel.scatter(
            draws.mean(axis=0), at + jitter, s=min(9, 600 / draws.shape[1] + 1), color=MAIN
        )
        panel.vlines(draws.mean(), at - 0.35, at + 0.35, color=ALERT)
    name_rows(panel, list(paths))
    panel.set_xlabel(
        f"By {shortened(table.levels[clusters.level])}, and the range of {100 * prob:g}%"
    )
    return figure


def plot_ranks(
    fit: xr.DataTree,
    variable: str | None = None,
    *,
    level: Level | None = None,
    ci_prob: float = 0.95,
    progressbar: bool = True,
) -> "Figure":
    """Plot a league table: each cluster's value and its rank, both with intervals.

    Parameters
    ----------
    fit : xarray.DataTree
    variable, level, ci_prob, progressbar
        As in `cluster_ranks`.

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
    >>> mlfa.plot_ranks(fit, progressbar=False).axes[0].get_xlabel()
    'general, 95% interval'
    """
    tail = tail_probability(ci_prob)
    clusters = ClusterDraws.of(fit, level, _DRAWS, None, progressbar)
    table = rank_table(clusters, variable, tail)
    labels = table.index.to_flat_index().tolist() if len(table) <= _MOST_LABELS else []
    figure, axes = panels(2, (label_width(labels) + 8, 1.1 + 0.17 * min(len(table), _MOST_LABELS)))
    at, interval = np.arange(len(table)), f"{100 * ci_prob:g}% interval"
    columns = ("mean", "lower", "upper"), ("rank", "rank_lower", "rank_upper")
    titles = shortened(table.attrs["variable"]), "Rank"
    for panel, (centre, lower, upper), title in zip(axes, columns, titles, strict=True):
        panel.hlines(at, table[lower], table[upper], color=MAIN, linewidth=min(1.5, 150 / len(at)))
        panel.scatter(table[centre], at, s=min(14, 1200 / len(at) + 1), color=MAIN, zorder=3)
        name_rows(panel, labels)
        panel.set(xlabel=f"{title}, {interval}", ylim=(len(at) - 0.4, -0.6))
        panel.grid(axis="y", color="0.93")
        panel.set_axisbelow(True)
    axes[0].axvline(table["mean"].mean(), color=FAINT, linewidth=0.8)
    axes[0].set_ylabel(shortened(clusters.posterior.table.levels[clusters.level]))
    axes[1].tick_params(labelleft=False)
    return figure
