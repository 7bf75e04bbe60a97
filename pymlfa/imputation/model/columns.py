"""Read the columns of an imputation model as numbers, and compute those that follow from others."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pymlfa.data.checks import warn_of_missing_codes
from pymlfa.data.columns import as_pandas, is_categorical, numbers
from pymlfa.data.discrete import (
    category_label,
    family_of_dtype,
    find_categories,
    find_unordered,
    read_discrete,
)
from pymlfa.data.labels import warn_of_similar_labels
from pymlfa.errors import DataError, listing
from pymlfa.families.base import Family
from pymlfa.families.nominal import Nominal
from pymlfa.imputation.model.derived import Formula
from pymlfa.imputation.model.skip_rules import SkipRule
from pymlfa.kernels.jit import Reals

type Values = dict[str, Reals]
"""Each column's numbers or its categories' codes, by row, with NaN where they are missing."""


def read_column(values: pd.Series, family: str | None) -> tuple[Reals, Family | None]:
    """Return a column's numbers or codes, and for labels or booleans the `Family` that has them."""
    if family_of_dtype(values) == "gaussian":
        result = numbers(values)
        warn_of_missing_codes(str(values.name), result)
        return result, None
    warn_of_similar_labels(values)
    is_ordered = (family or family_of_dtype(values)) == "ordinal"
    labels, codes = find_categories(values, binary=False) if is_ordered else find_unordered(values)
    coding = Nominal("probit", labels, codes)
    return read_discrete(values, coding), coding


def family_of_labels(values: pd.Series, family: str | None) -> str | None:
    """Return the stated family, or the one that a column of labels or booleans implies."""
    implied = family_of_dtype(values)
    if implied == "gaussian":
        return family
    if family not in (None, "bernoulli", "ordinal", "nominal"):
        raise DataError(f"Column {values.name!r} holds categories, so it cannot be {family}.")
    return family or implied


def codes_of(labels: list[object], values: pd.Series, coding: Family | None) -> tuple[float, ...]:
    """Return the codes of some of a column's own values."""
    if coding is None:
        known = {category_label(x): float(x) for x in np.unique(numbers(values.dropna()))}
    else:
        known = dict(zip(coding.categories, coding.codes, strict=True))
    if not is_categorical(as_pandas(values)) and set(known.values()) == {0, 1}:
        known |= {"0": 0.0, "1": 1.0, "False": 0.0, "True": 1.0}
    if unknown := [x for x in labels if category_label(x) not in known]:
        raise DataError(f"Column {values.name!r} has no {listing(unknown)}, only {listing(known)}.")
    return tuple(known[category_label(x)] for x in labels)


@dataclass(frozen=True)
class Rules:
    """The skip rules and the formulas, each after those of the columns that it reads."""

    skips: Mapping[str, SkipRule] = field(default_factory=dict)
    formulas: Mapping[str, Formula] = field(default_factory=dict)

    def inputs(self, name: str) -> set[str]:
        """Return the modelled or complete columns from which a column's final values follow."""
        if name in self.formulas:
            return set().union(*map(self.inputs, self.formulas[name].inputs))
        return {name} | (self.inputs(self.skips[name].filter) if name in self.skips else set())

    def applied(self, values: Mapping[str, Reals]) -> Values:
        """Return the values as an analysis would see them. A rule without inputs is skipped."""
        result = dict(values)
        for name, rule in self.skips.items():
            if name in result and rule.filter in result:
                result[name] = rule.applied(result[name], result[rule.filter])
        for name, formula in self.formulas.items():
            if all(x in result for x in formula.inputs):
                result[name] = formula(result)
        return result
