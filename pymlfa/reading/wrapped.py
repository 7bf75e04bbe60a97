"""Join records that run over several lines, as in the free format of Mplus and Fortran."""

from pymlfa.errors import DataError, DataWarning, warn
from pymlfa.reading.delimited import SAMPLE_ROWS, Row
from pymlfa.reading.numbers import MISSING_NUMBER, is_number
from pymlfa.reading.options import Options


def join_wrapped_records(rows: list[Row], options: Options) -> list[Row]:
    """Join lines of numbers into records with a value for each name, if no line has that many.

    Each record must end where a line does. Otherwise a lost value would shift all that follow it.
    """
    size = len(options.names)
    if options.header or any(len(cells) >= size for _, cells in rows):
        return rows
    if not _only_numbers(rows[:SAMPLE_ROWS], options):
        return rows
    records: list[Row] = []
    layouts: list[list[int]] = []
    for line, cells in rows:
        if not records or len(records[-1][1]) == size:
            records.append((line, []))
            layouts.append([])
        records[-1][1].extend(cells)
        layouts[-1].append(len(cells))
        if len(records[-1][1]) > size:
            break
    equal_lines = len({len(cells) for _, cells in rows}) == 1
    if len(records[-1][1]) != size:
        if equal_lines or len(records) == 1:
            # Nothing suggests wrapping, so the number of names is at fault.
            return rows
        raise DataError(
            f"The records of {options.file} run over several lines, and the one that begins in "
            f"line {records[-1][0]} does not have the {size} values of names=. Correct it, or "
            "leave its lines out with skip=."
        )
    if equal_lines or any(layout != layouts[0] for layout in layouts):
        warn(
            f"names= has {size} names, and no line of {options.file} has that many values, so its "
            f"{len(rows):,} lines were read as {len(records):,} records. If each line is a record "
            "of its own, correct names=.",
            DataWarning,
        )
    return records


def _only_numbers(rows: list[Row], options: Options) -> bool:
    """Return whether every cell is a number or a missing-value code.

    An empty cell is neither, since it may come from a separator at the end of a line.
    """
    missing = (MISSING_NUMBER | options.all_codes()) - {""}
    return bool(is_number(x for _, cells in rows for x in cells if x not in missing).all())
