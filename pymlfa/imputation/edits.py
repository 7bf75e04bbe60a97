"""Keep a user's changes to completed frames, and carry them into the stacked layout.

That layout has "blocks": block 0 is the incomplete original, and 1 to m are the imputations.
"""

import threading
import weakref
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymlfa.errors import DataError, DataWarning, listing, warn

type ColumnKey = tuple[str, int]
"""A column's name, and how many earlier columns have that name too."""

_LENDING = threading.Lock()


class LentFrames:
    """The frames that a user has asked for, and so may have changed.

    All `m` frames of a large data set need not fit in memory. So a frame that a loop has passed is
    forgotten, if it is unchanged and nothing else refers to it.
    """

    def __init__(self) -> None:
        self.frames: dict[int, pd.DataFrame] = {}
        self._latest: dict[int, pd.DataFrame] = {}
        """Copies of the last frames that were built, which share their memory until an edit."""

    def lend(self, position: int, build: Callable[[int], pd.DataFrame]) -> pd.DataFrame:
        """Return the frame at `position`: the one already handed out, or else a new one."""
        with _LENDING:
            if position not in self.frames:
                # A loop's variable still holds the last frame while it asks for the next.
                for earlier in list(self._latest)[:-1]:
                    self._forget_if_unused(earlier, self._latest.pop(earlier))
                self._latest[position] = build(position)
                self.frames[position] = self._latest[position].copy(deep=False)
            return self.frames[position]

    def _forget_if_unused(self, position: int, unedited: pd.DataFrame) -> None:
        """Drop an unchanged frame, unless a weak reference shows that the user still holds it."""
        if is_unchanged(self.frames[position], unedited):
            reference = weakref.ref(self.frames.pop(position))
            if (still_in_use := reference()) is not None:
                self.frames[position] = still_in_use


def is_unchanged(frame: pd.DataFrame, unedited: pd.DataFrame) -> bool:
    return (
        frame.columns.identical(unedited.columns)
        and frame.index.identical(unedited.index)
        and frame.attrs == unedited.attrs
        and all(map(same_column, _columns(frame).values(), _columns(unedited).values()))
    )


def same_column(first: pd.Series, second: pd.Series) -> bool:
    """Return whether two columns are equal, and unlike `equals` also in their categories' order."""
    if isinstance(first.dtype, pd.CategoricalDtype) and first.dtype == second.dtype:
        return first.cat.categories.equals(second.cat.categories) and first.equals(second)
    return first.equals(second)


def stack_edited(
    frames: Sequence[pd.DataFrame], unedited_block: Callable[[int], pd.DataFrame]
) -> tuple[list[pd.DataFrame], set[str]]:
    """Return blocks 0 to m with the same columns, and the names of the new or changed columns.

    mice and Stata take a cell from block 0 unless it is missing there. So block 0 cannot keep a
    changed column's old values: it gets the new ones that all frames share, in cells that were
    observed. A new column may rest on any other, so it counts as observed only in rows without an
    imputed cell, unless it is the same in all frames.
    """
    incomplete = unedited_block(0)
    index, original = incomplete.index, _columns(incomplete)
    completed, edited = [_columns(frame) for frame in frames], set[ColumnKey]()
    for number, frame in enumerate(frames, start=1):
        if not frame.index.equals(index):
            raise DataError(
                f"The rows or the index of imputations[{number - 1}] were changed, so they no "
                "longer match the incomplete data. Call impute again, and drop or sort rows in a "
                "copy of each frame."
            )
        unedited = _columns(unedited_block(number))
        edited |= {
            key
            for key, column in completed[number - 1].items()
            if key not in unedited or not same_column(column, unedited[key])
        }
    keys = list(dict.fromkeys(key for columns in completed for key in columns))
    if uneven := [key for key in keys if not all(key in columns for columns in completed)]:
        warn(
            f"Only some of the completed frames have {listing(name for name, _ in uneven)}, which "
            "is missing in the others. Make the same change to every frame.",
            DataWarning,
        )
    for key in uneven:
        empty = _masked(next(x[key] for x in completed if key in x), np.ones(len(index), bool))
        completed = [{key: empty} | columns for columns in completed]
        edited.add(key)
    has_imputed_cell = np.zeros(len(index), bool)
    for key, column in original.items():
        # A column of plausible values is imputed in every row.
        has_imputed_cell |= (column.isna() & unedited[key].notna()).to_numpy()
    for key in edited:
        versions = [columns[key] for columns in completed]
        unknown = _differs(versions)
        if key in original:
            unknown |= original[key].isna().to_numpy()
        elif unknown.any() or len(frames) == 1:
            unknown |= has_imputed_cell
        original[key] = _masked(versions[0], unknown)
    names = [name for name, _ in keys]
    blocks = [
        pd.DataFrame({k: columns[key] for k, key in enumerate(keys)}, copy=False)
        .set_axis(names, axis="columns")
        .set_axis(frames[0].index)
        for columns in (original, *completed)
    ]
    return blocks, {name for name, _ in edited}


def _columns(frame: pd.DataFrame) -> dict[ColumnKey, pd.Series]:
    """Return the frame's columns under keys that are distinct even if names repeat."""
    columns, earlier = {}, Counter[str]()
    for label, column in frame.reset_index(drop=True).items():
        columns[str(label), earlier[str(label)]] = column
        earlier[str(label)] += 1
    return columns


def _differs(versions: list[pd.Series]) -> NDArray[np.bool_]:
    """Mark the rows in which the versions of a column are not all equal."""
    first = versions[0].to_numpy(object, na_value=None)
    differs = np.zeros(len(first), bool)
    for version in versions[1:]:
        if not version.equals(versions[0]):
            differs |= version.to_numpy(object, na_value=None) != first
    return differs


def _masked(column: pd.Series, missing: NDArray[np.bool_]) -> pd.Series:
    """Return the column with these cells missing. NumPy's booleans and integers become nullable."""
    if not missing.any():
        return column
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu":
        column = column.convert_dtypes()
    rows = np.where(missing, -1, np.arange(len(column)))
    return pd.Series(column.array.take(rows, allow_fill=True), dtype=column.dtype)
