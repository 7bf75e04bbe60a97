"""Rough sample moments, which set default priors and starting values."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymlfa.data.dataset import Dataset

_LEAST_SHARE = 0.02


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
    levels: tuple[NDArray[np.float64], ...] = (total,)
    seen = ~np.isnan(values)
    # Only observed values count, so that empty rows change no prior.
    of_units, counts = levels, [int(seen.sum(axis=0).max())]
    if data.clusters is not None:
        cluster_means = np.array([data.clusters.means(own) for own in values.T]).T
        sizes = np.array([np.bincount(data.clusters.codes, own) for own in seen.T])
        cells, clusters = sizes.sum(axis=1), (sizes > 0).sum(axis=1)
        spare = np.maximum(cells - clusters, 1)
        within = pairwise_covariance(values - cluster_means[data.clusters.codes])
        within *= np.sqrt(np.outer(cells / spare, cells / spare))
        of_means = pairwise_covariance(cluster_means)
        shares = np.sqrt(((sizes > 0) / np.maximum(sizes, 1)).sum(axis=1) / clusters)
        levels = (within, of_means - within * np.outer(shares, shares))
        of_units, counts = (within, of_means), [int(spare.max()), int(clusters.max())]
        for covariance in levels:
            np.fill_diagonal(
                covariance, np.maximum(np.diag(covariance), _LEAST_SHARE * np.diag(total))
            )
    return Moments(
        position={name: position for position, name in enumerate(names)},
        mean=dict(zip(names, means.tolist(), strict=True)),
        sd=dict(zip(names, np.sqrt(np.diag(total)).tolist(), strict=True)),
        covariance=levels,
        of_units=of_units,
        counts=tuple(counts),
    )
