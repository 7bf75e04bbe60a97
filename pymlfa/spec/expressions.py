"""Parse and evaluate the arithmetic in model text, as in definitions, constraints and modifiers.

A recursive-descent parser builds a tree with R's precedence: sums, then products, then signs, then
powers. `evaluate` computes that tree for numbers, arrays or tensors. No text is ever handed to
Python's `eval`.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pymlfa.errors import UnsupportedError, listing
from pymlfa.spec.limits import MAX_NESTING
from pymlfa.spec.tokens import Cursor, Token, statements

type Functions = Mapping[str, Callable[..., Any]]

NUMPY_FUNCTIONS: Functions = {
    "abs": np.abs,
    "atanh": np.arctanh,
    "exp": np.exp,
    "log": np.log,
    "max": np.maximum,
    "min": np.minimum,
    "plogis": special.expit,
    "pnorm": special.ndtr,
    "qlogis": special.logit,
    "qnorm": special.ndtri,
    "sqrt": np.sqrt,
    "sum": np.add,
    "tanh": np.tanh,
}
CONSTANTS = {"pi": math.pi, "Inf": math.inf}
_VARIADIC = frozenset({"max", "min", "sum"})
ARITHMETIC = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}


@dataclass(frozen=True)
class Leaf:
    """A number, a name or a string."""

    token: Token


@dataclass(frozen=True)
class Call:
    token: Token
    arguments: tuple["Expression", ...]


@dataclass(frozen=True)
class Negation:
    token: Token
    operand: "Expression"


@dataclass(frozen=True)
class Chain:
    """`first`, then each (operator, operand) of `rest`, applied from left to right.

    It is flat so that a long sum does not nest.
    """

    token: Token
    first: "Expression"
    rest: tuple[tuple[str, "Expression"], ...]


type Expression = Leaf | Call | Negation | Chain


def parse_expression(text: str) -> Expression:
    """Read text that holds exactly one expression."""
    cursors = statements(text)
    if len(cursors) != 1:
        raise UnsupportedError(f"Expected one expression, and found {text!r}.")
    expression = read_sum(cursors[0])
    cursors[0].expect_end("an operator")
    return expression


def read_sum(cursor: Cursor, depth: int = 0) -> Expression:
    """Read a whole expression. `depth` counts the nesting so far."""
    return _read_chain(cursor, ("+", "-"), lambda: read_product(cursor, ("*", "/"), depth))


def read_product(cursor: Cursor, symbols: tuple[str, ...], depth: int = 0) -> Expression:
    """Read signed powers joined by the operators in `symbols`."""
    return _read_chain(cursor, symbols, lambda: _read_signed(cursor, depth))


def _read_chain(
    cursor: Cursor, symbols: tuple[str, ...], read: Callable[[], Expression]
) -> Expression:
    first, rest = read(), []
    while symbol := cursor.accept(*symbols):
        rest.append((symbol.text, read()))
    return Chain(first.token, first, tuple(rest)) if rest else first


def _read_signed(cursor: Cursor, depth: int) -> Expression:
    """Read an atom with any signs before it and any power after it."""
    if depth > MAX_NESTING:
        raise cursor.next.error(f"The expression is nested beyond the limit of {MAX_NESTING}.")
    if sign := cursor.accept("-", "+"):
        operand = _read_signed(cursor, depth + 1)
        return Negation(sign, operand) if sign.text == "-" else operand
    base = _read_atom(cursor, depth)
    if cursor.accept("^"):
        return Chain(base.token, base, (("^", _read_signed(cursor, depth + 1)),))
    return base


def _read_atom(cursor: Cursor, depth: int) -> Expression:
    """Read a number, a name, a string, a function call or an expression in brackets."""
    if cursor.accept("("):
        inner = read_sum(cursor, depth + 1)
        cursor.expect(")")
        return inner
    if cursor.next.kind not in ("name", "quoted", "number", "string"):
        raise cursor.unexpected("a name or a number")
    token = cursor.take()
    if token.kind != "name" or not cursor.accept("("):
        return Leaf(token)
    arguments = [read_sum(cursor, depth + 1)]
    while cursor.accept(","):
        arguments.append(read_sum(cursor, depth + 1))
    cursor.expect(")")
    return Call(token, tuple(arguments))


def parts(expression: Expression) -> Iterator[Expression]:
    """Yield an expression, and then every expression inside it from left to right."""
    yield expression
    match expression:
        case Negation(_, operand):
            yield from parts(operand)
        case Chain(_, first, rest):
            for operand in (first, *(operand for _, operand in rest)):
                yield from parts(operand)
        case Call(_, arguments):
            for argument in arguments:
                yield from parts(argument)


def names(expression: Expression) -> Iterator[Token]:
    """Yield the names that an expression reads, and refuse what cannot be computed."""
    for part in parts(expression):
        token = part.token
        if isinstance(part, Leaf) and token.kind == "string":
            raise token.error("Text in quotes cannot be used in arithmetic.")
        if isinstance(part, Leaf) and token.kind != "number":
            yield token
        if isinstance(part, Call) and token.text not in NUMPY_FUNCTIONS:
            known = listing(NUMPY_FUNCTIONS, most=len(NUMPY_FUNCTIONS))
            message = f"The function {token.text}() is not supported. Use one of {known}."
            raise UnsupportedError(token.place.point(message))
        if isinstance(part, Call) and len(part.arguments) > 1 and token.text not in _VARIADIC:
            raise token.error(f"{token.text}() takes one argument.")


def evaluate(
    expression: Expression, values: Mapping[str, Any], functions: Functions = NUMPY_FUNCTIONS
) -> Any:
    """Compute an expression whose `names` are all in `values` or `CONSTANTS`."""
    match expression:
        case Leaf(token):
            if token.kind == "number":
                return np.float64(token.text)
            return values[token.text] if token.text in values else np.float64(CONSTANTS[token.text])
        case Negation(_, operand):
            return -evaluate(operand, values, functions)
        case Chain(_, first, rest):
            result = evaluate(first, values, functions)
            for symbol, operand in rest:
                result = ARITHMETIC[symbol](result, evaluate(operand, values, functions))
            return result
        case Call(token, arguments):
            function = functions[token.text]
            operands = [evaluate(argument, values, functions) for argument in arguments]
            if token.text in _VARIADIC:
                return functools.reduce(function, operands)
            return function(*operands)


def constant(expression: Expression, *, allow_infinite: bool = False) -> float:
    """Compute an expression that may hold numbers only."""
    for token in names(expression):
        if token.text not in CONSTANTS:
            raise token.error(f"Expected a number, and found the name {token.text!r}.")
    with np.errstate(all="ignore"):
        value = float(evaluate(expression, {}))
    if math.isnan(value) or (math.isinf(value) and not allow_infinite):
        raise expression.token.error("This value is not a finite number.")
    return value


def quoted(name: str) -> str:
    """Write a name in backticks, inside which it may hold any character."""
    return "`" + name.replace("`", "``") + "`"


def render(tokens: list[Token]) -> str:
    """Write tokens back as text that parses to the same tokens."""
    return "".join(quoted(x.text) if x.kind == "quoted" else x.text for x in tokens)
