"""Pool the analyses of multiple imputations: Rubin's rules, tests, and the number needed.

With m imputations, W is the mean of the estimates' sampling variances, and B is the variance of the
estimates between imputations. The total variance is T = W + (1 + 1/m) B (Rubin, 1987), and the
share of it that is due to missing data is lambda = (1 + 1/m) B / T.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special, stats

from pymlfa.arguments import Names, flag, names, one_of, positive, probability, tail_probability
from pymlfa.errors import ModelError, listing, suggestion
from pymlfa.imputation.analyses import Analyses, read_analyses
from pymlfa.imputation.pooled_statistics import (
    PooledStatistic,
    d2,
    d3,
    large_sample_df,
    likelihood_ratios,
)
from pymlfa.kernels.jit import Reals


def pool(
    results: Iterable[Any],
    *,
    df: float | Mapping[str, float] | None = None,
    ci_prob: float = 0.95,
    exponentiate: bool = False,
) -> pd.DataFrame:
    """Combine one analysis of each imputation by Rubin's rules.

    Parameters
    ----------
    results : list
        Fitted statsmodels models, or pairs of estimates and their covariance matrix. A vector of
        variances will do for the matrix. Of a ``MixedLM`` the fixed effects are pooled.
    df : float or mapping, optional
        The degrees of freedom of the analysis without missing data, for all terms or for some. The
        default is the models' own, and infinite for pairs. For a cluster-level predictor
        give the number of clusters less the number of such terms.
    ci_prob : float, default 0.95
    exponentiate : bool, default False
        Give ``estimate``, ``lower`` and ``upper`` as odds, rate or hazard ratios. They are pooled
        as logarithms, and ``se`` stays that of the logarithm.

    Returns
    -------
    pandas.DataFrame
        A row for each term: ``estimate``, ``se``, ``df`` (Barnard and Rubin, 1999), ``lower``,
        ``upper``, ``p_value``, and ``fmi``, the fraction of missing information. For a ``MixedLM``,
        ``attrs["variance_components"]`` has the mean of each variance and covariance.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pairs = [({"slope": estimate}, [0.04]) for estimate in (0.9, 1.0, 1.1)]
    >>> mlfa.pool(pairs).loc["slope", ["estimate", "se", "df", "fmi"]].round(2).tolist()
    [1.0, 0.23, 32.0, 0.29]
    """
    analyses, tail = read_analyses(results), tail_probability(ci_prob)
    m, estimate = len(analyses.estimates), analyses.estimates.mean(axis=0)
    between = (1 + 1 / m) * analyses.estimates.var(axis=0, ddof=1)
    total = np.diag(analyses.covariances.mean(axis=0)) + between
    missing_share = np.divide(between, total, out=np.zeros(len(total)), where=total > 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        pooled_df = _barnard_rubin_df(
            (m - 1) / missing_share**2, _complete_df(analyses, df), missing_share
        )
        se = np.sqrt(total)
        half_width, p_value = (
            stats.t.isf(tail, pooled_df) * se,
            2 * stats.t.sf(abs(estimate) / se, pooled_df),
        )
    table = pd.DataFrame({"estimate": estimate, "se": se, "df": pooled_df}, analyses.terms).assign(
        lower=estimate - half_width,
        upper=estimate + half_width,
        p_value=p_value,
        fmi=missing_share + (1 - missing_share) * 2 / (pooled_df + 3),
    )
    if flag(exponentiate, "exponentiate"):
        table[["estimate", "lower", "upper"]] = np.exp(table[["estimate", "lower", "upper"]])
    table.attrs["m"] = m
    if analyses.components is not None:
        table.attrs["variance_components"] = analyses.components.to_dict()
    return table


def _barnard_rubin_df(large_sample: Any, complete: Any, missing_share: Any) -> Any:
    """Return the degrees of freedom of Barnard and Rubin (1999), also if either input is infinite.

    They are 1 / (1 / large_sample + 1 / observed). With v the `complete` data's degrees of freedom,
    observed = (1 - lambda) v (v + 1) / (v + 3).
    """
    observed = (1 - missing_share) * (complete - 2 + 6 / (complete + 3))
    return 1 / (1 / large_sample + 1 / np.where(np.isinf(complete), np.inf, observed))


def _checked_df(value: object) -> float:
    return math.inf if isinstance(value, float) and value == math.inf else positive(value, "df")


def _complete_df(analyses: Analyses, df: float | Mapping[str, float] | None) -> Reals:
    """Return each term's degrees of freedom in an analysis without missing data."""
    default = analyses.residual_df if df is None or isinstance(df, Mapping) else _checked_df(df)
    by_term = np.full(len(analyses.terms), default)
    if isinstance(df, Mapping):
        for key, value in df.items():
            by_term[_positions(analyses, str(key))] = _checked_df(value)
    return by_term


def _positions(analyses: Analyses, key: str) -> list[int]:
    """Return the position of a term, or those of all the dummies of a categorical predictor."""
    terms = [str(term) for term in analyses.terms]
    positions = [k for k, term in enumerate(terms) if term == key] or [
        k
        for k, term in enumerate(terms)
        if term.startswith((f"{key}[", f"C({key})[", f"C({key},")) and "]:" not in term
    ]
    if not positions:
        raise ModelError(
            f"There is no term {key!r}.{suggestion(key, terms)} The terms are {listing(terms)}."
        )
    return positions


def pool_test(
    results: Iterable[Any],
    terms: Names | pd.DataFrame | None = None,
    *,
    df: float | None = None,
    method: Literal["D1", "D2", "D3"] = "D1",
    reduced: Iterable[Any] | None = None,
) -> pd.Series:
    """Test that several parameters are all 0, by default with the pooled Wald test D1.

    Parameters
    ----------
    results : list
        As in `pool`, with whole covariance matrices.
    terms : list of str, or pandas.DataFrame
        The terms, where a categorical predictor's name stands for all its dummies. Or contrasts: a
        row of weights for each, with terms as the columns.
    df : float, optional
        As in `pool`. If it is finite, the denominator's degrees of freedom are Reiter's (2007).
        Only D1 takes it.
    method : {"D1", "D2", "D3"}, default "D1"
        D1 pools the estimates and their covariances (Li, Raghunathan and Rubin, 1991). D2 pools
        only each imputation's chi-square, and is rougher. D3 pools likelihood ratios (Meng and
        Rubin, 1992), and needs `reduced`.
    reduced : list, optional
        In place of `terms`, a fitted statsmodels model without them for each imputation. D2 then
        pools likelihood ratios too.

    Returns
    -------
    pandas.Series
        ``statistic``, an F with ``df1`` and ``df2``; ``p_value``; and ``riv``, the average relative
        increase in variance that the missing data cause.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> covariance = [[0.04, 0.01], [0.01, 0.04]]
    >>> pairs = [({"a": a, "b": b}, covariance) for a, b in [(0.5, 0.1), (0.6, 0.2), (0.4, 0.3)]]
    >>> mlfa.pool_test(pairs, ["a", "b"])[["statistic", "df1"]].round(2).tolist()
    [2.29, 2.0]
    """
    one_of(method, ("D1", "D2", "D3"), "method")
    if (terms is None) == (reduced is None) or (method == "D3" and reduced is None):
        raise ModelError("pool_test takes either terms or reduced, and D3 takes reduced.")
    if df is not None and method != "D1":
        raise ModelError(f"{method} is for large samples, and takes no df. Use D1.")
    results = list(results) if isinstance(results, Iterator) else results
    analyses = read_analyses(results)
    if reduced is not None:
        reduced = list(reduced)
        terms = _further_terms(analyses, read_analyses(reduced))
    weights = _contrasts(analyses, terms)
    k = len(weights)
    if reduced is None or method == "D1":
        estimates, covariances = _of_contrasts(analyses, weights)
        complete = analyses.residual_df if df is None else _checked_df(df)
        if method == "D1":
            pooled = _d1(estimates, covariances, complete)
        else:
            pooled = d2(_wald(estimates, covariances), k)
    elif method == "D2":
        pooled = d2(likelihood_ratios(list(results), reduced), k)
    else:
        pooled = d3(list(results), reduced, k)
    statistic, df2, increase = pooled
    p_value = stats.f.sf(statistic, k, df2) if df2 < 1e9 else stats.chi2.sf(k * statistic, k)
    result = {"statistic": statistic, "df1": k, "df2": df2, "p_value": p_value, "riv": increase}
    return pd.Series(result, name=method)


def _further_terms(full: Analyses, reduced: Analyses) -> list[str]:
    """List the terms that the reduced model leaves out, and refuse one that is not nested."""
    if others := list(reduced.terms.difference(full.terms)):
        raise ModelError(f"The reduced models have {listing(others)}, which the full ones lack.")
    if not len(further := full.terms.difference(reduced.terms, sort=False)):
        raise ModelError("The reduced models leave no term out.")
    return [str(term) for term in further]


def _of_contrasts(analyses: Analyses, weights: Reals) -> tuple[Reals, Reals]:
    """Return each imputation's estimates of the contrasts, and their covariance matrix."""
    used = np.flatnonzero(weights.any(axis=0))
    covariances = weights[:, used] @ analyses.covariances[:, used][:, :, used] @ weights[:, used].T
    if np.isnan(within := covariances.mean(axis=0)).any():
        raise ModelError("The test needs whole covariance matrices, and not only variances.")
    sd = np.sqrt(np.diag(within))
    if not sd.all() or np.linalg.matrix_rank(within / np.outer(sd, sd)) < len(weights):
        raise ModelError("The tested terms determine each other. Leave out the redundant ones.")
    return analyses.estimates @ weights.T, covariances


def _wald(estimates: Reals, covariances: Reals) -> Reals:
    return (estimates * np.linalg.solve(covariances, estimates[..., None])[..., 0]).sum(axis=-1)


def _d1(estimates: Reals, covariances: Reals, complete_df: float) -> PooledStatistic:
    (m, k), within = estimates.shape, covariances.mean(axis=0)
    increase = (
        (1 + 1 / m) * np.trace(np.linalg.solve(within, np.atleast_2d(np.cov(estimates.T)))) / k
    )
    statistic = float(_wald(estimates.mean(axis=0), within)) / (k * (1 + increase))
    return PooledStatistic(statistic, _denominator_df(k, m, increase, complete_df), increase)


def _contrasts(analyses: Analyses, terms: Names | pd.DataFrame | None) -> Reals:
    """Return the contrasts to test, as weights of shape (contrasts, terms)."""
    identity = np.eye(len(analyses.terms))
    if isinstance(terms, pd.DataFrame):
        chosen = [_positions(analyses, str(name)) for name in terms.columns]
        if max(map(len, chosen), default=0) != 1 or terms.empty:
            raise ModelError("Contrasts need rows, and a single term as each column.")
        return (
            terms.fillna(0).to_numpy(np.float64) @ identity[[positions[0] for positions in chosen]]
        )
    rows = dict.fromkeys(k for key in names(terms, "terms") for k in _positions(analyses, key))
    if not rows:
        raise ModelError("terms must name at least one term to test.")
    return identity[list(rows)]


def _denominator_df(k: int, m: int, increase: np.float64, complete: float) -> float:
    """Return the denominator degrees of freedom of D1, for k contrasts and m imputations.

    `increase` is the average relative increase in variance. The large-sample value is that of Li et
    al. (1991), and the series for finite `complete` degrees of freedom is Reiter's (2007).
    """
    t = k * (m - 1)
    with np.errstate(divide="ignore"):
        large = np.float64(large_sample_df(k, m, increase))
        a, adjusted = increase * t / max(t - 2, 1), complete - 2 + 6 / (complete + 3)
        first, second = adjusted - 2 * (1 + a), adjusted - 4 * (1 + a)
        if t <= 4 or second <= 0 or math.isinf(complete):
            # Reiter's expansion does not hold here.
            return float(_barnard_rubin_df(large, complete, increase / (1 + increase)))
    series = (
        first / ((1 + a) ** 2 * second)
        + (8 * first / second + 4) / ((1 + a) * second)
        + 4 / (first * second)
        + (16 * first / second + 8) / second**2
    )
    return float(4 + 1 / (1 / second + a**2 * series / (t - 4)))


def imputations_needed(pooled: pd.DataFrame, *, cv: float = 0.05) -> pd.Series:
    """Advise how many imputations make each standard error replicable (von Hippel, 2020).

    It is 1 + (fmi / cv)^2 / 2, at the upper end of a 95% interval for the fraction of missing
    information. So a pilot with few imputations errs on the safe side.

    Parameters
    ----------
    pooled : pandas.DataFrame
        From `pool`.
    cv : float, default 0.05
        By what share of itself a standard error may vary, as an sd, if the data were imputed again.

    Returns
    -------
    pandas.Series
        For each term. Use the largest among those that matter.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pairs = [({"slope": estimate}, [0.04]) for estimate in (0.9, 1.0, 1.1) * 7]
    >>> mlfa.imputations_needed(mlfa.pool(pairs)).tolist()
    [14]
    """
    if not isinstance(pooled, pd.DataFrame) or "m" not in pooled.attrs or "fmi" not in pooled:
        raise ModelError("imputations_needed takes the table that pool returns.")
    margin = stats.norm.isf(0.025) * math.sqrt(2 / pooled.attrs["m"])
    highest = special.expit(special.logit(pooled["fmi"]) + margin)
    needed = np.maximum(np.ceil(1 + (highest / probability(cv, "cv")) ** 2 / 2), 2)
    return needed.astype(int).rename("m")
