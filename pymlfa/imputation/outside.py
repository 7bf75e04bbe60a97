"""Find the imputed cells of completed frames that another program made."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymlfa.data.columns import rows_named
from pymlfa.errors import DataError, listing
from pymlfa.imputation.columns import Imputed

_ROUNDING = 1e-6
"""The relative change that a trip through a text file or single precision can make."""


def imputed_cells(data: pd.DataFrame, frames: Sequence[pd.DataFrame]) -> dict[str, Imputed]:
    """Return by column the cells that the data lack and every frame has.

    Refuse frames that are not completions of these data.
    """
    for number, frame in enumerate(frames):
        _check_completion(data, frame, f"frames[{number}]")
    cells = {}
    for name, column in data.items():
        is_filled = np.all([frame[name].notna() for frame in frames], axis=0)
        if not len(rows := np.flatnonzero(column.isna().to_numpy() & is_filled)):
            continue
        drawn = pd.concat([frame[name].iloc[rows] for frame in frames], ignore_index=True)
        if column.dtype.kind == "f" and pd.api.types.is_numeric_dtype(drawn):
            values, choices = drawn.to_numpy(np.float64), None
        else:
            choices = pd.concat([column.dropna(), drawn]).drop_duplicates()
            values = pd.Index(choices).get_indexer(drawn)
        values = values.reshape(len(frames), len(rows))
        cells[str(name)] = Imputed(rows, values, choices, np.arange(len(data)))
    return cells


def _check_completion(data: pd.DataFrame, frame: pd.DataFrame, what: str) -> None:
    if not (data.columns.is_unique and frame.columns.is_unique):
        raise DataError(f"The data or {what} have two columns of one name. Rename one.")
    if not frame.index.equals(data.index):
        raise DataError(f"{what} must have the data's rows and index, in the same order.")
    if lacking := [name for name in data if name not in frame]:
        raise DataError(f"{what} lacks the data's columns {listing(lacking)}.")
    for name, column in data.items():
        if all(pd.api.types.is_numeric_dtype(x) for x in (column, frame[name])):
            before, after = (x.to_numpy(np.float64, na_value=np.nan) for x in (column, frame[name]))
            is_same = np.isclose(before, after, rtol=_ROUNDING, atol=0.0)
        else:
            before, after = (x.to_numpy(object, na_value=None) for x in (column, frame[name]))
            is_same = before == after
        if (is_changed := column.notna().to_numpy() & ~is_same).any():
            raise DataError(
                f"{what} differs from the observed values of {name!r} in "
                f"{rows_named(data.index, is_changed)}. Give both the same order of rows, and the "
                "same labels."
            )
