"""Read the argument `membership`, and add the rows' further clusters to a model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from pymlfa.arguments import names
from pymlfa.data.dataset import Dataset
from pymlfa.data.membership import with_memberships
from pymlfa.errors import ModelError, UnsupportedError, listing
from pymlfa.spec.table import Table

type Memberships = Sequence[str] | Mapping[str, str] | None
"""The columns of a row's clusters, alone or each with the column of its share."""


def add_membership(table: Table, data: Dataset, given: Memberships) -> tuple[Table, Dataset]:
    """Return the table and the data with the memberships, or as they are if there are none."""
    if given is None:
        return table, data
    labels = names(list(given) if isinstance(given, Mapping) else given, "membership")
    shares = names(list(given.values()), "membership") if isinstance(given, Mapping) else []
    if len(set(labels)) < max(len(labels), 2) or labels[0] not in table.levels[1:]:
        raise ModelError(
            "membership must list two or more different columns of cluster labels, beginning with "
            f"one of the model's levels. It has {listing(labels)}."
        )
    _refuse_obstacles(table, table.levels.index(labels[0]))
    pairs = tuple(zip(labels, shares or [""] * len(labels), strict=True))
    table = replace(table, memberships={labels[0]: pairs})
    return table, with_memberships(table, data)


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
