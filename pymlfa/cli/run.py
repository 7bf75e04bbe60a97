"""Run a command, and turn its errors and warnings into messages for a terminal."""

import io
import re
import sys
import warnings
from collections.abc import Collection, Sequence

from pymlfa.cli.options import parser
from pymlfa.errors import Error, InterruptedWarning, PymlfaWarning

_INTERRUPTED = 130
_ARGUMENT = re.compile(
    r"""(?<![\w'"`-])(?P<name>[a-z]+_[a-z]+(?= (?:must|and|need))|[a-z_]+(?==(?![~=])))=?"""
    r"""(?:\{'(?P<key>[^']*)': '(?P<entry>[^']*)'\}|(?P<value>True|\d[\d.]*\d|\d|'[^']*'))?"""
)


def main(argv: Sequence[str] | None = None) -> int:
    """Return the exit status."""
    options = parser().parse_args(_with_codes_attached(sys.argv[1:] if argv is None else argv))

    def say(kind: str, message: object) -> None:
        print(f"pymlfa: {kind}: {with_flags(str(message), vars(options))}", file=sys.stderr)

    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console's code page may lack a letter of a column's name.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", PymlfaWarning)
            warnings.simplefilter("error", InterruptedWarning)
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            from pymlfa.cli import commands

            getattr(commands, options.command)(options)
    except (KeyboardInterrupt, InterruptedWarning):
        say("error", "Interrupted.")
        return _INTERRUPTED
    except (Error, OSError) as error:
        say("error", error)
        return 1
    return 0


def _with_codes_attached(arguments: Sequence[str]) -> list[str]:
    """argparse would take -999,-99 for a flag."""
    found: list[str] = []
    for own in arguments:
        if found[-1:] == ["--missing"] and re.match(r"-[\d.]", own):
            found[-1] += f"={own}"
        else:
            found.append(own)
    return found


def with_flags(message: str, options: Collection[str]) -> str:
    """The package's messages name Python arguments, such as sheet= or std_lv=True."""

    def as_flag(found: re.Match[str]) -> str:
        if found["name"] not in options:
            return found[0]
        value = f"{found['key']}={found['entry']}" if found["key"] else found["value"] or ""
        return f"--{found['name'].replace('_', '-')}" + f" {value}" * (value not in ("", "True"))

    message = message.replace("labels=False", "--no-labels")
    return _ARGUMENT.sub(as_flag, message).replace(" (index ", " (counting from 0: ")
