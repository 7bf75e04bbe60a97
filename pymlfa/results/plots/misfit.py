"""Plot posterior predictive checks and residual correlations."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pymlfa.arguments import count
from pymlfa.errors import ModelError
from pymlfa.results.checks import Statistic, ppc
from pymlfa.results.indices import residual_correlations
from pymlfa.results.plots.canvas import (
    ALERT,
    FAINT,
    MAIN,
    label_width,
    name_rows,
    panels,
    shortened,
    title_of,
)
from pymlfa.spec.table import WITHIN

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# With more variables, cells that are large enough to hold their numbers would not fit on a page.
_MOST_ANNOTATED = 14


def plot_ppc(
    fit: xr.DataTree | pd.DataFrame, statistic: Statistic = None, *, most: int = 15, **options: Any
) -> "Figure":
    """Plot observed statistics against the intervals of their replicates.

    Parameters
    ----------
    fit : xarray.DataTree or pandas.DataFrame
        A fit, or at least one row of the table that `ppc` returned.
    statistic : str, list of str or callable, optional
        As in `ppc`.
    most : int, default 15
        The most rows in a panel. Beyond that, those that fit worst are shown.
    **options
        Passed to `ppc`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.holzinger_swineford()
    >>> model = mlfa.cfa("visual =~ x1 + x2 + x3; verbal =~ x4 + a*x5 + b*x6", pupils)
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> [panel.get_title() for panel in mlfa.plot_ppc(fit, progressbar=False).axes]
    ['mean', 'sd', 'correlation']
    """
    if isinstance(fit, pd.DataFrame) and (statistic is not None or options):
        raise ModelError("A table is plotted as it is. Choose its rows, or pass the fit itself.")
    table = (
        _checked_table(fit, "ppc", "statistic")
        if isinstance(fit, pd.DataFrame)
        else ppc(fit, statistic, **options)
    )
    most = count(most, "most")
    parts = [rows for _, rows in table.groupby(["statistic", "level", "group"], sort=False)]
    columns = min(len(parts), 3 if label_width(table["variables"]) < 2 else 2)
    height = (1.0 + 0.2 * min(max(map(len, parts)), most)) * math.ceil(len(parts) / columns) + 0.4
    figure, axes = panels(
        len(parts), ((label_width(table["variables"]) + 3.2) * columns, height), columns
    )
    for panel, rows in zip(axes, parts, strict=True):
        title = shortened(rows["statistic"].iloc[0])
        if len(table[["level", "group"]].drop_duplicates()) > 1:
            title += f" ({title_of(rows)})"
        if len(rows) > most:
            distance = abs(rows["observed"] - rows["mean"]) / (rows["upper"] - rows["lower"])
            title += f"\nworst {most} of {len(rows)}"
            rows = rows.iloc[np.argsort(-distance.fillna(0).to_numpy(), kind="stable")[:most]]
        at = np.arange(len(rows))
        outside = (rows["observed"] < rows["lower"]) | (rows["observed"] > rows["upper"])
        marks = [
            panel.hlines(at, rows["lower"], rows["upper"], color=FAINT, linewidth=4, alpha=0.6),
            panel.scatter(rows["observed"][~outside], at[~outside], s=18, color=MAIN, zorder=3),
            panel.scatter(
                rows["observed"][outside], at[outside], s=22, color=ALERT, marker="D", zorder=3
            ),
        ]
        name_rows(panel, list(rows["variables"]))
        panel.set_title(title, fontsize=10)
    legend = ["replicates", "observed", "observed, outside"]
    figure.legend(marks, legend, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def plot_residuals(fit: xr.DataTree | pd.DataFrame, **options: Any) -> "Figure":
    """Plot the residual correlations, with a panel for each level and group.

    A frame marks those outside the interval of the replicates.

    Parameters
    ----------
    fit : xarray.DataTree or pandas.DataFrame
        A fit, or the table that `residual_correlations` returned.
    **options
        Passed to `residual_correlations`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.holzinger_swineford()
    >>> model = mlfa.cfa("visual =~ x1 + x2 + x3; verbal =~ x4 + a*x5 + b*x6", pupils)
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> mlfa.plot_residuals(fit, progressbar=False).axes[0].get_title()
    'within'
    """
    if isinstance(fit, pd.DataFrame):
        table = _checked_table(fit, "residual_correlations", "residual")
    else:
        table = residual_correlations(fit, **options)
    parts = [rows for _, rows in table.groupby(["group", "level"], sort=False)]
    parts.sort(key=lambda rows: (str(rows["group"].iloc[0]), rows["level"].iloc[0] != WITHIN))
    orders = [_in_model_order(rows) for rows in parts]
    annotated = max(map(len, orders)) <= _MOST_ANNOTATED
    cell = 0.42 if annotated else 0.2
    side = max(label_width(names) + max(cell * len(names), 1.6) for names in orders) + 0.5
    columns = min(len(parts), 2)
    figure, axes = panels(
        len(parts), ((side + 0.9) * columns, side * math.ceil(len(parts) / columns)), columns
    )
    for panel, rows, names in zip(axes, parts, orders, strict=True):
        x, y = np.sort(
            [[names.index(name) for name in rows[end]] for end in ("lhs", "rhs")], axis=0
        )
        matrix = np.full((len(names) - 1, x.max() + 1), np.nan)
        matrix[y - 1, x] = rows["residual"]
        limit = max(float(rows["residual"].abs().max()), 0.1)
        image = panel.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit)
        for i, j, row in zip(x, y - 1, rows.itertuples(), strict=True):
            if not row.lower <= row.residual <= row.upper:
                panel.plot(
                    i + 0.46 * np.array([-1, 1, 1, -1, -1]),
                    j + 0.46 * np.array([-1, -1, 1, 1, -1]),
                    "k",
                    linewidth=1,
                )
            if annotated:
                colour = "white" if abs(row.residual) > 0.6 * limit else "black"
                panel.text(
                    i,
                    j,
                    f"{round(row.residual, 2) + 0.0:.2f}",  # Adding 0.0 turns -0.0 into 0.0.
                    ha="center",
                    va="center",
                    fontsize=7.5,
                    color=colour,
                )
        panel.set_xticks(
            range(matrix.shape[1]),
            [shortened(name) for name in names[: matrix.shape[1]]],
            rotation=90,
        )
        panel.set_yticks(range(len(matrix)), [shortened(name) for name in names[1:]])
        panel.set_title(title_of(rows), fontsize=10)
        figure.colorbar(image, ax=panel, shrink=0.7, label="Observed minus implied")
    return figure


def _in_model_order(rows: pd.DataFrame) -> list[str]:
    """Return the variables of these pairs in the model's order.

    The table is sorted by misfit, but an earlier variable is on the left of more pairs.
    """
    names = list(dict.fromkeys([*rows["lhs"], *rows["rhs"]]))
    leading = rows["lhs"].value_counts()
    return sorted(names, key=lambda name: -leading.get(name, 0))


def _checked_table(table: pd.DataFrame, function: str, column: str) -> pd.DataFrame:
    """Return a table that the user passed, after checking that it looks like `function`'s."""
    if table.empty or not {column, "level", "group", "observed", "lower", "upper"} <= set(table):
        raise ModelError(
            f"Expected a fit, or at least one row of the table that {function} returns."
        )
    return table
