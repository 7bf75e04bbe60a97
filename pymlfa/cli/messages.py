"""Rewrite the Python arguments that a message names as the command line's flags."""

import ast
import re
from collections.abc import Collection

# These entries of the parsed arguments are not flags.
_POSITIONAL = ("command", "model", "data", "fit")
_QUOTED = r"""'[^'\n]*'|"[^"\n]*\""""
_MESSAGE_TOKEN = re.compile(
    rf"""
    # Left alone: a line of the user's model, anything in quotes, and a function's call.
      ^[ ]{{4}}.* | (?<!\w)(?:{_QUOTED})(?!\w) | \w\([^()\n]*\)
    | (?<![\w.`-])(?P<keyword>[a-z_]+)=(?![~=])
      (?P<value>True|False|-?\d+(?:\.\d+)?(?:e-?\d+)?|{_QUOTED}|\{{[^{{}}]*\}}|\[[^][]*\])?
    # A name with an underscore is no English word, so it needs no = to be an argument.
    | (?<![\w.`-])(?P<bare>[a-z]+(?:_[a-z]+)+)\b(?!\()
    """,
    re.VERBOSE | re.MULTILINE,
)


def with_flags(message: str, options: Collection[str]) -> str:
    """Turn `sheet=` into `--sheet`, and `family={'a': 'ordinal'}` into `--family a=ordinal`.

    `options` are the names in the parsed command. An argument that has no flag among them is
    marked as Python's, so that nobody looks for one.
    """
    flags = {
        name: f"-{name}" if len(name) == 1 else f"--{name.replace('_', '-')}"
        for name in options
        if name not in _POSITIONAL
    }

    def rewrite(token: re.Match[str]) -> str:
        keyword, value = token["keyword"], token["value"]
        if keyword is None:
            return flags.get(token["bare"], token[0])
        if value == "False" and f"no_{keyword}" in flags:
            return flags[f"no_{keyword}"]
        if keyword not in flags:
            return f"{token[0]} (in Python only)"
        return _with_value(flags[keyword], value) if value else flags[keyword]

    return _MESSAGE_TOKEN.sub(rewrite, message).replace(" (index ", " (counting from 0: ")


def _with_value(flag: str, literal: str) -> str:
    """Write a Python literal as the flag takes it. A mapping repeats the flag."""
    try:
        value = ast.literal_eval(literal)
    except (SyntaxError, ValueError):
        return f"{flag} {literal}"
    if isinstance(value, bool):
        return flag if value else f"without {flag}"
    if isinstance(value, dict):
        words = [f"{key}={_joined(entry)}" for key, entry in value.items()]
    else:
        words = [_joined(value)]
    # Double quotes protect spaces and symbols in Windows's shells as well as in the others.
    return " ".join(
        f"{flag} {word}" if re.fullmatch(r"[\w.,=-]*\w", word) else f'{flag} "{word}"'
        for word in words
    )


def _joined(value: object) -> str:
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
