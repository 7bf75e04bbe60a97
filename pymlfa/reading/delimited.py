"""Split a text file into rows of cells, and detect the separator if none is stated."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from pymlfa.errors import DataError, DataWarning, ModelError, warn
from pymlfa.reading.numbers import is_number
from pymlfa.reading.options import Options
from pymlfa.reading.regular_lines import HEAD_LINES, RegularLines, cut_ends, parse_middle

type Row = tuple[int, list[str]]
"""A line's number, and its cells."""

# As a separator, a space stands for any run of spaces and tabs.
WHITESPACE = " "
# In a tie the earlier wins. The comma is last, since it also occurs inside numbers and text.
_SEPARATORS = ["\t", ";", "|", ","]
# So many lines of titles may split evenly at spaces, and not at the true separator.
_MAX_TITLE_LINES = 3
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": WHITESPACE, "whitespace": WHITESPACE}
# Each candidate separator is tried on the start of the file only, to save time.
_SEPARATOR_SAMPLE_ROWS = 500
_SEPARATOR_SAMPLE_CHARACTERS = 2_000_000
SAMPLE_ROWS = 200
"""The layout is judged from so many rows: enough to show each column's kind, and quick to check."""


def split(
    text: str, sep: str | None, options: Options
) -> tuple[list[Row], RegularLines | None, str]:
    """Return the rows, any regular lines that are left out of their middle, and the separator.

    A first line such as Excel's "sep=;" may state the separator.
    """
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text):
        text, sep = text[declared.end() - 1 :], sep or declared[1]
    sep = _detect_separator(text, options) if sep is None else _SEPARATOR_NAMES.get(sep, sep)
    if not isinstance(sep, str) or len(sep) != 1 or sep in '"\n\r':
        raise ModelError(f"sep must be one character, 'tab' or 'space', not {sep!r}.")
    rows, middle = _ends_and_middle(text, sep, options) or (_all_rows(text, sep, options), None)
    _warn_of_swallowed_rows(rows, text, sep, options.file)
    return rows, middle, sep


def _all_rows(text: str, sep: str, options: Options) -> list[Row]:
    try:
        return list(_parse_rows(text, sep, options))
    except DataError:
        # R's write.table escapes a quotation mark with a backslash.
        return list(_parse_rows(text.replace('\\"', '""'), sep, options))


def _ends_and_middle(
    text: str, sep: str, options: Options
) -> tuple[list[Row], RegularLines] | None:
    """Split a long file's head and tail, and parse its middle if that is all regular data."""
    if sep == WHITESPACE or (options.header or 0) > SAMPLE_ROWS or not (parts := cut_ends(text)):
        return None
    first_of_tail = HEAD_LINES + parts[1].count("\n") + 1
    if any(HEAD_LINES < line < first_of_tail for line in options.skip):
        return None
    try:
        head = list(_parse_rows(parts[0], sep, options))
        tail = list(_parse_rows(parts[2], sep, options, first_of_tail))
    except DataError:
        return None
    # These rows outnumber all others, so the layout is judged as it would be from the whole file.
    around = [cells for _, cells in [*head[SAMPLE_ROWS:], *tail[:SAMPLE_ROWS]]]
    width = len(tail[0][1])
    alike = all(len(cells) == width and any(cells) for cells in around)
    # A footnote has one cell, and the search for footnotes must not reach the middle.
    if not alike or len(around) < HEAD_LINES or sum(map(bool, tail[0][1])) < 2:
        return None
    middle = parse_middle(parts[1], sep, width) if len(options.names) <= width else None
    return None if middle is None else (head + tail, middle)


def _parse_rows(text: str, sep: str, options: Options, first_line: int = 1) -> Iterator[Row]:
    """Yield the rows. Skipped lines are blanked first, so that the line numbers stay right."""
    skipped, spaced = set(options.skip), sep == WHITESPACE
    text = text.replace("\t", " ") if spaced else _without_padding_after_quotes(text, sep)
    lines = (
        "\n" if number in skipped else line.strip(" \n") + "\n" if spaced else line
        for number, line in enumerate(io.StringIO(text), start=first_line)
    )
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=True)
    number = first_line
    try:
        for cells in reader:
            yield number, [cell.strip() for cell in cells]
            number = reader.line_num + first_line
    except csv.Error:
        raise DataError(
            f"A quoted cell in line {number} of {options.file} does not end where the cell does, "
            f"or has over {csv.field_size_limit():,} characters. Write a quotation mark inside it "
            'as "", or leave the line out with skip=.'
        ) from None


def _without_padding_after_quotes(text: str, sep: str) -> str:
    """Remove the spaces between a closing quote and the separator, which `csv` rejects.

    A quotation mark closes a cell if it is the second, fourth and so on in the text.
    """
    if '" ' not in text:
        return text
    parts, padding = text.split('"'), re.compile(rf"^ +(?={re.escape(sep)}|\n)")
    parts[2::2] = (padding.sub("", part) for part in parts[2::2])
    return '"'.join(parts)


def _warn_of_swallowed_rows(rows: list[Row], text: str, sep: str, file: str) -> None:
    """Warn if two stray quotation marks seem to have joined several rows into one cell."""
    if sep == WHITESPACE or '"' not in text:
        return
    broken = [row for row in rows if "\n" in "".join(row[1])]
    lines = text.split("\n") if broken else []
    for line, cells in broken:
        if all(written.count(sep) == len(cells) - 1 > 0 for written in lines[line - 1 : line + 1]):
            warn(
                f"A quoted cell that begins in line {line} of {file} runs over several lines, and "
                "seems to hold whole rows. If it does, remove the stray quotation marks.",
                DataWarning,
            )
            return


def _detect_separator(text: str, options: Options) -> str:
    """Return the separator that gives the most lines the same number of cells."""
    sample = text[:_SEPARATOR_SAMPLE_CHARACTERS]
    counts = {sep: _count_regular_rows(sample, sep, options) for sep in (*_SEPARATORS, WHITESPACE)}
    scores = {sep: regular for sep, (regular, _) in counts.items()}
    best = max(_SEPARATORS, key=lambda sep: scores[sep] / counts[sep][1])
    if best == "\t":
        # Tabs that always follow a comma or a semicolon only pad the cells.
        padded = (x for x in ",;" if scores[x] and not re.search(f"(?<![{x}\t])\t", sample))
        best = next(padded, best)
    spaces = scores[WHITESPACE]
    first, *lines = [
        x.strip()
        for x in sample.split("\n", _SEPARATOR_SAMPLE_ROWS)[:_SEPARATOR_SAMPLE_ROWS]
        if x.strip()
    ] or [""]
    if best == "," and not any(re.search(r"(?<!\d),|,(?!\d)", x) for x in (first, *lines)):
        # Every comma may be a decimal one.
        if spaces >= max(scores[","] - 1, 1):
            return WHITESPACE
        if "," not in first and all(line.count(",") < 2 for line in lines):
            return "\t"
    # Text and titles have spaces too, so those must do clearly better.
    one_column_of_text = len(first.split()) == 1 and not is_number(" ".join(lines).split()).any()
    if spaces > min(scores[best] + _MAX_TITLE_LINES, 2 * scores[best]) and not one_column_of_text:
        return WHITESPACE
    return best if scores[best] else "\t" if "\t" in sample else ","


def _count_regular_rows(sample: str, sep: str, options: Options) -> tuple[int, int]:
    """Return the number of rows that have the commonest width, and the number of all rows.

    The first is 0 if that width is one cell. The second is at least 2.
    """
    widths: Counter[int] = Counter()
    try:
        for number, cells in islice(_parse_rows(sample, sep, options), _SEPARATOR_SAMPLE_ROWS):
            widths[len(cells)] += any(cells) and number >= (options.header or 0)
    except DataError:
        widths[0] += 1
    width, lines = max(widths.items(), key=lambda item: item[::-1], default=(1, 0))
    return (lines if width > 1 else 0), max(widths.total(), 2)
