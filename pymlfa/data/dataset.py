"""The data of one model, as numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymlfa.data.classifications import Classification
from pymlfa.data.columns import column, indicator, numbers
from pymlfa.errors import DataError, listing
from pymlfa.spec.table import BlockKey, Table

type Source = tuple[tuple[str, str | None], ...]
"""How a variable is made: the product of columns, each as it is or as one category's dummy."""


@dataclass(frozen=True)
class Dataset:
    frame: pd.DataFrame
    """The columns that the model uses, with the user's dtypes, order and index."""
    sources: Mapping[str, Source]
    values: Mapping[str, NDArray[np.float64]]
    """Each variable by row. A cluster's value stands in all its rows."""
    clusters: Classification | None
    groups: Classification | None

    @property
    def size(self) -> int:
        return len(self.frame)

    def units(self, block: BlockKey) -> NDArray[np.intp] | slice:
        """One row for each unit of a group and level."""
        group, level = block
        if level:
            rows = self.first_rows
            return rows if self.groups is None else rows[self.groups.codes[rows] == group]
        return slice(None) if self.groups is None else np.flatnonzero(self.groups.codes == group)

    @cached_property
    def first_rows(self) -> NDArray[np.intp]:
        assert self.clusters is not None
        return np.unique(self.clusters.codes, return_index=True)[1]

    def cluster_codes(self, group: int) -> NDArray[np.intp]:
        """For each row of a group, its cluster's position among that group's clusters."""
        assert self.clusters is not None
        return np.unique(self.clusters.codes[self.units((group, 0))], return_inverse=True)[1]

    def matrix(self, names: Sequence[str], block: BlockKey) -> NDArray[np.float64]:
        """A column for each name and a row for each unit."""
        units = self.units(block)
        count = self.size if isinstance(units, slice) else len(units)
        result = np.empty((count, len(names)), order="F")
        for position, name in enumerate(names):
            result[:, position] = self.values[name][units]
        return result

    def design(self, predictors: Sequence[str], block: BlockKey) -> NDArray[np.float64]:
        """A constant, then the predictors."""
        values = self.matrix(predictors, block)
        return np.column_stack([np.ones(len(values)), values])


def read_dataset(
    frame: pd.DataFrame,
    table: Table,
    sources: Mapping[str, Source],
    clusters: Classification | None,
    groups: Classification | None,
) -> Dataset:
    within = {name for group in range(len(table.groups)) for name in table.variables((group, 0))}

    above = {name for block in table.blocks if block[1] for name in table.variables(block)}
    # A cluster's value holds for the cluster inside a product too.
    of_clusters = {sources[name][0] for name in above - within if len(sources.get(name, ())) == 1}

    def read(name: str, category: str | None, for_rows: bool) -> NDArray[np.float64]:
        series = column(frame, name)
        values = numbers(series) if category is None else indicator(series, category)
        for_rows = for_rows and (name, category) not in of_clusters
        return values if for_rows or clusters is None else _spread(name, values, clusters)

    used = [name for source in sources.values() for name, _ in source]
    used += [c.name for c in (clusters, groups) if c is not None]
    for name in used:
        column(frame, name)
    frame = frame[list(dict.fromkeys(used))].copy()
    values = {}
    for name, (first, *others) in sources.items():
        values[name] = read(*first, name in within)
        for other in others:
            values[name] = values[name] * read(*other, name in within)
    return Dataset(frame, sources, values, clusters, groups)


def _spread(
    name: str, values: NDArray[np.float64], clusters: Classification
) -> NDArray[np.float64]:
    conflicts = clusters.varies(values)
    if conflicts.any():
        raise DataError(
            f"{name!r} is named only at the level of {clusters.name!r}, but takes different "
            f"values inside the clusters {listing(clusters.labels[conflicts])}. Correct them, or "
            "name the variable at the within level too."
        )
    return clusters.one_value(values)[clusters.codes]
