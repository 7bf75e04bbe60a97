"""How a model's unknown true values relate to the columns of the data.

A variable has an unknown true value if it is measured with error, misclassified, or a categorical
predictor with gaps. The parameter table has rows for such variables and for their products. The
records here say what those names are made of, and how large the errors are stated to be.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymlfa.families.base import Family

FUNCTIONS = {
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
}
"""Those that a formula may apply to a complete, error-free column."""

KNOWN, BY_UNIT, CORRELATION, FROM_RELIABILITY, ESTIMATED = (
    "known", "by_unit", "correlation", "reliability", "estimated",
)  # fmt: skip
"""The ways to state an error: as a number, a column, a correlation, a reliability, a parameter."""
EVERY_GROUP = -1
"""In place of a category of `error_by`, for an error that is the same in all."""


class Atom(NamedTuple):
    """One factor of a product term: a variable, a function of it, or the dummy of one category."""

    variable: str
    category: str | None = None
    function: str = ""

    @property
    def source(self) -> str:
        """The name of the variable or dummy, before any function is applied."""
        return self.variable if self.category is None else f"{self.variable}[{self.category}]"


class Measured(NamedTuple):
    """A variable, the level at which it varies, and the columns that measure it."""

    name: str
    level: int
    columns: tuple[str, ...]
    """Several are replicates."""


class ErrorPart(NamedTuple):
    """The covariance of two variables' measurement errors, in one category of `error_by`."""

    first: str
    second: str
    group: int
    kind: str
    number: float = 0.0
    """The covariance or the correlation. For a reliability, the observed variance."""
    source: str = ""
    """The column that holds it, or the name of its row in the table's first group."""


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """The unknown true values of any model. In a path model they are all categorical."""

    predictors: tuple[Measured, ...]
    """Those whose true value is unknown in some row."""
    terms: Mapping[str, tuple[Atom, ...]]
    """The factors of each predictor that the table names. The equation of a cluster-level variable
    takes a term's mean over the cluster's rows."""
    given: Mapping[str, int]
    """The level of each error-free column or dummy in those terms."""
    errors: tuple[ErrorPart, ...] = ()
    error_by: str = ""
    """The column by whose observed categories the errors or misclassification rates differ."""
    error_groups: Family | None = None
    """Its categories."""
    gold_standards: Mapping[str, str] = field(default_factory=dict)
    """From a measured column to the one that holds its true value in some rows."""

    @property
    def measured(self) -> tuple[Measured, ...]:
        return self.predictors

    @cached_property
    def uncertain(self) -> dict[str, Measured]:
        """The `predictors` by name."""
        return {variable.name: variable for variable in self.predictors}

    def uncertain_atoms(self, term: str) -> list[Atom]:
        """List the factors of a term that are true values."""
        return [atom for atom in self.terms.get(term, ()) if atom.variable in self.uncertain]

    @property
    def error_columns(self) -> list[str]:
        """The columns that say how large the errors are."""
        columns = [part.source for part in self.errors if part.kind == BY_UNIT]
        columns += self.gold_standards.values()
        return list(dict.fromkeys([*columns, self.error_by] if self.error_by else columns))


@dataclass(frozen=True, kw_only=True)
class Regression(Measurement):
    """A regression formula on true values. Its table's rows are terms, and not paths."""

    response: Measured

    @property
    def measured(self) -> tuple[Measured, ...]:
        return self.response, *self.predictors


def logit_name(variable: str, category: str) -> str:
    """Name the log odds of a true category against the first."""
    return f"logit({variable}[{category}])"


def error_name(column: str) -> str:
    return f"error({column})"


def slope_name(response: str, term: str) -> str:
    return f"slope[{response}:{term}]"
