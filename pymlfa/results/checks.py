"""Run posterior predictive checks: compare statistics of the data with those of replicates."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymlfa.arguments import Names, Seed, names, one_of, tail_probability
from pymlfa.data.discrete import as_labels
from pymlfa.errors import ModelError, listing
from pymlfa.kernels.jit import Reals
from pymlfa.progress import counting
from pymlfa.results.check_statistics import STATISTICS, GroupChecks
from pymlfa.results.groups import Clusters, replicate, same_clusters
from pymlfa.results.posterior import Posterior
from pymlfa.results.survey import warn_of_survey

type Statistic = Names | Callable[[pd.DataFrame], Any] | None
type Measure = tuple[pd.DataFrame, Callable[[Reals], Reals]]
"""The identifying columns of some statistics, and how they are computed from the responses."""


def ppc(
    fit: xr.DataTree,
    statistic: Statistic = None,
    *,
    clusters: Clusters = "new",
    draws: int = 1000,
    ci_prob: float = 0.95,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Compare statistics of the data with those of replicated data, one replicate at a time.

    Parameters
    ----------
    fit : xarray.DataTree
    statistic : str, list of str or callable, optional
        Any of ``mean``, ``sd``, ``correlation``, ``icc``, ``zeros``, ``spikes``, ``categories``,
        ``association`` and ``autocorrelation``; the default is all that apply. Or a function that
        takes a frame with the model's columns, and returns a number, a Series, a mapping or an
        array. Text labels come to it as ordered categories, and all other responses as floats.
    clusters : {"new", "same"}, default "new"
        As in `posterior_predictive`.
    draws : int, default 1000
        The number of replicates, at most one for each posterior draw.
    ci_prob : float, default 0.95
    random_seed : int or numpy.random.Generator, optional
        Without one, the same fit always gives the same result.
    progressbar : bool, default True

    Returns
    -------
    pandas.DataFrame
        A row for each statistic: ``statistic``, ``level``, ``group`` and ``variables``; then
        ``observed``; the replicates' ``mean``, ``lower`` and ``upper``; and ``p_value``, the share
        of replicates above the observed value, ties counting half. Near 0 or 1 it shows misfit.
        A replicate in which a statistic is undefined does not count for it.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.holzinger_swineford()
    >>> model = mlfa.cfa("visual =~ x1 + x2 + x3; verbal =~ x4 + a*x5 + b*x6", pupils)
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> mlfa.ppc(fit, "sd", progressbar=False).index[0]
    'sd(x1)'
    >>> mlfa.ppc(fit, lambda data: data[["x1", "x6"]].skew(), progressbar=False)["p_value"] < 0.01
    x1    False
    x6     True
    Name: p_value, dtype: bool
    """
    posterior = Posterior.of(fit)
    model, same = posterior.model, same_clusters(posterior, clusters)
    tail = tail_probability(ci_prob)
    table, measure = (
        _custom(posterior, statistic) if callable(statistic) else _built_in(posterior, statistic)
    )
    warn_of_survey(model.table)
    observed = measure(model.responses)
    conditioner = posterior.spread(draws)
    chosen = conditioner.draws
    rng = posterior.stream(random_seed, "ppc")
    replicated = np.empty((len(chosen), len(observed)))
    with counting("Replicating", progressbar, len(chosen)) as bar:
        for number, responses in enumerate(replicate(conditioner, rng, same)):
            replicated[number] = measure(responses)
            bar.update()
    # Rounding must not break the tie of a statistic that replication leaves as it is.
    tied = np.isclose(replicated, observed, rtol=1e-9, atol=0.0)
    # A replicate may leave a statistic undefined, as a constant item does its correlations.
    by_replicate = pd.DataFrame(replicated, copy=False)
    higher = (~tied & (replicated > observed)).sum(axis=0) + tied.sum(axis=0) / 2
    lower, upper = _interval(by_replicate, tail)
    table = table.assign(
        observed=observed,
        mean=by_replicate.mean().to_numpy(),
        lower=lower,
        upper=upper,
        p_value=(higher / by_replicate.count()).where(np.isfinite(observed)).to_numpy(),
    )
    return table if callable(statistic) else table[np.isfinite(observed)]


def _interval(by_replicate: pd.DataFrame, tail: float) -> Reals:
    """Return the lower and upper quantile of each column.

    Next to an infinite replicate nothing can be interpolated, so the outer value is taken.
    """
    with np.errstate(invalid="ignore"):
        interpolated = by_replicate.quantile([tail, 1 - tail]).to_numpy()
    outer = [
        by_replicate.quantile(tail, interpolation="lower"),
        by_replicate.quantile(1 - tail, interpolation="higher"),
    ]
    return np.where(np.isnan(interpolated), outer, interpolated)


def _built_in(posterior: Posterior, statistic: Names | None) -> Measure:
    """Return the `Measure` of the named statistics, or of all that apply."""
    chosen = [one_of(name, STATISTICS, "statistic") for name in names(statistic, "statistic")]
    table = posterior.table
    groups = [
        GroupChecks(posterior.model, group, chosen or list(STATISTICS))
        for group in range(len(table.groups))
    ]
    records = {
        table.qualified(f"{check.statistic}({subject})", (group, check.level)): {
            "statistic": check.statistic,
            **posterior.place(group, check.level),
            "variables": subject,
        }
        for group, group_checks in enumerate(groups)
        for check in group_checks.checks
        for subject in map(", ".join, check.subjects)
    }
    if inapplicable := [
        name for name in chosen if all(record["statistic"] != name for record in records.values())
    ]:
        raise ModelError(
            f"{listing(inapplicable)} does not apply here: icc needs clusters, correlation two "
            "responses, zeros a count, autocorrelation time=, and categories and association "
            "responses with few distinct values."
        )
    frame = pd.DataFrame.from_dict(records, orient="index")
    return frame, lambda responses: np.concatenate(
        [group_checks.values(responses) for group_checks in groups]
    )


def _custom(posterior: Posterior, function: Callable[[pd.DataFrame], Any]) -> Measure:
    """Return the `Measure` of a user's function, which takes the responses as a frame."""
    model, table = posterior.model, posterior.table

    def labelled(responses: Reals) -> pd.Series:
        frame, drawn = model.data.frame.copy(deep=False), {}
        for name, column in zip(model.response_names, responses.T, strict=True):
            # A column can be a predictor in another group, where it keeps its values.
            drawn[name] = np.where(np.isnan(column), model.data.values[name], column)
        for name in table.columns_of(drawn):
            codes = table.column_codes(drawn, name)
            frame[name] = as_labels(codes, table.described(name), model.data.frame[name])
        result = function(frame)
        if isinstance(result, pd.DataFrame):
            result = result.stack(list(range(result.columns.nlevels)))
        try:
            if isinstance(result, pd.Series | Mapping):
                return pd.Series(result, dtype=np.float64)
            values = np.asarray(result).astype(np.float64, casting="same_kind").ravel()
        except (TypeError, ValueError):
            raise ModelError(
                f"The statistic must return numbers, not {type(result).__name__}."
            ) from None
        return pd.Series(
            values,
            [title] if np.ndim(result) == 0 else [f"{title}[{k}]" for k in range(len(values))],
        )

    title = getattr(function, "__name__", "statistic").replace("<lambda>", "statistic")
    labels = labelled(model.responses).index

    def measure(responses: Reals) -> Reals:
        statistics = labelled(responses)
        if not statistics.index.equals(labels):
            raise ModelError(
                "The statistic must return the same entries, in the same order, for any data."
            )
        return statistics.to_numpy()

    subjects = [", ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in labels]
    return pd.DataFrame(
        {"statistic": title, "level": "", "group": "", "variables": subjects}, subjects
    ), measure
