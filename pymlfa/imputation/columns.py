"""Put drawn numbers into a user's column, in its own dtype and with its own labels."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from pymlfa.data.columns import is_categorical, numbers
from pymlfa.data.discrete import category_positions, family_of_dtype
from pymlfa.errors import DataError, DataWarning, listing, warn
from pymlfa.families.base import Family
from pymlfa.imputation.limits import Limits
from pymlfa.kernels.jit import Ints, Reals


@dataclass(frozen=True)
class Imputed:
    """The missing cells of one column."""

    rows: Ints
    values: np.ndarray
    """Imputations x those rows: numbers, or positions in `choices`."""
    choices: pd.Series | None
    """The values that a column of categories can take."""
    units: Ints
    """One row for each value that the column has: each row, or one of each cluster."""

    def fill(self, column: pd.Series, imputation: int) -> pd.Series:
        own = self.values[imputation]
        if self.choices is None:
            return replace_cells(column, self.rows, pd.Series(own).astype(column.dtype))
        return replace_cells(column, self.rows, self.choices.take(own))


@dataclass(frozen=True)
class Added:
    """A column that only the imputations have."""

    values: np.ndarray
    """Imputations x rows, like `Imputed.values`."""
    choices: pd.Series | None = None

    def column(self, block: int) -> object:
        """It is missing in block 0."""
        own = self.values[block - 1]
        if self.choices is None:
            return own if block else np.nan
        return (
            self.choices.take(own) if block else self.choices[:0].reindex(range(len(own)))
        ).array


def replace_cells(column: pd.Series, rows: Ints, values: pd.Series) -> pd.Series:
    """By taking, which unlike assignment works for every dtype."""
    source = np.arange(len(column))
    source[rows] = len(column) + np.arange(len(rows))
    both = pd.concat([column, values], ignore_index=True)
    return both.take(source).set_axis(column.index).rename(column.name)


def as_values(
    drawn: Reals, column: pd.Series, fitted: pd.Series, response: Family | None, limits: Limits
) -> tuple[np.ndarray, pd.Series | None]:
    """Return `Imputed.values` and `Imputed.choices`."""
    if response is not None and response.categories:
        known = category_positions(fitted, response) | category_positions(column, response)
        return np.searchsorted(response.codes, drawn).astype(np.uint8), _choices(column, known)
    continuous = response is None or response.continuous
    binary = continuous and fitted.nunique() == 2 and limits == Limits()
    if binary:
        warn(
            f"{column.name!r} has two values, and the model takes it as continuous, so its "
            "imputations are rough. mixed_response imputes it as binary.",
            DataWarning,
        )
    two_integers = binary and types.is_integer_dtype(column.dtype)
    if is_categorical(column) or family_of_dtype(column) == "bernoulli" or two_integers:
        # Modelled as numbers, in a column that holds only some.
        shown = column if column.nunique() >= fitted.nunique() else fitted.astype(column.dtype)
        choices = shown.dropna().drop_duplicates().sort_values(key=numbers)
        own = numbers(choices)
        return np.searchsorted((own[1:] + own[:-1]) / 2, limits.apply(drawn)), choices
    if types.is_integer_dtype(column.dtype):
        held = np.iinfo(getattr(column.dtype, "numpy_dtype", column.dtype))
        if limits.step % 1:
            raise DataError(
                f"Column {column.name!r} holds whole numbers, so it cannot be rounded to "
                f"{limits.step:g}. Convert it to floats."
            )
        ends = max(limits.lower, held.min, -(2.0**53)), min(limits.upper, held.max, 2.0**53)
        limits = Limits(*ends, limits.step or 1.0)
    return limits.apply(drawn), None


def _choices(column: pd.Series, known: Mapping[int, object]) -> pd.Series:
    values = [known[position] for position in range(len(known))]
    held = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else values
    if lacking := [value for value in values if value not in held]:
        raise DataError(
            f"Column {column.name!r} lacks the categories {listing(lacking)}, which the model "
            "may impute. Add them with .cat.add_categories()."
        )
    return pd.Series(values, dtype=column.dtype)
