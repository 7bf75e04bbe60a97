"""Plot items against their factors: each category's probability, and the information."""

import math
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pymlfa.arguments import Names, names, one_of, tail_probability
from pymlfa.results.items import POINTS, categorical_items, information_draws, items_for_curves
from pymlfa.results.plots.canvas import COLOURS, FAINT, MAIN, panels, shortened

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_COLUMNS = 5
_BAND = 0.025, 0.975


def plot_category_curves(fit: xr.DataTree, items: Names | None, group: Hashable | None) -> "Figure":
    """Plot each category's probability against the item's main factor, with a 95% band."""
    available = {item.name: item for item in categorical_items(items_for_curves(fit, group))}
    shown = [one_of(x, list(available), "Each of items") for x in names(items, "items")]
    shown = shown or list(available)
    rows = math.ceil(len(shown) / _MOST_COLUMNS)
    columns = math.ceil(len(shown) / rows)
    figure, axes = panels(len(shown), (max(2.5 * columns, 4.0), 2.2 * rows + 0.3), columns)
    for panel, item in zip(axes, map(available.__getitem__, shown), strict=True):
        assert item.family is not None
        draws, labels = item.probabilities(item.main_factor, POINTS), item.family.categories
        # A binary item's first curve only mirrors its second.
        for k in range(len(labels) == 2, len(labels)):
            curve, colour = draws[..., k].mean(axis=0), COLOURS[k % len(COLOURS)]
            panel.fill_between(
                POINTS, *np.quantile(draws[..., k], _BAND, axis=0), color=colour, alpha=0.2, lw=0
            )
            panel.plot(POINTS, curve, color=colour, linewidth=1.2)
            peak = int(np.clip(curve.argmax(), 4, len(POINTS) - 5))
            panel.text(
                POINTS[peak],
                curve[peak] + 0.02,
                shortened(labels[k], 12),
                color=colour,
                ha="center",
                fontsize=8,
            )
        panel.set_title(shortened(item.name, 30), fontsize=10)
        panel.set_xlabel(shortened(item.main_factor, 30), fontsize=9)
        panel.set_ylim(0, 1.1)
    figure.supylabel("Probability", fontsize=10)
    return figure


def plot_information(
    fit: xr.DataTree, *, group: Hashable | None = None, ci_prob: float = 0.95
) -> "Figure":
    """Plot the items' information about each factor, and beside it that of the whole test.

    Parameters
    ----------
    fit : xarray.DataTree
    group
        As in `item_information`, which gives the numbers.
    ci_prob : float, default 0.95
        The probability of the band around the test's curve.

    Returns
    -------
    matplotlib.figure.Figure
        A row for each factor. Its six most informative items are coloured and named.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> tests = mlfa.datasets.holzinger_swineford()[["x4", "x5", "x6"]]
    >>> model = mlfa.cfa("verbal =~ x4 + x5 + x6", tests > tests.median(), std_lv=True)
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> [panel.get_ylabel() for panel in mlfa.plot_information(fit).axes]
    ['Item information', 'Test information']
    """
    tail, by_factor = tail_probability(ci_prob), information_draws(fit, group)
    figure, axes = panels(2 * len(by_factor), (8.5, 2.5 * len(by_factor) + 0.3), 2)
    for of_items, of_test, (factor, draws) in zip(
        axes[::2], axes[1::2], by_factor.items(), strict=True
    ):
        means = {name: curves.mean(axis=0) for name, curves in draws.items()}
        best = sorted(means, key=lambda name: -means[name].sum())[: len(COLOURS)]
        for name in (name for name in means if name not in best):
            of_items.plot(POINTS, means[name], color=FAINT, linewidth=0.7)
        lines = [
            of_items.plot(POINTS, means[x], color=c)[0] for x, c in zip(best, COLOURS, strict=False)
        ]
        labels = [shortened(name, 20) for name in best]
        of_items.legend(
            lines, labels, frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1)
        )
        total = np.sum(list(draws.values()), axis=0)
        of_test.fill_between(
            POINTS, *np.quantile(total, [tail, 1 - tail], axis=0), color=MAIN, alpha=0.2, lw=0
        )
        of_test.plot(POINTS, total.mean(axis=0), color=MAIN)
        for panel, kind in ((of_items, "Item"), (of_test, "Test")):
            panel.set(xlabel=shortened(factor), ylabel=f"{kind} information", ylim=(0, None))
    return figure
