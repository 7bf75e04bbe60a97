"""Read one sheet of an Excel workbook as rows of cells. A formula gives its saved value."""

import datetime
import importlib.util
import io
from numbers import Real

import pandas as pd

from pymlfa.errors import DataError, listing, suggestion
from pymlfa.reading.delimited import Row
from pymlfa.reading.table import NumericCell


def read_sheet(content: bytes, sheet: str | None, file: str) -> list[Row]:
    """Return the rows of the named sheet, or else of the only sheet that holds a table."""
    # Without calamine, pandas may still find a reader of its own for this format.
    engine = "calamine" if importlib.util.find_spec("python_calamine") else None
    try:
        with pd.ExcelFile(io.BytesIO(content), engine=engine) as book:
            names = [str(name) for name in book.sheet_names]
            sheets = {
                name: pd.read_excel(book, name, header=None, dtype=object, na_filter=False)
                for name in names
                if sheet in (None, name)
            }
    except ImportError:
        raise DataError(
            f"Reading {file} needs the extra 'excel': pip install python-calamine"
        ) from None
    except Exception as error:
        raise DataError(
            f"{file} is not a workbook, or it is damaged or has a password. Save it again as "
            f".xlsx or .csv. ({error})"
        ) from error
    if not sheets:
        raise DataError(
            f"{file} has no sheet {sheet!r}, only {listing(names)}.{suggestion(str(sheet), names)}"
        )
    tables = [name for name, frame in sheets.items() if _is_table(frame)]
    tables = tables or [name for name, frame in sheets.items() if frame.size] or list(sheets)[:1]
    if len(tables) > 1:
        raise DataError(f"{file} has tables in the sheets {listing(tables)}. Choose with sheet=.")
    rows = sheets[tables[0]].to_numpy().tolist()
    return [(line, list(map(_as_cell, cells))) for line, cells in enumerate(rows, start=1)]


def _is_table(sheet: pd.DataFrame) -> bool:
    """Return whether a sheet holds data, unlike a cover or notes with one column of text."""
    return min(sheet.shape) > 1 or sum(isinstance(x, Real) for x in sheet.to_numpy().ravel()) > 1


def _as_cell(value: object) -> str:
    """Return a cell's value as text. NaN, which is unequal to itself, gives an empty cell."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return NumericCell(value) if value == value else ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value).strip()
