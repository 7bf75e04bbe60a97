"""Check paths, and hold the conventions that reading and writing files share."""

import os
from collections.abc import Collection
from pathlib import Path

from pymlfa.errors import Error, suggestion

type PathLike = str | os.PathLike[str]

# Keys of a frame's `attrs`. They carry the value labels' codes and the columns' descriptions of an
# SPSS or Stata file from `read` to `export`.
CODES = "value_codes"
DESCRIPTIONS = "variable_labels"
# A spreadsheet runs a cell that starts with one of these as a formula.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
LARGEST_EXACT = 2**53
"""Double precision holds every whole number up to this one exactly."""


def unused(name: str, taken: Collection[str]) -> str:
    """Return `name`, with as many underscores added as make it differ from all in `taken`."""
    while name in taken:
        name += "_"
    return name


def for_spreadsheets(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(FORMULA_STARTS) else cell


def as_path(path: PathLike, error: type[Error]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise error(f"The path must be text or a Path, not {type(path).__name__}.")
    return Path(path).expanduser()


def as_source(path: PathLike, error: type[Error]) -> Path:
    """Return the path of an existing file, or raise `error` and suggest a similar name."""
    source, name = as_path(path, error), repr(os.fspath(path))
    if os.path.isdir(source):
        raise error(f"{name} is a folder, not a file.")
    if not os.path.exists(source):
        siblings = os.listdir(source.parent) if os.access(f"{source.parent}/.", os.R_OK) else []
        raise error(f"There is no file {name}.{suggestion(source.name, siblings)}")
    return source


def as_target(path: PathLike, what: str, error: type[Error]) -> Path:
    """Return the absolute path of a file to write, or raise `error` with a message about `what`."""
    target = as_path(path, error).resolve()
    if target.is_dir() or not target.parent.is_dir():
        reason = "it is a folder" if target.is_dir() else "its folder does not exist"
        raise error(f"{what} cannot be saved as {os.fspath(path)!r}: {reason}.")
    return target
