"""Read the formula of the analysis with which imputations are to be compatible.

It is an lme4 formula, which may also hold arithmetic, polynomials and splines, and whose response
may be `Surv(time, event)`. Each function call is replaced by its text, so that `spec.formula` can
expand the rest. Nothing is evaluated as Python.
"""

from dataclasses import dataclass, field
from typing import Any

from formulae import expr
from formulae.token import Token

from pymlfa.errors import ModelError, UnsupportedError, listing
from pymlfa.spec.expressions import NUMPY_FUNCTIONS, names, parse_expression, quoted
from pymlfa.spec.formula import CATEGORICAL, Term, parse_formula

_READ_BY_FORMULA = ("C", "factor", "as.factor", "offset")
_RESCALING = ("scale", "center", "standardize")
_SPELLED_OUT = {"log2": "log({})/log(2)", "log10": "log({})/log(10)", "log1p": "log(1+{})"}
_DEFAULT_DF = {"poly": 1, "bs": 3, "ns": 1, "cr": 4, "rcs": 5, "s": 5}
_MOST_DF = 20


@dataclass(frozen=True)
class Factor:
    """One of the things that a term multiplies: arithmetic on columns, in some basis."""

    name: str
    expression: str
    basis: str = "linear"
    """Or "categories", or a key of `_DEFAULT_DF`."""
    df: int = 1
    degree: int = 3
    knots: tuple[float, ...] = ()
    """The inner knots of a spline, if they are stated."""

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(x.text for x in names(parse_expression(self.expression))))


@dataclass
class Analysis:
    """The parts of the formula."""

    text: str
    response: str = ""
    """For a Cox model, the column of times."""
    event: str = ""
    is_logged: bool = False
    """Whether the response is written as a logarithm."""
    exposure: str = ""
    terms: list[tuple[Factor, ...]] = field(default_factory=list)
    """All but the intercept, with those of the random slopes."""
    slopes: dict[str, list[tuple[Factor, ...]]] = field(default_factory=dict)
    """The terms whose slopes vary, for each cluster column."""

    @property
    def predictors(self) -> list[str]:
        """The columns on the right-hand side."""
        return list(dict.fromkeys(x for term in self.terms for part in term for x in part.columns))

    @property
    def responses(self) -> list[str]:
        return [name for name in (self.response, self.event) if name]


def parse_analysis(text: object) -> Analysis:
    """Read a formula, or raise an error that says what it may hold."""
    if not isinstance(text, str):
        raise ModelError(f"analysis must be a formula such as 'y ~ x * z', not {text!r:.60}.")
    analysis, calls = Analysis(text), dict[str, Factor]()

    def rewrite(tree: Any) -> Any:
        tree.left, tree.right = _response(tree.left, analysis), _without_calls(tree.right, calls)
        return tree

    def predictors(term: Term) -> tuple[Factor, ...]:
        return tuple(
            Factor(f"C({x.name})", quoted(x.name), "categories")
            if x.function == CATEGORICAL
            else calls.get(x.name) or Factor(x.name, quoted(x.name))
            for x in term
        )

    formula = parse_formula(text, rewrite)
    analysis.response = formula.response
    if len(formula.exposures) > 1:
        raise UnsupportedError("The analysis may have one offset. Multiply the exposures.")
    analysis.exposure = next(iter(formula.exposures), "")
    for group in formula.groups:
        slopes = analysis.slopes.setdefault(":".join(group.cluster), [])
        slopes += [predictors(term) for term in group.terms if term]
    terms = [predictors(term) for term in formula.terms if term]
    analysis.terms = list(dict.fromkeys(sum(analysis.slopes.values(), terms)))
    if both := [name for name in analysis.responses if name in analysis.predictors]:
        raise ModelError(f"{listing(both)} is on both sides of the analysis.")
    return analysis


def _function(node: Any) -> str:
    """Return the name of the function that a node calls, or ""."""
    named = isinstance(node, expr.Call) and isinstance(node.callee, expr.Variable)
    return node.callee.name.lexeme.removeprefix("np.") if named else ""


def _response(node: Any, analysis: Analysis) -> Any:
    """Note a logarithm or an event column in `analysis`, and return the response's own node."""
    function = _function(node)
    if function in ("log", "log2", "log10") and len(node.args) == 1:
        analysis.is_logged = True
        return node.args[0]
    if function == "Surv":
        if len(node.args) != 2 or not isinstance(node.args[1], expr.Variable | expr.QuotedName):
            raise UnsupportedError(
                "A Cox model's response is Surv(time, event), with a column of times that may be "
                "censored on the right, and one that is 1 for an event and 0 otherwise."
            )
        (analysis.event,) = Factor("", _arithmetic(node.args[1])).columns
        return node.args[0]
    return node


def _without_calls(node: Any, calls: dict[str, Factor]) -> Any:
    """Replace each call below a node by a quoted name, under which `calls` describes it."""
    if isinstance(node, expr.Grouping):
        node.expression = _without_calls(node.expression, calls)
    if isinstance(node, expr.Binary):
        node.left = _without_calls(node.left, calls)
    if isinstance(node, expr.Binary | expr.Unary):
        node.right = _without_calls(node.right, calls)
    if not isinstance(node, expr.Call) or _function(node) in _READ_BY_FORMULA:
        return node
    if _function(node) in _DEFAULT_DF:
        predictor = _basis(node)
    else:
        expression = f"({_arithmetic(_without_rescaling(node))})"
        predictor = Factor(f"I{expression}".replace("`", ""), expression)
    calls[predictor.name] = predictor
    return expr.QuotedName(Token("BQNAME", f"`{predictor.name}`"))


def _without_rescaling(node: Any) -> Any:
    """Take off an outermost I() or rescaling, which leaves the model as it is."""
    is_outer = _function(node) in ("I", *_RESCALING) and len(node.args) == 1
    return _without_rescaling(node.args[0]) if is_outer else node


def _arithmetic(node: Any) -> str:
    """Write a node as text for `spec.expressions`."""
    if isinstance(node, expr.Variable) and node.level is None:
        return quoted(node.name.lexeme)
    if isinstance(node, expr.QuotedName):
        return quoted(node.expression.lexeme[1:-1])
    if isinstance(node, expr.Literal) and isinstance(node.value, int | float):
        return repr(node.value)
    if isinstance(node, expr.Grouping):
        return f"({_arithmetic(node.expression)})"
    if isinstance(node, expr.Binary | expr.Unary):
        symbol = node.operator.lexeme.replace("**", "^")
        left = _arithmetic(node.left) if isinstance(node, expr.Binary) else ""
        if symbol in ("+", "-", "*", "/", "^"):
            return f"{left}{symbol}{_arithmetic(node.right)}"
    function = _function(node)
    if function in _RESCALING:
        raise UnsupportedError(
            f"{function}() cannot stand inside other arithmetic, since the mean depends on the "
            "imputations. Leave it out, as in x + I(x^2), or subtract a number."
        )
    if function in ("I", *_SPELLED_OUT, *NUMPY_FUNCTIONS) and node.args:
        inner = ",".join(map(_arithmetic, node.args))
        written = "({})" if function == "I" else f"{function}({{}})"
        return (
            f"({_SPELLED_OUT[function]})".format(inner)
            if function in _SPELLED_OUT
            else written.format(inner)
        )
    known = ["I", "C", "offset", *_DEFAULT_DF, *_SPELLED_OUT, *NUMPY_FUNCTIONS]
    raise UnsupportedError(
        f"The analysis may hold arithmetic and the functions {listing(known, len(known))}. "
        "Add anything else to the data as a column."
    )


def _basis(node: Any) -> Factor:
    """Read a polynomial or a spline, such as `poly(x, 2)` or `ns(x, df=4)`."""
    function = _function(node)
    positional = [x for x in node.args if not isinstance(x, expr.Assign)]
    options = {x.name.name.lexeme: x.value for x in node.args if isinstance(x, expr.Assign)}
    options |= dict(zip(["df"], positional[1:], strict=False))
    if function == "poly":
        # Raw and orthogonal polynomials span the same curves.
        options = {key.replace("degree", "df"): x for key, x in options.items() if key != "raw"}
    knots = getattr(options.get("knots"), "args", [options["knots"]] if "knots" in options else [])
    df, degree = (
        getattr(options[key], "value", None) if key in options else default
        for key, default in (("df", _DEFAULT_DF[function]), ("degree", 3))
    )
    try:
        inner_knots = tuple(sorted(float(_arithmetic(x)) for x in knots))
    except ValueError:
        inner_knots, df = (), None
    if (
        not 1 <= len(positional) <= 2
        or set(options) - {"df", "degree", "knots"}
        or not (isinstance(df, int) and 1 <= df <= _MOST_DF and degree in (1, 2, 3))
    ):
        raise UnsupportedError(
            "Write a polynomial as poly(x, 2), and a spline as ns(x, df=4) or bs(x, degree=2), or "
            f"with knots in c(). It may have at most {_MOST_DF} degrees of freedom."
        )
    expression = _arithmetic(positional[0] if inner_knots else _without_rescaling(positional[0]))
    name = f"{function}({expression}, {list(inner_knots) or df})".replace("`", "")
    return Factor(name, expression, function, df, int(degree), inner_knots)
