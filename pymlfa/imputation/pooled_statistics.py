"""Pool test statistics, for analyses whose covariance matrices are lacking or unreliable.

D2 combines the chi-squares alone (Li, Meng, Raghunathan and Rubin, 1991). D3 combines likelihood
ratios, and evaluates them again at the pooled estimates (Meng and Rubin, 1992). Both give an F
with k and `df2` degrees of freedom, and the average relative increase r in variance.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymlfa.errors import ModelError, UnsupportedError, listing, warn
from pymlfa.kernels.jit import Reals


class PooledStatistic(NamedTuple):
    statistic: float
    df2: float
    increase: float


def large_sample_df(k: int, m: int, increase: float) -> float:
    """Return the denominator degrees of freedom of D1 and D3, for k terms and m imputations."""
    if increase <= 0:
        return np.inf
    if (t := k * (m - 1)) > 4:
        return 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    return t * (1 + 1 / k) * (1 + 1 / increase) ** 2 / 2


def d2(chi_squares: Reals, k: int) -> PooledStatistic:
    m = len(chi_squares)
    increase = float((1 + 1 / m) * np.sqrt(chi_squares).var(ddof=1))
    statistic = (chi_squares.mean() / k - increase * (m + 1) / (m - 1)) / (1 + increase)
    df2 = k ** (-3 / m) * (m - 1) * (1 + 1 / increase) ** 2 if increase else np.inf
    return PooledStatistic(max(float(statistic), 0.0), df2, increase)


def d3(full: Sequence[Any], reduced: Sequence[Any], k: int) -> PooledStatistic:
    """`full` and `reduced` are fitted statsmodels models, one of each for each imputation."""
    m, of_own = len(full), likelihood_ratios(full, reduced).mean()
    of_pooled = 2 * (_at_pooled_estimates(full) - _at_pooled_estimates(reduced))
    increase = float((m + 1) / (k * (m - 1)) * (of_own - of_pooled))
    if increase < -1e-6 or of_pooled < 0:
        warn("D3's estimate of a variance is negative, so its test is unreliable. Prefer D1.")
    increase = max(increase, 0.0)
    statistic = max(of_pooled, 0.0) / (k * (1 + increase))
    return PooledStatistic(statistic, large_sample_df(k, m, increase), increase)


def likelihood_ratios(full: Sequence[Any], reduced: Sequence[Any]) -> Reals:
    """Return each imputation's chi-square. Refuse pairs that no likelihood ratio compares."""
    if len(full) != len(reduced):
        raise ModelError(f"There are {len(full)} results, and {len(reduced)} in reduced.")
    for number, (larger, smaller) in enumerate(zip(full, reduced, strict=True), start=1):
        for result in (larger, smaller):
            _require_likelihood(result)
        if not np.array_equal(larger.model.endog, smaller.model.endog):
            raise ModelError(
                f"The two models of analysis {number} have different responses or rows. Fit both "
                "to the same rows of the same imputation."
            )
    ratios = np.array([2 * (a.llf - b.llf) for a, b in zip(full, reduced, strict=True)])
    if (ratios < -1e-6).any():
        raise ModelError(
            "A reduced model fits better than the full one, so it is not nested in it."
        )
    return np.maximum(ratios, 0.0)


def _require_likelihood(result: Any) -> None:
    if not hasattr(result, "llf") or not np.isfinite(result.llf):
        raise ModelError("Likelihood ratios need fitted statsmodels models with a likelihood.")
    if getattr(result, "reml", False):
        raise ModelError("REML likelihoods cannot compare fixed effects. Use fit(reml=False).")
    if (kind := getattr(result, "cov_type", "nonrobust")) != "nonrobust":
        raise ModelError(
            f"A likelihood ratio would ignore the robust errors {listing([kind])}. Use D1."
        )


def _at_pooled_estimates(results: Sequence[Any]) -> float:
    """Return the mean log-likelihood at the mean estimates. A normal variance is profiled out."""
    if any(hasattr(result, "cov_re") for result in results):
        raise UnsupportedError("D3 takes no mixed models. Use D1, or D2.")
    if len({tuple(result.model.exog_names) for result in results}) > 1:
        raise ModelError("D3 needs the same terms in the same order in every analysis.")
    pooled = np.mean([np.asarray(result.params) for result in results], axis=0)
    return float(np.mean([result.model.loglike(pooled) for result in results]))
