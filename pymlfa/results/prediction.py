"""Predict unobserved responses from the observed ones, averaged over the posterior draws."""

import numpy as np
import pandas as pd
import xarray as xr

from pymlfa.arguments import Names, Seed, names, one_of, tail_probability
from pymlfa.data.columns import rows_named
from pymlfa.data.discrete import exposure_column, user_categories
from pymlfa.errors import DataWarning, ModelError, listing, warn
from pymlfa.families.base import Family
from pymlfa.progress import counting
from pymlfa.results.posterior import Posterior, warn_of_absent

_SUFFIXES = ("", "_sd", "_lower", "_upper")


def predict(
    fit: xr.DataTree,
    data: pd.DataFrame,
    *,
    variables: Names | None = None,
    ci_prob: float = 0.95,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Predict the responses that `data` lacks, from those that it has.

    Parameters
    ----------
    fit : xarray.DataTree
    data : pandas.DataFrame
        The model's predictors and labels, and any of its responses. Only these rows inform their
        clusters: to use what is known of a fitted cluster, include its rows.
    variables : list of str, optional
        The responses to predict. Their values in `data` are not used. By default, every response
        that is absent or incomplete is predicted where it is missing.
    ci_prob : float, default 0.95
        The probability of the equal-tailed prediction interval.
    random_seed : int or numpy.random.Generator, optional
        Without one, the same fit always gives the same result.
    progressbar : bool, default True

    Returns
    -------
    pandas.DataFrame
        Indexed like `data`, with ``<name>``, ``<name>_sd``, ``<name>_lower`` and ``<name>_upper``
        for each predicted response. An observed cell keeps its value, with an sd of 0. A
        categorical response counts by its numbers, or else by position from 0, and also gets
        ``<name>[<category>]``, the probability of each category. A nominal one has only those, and
        the likeliest category as ``<name>``.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.holzinger_swineford()
    >>> model = mlfa.cfa("visual =~ x1 + x2 + x3; verbal =~ x4 + a*x5 + b*x6", pupils)
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> list(mlfa.predict(fit, pupils.drop(columns="x6"), progressbar=False))
    ['x6', 'x6_sd', 'x6_lower', 'x6_upper']
    """
    fitted, tail = Posterior.of(fit), tail_probability(ci_prob)
    table = fitted.table
    responses = table.columns_of(fitted.model.response_names)
    wanted = [
        one_of(name, responses, "Each of variables")
        for name in dict.fromkeys(names(variables, "variables"))
    ]
    if data is None:
        raise ModelError("predict needs data: a frame with the rows to predict for.")
    posterior = fitted.on(data, hidden=wanted)
    model = posterior.model
    if wanted:
        warn_of_absent([name for name in responses if name not in wanted], data)
    incomplete = [x for x in model.response_names if np.isnan(model.data.values[x]).any()]
    wanted = table.variables_of(wanted) or incomplete
    if not wanted:
        raise ModelError("The data lack no response. Name those to predict with variables=.")
    if clash := [x + end for x in wanted for end in _SUFFIXES[1:] if x + end in wanted]:
        raise ModelError(
            f"{listing(clash)} would also name a column of another response's prediction. Predict "
            "the two apart, with variables=."
        )
    result = np.full((model.data.size, len(wanted), len(_SUFFIXES)), np.nan)
    discrete = {name: family for name, family in model.table.discrete.items() if name in wanted}
    probabilities = {
        x: np.full((model.data.size, len(family.codes)), np.nan) for x, family in discrete.items()
    }
    for name, family in discrete.items():
        if (unknown := np.isnan(model.data.exposure(name))).any():
            warn(
                f"Column {exposure_column(family)!r} is missing in "
                f"{rows_named(posterior.index(0), unknown)}, "
                f"so {name!r} has no prediction there.",
                DataWarning,
            )
    rng = posterior.stream(random_seed, "predict")
    with counting("Predicting", progressbar, model.data.size) as bar:
        for piece, draws in posterior.affordable().predict(rng, wanted):
            sd = np.sqrt(piece.means.var(axis=0) + piece.variances.mean(axis=0))
            # An interval of a discrete response ends at values that it can take.
            ends = np.quantile(draws, [tail, 1 - tail], axis=0, method="inverted_cdf")
            statistics = np.stack([piece.means.mean(axis=0), sd, *ends], axis=-1)
            for name, by_category in piece.probabilities.items():
                probabilities[name][piece.units] = by_category
            result[np.ix_(piece.units, np.array(piece.columns, dtype=int))] = statistics
            bar.update(len(piece.units))
    for column, name in enumerate(wanted):
        if (unknown := model.data.lacks_moderator(name, table)).any():
            warn(
                f"A covariate that moderates a path to {name!r} is missing in "
                f"{rows_named(posterior.index(0), unknown)}, so {name!r} has no prediction there.",
                DataWarning,
            )
            result[unknown, column] = np.nan
            if name in probabilities:
                probabilities[name][unknown] = np.nan
        known = model.data.values[name]
        observed = ~np.isnan(known)
        # An observed cell is its own mean and interval, with sd 0. Adding 0.0 avoids a -0.0.
        result[observed, column] = known[observed, None] * [1, 0, 1, 1] + 0.0
        if name in probabilities:
            probabilities[name][observed] = known[observed, None] == np.array(discrete[name].codes)
    columns = [name + suffix for name in wanted for suffix in _SUFFIXES]
    columns += [
        f"{name}[{label}]" for name, family in discrete.items() for label in family.categories
    ]
    numbers = np.column_stack([result.reshape(len(result), -1), *probabilities.values()])
    frame = pd.DataFrame(numbers, index=posterior.index(0), columns=columns)
    for name in (name for name in table.columns_of(wanted) if name in table.nominal):
        frame = _with_nominal(frame, fitted.model.data.frame[name], table.nominal[name])
    return frame


def _with_nominal(frame: pd.DataFrame, fitted: pd.Series, response: Family) -> pd.DataFrame:
    """Replace the columns of a nominal response's dummies by its categories' probabilities.

    The dummies are named after the latent utilities. A dummy's mean is its category's probability,
    and the last category, which has no dummy, takes the remainder.
    """
    name, categories = str(fitted.name), user_categories(fitted, response)
    latent_utilities = list(response.latent_utilities(name))
    probabilities = frame[latent_utilities].to_numpy()
    probabilities = np.c_[probabilities, np.maximum(1 - probabilities.sum(axis=1), 0.0)]
    columns = {name: pd.Categorical.from_codes(probabilities.argmax(axis=1), categories)}
    columns |= {
        f"{name}[{x}]": probability
        for x, probability in zip(response.categories, probabilities.T, strict=True)
    }
    return frame.drop(columns=[x + end for x in latent_utilities for end in _SUFFIXES]).assign(
        **columns
    )
