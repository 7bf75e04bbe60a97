"""Read cluster and group labels as integer codes.

A *classification* divides the rows of the data into *units*, such as schools or groups. Several
classifications may be nested in each other or crossed.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymlfa.data.columns import column, differing_by_spaces, rows_named
from pymlfa.errors import DataError, listing


class Membership(NamedTuple):
    """The several units of each row, as arrays of rows x places."""

    codes: NDArray[np.intp]
    shares: NDArray[np.float64]
    """They sum to 1 in each row, and are 0 in an unused place."""


@dataclass(frozen=True)
class Classification:
    """Which unit each row belongs to."""

    name: str
    codes: NDArray[np.intp]
    """For each row, its unit's number, from 0."""
    labels: pd.Index
    """The user's own label for each code."""
    parts: tuple[str, ...] = ()
    """The columns whose combinations are the units, if there are several."""
    membership: Membership | None = None
    """Under multiple membership, all of a row's units. `codes` then has one of them."""

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of the data that hold the labels."""
        return self.parts or (self.name,)

    @property
    def size(self) -> int:
        """The number of units."""
        return len(self.labels)

    @cached_property
    def first_rows(self) -> NDArray[np.intp]:
        """The first row of each unit."""
        return np.unique(self.codes, return_index=True)[1]

    def nested_in(self, other: "Classification") -> bool:
        """Return whether each of these units lies inside one of the other's."""
        if self.membership or other.membership:
            return False
        return bool((other.codes[self.first_rows][self.codes] == other.codes).all())

    def is_like(self, other: "Classification") -> bool:
        """Return whether the two divide the rows into the same units."""
        return self.size == other.size and self.nested_in(other)

    def means(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the mean of each unit's observed values, or NaN where it has none."""
        observed = ~np.isnan(values)
        counts = np.bincount(self.codes[observed], minlength=self.size)
        sums = np.bincount(self.codes[observed], values[observed], minlength=self.size)
        return np.divide(sums, counts, out=np.full(self.size, np.nan), where=counts > 0)

    def one_value(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return one of each unit's observed values, or NaN where it has none."""
        observed = ~np.isnan(values)
        chosen = np.full(self.size, np.nan)
        chosen[self.codes[observed]] = values[observed]
        return chosen

    def varies(self, values: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Return for each unit whether its values differ by more than rounding."""
        observed_values = values[~np.isnan(values)]
        tolerance = 1e-9 * np.ptp(observed_values) if observed_values.size else 0.0
        differs = np.abs(values - self.one_value(values)[self.codes]) > tolerance
        return np.bincount(self.codes[differs], minlength=self.size) > 0


def storable_labels(index: pd.Index) -> np.ndarray:
    """Return labels that netCDF can hold: numbers as they are, and anything else as text."""
    labels = np.asarray(index.to_flat_index())
    return labels if labels.dtype.kind in "iuf" else np.array([str(label) for label in labels])


def read_groups(frame: pd.DataFrame, name: str) -> Classification:
    """Read a column of groups. They are numbered in order of first appearance, as in lavaan."""
    codes, labels = pd.factorize(_complete(frame, name, "group"))
    return Classification(name, codes, pd.Index(labels, name=name))


def read_clusters(frame: pd.DataFrame, name: str, groups: Classification | None) -> Classification:
    """Read a column of clusters, and number them in sorted order.

    A label that recurs in another group is another cluster. A name such as `school:classroom` that
    is not a column stands for the combinations of those columns.
    """
    parts = () if name in frame or ":" not in name else tuple(name.split(":"))
    if parts:
        components = [read_clusters(frame, part, None) for part in parts]
        cells, codes = np.unique(
            [component.codes for component in components], axis=1, return_inverse=True
        )
        texts = (
            component.labels[at].map(str) for component, at in zip(components, cells, strict=True)
        )
        labels = pd.Index(map(":".join, zip(*texts, strict=True)))
    else:
        values = _complete(frame, name, "cluster")
        try:
            codes, labels = pd.factorize(values, sort=True)
        except TypeError:
            codes, labels = pd.factorize(values)
    if groups is not None:
        pairs, codes = np.unique(codes * groups.size + groups.codes, return_inverse=True)
        labels = labels[pairs // groups.size]
    return Classification(name, codes, pd.Index(labels, name=name), parts)


def _complete(frame: pd.DataFrame, name: str, role: str) -> pd.Series:
    """Return a column of labels, and refuse it if any is missing or blank."""
    values = column(frame, name)
    missing = values.isna().to_numpy()
    if not pd.api.types.is_numeric_dtype(values.dtype):
        labels = _distinct(values, role)
        missing = missing | values.isin([x for x in labels if _is_blank(x)]).to_numpy(bool)
    if missing.any():
        raise DataError(
            f"The {role} label {name!r} is missing in {rows_named(frame.index, missing)}. "
            "Fill it in, or remove those rows yourself."
        )
    return values


def _distinct(values: pd.Series, role: str) -> list[object]:
    """Return the distinct labels, and refuse two that differ only in their type or in spaces."""
    try:
        labels = list(values.dropna().unique())
    except TypeError:
        raise DataError(
            f"Column {values.name!r} holds lists or the like, not {role} labels."
        ) from None
    if len({str(label) for label in labels}) < len(labels):
        raise DataError(f"Column {values.name!r} writes one label both as text and as a number.")
    if odd := differing_by_spaces(labels):
        raise DataError(
            f"Column {values.name!r} has {role} labels that differ only by spaces: "
            f"{listing(odd, 4)}. Strip them."
        )
    return labels


def _is_blank(label: object) -> bool:
    return isinstance(label, str) and not label.strip()
