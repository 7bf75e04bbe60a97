"""Plot the results of simulation studies and of sensitivity grids."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from pymlfa.arguments import Names, names, one_of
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

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12


def plot_study(study: pd.DataFrame) -> "Figure":
    """Plot each parameter's bias and coverage, with 95% intervals for the Monte Carlo error.

    Those that miss their target by more than that error are orange.

    Parameters
    ----------
    study : pandas.DataFrame
        From `simulation_study`, or some of its rows.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> study = mlfa.simulation_study(
    ...     lambda rng: mlfa.simulate("y ~ 0.5*x", 100, random_seed=rng),
    ...     lambda data: mlfa.sem("y ~ b*x", data),
    ...     truth={"b": 0.5}, replications=5, random_seed=1, progressbar=False,
    ... )
    >>> [panel.get_title() for panel in mlfa.plot_study(study).axes]
    ['Bias', 'Coverage']
    """
    _require(study, {"bias", "bias_mcse", "coverage", "replications"}, "simulation_study")
    size, bias, coverage = (study[x].to_numpy() for x in ("replications", "bias", "coverage"))
    half_width = stats.t.ppf(0.975, size - 1) * study["bias_mcse"].to_numpy()
    # The Clopper-Pearson interval, since a coverage of 1 has a standard error of 0.
    hits = np.round(coverage * size)
    lower = np.nan_to_num(stats.beta.ppf(0.025, hits, size - hits + 1), nan=0.0)
    upper = np.nan_to_num(stats.beta.ppf(0.975, hits + 1, size - hits), nan=1.0)
    figure, axes = panels(2, (7 + label_width(study.index), 0.3 * len(study) + 1.2))
    parts = (
        ("Bias", 0.0, bias, bias - half_width, bias + half_width),
        ("Coverage", study.attrs.get("ci_prob", 0.95), coverage, lower, upper),
    )
    for panel, (title, target, centre, low, high) in zip(axes, parts, strict=True):
        colours = [ALERT if missed else MAIN for missed in (low > target) | (high < target)]
        panel.axvline(target, color=FAINT, linewidth=0.8)
        panel.hlines(np.arange(len(study)), low, high, colors=colours)
        panel.scatter(centre, np.arange(len(study)), c=colours, s=18, zorder=3)
        panel.set_title(title, fontsize=11)
        name_rows(panel, study.index if panel is axes[0] else [""] * len(study))
    return figure


def plot_sensitivity(
    table: pd.DataFrame, parameters: Names | None = None, *, x: str | None = None
) -> "Figure":
    """Plot estimates and their intervals along one of a grid's names, with a line for the others.

    A point that did not converge is hollow.

    Parameters
    ----------
    table : pandas.DataFrame
        From `sensitivity`.
    parameters : str or list of str, optional
        Names in its index. By default the first response's slopes, or else the first 12 free ones.
    x : str, optional
        The name on the horizontal axis, by default the grid's first.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.simulate_pretests(600, 30, random_seed=1)
    >>> table = mlfa.sensitivity(
    ...     lambda r: mlfa.measurement_error("posttest ~ maths", pupils, reliability={"maths": r}),
    ...     {"r": [0.7, 0.9]}, random_seed=1, progressbar=False,
    ... )
    >>> [panel.get_title() for panel in mlfa.plot_sensitivity(table).axes]
    ['posttest ~ maths']
    """
    _require(table, {"level", "mean", "lower", "upper", "converged"}, "sensitivity")
    varied = list(table.columns[: table.columns.get_loc("level")])
    x = one_of(x or next(iter(varied), ""), varied, "x")
    free = table[table["free"]]
    slopes = free[(free["op"] == "~") & (free["lhs"] == table["lhs"].iloc[0])]
    default = list(dict.fromkeys((slopes if len(slopes) else free).index))[:_MOST_PANELS]
    available = list(dict.fromkeys(table.index))
    chosen = [
        one_of(name, available, "Each of parameters") for name in names(parameters, "parameters")
    ]
    chosen = chosen or default
    numeric = table[x].dtype.kind in "iuf" and not table[x].hasnans
    ticks = table[x] if numeric else table[x].map(str)
    positions = ticks.to_numpy() if numeric else pd.factorize(ticks)[0]
    others = [(f"{name} = " + table[name].map(str)).tolist() for name in varied if name != x]
    lines = np.array(list(map(", ".join, zip(*others, strict=True))) or [""] * len(table))
    labels = list(dict.fromkeys(lines.tolist()))
    gap = np.diff(np.unique(positions)).min(initial=np.ptp(positions) or 1.0) / (4 * len(labels))
    columns = min(len(chosen), 3)
    figure, axes = panels(
        len(chosen), (3.3 * columns + 0.5, 2.7 * -(-len(chosen) // columns) + 0.4), columns
    )
    for panel, name in zip(axes, chosen, strict=True):
        for number, label in enumerate(labels):
            at = np.flatnonzero((table.index == name) & (lines == label))
            at = at[np.argsort(positions[at])]
            points = table.iloc[at]
            colour = COLOURS[number % len(COLOURS)]
            shifted = positions[at] + gap * (number - (len(labels) - 1) / 2)
            panel.plot(shifted, points["mean"], color=colour, linewidth=1, label=shortened(label))
            panel.vlines(shifted, points["lower"], points["upper"], color=colour)
            faces = [colour if good else "white" for good in points["converged"]]
            panel.scatter(shifted, points["mean"], c=faces, edgecolors=colour, s=18, zorder=3)
        if not numeric:
            panel.set_xticks(np.unique(positions), [shortened(tick, 16) for tick in ticks.unique()])
        panel.set_title(shortened(name), fontsize=10)
        panel.set_xlabel(shortened(x))
    if len(labels) > 1:
        handles = axes[0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def _require(table: object, columns: set[str], function: str) -> None:
    if not isinstance(table, pd.DataFrame) or table.empty or not columns <= set(table):
        raise ModelError(f"This plot takes the table that {function} returns.")
