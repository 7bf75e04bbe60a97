"""Do arithmetic on standardised values, and keep track of their units by dimensional analysis.

A unit is a product of powers of standard deviations, and a standardised value is a raw value times
its unit. An expression's result is its raw value, times its own unit. In the simple slope
`g0 + 1.5*g1`, where `g1` is per unit of a moderator, the number is a value at which the moderator
is held, so the sum has the unit of `g0`. Terms that get no common unit in this way stay apart.
They may be added as standardised values if they are of one kind at one level, as two regression
coefficients are.

A sum's unit is chosen only when all its terms are known, so that their order does not matter.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymlfa.structure.standardized.units import Sd, StandardUnits, Unit, Variable, add_powers

_OPEN_LEVEL = -1
"""The level of a variable whose parts at several levels have met. It stays raw until settled."""

_MIXED_LEVELS = (
    "its terms are standardised by the variances of different levels, and no one level suits it"
)
_UNLIKE_UNITS = "it adds terms that are in unlike units"
_ADDED_NUMBER = "it adds a plain number to a quantity whose unit standardising changes"
_POOLED_THEN_RAW = (
    "it adds standardised values of different variables, and then needs their sum in raw units, "
    "to join another level or a moderator's value"
)
_HELD_IN_RATIO = "a moderator is held at a value in one part of a ratio, and does not cancel"


@dataclass(frozen=True)
class Term:
    """Draws of a standardised value, with their unit."""

    value: Any
    unit: Unit = field(default_factory=dict)
    moderators: frozenset[Variable] = frozenset()
    """The variables of the unit that the expression may hold at a number, or at an unwritten 1."""
    held: frozenset[Variable] = frozenset()
    """The moderators that the expression holds at a value, as 1.5 does in `g0 + 1.5*g1`."""
    pooled: frozenset[Variable] = frozenset()
    """The variables over which standardised values were added. Their sum has no raw value."""
    is_ratio: bool = False
    """Whether it was divided by something that has a unit."""
    needs_units: bool = False
    """Whether the table's standardised values, put in place of the labels, would mislead."""
    fault: str = ""
    """Why it has no standardised value, or empty if it has one."""


type Sum = Sequence[Term]
"""Terms in different units."""


def _joined(value: Any, unit: Unit, *terms: Term) -> Term:
    """Make a term that inherits what is known of those it comes from."""
    return Term(
        value,
        unit,
        frozenset().union(*(term.moderators for term in terms)),
        frozenset().union(*(term.held for term in terms)),
        frozenset().union(*(term.pooled for term in terms)),
        any(term.is_ratio for term in terms),
        any(term.needs_units for term in terms),
        next((term.fault for term in terms if term.fault), ""),
    )


def _failed(term: Term, reason: str) -> Term:
    """Mark a term as having no standardised value. An earlier reason is kept."""
    return replace(term, fault=term.fault or reason)


def _with_open_levels(unit: Unit, chosen: Callable[[Sd], bool]) -> Unit:
    """Leave the level of the chosen standard deviations undecided."""
    return add_powers(
        (Sd(sd.variable, _OPEN_LEVEL) if chosen(sd) else sd, power) for sd, power in unit.items()
    )


def _unit_order(term: Term) -> tuple[tuple[Sd, float], ...]:
    """Give a key that sorts terms in the same way however they were written."""
    return tuple(sorted(term.unit.items()))


def _is_number(term: Term) -> bool:
    return np.ndim(term.value) == 0


def _is_cluster_variance(term: Term) -> bool:
    """Say whether a term's unit is that of one variance at a cluster level."""
    return [(sd.level > 0, power) for sd, power in term.unit.items()] == [(True, -2)]


@dataclass(frozen=True)
class Arithmetic:
    """The operations of model text, on sums of terms."""

    units: StandardUnits

    def _converted(self, term: Term, unit: Unit) -> Term:
        """Express the same raw value in another unit."""
        change = add_powers([*unit.items(), *((sd, -power) for sd, power in term.unit.items())])
        if any(sd.variable in term.pooled for sd in change):
            term = _failed(term, _POOLED_THEN_RAW)
        return replace(term, value=term.value * self.units.multiplier(change), unit=unit)

    def _standardized_part(self, term: Term) -> Unit:
        """Return a term's unit without the variables that keep their raw units."""
        variables = self.units.standardized_variables
        return {sd: power for sd, power in term.unit.items() if sd.variable in variables}

    def _excess(self, term: Term, base: Term) -> dict[Variable, float]:
        """Find the powers of variables that a term has beyond those of another."""
        inverse = ((sd, -power) for sd, power in base.unit.items())
        return self.units.dimension(add_powers([*term.unit.items(), *inverse]))

    def _raw_sum(self, base: Term, terms: Sum) -> Term:
        """Add raw values in the unit of one term, with the others' moderators held at values."""
        variables = {sd.variable for term in terms for sd in term.unit}
        unshared = {
            sd for term in terms for sd in term.unit if any(sd not in x.unit for x in terms)
        }
        # Two parts of one variable have no standard deviation in common.
        split = {
            variable
            for variable in variables
            if len({sd.level for sd in unshared if sd.variable == variable}) > 1
        }
        unit = _with_open_levels(base.unit, lambda sd: sd.variable in split)
        converted = [self._converted(term, unit) for term in terms]
        total = _joined(sum(term.value for term in converted), unit, *converted)
        held = {variable for term in terms for variable in self._excess(term, base)}
        of_product = bool(held) and any(len(self.units.parts(sd)) > 1 for sd in unshared)
        return replace(total, held=total.held | held, needs_units=total.needs_units or of_product)

    def merged(self, terms: Sum) -> Sum:
        """Add each term to its base: the term whose unit it has once moderators are held."""
        terms = sorted(terms, key=_unit_order)
        moderators = self.units.fixed_factors.union(*(term.moderators for term in terms))

        def reduces(term: Term, base: Term) -> bool:
            """Say whether holding moderators at values gives a term the unit of the base."""
            excess = self._excess(term, base)
            return all(power > 0 and variable in moderators for variable, power in excess.items())

        apart = [term for term in terms if term.fault or not term.unit]
        with_units = [term for term in terms if term.unit and not term.fault]
        bases: list[Term] = []
        for term in with_units:
            if not any(reduces(term, base) for base in bases):
                bases = [base for base in bases if not reduces(base, term)] + [term]
        members: list[list[Term]] = [[] for _ in bases]
        for term in with_units:
            first, *others = (k for k, base in enumerate(bases) if reduces(term, base))
            # In b1 + b2 + b3, either variable of the product could be the moderator.
            members[first].append(_failed(term, _UNLIKE_UNITS) if others else term)
        sums = [self._raw_sum(base, group) for base, group in zip(bases, members, strict=True)]
        if any(not term.unit for term in apart):
            # As in the intraclass correlation v / (v + pi^2/3), whose v would standardise to 1.
            sums = [replace(x, needs_units=True) if _is_cluster_variance(x) else x for x in sums]
        return [*sums, *apart]

    def add(self, left: Sum, right: Sum) -> Sum:
        """Add the terms whose units are identical, and leave the others to `merged`."""
        by_unit: dict[object, list[Term]] = {}
        for term in (*left, *right):
            by_unit.setdefault(None if term.fault else _unit_order(term), []).append(term)
        terms = [
            _joined(sum(x.value for x in same), same[0].unit, *same) for same in by_unit.values()
        ]
        # Zero is zero in every unit.
        return [x for x in terms if not (_is_number(x) and x.value == 0)] or terms

    def negate(self, terms: Sum) -> Sum:
        return [replace(term, value=-term.value) for term in terms]

    def _product(self, first: Term, second: Term) -> Term:
        """Multiply two terms, and cancel the units that the product no longer has."""
        unit = add_powers([*first.unit.items(), *second.unit.items()])
        product = _joined(first.value * second.value, unit, first, second)
        if (
            product.is_ratio
            and (rest := self.units.dimension(unit))
            and rest.keys() <= product.held
        ):
            # In g1 / (g0 + g1), the moderator is held in the numerator too.
            return self._converted(product, {})
        causes, effects = (
            {sd.variable for sd, power in unit.items() if sign * power > 0} for sign in (1, -1)
        )
        if not (passed := causes & effects):
            return product
        # A mediator that is entered at one level and left at another cancels in raw units. The
        # level of the outcome then follows that of the first cause.
        return self._converted(
            product, _with_open_levels(unit, lambda sd: sd.variable in passed or unit[sd] < 0)
        )

    def multiply(self, left: Sum, right: Sum) -> Sum:
        """Multiply two sums. A single term is distributed over the other's terms."""
        left, right = self.merged(left), self.merged(right)
        if len(left) > 1 and len(right) > 1:
            left, right = [self._collapsed(left)], [self._collapsed(right)]
        return [self._product(first, second) for first in left for second in right]

    def power(self, base: Sum, exponent: Sum) -> Sum:
        """Raise to a power. Only a plain number can be the exponent of a term with a unit."""
        term, power = self._collapsed(base), self._collapsed(exponent)
        if _is_number(power) and np.isfinite(power.value):
            unit = add_powers((sd, x * float(power.value)) for sd, x in term.unit.items())
            term = replace(term, is_ratio=term.is_ratio or bool(unit and power.value < 0))
            return [_joined(term.value**power.value, unit, term, power)]
        term, power = (self._unitless(x, "a power that is not a number") for x in (term, power))
        return [_joined(term.value**power.value, {}, term, power)]

    def absolute(self, terms: Sum) -> Sum:
        term = self._collapsed(terms)
        return [replace(term, value=abs(term.value))]

    def extreme(self, left: Sum, right: Sum, sign: float) -> Sum:
        """Take the larger for a sign of 1, else the smaller: (a + b + sign |a - b|) / 2."""
        gap = self.absolute(self.add(left, self.negate(right)))
        twice = self.add(self.add(left, right), gap if sign > 0 else self.negate(gap))
        return self.multiply(twice, [Term(0.5)])

    def apply(self, name: str, function: Callable[[Any], Any], terms: Sum) -> Sum:
        """Apply a function such as exp(), which only a pure number can be given."""
        term = self._unitless(self._collapsed(terms), f"{name}()")
        return [_joined(function(term.value), {}, term)]

    def _unitless(self, term: Term, operation: str) -> Term:
        """Return a term that an operation needs as a pure number, as failed if it has a unit."""
        reason = f"it applies {operation} to a quantity whose unit standardising changes"
        return _failed(term, reason) if self._standardized_part(term) else term

    def _with_settled_levels(self, term: Term) -> Term:
        """Give each open level that of the cause, to standardise an effect where it acts."""
        open_sds = [sd for sd in self._standardized_part(term) if sd.level == _OPEN_LEVEL]
        if not open_sds:
            return term
        cause_levels = {sd.level for sd, power in term.unit.items() if power > 0}
        level = cause_levels.pop() if len(cause_levels) == 1 else _OPEN_LEVEL
        if any(Sd(sd.variable, level) not in self.units.draws for sd in open_sds):
            return _failed(term, _MIXED_LEVELS)
        powers = ((Sd(x.variable, level) if x in open_sds else x, p) for x, p in term.unit.items())
        return self._converted(term, add_powers(powers))

    def _collapsed(self, terms: Sum) -> Term:
        """Add standardised values of one kind. One's unit then stands for that kind."""
        terms = self.merged(terms)
        if len(terms) == 1:
            return terms[0]
        terms = sorted(map(self._with_settled_levels, terms), key=_unit_order)
        total = _joined(sum(term.value for term in terms), terms[0].unit, *terms)
        if all(self._standardized_part(x) == self._standardized_part(total) for x in terms):
            return total
        if any(not term.unit for term in terms):
            return _failed(total, _ADDED_NUMBER)
        outcome_levels = {
            frozenset(x.level for x, p in term.unit.items() if p < 0) for term in terms
        }
        if len(outcome_levels) > 1:
            return _failed(total, _MIXED_LEVELS)
        kinds = {tuple(sorted(term.unit.values())) for term in terms}
        # A variable cannot be held at a raw value in one term, and standardised in another.
        also_held = any(sd.variable in total.held - x.held for x in terms for sd in x.unit)
        if len(kinds) > 1 or also_held:
            return _failed(total, _UNLIKE_UNITS)
        differences = (term.unit.items() ^ total.unit.items() for term in terms)
        return replace(
            total, pooled=total.pooled | {sd.variable for x in differences for sd, _ in x}
        )

    def result(self, terms: Sum) -> Term:
        """Reduce a whole expression to one term, whose `fault` says if it has no meaning."""
        term = self._with_settled_levels(self._collapsed(terms))
        remaining = self.units.dimension(self._standardized_part(term)).keys() | term.pooled
        return _failed(term, _HELD_IN_RATIO) if term.is_ratio and remaining & term.held else term
