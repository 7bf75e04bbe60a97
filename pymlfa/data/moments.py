"""Rough sample means and covariances at each level, for default priors and starting values.

The covariances are analysis-of-variance estimates from pairwise-complete rows. Arrays of `values`
are rows x variables, with NaN where a value is missing. Level 0 is the rows within their clusters.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymlfa.data.classifications import Classification
from pymlfa.data.dataset import Dataset

_LEAST_SHARE = 0.02
"""The least share of a variable's variance that a level gets. Its estimate can be negative."""
_MOST_EM_STEPS = 200


@dataclass(frozen=True)
class Moments:
    """The sample moments of all groups together."""

    position: dict[str, int]
    """Each variable's row and column in the matrices."""
    mean: dict[str, float]
    sd: dict[str, float]
    """Each variable's total standard deviation."""
    covariance: tuple[NDArray[np.float64], ...]
    """For each level, the estimated covariance component. It need not be positive definite."""
    of_units: tuple[NDArray[np.float64], ...]
    """For each level, the observed covariance of the within deviations, or of the cluster means."""
    counts: tuple[int, ...]
    """The number of independent units at each level."""


def pairwise_covariance(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the covariances, each from the rows that have both columns, or 0 if none does."""
    if not np.isnan(values).any():
        centred = values - values.mean(axis=0)
        return centred.T @ centred / len(values)
    centred, observed = _centred(values)
    return centred.T @ centred / np.maximum(observed.T @ observed, 1)


def pairwise_correlation(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the correlations, each from the rows that have both columns.

    An entry is NaN if either column is constant in those rows.
    """
    centred, observed = _centred(values)
    counts, sums, squares = (
        np.maximum(observed.T @ observed, 1),
        centred.T @ observed,
        (centred**2).T @ observed,
    )
    spread = squares - sums**2 / counts
    spread = np.where(spread > 1e-9 * squares, spread, np.nan)
    return (centred.T @ centred - sums * sums.T / counts) / np.sqrt(spread * spread.T)


def likeliest_covariance(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the maximum-likelihood covariance of normal columns that are missing at random.

    It uses EM (Dempster, Laird and Rubin, 1977) on the second moments of (1, x), with one matrix of
    cross-products for each missing-data pattern.
    """
    sd = np.sqrt(np.diag(pairwise_covariance(values)))
    centred, observed = _centred(values / np.where(sd > 0, sd, 1.0))
    with_constant = np.column_stack([np.ones(len(values)), centred])
    patterns, codes = np.unique(observed > 0, axis=0, return_inverse=True)
    products = [(rows := with_constant[codes == k]).T @ rows for k in range(len(patterns))]
    moments = np.eye(with_constant.shape[1])
    for _ in range(_MOST_EM_STEPS):
        before, moments = moments, 0 * moments
        for pattern, product in zip(patterns, products, strict=True):
            known = np.r_[True, pattern]
            weights = np.zeros(before.shape)
            weights[:, known] = before[:, known] @ np.linalg.pinv(before[known][:, known], 1e-12)
            moments += weights @ product @ weights.T + product[0, 0] * (before - weights @ before)
        moments /= len(values)
        if np.abs(moments - before).max() < 1e-5:
            break
    return (moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:])) * np.outer(sd, sd)


def _centred(values: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the deviations from the means with 0 where missing, and a 0/1 mask of the observed."""
    missing = np.isnan(values)
    observed, filled = (~missing).astype(np.float64), np.where(missing, 0.0, values)
    return (filled - filled.sum(axis=0) / np.maximum(observed.sum(axis=0), 1)) * observed, observed


def sample_moments(data: Dataset) -> Moments:
    """Compute the means, and the covariances at each level, of all the model's variables."""
    names = list(data.values)
    values = np.array([data.values[name] for name in names]).T
    total = pairwise_covariance(values)
    means = np.nanmean(values, axis=0) if np.isnan(values).any() else values.mean(axis=0)
    observed = ~np.isnan(values)
    # Only observed values count, so that empty rows change no prior.
    levels, of_units, counts = [total], [total], [int(observed.sum(axis=0).max())]
    if data.clusters:
        levels, of_units, counts = _by_level(data.clusters, values, observed)
        for covariance in levels:
            np.fill_diagonal(
                covariance, np.maximum(np.diag(covariance), _LEAST_SHARE * np.diag(total))
            )
    return Moments(
        position={name: position for position, name in enumerate(names)},
        mean=dict(zip(names, means.tolist(), strict=True)),
        sd=dict(zip(names, _sizes(means, np.sqrt(np.diag(total))).tolist(), strict=True)),
        covariance=tuple(levels),
        of_units=tuple(of_units),
        counts=tuple(counts),
    )


def _sizes(means: NDArray[np.float64], sds: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the sds. A constant, which only a wave's time can be, counts by its own size.

    A constant 0 takes the least size of the others, which makes no prior narrower.
    """
    sizes = np.where(sds > 1e-12 * np.abs(means), sds, np.abs(means))
    return np.where(sizes > 0, sizes, sizes.min(where=sizes > 0, initial=1.0))


def _by_level(
    classifications: Sequence[Classification],
    values: NDArray[np.float64],
    observed: NDArray[np.bool_],
) -> tuple[list[NDArray[np.float64]], list[NDArray[np.float64]], list[int]]:
    """Return the `covariance`, `of_units` and `counts` of `Moments` for clustered data.

    Each classification's means are subtracted in turn, the coarsest first, and what remains gives
    the within covariance W. A level's component is the covariance of its means, less W times the
    average of 1 / cluster size.
    """

    def unit_means(clusters: Classification, columns: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.array([clusters.means(column) for column in columns.T]).T

    swept, residuals = {}, values
    for clusters in sorted(classifications, key=lambda clusters: clusters.size):
        swept[clusters.name] = unit_means(clusters, residuals)
        residuals = residuals - swept[clusters.name][clusters.codes]
    sizes = [np.array([np.bincount(c.codes, mask) for mask in observed.T]) for c in classifications]
    cells, present = (
        observed.sum(axis=0),
        [(cluster_sizes > 0).sum(axis=1) for cluster_sizes in sizes],
    )
    within_df = np.maximum(cells - np.max(present, axis=0), 1)
    within = pairwise_covariance(residuals) * np.sqrt(
        np.outer(cells / within_df, cells / within_df)
    )
    levels, of_units = [within], [within]
    for clusters, cluster_sizes, count in zip(classifications, sizes, present, strict=True):
        shares = np.sqrt(((cluster_sizes > 0) / np.maximum(cluster_sizes, 1)).sum(axis=1) / count)
        levels.append(pairwise_covariance(swept[clusters.name]) - within * np.outer(shares, shares))
        of_units.append(pairwise_covariance(unit_means(clusters, values)))
    return levels, of_units, [int(count.max()) for count in (within_df, *present)]
