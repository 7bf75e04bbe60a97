"""Read the estimates and covariances of one analysis of each imputation."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymlfa.errors import ModelError, listing
from pymlfa.kernels.jit import Reals

_EXPECTED = "a fitted statsmodels model or a pair of estimates and their covariance matrix"


@dataclass(frozen=True)
class Analyses:
    """The results of the same analysis of each imputation, with the terms in one order."""

    terms: pd.Index
    estimates: Reals
    """Of shape (imputations, terms)."""
    covariances: Reals
    """Of shape (imputations, terms, terms), and NaN off the diagonal if only variances were given.
    """
    residual_df: float
    components: pd.Series | None
    """The mean of a mixed model's variances and covariances."""


def read_analyses(results: Iterable[Any]) -> Analyses:
    if not isinstance(results, Iterable) or isinstance(results, str | Mapping | pd.DataFrame):
        raise ModelError(f"results must be a list, each {_EXPECTED}.")
    analyses = list(results)
    if len(analyses) < 2:
        raise ModelError(f"Pooling needs at least two analyses, and got {len(analyses)}.")
    pairs = [_read(result, number) for number, result in enumerate(analyses, start=1)]
    terms = pairs[0][0].index
    estimates, covariances = [], []
    for number, (estimate, covariance) in enumerate(pairs, start=1):
        if differing := list(estimate.index.symmetric_difference(terms, sort=False)):
            raise ModelError(
                f"Analyses 1 and {number} differ in the terms {listing(differing)}. Fit the same "
                "model to each imputation, with the same categories."
            )
        order = estimate.index.get_indexer(terms)
        estimates.append(estimate.to_numpy()[order])
        covariances.append(covariance[np.ix_(order, order)])
        variances = np.diag(covariances[-1])
        if (bad := ~np.isfinite(estimates[-1] + variances) | (variances < 0)).any():
            raise ModelError(
                f"Analysis {number} has no finite estimate and variance for {listing(terms[bad])}. "
                "It may not have converged."
            )
    # With cluster-robust errors, statsmodels has the clusters less 1 in `df_resid_inference`.
    residual_df = min(
        float(getattr(x, "df_resid_inference", getattr(x, "df_resid", np.inf))) for x in analyses
    )
    components = None
    if all(hasattr(result, "cov_re") for result in analyses):
        components = pd.concat(map(_variance_components, analyses), axis="columns").mean(
            axis="columns"
        )
    return Analyses(
        terms.rename("term") if terms.nlevels == 1 else terms,
        np.array(estimates),
        np.array(covariances),
        residual_df,
        components,
    )


def _read(result: Any, number: int) -> tuple[pd.Series, Reals]:
    """Return one analysis's estimates and covariance matrix. `number` names it in messages."""
    if hasattr(result, "params") and hasattr(result, "cov_params"):
        estimates, covariance = _read_statsmodels(result)
    elif isinstance(result, tuple | list) and len(result) == 2:
        estimates, covariance = result
    else:
        raise ModelError(f"Analysis {number} is a {type(result).__name__}, and not {_EXPECTED}.")
    try:
        estimates = pd.Series(estimates, dtype=np.float64)
        if isinstance(covariance, pd.DataFrame | pd.Series):
            if isinstance(estimates.index, pd.RangeIndex):
                estimates.index = covariance.index
            covariance = covariance.loc[(estimates.index,) * covariance.ndim]
        covariance = np.atleast_1d(np.asarray(covariance, dtype=np.float64))
    except (TypeError, ValueError, KeyError) as error:
        raise ModelError(f"Analysis {number} cannot be read as {_EXPECTED}: {error}") from None
    size = len(estimates)
    if covariance.shape == (size,):
        covariance = np.where(np.eye(size, dtype=bool), covariance, np.nan)
    if covariance.shape != (size, size) or not size or estimates.index.has_duplicates:
        raise ModelError(
            f"Analysis {number} has {estimates.index.nunique()} distinct terms, and a covariance "
            f"of shape {covariance.shape}."
        )
    return estimates, covariance


def _read_statsmodels(result: Any) -> tuple[pd.Series, Reals]:
    # A mixed model's `params` also hold its variances, as ratios to the residual variance.
    estimates = getattr(result, "fe_params", result.params)
    if np.ndim(estimates) == 2:
        estimates = pd.DataFrame(estimates).unstack()
    if not isinstance(estimates, pd.Series):
        names = list(getattr(result.model, "exog_names", None) or ())
        estimates = pd.Series(estimates, names if len(names) == len(estimates) else None)
    return estimates, np.asarray(result.cov_params())[: len(estimates), : len(estimates)]


def _variance_components(result: Any) -> pd.Series:
    """Return the variances and covariances of a statsmodels `MixedLM`, by name."""
    matrix = pd.DataFrame(result.cov_re)
    components = {
        f"{matrix.index[i]} ~~ {matrix.index[j]}": matrix.iat[i, j]
        for i, j in zip(*np.triu_indices(len(matrix)), strict=True)
    }
    components |= zip(result.model.exog_vc.names, result.vcomp, strict=False)
    return pd.Series(components | {"residual": result.scale})
