"""Find what is wrong or suspicious in the data, before it breaks or bends a fit."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from pymlfa.data.dataset import Dataset
from pymlfa.data.moments import pairwise_covariance
from pymlfa.errors import DataError, DataWarning, listing, warn
from pymlfa.spec.table import BlockKey, Table

_MISSING_CODES = {
    sign * (10**k - end) for sign in (-1, 1) for k in range(2, 9) for end in (1, 2, 3)
}
_FEWEST_SHARED_ROWS = 20


def check_columns(data: Dataset, table: Table, stated_gaussian: Collection[str]) -> None:
    responses = {name for block in table.blocks for name in table.responses(block)}
    for name, values in data.values.items():
        distinct = np.unique(values[~np.isnan(values)])
        if len(distinct) == 0:
            raise DataError(f"Column {name!r} is empty. Remove it from the model.")
        if distinct[-1] - distinct[0] <= 4 * np.spacing(np.abs(distinct).max()):
            raise DataError(
                f"Column {name!r} is constant, at {distinct[0]:g}. Remove it from the model."
            )
        if not 1e-50 < distinct[-1] - distinct[0] < 1e50:
            raise DataError(f"The values of {name!r} are too large or too small. Rescale them.")
        if len(data.sources[name]) == 1 and (codes := _stray_codes(distinct)):
            warn(
                f"Column {name!r} holds {listing(f'{code:g}' for code in codes)}, far from its "
                "other values. If that is a code for missing, replace it with NaN.",
                DataWarning,
            )
        if name in responses and name not in stated_gaussian and len(distinct) == 2:
            warn(
                f"The response {name!r} has only the values {distinct[0]:g} and {distinct[1]:g}, "
                "and is modelled as continuous, not as Bernoulli. Pass family='gaussian' to "
                "confirm that.",
                DataWarning,
            )


def _stray_codes(distinct: NDArray[np.float64]) -> list[float]:
    """The few extreme values that a wide gap separates from all the rest."""
    for low in (2, 1, 0):
        for high in (3, 2, 1, 0):
            rest = distinct[low : max(len(distinct) - high, 0)]
            if low + high == 0 or len(rest) < 2:
                continue
            strays = [*distinct[:low], *distinct[len(distinct) - high :]]
            gaps = [max(rest[0] - x, x - rest[-1]) / (rest[-1] - rest[0]) for x in strays]
            if all(
                gap > (1 if x in _MISSING_CODES else 10 if len(rest) > 3 else np.inf)
                for x, gap in zip(strays, gaps, strict=True)
            ):
                return strays
    return []


def check_clusters(data: Dataset, table: Table) -> None:
    clusters = data.clusters
    if clusters is None:
        return
    if clusters.size < 2 or clusters.size == data.size:
        found = "the same in every row" if clusters.size < 2 else "different in every row"
        raise DataError(
            f"The cluster label {clusters.name!r} is {found}, so the two levels cannot be told "
            "apart. Check the column, or fit one level."
        )
    if clusters.labels.has_duplicates:
        shared = clusters.labels[clusters.labels.duplicated()].unique()
        warn(
            f"The clusters {listing(shared)} occur in more than one group, and count as a "
            "separate cluster in each. If the groups cut across the clusters, use the group as a "
            "within-level predictor instead.",
            DataWarning,
        )
    within = [block for block in table.blocks if block[1] == 0]
    for name in dict.fromkeys(x for b in within for x in table.responses(b) + table.predictors(b)):
        if not clusters.varies(data.values[name]).any():
            raise DataError(
                f"{name!r} is named at the within level, but is constant inside every cluster of "
                f"{clusters.name!r}. Name it at the between level only."
            )


def check_dependence(data: Dataset, table: Table) -> None:
    """A response that is constant in a group, or that others determine, has no density."""
    for block in table.blocks:
        within = table.responses((block[0], 0)) if block[1] else []
        responses = [name for name in table.responses(block) if name not in within]
        names = responses + table.predictors(block)
        values = data.matrix(names, block)
        where = f" in group {table.groups[block[0]]!r}" if len(table.groups) > 1 else ""
        for name, own in zip(responses, values.T, strict=False):
            seen = own[~np.isnan(own)]
            if len(seen) > 2 and seen.min() == seen.max():
                raise DataError(f"Column {name!r} is constant{where}, so it has no variance.")
        if found := _dependent_columns(values, len(responses), _clusters_of(data, table, block)):
            raise DataError(
                f"The columns {listing(names[i] for i in found)} are identical or determine each "
                f"other exactly{where}. Remove one of them from the model."
            )


def _clusters_of(data: Dataset, table: Table, block: BlockKey) -> NDArray[np.intp] | None:
    return data.cluster_codes(block[0]) if block[1] < len(table.levels) - 1 else None


def _dependent_columns(
    values: NDArray[np.float64], responses: int, clusters: NDArray[np.intp] | None
) -> list[int]:
    missing = np.isnan(values)
    complete = ~missing.any(axis=1)
    if missing.any() or len(values) <= values.shape[1] + 2:
        if pair := _proportional_pair(values, responses):
            return pair
        values = values[complete]
    spare = len(values) - 1
    if clusters is not None:
        # Dependence inside the clusters is as fatal as dependence overall.
        codes = np.unique(clusters[complete], return_inverse=True)[1]
        means = [np.bincount(codes, own) / np.bincount(codes) for own in values.T]
        values, spare = values - np.array(means).T[codes], len(values) - len(means[0])
    if spare <= values.shape[1] + (_FEWEST_SHARED_ROWS if missing.any() else 1):
        return []
    covariance = pairwise_covariance(values)
    varying = np.flatnonzero(np.diag(covariance) > 0)
    sd = np.sqrt(np.diag(covariance))[varying]
    eigenvalues, vectors = np.linalg.eigh(covariance[np.ix_(varying, varying)] / np.outer(sd, sd))
    involved = varying[(vectors[:, eigenvalues < 1e-11] ** 2).sum(axis=1) > 1e-10]
    return involved.tolist() if (involved < responses).any() else []


def _proportional_pair(values: NDArray[np.float64], responses: int) -> list[int]:
    seen = (~np.isnan(values)).astype(np.float64)
    filled = np.nan_to_num(values)
    centred = (filled - filled.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)) * seen
    counts, sums = seen.T @ seen, centred.T @ seen
    squares = (centred**2).T @ seen
    spread = squares - sums**2 / np.maximum(counts, 1)
    cross = centred.T @ centred - sums * sums.T / np.maximum(counts, 1)
    perfect = (cross**2 >= (1 - 1e-11) * spread * spread.T) & (spread > 1e-9 * squares)
    perfect &= perfect.T & (counts >= min(_FEWEST_SHARED_ROWS, max(len(values), 8)))
    pairs = np.argwhere(np.triu(perfect, 1)[:responses])
    return pairs[0].tolist() if len(pairs) else []
