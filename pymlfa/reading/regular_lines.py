"""Parse the middle of a long delimited file by columns, where its lines are plain and all alike.

A file's layout is decided by its first and last lines, which are split one at a time. Arrow parses
those between them many times as fast. Anything unusual there, such as an empty row or a cell of
several lines, leaves the whole file to be split line by line.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

HEAD_LINES, TAIL_LINES = 1000, 300
"""So many lines at each end are left out of the middle. The layout is judged from fewer."""


@dataclass(frozen=True)
class RegularLines:
    """Consecutive lines that have the same number of cells, none of them an empty row."""

    lines: range
    """Their numbers in the file."""
    columns: list[pa.Array]

    def rows(self) -> list[tuple[int, list[str]]]:
        """Return each line's number and its cells."""
        by_row = zip(*(column.to_pylist() for column in self.columns), strict=True)
        return list(zip(self.lines, map(list, by_row), strict=True))

    def has_row(self, cells: list[str]) -> bool:
        """Say whether some line has just these cells."""
        candidates = np.arange(len(self.lines))
        for column, cell in zip(self.columns, cells, strict=True):
            candidates = candidates[np.asarray(pc.equal(column.take(candidates), cell), dtype=bool)]
        return bool(len(candidates))


def cut_ends(text: str) -> tuple[str, str, str] | None:
    """Return the head, the middle and the tail of a text, or None if it has too few lines."""
    start, end = 0, len(text)
    for _ in range(HEAD_LINES):
        if not (start := text.find("\n", start) + 1):
            return None
    for _ in range(TAIL_LINES):
        if (end := text.rfind("\n", start, end - 1) + 1) <= start:
            return None
    return text[:start], text[start:end], text[end:]


def parse_middle(middle: str, sep: str, width: int) -> RegularLines | None:
    """Parse the text after the head, or return None unless each line has `width` plain cells."""
    if not sep.isascii() or sep.isalnum() or sep == "\\":
        return None
    content = middle.encode()
    if b'"' in content:
        # Arrow would accept stray quotation marks, and line breaks inside a cell.
        cell, end = rf'(?:"(?:[^"\n]|"")*"|[^"\n\x{ord(sep):02x}]*)', rf"[\n\x{ord(sep):02x}]"
        whole = pa.scalar(content, pa.large_binary())
        if not pc.match_substring_regex(whole, rf"^(?:{cell}{end})*$").as_py():
            return None
    names = list(map(str, range(width)))
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(content),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=sep, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    columns = [pc.utf8_trim_whitespace(column.combine_chunks()) for column in table.columns]
    regular = RegularLines(range(HEAD_LINES + 1, HEAD_LINES + 1 + len(table)), columns)
    return None if regular.has_row([""] * width) else regular
