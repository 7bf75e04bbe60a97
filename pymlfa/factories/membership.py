"""Read the argument `membership`, and add the rows' further clusters to a model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from pymlfa.arguments import names
from pymlfa.data.dataset import Dataset
from pymlfa.data.membership import with_memberships
from pymlfa.errors import DataWarning, ModelError, UnsupportedError, listing, warn
from pymlfa.spec.table import Table

type Memberships = Sequence[str] | Mapping[str, str] | None
"""The columns of a row's clusters, alone or each with the column of its share."""


def add_membership(table: Table, data: Dataset, given: Memberships) -> tuple[Table, Dataset]:
    """Return the table and the data with the memberships, or as they are if there are none."""
    if given is None:
        return table, data
    labels = names(list(given) if isinstance(given, Mapping) else given, "membership")
    shares = list(given.values()) if isinstance(given, Mapping) else []
    if not all(isinstance(name, str) for name in shares):
        raise ModelError("membership takes each share as the name of a column, not as a number.")
    if len(set(labels)) < max(len(labels), 2) or labels[0] not in table.levels[1:]:
        raise ModelError(
            "membership must list two or more different columns of cluster labels, beginning with "
            f"one of the model's levels. It has {listing(labels)}."
        )
    _refuse_obstacles(table, table.levels.index(labels[0]))
    _note_cluster_columns(table, data, table.levels.index(labels[0]))
    pairs = tuple(zip(labels, shares or [""] * len(labels), strict=True))
    table = replace(table, memberships={labels[0]: pairs})
    return table, with_memberships(table, data)


def _note_cluster_columns(table: Table, data: Dataset, level: int) -> None:
    """Warn of a row's predictors that seem to describe its first cluster alone."""
    clusters, columns = data.clusters[level - 1], table.of_columns
    levels = [0, level] if table.regression else [0]
    predictors = (x for key in columns.blocks if key[1] in levels for x in columns.predictors(key))
    constant = [x for x in dict.fromkeys(predictors) if not clusters.varies(data.values[x]).any()]
    if constant and clusters.size < data.size:
        warn(
            f"{listing(constant)} is constant within each first {clusters.name!r}, and enters as "
            "the row's own value. To count all of a row's clusters, give each row their mean by "
            "shares.",
            DataWarning,
        )


def _refuse_obstacles(table: Table, level: int) -> None:
    """Refuse what the engine computes from a row's one cluster."""
    columns = table.of_columns
    of_level = columns.columns_of(x for x, k in columns.lowest_levels.items() if k == level)
    obstacles = {
        "a survey design": table.survey,
        "clusters' columns that are not Gaussian, or have unknown categories": any(
            map(table.described, of_level)
        ),
        "a cluster's factor times a covariate": any(
            row.moderator and row.level == level for row in table.rows
        ),
    }
    for name in (name for name, is_present in obstacles.items() if is_present):
        raise UnsupportedError(f"Multiple membership cannot be combined with {name}.")
