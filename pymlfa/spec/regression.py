"""What a regression on true values needs beside its table's rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymlfa.spec.responses import Discrete

FUNCTIONS = {
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
}
KNOWN, BY_UNIT, CORRELATION, FROM_RELIABILITY, ESTIMATED = (
    "known", "by_unit", "correlation", "reliability", "estimated",
)  # fmt: skip
EVERY_GROUP = -1


class Atom(NamedTuple):
    """One factor of a term: a variable, a function of it, or the dummy of one category."""

    variable: str
    category: str | None = None
    function: str = ""

    @property
    def source(self) -> str:
        return self.variable if self.category is None else f"{self.variable}[{self.category}]"


class Measured(NamedTuple):
    """The response, or a predictor whose true value is somewhere unknown."""

    name: str
    level: int
    columns: tuple[str, ...]
    """Several are replicates."""


class ErrorPart(NamedTuple):
    """An entry of the errors' covariance matrix, in one category of `error_by`."""

    first: str
    second: str
    group: int
    kind: str
    number: float = 0.0
    """The entry or the correlation. For a reliability, the observed variance."""
    source: str = ""
    """The column that holds it, or the name of its row in the table."""


@dataclass(frozen=True)
class Regression:
    measured: tuple[Measured, ...]
    """The response comes first."""
    terms: Mapping[str, tuple[Atom, ...]]
    """For each `rhs` of a slope. A cluster-level equation takes a term's mean in the cluster."""
    given: Mapping[str, int]
    """The level of each error-free column or dummy."""
    errors: tuple[ErrorPart, ...] = ()
    error_by: str = ""
    error_groups: Discrete | None = None

    @property
    def response(self) -> Measured:
        return self.measured[0]

    @cached_property
    def uncertain(self) -> dict[str, Measured]:
        return {own.name: own for own in self.measured[1:]}

    @property
    def error_columns(self) -> list[str]:
        """The columns that say how large the errors are."""
        by_unit = [part.source for part in self.errors if part.kind == BY_UNIT]
        return list(dict.fromkeys(by_unit + [self.error_by] * bool(self.error_by)))


def logit_name(variable: str, category: str) -> str:
    """The log odds of a true category against the first."""
    return f"logit({variable}[{category}])"


def error_name(column: str) -> str:
    return f"error({column})"


def slope_name(response: str, term: str) -> str:
    return f"slope[{response}:{term}]"
