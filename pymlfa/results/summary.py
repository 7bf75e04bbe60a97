"""The table of estimates."""

import numpy as np
import pandas as pd
import xarray as xr

from pymlfa.arguments import tail_probability
from pymlfa.kernels.jit import Reals
from pymlfa.models.named import derived_draws
from pymlfa.models.protocol import Scope
from pymlfa.results.mixing import mixing, varying
from pymlfa.results.parameters import identifying_columns
from pymlfa.results.posterior import Posterior


def summary(
    fit: xr.DataTree, *, standardized: bool | Scope = False, ci_prob: float = 0.95
) -> pd.DataFrame:
    """Summarise the posterior of every parameter and definition.

    Parameters
    ----------
    fit : xarray.DataTree
        From `sample` or `load`.
    standardized : bool or str, default False
        True or ``"std.all"`` standardises every variable, by its model-implied variance at the
        row's own level, in each draw. ``"std.lv"`` standardises the factors alone, and
        ``"std.nox"`` all but the observed predictors. Definitions then use standardised values.
    ci_prob : float, default 0.95
        The probability of the equal-tailed interval from ``lower`` to ``upper``.

    Returns
    -------
    pandas.DataFrame
        A row for each parameter, with the columns ``level``, ``group``, ``lhs``, ``op``, ``rhs``,
        ``label``, ``free``, ``mean``, ``sd``, ``median``, ``lower``, ``upper``, ``ess_bulk`` and
        ``r_hat``. The index reads ``f =~ x``, followed by ``@cluster`` above the first level and
        by ``[group]`` where there are groups.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> model = mlfa.cfa("verbal =~ x4 + x5 + x6", mlfa.datasets.holzinger_swineford())
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> table = mlfa.summary(fit, standardized=True)
    >>> print(table.loc["verbal =~ x6", "mean"].round(1))
    0.8
    """
    posterior = Posterior.of(fit)
    values = posterior.scaled(standardized)
    draws = np.concatenate([values, derived_draws(posterior.table, values)], axis=-1)
    return identifying_columns(posterior.model).assign(**describe_draws(draws, ci_prob))


def describe_draws(draws: Reals, ci_prob: float) -> dict[str, Reals]:
    """The columns from `mean` to `r_hat`, for chains x draws x quantities."""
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
