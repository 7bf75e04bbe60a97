"""The records that describe one group's model as a system of equations.

Each continuous variable is a sum of terms plus a normal residual. A term is a coefficient, times
error-free columns of the data, times any number of other variables, of the same level or of
enclosing ones:

    v = sum over terms of (coefficient * columns * variables) + residual.

The residuals of one level are jointly normal, and those of different levels independent. Such a
sum may be added to the logarithm of a residual's variance, which leaves its correlations alone. A
categorical predictor has a multinomial logit model, whose log odds are such sums too. Path models
(`from_paths`) and regression formulas (`from_regression`) are both written in this form.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from pymlfa.spec.measurement import Atom, Measured

type Product = tuple[tuple[Atom, ...], int]
"""Error-free columns to multiply, and the level over whose units their product is averaged."""


class Variable(NamedTuple):
    """A quantity with one value for each unit of a level. The units of level 0 are the rows."""

    level: int
    name: str
    part: bool = False
    """Whether it is only this level's part of an observed variable that higher levels add to."""
    lag: int = 0
    """If not 0, it is the value of so many occasions before, less the variable's mean."""

    @property
    def label(self) -> str:
        return f"{self.name} (own part)" if self.part else self.name


class Term(NamedTuple):
    """The product of a coefficient, a number, some columns and some variables."""

    row: int | None
    """The coefficient's row in the parameter table, or None for a coefficient of 1."""
    variables: tuple[Variable, ...] = ()
    columns: Product = ((), 0)
    weight: float = 1.0


@dataclass(frozen=True)
class Description:
    """One group's equations."""

    group: int
    terms: Mapping[Variable, list[Term]]
    """For each continuous variable, and for each log odds of a true category."""
    covariance_rows: Mapping[tuple[Variable, Variable], int]
    """The table row of each residual variance and covariance that is not 0, in both orders."""
    stages: list[list[list[Variable]]]
    """By level, the continuous variables in causal order. Those of one stage are conditioned on
    their measurements together, and may form a feedback loop or have correlated errors."""
    measured: Mapping[Variable, Measured]
    """The Gaussian variables that columns of the data measure, exactly or with normal errors."""
    responses: Mapping[Variable, Measured]
    """The linear predictors of the responses that are not Gaussian. All are at level 0: a
    cluster's response counts as observed in the cluster's first row."""
    outcomes: list[str]
    """The columns that the model is meant to explain. The others measure predictors."""
    cluster_effects: Mapping[int, list[Variable]] = field(default_factory=dict)
    """For each cluster level, its continuous variables in the order in which they are stored."""
    log_variances: Mapping[Variable, list[Term]] = field(default_factory=dict)
    """The terms that are added to the logarithm of a variable's residual variance. For a response
    whose family has noise of its own, that is the variance of the noise."""

    parts: Mapping[Variable, list[Variable]] = field(default_factory=dict)
    """The further linear predictors of those `responses` that have some. A nominal response's own
    is that of its last category, which is 0."""

    def predictors_of(self, eta: Variable) -> list[Variable]:
        """List all the linear predictors of one of the `responses`, with its own first."""
        return [eta, *self.parts.get(eta, ())]

    @cached_property
    def sums(self) -> list[tuple[Variable, list[Term]]]:
        """Each variable with the terms of its mean, and again with any of its log variance."""
        return [*self.terms.items(), *self.log_variances.items()]

    def variables(self, level: int) -> list[Variable]:
        """List a level's continuous variables in causal order."""
        return [variable for stage in self.stages[level] for variable in stage]

    @cached_property
    def lagged(self) -> list[Variable]:
        """The state of a model with lags: each lagged variable, at every lag up to its longest."""
        used = (x for terms in self.terms.values() for term in terms for x in term.variables)
        return list(dict.fromkeys(x._replace(lag=k + 1) for x in used for k in range(x.lag)))

    @cached_property
    def leaves(self) -> frozenset[Variable]:
        """The rows' variables that explain no other, and whose residual covaries with no other."""
        causes = {x._replace(lag=0) for _, terms in self.sums for t in terms for x in t.variables}
        covarying = {first for first, second in self.covariance_rows if first != second}
        return frozenset(self.variables(0)) - causes - covarying
