"""Standardise `:=` definitions, and the sides of hypotheses.

An expression in the fixed parameters of one level is computed from their standardised values, as in
lavaan. That goes wrong with random coefficients, with several levels, and in a simple slope, where
the terms are standardised by different amounts. Those go through the dimensional analysis in
`arithmetic`.

A label that several rows share has a standardised value for each of them. A "reading" of an
expression is one choice of a row for each of its labels.
"""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymlfa.errors import advice, warn
from pymlfa.kernels.jit import Reals
from pymlfa.spec.expressions import (
    ARITHMETIC,
    NUMPY_FUNCTIONS,
    Call,
    Chain,
    Expression,
    Leaf,
    Negation,
    evaluate,
)
from pymlfa.spec.limits import MAX_GROUPS
from pymlfa.structure.standardized.arithmetic import Arithmetic, Sum, Term
from pymlfa.structure.standardized.units import RowUnit, StandardUnits

# Standardised values that differ by less than this share are much the same to a reader.
_NOTABLE_DIFFERENCE = 0.05


@dataclass(frozen=True)
class _Reading:
    """An expression's value under one choice among the rows that share each label."""

    substituted: Any
    """The value with the table's standardised values in place of the labels."""
    terms: Sum
    """The value as terms with units."""
    places: frozenset[object] = frozenset()
    """The blocks and the random paths whose standard deviations it uses."""
    levels: frozenset[int] = frozenset()
    shared: frozenset[tuple[str, str]] = frozenset()
    """Each name that could have been standardised otherwise, with the row that was chosen."""
    doubtful: bool = False
    """Whether such a choice, among the rows of one block, changes a value."""


def _differ(first: Any, second: Any) -> bool:
    """Say whether two values differ notably in more than half of the draws."""
    size = np.maximum(np.abs(first), np.abs(second))
    return bool(np.median(np.abs(first - second) - _NOTABLE_DIFFERENCE * size) > 0)


class StandardizedExpressions:
    """Evaluates expressions in a model's labels and definitions, for draws x table rows."""

    def __init__(
        self,
        units: StandardUnits,
        raw: Reals,
        standardized: Reals,
        row_names: Mapping[str, int] | None = None,
    ) -> None:
        self._units, self._raw, self._standardized = units, raw, standardized
        self._arithmetic = Arithmetic(units)
        labelled: dict[str, list[int]] = {}
        for position, row in enumerate(units.table.rows):
            labelled.setdefault(row.label, []).append(position)
        self._rows = {name: [position] for name, position in (row_names or {}).items()} | labelled
        self._known: dict[str, list[_Reading]] = {}
        with np.errstate(all="ignore"):
            for definition in units.table.definitions:
                self._known[definition.name] = self._readings(definition.expression)

    def evaluate(self, expression: Expression, title: str) -> Reals | None:
        """Return the standardised draws, or warn and return None if they have no meaning."""
        with np.errstate(all="ignore"):
            readings = self._readings(expression)
            results = [self._result(reading) for reading in readings]
            usable = [pair for pair in zip(readings, results, strict=True) if not pair[1].fault]
            if not usable:
                remedy = advice(
                    python="Read it with standardized=False. To compare two standardised values, "
                    'put one on each side, as in hypothesis(fit, "a > b", standardized=True).',
                    command_line="Leave out --standardized to read its raw value.",
                )
                warn(
                    f"{title!r} has no standardised value, and is NaN: {results[0].fault}. {remedy}"
                )
                return None
            reading, result = usable[0]
            if reading.doubtful or any(_differ(result.value, x.value) for _, x in usable[1:]):
                choices = ", ".join(f"{x!r} as in {row!r}" for x, row in sorted(reading.shared))
                remedy = advice(
                    python="For another, give hypothesis() the names of the rows in backticks.",
                    command_line="Leave out --standardized to read its one raw value.",
                )
                warn(
                    f"{title!r} has several standardised values, because a parameter stands in "
                    f"rows with different standard deviations. This one takes {choices}. {remedy}"
                )
        return np.broadcast_to(result.value, len(self._raw))

    def _result(self, reading: _Reading) -> Term:
        """Return a reading's value: by substitution if that is right, else through its units."""
        terms = self._arithmetic.merged(reading.terms)
        if len(reading.levels) > 1 or any(term.needs_units for term in terms):
            return self._arithmetic.result(reading.terms)
        return Term(reading.substituted)

    def _row_reading(self, position: int, row_unit: RowUnit) -> _Reading:
        """Read one row of the table, standardised in one of its units."""
        units, rows = self._units, self._units.table.rows
        shown = self._standardized[:, position]
        # The table may have reflected a factor with a weak marker, so it gives the sign.
        value = np.copysign(self._raw[:, position] * units.multiplier(row_unit.unit), shown)
        causes = [sd for sd, power in row_unit.unit.items() if power > 0]
        moderating = [sd for sd in causes if row_unit.paths or len(units.parts(sd)) > 1]
        term = Term(
            value,
            row_unit.unit,
            moderators=frozenset(part for sd in moderating for part in units.parts(sd)),
            needs_units=units.describes_coefficient(position),
        )
        blocks = [rows[k].block for k in row_unit.paths or [position]]
        places = frozenset([*blocks, *row_unit.paths])
        return _Reading(shown, [term], places, frozenset([units.level(position)]))

    def _name_readings(self, name: str) -> list[_Reading]:
        """Read a label or a row's name in each block and random path where it stands."""
        units, names = self._units, self._units.table.names
        positions = dict.fromkeys(units.random_intercepts.get(k, k) for k in self._rows[name])
        choices = [(k, row_unit) for k in positions for row_unit in units.row_units(k)]
        by_place: dict[object, _Reading] = {}
        for position, row_unit in choices:
            reading = self._row_reading(position, row_unit)
            if len(choices) > 1:
                row = names[row_unit.paths[0] if row_unit.paths else position]
                reading = replace(reading, shared=frozenset([(name, row)]))
            first = by_place.setdefault(reading.places, reading)
            if _differ(first.substituted, reading.substituted):
                by_place[reading.places] = replace(first, doubtful=True)
        return list(by_place.values())

    def _readings(self, expression: Expression) -> list[_Reading]:
        """List the readings of an expression, from those of its parts."""
        match expression:
            case Leaf(token):
                name = token.text
                if token.kind == "number" or (name not in self._known and name not in self._rows):
                    number = evaluate(expression, {})
                    return [_Reading(number, [Term(number)])]
                if name not in self._known:
                    self._known[name] = self._name_readings(name)
                return self._known[name]
            case Negation(_, operand):
                return [
                    replace(x, substituted=-x.substituted, terms=self._arithmetic.negate(x.terms))
                    for x in self._readings(operand)
                ]
            case Chain(_, first, rest):
                readings = self._readings(first)
                for symbol, operand in rest:
                    readings = self._combine(symbol, readings, self._readings(operand))
                return readings
            case Call(token, arguments):
                operands = [self._readings(argument) for argument in arguments]
                if token.text in ("sum", "max", "min"):
                    return functools.reduce(functools.partial(self._combine, token.text), operands)
                return [self._call(token.text, reading) for reading in operands[0]]

    def _call(self, name: str, reading: _Reading) -> _Reading:
        """Apply a function of one argument to a reading."""
        function, arithmetic = NUMPY_FUNCTIONS[name], self._arithmetic
        if name == "abs":
            terms = arithmetic.absolute(reading.terms)
        elif name == "sqrt":
            terms = arithmetic.power(reading.terms, [Term(0.5)])
        else:
            terms = arithmetic.apply(name, function, reading.terms)
        return replace(reading, substituted=function(reading.substituted), terms=terms)

    def _combine(
        self, symbol: str, left: Sequence[_Reading], right: Sequence[_Reading]
    ) -> list[_Reading]:
        """Apply a binary operation to the pairs of readings that lie in the fewest places.

        So a label that groups share is read in the group of the label that it is combined with.
        """
        arithmetic = self._arithmetic
        operations: dict[str, Callable[[Sum, Sum], Sum]] = {
            "+": arithmetic.add,
            "sum": arithmetic.add,
            "-": lambda a, b: arithmetic.add(a, arithmetic.negate(b)),
            "*": arithmetic.multiply,
            "/": lambda a, b: arithmetic.multiply(a, arithmetic.power(b, [Term(-1.0)])),
            "^": arithmetic.power,
            "max": lambda a, b: arithmetic.extreme(a, b, 1),
            "min": lambda a, b: arithmetic.extreme(a, b, -1),
        }
        function = ARITHMETIC.get(symbol) or NUMPY_FUNCTIONS[symbol]
        pairs = list(itertools.product(left, right))
        fewest = min(len(a.places | b.places) for a, b in pairs)
        pairs = [(a, b) for a, b in pairs if len(a.places | b.places) == fewest]
        return [
            _Reading(
                function(a.substituted, b.substituted),
                operations[symbol](a.terms, b.terms),
                a.places | b.places,
                a.levels | b.levels,
                a.shared | b.shared,
                a.doubtful or b.doubtful,
            )
            # One reading for each group is the most that a meaningful expression has.
            for a, b in pairs[:MAX_GROUPS]
        ]
