"""The command line. Nothing heavy is imported until the arguments have been read."""

from pymlfa.cli.run import main

__all__ = ["main"]
