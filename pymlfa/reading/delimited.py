"""Split a text file into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from pymlfa.errors import DataError, ModelError
from pymlfa.reading.options import Options

type Row = tuple[int, list[str]]
"""A line's number, and its cells."""

WHITESPACE = " "
# In a tie the earlier wins: commas and spaces also stand inside numbers and text.
_SEPARATORS = ["\t", ";", "|", ",", WHITESPACE]
_NAMED = {"tab": "\t", "\\t": "\t", "space": WHITESPACE, "whitespace": WHITESPACE}
_SAMPLE_ROWS = 500
_SAMPLE_CHARACTERS = 2_000_000


def split(text: str, sep: str | None, options: Options) -> tuple[list[Row], str]:
    """Return the rows and their separator."""
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text):
        text, sep = text[declared.end() - 1 :], sep or declared[1]
    sep = _separator(text, options) if sep is None else _NAMED.get(sep, sep)
    if not isinstance(sep, str) or len(sep) != 1 or sep in '"\n\r':
        raise ModelError(f"sep must be one character, 'tab' or 'space', not {sep!r}.")
    return list(_rows(text, sep, options)), sep


def _rows(text: str, sep: str, options: Options) -> Iterator[Row]:
    skipped = set(options.skip)
    if sep == WHITESPACE:
        text = text.replace("\t", " ")
    # The parser allows no padding after a closing quote.
    text = re.sub(rf'(?<=") +(?={re.escape(sep)}|\n)', "", text) if _padded(text, sep) else text
    lines = (
        "\n" if number in skipped else line.strip(" \n") + "\n" if sep == WHITESPACE else line
        for number, line in enumerate(io.StringIO(text), start=1)
    )
    reader, number = csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=True), 1
    try:
        for cells in reader:
            yield number, [cell.strip() for cell in cells]
            number = reader.line_num + 1
    except csv.Error:
        raise DataError(
            f"A quoted cell in line {number} of {options.file} does not end where the cell does. "
            'Write a quotation mark inside it as "", or leave the line out with skip=.'
        ) from None


def _padded(text: str, sep: str) -> bool:
    """Whether spaces follow a closing quote, which is one with an even number up to it."""
    outside = text[:_SAMPLE_CHARACTERS].split('"')[2::2] if sep != WHITESPACE else []
    return any(re.match(rf" +({re.escape(sep)}|\n)", part) for part in outside)


def _separator(text: str, options: Options) -> str:
    """The one that gives most lines the same number of cells."""
    sample = text[:_SAMPLE_CHARACTERS]
    scores = dict.fromkeys(_SEPARATORS, 0)
    for sep in (sep for sep in _SEPARATORS if sep in sample):
        widths: Counter[int] = Counter()
        try:
            for number, cells in islice(_rows(sample, sep, options), _SAMPLE_ROWS):
                widths[len(cells)] += any(cells) and number >= (options.header or 0)
        except DataError:
            pass
        width, lines = max(widths.items(), key=lambda x: x[::-1], default=(1, 0))
        # Text may well have a space in every line, so spaces must do better than the others.
        scores[sep] = lines * (width > 1)
    best = max(scores, key=lambda sep: scores[sep])
    lines = [line.strip() for line in sample.split("\n", _SAMPLE_ROWS)[:-1] if line.strip()]
    if best == "," and "," not in "".join(lines[:1]) and _one_column_of_decimals(lines[1:]):
        return "\t"
    return best if scores[best] else "\t" if "\t" in sample else ","


def _one_column_of_decimals(lines: list[str]) -> bool:
    return all(re.fullmatch(r"[-+]?\d+(,\d+)?|NA|\.", line) for line in lines)
