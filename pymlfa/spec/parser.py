"""Parse lavaan's model syntax (Rosseel, 2012) into a `Program`, the list of what the text says.

A statement is a `group:` or `level:` header, a relation such as `f =~ x1 + a*x2`, a constraint or a
definition. Each `_read_*` function consumes its part from a cursor over the statement's tokens. No
default is applied here, and no name is compared with the data.
"""

import os
import re
from collections.abc import Sequence
from dataclasses import replace

from pymlfa.decoding import decode
from pymlfa.errors import ModelError, ModelSyntaxError, UnsupportedError, advice
from pymlfa.families.registry import FAMILY_PARAMETERS
from pymlfa.files import as_source
from pymlfa.spec.expressions import Call, Expression, Leaf, read_product, read_sum, render
from pymlfa.spec.limits import MAX_LAG, MAX_PARTS, MAX_ROWS
from pymlfa.spec.modifiers import Kind, Values, read_efa_block, read_modifier, read_start
from pymlfa.spec.program import Constraint, Definition, Program, Section, Term
from pymlfa.spec.table import AUXILIARY, LOG_VARIANCE
from pymlfa.spec.tokens import COMPARISONS, RELATIONS, Cursor, Token, statements

type Syntax = str | Sequence[str] | os.PathLike[str]

_FILE_NAME = re.compile(r"\.(txt|lav|lavaan|model|inp)$")
_REFUSED = {
    "~*~": "Scale factors (~*~) are not supported: categorical items have the theta "
    "parameterisation. Free or fix the residual variance instead, as in u ~~ NA*u.",
    "|~": "Instruments (|~) are not supported. Write the instrument's regression and the residual "
    "covariance.",
    "%": "Group weights (%) are not supported.",
    ":~": "Parameters that vary by row (:~) are not supported.",
}


def model_text(syntax: Syntax) -> str:
    """Return the model as one string, given text, a list of lines or the `Path` of a file."""
    if isinstance(syntax, os.PathLike):
        source = as_source(syntax, ModelError)
        syntax = decode(source.read_bytes(), repr(source.name), ModelError, "Save it as UTF-8.")
    if isinstance(syntax, list | tuple) and all(isinstance(line, str) for line in syntax):
        syntax = "\n".join(syntax)
    if not isinstance(syntax, str):
        raise ModelError(
            f"The model must be text, a list of lines or a Path, not {type(syntax).__name__}. "
            "It comes first, and the data second."
        )
    return syntax


def parse(syntax: Syntax) -> Program:
    program = Program()
    for cursor in statements(model_text(syntax)):
        _read_statement(cursor, program)
    if not any(section.terms for section in program.sections):
        raise ModelSyntaxError("The model is empty: it needs a statement such as 'f =~ x1 + x2'.")
    return program


def _read_statement(cursor: Cursor, program: Program) -> None:
    if cursor.next.kind == "header":
        _open_section(cursor.next, program)
        return
    if [token.text for token in cursor.tokens[:2]] == ["new", "("]:
        _read_auxiliaries(cursor, program)
        return
    operators = (*RELATIONS, *COMPARISONS, ":=", ":~")
    operator = next((token for token in cursor.tokens if token.is_symbol(*operators)), None)
    if operator is None:
        hint = ""
        if any(_FILE_NAME.search(token.text) for token in cursor.tokens):
            hint = advice(python=" To name a file, pass a pathlib.Path.", command_line="")
        raise cursor.next.error(f"This statement has no operator, such as =~, ~, ~~ or :=.{hint}")
    if operator.text in _REFUSED:
        raise UnsupportedError(operator.place.point(_REFUSED[operator.text]))
    if operator.text == ":=":
        _read_definition(cursor, program)
    elif operator.text in COMPARISONS:
        left, left_text = _read_side(cursor)
        cursor.expect(operator.text)
        right, right_text = _read_side(cursor)
        program.constraints.append(
            Constraint(left, operator.text[0], right, operator.place, (left_text, right_text))
        )
    else:
        _read_relation(cursor, operator.text, program)
    cursor.expect_end("'+' or the end of the statement")


def _open_section(header: Token, program: Program) -> None:
    """Start a new section at a header. A level stays inside the current group."""
    kind, value = header.text.split(":", 1)
    if kind not in ("group", "level"):
        raise UnsupportedError(
            header.place.point(f"'{kind}:' blocks are not supported. Use 'group:' or 'level:'.")
        )
    if not value:
        raise header.error(f"'{kind}:' needs a name or a number.")
    previous = program.sections[-1] if program.sections else Section()
    if kind == "level":
        if previous.group is not None and previous.level is None and not previous.terms:
            program.sections.pop()
        program.sections.append(Section(previous.group, value, place=header.place))
    elif previous.group is None and previous.level is not None:
        raise header.error("Levels go inside groups: write 'group:' first, then its levels.")
    else:
        program.sections.append(Section(value, place=header.place))


def _read_definition(cursor: Cursor, program: Program) -> None:
    name = _read_name(cursor, program)
    cursor.expect(":=")
    expression, text = _read_side(cursor)
    program.definitions.append(Definition(name.text, text, expression))


def _read_side(cursor: Cursor) -> tuple[Expression, str]:
    """Read an expression, and return its text too."""
    start = cursor.position
    expression = read_sum(cursor)
    return expression, render(cursor.tokens[start : cursor.position])


def _read_auxiliaries(cursor: Cursor, program: Program) -> None:
    """Read `new(a, start(1)*b)`. Each name is its parameter's label."""
    cursor.take()
    cursor.expect("(")
    while True:
        name, modifiers = _read_right(cursor, AUXILIARY, program)
        if name.kind == "number" or modifiers.keys() & {"label", "equal", "rv"}:
            raise name.error("new() takes names, as in new(a, start(0.5)*b). Each is a label.")
        modifiers["label"] = (name.text,)
        program.auxiliaries.append(Term(name.text, AUXILIARY, "", modifiers, place=name.place))
        if not cursor.accept(","):
            break
    cursor.expect(")")
    cursor.expect_end("the end of the statement")


def _read_relation(cursor: Cursor, op: str, program: Program) -> None:
    """Read `a + b op c + d`, and add a term for each pair of a left and a right name."""
    with_blocks = [_read_left(cursor, op, program)]
    while cursor.accept("+"):
        with_blocks.append(_read_left(cursor, op, program))
    left = [name for name, _ in with_blocks]
    cursor.expect(op)
    if op == "~" and _starts_log_variance(cursor):
        cursor.take()
        op = LOG_VARIANCE
    right = [_read_right(cursor, op, program)]
    while cursor.accept("+"):
        right.append(_read_right(cursor, op, program))
    if cursor.next.is_symbol("-"):
        raise cursor.next.error("A term cannot be subtracted. For a negative value write + -1*x.")
    if not program.sections:
        program.sections.append(Section(place=left[0].place))
    if len(left) * len(right) + sum(len(s.terms) for s in program.sections) > MAX_ROWS:
        raise ModelError(left[0].place.point(f"The model passes the limit of {MAX_ROWS:,} rows."))
    for number, (name, block) in enumerate(with_blocks, start=1):
        suffix = f".{number}" if block and len(left) > 1 else ""
        program.sections[-1].terms += [
            replace(term, efa=block)
            for target, modifiers in right
            for term in _with_random_variance(
                _term(name, op, target, _with_suffix(modifiers, suffix))
            )
        ]
    if op == "<~":
        # A composite is a latent variable without indicators, as if `c =~ 0` were written.
        program.sections[-1].terms += [
            Term(name.text, "=~", name.text, {"fixed": (0.0,)}, implied=True) for name in left
        ]


def _starts_log_variance(cursor: Cursor) -> bool:
    """Say whether `logvar` and a term follow. On its own, that word may be a column's name."""
    if (cursor.next.kind, cursor.next.text) != ("name", "logvar"):
        return False
    after = cursor.tokens[cursor.position + 1]
    return after.kind in ("name", "quoted", "number", "string") or after.is_symbol("(", "-")


def _with_random_variance(term: Term) -> list[Term]:
    """Write `y ~~ rv("v")*y` as the variance, and a term for the random part of its logarithm."""
    if term.op != "~~" or term.lhs != term.rhs or not term.random:
        return [term]
    others = dict(term.modifiers)
    random = replace(term, op=LOG_VARIANCE, rhs="", modifiers={"rv": others.pop("rv")})
    return [replace(term, modifiers=others), random]


def _with_suffix(modifiers: dict[Kind, Values], suffix: str) -> dict[Kind, Values]:
    """Number a label that several exploratory factors share, since each needs its own."""
    if not suffix or "label" not in modifiers:
        return modifiers
    return modifiers | {"label": tuple(x and f"{x}{suffix}" for x in map(str, modifiers["label"]))}


def _read_left(cursor: Cursor, op: str, program: Program) -> tuple[Token, str]:
    """Read one name on the left of a relation, and return it with its EFA block or ""."""
    start = cursor.position
    piece = read_product(cursor, ())
    if not cursor.accept("*"):
        cursor.position = start
        return _read_name(cursor, program), ""
    block = read_efa_block(piece)
    if op != "=~":
        raise piece.token.error("efa() belongs only where the factor is defined, before =~.")
    return _read_name(cursor, program), block


def _read_name(cursor: Cursor, program: Program) -> Token:
    if cursor.next.kind not in ("name", "quoted"):
        raise cursor.unexpected("a name")
    return _join_spaced(cursor.take(), cursor, program)


def _join_spaced(first: Token, cursor: Cursor, program: Program) -> Token:
    """Read `my factor` as `myfactor`, as lavaan does."""
    text = first.text
    while first.kind == "name" and cursor.next.kind in ("name", "number"):
        text += cursor.take().text
    if text != first.text:
        program.notices.append(
            first.place.point(f"The spaces in this name are ignored: it is read as {text!r}.")
        )
    return replace(first, text=text)


def _read_right(cursor: Cursor, op: str, program: Program) -> tuple[Token, dict[Kind, Values]]:
    """Read one name on the right of a relation, and return it with its modifiers."""
    modifiers: dict[Kind, Values] = {}
    while True:
        piece = read_product(cursor, ("/",))
        joint = cursor.accept("*", "?")
        if joint is None:
            return _read_target(piece, cursor, op, program), modifiers
        kind: Kind
        kind, values = ("start", read_start(piece)) if joint.text == "?" else read_modifier(piece)
        if kind in modifiers:
            if kind == "fixed":
                raise piece.token.error("A term takes one value. Put a product in brackets.")
            program.notices.append(piece.token.place.point(f"This {kind} replaces the first."))
        modifiers[kind] = values


def _read_target(piece: Expression, cursor: Cursor, op: str, program: Program) -> Token:
    """Return the name or number that ends a term. A product `a:b` is returned as one name."""
    token = piece.token
    if isinstance(piece, Call) and token.text == "lag":
        token = _read_lag(piece, op, program)
    elif not isinstance(piece, Leaf) or token.kind == "string":
        if token.is_symbol("-"):
            raise token.error(
                "A term cannot be subtracted. Write -1*x for a value, or y ~ 0 for no intercept."
            )
        raise token.error("Expected the name of a variable. A modifier needs '*' and a name.")
    if token.kind == "number":
        return token
    token = _join_spaced(token, cursor, program)
    parts = [token.text]
    while colon := cursor.accept(":"):
        if [x.text for x in cursor.tokens[cursor.position :][:2]] == ["lag", "("]:
            parts.append(_read_lag(read_product(cursor, ()), op, program).text)
        else:
            parts.append(_read_name(cursor, program).text)
        if op != "~" or len(parts) > MAX_PARTS:
            message = f"A product joins 2 to {MAX_PARTS} predictors in a regression, as in y ~ a:b."
            message += " For a log variance, add it to the data as a column." * (op == LOG_VARIANCE)
            raise UnsupportedError(colon.place.point(message))
    if len(parts) > 1:
        program.products[":".join(parts)] = tuple(parts)
    return replace(token, text=":".join(parts))


def _read_lag(call: Expression, op: str, program: Program) -> Token:
    """Read `lag(y)` or `lag(y, 2)`, and return it as one name."""
    if op != "~":
        raise call.token.error("lag() belongs on the right of a regression, as in y ~ lag(y).")
    arguments = call.arguments if isinstance(call, Call) else ()
    tokens = [x.token for x in arguments if isinstance(x, Leaf)]
    kinds = [x.kind.replace("quoted", "name") for x in tokens]
    order = float(tokens[1].text) if kinds == ["name", "number"] else float(kinds == ["name"])
    if len(tokens) < len(arguments) or order not in range(1, MAX_LAG + 1):
        raise call.token.error(
            f"lag() takes a variable and an order from 1 to {MAX_LAG}, as in lag(y) or lag(y, 2)."
        )
    name = lag_name(tokens[0].text, int(order))
    program.lags[name] = tokens[0].text, int(order)
    return replace(call.token, text=name)


def lag_name(variable: str, order: int) -> str:
    return f"lag({variable})" if order == 1 else f"lag({variable}, {order})"


def _term(name: Token, op: str, target: Token, modifiers: dict[Kind, Values]) -> Term:
    """Build one term, in the table's operators for `~ 1`, `~ 0`, `=~ 0`, `<~` and `| disp`."""
    term = Term(name.text, op, target.text, modifiers, name.place, target.place)
    if op == "|" and f"~{target.text}" in FAMILY_PARAMETERS:
        return replace(term, op=f"~{target.text}", rhs="")
    if target.kind != "number":
        if name.text == target.text and op not in ("~~", "|") and modifiers.get("fixed") != (0.0,):
            role = {"=~": "an indicator of", "<~": "a cause of"}.get(op, "regressed on")
            raise target.error(f"{name.text!r} cannot be {role} itself.")
        return replace(term, op="~", weight=True) if op == "<~" else term
    number = float(target.text)
    if op == LOG_VARIANCE:
        raise target.error(
            f"A log variance has no intercept: {name.text} ~~ {name.text} is the variance where "
            "its covariates are 0."
        )
    if op == "~" and number == 1:
        return replace(term, op="~1", rhs="")
    if op == "~" and number == 0 and not modifiers:
        return replace(term, op="~1", rhs="", modifiers={"fixed": (0.0,)})
    if op == "=~" and number == 0 and not modifiers:
        # lavaan's spelling of a factor without indicators: it loads on itself with 0.
        return replace(term, rhs=name.text, modifiers={"fixed": (0.0,)})
    raise target.error("Expected the name of a variable. To fix a value write it before '*'.")
