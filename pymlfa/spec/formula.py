"""Read an lme4 formula, such as `y ~ x * z + (1 + x | school)`, into its terms.

The `formulae` package parses the text, and this module expands the tree by R's rules (Wilkinson and
Rogers, 1973). Nothing in the formula is evaluated. As in R, a *term* is a product of *factors*, and
a factor here is a column or a function of one, not a latent variable.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from formulae import expr
from formulae.parser import ParseError, Parser
from formulae.scanner import ScanError, Scanner

from pymlfa.errors import ModelSyntaxError, UnsupportedError, listing
from pymlfa.spec.measurement import FUNCTIONS

CATEGORICAL = "C"
_AS_CATEGORIES = (CATEGORICAL, "factor", "as.factor")
_HIGHEST_POWER = 6
_MOST_TERMS = 1000
_EXAMPLE = "'y ~ x + z + (1 + x | school)'"


class Factor(NamedTuple):
    """A column, a function of one, or a product inside I()."""

    name: str
    columns: tuple[str, ...]
    """The columns that are multiplied, with one repeated for a power."""
    function: str = ""


type Term = tuple[Factor, ...]
"""A product of factors. The intercept has none."""


class Group(NamedTuple):
    """A random part, `(terms | cluster)`. With `||` its effects are not `correlated`."""

    cluster: tuple[str, ...]
    terms: list[Term]
    correlated: bool


@dataclass
class Formula:
    """A formula's response, fixed terms, random parts, and the columns in `offset(log())`."""

    response: str
    terms: list[Term] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)
    exposures: list[str] = field(default_factory=list)

    @property
    def factors(self) -> list[Factor]:
        terms = itertools.chain(self.terms, *(group.terms for group in self.groups))
        return list(dict.fromkeys(itertools.chain(*terms)))

    @property
    def predictors(self) -> list[str]:
        return list(dict.fromkeys(name for factor in self.factors for name in factor.columns))


class _Scanner(Scanner):
    """formulae's scanner, extended with R's `^` and lme4's `||`."""

    def scan_token(self) -> None:
        for symbol, kind in (("^", "STAR_STAR"), ("||", "PIPE")):
            if self.code.startswith(symbol, self.current):
                self.current += len(symbol)
                return self.add_token(kind)
        return super().scan_token()


def parse_formula(text: object, rewrite: Callable[[Any], Any] | None = None) -> Formula:
    """Parse and expand a formula, or raise an error that shows how to write one.

    `rewrite` may change formulae's syntax tree before it is expanded.
    """
    if not isinstance(text, str) or not text.strip():
        raise ModelSyntaxError(
            f"The formula comes first, and must be text such as {_EXAMPLE}, not "
            f"{'empty text' if isinstance(text, str) else type(text).__name__}."
        )
    try:
        tree = _parse(text)
        if _operator(tree) != "TILDE":
            raise ModelSyntaxError(f"The formula needs a response and a ~, as in {_EXAMPLE}.")
        tree = rewrite(tree) if rewrite else tree
        formula = Formula(_column(tree.left, "The response"))
        formula.terms = _terms(tree.right, [()], formula)
    except RecursionError:
        raise ModelSyntaxError("The formula is too long, or too deeply nested.") from None
    return formula


def _parse(text: str) -> Any:
    """Return formulae's syntax tree for the text."""
    if text.count("`") % 2:
        raise ModelSyntaxError(f"A backtick is not closed in {text!r}.")
    try:
        parser = Parser(_Scanner(text).scan(add_intercept=False))
        tree = parser.parse()
        if parser.at_end():
            return tree
        cause = f"Something is missing before {parser.peek().lexeme!r}"
    except (ScanError, ParseError) as error:
        cause = str(error).replace("Don't know how to parse ''", "It ends too soon").rstrip(".")
    raise ModelSyntaxError(
        f"The formula {text!r:.200} cannot be read. {cause}. Write it like {_EXAMPLE}, with "
        "backticks around a name that has spaces or symbols."
    )


def _operator(node: Any) -> str:
    """Return the kind of a node's operator, such as "PLUS", or "" if it has none."""
    return node.operator.kind if isinstance(node, expr.Binary | expr.Unary) else ""


def _bare(node: Any) -> Any:
    """Return the node without the brackets around it."""
    return _bare(node.expression) if isinstance(node, expr.Grouping) else node


def _signed(node: Any) -> Iterator[tuple[bool, Any]]:
    """Yield the parts of a sum, each after a flag: True if added, and False if subtracted."""
    if _operator(node) not in ("PLUS", "MINUS"):
        yield True, _bare(node)
        return
    if isinstance(node, expr.Binary):
        yield from _signed(node.left)
    for added, part in _signed(node.right):
        yield added == (_operator(node) == "PLUS"), part


def _terms(node: Any, terms: list[Term], formula: Formula | None = None) -> list[Term]:
    """Add a sum's terms to `terms`, remove those it subtracts, and sort by order as R does.

    Only the top-level sum passes `formula`, which then collects the random parts and offsets.
    """
    for added, part in _signed(node):
        if formula and added and _operator(part) == "PIPE":
            formula.groups += _groups(part)
        elif formula and added and _callee(part) == "offset":
            formula.exposures.append(_exposure(part))
        elif added and _removes_intercept(part):
            terms = _distinct([term for term in terms + _expand(part) if term])
        else:
            intercept = isinstance(part, expr.Literal) and part.value in (0, 1)
            part_terms: list[Term] = [()] if intercept else _expand(part)
            # Adding 0 removes the intercept.
            kept = added != (intercept and not part.value)
            removed = [frozenset(term) for term in part_terms if not kept]
            terms = _distinct([x for x in terms + part_terms if frozenset(x) not in removed])
    return sorted(terms, key=len)


def _removes_intercept(node: Any) -> bool:
    """Return whether a node holds a 0 or -1, which as in R applies outside its brackets too."""
    if _operator(node) in ("COLON", "STAR", "SLASH", "STAR_STAR"):
        return any(_removes_intercept(_bare(side)) for side in (node.left, node.right))
    return _operator(node) in ("PLUS", "MINUS") and () not in _terms(node, [()])


def _distinct(terms: list[Term]) -> list[Term]:
    """Drop repeated terms, and repeated factors within a term: a:b is b:a, and a:a is a."""
    by_factors: dict[frozenset[Factor], Term] = {}
    for term in terms:
        by_factors.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    if len(by_factors) > _MOST_TERMS:
        raise UnsupportedError(f"The formula expands to more than {_MOST_TERMS:,} terms.")
    return list(by_factors.values())


def _expand(node: Any) -> list[Term]:
    """Return a node's terms: a*b is a + b + a:b, a/b is a + a:b, and (a + b)^2 is a*b."""
    node = _bare(node)
    kind = _operator(node)
    if kind in ("PLUS", "MINUS"):
        return _terms(node, [])
    if kind == "PIPE":
        raise ModelSyntaxError(f"A random part must be added as a term, as in {_EXAMPLE}.")
    if kind not in ("COLON", "STAR", "SLASH", "STAR_STAR"):
        return [(_factor(node),)]
    left = _expand(node.left)
    if kind == "STAR_STAR":
        expanded = left
        for _ in range(_power(node) - 1):
            expanded = _distinct(expanded + [a + b for a in expanded for b in left])
        if expanded == left and _power(node) > 1:
            raise ModelSyntaxError("In a formula x^2 means x. For a square write I(x^2).")
        return expanded
    right = _expand(node.right)
    if kind == "SLASH":
        return _distinct(left + [(*itertools.chain(*left), *b) for b in right])
    products = [a + b for a in left for b in right]
    return _distinct(left + right + products if kind == "STAR" else products)


def _power(node: Any) -> int:
    power = getattr(node.right, "value", None)
    if not isinstance(power, int) or not 1 <= power <= _HIGHEST_POWER:
        raise UnsupportedError(f"A power must be a whole number from 1 to {_HIGHEST_POWER}.")
    return power


def _callee(node: Any) -> str:
    """Return the function's name if the node is a call with one argument, and otherwise ""."""
    named = isinstance(node, expr.Call) and isinstance(node.callee, expr.Variable)
    return node.callee.name.lexeme.removeprefix("np.") if named and len(node.args) == 1 else ""


def _column(node: Any, subject: str) -> str:
    """Return the column that a node names. `subject` opens the error if it names none."""
    node = _bare(node)
    if isinstance(node, expr.QuotedName):
        return node.expression.lexeme[1:-1]
    if isinstance(node, expr.Variable) and node.level is None:
        return node.name.lexeme
    raise UnsupportedError(f"{subject} must be the name of one column. Add it to the data.")


def _factor(node: Any) -> Factor:
    function = _callee(node)
    if function == "I":
        text, columns = _product(node.args[0])
        return Factor(f"I({text})", columns)
    if function in (*FUNCTIONS, *_AS_CATEGORIES):
        name = _column(node.args[0], f"The argument of {function}()")
        if function in _AS_CATEGORIES:
            return Factor(name, (name,), CATEGORICAL)
        return Factor(f"{function}({name})", (name,), function)
    if isinstance(node, expr.Call):
        raise UnsupportedError(
            f"A formula has the functions {listing(['I', 'C', 'offset', *FUNCTIONS], 20)}, each "
            "with one argument. Add anything else to the data as a column."
        )
    name = _column(node, "A predictor")
    return Factor(name, (name,))


def _product(node: Any) -> tuple[str, tuple[str, ...]]:
    """Return the text of the product inside I(), and the columns that it multiplies."""
    if _operator(node) not in ("STAR", "STAR_STAR"):
        name = _column(node, "I() holds products and whole powers, and each part")
        return name, (name,)
    text, columns = _product(node.left)
    if _operator(node) == "STAR_STAR":
        return f"{text}{node.operator.lexeme}{_power(node)}", columns * _power(node)
    other, more = _product(node.right)
    return f"{text}*{other}", columns + more


def _exposure(node: Any) -> str:
    """Return the column in `offset(log(column))`."""
    if _callee(node.args[0]) != "log":
        raise UnsupportedError("Write an offset as offset(log(exposure)), or pass offset=.")
    return _column(node.args[0].args[0], "An exposure")


def _groups(node: Any) -> list[Group]:
    """Return the random parts of `terms | clusters`. A nesting such as `a/b` gives two."""
    terms, clusters = _terms(_bare(node.left), [()]), _expand(node.right)
    plain = all(x.columns == (x.name,) for cluster in clusters for x in cluster)
    if not (terms and plain and all(clusters)):
        raise ModelSyntaxError(
            "A random part needs terms before its bar and cluster columns after it, as in "
            "(1 + x | school) or (1 | school/classroom)."
        )
    correlated = node.operator.lexeme == "|"
    return [Group(tuple(x.name for x in cluster), terms, correlated) for cluster in clusters]
