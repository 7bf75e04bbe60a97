"""The result of parsing model text: what it says, before any default is applied.

A `Place` is a position in that text, which is kept for error messages.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from pymlfa.families.base import Family
from pymlfa.spec.expressions import Expression
from pymlfa.spec.modifiers import Kind, Values
from pymlfa.spec.tokens import Place


class Product(NamedTuple):
    """The parts of a product of which the model explains at least one."""

    cause: str
    """The first such part, at which the path starts."""
    moderator: str = ""
    """The covariate that is conditioned on, if any. Several are one product of columns."""
    further: tuple[str, ...] = ()
    """The other variables of the same level. They make the equation nonlinear."""


@dataclass(frozen=True)
class Term:
    """One written parameter, such as `f =~ a*x2`."""

    lhs: str
    op: str
    rhs: str
    modifiers: dict[Kind, Values] = field(default_factory=dict)
    lhs_place: Place | None = None
    place: Place | None = None
    implied: bool = False
    """Whether it only puts its variable in the block, and leaves the rest to the defaults."""
    product: Product | None = None
    """The parts of `rhs`, if it is a product that is no column of the data."""
    weight: bool = False
    """Whether the regression was written with `<~`, as a weight of the composite `lhs`."""
    efa: str = ""
    """The name in `efa()`: the block of exploratory factors that `lhs` belongs to."""
    lag: int = 0
    """By how many occasions the cause of `product` comes earlier."""

    @property
    def random(self) -> str:
        """The name in `rv()`, or "" if the coefficient is not random."""
        return str(self.modifiers.get("rv", ("",))[0])

    @property
    def names(self) -> tuple[str, ...]:
        """Every name that the term mentions, including the parts of a product `a:b`."""
        return self.lhs, self.rhs, *self.rhs.split(":")


@dataclass
class Section:
    """The terms under one `group:` and `level:` header. A header that is absent is None."""

    group: str | None = None
    level: str | None = None
    terms: list[Term] = field(default_factory=list)
    place: Place | None = None


@dataclass(frozen=True)
class Constraint:
    """`left op right`, where `op` is "=", "<" or ">"."""

    left: Expression
    op: str
    right: Expression
    place: Place
    texts: tuple[str, str]
    """The two sides as they were written."""


@dataclass(frozen=True)
class Definition:
    """A derived quantity, `name := expression`."""

    name: str
    text: str
    expression: Expression


@dataclass
class Program:
    """A whole model text."""

    sections: list[Section] = field(default_factory=list)
    constraints: list[Constraint] = field(default_factory=list)
    definitions: list[Definition] = field(default_factory=list)
    auxiliaries: list[Term] = field(default_factory=list)
    """The parameters that `new()` declares for the constraints."""
    products: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """The parts of each product `a:b`, by its name."""
    lags: dict[str, tuple[str, int]] = field(default_factory=dict)
    """The variable and the order of each `lag()`, by its name."""
    incomplete: set[str] = field(default_factory=set)
    """The numeric parts of products that the data turn out to lack in some rows."""
    families: Mapping[str, Family] = field(default_factory=dict)
    """The responses that turn out not to be Gaussian, by column."""
    notices: list[str] = field(default_factory=list)
    """Warnings, held back so that an error about the same text comes first."""
