"""Estimate the probability of each true category of a misclassified or incomplete predictor.

Each category has a latent 0/1 indicator, so its probability is that indicator's posterior mean.
"""

import pandas as pd
import xarray as xr

from pymlfa.arguments import one_of
from pymlfa.data.discrete import user_categories
from pymlfa.errors import ModelError, listing
from pymlfa.results.posterior import Posterior
from pymlfa.results.scores import factor_scores


def category_probabilities(
    fit: xr.DataTree,
    variable: str | None = None,
    *,
    data: pd.DataFrame | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Give each row's probability of each true category of a misclassified or incomplete predictor.

    They use the row's observed category, its other predictors, its response and its cluster.

    Parameters
    ----------
    fit : xarray.DataTree
    variable : str, optional
        The predictor, or a misclassified response. It may be left out if the model has only one.
    data : pandas.DataFrame, optional
        Other rows, as in `factor_scores`.
    progressbar : bool, default True

    Returns
    -------
    pandas.DataFrame
        Indexed like the rows, with a column for each category. The rows of a cluster share the
        probabilities of a cluster-level predictor.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> model = mlfa.measurement_error(
    ...     "posttest ~ free_meals",
    ...     mlfa.datasets.simulate_pretests(600, 30, random_seed=1),
    ...     misclassification={"free_meals": [[0.98, 0.02], [0.6, 0.4]]},
    ... )
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> list(mlfa.category_probabilities(fit, progressbar=False))
    [0, 1]
    """
    fitted = Posterior.of(fit)
    posterior = fitted.on(data)
    model, table = posterior.model, posterior.table
    candidates = {
        x.variable: (x, family)
        for x in model.true_values.values()
        if (family := table.described(x.variable))
    }
    if not candidates:
        raise ModelError("The model has no misclassified or incomplete categorical predictor.")
    if variable is None and len(candidates) > 1:
        raise ModelError(f"Say which column with variable=, one of {listing(candidates)}.")
    name = next(iter(candidates)) if variable is None else str(variable)
    true, described = candidates[one_of(name, list(candidates), "variable")]
    scores = factor_scores(fit, level=table.levels[true.level], data=data, progressbar=progressbar)
    probabilities = scores[list(true.latents)].to_numpy()
    if true.level:
        probabilities = probabilities[model.data.clusters[true.level - 1].codes]
    categories = user_categories(fitted.model.data.frame[true.variable], described)
    return pd.DataFrame(probabilities, posterior.index(0), pd.Index(categories, name=true.variable))
