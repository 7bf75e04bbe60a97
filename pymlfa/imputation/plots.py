"""Plot the patterns of missing data, and the imputed values beside the observed ones."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api import types

from pymlfa.arguments import Names, count, names, one_of
from pymlfa.data.columns import as_frame, as_pandas, numbers
from pymlfa.errors import ModelError
from pymlfa.imputation.completed import Imputations
from pymlfa.results.frames import restore_whole
from pymlfa.results.mixing import mixing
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
from pymlfa.results.record import check_fit, is_of_imputation_model

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

_MOST_COLUMNS = 4
_MOST_CURVES = 20
_FEWEST_FOR_A_CURVE = 15
_MOST_TRACES = 16
_SPIKE_SHARE, _FEWEST_IN_A_SPIKE = 0.05, 10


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


def plot_imputed(
    imputations: Imputations, variables: Names | None = None, *, by: str | None = None
) -> "Figure":
    """Plot each column's imputed values beside its observed ones.

    They need not agree: they differ wherever the other columns predict what is missing. Look for
    values that are impossible, or a shape that the model cannot follow.

    Parameters
    ----------
    imputations : Imputations
    variables : list of str, optional
        The default is every column with imputed cells. A cluster-level value counts once.
        A column that was added to the frames can be named too.
    by : str, optional
        A column to plot the values against, such as age. The first imputation's values are then
        shown among the observed ones. Categories and tied values are spread out a little.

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
    # A new derived column is imputed wherever the frames differ in it.
    varying = {
        name: np.ptp(x.values, axis=0) > 0
        for name, x in imputations._latents.items()
        if x.choices is None
    }
    available += [name for name, rows in varying.items() if name in original and not rows.all()]
    if not available:
        raise ModelError("No cell was imputed.")
    shown = [one_of(x, available, "Each of variables") for x in names(variables, "variables")]
    shown = shown or default or available
    covariate = None if by is None else stack.make(1)[one_of(by, list(original), "by")]
    frames = [stack.make(k + 1)[shown] for k in range(min(len(imputations), _MOST_CURVES))]
    columns = min(len(shown), _MOST_COLUMNS)
    size = max(3.0 * columns, 4.5), 2.4 * -(-len(shown) // columns) + 0.5
    figure, axes = panels(len(shown), size, columns)
    for position, (panel, name) in enumerate(zip(axes, shown, strict=True)):
        completed = [frame.iloc[:, position] for frame in frames]
        units, missing_rows = np.arange(len(original)), np.flatnonzero(original[name].isna())
        if name in default:
            units, missing_rows = cells[name].units, cells[name].rows
        elif name in varying and name not in stack.edited:
            missing_rows = np.flatnonzero(varying[name])
        observed = completed[0].take(np.setdiff1d(units, missing_rows)).dropna()
        drawn = [column.take(np.intersect1d(units, missing_rows)) for column in completed]
        choices = (
            _categories(completed)
            if name in stack.edited or name not in cells
            else cells[name].choices
        )
        if choices is None and completed[0].nunique() == 2:
            choices = completed[0].drop_duplicates().sort_values()
        if covariate is not None:
            _scatter(panel, covariate, completed[0], units, missing_rows)
        elif choices is None:
            _histograms(panel, numbers(observed), np.array([numbers(x) for x in drawn]))
        else:
            _shares(panel, observed, drawn, choices.dropna().tolist())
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
    observed, drawn = _set_spikes_apart(panel, observed, drawn)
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
            counts = np.histogram(values[~np.isnan(values)], edges)[0]
            density = counts / np.diff(edges) / (counts.sum() or 1)
            label = None if number else "each imputation"
            panel.plot(centres, density, color=ALERT, lw=0.7, alpha=0.5, label=label)
    panel.set(yticks=[], ylabel="Density")
    panel.locator_params("x", nbins=5)


def _set_spikes_apart(
    panel: "Axes", observed: np.ndarray, drawn: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mark a common value at either end with its shares, and return the values without it.

    In a histogram it would pass for a whole bin. Whole numbers have bins of their own.
    """
    everything = np.r_[observed, drawn[~np.isnan(drawn)]]
    if not len(observed) or not (observed % 1).any():
        return observed, drawn
    kept, kept_drawn = observed, drawn
    for end, side in ((everything.min(), "left"), (everything.max(), "right")):
        shares = [(x == end).sum() / max((~np.isnan(x)).sum(), 1) for x in (observed, drawn)]
        if max(shares) > _SPIKE_SHARE and (everything == end).sum() >= _FEWEST_IN_A_SPIKE:
            panel.axvline(end, color=FAINT, lw=2.5)
            text = f" At {end:.4g}: {shares[0]:.0%} observed, \n {shares[1]:.0%} imputed "
            panel.text(
                end,
                0.99,
                text,
                transform=panel.get_xaxis_transform(),
                ha=side,
                va="top",
                fontsize=8,
            )
            panel.margins(y=0.3)
            kept, kept_drawn = kept[kept != end], np.where(kept_drawn == end, np.nan, kept_drawn)
    return kept, kept_drawn


def _scatter(
    panel: "Axes",
    covariate: pd.Series,
    completed: pd.Series,
    units: np.ndarray,
    missing_rows: np.ndarray,
) -> None:
    """Plot one completed column against a covariate, with the imputed cells in their own colour."""
    rng = np.random.default_rng(0)
    x, y = _positions(covariate, panel.xaxis, rng), _positions(completed, panel.yaxis, rng)
    for rows, colour, label in (
        (np.setdiff1d(units, missing_rows), MAIN, "observed"),
        (np.intersect1d(units, missing_rows), ALERT, "first imputation"),
    ):
        alpha = float(np.clip(300 / max(len(rows), 1), 0.1, 0.7))
        panel.scatter(x[rows], y[rows], s=8, color=colour, alpha=alpha, linewidths=0, label=label)
    panel.set_xlabel(shortened(covariate.name))


def _positions(values: pd.Series, axis: "Axis", rng: np.random.Generator) -> np.ndarray:
    """Return where values lie on an axis, which is labelled for categories. Ties are jittered."""
    if types.is_numeric_dtype(values.dtype) and values.nunique() > 2:
        positions = numbers(values)
    else:
        labelled = as_pandas(values).astype("category").cat
        axis.set_ticks(
            range(len(labelled.categories)), [shortened(x, 14) for x in labelled.categories]
        )
        positions = np.where(labelled.codes < 0, np.nan, labelled.codes)
    distinct, which, counts = np.unique(positions, return_inverse=True, return_counts=True)
    gap = np.nanmedian(np.diff(distinct)) if values.nunique() > 1 else 1.0
    # A spike among continuous values needs a band of visible width.
    width = max(0.6 * gap, 0.03 * (np.nanmax(distinct) - np.nanmin(distinct)))
    return positions + width * (rng.random(len(values)) - 0.5) * (
        counts[which] >= _FEWEST_IN_A_SPIKE
    )


def plot_imputed_means(
    imputations: Imputations | xr.DataTree, variables: Names | None = None
) -> "Figure":
    """Plot each chain's mean of a column's imputed values, draw by draw.

    Chains that have mixed lie on top of each other and show no drift. Labels count by their codes.

    Parameters
    ----------
    imputations : Imputations or xarray.DataTree
        From `multiple_imputation`, or a fit of `imputation_model`.
    variables : list of str, optional
        The default is up to 16 imputed columns, those that mix worst first.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> scores = mlfa.datasets.simulate_growth(100, missing=0.1, random_seed=1)
    >>> imputations = mlfa.multiple_imputation(scores, 5, random_seed=1, progressbar=False)
    >>> len(mlfa.plot_imputed_means(imputations, ["t3", "t4"]).axes)
    2
    """
    fit = imputations.fit if isinstance(imputations, Imputations) else imputations
    if fit is None or not is_of_imputation_model(fit):
        raise ModelError(
            "Only imputation_model has chains of imputed values. For another fit use plot_trace."
        )
    means = fit["posterior"]["imputed_means"].transpose("chain", "draw", "column")
    ess, r_hat = mixing(means.values)
    available = [str(name) for name in means["column"].values]
    chosen = [
        available.index(one_of(x, available, "Each of variables"))
        for x in names(variables, "variables")
    ]
    varies = np.ptp(means.values, axis=(0, 1)) > 0
    if not (chosen := chosen or [k for k in np.argsort(ess) if varies[k]][:_MOST_TRACES]):
        raise ModelError("No cell was imputed.")
    columns = min(len(chosen), _MOST_COLUMNS)
    figure, axes = panels(
        len(chosen), (max(3.0 * columns, 4.5), 1.9 * -(-len(chosen) // columns) + 0.3), columns
    )
    for panel, k in zip(axes, chosen, strict=True):
        for number, chain in enumerate(means.values[..., k]):
            panel.plot(chain, color=COLOURS[number % len(COLOURS)], linewidth=0.6, alpha=0.8)
        panel.set_title(f"{shortened(available[k], 18)}   R-hat {r_hat[k]:.2f}", fontsize=10)
        panel.margins(x=0)
    figure.supxlabel("Draw", fontsize=10)
    figure.supylabel("Mean of the imputed values", fontsize=10)
    return figure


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
