"""The exceptions and warnings that pymlfa raises."""

import difflib
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep
_COLLECTED: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)
_ON_COMMAND_LINE = ContextVar("on_command_line", default=False)


class Error(ValueError):
    """A mistake in a model, in its data or in an argument."""


class ModelError(Error):
    """The model or an option cannot be used as written."""


class ModelSyntaxError(ModelError):
    """The model text cannot be read."""


class UnsupportedError(ModelError):
    """The request is understood, and pymlfa cannot fit it."""


class DataError(Error):
    """The data do not suit the model."""


class FitError(Error):
    """An object or a file is not a usable fit."""


class ExportError(Error):
    """Imputations cannot be written where or how they were asked for."""


class StudyError(Error):
    """A study cannot go on, or its checkpoint does not suit it."""


class PymlfaWarning(UserWarning):
    """The base of all warnings here."""


class ModelWarning(PymlfaWarning):
    """The model can be fitted, and may not be what was meant, or a result needs care."""


class DataWarning(PymlfaWarning):
    """Something in the data deserves a look."""


class IdentificationWarning(ModelWarning):
    """The data cannot determine some parameters."""


class ConvergenceWarning(PymlfaWarning):
    """The draws may not represent the posterior."""


class InterruptedWarning(ConvergenceWarning):
    """Ctrl-C cut a fit short."""


class StudyWarning(PymlfaWarning):
    """Some of a study's fits failed or gave warnings."""


def warn(message: str, category: type[PymlfaWarning] = ModelWarning) -> None:
    """Issue a warning that points at the user's own line of code, however deep the call."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(category(message))
    else:
        warnings.warn(message, category, stacklevel=2, skip_file_prefixes=(_PACKAGE_FOLDER,))


@contextmanager
def collecting() -> Iterator[list[Warning]]:
    """Keep this thread's warnings in a list. `warnings.catch_warnings` is not safe in threads."""
    collected: list[Warning] = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


def advice(*, python: str, command_line: str) -> str:
    """Choose the wording of a remedy that takes Python code, which the command line cannot run.

    A remedy that only names an argument needs none: the command line rewrites it as its flag.
    """
    return command_line if _ON_COMMAND_LINE.get() else python


@contextmanager
def on_command_line() -> Iterator[None]:
    """Make `advice` choose its wording for the command line."""
    token = _ON_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _ON_COMMAND_LINE.reset(token)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join the first few items for a message."""
    every = list(items)
    shown = ", ".join(repr(str(x)) if isinstance(x, str) else str(x) for x in every[:most])
    return shown if len(every) <= most else f"{shown} and {len(every) - most} more"


def suggestion(name: str, candidates: Iterable[str]) -> str:
    """Return a sentence that offers the nearest candidate, or nothing if none is near."""
    by_folded = {candidate.casefold(): candidate for candidate in candidates}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""
