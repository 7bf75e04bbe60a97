"""Read the modifiers of lavaan's syntax, which stand before a term as in `start(1)*a*x`.

They give fixed values, labels, starting values, bounds, priors and random coefficients (`rv()`).
"""

import math
from typing import Literal

from pymlfa.spec.expressions import NUMPY_FUNCTIONS, Call, Expression, Leaf, constant
from pymlfa.spec.limits import MAX_GROUPS
from pymlfa.spec.tokens import Token, compact

type Kind = Literal["fixed", "label", "equal", "start", "lower", "upper", "prior", "rv"]
type Values = tuple[float, ...] | tuple[str, ...]
"""One value for all groups, or one for each. A fixed value of NaN frees the parameter."""

_BARE_CALLS = ("c", "rep", *NUMPY_FUNCTIONS)


def read_modifier(expression: Expression) -> tuple[Kind, Values]:
    """Return the kind and the values of one modifier, the piece before a `*`."""
    if not isinstance(expression, Call) or expression.token.text in _BARE_CALLS:
        return _bare(_per_group(expression))
    token = expression.token
    if token.text == "efa":
        raise token.error('efa() stands before a factor, as in efa("a")*f1 + efa("a")*f2 =~ x1.')
    items = [item for argument in expression.arguments for item in _per_group(argument)]
    match token.text:
        case "fixed":
            return "fixed", tuple(_fixed_value(item) for item in items)
        case "start":
            return "start", tuple(_fixed_value(item) for item in items)
        case "lower" | "upper":
            bounds = tuple(constant(item, allow_infinite=True) for item in items)
            return ("lower", bounds) if token.text == "lower" else ("upper", bounds)
        case "label":
            return "label", tuple(_text(item) for item in items)
        case "equal":
            return "equal", tuple(compact(_text(item)) for item in items)
        case "prior":
            return "prior", tuple(_text(item) for item in items)
        case "rv":
            if len(items) > 1 or not _text(items[0]):
                raise token.error('rv() takes one name, as in rv("s").')
            return "rv", (_text(items[0]),)
    raise token.error(
        f"Unknown modifier {token.text}(). The modifiers are c, equal, fixed, label, lower, prior, "
        "rep, rv, start and upper."
    )


def read_efa_block(expression: Expression) -> str:
    """Return the name in `efa("name")`, the one modifier that stands on the left of a relation."""
    if not isinstance(expression, Call) or expression.token.text != "efa":
        raise expression.token.error("A modifier belongs before a term on the right-hand side.")
    if len(expression.arguments) != 1 or not (name := _text(expression.arguments[0])):
        raise expression.token.error('efa() takes one name, as in efa("block").')
    return name


def read_start(expression: Expression) -> Values:
    """Return the starting values in the piece before a `?`, lavaan's short form of `start()`."""
    return tuple(_fixed_value(item) for item in _per_group(expression))


def _per_group(expression: Expression) -> tuple[Expression, ...]:
    """Return the entries of `c()` and `rep()`, flattened as in R. Anything else is one entry."""
    if not isinstance(expression, Call) or expression.token.text not in ("c", "rep"):
        return (expression,)
    if expression.token.text == "c":
        return tuple(item for argument in expression.arguments for item in _per_group(argument))
    times = constant(expression.arguments[1]) if len(expression.arguments) == 2 else 0.0
    items = _per_group(expression.arguments[0])
    if times % 1 or not 1 <= times * len(items) <= MAX_GROUPS:
        raise expression.token.error(
            'rep() takes an entry and a whole number of times, as in rep("a", 2), and gives one '
            f"entry for each of at most {MAX_GROUPS} groups."
        )
    return items * int(times)


def _bare(items: tuple[Expression, ...]) -> tuple[Kind, Values]:
    """Read a modifier without a function's name: labels if all are names, else fixed values."""
    labels = [_is_label(item) for item in items]
    if all(labels):
        return "label", tuple(_text(item) for item in items)
    if any(labels):
        raise items[0].token.error(
            "c() mixes labels with values or NA, which versions of lavaan read differently. "
            "Give them apart, as in c(NA, 1)*x + c(a, b)*x."
        )
    return "fixed", tuple(_fixed_value(item) for item in items)


def _is_na(token: Token) -> bool:
    return token.kind == "name" and token.text == "NA"


def _is_label(item: Expression) -> bool:
    return isinstance(item, Leaf) and item.token.kind != "number" and not _is_na(item.token)


def _fixed_value(item: Expression) -> float:
    """Return the number, or NaN for `NA`."""
    return math.nan if isinstance(item, Leaf) and _is_na(item.token) else constant(item)


def _text(item: Expression) -> str:
    if not _is_label(item):
        raise item.token.error("Expected text in quotes.")
    return item.token.text
