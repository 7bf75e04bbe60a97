"""Detect which line of a file is the header.

A header is recognised by its words above columns of numbers. A line above it is dropped without a
warning only if it is clearly a title. A row is a pair of a line number and that line's cells.
"""

from collections import Counter

import numpy as np

from pymlfa.errors import DataError, DataWarning, listing, warn
from pymlfa.reading.delimited import SAMPLE_ROWS, Row
from pymlfa.reading.numbers import MISSING_NUMBER, is_number
from pymlfa.reading.options import Options

# Whole numbers in this range may be years that name the columns.
_YEARS = range(1800, 2200)


def find_header(rows: list[Row], options: Options, text: str) -> tuple[list[str] | None, int]:
    """Return the header if there is one, and the position of the first row of data."""
    if options.header is None:
        return _FirstRows(rows[:SAMPLE_ROWS], options, text).locate_header()
    if not options.header:
        return None, 0
    for position, (line, cells) in enumerate(rows):
        if line == options.header:
            return cells, position + 1
    raise DataError(f"Line {options.header} of {options.file} is empty, so it is not the header.")


def usual_width(rows: list[Row]) -> int:
    """Return the commonest number of cells in a row. In a tie the larger wins."""
    widths = Counter(len(cells) for _, cells in rows)
    return max(widths, key=lambda width: (widths[width], width))


def filled_width(cells: list[str]) -> int:
    """Return the number of cells up to the last one that is not empty."""
    return max((k + 1 for k, cell in enumerate(cells) if cell), default=0)


class _FirstRows:
    """The first rows of a file, with the counts that tell titles, header and data apart.

    `numeric` marks the columns whose lower half holds more numbers than words. For each row,
    `numbers` and `words` count such cells in those columns, and `filled` counts all cells that are
    not empty. `used` is the number of columns that are not empty. The methods' `k` is a row's
    position.
    """

    def __init__(self, rows: list[Row], options: Options, text: str) -> None:
        self.rows, self.options, self.text, self.width = rows, options, text, usual_width(rows)
        padded = [(row + [""] * self.width)[: self.width] for _, row in rows]
        self.cells = cells = np.array(padded, dtype=object)
        numbers = is_number(cells.ravel()).to_numpy().reshape(cells.shape)
        words = ~numbers & ~np.isin(cells, [*MISSING_NUMBER, *options.all_codes()])
        lower_half = slice(len(rows) // 2, None)
        self.numeric = numbers[lower_half].sum(axis=0) > words[lower_half].sum(axis=0)
        self.numbers = (numbers & self.numeric).sum(axis=1)
        self.words = (words & self.numeric).sum(axis=1)
        self.filled = [sum(map(bool, row)) for _, row in rows]
        self.used = int((cells != "").any(axis=0).sum())

    def locate_header(self) -> tuple[list[str] | None, int]:
        first = next((k for k in range(len(self.rows)) if not self._is_title(k)), 0)
        if not self._is_header(first):
            return None, self._first_data_row(first)
        self._refuse_second_header(first)
        self._warn_of_doubtful_title(first)
        return self.rows[first][1], first + 1

    def _describe_line(self, k: int) -> str:
        return f"Line {self.rows[k][0]} of {self.options.file}"

    def _only_words(self, k: int) -> bool:
        """Return whether the numeric columns hold no number in this row, and half hold words."""
        return not self.numbers[k] and 2 * self.words[k] >= self.numeric.sum()

    def _is_title(self, k: int) -> bool:
        """Return whether the row fills little of the width, or less than a row of words below."""
        line, cells = self.rows[k]
        if k + 1 == len(self.rows) or (not cells[0] and self.filled[k] == self.used - 1):
            return False
        if len(cells) < self.width - (self.width > 2) or self.filled[k] <= self.used / 2:
            return True
        if not self._only_words(k + 1) or filled_width(cells) > self.filled[k] + (not cells[0]):
            return False
        # R leaves its row labels without a heading, so a header may be one short too.
        after_gap, more = self.rows[k + 1][0] > line + 1, self.filled[k + 1] - self.filled[k]
        if self.numeric.any():
            return more > 0 or (after_gap and more == 0 and not self._recurs_below(k + 1))
        return after_gap and more > 0 and len(cells) == self.width and not self._recurs_below(k + 1)

    def _recurs_below(self, k: int) -> bool:
        """Return whether a word of the row is also a value in its column, as names seldom are."""
        same = self.cells[k + 1 :] == self.cells[k]
        words = ~np.isin(self.cells[k], list(MISSING_NUMBER))
        return bool((same & words)[~same.all(axis=1)].any())

    def _is_header(self, k: int) -> bool:
        cells, names = [cell for cell in self.rows[k][1] if cell], self.options.names
        if names and [x.casefold() for x in cells] == [x.casefold() for x in names]:
            return True
        if not self.numeric.any():
            repeated = (self.cells[k + 1 :] == self.cells[k]).any()
            if names and not repeated:
                warn(
                    f"{self._describe_line(k)} was read as data. If it is a header, give header= "
                    "too.",
                    DataWarning,
                )
            return not names
        one_short = len(self.rows[k][1]) == self.width - 1 and not is_number(cells).any()
        if self._has_numeric_names(k) or (one_short and not names):
            return True
        if names:
            return bool(
                self.words[k] == self.numeric.sum() and all(x != x.swapcase() for x in cells)
            )
        if self.words[k] and self.numbers[k] >= self.words[k]:
            warn(
                f"{self._describe_line(k)} was read as the header, though it holds numbers. If it "
                "is data, give header=0.",
                DataWarning,
            )
        return bool(self.words[k])

    def _has_numeric_names(self, k: int) -> bool:
        """Return whether the row holds years above other numbers, or pandas's names 0, 1, 2."""
        top, below = self.cells[k, 1:].tolist(), set(self.cells[k + 1 :, 1:].ravel())
        if len(top) < 2 or len(self.rows) < k + 2 or is_number(self.cells[k, :1]).any():
            return False
        years = set(map(str, _YEARS))
        counted = not self.cells[k, 0] and top == list(map(str, range(len(top))))
        return counted or (set(top) <= years and len(set(top)) == len(top) and not below & years)

    def _first_data_row(self, first: int) -> int:
        """Return the position of the first row of data in a file without a header.

        The rows before `first` looked like titles, but they may be data with few values.
        """
        titles = [k for k in range(first) if self.words[k] or self._is_short_text(k)]
        if not titles:
            return 0
        shown = listing(filter(None, self.rows[titles[-1]][1]), 4)
        if not self.options.names or titles != list(range(len(titles))):
            raise DataError(
                f"{self._describe_line(titles[-1])} has too few cells for a header: {shown:.80}. "
                "If it is one, give header= its number. If it is a title, leave it out with "
                "skip=, and if it is data, give header=0 and fill=True."
            )
        warn(
            f"{self._describe_line(titles[-1])} was read as a title, and left out with any above "
            f"it: {shown:.80}. If it is data, give header=0 and fill=True, and if not, name it in "
            "skip=.",
            DataWarning,
        )
        return len(titles)

    def _is_short_text(self, k: int) -> bool:
        return len(self.rows[k][1]) < self.width and not self.numbers[k]

    def _warn_of_doubtful_title(self, k: int) -> None:
        """Warn if the title above header `k` is nearly as wide, and so may be the real header.

        A title that is prose needs no warning, unless the header is prose too.
        """
        if not k or self.filled[k - 1] <= max(self.used / 2, 1):
            return
        above = self.rows[k - 1][1]
        if len(above) >= self.width - 1 and (self._is_prose(k) or not self._is_prose(k - 1)):
            warn(
                f"{self._describe_line(k - 1)} was read as a title, and left out: "
                f"{listing(above, 4):.80}. If it is the header, give header= its number, and if "
                "not, name it in skip=.",
                DataWarning,
            )

    def _is_prose(self, k: int) -> bool:
        """Return whether each of the line's separators is a comma or a semicolon before a space."""
        line, cells = self.rows[k]
        written = "".join(self.text.split("\n", line)[line - 1 : line]).strip(" ,;")
        return any(written == mark.join(filter(None, cells)) for mark in (", ", "; "))

    def _refuse_second_header(self, k: int) -> None:
        """Raise if a line next to header `k` looks like one too: units, or merged headings."""
        close_above = k and self.rows[k - 1][0] + 1 == self.rows[k][0] and self.filled[k - 1] > 1
        if close_above and ((self.cells[k - 1] != "") & (self.cells[k] == "")).any():
            self._refuse_both(k - 1)
        if k + 1 < len(self.rows) and self._only_words(k + 1) and self.words[k + 1] > 1:
            self._refuse_both(k)

    def _refuse_both(self, k: int) -> None:
        raise DataError(
            f"Lines {self.rows[k][0]} and {self.rows[k + 1][0]} of {self.options.file} both look "
            "like a header. Give header= the number of the right one, and skip= those of any "
            "lines between it and the data. If the second is data, give its words in missing=."
        )
