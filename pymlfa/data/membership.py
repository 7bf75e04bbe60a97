"""Read rows that belong to several clusters of one level, each with a share.

A row's effect is then the sum of its clusters' effects times their shares (Hill and Goldstein,
1998). Each cluster is still represented by a row of its own, as in any `Classification`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from pymlfa.data.classifications import Classification, Membership, read_clusters
from pymlfa.data.columns import column, numbers, rows_named
from pymlfa.data.dataset import Dataset
from pymlfa.errors import DataError, UnsupportedError, listing
from pymlfa.spec.table import Table

_ROUNDING = 0.02
"""Shares such as 0.33 for a third may miss a sum of 1 by this much."""


def with_memberships(table: Table, data: Dataset) -> Dataset:
    """Return the data with each row's further clusters, at the levels where the table has some."""
    if not table.memberships:
        return data
    clusters, used = list(data.clusters), list(data.frame)
    for name, pairs in table.memberships.items():
        level = table.levels.index(name)
        has_columns = level in table.of_columns.lowest_levels.values()
        clusters[level - 1] = _read_level(data.whole, pairs, data.groups, has_columns)
        used += [x for pair in pairs for x in pair if x]
    frame = data.whole[list(dict.fromkeys(used))].copy()
    return replace(data, frame=frame, clusters=tuple(clusters))


def _read_level(
    frame: pd.DataFrame,
    pairs: Sequence[tuple[str, str]],
    groups: Classification | None,
    has_columns: bool,
) -> Classification:
    """Read pairs of a column of labels and one of shares. `has_columns`: do any describe it?"""
    name, shares = pairs[0][0], _shares(frame, pairs)
    rows, places = np.nonzero(shares)
    cells = np.column_stack([column(frame, x).to_numpy(object) for x, _ in pairs])[rows, places]
    # A column with gaps holds 3.0 for the label 3.
    labels = [int(x) if isinstance(x, float) and x.is_integer() else x for x in cells]
    of_members = groups and replace(groups, codes=groups.codes[rows])
    every = read_clusters(pd.DataFrame({name: labels}, frame.index[rows]), name, of_members)
    members = np.zeros(shares.shape, dtype=np.intp)
    members[rows, places] = every.codes
    # An unused place repeats the row's first cluster, so that it reads an effect of its own group.
    members = np.where(shares > 0, members, members[:, :1])
    codes = members[:, 0].copy()
    if len(unlisted := np.setdiff1d(every.codes, codes)):
        if has_columns:
            raise DataError(
                f"The columns at the level of {name!r} describe each row's first cluster, and "
                f"{listing(every.labels[unlisted])} is first in no row. List it first in one."
            )
        belongs = sparse.csr_array((np.ones(len(rows)), (every.codes, rows)))
        own_rows = csgraph.maximum_bipartite_matching(belongs, perm_type="column")
        if (own_rows < 0).any():
            raise UnsupportedError(
                f"With multiple membership each cluster needs a row of its own, and there are too "
                f"few for {listing(every.labels[own_rows < 0])} of {name!r}. Add a row for "
                "each, in which it is the only cluster and the responses are missing."
            )
        codes[own_rows] = np.arange(every.size)
    return replace(every, codes=codes, membership=Membership(members, shares))


def _shares(frame: pd.DataFrame, pairs: Sequence[tuple[str, str]]) -> NDArray[np.float64]:
    """Return rows x places, with 0 where a place is unused. Without columns, shares are equal."""
    is_named = np.column_stack([column(frame, labels).notna() for labels, _ in pairs])
    if not pairs[0][1]:
        return is_named / is_named.sum(axis=1, keepdims=True)
    shares = np.column_stack([numbers(column(frame, x)) for _, x in pairs])
    stated, names = np.nan_to_num(shares), listing(x for _, x in pairs)
    for fault, is_faulty in (
        ("are missing for a cluster", (np.isnan(shares) & is_named).any(axis=1)),
        ("are negative", (stated < 0).any(axis=1)),
        ("go to a cluster without a label", ((stated > 0) & ~is_named).any(axis=1)),
        ("give the first cluster nothing", stated[:, 0] == 0),
        ("do not sum to 1", abs(stated.sum(axis=1) - 1) > _ROUNDING),
    ):
        if is_faulty.any():
            raise DataError(
                f"The shares {names} {fault} in {rows_named(frame.index, is_faulty)}. Correct them."
            )
    return stated / stated.sum(axis=1, keepdims=True)
