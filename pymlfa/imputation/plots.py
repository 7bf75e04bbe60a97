"""Plot the patterns of missing data, and the imputed values beside the observed ones."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api import types

from pymlfa.arguments import Names, count, names, one_of
from pymlfa.data.columns import as_frame, numbers
from pymlfa.errors import ModelError
from pymlfa.imputation.completed import Imputations
from pymlfa.results.frames import restore_whole
from pymlfa.results.plots.canvas import ALERT, MAIN, label_width, name_rows, panels, shortened
from pymlfa.results.record import check_fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_COLUMNS = 4
_MOST_CURVES = 20
_FEWEST_FOR_A_CURVE = 15


def plot_missing(data: pd.DataFrame | xr.DataTree | Imputations, *, patterns: int = 25) -> "Figure":
    """Plot the commonest patterns of missing cells, with their numbers of rows.

    Parameters
    ----------
    data : pandas.DataFrame, xarray.DataTree or Imputations
        The incomplete frame, or a fit or imputations of it.
    patterns : int, default 25
        The most to show.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.simulate_class_sizes(missing=0.2, random_seed=1)
    >>> mlfa.plot_missing(pupils).axes[0].get_title(loc="left")
    '8 patterns in 930 rows; missing cells in orange'
    """
    if isinstance(data, xr.DataTree):
        data = restore_whole(check_fit(data)["data"].to_dataset())[0]
    missing = as_frame(data.original if isinstance(data, Imputations) else data, 1).isna()
    missing = missing.iloc[:, np.argsort(missing.mean().to_numpy(), kind="stable")]
    distinct, counts = np.unique(missing.to_numpy(), axis=0, return_counts=True)
    shown = np.argsort(-counts, kind="stable")[: count(patterns, "patterns")]
    labels = [f"{shortened(name, 30)} ({number:,})" for name, number in missing.sum().items()]
    size = label_width(labels) + max(0.3 * len(shown), 4) + 0.5, 1.5 + 0.26 * len(labels)
    figure, (panel,) = panels(1, size)
    variable, pattern = np.indices(distinct[shown].T.shape).reshape(2, -1)
    colours = np.where(distinct[shown].T.ravel(), ALERT, "#D5E6F0")
    panel.bar(pattern, 0.86, 0.86, variable - 0.43, color=colours)
    name_rows(panel, labels)
    panel.set_xticks(range(len(shown)), [f"{n:,}" for n in counts[shown]], rotation=90)
    panel.set(xlim=(-0.6, len(shown) - 0.4), xlabel="Rows with the pattern")
    part = f"{len(shown)} of " if len(shown) < len(counts) else ""
    plural = "s" if len(counts) > 1 else ""
    title = f"{part}{len(counts):,} pattern{plural} in {len(missing):,} rows"
    panel.set_title(f"{title}; missing cells in orange", loc="left", fontsize=10)
    return figure


def plot_imputed(imputations: Imputations, variables: Names | None = None) -> "Figure":
    """Plot each column's imputed values beside its observed ones.

    They need not agree: they differ wherever the other columns predict what is missing. Look for
    values that are impossible, or a shape that the model cannot follow.

    Parameters
    ----------
    imputations : Imputations
    variables : list of str, optional
        The default is every column with imputed cells. A cluster-level value counts once.
        A column that was added to the frames can be named too.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> scores = mlfa.datasets.simulate_growth(100, missing=0.1, random_seed=1)
    >>> fit = mlfa.sample(mlfa.mixed_response(scores), random_seed=1, progressbar=False)
    >>> len(mlfa.plot_imputed(mlfa.impute(fit, 5, progressbar=False), ["t3", "t4"]).axes)
    2
    """
    if not isinstance(imputations, Imputations):
        raise ModelError(f"Expected what impute returns, and got {type(imputations).__name__}.")
    stack, cells = imputations._stack, imputations._cells
    original = stack.make(0)
    default = [name for name in cells if len(cells[name].rows) and name in original]
    added = [name for name in original if name in stack.edited and name not in default]
    available = default + [name for name in added if original[name].hasnans]
    if not available:
        raise ModelError("No cell was imputed.")
    shown = [one_of(x, available, "Each of variables") for x in names(variables, "variables")]
    shown = shown or default or available
    frames = [stack.make(k + 1)[shown] for k in range(min(len(imputations), _MOST_CURVES))]
    columns = min(len(shown), _MOST_COLUMNS)
    size = max(3.0 * columns, 4.5), 2.4 * -(-len(shown) // columns) + 0.5
    figure, axes = panels(len(shown), size, columns)
    for position, (panel, name) in enumerate(zip(axes, shown, strict=True)):
        completed = [frame.iloc[:, position] for frame in frames]
        units, missing_rows = np.arange(len(original)), np.flatnonzero(original[name].isna())
        if name in default:
            units, missing_rows = cells[name].units, cells[name].rows
        observed = completed[0].take(np.setdiff1d(units, missing_rows)).dropna()
        drawn = [column.take(np.intersect1d(units, missing_rows)) for column in completed]
        choices = _categories(completed) if name in stack.edited else cells[name].choices
        if choices is None:
            _histograms(panel, numbers(observed), np.array([numbers(x) for x in drawn]))
        else:
            _shares(panel, observed, drawn, choices.tolist())
        panel.set_title(f"{shortened(name, 24)} ({len(drawn[0]):,} imputed)", fontsize=10)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    return figure


def _categories(completed: list[pd.Series]) -> pd.Series | None:
    """Return the distinct values of an edited column, or None if a histogram suits it."""
    values = pd.concat(completed).dropna()
    if types.is_numeric_dtype(values.dtype) and values.nunique() > 2:
        return None
    return values.astype("category").cat.categories.to_series()


def _histograms(panel: "Axes", observed: np.ndarray, drawn: np.ndarray) -> None:
    """Draw a histogram of the observed values, and a curve or ticks for the imputed ones.

    `drawn` has shape (imputations, imputed cells).
    """
    bins = int(np.clip(drawn.shape[1] ** 0.5, 6, 30))
    edges = np.histogram_bin_edges(np.r_[observed, drawn[~np.isnan(drawn)]], bins)
    if len(observed) and not (observed % 1).any():
        # Each bin then holds as many whole numbers as the next.
        width = np.ceil(edges[1] - edges[0])
        edges = np.arange(np.floor(edges[0]) - 0.5, edges[-1] + width, width)
    panel.hist(
        observed,
        edges.tolist(),
        density=len(observed) > 0,
        color=MAIN,
        alpha=0.35,
        label="observed",
    )
    if drawn.shape[1] < _FEWEST_FOR_A_CURVE:
        panel.plot(drawn.ravel(), np.zeros(drawn.size), "|", color=ALERT, ms=16, label="imputed")
    else:
        centres = (edges[1:] + edges[:-1]) / 2
        for number, values in enumerate(drawn):
            density = np.histogram(values, edges, density=True)[0]
            label = None if number else "each imputation"
            panel.plot(centres, density, color=ALERT, lw=0.7, alpha=0.5, label=label)
    panel.set(yticks=[], ylabel="Density")


def _shares(panel: "Axes", observed: pd.Series, drawn: list[pd.Series], choices: list) -> None:
    """Draw each category's observed share as a bar, and its share in each imputation as a dot."""
    at = np.arange(len(choices))
    observed_shares = observed.astype(object).value_counts(normalize=True).to_dict()
    panel.bar(
        at, [observed_shares.get(x, 0.0) for x in choices], color=MAIN, alpha=0.35, label="observed"
    )
    for number, values in enumerate(drawn):
        imputed = values.astype(object).value_counts(normalize=True).to_dict()
        shares = [imputed.get(x, 0.0) for x in choices]
        offset = 0.5 * ((number + 0.5) / len(drawn) - 0.5)
        label = None if number else "each imputation"
        panel.scatter(at + offset, shares, s=7, color=ALERT, alpha=0.7, label=label)
    labels = [shortened(f"{x:g}" if isinstance(x, float) else x, 14) for x in choices]
    panel.set_xticks(at, labels, rotation=90 if sum(map(len, labels)) > 24 else 0)
    panel.set_ylabel("Share")
