"""Read the levels of the data, and whether a column belongs to the rows or to their clusters."""

import numpy as np
import pandas as pd

from pymlfa.arguments import names
from pymlfa.data.classifications import Classification, read_clusters
from pymlfa.errors import DataError, DataWarning, ModelError, listing, warn
from pymlfa.spec.limits import MAX_LEVELS
from pymlfa.spec.table import WITHIN

# A column that varies inside no more than this share of the clusters may hold entry errors.
_FEW_EXCEPTIONS = 0.05
_FEWEST_REPEATS = 3
"""Fewer clusters with two observed values cannot show that a column is constant in clusters."""


def read_levels(
    frame: pd.DataFrame, cluster: object, groups: Classification | None
) -> list[Classification]:
    """Return the classification of each cluster column.

    They are in the user's order, except that a nested classification comes before those that
    contain it.
    """
    columns = names(cluster, "cluster")
    if WITHIN in columns:
        raise ModelError(f"{WITHIN!r} names the level of the rows. Rename the cluster column.")
    if len(set(columns)) < len(columns) or len(columns) > MAX_LEVELS:
        raise ModelError(
            f"cluster must list different columns, at most {MAX_LEVELS}, and has "
            f"{listing(columns)}."
        )
    waiting = [read_clusters(frame, name, groups) for name in columns]
    ordered = []
    while waiting:
        contains_another = [
            any(inner.size > outer.size and inner.nested_in(outer) for inner in waiting)
            for outer in waiting
        ]
        ordered.append(waiting.pop(contains_another.index(False)))
    return ordered


def has_slips(values: np.ndarray, clusters: Classification) -> bool:
    """Return whether a column is constant inside all but a few clusters, as with entry errors."""
    varies, counts = clusters.varies(values), np.bincount(clusters.codes, ~np.isnan(values))
    few = 0 < varies.sum() <= _FEW_EXCEPTIONS * (counts > 1).sum()
    return bool(few and np.nanstd(clusters.one_value(values)[~varies]) > 0)


def read_level(
    name: str, values: np.ndarray, clusters: Classification, stated: int | None, response: bool
) -> int:
    """Return a column's level: 1 if it is constant inside every cluster, and otherwise 0.

    A `stated` level is returned if the data allow it. Only a `response` gets a warning when it
    varies inside just a few clusters.
    """
    varies, counts = clusters.varies(values), np.bincount(clusters.codes, ~np.isnan(values))
    exceptions, repeated = listing(clusters.labels[varies]), (counts > 1).sum()
    ambiguous = not varies.any() and repeated < _FEWEST_REPEATS
    ambiguous &= ((counts > 0) & (counts < np.bincount(clusters.codes))).any()
    if stated == 1 and varies.any():
        raise DataError(
            f"{name!r} is stated to be of the {clusters.name!r} level, but takes different values "
            f"inside the clusters {exceptions}. Correct them."
        )
    if stated == 0 and not (varies.any() or ambiguous):
        raise DataError(
            f"{name!r} is stated to be of the within level, but is constant inside every cluster "
            f"of {clusters.name!r}. Leave its level to be read from the data."
        )
    if stated is not None:
        return stated
    if ambiguous:
        warn(
            f"{name!r} is hardly ever observed twice in a cluster, and is taken as one value for "
            f"all its rows. Confirm that with levels={{{name!r}: {clusters.name!r}}}, or if it "
            "differs by row, say 'within'.",
            DataWarning,
        )
    if response and has_slips(values, clusters):
        warn(
            f"{name!r} is constant inside every cluster but {exceptions}, and so is modelled as "
            "varying by row. If it belongs to the clusters, correct those values. If not, say "
            f"levels={{{name!r}: 'within'}}.",
            DataWarning,
        )
    return int(not varies.any())
