"""Reuse one fit's posterior in another model, as priors or as fixed values."""

import numpy as np
import xarray as xr

from pymlfa.arguments import Names, names, positive
from pymlfa.errors import FitError, ModelError
from pymlfa.kernels.jit import Reals
from pymlfa.results.posterior import Level, Posterior
from pymlfa.spec.priors import Prior
from pymlfa.spec.selection import select_rows
from pymlfa.spec.table import PREDICTOR_MODEL, Row


def priors_from(
    fit: xr.DataTree,
    parameters: Names | None = None,
    *,
    level: Level | None = None,
    widen: float = 3.0,
) -> dict[str, str]:
    """Turn a posterior into weak priors, for a factory's ``priors=``.

    Each prior has its parameter's posterior mean, and `widen` times its sd: a normal, an inverse
    gamma for a variance, or a beta for a correlation. This is the two-stage estimation of
    Asparouhov and Muthen (2012, section 2.1), which they advise for levels with few clusters only.
    The new model must scale its factors in the same way.

    Parameters
    ----------
    fit : xarray.DataTree
    parameters : list of str, optional
        Labels, names or classes, as in ``priors=``. The default is every free parameter.
    level : str, optional
        Keep only the parameters of this level.
    widen : float, default 3
        The paper uses 1. On the same data that counts them twice, and narrows intervals by up to
        29%; 3 narrows them by up to 5%.

    Returns
    -------
    dict
        From each parameter's name to its prior.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> items = ["y1", "y2", "y3"]
    >>> model = mlfa.multilevel_factor(
    ...     mlfa.datasets.simulate_two_level(random_seed=1),
    ...     cluster="school", within={"verbal": items}, between={"general": items},
    ... )
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> priors = mlfa.priors_from(fit, "variances", level="school")
    >>> priors["y1 ~~ y1 @school"][:10]
    'inv_gamma('
    """
    posterior, widen = Posterior.of(fit), positive(widen, "widen")
    table, values = posterior.table, posterior.values
    if len(values) < 2:
        raise FitError("A prior needs the posterior's spread, and the fit has one draw.")
    priors = {}
    for position in _selected_rows(posterior, parameters, level):
        home = table.home_row(table.rows[position].parameter or "")
        row, draws = table.rows[home], values[:, home]
        if row.is_covariance:
            draws = draws / np.sqrt(values[:, table.variance_pair(row)].prod(axis=1))
        priors[table.names[home]] = str(_moment_matched_prior(row, draws, widen))
    return priors


def estimates_from(
    fit: xr.DataTree, parameters: Names, *, level: Level | None = None
) -> dict[str, float]:
    """Return posterior means, for a factory's ``fixed=``.

    Fixing loadings at those of a standard model keeps a factor's meaning when covariates are added
    (Goldstein et al., 2008, chapter 2). The new fit ignores their uncertainty.

    Parameters
    ----------
    fit : xarray.DataTree
    parameters : str or list of str
        Labels, names or classes, such as ``"loadings"``.
    level : str, optional
        Keep only the parameters of this level.

    Returns
    -------
    dict
        From each free parameter's name to its posterior mean.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.holzinger_swineford()
    >>> model = mlfa.cfa("visual =~ x1 + x2 + x3; verbal =~ x4 + a*x5 + b*x6", pupils)
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> adjusted = mlfa.sem(
    ...     "visual =~ x1 + x2 + x3; verbal =~ x4 + x5 + x6; visual + verbal ~ sex",
    ...     pupils,
    ...     fixed=mlfa.estimates_from(fit, "loadings"),
    ... )
    >>> print(mlfa.parameters(adjusted).loc["verbal =~ x5", "free"])
    False
    """
    posterior = Posterior.of(fit)
    means = posterior.values.mean(axis=0)
    return {
        posterior.table.names[k]: float(means[k])
        for k in _selected_rows(posterior, parameters, level)
    }


def _selected_rows(
    posterior: Posterior, parameters: Names | None, level: Level | None
) -> list[int]:
    """Return the positions of the free rows that are asked for.

    By default those are all but the rows of the automatic model for incomplete predictors.
    """
    table, keys = posterior.table, names(parameters, "parameters")
    chosen = [position for key in keys for position in select_rows(table, key, "In parameters,")[1]]
    if not keys:
        chosen = [k for k, row in enumerate(table.rows) if row.rule != PREDICTOR_MODEL]
    number = None if level is None else posterior.level(level)
    chosen = [k for k in chosen if table.rows[k].free and number in (None, table.rows[k].level)]
    if not chosen:
        raise ModelError("No free parameter matches what was asked for.")
    return chosen


def _moment_matched_prior(row: Row, draws: Reals, widen: float) -> Prior:
    """Return the prior with the draws' mean and `widen` times their sd.

    It is an inverse gamma for a variance, and otherwise normal. For a covariance, `draws` are of
    the correlation r, and the prior is a beta distribution for (r + 1) / 2.
    """
    mean, sd = float(draws.mean()), widen * float(draws.std())
    if row.is_variance:
        shape = 2 + (mean / sd) ** 2
        return Prior("inv_gamma", (shape, mean * (shape - 1)), "var").rounded()
    if not row.is_covariance:
        return Prior("normal", (mean, sd)).rounded()
    centre = (mean + 1) / 2
    size = centre * (1 - centre) / (sd / 2) ** 2 - 1
    # A shape under 1 would pile the prior up at a correlation of 1 or -1.
    return Prior("beta", (max(centre * size, 1.0), max((1 - centre) * size, 1.0))).rounded()
