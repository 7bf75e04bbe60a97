"""Read SPSS and Stata files, with their value labels, declared missing values and dates.

A "code" is a stored value that has a label or means missing. `declared` holds the ranges of missing
values that the file declares, each with the keys "lo" and "hi". `stated` holds the missing codes
that the user gave.
"""

import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyreadstat
from pandas.api import types

from pymlfa.errors import DataError, DataWarning, listing, warn
from pymlfa.files import CODES, DESCRIPTIONS
from pymlfa.reading.columns import tidy_numbers
from pymlfa.reading.dates import TimeFormat, time_format
from pymlfa.reading.numbers import is_number
from pymlfa.reading.options import Options


def read_labelled(
    path: Path, format: str, encoding: str | None, labels: bool, options: Options
) -> pd.DataFrame:
    """Return the file as a frame. With `labels`, a fully labelled column becomes categorical.

    The frame's `attrs` keep the labels' codes and the columns' descriptions, for a later export.
    """
    # pyreadstat knows only some date formats, and converts before missing values can be told.
    settings: dict[str, Any] = {"encoding": encoding, "disable_datetime_conversion": True}
    try:
        if format == "Stata":
            raw, meta = pyreadstat.read_dta(path, **settings)
        else:
            raw, meta = pyreadstat.read_sav(path, user_missing=True, **settings)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise DataError(
            f"{options.file} cannot be read as {format}: {error}. If its text is at fault, state "
            "encoding=."
        ) from error
    options.check_columns(list(raw.columns))
    columns, codes, partly_labelled = {}, {}, []
    for name, stored in raw.items():
        declared = meta.missing_ranges.get(name, [])
        file_labels = meta.variable_value_labels.get(name, {})
        display = meta.original_variable_types.get(name)
        if times := time_format(display):
            columns[name], labelled = _dates_or_times(stored, times, declared, file_labels, options)
            if labels and labelled:
                partly_labelled.append(name)
            continue
        if re.match("%-?tb", display or ""):
            warn(
                f"Column {name!r} of {options.file} counts the days of a business calendar, which "
                "the file does not hold. It keeps those numbers.",
                DataWarning,
            )
        stated = _with_labelled_codes(options.codes(name), file_labels)
        single_precision = meta.readstat_variable_types[name] == "float"
        values = columns[name] = _without_missing(stored, declared, stated, single_precision)
        label_of = _value_labels(file_labels, values, declared, stated)
        if label_of and types.is_numeric_dtype(values) and all(code % 1 == 0 for code in label_of):
            codes[name] = {label: int(code) for code, label in label_of.items()}
        if not labels or not label_of:
            continue
        if not values.dropna().isin(list(label_of)).all():
            if values.isin(list(label_of)).any():
                partly_labelled.append(name)
            continue
        ordered = meta.variable_measure.get(name) == "ordinal"
        columns[name] = pd.Categorical(
            values.map(label_of), list(label_of.values()), ordered=ordered
        )
    if partly_labelled:
        warn(
            f"Only some values of {listing(partly_labelled)} have labels in {options.file}, so "
            "they stay as they are. If a labelled value means no answer, give it in missing=.",
            DataWarning,
        )
    frame = pd.DataFrame(columns, raw.index)
    descriptions = {name: text for name, text in meta.column_names_to_labels.items() if text}
    frame.attrs = {key: x for key, x in ((CODES, codes), (DESCRIPTIONS, descriptions)) if x}
    return frame


def _dates_or_times(
    stored: pd.Series,
    times: TimeFormat,
    declared: list[dict[str, Any]],
    labels: dict[Any, str],
    options: Options,
) -> tuple[pd.Series, bool]:
    """Return a column as dates or times, and whether any value that remains in it has a label.

    A numeric missing code applies only if it was given for this very column, since any number can
    be a date: 99 is a day in April 1960.
    """
    name, where = str(stored.name), f"Column {stored.name!r} of {options.file}"
    codes = options.codes(name)
    words = [code for code, number in zip(codes, is_number(codes), strict=True) if not number]
    stated = _with_labelled_codes(words + options.missing.get(name, []), labels)
    numbers = _without_missing(stored, declared, stated).astype(np.float64)
    values, impossible = times.convert(numbers)
    if impossible.any():
        warn(
            f"{where} is formatted as a date or time, but "
            f"{_format_code(numbers[impossible].iloc[0])} is too far out to be one, so the column "
            "keeps the file's numbers. If that is a mistake or a code, give it for this column "
            "in missing=.",
            DataWarning,
        )
        return numbers, False
    if words:
        values = values.mask(values.map(str).str.removesuffix(" 00:00:00").isin(words))
    if (coded := values.notna() & tidy_numbers(numbers, codes).isna()).any():
        warn(
            f"{where} holds the missing code {_format_code(numbers[coded].iloc[0])}, which was "
            f"read as {values[coded].iloc[0]}, since any number can be a date or time. If it is a "
            "code here too, give it for this column in missing=.",
            DataWarning,
        )
    return values, bool(numbers[values.notna()].isin(list(labels)).any())


def _with_labelled_codes(stated: list[str], labels: dict[Any, str]) -> list[str]:
    """Add the codes whose labels the user gave as missing. A number is always taken as a code."""
    words = {text for text, number in zip(stated, is_number(stated), strict=True) if not number}
    return stated + [str(code).strip() for code, label in labels.items() if label.strip() in words]


def _without_missing(
    values: pd.Series,
    declared: list[dict[str, Any]],
    stated: list[str],
    single_precision: bool = False,
) -> pd.Series:
    """Return the values with NaN for those that the file or the user calls missing."""
    if types.infer_dtype(values, skipna=True) == "string":
        text = values.astype("str").str.strip()
        return text.mask(text.isin(["", *stated, *(bounds["lo"].strip() for bounds in declared)]))
    numbers = values.astype(np.float64)
    for bounds in declared:
        numbers = numbers.mask(numbers.between(bounds["lo"], bounds["hi"]))
    return tidy_numbers(numbers, stated, single_precision=single_precision)


def _value_labels(
    file_labels: dict[Any, str],
    values: pd.Series,
    declared: list[dict[str, Any]],
    stated: list[str],
) -> dict[Any, str]:
    """Return a distinct label for each code, in the codes' order.

    Codes of missing values, such as Stata's .a to .z, are left out. An empty or repeated label gets
    its code added in brackets.
    """
    numeric = types.is_numeric_dtype(values)
    codes = sorted(code for code in file_labels if isinstance(code, str) != numeric)
    if not codes:
        return {}
    present = _without_missing(pd.Series(codes), declared, stated).notna()
    labels = {
        code: file_labels[code].strip() for code, keep in zip(codes, present, strict=True) if keep
    }
    composed = {code: unicodedata.normalize("NFC", label) for code, label in labels.items()}
    counts = Counter(composed.values())
    return {
        code: label
        if label and counts[composed[code]] == 1
        else f"{label} ({_format_code(code)})".strip()
        for code, label in labels.items()
    }


def _format_code(code: object) -> str:
    return str(code).removesuffix(".0")
