"""Evaluate a system's equations for some units of one level, with any type of number.

A unit is a row of the data at level 0, and a cluster above it. A variable's equation is

    v = sum over terms of (coefficient * columns * variables) + residual.

`Equations` does this arithmetic on a `Number`, which has one value for each unit. A subclass says
what a number is: a NumPy array here, and in the general engine a PyTensor variable or a symbol that
records the arithmetic.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from pymlfa.families.base import Family
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.numerics.normal import Functions, Normal, Number, is_zero, plus, times
from pymlfa.spec.measurement import BY_UNIT, CORRELATION, ESTIMATED, KNOWN, Measured, error_name
from pymlfa.structure.system.description import Description, Term, Variable
from pymlfa.structure.system.system import System
from pymlfa.structure.system.terms import logit_names

type Values = Mapping[Variable, Number]
type Effects = dict[Variable, Reals]
"""The clusters' variables, each an array of draws x all the clusters of its level."""

# A little more would overflow.
_LARGEST_EXPONENT = 700.0
_NEVER = 1e-100


@dataclass
class Equations(ABC):
    """The coefficients, covariances and probabilities of some units of one group and level."""

    functions: ClassVar[Functions]

    system: System
    group: int
    level: int
    rows: Ints
    """One row of the data for each unit."""
    past: Normal | None = field(default=None, kw_only=True)
    """The lagged variables' distribution given the earlier occasions. Without it they are 0."""

    @abstractmethod
    def parameter(self, position: int) -> Number:
        """Return the value of a row of the parameter table."""

    @abstractmethod
    def by_unit(self, values: np.ndarray) -> Number:
        """Turn an array with an entry for each unit into a number of this kind."""

    @abstractmethod
    def effect_at(self, variable: Variable, place: int | None) -> Number:
        """Return a variable of each unit's cluster, or of the one at a place of its membership."""

    def effect(self, variable: Variable) -> Number:
        """Return a variable of a higher level, from the cluster or clusters that hold each unit."""
        membership = self.system.membership(variable.level)
        if membership is None or self.level:
            return self.effect_at(variable, None)
        shares = enumerate(membership.shares[self.rows].T)
        return plus(*(times(self.by_unit(x), self.effect_at(variable, k)) for k, x in shares))

    @property
    def description(self) -> Description:
        return self.system.groups[self.group]

    def column(self, values: np.ndarray) -> Number:
        """Return the units' entries of an array that has one for each row of the data."""
        return self.by_unit(values[self.rows])

    def value(self, position: int | None) -> Number:
        """Return a table row's value, or a plain 0.0 if it is fixed at 0 or there is none."""
        if position is None or self.system.table.rows[position].zero:
            return 0.0
        return self.parameter(int(position))

    def covariance(self, first: Variable, second: Variable) -> Number:
        """Return the covariance of two variables' residuals."""
        return self.value(self.description.covariance_rows.get((first, second)))

    def term(self, term: Term, known: Values) -> Number:
        """Return a term's value, leaving out this level's variables that are not `known`."""
        product = term.weight if term.row is None else times(term.weight, self.value(term.row))
        if term.columns[0]:
            product = times(product, self.column(self.system.product(term.columns)))
        for variable in term.variables:
            if variable in known:
                product = times(product, known[variable])
            elif variable.level != self.level:
                product = times(product, self.effect(variable))
        return product

    def sd_multiplier(self, variable: Variable, known: Values) -> Number:
        """Return the factor by which a variable's residual is multiplied, if its variance varies.

        The variables of its log variance must be `known`.
        """
        terms = self.description.log_variances.get(variable, ())
        log_variance = plus(*(self.term(term, known) for term in terms))
        return 1.0 if is_zero(log_variance) else self.functions.exp(0.5 * log_variance)

    def residual_variance(self, variable: Variable, known: Values) -> Number:
        multiplier = self.sd_multiplier(variable, known)
        return times(self.covariance(variable, variable), times(multiplier, multiplier))

    def split(self, variable: Variable, known: Values) -> tuple[Number, dict[Variable, Number]]:
        """Write a variable's mean as base + sum of weight * u, over the level's unknowns u.

        Return the base and the weights. A term may hold at most one unknown variable.
        """
        base: Number = 0.0
        weights: dict[Variable, Number] = {}
        # Terms without known variables come first: their sum is the same for all true categories.
        terms = self.description.terms[variable]
        for term in sorted(terms, key=lambda term: any(x in known for x in term.variables)):
            unknown = [x for x in term.variables if x.level == self.level and x not in known]
            if unknown:
                (cause,) = unknown
                weights[cause] = plus(weights.get(cause, 0.0), self.term(term, known))
            else:
                base = plus(base, self.term(term, known))
        return base, weights

    def log_probabilities(self, column: str, known: Values) -> list[Number]:
        """Return the log probability of each true category, from the multinomial logit.

        With the log odds l_k against the first category, p_k = exp(l_k) / (1 + sum of exp(l_j)).
        """
        logits = [Variable(self.level, name) for name in logit_names(self.system.table, column)]
        odds = [self.functions.exp(self.split(logit, known)[0]) for logit in logits]
        log_total = self.functions.log(plus(1.0, *odds))
        # `exp` is capped, so the log odds themselves could give probabilities above 1.
        return [-log_total, *(self.functions.log(ratio) - log_total for ratio in odds)]

    def misclassification(self, column: str, error_group: int) -> list[list[Number]]:
        """Return P(observed category | true category), with a row for each true category."""
        rows = self.system.errors.matrix(column, self.group, error_group)
        rates = [[self.value(position) for position in true] for true in rows]
        if column not in self.system.measurement.gold_standards:
            return rates
        # A validated unit's category is the true one. A rate of 0 would have no logarithm.
        mask = self.column(self.system.errors.unvalidated(column))
        return [
            [
                plus(times(mask, x), (1.0 - mask) * (1.0 if i == j else _NEVER))
                for j, x in enumerate(true)
            ]
            for i, true in enumerate(rates)
        ]

    def family(self, response: Measured) -> Family:
        return self.system.family(response.name)

    def family_parameters(self, response: Measured, known: Values) -> dict[str, Any]:
        """Return the parameters of a response's family by name, as `families.base` lists them.

        The response's parts must be `known`, and the variables of its log variance.
        """
        family = self.family(response)
        parameters = self.system.table.family_values(self.group, response.name, self.value)
        parts = self.description.parts.get(Variable(0, response.name), ())
        parameters["log_odds"] = [self._log_odds(part, known) for part in parts]
        if family.support == "unordered":
            return parameters
        if family.owns_residual and is_zero(parameters["variance"]):
            # A formula's table shows 0 for the logistic distribution's own variance.
            parameters["variance"] = family.noise
        if family.owns_residual:
            multiplier = self.sd_multiplier(Variable(0, response.name), known)
            parameters["variance"] = times(parameters["variance"], times(multiplier, multiplier))
        if family.categories and not parameters["thresholds"]:
            # A formula's binary response has an intercept, and its threshold at 0.
            parameters["thresholds"] = [0.0]
        return parameters

    def _log_odds(self, part: Variable, known: Values) -> Number:
        """Return a response's part over the scale of its logistic noise, which is 1 as a rule."""
        measured = Measured(part.name, 0, (part.name,))
        parameters = self.family_parameters(measured, known)
        return times(known[part], self.family(measured).inverse_scale(parameters, self.functions))

    def drift(self, variable: Measured, column: str) -> Number:
        """Return the constant by which a replicate measurement's mean differs from the first's."""
        if len(variable.columns) == 1:
            return 0.0
        table, key = self.system.table, (error_name(variable.name), "~", column)
        rows = table.blocks[self.group, variable.level]
        return self.value(next((k for k in rows if table.rows[k].key == key), None))

    def error(self, first: str, second: str, error_group: int) -> Number:
        """Return the covariance of two variables' measurement errors.

        It is known, read from a column, or estimated. Or it follows from a correlation r as r sd_1
        sd_2, or from a reliability as (1 - reliability) times the observed variance.
        A validated unit has no error.
        """
        errors, error = self.system.errors, self._stated_error(first, second, error_group)
        for name in {first, second} & self.system.measurement.gold_standards.keys():
            error = times(error, self.column(errors.unvalidated(name)))
        return error

    def _stated_error(self, first: str, second: str, error_group: int) -> Number:
        errors = self.system.errors
        if (part := errors.part(first, second, error_group)) is None:
            return 0.0
        if part.kind in (KNOWN, BY_UNIT):
            return part.number if part.kind == KNOWN else self.column(errors.column(part))
        if part.kind == CORRELATION:
            a, b = (self._stated_error(name, name, error_group) for name in (first, second))
            if is_zero(a) or is_zero(b):
                return 0.0
            # The root of a product has no gradient where a row's own variance is 0.
            correlation = self.value(errors.row(part, self.group)) if part.source else part.number
            return times(correlation, times(self.functions.sqrt(a), self.functions.sqrt(b)))
        value = self.value(errors.row(part, self.group))
        return value if part.kind == ESTIMATED else (1.0 - value) * part.number


@dataclass
class ArrayEquations(Equations):
    """Every number is an array that broadcasts to draws x units."""

    functions = Functions(
        log=np.errstate(divide="ignore", invalid="ignore")(np.log),
        exp=lambda x: np.exp(np.minimum(x, _LARGEST_EXPONENT)),
        sqrt=lambda x: np.sqrt(np.maximum(x, 0.0)),
        # A variance of 0 gives 0, since conditioning on a constant does nothing.
        reciprocal=lambda x: 1 / np.where(x > 0, x, np.inf),
    )

    values: Reals
    """Draws x table rows."""
    effects: Effects = field(default_factory=dict)
    by_unit_effects: bool = False
    """Whether `effects` has a column for each unit, in place of one for each cluster."""

    def of_units(self, chosen: slice | np.ndarray) -> "ArrayEquations":
        """Return the equations of some of these units."""
        return replace(self, rows=self.rows[chosen])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.values), len(self.rows)

    def parameter(self, position: int) -> Number:
        return self.values[:, position, None]

    def by_unit(self, values: np.ndarray) -> Number:
        return values

    def effect(self, variable: Variable) -> Number:
        return self.effects[variable] if self.by_unit_effects else super().effect(variable)

    def effect_at(self, variable: Variable, place: int | None) -> Number:
        return self.effects[variable][:, self.system.codes(variable.level, place)[self.rows]]
