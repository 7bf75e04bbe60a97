"""Check and hold the arguments of `read` that describe a file."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real

from pymlfa.arguments import count
from pymlfa.errors import DataError, ModelError, suggestion

type Code = str | float
type Missing = Code | Iterable[Code] | Mapping[str, Code | Iterable[Code]] | None


@dataclass(frozen=True)
class Options:
    """The checked arguments of `read`, which every step of reading receives."""

    file: str
    """The file's name in quotes, as messages show it."""
    names: list[str]
    header: int | None
    """The header's line number, 0 if there is no header, or None if it is to be detected."""
    skip: list[int]
    fill: bool
    decimal: str | None
    missing: dict[str | None, list[str]]
    """The missing-value codes by column. The key None holds the codes for all columns."""
    text: list[str]

    def codes(self, column: str) -> list[str]:
        """Return the missing-value codes that apply to a column."""
        return self.missing.get(None, []) + self.missing.get(column, [])

    def all_codes(self) -> set[str]:
        """Return the missing-value codes that apply to any column."""
        return {code for codes in self.missing.values() for code in codes}

    def check_columns(self, columns: list[str]) -> None:
        """Raise a `DataError` if `missing` or `text` names a column that the file lacks."""
        for argument, given in (("missing", self.missing), ("text", self.text)):
            for name in (name for name in given if name is not None and name not in columns):
                raise DataError(
                    f"{argument}= names {name!r}, which is no column of {self.file}."
                    f"{suggestion(name, columns)}"
                )


def missing_codes(missing: Missing) -> dict[str | None, list[str]]:
    """Return the `missing` argument as codes in text form by column, with None for all columns."""
    by_column = missing if isinstance(missing, Mapping) else {None: missing}
    codes_by_column = {}
    for name, given in by_column.items():
        codes = _as_list(given)
        if not all(isinstance(code, str | Real) for code in codes):
            raise ModelError(f"missing must hold numbers or text, as in -999, not {given!r:.60}.")
        codes_by_column[None if name is None else str(name)] = [str(code).strip() for code in codes]
    return codes_by_column


def line_numbers(skip: object) -> list[int]:
    return [count(number, "Each line in skip") for number in _as_list(skip)]


def _as_list(given: object) -> list[object]:
    if isinstance(given, Iterable) and not isinstance(given, str):
        return list(given)
    return [] if given is None else [given]
