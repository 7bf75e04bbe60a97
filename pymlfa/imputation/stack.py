"""The original and the completed frames as blocks, and as the numbers that other programs hold."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from pandas.api import types

from pymlfa.data.columns import as_pandas
from pymlfa.files import LARGEST_EXACT, unused

_LARGEST_CODE = 2**31 - 100


@dataclass(frozen=True)
class Stack:
    make: Callable[[int], pd.DataFrame]
    """Block 0 is the original."""
    imputations: int
    categorical: Sequence[str]
    """The columns that the model reads as categories, whatever their dtype."""
    codes: Mapping[str, Mapping[str, int]]
    """Of the categories of the columns that came from SPSS or Stata."""
    descriptions: Mapping[str, str]

    def coded(self, name: str, values: pd.Series) -> tuple[pd.Series, dict[int, str]]:
        """A category keeps the code that it was read with, on which the user's own scripts rely."""
        numbers, labels = coded(values, name in self.categorical)
        stated = self.codes.get(name, {})
        if not labels or not all(label in stated for label in labels.values()):
            return numbers, labels
        recoded = numbers.map({code: stated[label] for code, label in labels.items()})
        return recoded.astype(np.float64), {stated[label]: label for label in labels.values()}

    def block(self, number: int) -> pd.DataFrame:
        """With the index as columns, unless it only counts the rows."""
        frame = self.make(number)
        index, frame = frame.index, frame.reset_index(drop=True)
        if index.names == [None] and index.equals(frame.index):
            return frame
        for level in range(index.nlevels):
            values, name = (
                pd.Series(index.get_level_values(level)),
                str(index.names[level] or "index"),
            )
            if not (name in frame and frame[name].equals(values)):
                frame.insert(level, unused(name, frame.columns), values, allow_duplicates=True)
        return frame

    @cached_property
    def names(self) -> list[str]:
        return list(self.block(0).columns)

    def numbered(self, *counters: str) -> Iterator[pd.DataFrame]:
        """Each block after a column for its number, and if named one for the row's."""
        for number in range(self.imputations + 1):
            frame = self.block(number)
            counts = zip(counters, (number, np.arange(1, len(frame) + 1)), strict=False)
            yield pd.concat([pd.DataFrame(dict(counts), frame.index), frame], axis="columns")

    def long(self, *counters: str) -> pd.DataFrame:
        return pd.concat(self.numbered(*counters), ignore_index=True)


def legal_names(names: Iterable[str], longest: int, reserved: Collection[str]) -> list[str]:
    """Letters, digits and underscores, from a letter on, and distinct in any case."""

    def plain(name: str) -> str:
        text = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        text = text if re.fullmatch(r"\w+", text) else re.sub(r"\W+", "_", text).strip("_")
        return (text if text[:1].isalpha() else f"v{text}")[:longest]

    given, taken = list(names), {name.lower() for name in reserved}
    found = [""] * len(given)
    # The names that are legal already have the first claim.
    for position in sorted(range(len(given)), key=lambda k: plain(given[k]) != given[k]):
        name, number = plain(given[position]), 1
        while name.lower() in taken:
            number += 1
            name = f"{plain(given[position])[: longest - len(str(number)) - 1]}_{number}"
        found[position] = name
        taken.add(name.lower())
    return found


def coded(values: pd.Series, categorical: bool) -> tuple[pd.Series, dict[int, str]]:
    """As floats, plain times or text, with the labels of any codes."""
    content = types.infer_dtype(values, skipna=True)
    if content == "boolean":
        return as_floats(values), {0: "False", 1: "True"}
    if content in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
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
    """Categories count from 0 in their order, unless they are whole numbers in order themselves."""
    values = as_pandas(values)
    if not isinstance(values.dtype, pd.CategoricalDtype):
        values = as_text(values).where(values.notna()).astype("category")
    labels = values.cat.categories
    codes = np.arange(len(labels), dtype=np.float64)
    if labels.dtype.kind in "iuf" and labels.is_monotonic_increasing:
        own = labels.to_numpy(np.float64)
        if not (own % 1).any() and (abs(own) < _LARGEST_CODE).all():
            codes, labels = own, labels.astype(np.int64)
    numbers = pd.Series(np.r_[codes, np.nan][values.cat.codes], values.index)
    return numbers, {int(code): str(label) for code, label in zip(codes, labels, strict=True)}
