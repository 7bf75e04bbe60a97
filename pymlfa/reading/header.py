"""Find the table among a file's rows: its header, its body, and what lies around them."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from pymlfa.errors import DataError, DataWarning, listing, warn
from pymlfa.reading.delimited import Row
from pymlfa.reading.numbers import MISSING_NUMBER, is_number
from pymlfa.reading.options import Options

_SAMPLE_ROWS = 200
_TOTAL = re.compile(
    r"(grand )?(totals?|totale|totaal|sum|summe|gesamt|mean|average):?", re.IGNORECASE
)


@dataclass(frozen=True)
class Grid:
    names: list[str]
    """Blank where the header is."""
    lines: list[int]
    cells: np.ndarray


def find_table(rows: list[Row], options: Options) -> Grid:
    filled = [row for row in rows if any(row[1]) and row[0] not in options.skip]
    if not filled:
        raise DataError(f"{options.file} is empty.")
    header, start = (
        _stated(filled, options) if options.header is not None else _top(filled, options)
    )
    body = _without_notes(filled[start:], options)
    if not body:
        raise DataError(f"{options.file} has a header and no data.")
    _note_totals(body, options)
    widths = Counter(len(cells) for _, cells in body)
    width = max(widths, key=lambda own: (widths[own], own))
    if header is not None:
        # R's write.table leaves the row labels without a heading.
        labelled = widths == {len(header) + 1: len(body)} and all(x[0] and x[-1] for _, x in body)
        labelled = labelled and len({cells[0] for _, cells in body}) == len(body)
        header = [""] * labelled + header
        width = max(_reach(header), min(width, len(header)))
    body = _with_empty_rows(rows, body, width, options)
    cells = np.array([_fitted(row, width, options) for row in body], dtype=object)
    names = [""] * width if header is None else (header + [""] * width)[:width]
    used = np.array([bool(name) for name in names]) | (cells != "").any(axis=0)
    if options.names and len(options.names) == width:
        used[:] = True
    elif header is None:
        # Without names a column is known by its place, so an empty one keeps its own.
        used[: np.flatnonzero(used)[-1]] = True
    names = _named([x for x, own in zip(names, used, strict=True) if own], header is None, options)
    return Grid(names, [line for line, _ in body], cells[:, used])


def _reach(cells: list[str]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if cell), default=0)


def _stated(rows: list[Row], options: Options) -> tuple[list[str] | None, int]:
    if not options.header:
        return None, 0
    for position, (line, cells) in enumerate(rows):
        if line == options.header:
            return cells, position + 1
    raise DataError(f"Line {options.header} of {options.file} is empty, so it is not the header.")


def _top(rows: list[Row], options: Options) -> tuple[list[str] | None, int]:
    """The header if there is one, and where the data begin. What lies above is a title."""
    sample = rows[:_SAMPLE_ROWS]
    sizes = Counter(len(cells) for _, cells in sample)
    width = max(sizes, key=lambda own: (sizes[own], own))
    cells = np.array([(own + [""] * width)[:width] for _, own in sample], dtype=object)
    numbers = is_number(cells.ravel()).to_numpy().reshape(cells.shape)
    words = ~numbers & ~np.isin(cells, [*MISSING_NUMBER, *options.codes("")])
    used, lower = (cells != "").any(axis=0), slice(len(cells) // 2, None)
    numeric = numbers[lower].sum(axis=0) > words[lower].sum(axis=0)
    counts = np.array([sum(map(bool, own)) for _, own in sample])
    whole = np.array([len(own) >= width - (width > 2) for _, own in sample])
    # A data row has numbers where the others do, and no words there.
    data = whole & (numbers & numeric).any(axis=1) & ~(words & numeric).any(axis=1)
    full = whole & ((counts > used.sum() / 2) | (cells[:, 0] == "") & (used.sum() <= 2))
    full &= np.array([not own[0].startswith("#") or " " not in own[0] for _, own in sample])
    heads = np.flatnonzero(full & ~data)
    first = np.flatnonzero(data & (counts > 2 * (used.sum() > 3)) | data & full)
    heads = heads[heads < first[0]] if len(first) else heads[:1]
    if not len(heads):
        start = int(np.argmax(data)) if data.any() else 0
        if start and not options.names:
            raise DataError(
                f"Line {sample[start - 1][0]} of {options.file} has too few cells for a header: "
                f"{listing(filter(None, sample[start - 1][1]), 4)}. Give header= its number, or if "
                "it is a title give names=."
            )
        return None, start
    if options.names and not numeric.any():
        return None, int(heads[0])
    # Words above numbers make a header. A row that also has numbers is data with a stray word.
    worded = [k for k in heads if not (numbers[k] & numeric).any()] or [heads[0]]
    head = worded[0]
    for later in worded[1:]:
        if (words[later] & numeric).sum() < max(numeric.sum() / 2, 1):
            break
        if counts[later] <= counts[head] and sample[later][0] == sample[head][0] + 1:
            raise DataError(
                f"Lines {sample[head][0]} and {sample[later][0]} of {options.file} both look like "
                "a header. Give header= the number of the right one, and skip= those of any lines "
                "between it and the data."
            )
        head = later
    below = min(head + 1, len(sample) - 1)
    if below > head and not numbers[below].any() and (words[below] & numeric).sum() > 1:
        raise DataError(
            f"Line {sample[below][0]} of {options.file} has words where the data have numbers, as "
            "a row of units does. Leave it out with skip=, or give its codes in missing=."
        )
    if numbers[head].any() and not options.names and sum(words[head] & numeric) <= 1:
        warn(
            f"Line {sample[head][0]} of {options.file} was read as the header, though it holds "
            "numbers. If it is data, give header=0.",
            DataWarning,
        )
    return sample[head][1], int(head) + 1


def _without_notes(body: list[Row], options: Options) -> list[Row]:
    """Lines of one text cell that follow the data after a gap are footnotes."""
    end = len(body)
    while end > 1 and sum(map(bool, body[end - 1][1])) == 1 and body[end - 1][1][0]:
        end -= 1
    if end == len(body) or _reach(body[0][1]) < 2 or body[end][0] == body[end - 1][0] + 1:
        return body
    if is_number(cells[0] for _, cells in body[end:]).any():
        return body
    warn(
        f"The text from line {body[end][0]} of {options.file} on was read as a footnote, and left "
        f"out: {body[end][1][0]!r:.60}. Naming those lines in skip= ends this warning.",
        DataWarning,
    )
    return body[:end]


def _note_totals(body: list[Row], options: Options) -> None:
    """A label that comes more often is a category."""
    line, cells = body[-1]
    label = next(filter(None, cells))
    if _TOTAL.fullmatch(label) and not any(label in own for _, own in body[-_SAMPLE_ROWS:-1]):
        warn(
            f"Line {line} of {options.file} begins with {label!r}, and was read as data. If it "
            "sums up the others, leave it out with skip=.",
            DataWarning,
        )


def _with_empty_rows(rows: list[Row], body: list[Row], width: int, options: Options) -> list[Row]:
    """A line of separators may be a spreadsheet's empty row, or a case with every value missing."""
    empty = [
        (line, cells)
        for line, cells in rows
        if body[0][0] < line < body[-1][0]
        and len(cells) >= width
        and not any(cells)
        and line not in options.skip
    ]
    if options.fill:
        return sorted(body + empty)
    if empty:
        warn(
            f"Lines with no value in any cell were left out of {options.file}: "
            f"{listing(line for line, _ in empty)}. To keep them as missing, give fill=True.",
            DataWarning,
        )
    return body


def _fitted(row: Row, width: int, options: Options) -> list[str]:
    line, cells = row
    if len(cells) == width:
        return cells
    if any(cells[width:]) or (len(cells) < width and not options.fill):
        short = "give fill=True if only empty cells are lacking at its end, " * (len(cells) < width)
        raise DataError(
            f"Line {line} of {options.file} has {len(cells)} cells where {width} are expected: "
            f"{listing(cells, 4):.80}. Correct it, {short}leave it out with skip=, or state sep= "
            "and header=."
        )
    return (cells + [""] * width)[:width]


def _named(names: list[str], headerless: bool, options: Options) -> list[str]:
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
    names = options.names or names
    if twice := [name for name, times in Counter(names).items() if name and times > 1]:
        raise DataError(
            f"{options.file} has several columns named {listing(twice)}. Rename them, or name "
            "every column with names=."
        )
    return names
