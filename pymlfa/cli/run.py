"""Run a command, and turn its errors and warnings into messages for a terminal."""

import io
import re
import sys
import warnings
from collections.abc import Sequence

from pymlfa.cli.messages import with_flags
from pymlfa.cli.options import parser
from pymlfa.errors import Error, InterruptedWarning, PymlfaWarning, on_command_line

# The shell's exit status after Ctrl-C: 128 plus the number of SIGINT.
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command that `argv` gives, and return its exit status."""
    options = parser().parse_args(_with_codes_attached(sys.argv[1:] if argv is None else argv))

    def say(kind: str, message: object) -> None:
        if isinstance(message, Error | PymlfaWarning):
            message = with_flags(str(message), vars(options))
        print(f"pymlfa: {kind}: {message}", file=sys.stderr)

    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console's code page may lack a letter of a column's name.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), on_command_line():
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
    """Join --missing to a negative value with =, since argparse takes -999,-99 for a flag."""
    joined: list[str] = []
    for argument in arguments:
        if joined[-1:] == ["--missing"] and re.match(r"-[\d.]", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined
