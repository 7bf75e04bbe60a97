"""Explained variance, intraclass correlations and reliability, with intervals."""

import numpy as np
import pandas as pd
import xarray as xr

from pymlfa.errors import ModelError
from pymlfa.models.protocol import EffectSize
from pymlfa.results.posterior import Posterior
from pymlfa.results.summary import describe_draws

_NEEDS = {
    "r_squared": "a variable that another explains",
    "icc": "a variable that is named at two levels",
    "reliability": "a factor with observed indicators, each in a column of its own",
}


def r_squared(fit: xr.DataTree, *, ci_prob: float = 0.95) -> pd.DataFrame:
    """Estimate the share of each variable's variance that the model explains, at each level.

    It is 1 minus the residual variance over the model-implied variance at that level.

    Parameters
    ----------
    fit : xarray.DataTree
    ci_prob : float, default 0.95

    Returns
    -------
    pandas.DataFrame
        A row for each explained variable, with ``level``, ``group``, ``variable``,
        and the columns of `summary` from ``mean`` on.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.holzinger_swineford()
    >>> model = mlfa.cfa("visual =~ x1 + x2 + x3; verbal =~ x4 + a*x5 + b*x6", pupils)
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> print(mlfa.r_squared(fit).loc["x4", "mean"].round(1))
    0.7
    """
    return _summarize(fit, "r_squared", ci_prob)


def icc(fit: xr.DataTree, *, ci_prob: float = 0.95) -> pd.DataFrame:
    """Estimate the share of each variable's variance that lies between clusters.

    The variances are model-implied, and include what predictors explain at the level where they
    are named: a within-level predictor counts as within, even if its cluster means differ. A factor
    is listed, under its between-level name, if its loadings are the same at both levels.

    Parameters
    ----------
    fit : xarray.DataTree
    ci_prob : float, default 0.95

    Returns
    -------
    pandas.DataFrame
        A row for each variable at both levels, with ``level``, ``group``, ``variable``,
        and the columns of `summary` from ``mean`` on.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> items = ["y1", "y2", "y3"]
    >>> model = mlfa.multilevel_factor(
    ...     mlfa.datasets.simulate_two_level(random_seed=1),
    ...     cluster="school", within={"verbal": items}, between={"general": items},
    ... )
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> print(mlfa.icc(fit).loc["y1 @school", "mean"].round(1))
    0.2
    """
    return _summarize(fit, "icc", ci_prob)


def reliability(fit: xr.DataTree, *, ci_prob: float = 0.95) -> pd.DataFrame:
    """Estimate each factor's composite reliability (omega), at each level.

    It is the factor's share of the model-implied variance of its items' sum, with reverse-keyed
    items reversed. Cross-loadings under a prior centred on 0 do not add items to the sum. For a
    higher-order or general factor it is hierarchical omega. For a growth factor it describes the
    sum of the waves, and is not the reliability of an estimated intercept or slope.

    Parameters
    ----------
    fit : xarray.DataTree
    ci_prob : float, default 0.95

    Returns
    -------
    pandas.DataFrame
        A row for each factor, with ``level``, ``group``, ``variable``,
        and the columns of `summary` from ``mean`` on.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.holzinger_swineford()
    >>> model = mlfa.cfa("visual =~ x1 + x2 + x3; verbal =~ x4 + a*x5 + b*x6", pupils)
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> print(mlfa.reliability(fit).loc["verbal", "mean"].round(1))
    0.9
    """
    return _summarize(fit, "reliability", ci_prob)


def _summarize(fit: xr.DataTree, name: EffectSize, ci_prob: float) -> pd.DataFrame:
    posterior = Posterior.of(fit)
    found = posterior.model.effect_sizes(name, posterior.values)
    if not found:
        raise ModelError(f"{name} needs {_NEEDS[name]}, and the model has none.")
    draws = np.stack(list(found.values()), axis=-1).reshape(*posterior.by_chain.shape[:2], -1)
    return pd.DataFrame(
        [
            posterior.place(group, level) | {"variable": variable}
            for group, level, variable in found
        ],
        [posterior.table.qualified(variable, (group, level)) for group, level, variable in found],
    ).assign(**describe_draws(draws, ci_prob))
