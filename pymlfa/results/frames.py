"""Keep a frame inside a fit with its dtypes and index, as an Arrow stream."""

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

_NOT_ARROW = (pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError, OverflowError)


def encode_frame(frame: pd.DataFrame) -> NDArray[np.uint8]:
    frame = frame.copy(deep=False)
    frame.attrs, frame.columns.name = {}, None
    try:
        table = pa.Table.from_pandas(frame, nthreads=1)
    except _NOT_ARROW:
        table = pa.Table.from_pandas(_with_text_for_mixed(frame), nthreads=1)
    counter = pa.MockOutputStream()
    _write(table, counter)
    encoded = np.empty(counter.size(), dtype=np.uint8)
    _write(table, pa.FixedSizeBufferWriter(pa.py_buffer(encoded)))
    return encoded


def decode_frame(encoded: NDArray[np.uint8]) -> pd.DataFrame:
    table = pa.ipc.open_stream(pa.py_buffer(np.ascontiguousarray(encoded))).read_all()
    table.validate(full=True)
    return table.to_pandas()


def _write(table: pa.Table, sink: pa.NativeFile) -> None:
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)


def _with_text_for_mixed(frame: pd.DataFrame) -> pd.DataFrame:
    """Arrow needs one type per column, so labels of mixed types are kept as their text."""

    def uniform(values: pd.Series | pd.Index) -> pd.Series | pd.Index:
        try:
            pa.array(values)
        except _NOT_ARROW:
            return values.astype(object).map(str, na_action="ignore")
        return values

    result = pd.DataFrame({name: uniform(frame[name]).array for name in frame.columns})
    levels = [uniform(frame.index.get_level_values(k)) for k in range(frame.index.nlevels)]
    return result.set_axis(levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels))
