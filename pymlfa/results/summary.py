"""Summarise the posterior of each parameter and definition in a table."""

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from pymlfa.arguments import flag, tail_probability
from pymlfa.kernels.jit import Reals
from pymlfa.results.mixing import mixing, varying
from pymlfa.results.parameters import identifying_columns
from pymlfa.results.posterior import Posterior, read_scope
from pymlfa.results.record import is_of_imputation_model
from pymlfa.structure.posterior_variables import derived_draws
from pymlfa.structure.quantities import Scope

_MODE_REACH = 10
"""In interquartile ranges from the median."""
_MODE_SMOOTHING = 1.5
"""A peak is best located with a wider kernel than the density itself is estimated with."""


def summary(
    fit: xr.DataTree,
    *,
    standardized: bool | Scope = False,
    ci_prob: float = 0.95,
    mode: bool = False,
) -> pd.DataFrame:
    """Summarise the posterior of every parameter and definition.

    Parameters
    ----------
    fit : xarray.DataTree
        From `sample` or `load`.
    standardized : bool or str, default False
        True or ``"std.all"`` standardises every variable, by its model-implied variance at the
        row's own level, in each draw. ``"std.lv"`` standardises the factors alone, and
        ``"std.nox"`` all but the observed predictors. A random slope or loading is measured in
        the units of its standardised path. A definition is computed from standardised values, as
        in lavaan, unless it has random coefficients, spans levels or is a simple slope. It is then
        the raw value times the standard deviations of its own unit, or NaN with a warning if it
        has no such unit.
    ci_prob : float, default 0.95
        The probability of the equal-tailed interval from ``lower`` to ``upper``.
    mode : bool, default False
        Add a last column ``mode``: the peak of a kernel estimate of each parameter's own posterior
        density, as MLwiN reports it. It is several times less precise than the mean.

    Returns
    -------
    pandas.DataFrame
        A row for each parameter, with the columns ``level``, ``group``, ``lhs``, ``op``, ``rhs``,
        ``label``, ``free``, ``mean``, ``sd``, ``median``, ``lower``, ``upper``, ``ess_bulk`` and
        ``r_hat``. The index reads ``f =~ x``, followed by ``@cluster`` above the first level and
        by ``[group]`` where there are groups. A fit of `imputation_model` has a row for each
        statistic of the completed data, and the columns from ``mean`` on.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> model = mlfa.cfa("verbal =~ x4 + x5 + x6", mlfa.datasets.holzinger_swineford())
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> table = mlfa.summary(fit, standardized=True)
    >>> print(table.loc["verbal =~ x6", "mean"].round(1))
    0.8
    """
    if is_of_imputation_model(fit) and not standardized and not mode:
        statistics = fit["posterior"]["statistics"].transpose("chain", "draw", "statistic")
        return pd.DataFrame(
            describe_draws(statistics.values, ci_prob), statistics["statistic"].values
        )
    posterior = Posterior.of(fit)
    values = posterior.scaled(standardized)
    defined = _definition_draws(posterior, values, read_scope(standardized))
    draws = np.concatenate([values, defined], axis=-1)
    table = identifying_columns(posterior.model).assign(**describe_draws(draws, ci_prob))
    if flag(mode, "mode"):
        table["mode"] = [_mode(x) for x in draws.reshape(-1, draws.shape[-1]).T]
    return table


def _mode(draws: Reals) -> float:
    """Return the peak of a Gaussian kernel density, which is reflected at the draws' two ends.

    Far outliers are left out, since they would stretch the density's grid until it shows no peak.
    """
    lower, median, upper = np.quantile(draws, [0.25, 0.5, 0.75])
    if not upper - lower > 1e-12 * abs(median):
        return float(median)
    near = draws[np.abs(draws - median) < _MODE_REACH * (upper - lower)]
    grid, density, _ = array_stats.kde(near, bw="silverman", bw_fct=_MODE_SMOOTHING)
    return float(grid[np.argmax(density)])


def summarize_rows(fit: xr.DataTree, standardized: bool | Scope, ci_prob: float) -> pd.DataFrame:
    """Return `summary` without the definitions, and so without warnings about them."""
    posterior = Posterior.of(fit)
    rows = identifying_columns(posterior.model).iloc[: len(posterior.table.rows)]
    return rows.assign(**describe_draws(posterior.scaled(standardized), ci_prob))


def _definition_draws(posterior: Posterior, values: Reals, scope: Scope | None) -> Reals:
    """Compute chains x draws x definitions, from the rows' `values` on the same scale."""
    definitions = posterior.table.definitions
    if scope is None or not definitions:
        return derived_draws(posterior.table, values)
    expressions = posterior.standardized_expressions(scope, values)
    result = np.full((len(posterior.values), len(definitions)), np.nan)
    for column, definition in enumerate(definitions):
        if (draws := expressions.evaluate(definition.expression, definition.name)) is not None:
            result[:, column] = draws
    return result.reshape(*values.shape[:2], -1)


def describe_draws(draws: Reals, ci_prob: float) -> dict[str, Reals]:
    """Return the columns from `mean` to `r_hat`, for draws of shape (chains, draws, quantities)."""
    tail = tail_probability(ci_prob)
    flat = draws.reshape(-1, draws.shape[-1])
    constant = ~varying(draws) & np.isfinite(flat).all(axis=0)
    ess, r_hat = mixing(draws)
    with np.errstate(invalid="ignore"):
        lower, median, upper = np.quantile(flat, [tail, 0.5, 1 - tail], axis=0)
        return {
            "mean": np.where(constant, median, flat.mean(axis=0)),
            "sd": np.where(constant, 0.0, flat.std(axis=0, ddof=min(len(flat) - 1, 1))),
            "median": median,
            "lower": lower,
            "upper": upper,
            "ess_bulk": ess,
            "r_hat": r_hat,
        }
