"""Store a data frame inside a fit as the bytes of an Arrow stream, with its dtypes and index."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr
from numpy.typing import NDArray

from pymlfa.data.columns import LABELS
from pymlfa.results.stored_categories import (
    TEXT_DTYPES,
    describe_categories,
    restore_categories,
    text_dtype_name,
    with_plain_categories,
)


def store_frames(used: pd.DataFrame, whole: pd.DataFrame) -> xr.Dataset:
    """Return the fit's `data` group, given the columns that the model uses and the whole frame.

    The unused columns go in a stream of their own, since few functions read them. The `layout`
    attribute has what is needed to put the whole frame together again.
    """
    unused = [k for k, name in enumerate(whole.columns) if name not in used.columns]
    others = whole.iloc[:, unused].set_axis(map(str, unused), axis="columns").reset_index(drop=True)
    columns = [values for _, values in whole.items()]
    categories = {k: x for k, values in enumerate(columns) if (x := describe_categories(values))}
    as_text = [x.name for k, x in enumerate(columns) if k not in categories and not _is_storable(x)]
    if not all(map(_is_storable, _levels(whole.index))):
        as_text.append("index")
    layout = {
        "names": list(whole.columns),
        "labels": whole.attrs.get(LABELS, {}),
        "attrs": {key: value for key, value in whole.attrs.items() if key != LABELS},
        "text_dtypes": [
            (k, name) for k, dtype in enumerate(whole.dtypes) if (name := text_dtype_name(dtype))
        ],
        "as_text": as_text,
    }
    if categories:
        layout["categories"] = list(categories.items())
    streams = {
        "frame": ("byte", encode_frame(used)),
        "others": ("other_byte", encode_frame(others)),
    }
    return xr.Dataset(streams, attrs={"layout": json.dumps(layout)})


def restore_whole(stored: xr.Dataset) -> tuple[pd.DataFrame, list[str]]:
    """Return the user's whole frame with names as strings, and the columns stored as text."""
    used = decode_frame(stored["frame"].values)
    if "others" not in stored:
        return used, []
    layout, others = json.loads(stored.attrs["layout"]), decode_frame(stored["others"].values)
    columns = {
        k: others[str(k)].set_axis(used.index) if str(k) in others else used[name]
        for k, name in enumerate(layout["names"])
    }
    columns |= {k: columns[k].astype(TEXT_DTYPES[name]) for k, name in layout["text_dtypes"]}
    columns |= {k: restore_categories(columns[k], x) for k, x in layout.get("categories", [])}
    whole = pd.DataFrame(columns, copy=False).set_axis(layout["names"], axis="columns")
    whole.attrs = {LABELS: layout["labels"]} if layout["labels"] else {}
    whole.attrs |= layout.get("attrs", {})
    return whole, layout["as_text"]


def _levels(index: pd.Index) -> list[pd.Index]:
    return [index.get_level_values(k) for k in range(index.nlevels)]


def encode_frame(frame: pd.DataFrame) -> NDArray[np.uint8]:
    """Return a frame and its index as the bytes of an Arrow stream."""
    index = frame.index
    if not isinstance(index, pd.RangeIndex):
        levels = [_storable(level) for level in _levels(index)]
        index = (
            pd.MultiIndex.from_arrays(levels)
            if len(levels) > 1
            else pd.Index(levels[0], dtype=levels[0].dtype)
        )
    index = index.set_names([None if name is None else str(name) for name in frame.index.names])
    columns = {name: _storable(frame[name]).set_axis(index) for name in frame.columns}
    return _encode(pd.DataFrame(columns, index=index, copy=False))


def decode_frame(encoded: NDArray[np.uint8]) -> pd.DataFrame:
    table = pa.ipc.open_stream(pa.py_buffer(np.ascontiguousarray(encoded))).read_all()
    table.validate(full=True)
    return table.to_pandas()


def _encode(frame: pd.DataFrame) -> NDArray[np.uint8]:
    """Serialise a frame straight into an array, whose size a first, mock write finds."""
    table = pa.Table.from_pandas(frame, nthreads=1)
    counter = pa.MockOutputStream()
    _write(table, counter)
    encoded = np.empty(counter.size(), dtype=np.uint8)
    _write(table, pa.FixedSizeBufferWriter(pa.py_buffer(encoded)))
    return encoded


def _write(table: pa.Table, sink: pa.NativeFile) -> None:
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)


def _storable(values: pd.Series | pd.Index) -> pd.Series:
    """Return the values, or their text if Arrow cannot restore them (tuples, mixed types)."""
    series = pd.Series(values.array, dtype=values.dtype, copy=False)
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    series = with_plain_categories(series)
    if _is_storable(series):
        return series
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.cat.rename_categories([str(label) for label in series.cat.categories])
    return series.astype(object).map(str, na_action="ignore")


def _is_storable(values: pd.Series | pd.Index) -> bool:
    """Return whether the values survive a round trip through Arrow."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return True
    if isinstance(values.dtype, pd.SparseDtype):
        return True
    series = with_plain_categories(pd.Series(values.array, dtype=values.dtype, copy=False))
    try:
        back = decode_frame(_encode(series.to_frame("values")))["values"]
        return bool(back.equals(series) or back.astype(object).equals(series.astype(object)))
    except (pa.ArrowException, TypeError, ValueError, OverflowError):
        return False
