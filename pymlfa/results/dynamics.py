"""Results of a model with lags: each person's coefficients, stationarity, and the networks."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymlfa.arguments import tail_probability
from pymlfa.errors import ModelError
from pymlfa.kernels.jit import Reals
from pymlfa.results.posterior import Posterior, read_scope
from pymlfa.results.summary import describe_draws
from pymlfa.spec.lags import RESIDUAL_SUFFIX, lagged_names
from pymlfa.spec.table import Table
from pymlfa.structure.dynamic.formulation import DynamicFormulation
from pymlfa.structure.dynamic.persons import first_rows_of_persons, person_codes, within_person_rows
from pymlfa.structure.quantities import Scope
from pymlfa.structure.variances import block_covariance

NETWORKS = "lagged", "same_time", "between"

type Edge = tuple[str, int, str, str, int, Reals]
"""A network's name, the group, the two variables, the lag, and the draws."""


def _dynamic(fit: xr.DataTree, function: str) -> tuple[Posterior, DynamicFormulation]:
    posterior = Posterior.of(fit)
    if not isinstance(model := posterior.implied, DynamicFormulation):
        raise ModelError(f"{function} needs a model with lags, as in y ~ lag(y).")
    return posterior, model


def person_coefficients(
    fit: xr.DataTree, *, standardized: bool | Scope = True, ci_prob: float = 0.95
) -> pd.DataFrame:
    """Estimate each person's own lagged effects, same-time paths and innovation variances.

    An effect without ``rv()`` is the same for all persons, until it is standardised.

    Parameters
    ----------
    fit : xarray.DataTree
        Of a model with lags and clusters.
    standardized : bool or str, default True
        Use the variances that each person's own process implies. The draws in which that process
        is not stationary are then left out. For the strings, see `summary`.
    ci_prob : float, default 0.95

    Returns
    -------
    pandas.DataFrame
        A row for each person and parameter, with ``lhs``, ``op``, ``rhs``, ``mean``, ``sd``,
        ``median``, ``lower`` and ``upper``. ``p_stationary`` is the posterior probability that the
        person's process is stationary.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> diary = mlfa.datasets.simulate_diary(30, random_seed=1)
    >>> model = mlfa.multilevel_var(diary, variables="mood", person="person", time="day")
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> mlfa.person_coefficients(fit).loc[1].index.tolist()
    ['mood ~ lag(mood)', 'mood ~~ mood']
    """
    (posterior, model), scope = _dynamic(fit, "person_coefficients"), read_scope(standardized)
    tail, system, parts = tail_probability(ci_prob), model.system, []
    if not (level := system.occasions.level):
        raise ModelError("The model has one person, whose coefficients summary() gives.")
    conditioner = posterior.affordable()
    model, values = model.for_fitted_persons(conditioner.effects), conditioner.draws.values
    for group in range(len(model.table.groups)):
        rows, members = (
            dict(within_person_rows(system, group)),
            first_rows_of_persons(system, group),
        )
        draws = np.empty((len(rows), len(values), len(members)))
        stationary = np.empty(draws.shape[1:], dtype=bool)
        for chosen, persons, by_row in model.standardized_by_person(
            group, values, scope or "std.all"
        ):
            stationary[chosen] = persons.is_stationary
            for k, position in enumerate(rows):
                masked = np.where(stationary[chosen], by_row[position], np.nan)
                draws[k, chosen] = masked if scope else persons.coefficient(position)
        about = {"at": person_codes(system)[members]}
        parts += [
            pd.DataFrame(
                about
                | dict(
                    zip(
                        ("parameter", "lhs", "op", "rhs"),
                        (" ".join(row.key), *row.key),
                        strict=True,
                    )
                )
                | _describe_present(of_row, tail)
                | {"p_stationary": stationary.mean(axis=0)}
            )
            for row, of_row in zip(rows.values(), draws, strict=True)
        ]
    table = pd.concat(parts).sort_values("at", kind="stable")
    labels = posterior.index(level)[table.pop("at")]
    return table.set_index(labels).set_index("parameter", append=True)


def _describe_present(draws: Reals, tail: float) -> dict[str, Any]:
    """Summarise each column without its NaN."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        lower, median, upper = np.nanquantile(draws, [tail, 0.5, 1 - tail], axis=0)
        moments = {"mean": np.nanmean(draws, axis=0), "sd": np.nanstd(draws, axis=0, ddof=1)}
    return moments | {"median": median, "lower": lower, "upper": upper}


def nonstationary_share(fit: xr.DataTree, *, ci_prob: float = 0.95) -> pd.DataFrame:
    """Estimate the share of persons whose process is not stationary.

    Such a process does not return to its mean: its transition matrix has an eigenvalue of size 1
    or more. A large share often points to a trend that the model lacks.

    Parameters
    ----------
    fit : xarray.DataTree
        Of a model with lags.
    ci_prob : float, default 0.95

    Returns
    -------
    pandas.DataFrame
        A row for each group, with the columns of `summary` from ``mean`` on. For one person, the
        mean is the probability that their process is not stationary.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> diary = mlfa.datasets.simulate_diary(30, random_seed=1)
    >>> model = mlfa.multilevel_var(diary, variables="mood", person="person", time="day")
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> print(mlfa.nonstationary_share(fit).loc["nonstationary", "mean"] < 0.05)
    True
    """
    posterior, model = _dynamic(fit, "nonstationary_share")
    groups = range(len(model.table.groups))
    shares = np.column_stack([model.nonstationary_share(k, posterior.values) for k in groups])
    return pd.DataFrame(
        [{"group": posterior.place(group, 0)["group"]} for group in groups],
        [model.table.qualified("nonstationary", (group, 0)) for group in groups],
    ).assign(**describe_draws(shares.reshape(*posterior.by_chain.shape[:2], -1), ci_prob))


def networks(fit: xr.DataTree, *, ci_prob: float = 0.95) -> pd.DataFrame:
    """Estimate the lagged, same-time and between-person networks (Epskamp and others, 2018).

    The nodes are the variables that have or give a lagged effect. The temporal network,
    ``lagged``, holds those effects, standardised within each stationary person and averaged. The
    contemporaneous one, ``same_time``, holds their partial correlations given the past, the
    covariates and the other nodes, averaged over all persons.
    ``between`` holds the partial correlations of the persons' means.

    Parameters
    ----------
    fit : xarray.DataTree
        Of a model with lags.
    ci_prob : float, default 0.95

    Returns
    -------
    pandas.DataFrame
        A row for each edge: ``network``, ``group``, ``source``, ``target``, ``lag``, and the
        columns of `summary` from ``mean`` on. Only lagged edges have a direction.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> diary = mlfa.datasets.simulate_diary(30, random_seed=1)
    >>> both = ["stress", "mood"]
    >>> model = mlfa.multilevel_var(diary, variables=both, person="person", time="day")
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> mlfa.networks(fit).index[-3:].tolist()
    ['mood ~ lag(mood)', 'stress -- mood', 'stress -- mood @person']
    """
    posterior, model = _dynamic(fit, "networks")
    table, values, level = model.table, posterior.values, model.system.occasions.level
    standardized = model.standardize(values, "std.all")
    edges = {
        table.names[k]: ("lagged", row.group, row.cause, row.effect, row.lag, standardized[:, k])
        for k in table.lag_rows
        if not (row := table.rows[k]).moderator
    }
    for group in range(len(table.groups)):
        for edge in _undirected_edges(model, group, values):
            block = group, level if edge[0] == "between" else 0
            edges[table.qualified(f"{edge[2]} -- {edge[3]}", block)] = edge
    if not edges:
        raise ModelError("Every lag of the model is in a product, so it has no network.")
    draws = np.column_stack([edge[-1] for edge in edges.values()])
    return pd.DataFrame(
        [
            (name, posterior.place(group, 0)["group"], *rest[:-1])
            for name, group, *rest in edges.values()
        ],
        list(edges),
        ["network", "group", "source", "target", "lag"],
    ).assign(**describe_draws(draws.reshape(*posterior.by_chain.shape[:2], -1), ci_prob))


def _undirected_edges(model: DynamicFormulation, group: int, values: Reals) -> Iterator[Edge]:
    """Yield one group's same-time edges, and then its between-person ones."""
    table = model.table
    nodes = list(dict.fromkeys(model.outcomes_of_lags(group) + lagged_names(table, group)))
    if len(nodes) < 2:
        return
    partial = np.empty((len(values), len(nodes), len(nodes)))
    for draws, persons in model.persons(group, values):
        partial[draws] = np.average(
            _partial_correlations(persons.innovation_covariances(nodes)), 1, persons.weights
        )
    for i, j in itertools.combinations(range(len(nodes)), 2):
        yield "same_time", group, nodes[i], nodes[j], 0, partial[:, i, j]
    key = group, model.system.occasions.level
    means = {x: mean for x in nodes if key[1] and (mean := _person_mean(table, key, x))}
    if len(means) > 1:
        at = [model.paths.blocks[key].position[name] for name in means.values()]
        partial = _partial_correlations(block_covariance(model.paths, key, values)[:, at][..., at])
        for (i, first), (j, second) in itertools.combinations(enumerate(means), 2):
            yield "between", group, first, second, 0, partial[:, i, j]


def _person_mean(table: Table, key: tuple[int, int], name: str) -> str:
    """Return the variable of the persons' level that is a node's mean, or "" if there is none."""
    intercept = table.rows[table.intercept_rows[key[0], 0, name]]
    candidates = intercept.random, name, name.removesuffix(RESIDUAL_SUFFIX)
    rows = {x: table.variance_rows.get((*key, x)) for x in candidates}
    return next((x for x, k in rows.items() if k is not None and not table.rows[k].zero), "")


def _partial_correlations(covariances: Reals) -> Reals:
    """Return -P_ij / sqrt(P_ii P_jj) for the inverses P of matrices on the last two axes."""
    try:
        precisions = np.linalg.inv(covariances)
    except np.linalg.LinAlgError:
        raise ModelError(
            "Some nodes determine each other, so they have no partial correlations."
        ) from None
    roots = np.sqrt(np.diagonal(precisions, axis1=-2, axis2=-1))
    return -precisions / (roots[..., None] * roots[..., None, :])
