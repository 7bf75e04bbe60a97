"""Convert each column of text cells to numbers, booleans or text.

The hard part is the decimal mark, since 1,234 and 1.234 can each be read in two ways. `file_marks`
is the set of decimal marks that the file's unambiguous columns use, and `sep` is the file's
separator, or None for a workbook. Both are evidence for the ambiguous columns.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from pymlfa.errors import DataError, DataWarning, listing, warn
from pymlfa.files import LARGEST_EXACT, unused
from pymlfa.reading.numbers import (
    MARKS,
    MISSING_NUMBER,
    MISSING_TEXT,
    UNITS,
    all_match,
    is_among,
    is_number,
    matches,
    parse,
    python_notation,
    to_floats,
    without_units,
)
from pymlfa.reading.options import Options
from pymlfa.reading.table import Grid

# REALCOM and MLwiN write -9.999e+29, and single precision blurs its last digits.
_REALCOM_MISSING = -9.999e29
# A cell such as 1,3 may list two ticked answers. Answer codes seldom exceed 20, whereas two decimal
# digits mostly do.
_MAX_ANSWER_CODE = 20
_BOOLEANS = {"true": True, "false": False}


@dataclass(frozen=True)
class _Column:
    """One column's distinct cells in order of appearance, with the facts that decide its type."""

    name: str
    cells: pd.Series
    stored_as_number: np.ndarray
    cell_of_row: np.ndarray
    lines: np.ndarray
    """The rows' line numbers."""
    options: Options

    @classmethod
    def of(cls, grid: Grid, position: int, name: str, options: Options) -> "_Column":
        encoded = grid.columns[position].dictionary_encode()
        cells, codes = encoded.dictionary, encoded.indices.to_numpy()
        stored_as_number = np.zeros(len(cells), dtype=bool)
        if grid.stored_as_number is not None:
            codes, distinct = pd.factorize(2 * codes + grid.stored_as_number[:, position])
            cells, stored_as_number = cells.take(distinct // 2), distinct % 2 == 1
        text = pd.Series(cells, dtype="str")
        return cls(name, text, stored_as_number, codes, grid.lines, options)

    def count(self, mask: pd.Series) -> int:
        """Count the rows that hold one of these distinct cells."""
        return int(mask.to_numpy()[self.cell_of_row].sum())

    @cached_property
    def present(self) -> pd.Series:
        """The mask of the cells that are not missing."""
        return ~self.cells.isin([*MISSING_NUMBER, *self.options.codes(self.name)])

    def readable(self, mark: str) -> pd.Series:
        """Return the mask of the cells that are missing, or numbers with this decimal mark."""
        return matches(self.cells, mark) | self.stored_as_number | ~self.present

    @cached_property
    def is_whole(self) -> bool:
        """Whether every cell of text is digits alone, with any minus sign."""
        return bool(self.text_cells.str.fullmatch("-?[0-9]+").all())

    @cached_property
    def marks(self) -> list[str]:
        """The decimal marks under which the whole column is numbers."""
        cells = self.text_cells
        if self.is_whole:
            return list(MARKS)
        # The first few cells rule a mark out quickly.
        return [x for x in MARKS if all_match(cells.iloc[:20], x) and all_match(cells, x)]

    @cached_property
    def text_cells(self) -> pd.Series:
        """The cells that are text in the file, and not missing."""
        return self.cells[self.present & ~self.stored_as_number]

    def describe_first(self, mask: pd.Series) -> str:
        """Return the first cell in `mask` with its line and file, for a message."""
        first = int(mask.idxmax())
        line = self.lines[np.argmax(self.cell_of_row == first)]
        return f"{self.cells[first]!r:.40} in line {line} of {self.options.file}"


def to_frame(grid: Grid, options: Options, sep: str | None) -> pd.DataFrame:
    """Return the table as a frame of typed columns. Unnamed row labels become its index."""
    names = [name or unused(f"v{k + 1}", grid.names) for k, name in enumerate(grid.names)]
    options.check_columns(names)
    columns = [_Column.of(grid, k, name, options) for k, name in enumerate(names)]
    file_marks = {x.marks[0] for x in columns if x.name not in options.text and len(x.marks) == 1}
    frame = pd.DataFrame(
        {x.name: _convert_column(x, file_marks, sep).array.take(x.cell_of_row) for x in columns}
    )
    labels = frame.iloc[:, 0]
    if grid.names[0] or len(names) == 1 or not labels.is_unique or labels.dtype.kind == "f":
        return frame
    # R and pandas write their row labels under no name.
    are_row_numbers = labels.tolist() in (list(range(x, len(frame) + x)) for x in (0, 1))
    return frame.iloc[:, 1:].set_axis(frame.index if are_row_numbers else pd.Index(labels.array))


def _convert_column(column: _Column, file_marks: set[str], sep: str | None) -> pd.Series:
    """Return the distinct cells as numbers if possible, or else as booleans, or else as text."""
    cells, options = column.cells, column.options
    codes = options.codes(column.name)
    if column.name in options.text:
        return cells.mask(cells.isin(["", *codes]))
    if column.marks and not _holds_identifiers(column):
        mark = _decimal_mark(column, file_marks, sep)
        if mark is None:
            raise DataError(
                f"{column.describe_first(_is_ambiguous(column))} may have three decimals or count "
                "thousands. State the decimal mark, as decimal=',' or decimal='.'."
            )
        if mark in column.marks:
            return _to_numbers(column, mark, file_marks, sep)
    elif (amounts := _to_amounts(column, file_marks, sep)) is not None:
        return amounts
    if column.present.any() and cells[column.present].str.lower().isin(list(_BOOLEANS)).all():
        booleans = cells.str.lower().map(_BOOLEANS)
        return booleans.astype(bool if column.present.all() else "boolean")
    _warn_of_doubtful_text(column)
    return cells.mask(cells.isin([*MISSING_TEXT, *codes]))


def _to_numbers(column: _Column, mark: str, file_marks: set[str], sep: str | None) -> pd.Series:
    """Convert a column to numbers with the given decimal mark, and apply its missing codes."""
    if not column.is_whole:
        _warn_of_doubtful_numbers(column, mark, file_marks, sep)
    values = parse(column.text_cells, mark).reindex(column.cells.index)
    if (stored_as_number := column.stored_as_number & column.present).any():
        values = values.mask(stored_as_number, to_floats(column.cells, "."))
    return tidy_numbers(values, column.options.codes(column.name), mark)


def _to_amounts(column: _Column, file_marks: set[str], sep: str | None) -> pd.Series | None:
    """Convert a column whose values all have the same percent or currency sign, or return None.

    Every value must have the sign. A bare number among them could be on another scale, since a
    workbook stores 85% as 0.85.
    """
    cells = column.cells[column.present]
    unit = next((sign for sign in UNITS if len(cells) and sign in cells.iloc[0]), None)
    if unit is None or not cells.str.contains(unit, regex=False).all():
        return None
    stripped = column.cells.mask(column.present, without_units(column.cells, unit))
    bare = replace(column, cells=stripped)
    mark = _decimal_mark(bare, file_marks, sep) if bare.marks else None
    if mark is None or mark not in bare.marks:
        return None
    warn(
        f"Column {column.name!r} was read as numbers without their {unit!r}, so "
        f"{column.describe_first(column.present)} is "
        f"{python_notation(bare.text_cells, mark).iloc[0]}. If they are labels, name the column "
        "in text=.",
        DataWarning,
    )
    return _to_numbers(bare, mark, file_marks, sep)


def tidy_numbers(
    values: pd.Series, codes: list[str], mark: str = ".", single_precision: bool = False
) -> pd.Series:
    """Replace the missing codes by NaN, and return a complete column of whole numbers as integers.

    `single_precision` says that the file stores this column as 32-bit floats.
    """
    numbers = _code_numbers(tuple(codes), mark)
    # Single precision rounds the code 99.9 slightly, and 99999999 to 1e8. Rounded fractions always
    # count as missing. Rounded whole numbers may be real data, so they count only in such a column.
    roundable = numbers if single_precision else numbers[numbers % 1 > 0]
    is_code = np.isin(values, [*numbers, *roundable.astype(np.float32).tolist()])
    values = values.mask(is_code | np.isclose(values, _REALCOM_MISSING, rtol=1e-6))
    whole = ((values % 1 == 0) & (values.abs() <= LARGEST_EXACT)).all()
    return values.astype(np.int64) if whole else values


@lru_cache(maxsize=64)
def _code_numbers(codes: tuple[str, ...], mark: str) -> np.ndarray:
    """Return the missing codes that are numbers, with a point or else with this decimal mark."""
    stated = pd.Series(codes, dtype="str")
    return to_floats(stated, ".").fillna(to_floats(stated, mark)).dropna().to_numpy()


def _holds_identifiers(column: _Column) -> bool:
    """Return whether the cells are digits that would lose leading zeros or precision as numbers."""
    return column.is_whole and bool(column.text_cells.str.fullmatch("0[0-9]+|[0-9]{16,}").any())


def _decimal_mark(column: _Column, file_marks: set[str], sep: str | None) -> str | None:
    """Return the column's decimal mark, or None if it cannot be determined.

    1,234 and 1.234 can be read both ways. The file's other numbers decide, if they agree.
    """
    stated = column.options.decimal
    if len(column.marks) == 1:
        return _only_mark(column, stated or ("." if "." in {*file_marks, *column.marks} else ","))
    if stated:
        return stated
    if not _is_ambiguous(column).any():
        return "."
    commas = column.text_cells.str.contains(",", regex=False).any()
    # Semicolons suggest decimal commas, so points elsewhere do not settle a comma there.
    if file_marks == {"."} and not (commas and sep == ";"):
        return "."
    if not file_marks and not commas and sep != ";":
        return "."
    if file_marks == {","} and sep != ",":
        return ","
    return None


def _only_mark(column: _Column, usual: str) -> str:
    """Choose the decimal mark of a column whose cells are all numbers under only one mark.

    That mark is chosen even if it is not the file's `usual` one, since people who type into a form
    use either. But the usual mark is kept, and so the column stays text, if it reads most of the
    cells that have a mark, or if the commas may separate a list of answers.
    """
    if column.marks == [usual]:
        return usual
    marked = column.cells.str.contains("[.,]") & column.present & ~column.stored_as_number
    mostly_usual = 2 * column.count(marked & matches(column.cells, usual)) > column.count(marked)
    if mostly_usual or (column.marks == [","] and _lists_answers(column.cells[marked])):
        return usual
    return column.marks[0]


def _lists_answers(cells: pd.Series) -> bool:
    """Return whether all cells are like 1,3: two ticked answers, with small and rising codes."""
    if not cells.str.fullmatch("[0-9]{1,2},[1-9][0-9]?").all():
        return False
    pairs = (map(int, cell.split(",")) for cell in cells.unique())
    return all(first < second <= _MAX_ANSWER_CODE for first, second in pairs)


def _is_ambiguous(column: _Column) -> pd.Series:
    """Return a mask of the cells whose value depends on the decimal mark, if both read all."""
    return column.text_cells.str.contains("[.,]")


def _warn_of_doubtful_numbers(
    column: _Column, mark: str, file_marks: set[str], sep: str | None
) -> None:
    """Warn of an unexpected decimal comma, doubtful thousands, or labels like 1.1 and 1.10."""
    cells, stated = column.text_cells, column.options.decimal
    has_comma = cells.str.contains(",", regex=False)
    unexpected = sep in (",", None) or "." in file_marks or stated == "."
    if mark == "," and stated != "," and unexpected and has_comma.any():
        warn(
            f"{column.describe_first(has_comma)} was read with a decimal comma. Confirm that with "
            f"decimal=',', or if it lists answers, name {column.name!r} in text=.",
            DataWarning,
        )
    other = "." if mark == "," else ","
    rival_mark = other in file_marks and other in column.marks
    if stated and rival_mark and (grouped := cells.str.contains(other, regex=False)).any():
        warn(
            f"{column.describe_first(grouped)} was read as thousands, as decimal= implies, though "
            f"other columns have {other!r} before their decimals. If it has three decimals, state "
            f"decimal={other!r}.",
            DataWarning,
        )
    ending_in_zero = cells[cells.str.endswith("0")]
    padded = ending_in_zero[ending_in_zero.str.fullmatch(r"[0-9]+[.,][0-9]*[1-9]0+")]
    if len(padded) and (merged := is_among(padded.str.rstrip("0"), cells)).any():
        warn(
            f"{column.describe_first(merged)} also stands without its last zeros, and both were "
            f"read as one number. If they are labels, name {column.name!r} in text=.",
            DataWarning,
        )


def _warn_of_doubtful_text(column: _Column) -> None:
    """Warn of "NA" among two-letter codes, and of a column of text that is mostly numbers."""
    cells, name = column.cells, column.name
    labels = cells[column.present]
    if (cells == "NA").any() and labels.str.fullmatch("[A-Z]{2}").all() and labels.nunique() > 4:
        warn(
            f"{column.describe_first(cells == 'NA')} was read as missing, and {name!r} holds "
            "codes like it. If it is one, such as Namibia's, name the column in text=.",
            DataWarning,
        )
    mark = column.options.decimal or max(MARKS, key=lambda x: column.count(column.readable(x)))
    mark = "." if column.marks == [","] else mark
    wrong = ~column.readable(mark)
    # Among percentages, name the cell that is not one.
    has_unit = matches(without_units(cells), mark) & wrong
    half = column.count(column.present) / 2
    if column.count(has_unit) > half and (column.present & ~has_unit).any():
        wrong = column.present & ~has_unit
    if wrong.any() and column.count(is_number(without_units(cells)) & column.present) > half:
        warn(
            f"Column {name!r} was read as text, because of {column.describe_first(wrong)}. Give "
            f"codes such as {listing(cells[wrong].unique(), 3):.80} in missing=, correct them, "
            "state decimal=, or name the column in text=.",
            DataWarning,
        )
