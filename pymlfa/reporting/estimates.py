"""Make a report's tables of parameters, definitions and effect sizes.

A block is one level of one group, and has a table of its own.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from pymlfa.errors import Error
from pymlfa.families.registry import FAMILY_PARAMETERS
from pymlfa.reporting import document
from pymlfa.reporting.numbers import Style
from pymlfa.results.effect_sizes import icc, r_squared, reliability
from pymlfa.spec.table import (
    AUXILIARY,
    LOG_VARIANCE,
    MISCLASSIFICATION,
    PREDICTOR_MODEL,
    PRIOR_MEAN,
    PRIOR_SCALE,
    RELIABILITY,
    THRESHOLD,
    UNITLESS,
    BlockKey,
    Row,
    Table,
)
from pymlfa.spec.wiggle import has_difference_prior
from pymlfa.structure.overview import in_words

_OF_PREDICTORS = "Model of the predictors"
_KINDS = {
    "=~": "Loadings",
    "~": "Regressions",
    "covariance": "Covariances",
    "residual covariance": "Residual covariances",
    "mean": "Means",
    "~1": "Intercepts",
    THRESHOLD: "Thresholds",
    "variance": "Variances",
    "residual variance": "Residual variances",
    LOG_VARIANCE: "Log variances",
    **{op: x.variable.replace("_", " ").capitalize() for op, x in FAMILY_PARAMETERS.items()},
    RELIABILITY: "Reliabilities",
    MISCLASSIFICATION: "Misclassification rates",
    PRIOR_MEAN: "Means of hierarchical priors",
    PRIOR_SCALE: "Standard deviations of hierarchical priors",
    AUXILIARY: "Auxiliary parameters",
    PREDICTOR_MODEL: _OF_PREDICTORS,
}
"""The subheadings, in order."""
_RATIOS = {"logit": "odds", "log": "rate"}


def is_shown(table: Table, row: Row) -> bool:
    """Say whether a row tells a reader something: it is estimated, or sets a scale or a path."""
    if not row.fixed:
        return True
    is_link_variance = row.is_variance and not table.is_gaussian(row.lhs)
    return bool(row.value) and not (row.op in UNITLESS or is_link_variance)


def kind_of(table: Table, row: Row) -> str:
    """Return the subheading under which a row stands."""
    if row.rule == PREDICTOR_MODEL:
        return _OF_PREDICTORS
    if row.op not in ("~~", "~1"):
        return _KINDS[row.op]
    # A regression's terms explain its response at every level.
    paths = table.rows if table.regression else [table.rows[k] for k in table.blocks[row.block]]
    is_explained = any(
        (x.is_path or x.lag) and not x.absent and x.effect in row.variables for x in paths
    )
    if row.op == "~1":
        return _KINDS["~1" if is_explained else "mean"]
    return _KINDS["residual " * is_explained + ("variance" if row.is_variance else "covariance")]


def equal_across_groups(table: Table) -> list[str]:
    """Say which kinds of parameter the groups share, if there are groups."""
    if len(table.groups) < 2:
        return []
    is_shared: dict[str, list[bool]] = {}
    for positions in table.parameters.values():
        if (row := table.rows[positions[0]]).group == 0:
            groups = {table.rows[k].group for k in positions}
            is_shared.setdefault(kind_of(table, row).lower(), []).append(len(groups) > 1)
    kinds = [
        f"the {kind}" if all(shared) else f"{sum(shared)} of the {len(shared)} free {kind}"
        for kind, shared in is_shared.items()
        if any(shared)
    ]
    sentences = [f"The groups share {in_words(kinds) if kinds else 'no parameter'}."]
    if near := dict.fromkeys(
        kind_of(table, row).lower() for row in table.rows if has_difference_prior(row)
    ):
        sentences.append(f"Small-variance priors hold {in_words(list(near))} approximately equal.")
    return sentences


def block_title(table: Table, block: BlockKey) -> str:
    """Name a block's level and group, or return "" if the model has only one of each."""
    level = f"between {table.levels[block[1]]} clusters" if block[1] else "within clusters"
    names = [level] * (len(table.levels) > 1)
    return ", ".join(names + [f"group {table.groups[block[0]]}"] * (len(table.groups) > 1))


def parameter_tables(
    table: Table, raw: pd.DataFrame, standardized: pd.DataFrame | None, style: Style
) -> list[document.Table]:
    """Return the tables of each block, and that of the definitions, from two of `summary`."""
    tables = []
    for block, positions in table.blocks.items():
        by_kind: dict[str, list[int]] = {kind: [] for kind in _KINDS.values()}
        shown = [k for k in positions if is_shown(table, table.rows[k])]
        for position in shown:
            by_kind[kind_of(table, table.rows[position])].append(position)
        rows: list[list[str] | str] = []
        for kind, members in by_kind.items():
            rows += [kind] if members else []
            for position in members:
                row, name = table.rows[position], style.name(table.rows[position])
                if kind == _OF_PREDICTORS and style.for_paper and name == row.lhs:
                    name += " (variance)" if row.is_variance else " (intercept)"
                cells = _cells(raw.iloc[position], row.fixed, style)
                if standardized is not None:
                    cells += _standardized_cells(standardized.iloc[position], row, style)
                rows.append([name, *cells])
        where = block_title(table, block)
        if rows:
            title = f"Estimates, {where}" if where else "Estimates" * style.for_paper
            tables.append(_estimates(title, rows, style))
        tables += _ratio_tables(table, shown, raw, where, style)
    if table.definitions:
        rows = []
        for position, definition in enumerate(table.definitions, len(table.rows)):
            cells = _cells(raw.iloc[position], False, style)
            if standardized is not None:
                cells += _cells(standardized.iloc[position], False, style)[::2]
            rows.append([f"{definition.name} := {definition.text}", *cells])
        tables.append(_estimates("Defined parameters", rows, style))
    return tables


def _estimates(title: str, rows: list[list[str] | str], style: Style) -> document.Table:
    interval, count = style.interval_heading, len(rows[-1])
    columns = ["Parameter", style.estimate_heading, "SD", interval, "Std.", f"Std. {interval}"]
    note = "M and SD are the posterior mean and standard deviation. CI = credible interval."
    note += " Std. = standardised." * (count > 4)
    alignment = "l" + "r" * (count - 1)
    return document.Table(title, columns[:count], rows, alignment, note * style.for_paper)


def _cells(estimate: pd.Series, fixed: bool, style: Style, bounded: bool = False) -> list[str]:
    """Return the mean, the sd and the interval."""
    mean, sd = estimate["mean"], estimate["sd"]
    if fixed:
        return [style.number(mean, min(abs(mean), 1.0)), "", "fixed"]
    # Long tails can make the sd far larger than the interval.
    size = min(sd, (estimate["upper"] - estimate["lower"]) / 2)
    interval = style.interval(estimate["lower"], estimate["upper"], size, bounded)
    return [style.number(mean, size, bounded), style.number(sd, size, bounded), interval]


def _standardized_cells(estimate: pd.Series, row: Row, style: Style) -> list[str]:
    """Return the standardised mean and interval, unless standardising fixes or skips the row."""
    if row.op in UNITLESS or not estimate["sd"] > 0:
        return ["", ""]
    return _cells(estimate, False, style)[::2]


def _ratio_of(table: Table, row: Row) -> str | None:
    """Say whether exp(value) of a row is an odds ratio or a rate ratio."""
    family = table.discrete.get(row.effect)
    if not row.is_path or row.fixed or row.rule == PREDICTOR_MODEL or family is None:
        return None
    if family.owns_residual:
        # A logit on another scale than the usual one is no log odds.
        variance = table.rows[table.family_rows(row.group, row.effect)["variance"]]
        if not (variance.fixed and np.isclose(variance.value, family.noise)):
            return None
    return _RATIOS.get(family.link)


def _ratio_tables(
    table: Table, positions: list[int], raw: pd.DataFrame, where: str, style: Style
) -> list[document.Table]:
    """Return a table of the odds ratios among these rows, and one of the rate ratios."""
    tables = []
    for kind in _RATIOS.values():
        rows: list[list[str] | str] = []
        for position in positions:
            row = table.rows[position]
            if _ratio_of(table, row) == kind:
                with np.errstate(over="ignore"):
                    median, lower, upper = np.exp(
                        raw.iloc[position][["median", "lower", "upper"]].to_numpy(float)
                    )
                size = min((upper - lower) / 4, lower)
                cells = [style.number(median, size), style.interval(lower, upper, size)]
                rows.append([style.name(row), *cells])
        if rows:
            title = ", ".join(filter(None, [f"{kind.capitalize()} ratios", where]))
            columns = ["Parameter", "Median", style.interval_heading]
            paths = [row for k in positions if _ratio_of(table, row := table.rows[k]) == kind]
            tables.append(document.Table(title, columns, rows, "lrr", _ratio_note(table, paths)))
    return tables


def _ratio_note(table: Table, paths: list[Row]) -> str:
    """Say what the ratios of these paths compare."""
    families = [table.discrete[row.effect] for row in paths]
    notes = {
        "For one unit more of the cause, with the other causes held fixed.": True,
        "So are the clusters' residuals.": len(table.levels) > 1,
        "The odds are those of a higher category.": any(len(x.categories) > 2 for x in families),
        "The rates are those before truncation.": any(x.truncation for x in families),
        "A random slope's ratio is that of the median cluster.": any(x.random for x in paths),
        "In a product, each part's ratio holds where the other is 0, and the product's is a ratio "
        "of ratios.": any(":" in row.rhs for row in paths),
    }
    return " ".join(text for text, applies in notes.items() if applies)


def effect_sizes(fit: xr.DataTree, ci_prob: float) -> dict[str, pd.DataFrame]:
    """Compute those of R-squared, the ICC and reliability that the model has, by title."""
    functions: dict[str, Callable[..., pd.DataFrame]] = {
        "R-squared": r_squared,
        "ICC": icc,
        "Reliability": reliability,
    }
    results = {}
    for title, function in functions.items():
        try:
            result = function(fit, ci_prob=ci_prob)
        except Error:
            continue  # The model has nothing to which it applies.
        if (estimated := result["sd"] > 0).any():
            results[title] = result[estimated]
    return results


def effect_size_title(sizes: dict[str, pd.DataFrame]) -> str:
    names = [name.lower() if k and name.istitle() else name for k, name in enumerate(sizes)]
    return in_words(names) if names else ""


def effect_size_table(table: Table, sizes: dict[str, pd.DataFrame], style: Style) -> document.Table:
    rows: list[list[str] | str] = []
    for title, result in sizes.items():
        rows.append(title)
        for name, estimate in result.iterrows():
            rows.append([str(name), *_cells(estimate, False, style, bounded=True)])
    columns = ["Variable", style.estimate_heading, "SD", style.interval_heading]
    names = (str(name) for result in sizes.values() for name in result.index)
    notes = {
        "R-squared is the share of a variable's variance that its causes explain.": "R-squared"
        in sizes,
        "The ICC is the share that lies between clusters.": "ICC" in sizes,
        "A factor's reliability is omega, for the sum of its items.": "Reliability" in sizes,
        "For a discrete response, all are on the scale of its link.": not all(
            map(table.is_continuous, table.discrete)
        ),
        "A name after @ is that of a cluster level.": any(" @" in name for name in names),
    }
    note = " ".join(text for text, applies in notes.items() if applies)
    title = effect_size_title(sizes) * style.for_paper
    return document.Table(title, columns, rows, "lrrr", note)
