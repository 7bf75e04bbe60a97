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
    """The positions of the missing cells."""
    values: np.ndarray
    """Of shape (imputations, missing cells): numbers, or positions in `choices`."""
    choices: pd.Series | None
    """The values that a column of categories can take, or None for a column of numbers."""
    units: Ints
    """The rows that count in a summary: all, or for a cluster-level column one of each cluster."""

    def of_cells(self, chosen: np.ndarray) -> "Imputed":
        return Imputed(self.rows[chosen], self.values[:, chosen], self.choices, self.units)

    def fill(self, column: pd.Series, imputation: int) -> pd.Series:
        """Return the column with its missing cells filled from one imputation, counted from 0."""
        drawn = self.values[imputation]
        if self.choices is None:
            return replace_cells(column, self.rows, pd.Series(drawn).astype(column.dtype))
        return replace_cells(column, self.rows, self.choices.take(drawn))


@dataclass(frozen=True)
class Added:
    """A column that only the imputations have: plausible values or true values."""

    values: np.ndarray
    """Of shape (imputations, rows): numbers, or positions in `choices`."""
    choices: pd.Series | None = None

    def column(self, block: int) -> object:
        """Return the column in imputation `block`, from 1.

        In block 0, the original, it is missing.
        """
        drawn = self.values[block - 1]
        if self.choices is None:
            return drawn if block else np.nan
        return (
            self.choices.take(drawn) if block else self.choices[:0].reindex(range(len(drawn)))
        ).array


def replace_cells(column: pd.Series, rows: Ints, values: pd.Series) -> pd.Series:
    """Return the column with `values` in `rows`. Unlike assignment, `take` suits every dtype."""
    source = np.arange(len(column))
    source[rows] = len(column) + np.arange(len(rows))
    both = pd.concat([column, values], ignore_index=True)
    return both.take(source).set_axis(column.index).rename(column.name)


def as_values(
    drawn: Reals, column: pd.Series, fitted: pd.Series, response: Family | None, limits: Limits
) -> tuple[np.ndarray, pd.Series | None]:
    """Convert drawn numbers to what `column` can hold, as `Imputed.values` and `Imputed.choices`.

    `drawn` has shape (imputations, cells). `fitted` is the same column in the fit's own data, and
    `response` is its family, or None if it is normal.
    """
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
        # The model takes it as continuous, but the column holds only some values: use the nearest.
        source = column if column.nunique() >= fitted.nunique() else fitted.astype(column.dtype)
        choices = source.dropna().drop_duplicates().sort_values(key=numbers)
        points = numbers(choices)
        return np.searchsorted((points[1:] + points[:-1]) / 2, limits.apply(drawn)), choices
    if types.is_integer_dtype(column.dtype):
        dtype_range = np.iinfo(getattr(column.dtype, "numpy_dtype", column.dtype))
        if limits.step % 1:
            raise DataError(
                f"Column {column.name!r} holds whole numbers, so it cannot be rounded to "
                f"{limits.step:g}. Convert it to floats."
            )
        ends = (
            max(limits.lower, dtype_range.min, -(2.0**53)),
            min(limits.upper, dtype_range.max, 2.0**53),
        )
        limits = Limits(*ends, limits.step or 1.0)
    return limits.apply(drawn), None


def _choices(column: pd.Series, known: Mapping[int, object]) -> pd.Series:
    """Return the categories in their order, in the column's dtype. `known` has them by position."""
    values = [known[position] for position in range(len(known))]
    held = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else values
    if lacking := [value for value in values if value not in held]:
        raise DataError(
            f"Column {column.name!r} lacks the categories {listing(lacking)}, which the model "
            "may impute. Add them with .cat.add_categories()."
        )
    return pd.Series(values, dtype=column.dtype)
