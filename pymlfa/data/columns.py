"""Read single columns of a user's frame as numbers or categories, without changing the frame.

A column that cannot be read safely, such as numbers stored as text, is refused with a remedy.
"""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from pymlfa.data.labels import merge_unicode_forms
from pymlfa.errors import DataError, advice, listing, suggestion
from pymlfa.files import CODES, DESCRIPTIONS
from pymlfa.reading.numbers import is_number, without_units

MAX_CATEGORIES = 100
"""A predictor with more is probably an identifier or a cluster label."""
LABELS = "labels"
"""The key in `frame.attrs` that maps column names back to the numbers that the user had."""


def as_frame(
    data: object, fewest_rows: int = 2, fitted: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Return a view of the data whose column names are text, with one Unicode form of each label.

    For new rows, that is the form in the `fitted` frame.
    """
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame(dict(data))
        except ValueError as error:
            raise DataError(f"The data cannot be read as columns: {error}") from None
    if not isinstance(data, pd.DataFrame):
        raise DataError(f"The data must be a pandas DataFrame, not {type(data).__name__}.")
    if len(data) < fewest_rows:
        raise DataError(f"The data have {len(data) or 'no'} row{'s' * (len(data) != 1)}.")
    if len(data) > 1 and data.index.equals(data.columns) and data.index.inferred_type == "string":
        raise DataError(
            "The data look like a covariance matrix. pymlfa needs a row per observation."
        )
    frame = data.set_axis([str(name) for name in data.columns], axis="columns")
    frame = merge_unicode_forms(frame, fitted)
    numbered = [name for name in data.columns.tolist() if isinstance(name, int | float)]
    frame.attrs = {LABELS: {str(name): name for name in numbered}} if numbered else {}
    frame.attrs |= {
        key: attribute
        for key in (CODES, DESCRIPTIONS)
        if _is_storable(attribute := data.attrs.get(key))
    }
    return frame


def _is_storable(attribute: object) -> bool:
    """Return whether a fit can store this attribute: nested dictionaries of text and integers."""
    return isinstance(attribute, dict) and all(
        isinstance(key, str) and (isinstance(value, str | int) or _is_storable(value))
        for key, value in attribute.items()
    )


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """Return the one column of this name, or raise an error that suggests a remedy."""
    if name not in frame.columns:
        hint = suggestion(name, frame.columns)
        if name in frame.index.names:
            hint = " It is in the index: call reset_index() first."
        raise DataError(f"The data have no column {name!r}.{hint}")
    selected = frame[name]
    if isinstance(selected, pd.DataFrame):
        raise DataError(f"The data have {selected.shape[1]} columns named {name!r}. Rename them.")
    return selected


def file_codes(values: pd.Series) -> dict[str, int]:
    """Return the numeric code of each label, if the column was read from SPSS or Stata."""
    return dict(values.attrs.get(CODES, {}).get(values.name, {}))


def rows_named(index: pd.Index, mask: NDArray[np.bool_]) -> str:
    """Describe the masked rows for a message, as in "3 rows (index 2, 5, 8)"."""
    count = int(mask.sum())
    shown = listing(index[mask][:5]) + (", ..." if count > 5 else "")
    return f"{count:,} row{'s' * (count > 1)} (index {shown})"


def is_categorical(values: pd.Series) -> bool:
    """Return whether a column holds categories. Numbers stored as text are refused."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype) or str(dtype).startswith("dictionary"):
        return True
    if types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype) or values.isna().all():
        return False
    content = types.infer_dtype(values, skipna=True)
    if content in ("integer", "floating", "mixed-integer-float", "decimal", "boolean"):
        return False
    if content not in ("string", "mixed", "mixed-integer"):
        raise DataError(f"Column {values.name!r} holds {content} values. Convert it to numbers.")
    text = values.dropna().astype(str).drop_duplicates()
    numeric = look_numeric(text)
    if numeric.mean() > 0.5:
        others = text[~numeric].unique()
        example = f"and also {listing(others, 3)}" if len(others) else f"such as {text.iloc[0]!r}"
        remedy = _how_to_convert(text, numeric)
        raise DataError(f"Column {values.name!r} holds numbers stored as text, {example}. {remedy}")
    return True


def _how_to_convert(text: pd.Series, numeric: NDArray[np.bool_]) -> str:
    """Return advice on converting text to numbers.

    It warns where coercion alone would turn numbers with a decimal comma or a unit into NaN.
    """
    plain = pd.to_numeric(text[numeric], errors="coerce").notna().all()
    coerce = "" if numeric.all() else "(..., errors='coerce')"
    tidy = "" if plain else " once only digits and decimal points are left"
    return advice(
        python=f"Convert it with pd.to_numeric{coerce}{tidy}, or with .astype('category') if they "
        "are labels.",
        command_line="Give its codes for missing in --missing, or correct it in the file. If they "
        "are labels with an order, list them in --categories.",
    )


def numbers(values: pd.Series) -> NDArray[np.float64]:
    """Return the column as floats, with NaN where it is missing. Refuse labels and infinities."""
    if types.is_complex_dtype(values.dtype):
        raise DataError(f"Column {values.name!r} holds complex numbers.")
    if values.dtype == np.float64:
        result = values.to_numpy()
    elif values.isna().all():
        result = np.full(len(values), np.nan)
    else:
        try:
            result = values.to_numpy(dtype=np.float64, na_value=np.nan)
        except (TypeError, ValueError):
            example = values.dropna().iloc[0]
            reread = ", or read its file with labels=False" if file_codes(values) else ""
            raise DataError(
                f"Column {values.name!r} holds labels such as {example!r}, not numbers. "
                f"Recode it{reread}."
            ) from None
    infinite = np.isinf(result)
    if infinite.any():
        raise DataError(
            f"Column {values.name!r} is infinite in {rows_named(values.index, infinite)}. "
            "Correct those values, or set them to NaN."
        )
    return result


def is_constant(observed: NDArray[np.float64]) -> bool:
    """Return whether the numbers differ by no more than rounding."""
    return bool(np.ptp(observed) <= 4 * np.spacing(np.abs(observed).max()))


def comparable(values: pd.Series) -> NDArray[np.float64]:
    """Return the column's numbers, or a code for each category, with NaN where it is missing."""
    if not is_categorical(values):
        return numbers(values)
    codes = pd.factorize(values)[0]
    return np.where(codes < 0, np.nan, codes)


def as_pandas(values: pd.Series) -> pd.Series:
    """Convert an Arrow dictionary column to a pandas categorical, keeping its order."""
    if not str(values.dtype).startswith("dictionary"):
        return values
    return values.array.__arrow_array__().to_pandas().set_axis(values.index).rename(values.name)


def look_numeric(text: pd.Series) -> NDArray[np.bool_]:
    """Return which texts read as numbers.

    Decimal commas, marks between thousands, full-width digits and units such as % are allowed.
    """
    bare = without_units(text.astype("str").str.normalize("NFKC").str.strip())
    parsed = pd.to_numeric(bare.str.replace(",", "."), errors="coerce")
    return parsed.notna().to_numpy(bool) | is_number(bare).to_numpy(bool)


def differing_by_spaces[T](labels: list[T]) -> list[T]:
    """Return the labels that would equal another if both were stripped. Blanks are left out."""
    trimmed = [str(label).strip() for label in labels]
    counts = Counter(filter(None, trimmed))
    return [label for label, stripped in zip(labels, trimmed, strict=True) if counts[stripped] > 1]


def categories(values: pd.Series) -> list[str]:
    """Return the categories that occur, in declared or else sorted order.

    Refuse too many, a single one, and labels that are blank or differ only by spaces.
    """
    values = as_pandas(values)
    if isinstance(values.dtype, pd.CategoricalDtype):
        labels = [str(x) for x in values.cat.remove_unused_categories().cat.categories]
    else:
        labels = sorted(str(x) for x in values.dropna().unique())
    if len(labels) > MAX_CATEGORIES:
        in_formula = advice(python=f", or in a formula write (1 | {values.name})", command_line="")
        raise DataError(
            f"Column {values.name!r} has {len(labels):,} categories; a predictor may have "
            f"{MAX_CATEGORIES}. Merge some. If it labels clusters, pass it as cluster=, with "
            f"'level:' blocks in any model text{in_formula}."
        )
    if odd := [name for name in labels if not name.strip()] + differing_by_spaces(labels):
        raise DataError(
            f"Column {values.name!r} has categories that are blank or differ only by spaces: "
            f"{listing(odd, 4)}. Strip them, and give blanks a name or, in a response, set them to "
            "NaN."
        )
    if len(labels) < 2:
        raise DataError(f"Column {values.name!r} is constant. Remove it from the model.")
    return labels


def indicator(values: pd.Series, category: str) -> NDArray[np.float64]:
    """Return a category's dummy: 1 where the column has it, 0 elsewhere, and NaN where missing."""
    codes, labels = pd.factorize(values)
    matches = np.array([*(str(x) == category for x in labels), np.nan], dtype=np.float64)
    return matches[codes]
