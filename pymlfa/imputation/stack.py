"""Stack the imputations for export, and code their columns as other programs hold them.

The stack has "blocks" of the same rows: block 0 is the incomplete original, and blocks 1 to m are
the completed frames. Stata, SPSS and Mplus hold a category as a number (its code) with a label.
"""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from pymlfa.data.columns import as_pandas
from pymlfa.errors import DataWarning, ExportError, warn
from pymlfa.files import LARGEST_EXACT, unused

# Stata labels only 32-bit integers, and reserves the largest of them for missing values.
_LARGEST_CODE = 2**31 - 100
_NUMERIC_CONTENT = ("integer", "floating", "mixed-integer-float", "decimal")
_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]*")


@dataclass(frozen=True)
class Stack:
    """The original and the completed frames, with what is known of their columns."""

    make: Callable[[int], pd.DataFrame]
    """Builds the block with a given number."""
    imputations: int
    categorical: Sequence[str]
    """The columns that the model reads as categories, whatever their dtype."""
    codes: Mapping[str, Mapping[str, int]]
    """The code of each value label, for the columns that came from SPSS or Stata."""
    descriptions: Mapping[str, str]
    edited: Collection[str] = ()
    """The columns that the user has added to the completed frames, or changed in them."""

    def coded(self, name: str, values: pd.Series, program: str) -> tuple[pd.Series, dict[int, str]]:
        """Return a column as `program` holds it, and its value labels.

        A category keeps the code that it was read with, on which the user's own scripts rely. A
        column that was read as numbers gets its labels back, unless it has been edited since.
        """
        values, stated = as_pandas(values), self.codes.get(name, {})
        numbers, labels = coded(values, name in self.categorical)
        held = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else values
        is_text = types.infer_dtype(held, skipna=True) not in _NUMERIC_CONTENT
        if is_text and labels and all(label in stated for label in labels.values()):
            recoded = numbers.map({code: stated[label] for code, label in labels.items()})
            return recoded.astype(np.float64), {stated[label]: label for label in labels.values()}
        if numbers.dtype != np.float64:
            return numbers, labels
        if np.isinf(numbers).any():
            raise ExportError(
                f"Column {name!r} holds infinite values, which {program} cannot. Set them to NaN "
                "in every frame, or export to .csv or .nc."
            )
        if all(label == str(code) for code, label in labels.items()):
            if not is_text and name not in self.edited:
                labels = labels | {code: label for label, code in stated.items()}
        elif all(map(_WHOLE_NUMBER.fullmatch, labels.values())):
            warn(
                f"The categories of {name!r} are numbers that {program} cannot hold in their "
                "order or size. They are coded from 0, with the numbers as labels.",
                DataWarning,
            )
        return numbers, labels

    def block(self, number: int) -> pd.DataFrame:
        """Return a block, with its index as columns unless that only counts the rows."""
        frame = self.make(number)
        index, frame = frame.index, frame.reset_index(drop=True)
        if index.names == [None] and index.equals(frame.index):
            return frame
        for level in range(index.nlevels):
            values = pd.Series(index.get_level_values(level))
            name = str(index.names[level] or "index")
            if not (name in frame and frame[name].equals(values)):
                frame.insert(level, unused(name, frame.columns), values, allow_duplicates=True)
        return frame

    @cached_property
    def names(self) -> list[str]:
        return list(self.block(0).columns)

    def numbered(self, *counters: str) -> Iterator[pd.DataFrame]:
        """Yield the blocks with leading columns named `counters`: block number, then row number."""
        for number in range(self.imputations + 1):
            frame = self.block(number)
            counts = zip(counters, (number, np.arange(1, len(frame) + 1)), strict=False)
            yield pd.concat([pd.DataFrame(dict(counts), frame.index), frame], axis="columns")

    def long(self, *counters: str) -> pd.DataFrame:
        """Return all the blocks as one frame."""
        return pd.concat(self.numbered(*counters), ignore_index=True)


def coded(values: pd.Series, categorical: bool) -> tuple[pd.Series, dict[int, str]]:
    """Return a column as floats, plain times or text, and the labels of any codes."""
    content = types.infer_dtype(values, skipna=True)
    if content == "boolean":
        return as_floats(values), {0: "False", 1: "True"}
    if content in (*_NUMERIC_CONTENT, "empty"):
        if content != "integer" or not (values.abs() > LARGEST_EXACT).any():
            return as_floats(values), {}
    elif categorical or content == "categorical" or str(values.dtype).startswith("dictionary"):
        return as_codes(values)
    elif types.is_datetime64_dtype(values.dtype) and values.dt.floor("s").equals(values):
        return values, {}
    return as_text(values), {}


def as_floats(values: pd.Series) -> pd.Series:
    return pd.Series(values.to_numpy(np.float64, na_value=np.nan), values.index)


def as_text(values: pd.Series) -> pd.Series:
    return values.astype(object).map(str, na_action="ignore").astype(object).fillna("")


def as_codes(values: pd.Series) -> tuple[pd.Series, dict[int, str]]:
    """Return a column's category codes as floats, and their labels.

    Categories count from 0 in their order, unless they are numbers themselves.

    Only whole numbers can have labels, so other numbers get none.
    """
    values = as_pandas(values)
    if not isinstance(values.dtype, pd.CategoricalDtype):
        values = as_text(values).where(values.notna()).astype("category")
    labels = [str(label) for label in values.cat.categories]
    codes = category_numbers(values)
    if codes is None and all(_WHOLE_NUMBER.fullmatch(x) and len(x) < 10 for x in labels):
        codes = np.array(labels, dtype=np.float64)
    if codes is None or (values.cat.ordered and (np.diff(codes) < 0).any()):
        codes = np.arange(len(labels), dtype=np.float64)
    elif (abs(codes) >= _LARGEST_CODE).any() or (codes % 1).any():
        labels = []
    elif types.infer_dtype(values.cat.categories) != "boolean":
        labels = [str(int(code)) for code in codes]
    numbers = pd.Series(np.r_[codes, np.nan][values.cat.codes], values.index)
    return numbers, {int(code): label for code, label in zip(codes, labels, strict=False)}


def category_numbers(values: pd.Series) -> NDArray[np.float64] | None:
    """Return the categories as floats, or None unless floats hold them exactly."""
    categories = values.cat.categories
    content = types.infer_dtype(categories)
    if content not in ("boolean", *_NUMERIC_CONTENT):
        return None
    if content == "integer" and any(abs(int(x)) > LARGEST_EXACT for x in categories):
        return None
    return categories.to_numpy(np.float64)
