"""The parts of a report, in a form that every output format can write.

All their strings are plain text. Each format escapes them, so a user's name never becomes markup.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Paragraph:
    text: str


@dataclass(frozen=True)
class Bullets:
    items: list[str]


@dataclass(frozen=True)
class Code:
    """Lines in a fixed-width font, such as the model's text."""

    text: str


@dataclass(frozen=True)
class Table:
    title: str
    columns: list[str]
    rows: list[list[str] | str]
    """A row of cells, or a subheading for the rows below it."""
    alignment: str
    """For each column, l if it holds words and r if it holds numbers."""
    note: str = ""


@dataclass(frozen=True)
class Picture:
    title: str
    png: bytes
    inches: float
    """Its natural width."""
    note: str = ""


type Part = Heading | Paragraph | Bullets | Code | Table | Picture

ITALIC_COLUMNS = frozenset(["M", "SD"])
"""APA style sets the symbols of statistics in italics."""


def numbered(parts: list[Part]) -> list[tuple[Part, str]]:
    """Pair each part with its label, such as "Table 2". Only tables and pictures have one."""
    counts, labelled = {Table: 0, Picture: 0}, []
    for part in parts:
        label = ""
        if isinstance(part, Table | Picture):
            counts[type(part)] += 1
            label = f"{'Table' if isinstance(part, Table) else 'Figure'} {counts[type(part)]}"
        labelled.append((part, label))
    return labelled


def printable(text: str) -> str:
    """Replace control characters, such as a line break in a name, by spaces."""
    return "".join(x if x.isprintable() else " " for x in text)
