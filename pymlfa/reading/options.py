"""What a user can state about a file, checked."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real

from pymlfa.arguments import count
from pymlfa.errors import DataError, ModelError, suggestion

type Code = str | float
type Missing = Code | Iterable[Code] | Mapping[str, Code | Iterable[Code]] | None


@dataclass(frozen=True)
class Options:
    file: str
    """As messages name it."""
    names: list[str]
    header: int | None
    """0 if there is none."""
    skip: list[int]
    fill: bool
    decimal: str | None
    missing: dict[str | None, list[str]]
    """The codes of each column, and under None those of all."""
    text: list[str]

    def codes(self, column: str) -> list[str]:
        return self.missing.get(None, []) + self.missing.get(column, [])

    def check_columns(self, columns: list[str]) -> None:
        for argument, given in (("missing", self.missing), ("text", self.text)):
            for name in (name for name in given if name is not None and name not in columns):
                raise DataError(
                    f"{argument}= names {name!r}, which is no column of {self.file}."
                    f"{suggestion(name, columns)}"
                )


def missing_codes(missing: Missing) -> dict[str | None, list[str]]:
    by_column = missing if isinstance(missing, Mapping) else {None: missing}
    found = {}
    for name, given in by_column.items():
        codes = _listed(given)
        if not all(isinstance(code, str | Real) for code in codes):
            raise ModelError(f"missing must hold numbers or text, as in -999, not {given!r:.60}.")
        found[None if name is None else str(name)] = [str(code).strip() for code in codes]
    return found


def line_numbers(skip: object) -> list[int]:
    return [count(number, "Each line in skip") for number in _listed(skip)]


def _listed(given: object) -> list[object]:
    if isinstance(given, Iterable) and not isinstance(given, str):
        return list(given)
    return [] if given is None else [given]
