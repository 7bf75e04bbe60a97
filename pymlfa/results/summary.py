"""The table of estimates."""

from typing import get_args

import numpy as np
import pandas as pd
import xarray as xr

from pymlfa.errors import ModelError
from pymlfa.models.named import derived_draws
from pymlfa.models.protocol import Scope
from pymlfa.results.mixing import mixing, varying
from pymlfa.results.parameters import identifying_columns
from pymlfa.results.record import read_values, restore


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
    if not isinstance(ci_prob, float | np.floating) or not 0 < ci_prob < 1:
        raise ModelError(f"ci_prob must lie between 0 and 1, as in 0.95, not {ci_prob!r}.")
    scopes = get_args(Scope.__value__)
    if standardized not in (False, True, *scopes):
        raise ModelError(
            f"standardized must be True, False or one of {scopes}, not {standardized!r}."
        )
    formulation = restore(fit)
    values = read_values(fit, formulation.table)
    if standardized:
        values = formulation.standardize(
            values, standardized if isinstance(standardized, str) else "std.all"
        )
    draws = np.concatenate([values, derived_draws(formulation.table, values)], axis=-1)
    flat = draws.reshape(-1, draws.shape[-1])
    constant = ~varying(draws) & np.isfinite(flat).all(axis=0)
    ess, r_hat = mixing(draws)
    with np.errstate(invalid="ignore"):
        lower, median, upper = np.quantile(
            flat, [(1 - ci_prob) / 2, 0.5, (1 + ci_prob) / 2], axis=0
        )
        return identifying_columns(formulation).assign(
            mean=np.where(constant, median, flat.mean(axis=0)),
            sd=np.where(constant, 0.0, flat.std(axis=0, ddof=min(len(flat) - 1, 1))),
            median=median,
            lower=lower,
            upper=upper,
            ess_bulk=ess,
            r_hat=r_hat,
        )
