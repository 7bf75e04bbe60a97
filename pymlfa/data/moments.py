"""Rough sample moments, which set default priors and starting values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymlfa.data.classifications import Classification
from pymlfa.data.dataset import Dataset

_LEAST_SHARE = 0.02
_MOST_EM_STEPS = 200


@dataclass(frozen=True)
class Moments:
    """Of all groups together."""

    position: dict[str, int]
    mean: dict[str, float]
    sd: dict[str, float]
    covariance: tuple[NDArray[np.float64], ...]
    """For each level. It need not be positive definite."""
    of_units: tuple[NDArray[np.float64], ...]
    """For each level, the covariance of what its units show: deviations, or cluster means."""
    counts: tuple[int, ...]
    """The number of independent units at each level."""


def pairwise_covariance(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each entry uses the rows that have both columns, and is 0 if none does."""
    if not np.isnan(values).any():
        centred = values - values.mean(axis=0)
        return centred.T @ centred / len(values)
    centred, seen = _centred(values)
    return centred.T @ centred / np.maximum(seen.T @ seen, 1)


def pairwise_correlation(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each entry uses the rows that have both columns, and is NaN if either is constant there."""
    centred, seen = _centred(values)
    counts, sums, squares = np.maximum(seen.T @ seen, 1), centred.T @ seen, (centred**2).T @ seen
    spread = squares - sums**2 / counts
    spread = np.where(spread > 1e-9 * squares, spread, np.nan)
    return (centred.T @ centred - sums * sums.T / counts) / np.sqrt(spread * spread.T)


def likeliest_covariance(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Of normal columns that are missing at random, by EM."""
    sd = np.sqrt(np.diag(pairwise_covariance(values)))
    centred, seen = _centred(values / np.where(sd > 0, sd, 1.0))
    both = np.column_stack([np.ones(len(values)), centred])
    patterns, codes = np.unique(seen > 0, axis=0, return_inverse=True)
    products = [(own := both[codes == k]).T @ own for k in range(len(patterns))]
    moments = np.eye(both.shape[1])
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
    """Deviations from the means with 0 for the missing, and 1 where a value is seen."""
    missing = np.isnan(values)
    seen, filled = (~missing).astype(np.float64), np.where(missing, 0.0, values)
    return (filled - filled.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)) * seen, seen


def sample_moments(data: Dataset) -> Moments:
    names = list(data.values)
    values = np.array([data.values[name] for name in names]).T
    total = pairwise_covariance(values)
    means = np.nanmean(values, axis=0) if np.isnan(values).any() else values.mean(axis=0)
    seen = ~np.isnan(values)
    # Only observed values count, so that empty rows change no prior.
    levels, of_units, counts = [total], [total], [int(seen.sum(axis=0).max())]
    if data.clusters:
        levels, of_units, counts = _by_level(data.clusters, values, seen)
        for covariance in levels:
            np.fill_diagonal(
                covariance, np.maximum(np.diag(covariance), _LEAST_SHARE * np.diag(total))
            )
    return Moments(
        position={name: position for position, name in enumerate(names)},
        mean=dict(zip(names, means.tolist(), strict=True)),
        sd=dict(zip(names, np.sqrt(np.diag(total)).tolist(), strict=True)),
        covariance=tuple(levels),
        of_units=tuple(of_units),
        counts=tuple(counts),
    )


def _by_level(
    classifications: Sequence[Classification], values: NDArray[np.float64], seen: NDArray[np.bool_]
) -> tuple[list[NDArray[np.float64]], list[NDArray[np.float64]], list[int]]:
    """Sweep out each classification's means, the coarsest first."""

    def unit_means(clusters: Classification, columns: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.array([clusters.means(own) for own in columns.T]).T

    swept, rest = {}, values
    for clusters in sorted(classifications, key=lambda clusters: clusters.size):
        swept[clusters.name] = unit_means(clusters, rest)
        rest = rest - swept[clusters.name][clusters.codes]
    sizes = [np.array([np.bincount(c.codes, own) for own in seen.T]) for c in classifications]
    cells, present = seen.sum(axis=0), [(own > 0).sum(axis=1) for own in sizes]
    spare = np.maximum(cells - np.max(present, axis=0), 1)
    within = pairwise_covariance(rest) * np.sqrt(np.outer(cells / spare, cells / spare))
    levels, of_units = [within], [within]
    for clusters, own, count in zip(classifications, sizes, present, strict=True):
        shares = np.sqrt(((own > 0) / np.maximum(own, 1)).sum(axis=1) / count)
        levels.append(pairwise_covariance(swept[clusters.name]) - within * np.outer(shares, shares))
        of_units.append(pairwise_covariance(unit_means(clusters, values)))
    return levels, of_units, [int(count.max()) for count in (spare, *present)]
