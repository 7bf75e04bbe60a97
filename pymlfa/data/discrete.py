"""Read the column of a response that is not Gaussian as numbers, and refuse impossible values.

How a column is read follows from its family's support. A category has a label, which is its text,
and a code, the number that stands for it: its own value if that is a number, and otherwise its
position. An exposure is a binomial's number of trials, or the factor on a count's mean.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from pymlfa.data.columns import (
    MAX_CATEGORIES,
    as_pandas,
    categories,
    column,
    file_codes,
    is_categorical,
    numbers,
    rows_named,
)
from pymlfa.errors import DataError, DataWarning, advice, listing, warn
from pymlfa.families.base import Family, Support

BINARY_CODES = ([0, 1], [1, 2], [-1, 1])
# Above this, a count is more likely an identifier or a code for missing.
_LARGEST_COUNT = 1e9
# New data may spell these categories either way.
_YES_OR_NO = (("False", "True"), ("0", "1"))

type Categories = tuple[tuple[str, ...], tuple[float, ...]]
"""The labels, and their codes."""


def _is_boolean(values: pd.Series) -> bool:
    return bool(types.infer_dtype(values, skipna=True) == "boolean")


def family_of_dtype(values: pd.Series) -> str:
    """Return the name of the family that a column gets if the user states none."""
    if _is_boolean(values):
        return "bernoulli"
    if not is_categorical(values):
        return "gaussian"
    values = as_pandas(values)
    if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
        return "ordinal" if len(values.cat.categories) > 2 else "bernoulli"
    return "bernoulli" if values.nunique() <= 2 else "nominal"


def category_label(value: object) -> str:
    """Return a value as text, with a whole float written as an integer."""
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value)) if whole else str(value)  # type: ignore[call-overload]


def _refuse(
    values: pd.Series, outside: NDArray[np.bool_], expected: str, otherwise: str = "set them to NaN"
) -> None:
    """Raise an error that names some values and rows, if any are marked `outside`."""
    if outside.any():
        examples = ", ".join(map(category_label, values[outside].unique()[:3]))
        raise DataError(
            f"Column {values.name!r} must hold {expected}, and has {examples} in "
            f"{rows_named(values.index, outside)}. Correct those values, or {otherwise}."
        )


def how_to_order(values: pd.Series) -> str:
    """Name the way to declare the order of a column's categories, for a message."""
    return advice(
        python="pd.Categorical(..., categories=[...], ordered=True)",
        command_line=f'--categories "{values.name}=LOWEST,...,HIGHEST"',
    )


def categories_for(values: pd.Series, support: Support) -> Categories:
    """Find the categories of a column for a family with this support. Numbers have none."""
    if support in ("binary", "ordered"):
        return find_categories(values, binary=support == "binary")
    return find_unordered(values) if support == "unordered" else ((), ())


def find_unordered(values: pd.Series) -> Categories:
    """Find the categories that occur, in their declared order or else sorted."""
    values = as_pandas(values)
    if is_categorical(values):
        values = values.astype("category").cat.remove_unused_categories().cat.as_ordered()
    return find_categories(values, binary=False)


def find_categories(values: pd.Series, binary: bool) -> Categories:
    """Find a column's categories, in declared order or else sorted.

    A declared category of an ordinal column counts even if nobody chose it.
    """
    values = as_pandas(values)
    if values.isna().all():
        raise DataError(f"Column {values.name!r} is empty. Remove it from the model.")
    if _is_boolean(values):
        return ("False", "True"), (0.0, 1.0)
    described = _labelled(values, binary) if is_categorical(values) else _numbered(values, binary)
    if len(described[0]) < 2:
        raise DataError(f"Column {values.name!r} is constant. Remove it from the model.")
    if len(described[0]) > MAX_CATEGORIES:
        where = advice(python=", as sem() and mixed_response() can", command_line=" with --family")
        raise DataError(
            f"Column {values.name!r} has {len(described[0]):,} categories; the limit is "
            f"{MAX_CATEGORIES}. Merge some, or model it as gaussian{where}."
        )
    return described


def _numbered(values: pd.Series, binary: bool) -> Categories:
    """Find the categories of a numeric column."""
    numeric = numbers(values)
    declared = advice(python="an ordered pandas Categorical", command_line="named in --categories")
    _refuse(values, numeric % 1 > 0, f"whole numbers, or be {declared}")
    codes = np.unique(numeric[~np.isnan(numeric)])
    if binary and codes.tolist() not in BINARY_CODES:
        allowed = (1, 2) if 0 not in codes and 2 in codes else (0, 1)
        _refuse(
            values,
            ~np.isnan(numeric) & ~np.isin(numeric, allowed),
            "only {} and {}".format(*allowed),
        )
    return tuple(map(category_label, codes)), tuple(codes.tolist())


def _labelled(values: pd.Series, binary: bool) -> Categories:
    """Find the categories of a column of text or of a pandas Categorical."""
    labels: list[object] = list(categories(values))
    ordered = False
    if isinstance(values.dtype, pd.CategoricalDtype):
        ordered = bool(values.cat.ordered)
        declared = values if ordered and not binary else values.cat.remove_unused_categories()
        labels = declared.cat.categories.tolist()
    if binary:
        commonest = values.value_counts().index[:2]
        _refuse(values, (values.notna() & ~values.isin(commonest)).to_numpy(bool), "two categories")
    numeric = all(types.is_number(x) for x in labels) and labels == sorted(labels)  # type: ignore[type-var]
    if len(labels) > 2 and not (ordered or numeric or _counted_in_file(values, labels)):
        warn(
            f"The categories of {values.name!r} have no declared order, and are taken as "
            f"{listing(labels)}. Give them one with {how_to_order(values)}.",
            DataWarning,
        )
    codes = labels if numeric else range(len(labels))
    return tuple(map(category_label, labels)), tuple(np.array(codes, dtype=np.float64).tolist())


def _counted_in_file(values: pd.Series, labels: list[object]) -> bool:
    """Say whether a file's codes for these labels count up by 1.

    Stata marks no order, but such codes give one. After a gap may come "refused".
    """
    stated = file_codes(values)
    return bool((np.diff([stated.get(str(label), np.nan) for label in labels]) == 1).all())


def read_discrete(values: pd.Series, response: Family) -> NDArray[np.float64]:
    """Return a response's numbers or its categories' codes, with NaN where missing."""
    if not response.categories:
        is_categorical(values)  # Refuses numbers stored as text.
        numeric = numbers(values)
        if response.continuous:
            _require_range(values, numeric, response)
            return numeric
        highest = _LARGEST_COUNT if response.truncation is None else response.truncation
        outside = (numeric < 0) | (numeric % 1 > 0) | (numeric > highest)
        limit = "" if response.truncation is None else f" up to {highest:,}"
        _refuse(values, outside, f"counts, which are whole numbers from 0{limit}")
        return numeric
    known = dict(zip(response.categories, response.codes, strict=True))
    if response.categories in _YES_OR_NO:
        known = {"False": 0.0, "True": 1.0, "0": 0.0, "1": 1.0}
    positions, distinct = pd.factorize(as_pandas(values))
    result = np.array([*(known.get(category_label(x), np.inf) for x in distinct), np.nan])[
        positions
    ]
    _refuse(values, np.isinf(result), f"the categories {listing(response.categories)}")
    return result


def _require_range(values: pd.Series, numeric: NDArray[np.float64], response: Family) -> None:
    """Refuse a continuous value that the family cannot give."""
    lower, upper = response.limits
    _refuse(
        values,
        (numeric < lower) | (numeric > upper),
        f"values within its limits of censoring, {lower:g} and {upper:g}",
        "set each censored one to its limit",
    )
    if response.support == "positive":
        _refuse(values, numeric <= 0, "positive values", "for zeros use the two_part family")
    if response.support == "nonnegative":
        _refuse(values, numeric < 0, "zeros and positive values")


def as_labels(codes: NDArray[np.float64], response: Family | None, original: pd.Series) -> object:
    """Undo `read_discrete` for a column of text. Numbers and booleans stay floats."""
    if response is None or not response.categories or _is_boolean(original):
        return codes
    if response.categories == tuple(map(category_label, response.codes)):
        return codes
    positions = np.where(np.isnan(codes), -1, np.searchsorted(response.codes, codes))
    return pd.Categorical.from_codes(positions, response.categories, ordered=True)


def category_positions(values: pd.Series, response: Family) -> dict[int, object]:
    """Map the position of each category that a column shows or declares to the user's value."""
    values = as_pandas(values)
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    distinct = values.cat.categories if declared else values.dropna().unique()
    at = {label: position for position, label in enumerate(response.categories)}
    if response.categories in _YES_OR_NO:
        at = {label: position for spelling in _YES_OR_NO for position, label in enumerate(spelling)}
    return {at[category_label(value)]: value for value in distinct if category_label(value) in at}


def user_categories(values: pd.Series, response: Family) -> list[object]:
    """List the categories in the model's order, as the user's values and not their text."""
    shown = category_positions(values, response)
    return [shown.get(position, label) for position, label in enumerate(response.categories)]


def exposure_column(response: Family) -> str:
    """Return the name of the column of trials or exposures, or ""."""
    return response.trials if isinstance(response.trials, str) else response.offset or ""


def read_exposure(frame: pd.DataFrame, response: Family) -> NDArray[np.float64]:
    """Return each row's trials or exposure, which is 1 for a response that has none."""
    name = exposure_column(response)
    if not name:
        return np.full(len(frame), float(response.trials or 1))
    values = column(frame, name)
    is_categorical(values)
    exposure = numbers(values)
    otherwise = "set them and the responses of those rows to NaN"
    if response.offset:
        _refuse(
            values, exposure <= 0, "exposures, which are positive and not logarithms", otherwise
        )
    else:
        _refuse(
            values,
            (exposure < 0) | (exposure % 1 > 0),
            "numbers of trials, which are whole",
            otherwise,
        )
    return exposure


def check_exposure(
    name: str,
    response: Family,
    values: NDArray[np.float64],
    exposure: NDArray[np.float64],
    index: pd.Index,
) -> None:
    """Refuse an observed response whose exposure is missing, or that exceeds its trials."""
    if (missing := np.isnan(exposure) & ~np.isnan(values)).any():
        raise DataError(
            f"Column {exposure_column(response)!r} is missing in {rows_named(index, missing)}, "
            f"where {name!r} is observed. Fill it in, or set {name!r} to NaN there."
        )
    if response.trials is not None:
        limit = f"at most as many successes as trials ({response.trials!r})"
        _refuse(pd.Series(values, index, name=name), values > exposure, limit)
