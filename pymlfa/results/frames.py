"""Keep a frame inside a fit with its dtypes and index, as an Arrow stream."""

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray


def encode_frame(frame: pd.DataFrame) -> NDArray[np.uint8]:
    index = frame.index
    if not isinstance(index, pd.RangeIndex):
        levels = [_storable(index.get_level_values(k)) for k in range(index.nlevels)]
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
    """The values if Arrow gives them back, else their text: intervals, tuples, mixed types."""
    series = pd.Series(values.array, dtype=values.dtype, copy=False)
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if (isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf") or _survives(series):
        return series
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.cat.rename_categories([str(label) for label in series.cat.categories])
    text = series.astype(object).map(str, na_action="ignore")
    return text.astype("category") if str(series.dtype).startswith("dictionary") else text


def _survives(series: pd.Series) -> bool:
    try:
        back = decode_frame(_encode(series.to_frame("values")))["values"]
        return bool(back.equals(series) or back.astype(object).equals(series.astype(object)))
    except (pa.ArrowException, TypeError, ValueError, OverflowError):
        return False
