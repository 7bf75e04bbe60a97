"""Recognise the columns that an imputation model should copy to its output, and not model.

These are identifiers, dates, free text, and empty or constant columns.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
from pandas.api import types

from pymlfa.data.classifications import Classification
from pymlfa.data.columns import MAX_CATEGORIES, is_constant, look_numeric
from pymlfa.errors import DataError
from pymlfa.reading.numbers import UNITS

_NAMED_AS_ID = re.compile(r"(?i:(^|[\W_])(id|identifier|uuid)([\W_]|$)|^unnamed: 0$)|[a-z]I[Dd]$")
_DATE = re.compile(r"\s*(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/. ])\w{1,9}\3(\d\d){1,2})([ T].*)?")
_MODELLED_CONTENT = {
    "string", "mixed", "mixed-integer", "integer", "floating", "mixed-integer-float", "decimal",
    "boolean", "categorical", "complex", "empty",
}  # fmt: skip
_FEWEST_LABELS = 20
"""Up to this many labels are categories, unless no two units share one."""
# A column such as party_id, with no more values than this, holds categories.
_MOST_CODES = 12
# Whole numbers that all differ are labels if chance would have given this many ties. Among n
# numbers over a range r, about n^2 / (2 r) pairs tie, and none do with probability exp(-7) < 0.001.
_EXPECTED_TIES = 7


@contextmanager
def offering_to_carry(default_responses: bool) -> Iterator[None]:
    """Add to a `DataError` how to leave a column out, if the user did not list the responses."""
    try:
        yield
    except DataError as error:
        if not default_responses:
            raise
        raise DataError(
            f"{error} To carry a column along unmodelled, list the others in responses=."
        ) from None


def why_carried(values: pd.Series, clusters: Classification | None) -> str | None:
    """Return why a column should not be modelled, such as "an identifier", or None if it should."""
    observed = values.dropna()
    if str(values.dtype).startswith("dictionary"):
        observed = observed.astype(object)
    content = types.infer_dtype(observed)
    if observed.empty:
        return "empty"
    if content == "boolean" or getattr(values.dtype, "ordered", False):
        return "constant" if observed.nunique() == 1 else None
    if content not in _MODELLED_CONTENT and not types.is_numeric_dtype(values.dtype):
        return "dates or times" if re.search("date|time|period", content) else f"{content} values"
    try:
        codes, distinct = pd.factorize(values.astype(observed.dtype))
    except TypeError:
        return "lists or the like"
    if len(distinct) == 1:
        return "constant"
    units = len(observed)
    if clusters is not None and not clusters.varies(np.where(codes < 0, np.nan, codes)).any():
        units = len(np.unique(clusters.codes[codes >= 0]))
    named = bool(_NAMED_AS_ID.search(str(values.name))) and len(distinct) > _MOST_CODES
    if content in ("string", "mixed", "mixed-integer", "categorical"):
        return "an identifier" if named else _of_labels(pd.Series(map(str, distinct)), units)
    numbers = np.asarray(distinct, dtype=np.float64 if content != "complex" else complex).real
    if not np.isfinite(numbers).all():
        return None
    if is_constant(numbers):
        return "constant"
    if (numbers % 1).any():
        return None
    by_design = len(distinct) == units and units**2 > 2 * _EXPECTED_TIES * np.ptp(numbers) > 0
    return "an identifier" if named or by_design else None


def _of_labels(labels: pd.Series, units: int) -> str | None:
    """Return why a text column is not categorical, or None if it is or is mistyped numbers.

    `labels` are its distinct values, and `units` counts the rows or clusters that have one.
    """
    if labels.map(lambda text: bool(_DATE.fullmatch(text))).all():
        return "dates or times"
    codes = labels.str.fullmatch(rf"[^\s.,{UNITS}]+").all()
    if codes and len(labels) == units >= _FEWEST_LABELS // 2:
        return "an identifier"
    # Numbers stored as text are a mistake, which has its own message.
    if look_numeric(labels).mean() > 0.5:
        return None
    many = len(labels) > MAX_CATEGORIES or len(labels) > max(
        units / 4, min(_FEWEST_LABELS, units - 1)
    )
    return "free text" if many else None
