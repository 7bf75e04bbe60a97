"""Find rows below the header that describe the columns, as survey programs write them."""

import re
from collections import Counter

from pymlfa.errors import DataWarning, listing, warn
from pymlfa.reading.delimited import SAMPLE_ROWS, Row
from pymlfa.reading.numbers import MISSING_NUMBER
from pymlfa.reading.options import Options

# Qualtrics's extra rows follow the header, which a few titles may precede.
_QUALTRICS_SEARCH_ROWS = 10
_NUMBER_OR_DATE = re.compile(r"[-+$€£]?[.,]?\d[-+\d.,:/ %TZEeDd]*(?:[AP]M)?")
_QUALTRICS_RESPONSE = re.compile(r"R_[A-Za-z0-9]{8,}")
# Pairs of a column's name and the label that Qualtrics writes below it.
_QUALTRICS_HEADINGS = {
    ("StartDate", "Start Date"),
    ("EndDate", "End Date"),
    ("RecordedDate", "Recorded Date"),
    ("ResponseId", "Response ID"),
    # Its older layout.
    ("V1", "ResponseID"),
}
# The share of files with an ordinary first case that may get a needless warning.
_FALSE_ALARM_RATE = 1 / 200


def without_qualtrics_rows(rows: list[Row], options: Options) -> list[Row]:
    """Drop the rows of questions and of import identifiers that Qualtrics writes below the names.

    A row that the user states to be the header stays.
    """
    extra = {line for line, cells in rows[1:_QUALTRICS_SEARCH_ROWS] if _holds_import_ids(cells)}
    for k in range(1, min(len(rows) - 1, _QUALTRICS_SEARCH_ROWS)):
        if _holds_questions(*(cells for _, cells in rows[k - 1 : k + 2])):
            extra.add(rows[k][0])
            break
    return [row for row in rows if row[0] not in extra or row[0] == options.header]


def _holds_import_ids(cells: list[str]) -> bool:
    return all(cell.startswith('{"ImportId"') for cell in cells if cell)


def _holds_questions(above: list[str], cells: list[str], below: list[str]) -> bool:
    """Return whether `cells` is Qualtrics's row of questions, given the rows above and below.

    Qualtrics translates the labels in that row, but not the names above it or the response
    identifiers below it.
    """
    if _holds_import_ids(below):
        # Unless the questions were deleted, and these are the names below a title.
        return sum(map(bool, above)) >= sum(map(bool, cells))
    if any(_NUMBER_OR_DATE.fullmatch(cell) for cell in cells):
        return False
    return any(
        (name, cell) in _QUALTRICS_HEADINGS
        or (name == "ResponseId" and _is_words(cell) and _QUALTRICS_RESPONSE.fullmatch(next_cell))
        for name, cell, next_cell in zip(above, cells, below, strict=False)
    )


def _is_words(cell: str) -> bool:
    return bool(cell) and not re.search(r"[\d_]", cell)


def warn_of_header_among_data(header: list[str], body: list[Row], options: Options) -> None:
    """Warn of a repeated header, or of a first row of data that looks like a second header.

    The row is kept, since in a column of text any word could be a value.
    """
    repeats = [line for line, cells in body if cells == header and len(header) > 1]
    if repeats:
        warn(
            f"The header of {options.file} comes again, and was read as data, in line "
            f"{listing(repeats)}. If it is no case, leave it out with skip=.",
            DataWarning,
        )
    elif options.header is None and _first_row_is_atypical(header, body[:SAMPLE_ROWS], options):
        line, cells = body[0]
        warn(
            f"Line {line} of {options.file} is unlike the lines below it, and was read as data: "
            f"{listing(filter(None, cells), 4):.80}. If it is a second header, leave it out with "
            "skip=. If it is data, give header= the number of the header's line.",
            DataWarning,
        )


def _first_row_is_atypical(header: list[str], body: list[Row], options: Options) -> bool:
    """Return whether the first row's values are new in more columns than chance explains.

    The probability that a case has a value that no other has is estimated by the share of the
    column's values that occur once (the Good-Turing estimate). These probabilities are multiplied
    over the columns.
    """
    (_, first), *others = body
    probability, surprises = 1.0, 0
    for k, (name, cell) in enumerate(zip(header, first, strict=False)):
        missing = MISSING_NUMBER | set(options.codes(name))
        below = [
            _value_class(cells[k]) for _, cells in others if cells[k:] and cells[k] not in missing
        ]
        if cell in missing or not below:
            continue
        counts = Counter(below)
        if _value_class(cell) in counts:
            return False
        probability_of_new = (list(counts.values()).count(1) + 1) / (len(below) + 1)
        if _letters(cell) == _letters(name) != "":
            # A label that restates the column's name is hardly ever a value.
            probability_of_new = min(probability_of_new, _FALSE_ALARM_RATE)
        probability *= probability_of_new
        surprises += probability_of_new < 0.5
    return surprises > 1 and probability < _FALSE_ALARM_RATE


def _value_class(cell: str) -> str:
    """Return the cell, with all numbers, dates and times mapped to one value."""
    return "0" if _NUMBER_OR_DATE.fullmatch(cell) else cell


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text).casefold()
