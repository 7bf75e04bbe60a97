"""The cells of one sheet of a workbook. A formula gives the value that was saved with it."""

import datetime
import importlib.util
import io
from numbers import Real

import pandas as pd

from pymlfa.errors import DataError, listing, suggestion
from pymlfa.reading.columns import Typed
from pymlfa.reading.delimited import Row


def read_sheet(content: bytes, sheet: str | None, file: str) -> list[Row]:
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
    tables = [name for name, own in sheets.items() if _is_table(own)]
    tables = tables or [name for name, own in sheets.items() if own.size] or list(sheets)[:1]
    if len(tables) > 1:
        raise DataError(f"{file} has tables in the sheets {listing(tables)}. Choose with sheet=.")
    rows = sheets[tables[0]].to_numpy().tolist()
    return [(line, list(map(_as_cell, cells))) for line, cells in enumerate(rows, start=1)]


def _is_table(sheet: pd.DataFrame) -> bool:
    """A cover or a page of notes has one column of text."""
    return min(sheet.shape) > 1 or sum(isinstance(x, Real) for x in sheet.to_numpy().ravel()) > 1


def _as_cell(value: object) -> str:
    if isinstance(value, Real) and not isinstance(value, bool):
        return Typed(value) if value == value else ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value).strip()
