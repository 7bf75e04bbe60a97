"""SPSS and Stata files, whose numbers carry labels and declared missing values."""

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
from pymlfa.reading.numbers import is_number
from pymlfa.reading.options import Options


def read_labelled(
    path: Path, format: str, encoding: str | None, labels: bool, options: Options
) -> pd.DataFrame:
    try:
        if format == "Stata":
            raw, meta = pyreadstat.read_dta(path, encoding=encoding)
        else:
            raw, meta = pyreadstat.read_sav(path, encoding=encoding, user_missing=True)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise DataError(
            f"{options.file} cannot be read as {format}: {error}. If its text is at fault, state "
            "encoding=."
        ) from error
    options.check_columns(list(raw.columns))
    columns, codes, partial = {}, {}, []
    for name, stored in raw.items():
        declared, given = (
            meta.missing_ranges.get(name, []),
            meta.variable_value_labels.get(name, {}),
        )
        stated = _with_labelled_codes(options.codes(name), given)
        single = meta.readstat_variable_types[name] == "float"
        values = columns[name] = _without_missing(stored, declared, stated, single)
        own = _labels(given, values, declared, stated)
        if not labels or not own:
            continue
        if not values.dropna().isin(list(own)).all():
            partial += [name] * bool(values.isin(list(own)).any())
            continue
        ordered = meta.variable_measure.get(name) == "ordinal"
        columns[name] = pd.Categorical(values.map(own), list(own.values()), ordered=ordered)
        if types.is_numeric_dtype(values) and all(code % 1 == 0 for code in own):
            codes[name] = {label: int(code) for code, label in own.items()}
    if partial:
        warn(
            f"Only some values of {listing(partial)} have labels in {options.file}, so they stay "
            "as they are. If a labelled value means no answer, give it in missing=.",
            DataWarning,
        )
    frame = pd.DataFrame(columns, raw.index)
    descriptions = {name: own for name, own in meta.column_names_to_labels.items() if own}
    frame.attrs = {key: own for key, own in ((CODES, codes), (DESCRIPTIONS, descriptions)) if own}
    return frame


def _with_labelled_codes(stated: list[str], labels: dict[Any, str]) -> list[str]:
    """A word in `missing` may be a label. A number is always a code."""
    words = {own for own, number in zip(stated, is_number(stated), strict=True) if not number}
    return stated + [str(code).strip() for code, own in labels.items() if own.strip() in words]


def _without_missing(
    values: pd.Series, declared: list[dict[str, Any]], stated: list[str], single: bool = False
) -> pd.Series:
    content = types.infer_dtype(values, skipna=True)
    if content == "string":
        text = values.astype("str").str.strip()
        return text.mask(text.isin(["", *stated, *(own["lo"].strip() for own in declared)]))
    if content in ("date", "datetime", "datetime64"):
        return pd.to_datetime(values)
    if content == "time":
        return values
    numbers = values.astype(np.float64)
    for own in declared:
        numbers = numbers.mask(numbers.between(own["lo"], own["hi"]))
    return tidy_numbers(numbers, stated, single=single)


def _labels(
    given: dict[Any, str], values: pd.Series, declared: list[dict[str, Any]], stated: list[str]
) -> dict[Any, str]:
    """In the codes' order, without those of missing values, such as Stata's .a to .z."""
    numeric = types.is_numeric_dtype(values)
    codes = sorted(code for code in given if isinstance(code, str) != numeric)
    if not codes:
        return {}
    present = _without_missing(pd.Series(codes), declared, stated).notna()
    found = {code: given[code].strip() for code, own in zip(codes, present, strict=True) if own}
    times = Counter(found.values())
    return {
        code: label if label and times[label] == 1 else f"{label} ({_shown(code)})".strip()
        for code, label in found.items()
    }


def _shown(code: object) -> str:
    return str(code).removesuffix(".0")
