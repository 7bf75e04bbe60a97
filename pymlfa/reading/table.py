"""Locate the table among a file's rows, and return it as a rectangle of cells with column names.

A row is a pair of a line number and that line's cells as text. Titles above the header and
footnotes below the data are left out. The "body" is the rows of data. Where the layout is in doubt,
a warning names the line and the argument that settles it.
"""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import compress, count

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pymlfa.errors import DataError, DataWarning, listing, warn
from pymlfa.reading.delimited import SAMPLE_ROWS, Row
from pymlfa.reading.extra_headers import warn_of_header_among_data, without_qualtrics_rows
from pymlfa.reading.header import filled_width, find_header, usual_width
from pymlfa.reading.numbers import is_number
from pymlfa.reading.options import Options
from pymlfa.reading.regular_lines import RegularLines
from pymlfa.reading.wrapped import join_wrapped_records

# A line of totals or means is looked for only this near the end of the table.
_TOTALS_ROWS = 6
_TOTAL = re.compile(
    r"(grand )?(totals?|totale|totaal|sum|summe|gesamt|mean|average):?", re.IGNORECASE
)


@dataclass(frozen=True)
class Grid:
    """A table whose cells are still text."""

    names: list[str]
    """The columns' names. A name is empty where the header's cell is."""
    lines: np.ndarray
    """Each row's line number in the file."""
    columns: list[pa.Array]
    stored_as_number: np.ndarray | None
    """For a workbook, a mask of the rows x columns that are a `NumericCell`."""


class NumericCell(str):
    """A cell that its file stored as a number, so that its decimal mark is not in doubt."""

    __slots__ = ()


def find_table(rows: list[Row], middle: RegularLines | None, options: Options, text: str) -> Grid:
    """Return the table that the rows hold, with any lines that were left out of their `middle`.

    `text` is the file's text, from which the rows were split. It is empty for a workbook.
    """
    filled = [row for row in rows if any(row[1]) and row[0] not in options.skip]
    if not filled:
        raise DataError(f"{options.file} is empty.")
    filled = join_wrapped_records(without_qualtrics_rows(filled, options), options)
    header, start = find_header(filled, options, text)
    if middle and header and (len(header) != len(middle.columns) or middle.has_row(header)):
        # The checks below must then see every row.
        left_out, middle = middle.rows(), None
        rows, filled = sorted(rows + left_out), sorted(filled + left_out)
    body = _without_footnotes(filled[start:], options)
    if not body:
        raise DataError(f"{options.file} has a header and no data.")
    _warn_of_totals(body, options)
    _warn_of_attached_footnote(body, options)
    width = usual_width(body)
    if header is not None:
        quoted = text.startswith('"')
        if _has_row_labels(header, body, quoted, options.file):
            header = ["", *header]
        width = max(filled_width(header), min(width, len(header)))
        warn_of_header_among_data(header, body, options)
    line_above_data = filled[start - 1][0] if start else 0
    body = _with_empty_rows([row for row in rows if row[0] > line_above_data], body, width, options)
    cells = np.array(
        [_resized_row(row, width, header is None, options) for row in body], dtype=object
    )
    lines = np.array([line for line, _ in body])
    columns = [pa.array(column, pa.large_string()) for column in cells.T]
    if middle:
        at = int(np.searchsorted(lines, middle.lines.start))
        lines = np.insert(lines, at, np.arange(middle.lines.start, middle.lines.stop))
        pairs = zip(columns, middle.columns, strict=True)
        columns = [pa.concat_arrays([ends[:at], between, ends[at:]]) for ends, between in pairs]
    names = [""] * width if header is None else (header + [""] * width)[:width]
    used = np.array(
        [bool(name) or pc.max(x).as_py() != "" for name, x in zip(names, columns, strict=True)]
    )
    if options.names and len(options.names) == width:
        used[:] = True
    elif header is None:
        # Without names a column is identified by its position, so only trailing empty ones go.
        used[: np.flatnonzero(used)[-1]] = True
    names = _column_names(
        [name for name, is_used in zip(names, used, strict=True) if is_used],
        header is None,
        options,
    )
    numeric = None if text else np.vectorize(lambda x: type(x) is NumericCell)(cells[:, used])
    return Grid(names, lines, list(compress(columns, used)), numeric)


def _has_row_labels(header: list[str], body: list[Row], quoted: bool, file: str) -> bool:
    """Return whether every row starts with a distinct label that has no heading.

    R's write.table writes such files, and by default quotes the headings. So if the header is not
    `quoted`, a name may be lacking instead, and a warning says so.
    """
    if any(len(cells) != len(header) + 1 or not cells[0] for _, cells in body):
        return False
    if len({cells[0] for _, cells in body}) < len(body) or not any(x[-1] for _, x in body):
        return False
    if not quoted:
        warn(
            f"Each row of {file} has one cell more than the header, so the first was read as a row "
            "label, as R writes them. If a name is lacking, correct the header, or state sep=.",
            DataWarning,
        )
    return True


def _without_footnotes(body: list[Row], options: Options) -> list[Row]:
    """Drop the footnotes: closing lines of one text cell each, after a blank line."""
    end = len(body)
    while end > 1 and sum(map(bool, body[end - 1][1])) == 1 and body[end - 1][1][0]:
        end -= 1
    if end == len(body) or filled_width(body[0][1]) < 2 or body[end][0] == body[end - 1][0] + 1:
        return body
    if is_number(cells[0] for _, cells in body[end:]).any():
        return body
    warn(
        f"The text from line {body[end][0]} of {options.file} on was read as a footnote, and left "
        f"out: {body[end][1][0]!r:.60}. Naming those lines in skip= ends this warning.",
        DataWarning,
    )
    return body[:end]


def _warn_of_totals(body: list[Row], options: Options) -> None:
    """Warn of a closing row with a label such as "Total". A label that recurs is a category."""
    for line, cells in body[-_TOTALS_ROWS:]:
        label = next(filter(None, cells))
        if _TOTAL.fullmatch(label) and sum(label in row for _, row in body[-SAMPLE_ROWS:]) == 1:
            warn(
                f"Line {line} of {options.file} begins with {label!r}, and was read as data. If "
                "it sums up the others, leave it and any like it out with skip=.",
                DataWarning,
            )
            return


def _warn_of_attached_footnote(body: list[Row], options: Options) -> None:
    """Warn if the last row is a single cell with more words than any above it.

    With no blank line before it, it may be a case that has only its label, so it is kept.
    """
    *above, (line, cells) = body[-SAMPLE_ROWS:]
    if filled_width(cells) > 1 or not any(filled_width(row) > 1 for _, row in above):
        return
    if len(cells[0].split()) > max(1, *(len(row[0].split()) for _, row in above)):
        warn(
            f"Line {line} of {options.file} has only {cells[0]!r:.60}, and was read as data. If "
            "it is a footnote, leave it out with skip=.",
            DataWarning,
        )


def _with_empty_rows(rows: list[Row], body: list[Row], width: int, options: Options) -> list[Row]:
    """Return the body, with the empty rows if `options.fill` is set. Otherwise warn of them.

    A line of nothing but separators may be a spreadsheet's blank row, or a case with every value
    missing.
    """
    empty = [
        (line, cells)
        for line, cells in rows
        if max(len(cells), 1) >= width and not any(cells) and line not in options.skip
    ]
    if options.fill:
        return sorted(body + empty)
    # Spreadsheets often end with empty rows, so those after the data need no warning.
    if empty := [row for row in empty if row[0] < body[-1][0]]:
        warn(
            f"Lines with no value in any cell were left out of {options.file}: "
            f"{listing(line for line, _ in empty)}. To keep them as missing, give fill=True.",
            DataWarning,
        )
    return body


def _resized_row(row: Row, width: int, headerless: bool, options: Options) -> list[str]:
    """Return a row's cells, cut or padded to `width`.

    Only empty cells may be cut, and padding needs `options.fill`.
    """
    line, cells = row
    if len(cells) == width:
        return cells
    if any(cells[width:]) or (len(cells) < width and not options.fill):
        fill = "give fill=True if only empty cells are lacking at its end, "
        wrapped = " If each record runs over several lines, name all its values in names=."
        raise DataError(
            f"Line {line} of {options.file} has {len(cells)} cells where {width} are expected: "
            f"{listing(cells, 4):.80}. Correct it, {fill if len(cells) < width else ''}leave it "
            f"out with skip=, or state sep= and header=.{wrapped if headerless else ''}"
        )
    return (cells + [""] * width)[:width]


def _column_names(names: list[str], headerless: bool, options: Options) -> list[str]:
    """Return the user's names, or else the header's, or else v1, v2 and so on."""
    if options.names and len(options.names) != len(names):
        raise DataError(
            f"names= has {len(options.names)} names, and {options.file} has {len(names)} columns."
        )
    if headerless and not options.names:
        names = [f"v{k + 1}" for k in range(len(names))]
        if options.header is None:
            warn(
                f"{options.file} has no header, so its columns are v1, v2 and so on. Name them "
                "with names=, or if its first line is a header after all give header=1.",
                DataWarning,
            )
    if twice := [name for name, times in Counter(options.names).items() if name and times > 1]:
        raise DataError(f"names= has {listing(twice)} more than once. Give each column its own.")
    return options.names or _distinct_names(names, options.file)


def _distinct_names(names: list[str], file: str) -> list[str]:
    """Make the names distinct by adding _2, _3 and so on to the later uses of a name."""
    distinct: list[str] = []
    taken, renamed = set(names), {}
    for name in names:
        if name and name in distinct:
            numbered = next(new for k in count(2) if (new := f"{name}_{k}") not in taken)
            taken.add(numbered)
            renamed[numbered] = name
            distinct.append(numbered)
        else:
            distinct.append(name)
    if renamed:
        warn(
            f"{file} has several columns named {listing(dict.fromkeys(renamed.values()))}. The "
            f"first keeps the name, and the later ones are {listing(renamed)}. To choose, name "
            "every column with names=, and give header= too.",
            DataWarning,
        )
    return distinct
