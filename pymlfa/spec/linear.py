"""Recognise an expression that is linear in its labels, and find its weights."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymlfa.spec.expressions import Call, Chain, Expression, Leaf, Negation, evaluate, names


@dataclass(frozen=True)
class Linear:
    """An offset plus a weighted sum of unknowns."""

    weights: dict[Any, float]
    offset: float = 0.0

    def plus(self, other: "Linear", factor: float) -> "Linear":
        """Return self + factor * other, without the weights that cancel to within rounding."""
        weights = dict(self.weights)
        for key, weight in other.weights.items():
            weights[key] = weights.get(key, 0.0) + factor * weight
            if abs(weights[key]) <= 1e-12 * abs(factor * weight) < np.inf:
                del weights[key]
        return Linear(weights, self.offset + factor * other.offset)

    def times(self, factor: float) -> "Linear":
        return Linear({}).plus(self, factor)


def linear_form(expression: Expression, forms: Mapping[str, Linear | None]) -> Linear | None:
    """Return the expression as a linear form, or None if it is not linear.

    `forms` gives each name's form, or None for a definition that is not linear.
    """
    if not any(token.text in forms for token in names(expression)):
        with np.errstate(all="ignore"):
            return Linear({}, float(evaluate(expression, {})))
    match expression:
        case Leaf(token):
            return forms[token.text]
        case Negation(_, operand):
            return _combine(Linear({}), "-", linear_form(operand, forms))
        case Chain(_, first, rest):
            result = linear_form(first, forms)
            for symbol, operand in rest:
                result = _combine(result, symbol, linear_form(operand, forms))
            return result
        case Call():
            return None


def _combine(left: Linear | None, symbol: str, right: Linear | None) -> Linear | None:
    """Return the form of `left symbol right`, or None if that is not linear."""
    if left is None or right is None:
        return None
    if symbol in "+-":
        return left.plus(right, 1.0 if symbol == "+" else -1.0)
    if symbol == "*" and not (left.weights and right.weights):
        return right.times(left.offset) if right.weights else left.times(right.offset)
    if symbol == "/" and not right.weights and right.offset:
        return left.times(1 / right.offset)
    return None
