"""Reduce a table, an array or a figure to a few fields: its labels, its shape and checksums."""

import hashlib
import re

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

_DECIMAL = re.compile(r"-?\d+\.\d+(?:e[-+]?\d+)?")
# Arbitrary, so that no result has them, and small, so that they do not drown the other entries.
_NOT_FINITE = {"nan": 0.8137, "posinf": 2.9461, "neginf": -3.1729}
_LONGEST_SHOWN = 60


def checksum(numbers):
    """Return a weighted mean that moves if any entry changes or two change places.

    The weights are irregular and between 0.5 and 1.5. The entries pass through arcsinh, so that
    one huge value does not hide the rest. Unlike a hash, rounding moves it only by rounding.
    """
    entries = np.nan_to_num(np.arcsinh(np.asarray(numbers, dtype=float).ravel()), **_NOT_FINITE)
    weights = 1 + np.sin(np.arange(len(entries))) / 2
    return float(weights @ entries / max(len(entries), 1))


def digest_text(labels):
    """Return short text as it is, else a hash. Decimals in it go into a checksum."""
    text = "|".join(map(str, labels))
    words, decimals = _DECIMAL.sub("#", text), _DECIMAL.findall(text)
    if len(words) > _LONGEST_SHOWN:
        words = f"{words[:12]}... {hashlib.sha256(words.encode()).hexdigest()[:8]}"
    return [words, checksum(decimals)] if decimals else words


def digest_values(values):
    values = np.asarray(values).ravel()
    return checksum(values) if values.dtype.kind in "biuf" else digest_text(values.tolist())


def digest(result):
    """Return a flat dict from the name of each part of a result to that part's digest."""
    for kind, digest_of_kind in _DIGESTS.items():
        if isinstance(result, kind):
            return digest_of_kind(result)
    raise TypeError(f"There is no digest for a {type(result).__name__}.")


def _digest_frame(frame):
    return {
        "shape": list(frame.shape),
        "index": digest_text([*frame.index.names, *frame.index.tolist()]),
        "columns": digest_text(f"{name}:{dtype.kind}" for name, dtype in frame.dtypes.items()),
        **{f"[{name}]": digest_values(column) for name, column in frame.items()},
        **({"attrs": digest_text([frame.attrs])} if frame.attrs else {}),
    }


def _digest_series(series):
    entries = {f"[{label}]": float(value) for label, value in series.items()}
    return {"index": digest_text(series.index), "attrs": digest_text([series.attrs]), **entries}


def _digest_array(array):
    return {
        "shape": [[str(name), size] for name, size in array.sizes.items()],
        "values": digest_values(array),
        **{f"[{name}]": digest_values(labels) for name, labels in array.coords.items()},
    }


def _digest_dataset(dataset):
    return {
        f"{name} {field}": value
        for name, array in dataset.data_vars.items()
        for field, value in _digest_array(array).items()
    }


def _digest_dict(mapping):
    return {"keys": digest_text(mapping), "values": digest_values(list(mapping.values()))}


def _digest_figure(figure):
    """The titles, the texts and the coordinates of what is plotted, and nothing of the styling."""
    labels, coordinates = [], [np.zeros(0)]
    for panel in figure.axes:
        labels += [panel.get_title(side) for side in ("left", "center")]
        labels += [panel.get_xlabel(), panel.get_ylabel(), *(x.get_text() for x in panel.texts)]
        coordinates += [line.get_xydata() for line in panel.lines]
        coordinates += [np.ma.filled(image.get_array(), 0) for image in panel.images]
        for collection in panel.collections:
            has_lines = hasattr(collection, "get_segments")
            coordinates += collection.get_segments() if has_lines else [collection.get_offsets()]
    return {
        "panels": len(figure.axes),
        "labels": digest_text(labels),
        "coordinates": checksum(np.concatenate([np.ravel(part) for part in coordinates])),
    }


_DIGESTS = {
    pd.DataFrame: _digest_frame,
    pd.Series: _digest_series,
    xr.DataArray: _digest_array,
    xr.Dataset: _digest_dataset,
    dict: _digest_dict,
    Figure: _digest_figure,
}
