"""Split model text into statements of tokens, which keep their places for error messages."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, cast

from pymlfa.errors import ModelError, ModelSyntaxError
from pymlfa.spec.limits import MAX_NESTING, MAX_TEXT_LENGTH

type Kind = Literal["name", "quoted", "number", "string", "symbol", "header", "end"]

RELATIONS = frozenset({"=~", "~", "~~", "<~", "~*~", "|", "|~", "%"})
COMPARISONS = ("==", "<", ">", "<=", ">=")
_CONTINUATIONS = RELATIONS | {"+", "-", "*"}
"""A line that ends or starts with one of these continues a statement, as in lavaan."""
_EXCERPT_WIDTH = 100
# Text copied from a PDF or a word processor has these in place of the plain characters.
_TYPOGRAPHY = str.maketrans("\u02dc\u223c\u2212\u201c\u201d", '~~-""')

_TOKEN = re.compile(
    r"""
      (?P<skip>[\s\ufeff\u200b]+ | [#!].*)
    | (?P<number>(?:[0-9]+\.?[0-9]* | \.[0-9]+)(?:[eE][+-]?[0-9]+)?(?![\w.]))
    | (?P<name>(?:[^\W\d] | \.)[\w.\u0300-\u036f]*)
    | (?P<quoted>`(?:[^`]|``)+`)
    | (?P<string>"[^"]*" | '[^']*')
    | (?P<symbol>~\s*\*\s*~ | [=~<|:]\s*~ | [:=<>]\s*= | \*\* | [-+*/^()~|%<>?:,;])
    """,
    re.VERBOSE,
)
_HEADER = re.compile(
    r"(?P<kind>group|level|block|class)\s*:(?!\s*[=~])\s*"
    r"""(?P<value>`[^`]*`|"[^"]*"|'[^']*'|[^;#!~=`"']*+)\s*(?=$|[;#!])""",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Place:
    """A position in the model text."""

    line: int
    column: int
    source: str
    """The whole line."""

    def point(self, message: str) -> str:
        """Return the message, followed by the line of text with a caret under this place."""
        start = max(0, self.column - _EXCERPT_WIDTH // 2)
        excerpt = self.source[start : start + _EXCERPT_WIDTH].replace("\t", " ")
        caret = " " * (self.column - start) + "^"
        return f"{message}\nOn line {self.line}:\n    {excerpt}\n    {caret}"


def located(place: Place | None, message: str) -> str:
    """Return the message with the line that it is about, if the model came from text."""
    return place.point(message) if place else message


@dataclass(frozen=True)
class Token:
    kind: Kind
    text: str
    place: Place

    def is_symbol(self, *symbols: str) -> bool:
        return self.kind == "symbol" and self.text in symbols

    def error(self, message: str) -> ModelSyntaxError:
        """Return a syntax error that points at this token."""
        return ModelSyntaxError(self.place.point(message))


class Cursor:
    """A reading position in the tokens of one statement, which finish with an "end" token."""

    def __init__(self, tokens: list[Token], end: Place) -> None:
        self.tokens = [*tokens, Token("end", "", end)]
        self.position = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self) -> Token:
        """Return the next token and move past it, unless it is the end."""
        token = self.next
        self.position += token.kind != "end"
        return token

    def accept(self, *symbols: str) -> Token | None:
        """Take the next token if it is one of these symbols, and otherwise return None."""
        return self.take() if self.next.is_symbol(*symbols) else None

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            raise self.unexpected(repr(symbol))

    def expect_end(self, wanted: str) -> None:
        if self.next.kind != "end":
            raise self.unexpected(wanted)

    def unexpected(self, wanted: str) -> ModelSyntaxError:
        actual = "the end of the statement" if self.next.kind == "end" else repr(self.next.text)
        return self.next.error(f"Expected {wanted}, and found {actual}.")


def statements(text: str) -> list[Cursor]:
    """Split text at newlines and semicolons, and join the lines that continue each other."""
    if len(text) > MAX_TEXT_LENGTH:
        raise ModelError(
            f"The model text has {len(text):,} characters; the limit is {MAX_TEXT_LENGTH:,}."
        )
    finished: list[Cursor] = []
    current: list[Token] = []
    end = Place(1, 0, "")
    opened: list[Token] = []
    for token, token_end in _tokens(text):
        separator = token.is_symbol(";")
        if current and (separator or (not opened and _begins_statement(current[-1], token))):
            finished.append(Cursor(current, end))
            current = []
        if token.is_symbol("("):
            opened.append(token)
            if len(opened) > MAX_NESTING:
                raise token.error(f"Brackets are nested beyond the limit of {MAX_NESTING}.")
        elif token.is_symbol(")") and opened:
            opened.pop()
        if not separator:
            current.append(token)
            end = token_end
    if opened:
        raise opened[0].error("This bracket is never closed.")
    return [*finished, Cursor(current, end)] if current else finished


def _begins_statement(previous: Token, token: Token) -> bool:
    if "header" in (previous.kind, token.kind):
        return True
    return token.place.line > previous.place.line and not (
        previous.is_symbol(*_CONTINUATIONS) or token.is_symbol(*_CONTINUATIONS)
    )


def _tokens(text: str) -> Iterator[tuple[Token, Place]]:
    """Yield each token with the place just after it."""
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), start=1):
        column, at_start, plain = 0, True, line.translate(_TYPOGRAPHY)
        while column < len(line):
            place = Place(number, column, line)
            match = (at_start and _HEADER.match(line, column)) or _TOKEN.match(plain, column)
            if not at_start and re.match(r"!=(?!=)", line[column : column + 3]):
                raise ModelSyntaxError(
                    place.point("'!=' is no operator, and '!' starts a comment.")
                )
            if not match:
                raise ModelSyntaxError(place.point(_why_unreadable(line[column])))
            column = match.end()
            if match.lastgroup != "skip":
                token = _token(match, place)
                at_start = token.is_symbol(";")
                yield token, Place(number, column, line)


def _token(match: re.Match[str], place: Place) -> Token:
    """Build a token from a match, without its quotes or the spaces inside an operator."""
    if match.re is _HEADER:
        value = match["value"].strip().strip("`\"'")
        return Token("header", f"{match['kind'].lower()}:{value}", place)
    kind, text = cast(Kind, match.lastgroup), match[0]
    if kind == "quoted":
        text = place.source[match.start() + 1 : match.end() - 1].replace("``", "`")
    elif kind == "string":
        text = text[1:-1]
    elif kind == "symbol":
        text = "".join(text.split()).replace("**", "^")
    return Token(kind, text, place)


def _why_unreadable(character: str) -> str:
    if character in "`\"'":
        return "This quote is empty or never closed."
    if character.isdigit():
        return "A name cannot start with a digit. Put it in backticks, or write '*' after a value."
    if character == "=":
        return "'=' is no operator. Use '=~' for loadings, '==' for equality or ':=' to define."
    return f"Unexpected character {character!r}. Put a name that holds it in backticks."


def compact(name: str) -> str:
    """Return a parameter's name as it is compared: no spaces or backticks, and `<~` as `~`."""
    return "".join(name.replace("`", "").split()).replace("<~", "~")
