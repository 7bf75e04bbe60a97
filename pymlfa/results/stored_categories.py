"""Describe a column's categories in JSON, so that a fit gives them back in their own dtype.

Arrow keeps a categorical column's codes. Of its categories it keeps only plain numbers and text:
nullable integers lose their dtype, and intervals or mixed labels cannot be stored at all. As an
ordinary column it holds nearly all of them, so the categories are stored as one.
"""

import base64
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pymlfa.data.columns import as_pandas

type Description = dict[str, Any]

# Arrow restores each of these text dtypes as a different one, so a fit records them by name.
TEXT_DTYPES = {
    "object": np.dtype(object),
    "python": pd.StringDtype("python"),
    "arrow": pd.ArrowDtype(pa.string()),
    "large arrow": pd.ArrowDtype(pa.large_string()),
}


def text_dtype_name(dtype: object) -> str | None:
    matches = (name for name, x in TEXT_DTYPES.items() if type(dtype) is type(x) and dtype == x)
    return next(matches, None)


def describe_categories(values: pd.Series) -> Description | None:
    """Return a description that restores the categories, or None if none is needed or possible."""
    if str(values.dtype).startswith("dictionary"):
        return {"arrow_type": _as_text(pa.schema([("x", values.dtype.pyarrow_dtype)]).serialize())}
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return None
    categories = values.cat.categories
    if categories.empty or str(categories.dtype) in ("str", "int64", "float64", "bool"):
        return None
    for describe in (_as_json, _as_arrow):
        try:
            restored = _categories(description := describe(categories))
        except (pa.ArrowException, TypeError, ValueError, OverflowError):
            continue
        if restored.dtype == categories.dtype and restored.equals(categories):
            return description
    return None


def restore_categories(stored: pd.Series, description: Description) -> pd.Series:
    """Restore a column's categories. `stored` has the right codes, with stand-ins as categories."""
    if "arrow_type" in description:
        arrow_type = pa.ipc.read_schema(_as_buffer(description["arrow_type"])).types[0]
        array = pd.arrays.ArrowExtensionArray(pa.array(stored).cast(arrow_type))
        return pd.Series(array, stored.index)
    dtype = pd.CategoricalDtype(_categories(description), stored.cat.ordered)
    return pd.Series(pd.Categorical.from_codes(stored.cat.codes, dtype=dtype), stored.index)


def with_plain_categories(values: pd.Series) -> pd.Series:
    """Turn nullable and Arrow numbers into NumPy's, so that a stored model still reads numbers."""
    values = as_pandas(values)
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return values
    categories = values.cat.categories
    if categories.dtype.kind not in "biuf" or not hasattr(categories.dtype, "numpy_dtype"):
        return values
    plain = pd.CategoricalDtype(
        categories.to_numpy(categories.dtype.numpy_dtype), values.cat.ordered
    )
    return pd.Series(pd.Categorical.from_codes(values.cat.codes, dtype=plain), values.index)


def _as_json(categories: pd.Index) -> Description:
    """Describe labels of mixed types, such as 1, 2 and "refused", or tuples, as a JSON list."""

    def plain(label: object) -> object:
        if isinstance(label, tuple):
            return [plain(part) for part in label]
        label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
        if type(label) not in (str, int, float, bool):
            raise TypeError(label)
        return label

    return {"labels": [plain(label) for label in categories]}


def _as_arrow(categories: pd.Index) -> Description:
    """Describe the categories as a one-column Arrow stream in base64."""
    column = pd.Series(categories.array, dtype=categories.dtype).to_frame("x")
    table, sink = pa.Table.from_pandas(column, nthreads=1), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return {"stream": _as_text(sink.getvalue()), "text_dtype": text_dtype_name(categories.dtype)}


def _categories(description: Description) -> pd.Index:
    """Invert `_as_json` or `_as_arrow`."""

    def label(stored: object) -> object:
        return tuple(map(label, stored)) if isinstance(stored, list) else stored

    if "labels" in description:
        return pd.Index(list(map(label, description["labels"])), object, tupleize_cols=False)
    table = pa.ipc.open_stream(_as_buffer(description["stream"])).read_all()
    table.validate(full=True)
    column = table.to_pandas()["x"]
    dtype = TEXT_DTYPES.get(description["text_dtype"], column.dtype)
    return pd.Index(column.astype(dtype).array, dtype=dtype)


def _as_text(buffer: pa.Buffer) -> str:
    return base64.b64encode(buffer).decode("ascii")


def _as_buffer(text: str) -> pa.Buffer:
    return pa.py_buffer(base64.b64decode(text))
