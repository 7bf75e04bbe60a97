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
    terms: pd.Index
    estimates: Reals
    """Imputations x terms."""
    covariances: Reals
    """NaN off the diagonal if only variances were given."""
    residual_df: float
    components: pd.Series | None
    """The mean of a mixed model's variances and covariances."""


def read_analyses(results: Iterable[Any]) -> Analyses:
    if not isinstance(results, Iterable) or isinstance(results, str | Mapping | pd.DataFrame):
        raise ModelError(f"results must be a list, each {_EXPECTED}.")
    every = list(results)
    if len(every) < 2:
        raise ModelError(f"Pooling needs at least two analyses, and got {len(every)}.")
    pairs = [_read(result, number) for number, result in enumerate(every, start=1)]
    terms = pairs[0][0].index
    estimates, covariances = [], []
    for number, (own, covariance) in enumerate(pairs, start=1):
        if differing := list(own.index.symmetric_difference(terms, sort=False)):
            raise ModelError(
                f"Analyses 1 and {number} differ in the terms {listing(differing)}. Fit the same "
                "model to each imputation, with the same categories."
            )
        order = own.index.get_indexer(terms)
        estimates.append(own.to_numpy()[order])
        covariances.append(covariance[np.ix_(order, order)])
        variances = np.diag(covariances[-1])
        if (bad := ~np.isfinite(estimates[-1] + variances) | (variances < 0)).any():
            raise ModelError(
                f"Analysis {number} has no finite estimate and variance for {listing(terms[bad])}. "
                "It may not have converged."
            )
    # With cluster-robust errors, statsmodels keeps the number of clusters less 1 apart.
    freedom = min(
        float(getattr(x, "df_resid_inference", getattr(x, "df_resid", np.inf))) for x in every
    )
    components = None
    if all(hasattr(result, "cov_re") for result in every):
        components = pd.concat(map(_components, every), axis="columns").mean(axis="columns")
    return Analyses(
        terms.rename("term") if terms.nlevels == 1 else terms,
        np.array(estimates),
        np.array(covariances),
        freedom,
        components,
    )


def _read(result: Any, number: int) -> tuple[pd.Series, Reals]:
    if hasattr(result, "params") and hasattr(result, "cov_params"):
        estimates, covariance = _of_statsmodels(result)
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


def _of_statsmodels(result: Any) -> tuple[pd.Series, Reals]:
    # A mixed model's params go on to its variances, as ratios to the residual variance.
    estimates = getattr(result, "fe_params", result.params)
    if np.ndim(estimates) == 2:
        estimates = pd.DataFrame(estimates).unstack()
    if not isinstance(estimates, pd.Series):
        names = list(getattr(result.model, "exog_names", None) or ())
        estimates = pd.Series(estimates, names if len(names) == len(estimates) else None)
    return estimates, np.asarray(result.cov_params())[: len(estimates), : len(estimates)]


def _components(result: Any) -> pd.Series:
    matrix = pd.DataFrame(result.cov_re)
    found = {
        f"{matrix.index[i]} ~~ {matrix.index[j]}": matrix.iat[i, j]
        for i, j in zip(*np.triu_indices(len(matrix)), strict=True)
    }
    found |= zip(result.model.exog_vc.names, result.vcomp, strict=False)
    return pd.Series(found | {"residual": result.scale})
