"""Recognise and convert numbers that are written as text.

A "mark" is the decimal mark, a point or a comma. The other of the two, a space or an apostrophe may
separate thousands.
"""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

MARKS = (".", ",")
# The spellings of a missing value in any column.
MISSING_TEXT = frozenset(["", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "<NA>"])
MISSING_NUMBER = MISSING_TEXT | {"*", "na", "null", "#NULL!", "#DIV/0!", "#VALUE!"}
"""The spellings in a column of numbers. The added ones could be real labels in a column of text."""
UNITS = "%$€£¥"
"""The percent and currency signs that may stand beside a number."""

_THOUSANDS_SEPARATORS = " '\u2019\u00a0\u202f"


def _pattern(mark: str) -> str:
    """Return the regular expression for a number with this decimal mark."""
    other = "," if mark == "." else "."
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{other}{_THOUSANDS_SEPARATORS}]\d{{3}})+"
    digits = rf"(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    # Fortran's exponent in double precision. Without decimals, 1D2 is likelier a label.
    fortran = rf"\d*[{mark}]\d+[dD][-+]?\d+"
    return f"[-+\u2212]?(?:{digits}|{fortran}|[iI]nf|Infinity)".replace(r"\d", "[0-9]")


def matches(cells: pd.Series, mark: str) -> pd.Series:
    """Return a mask of the cells that are numbers with this decimal mark."""
    return cells.str.fullmatch(_pattern(mark))


def all_match(cells: pd.Series, mark: str) -> bool:
    return bool(matches(cells, mark).all())


def is_among(cells: pd.Series, others: pd.Series) -> pd.Series:
    """Do what `cells.isin(others)` does, which is slow for many others."""
    is_among = pc.is_in(pa.array(cells), pa.array(others))
    return pd.Series(np.asarray(is_among), cells.index)


def is_number(cells: Iterable[str]) -> pd.Series:
    """Return a mask of the cells that are numbers with either decimal mark."""
    text = pd.Series(list(cells), dtype="str")
    return matches(text, ".") | matches(text, ",")


def without_units(cells: pd.Series, units: str = UNITS) -> pd.Series:
    """Remove one of these signs from the end of each cell, or from its start."""
    if not cells.str.contains(f"[{units}]").any():
        return cells
    gap = "[ \u00a0\u202f]?"
    pattern = f"^([-+\u2212]?)[{units}]{gap}([^{units}]+)$|^([^{units}]+?){gap}[{units}]$"
    return cells.str.replace(pattern, r"\1\2\3", regex=True)


def python_notation(cells: pd.Series, mark: str) -> pd.Series:
    """Rewrite numbers that have this decimal mark as text that `float` reads."""
    separators = f"[{',' if mark == '.' else '.'}{_THOUSANDS_SEPARATORS}]|^[+]"
    cells = cells.str.replace(separators, "", regex=True)
    cells = cells.str.replace("[dD]", "e", regex=True)
    return cells.str.replace(mark, ".").str.replace("\u2212", "-")


def parse(cells: pd.Series, mark: str) -> pd.Series:
    """Convert cells that are all numbers with this decimal mark, or NaN, to floats."""
    if mark == ".":
        # Arrow reads the usual notation at once, and refuses any other.
        with suppress(pa.ArrowInvalid):
            return pd.Series(np.asarray(pc.cast(pa.array(cells), pa.float64())), cells.index)
    return python_notation(cells, mark).astype("float64")


def to_floats(cells: pd.Series, mark: str) -> pd.Series:
    """Convert the cells to floats, with NaN where a cell is not a number."""
    return parse(cells.where(matches(cells, mark)), mark)
