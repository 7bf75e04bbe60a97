"""The arguments of `measurement_error` once they are read, and what follows for each predictor.

A predictor is uncertain if its true value is unknown in some row: it has a measurement error, is
misclassified, or has gaps.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pymlfa.data.classifications import Classification
from pymlfa.data.columns import comparable, is_categorical
from pymlfa.data.discrete import family_of_dtype
from pymlfa.errors import DataWarning, ModelError, UnsupportedError, listing, warn
from pymlfa.factories.measurement.continuous import Stated
from pymlfa.factories.measurement.misclassification import Misclassification, describe_categories
from pymlfa.factories.measurement.predictors import find_level
from pymlfa.factories.survey import SurveyOptions
from pymlfa.families.base import Family
from pymlfa.spec.formula import CATEGORICAL, Formula
from pymlfa.spec.measurement import Measured


@dataclass
class Request:
    frame: pd.DataFrame
    formula: Formula
    clusters: Sequence[Classification]
    groups: Classification | None
    family: Family | None
    errors: Sequence[Stated]
    misclassification: Misclassification
    replicates: Mapping[str, tuple[str, ...]]
    gold_standards: Mapping[str, str]
    survey: SurveyOptions
    drift: bool
    levels: Mapping[str, int]
    conditional: bool

    def __post_init__(self) -> None:
        for name in self.with_errors:
            self._check_continuous(name)
        if both := [name for name in self.gold_standards if name in self.replicates]:
            raise UnsupportedError(f"{listing(both)} can have replicates or true values, not both.")
        for error in (x for x in self.errors if x.value and x.first != x.second):
            self._check_pair(error.first, error.second)

    def columns(self, name: str) -> tuple[str, ...]:
        """Return the columns that measure a variable: its replicates, or the one of its name."""
        return self.replicates.get(name, (name,))

    @cached_property
    def with_errors(self) -> list[str]:
        """The variables with a continuous error."""
        noisy = (x.first for x in self.errors if x.first == x.second and not x.perfect)
        return list(dict.fromkeys([*noisy, *self.replicates]))

    @cached_property
    def predictor_levels(self) -> dict[str, int]:
        """Each predictor's level. A complete, error-free one is the rows', unless stated."""
        levels = dict.fromkeys(self.formula.predictors, 0)
        for name in levels:
            if self._is_measured(name) or name in self.levels or self.frame[name].hasnans:
                columns, stated = self.columns(name), self.levels.get(name)
                levels[name] = find_level(self.frame, name, columns, self.clusters, stated)
        return levels

    def _is_measured(self, name: str) -> bool:
        return name in self.with_errors or name in self.misclassification.columns

    def _has_gaps(self, name: str, level: int) -> bool:
        values = comparable(self.frame[name])
        return bool(np.isnan(self.clusters[level - 1].one_value(values) if level else values).any())

    @cached_property
    def uncertain(self) -> dict[str, Measured]:
        """The uncertain predictors. Those with only gaps come first, and explain the others."""
        levels = self.predictor_levels
        return {
            name: Measured(name, levels[name], self.columns(name))
            for name in sorted(levels, key=self._is_measured)
            if self._is_measured(name) or self._has_gaps(name, levels[name])
        }

    @cached_property
    def categories(self) -> dict[str, Family | None]:
        """The categories of each uncertain predictor, or None if it is numeric.

        An error-free number with gaps counts as categorical if it has only two values.
        """
        asked = {x.name for x in self.formula.factors if x.function == CATEGORICAL}
        categories: dict[str, Family | None] = dict.fromkeys(self.uncertain)
        for name in (name for name in categories if name not in self.with_errors):
            values = self.frame[name]
            if name in self.misclassification.columns:
                categories[name] = self.misclassification.columns[name].described
            elif is_categorical(values) or values.nunique() == 2 or name in asked:
                categories[name] = describe_categories(values)
        return categories

    def _check_continuous(self, name: str) -> None:
        """Refuse a continuous error on a categorical column or a non-Gaussian response."""
        if name == self.formula.response and self.family:
            raise UnsupportedError(
                f"Only a Gaussian response can have an error, and {name!r} is {self.family.family}."
            )
        for column in self.columns(name):
            if (
                self.frame[column].nunique() == 2
                and family_of_dtype(self.frame[column]) == "gaussian"
            ):
                warn(
                    f"{column!r} has two values, and its error is taken as continuous. For "
                    "categories use misclassification=.",
                    DataWarning,
                )
            if (
                name in self.misclassification.columns
                or family_of_dtype(self.frame[column]) != "gaussian"
            ):
                raise ModelError(
                    f"{column!r} holds categories, which have no reliability, error variance or "
                    "replicates. Give it a matrix in misclassification= alone."
                )

    def _check_pair(self, *pair: str) -> None:
        """Refuse correlated errors for replicates, or for variables of different levels."""
        if set(pair) & set(self.replicates):
            raise UnsupportedError("The errors of replicates cannot correlate with other errors.")
        if len({self.predictor_levels[name] for name in pair}) > 1 and set(pair) <= {
            *self.with_errors
        }:
            raise ModelError(
                f"{listing(pair)} belong to different levels, so their errors cannot correlate. "
                "Name the pairs that do, as in error_corr={('x', 'z'): 0.5}."
            )
