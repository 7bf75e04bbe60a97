"""Read a data file into a frame, and detect its format and layout.

A text file is decoded and split into rows of cells (`delimited`), and a workbook gives such rows
directly (`spreadsheets`). The header and the data are then located among the rows (`table`), and
each column gets its type (`columns`). SPSS and Stata files state their names and types, so they
skip those steps (`labelled`).
"""

import gzip
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

import pandas as pd

from pymlfa import arguments
from pymlfa.decoding import decode
from pymlfa.errors import DataError, ModelError
from pymlfa.files import PathLike, as_source
from pymlfa.reading.columns import to_frame
from pymlfa.reading.delimited import split
from pymlfa.reading.labelled import read_labelled
from pymlfa.reading.numbers import MARKS
from pymlfa.reading.options import Missing, Options, line_numbers, missing_codes
from pymlfa.reading.spreadsheets import read_sheet
from pymlfa.reading.table import find_table

# The first bytes of each binary format. Excel has two: .xlsx is a zip archive, and .xls is not.
_SIGNATURES = {
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"<stata_dta>": "Stata",
}
_GZIP_SIGNATURE = b"\x1f\x8b"
_LAYOUT_ARGUMENTS = {"names", "header", "skip", "fill", "decimal", "text"}
# The optional arguments of `read` that apply only to some formats.
_ARGUMENTS_BY_FORMAT = {
    "text": _LAYOUT_ARGUMENTS | {"sep", "encoding"},
    "Excel": _LAYOUT_ARGUMENTS | {"sheet"},
    "SPSS": {"encoding"},
    "Stata": {"encoding"},
}


def read(
    path: PathLike,
    *,
    missing: Missing = None,
    names: arguments.Names | None = None,
    header: int | None = None,
    skip: int | Iterable[int] = (),
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    fill: bool = False,
    text: arguments.Names = (),
    sheet: str | None = None,
    labels: bool = True,
) -> pd.DataFrame:
    """Read a text, Excel, SPSS or Stata file, and work out how it was saved.

    The options are for what a file cannot tell. Where one is needed, a message names it.

    Parameters
    ----------
    path : str or path
    missing : number, str, list or mapping, optional
        Codes for a missing value, or by column. Empty cells, ``NA``, ``.``, REALCOM's
        ``-9.999e+29`` and the values that the file declares are missing already.
    names : list of str, optional
        The columns' names, for a file without a header. To replace one, give `header` too.
        If no line has a value for each name, a record runs over several lines, as in Mplus.
    header : int, optional
        The header's line, counting from 1, or 0 if there is none.
    skip : int or list of int, optional
        The numbers of lines to leave out.
    sep : str, optional
        One character, ``"tab"``, or ``"space"`` for any run of white space.
    decimal : {".", ","}, optional
    encoding : str, optional
    fill : bool, default False
        Complete short and empty rows with missing values.
    text : str or list of str, optional
        Columns to keep as they are written.
    sheet : str, optional
        The sheet's name in a workbook with several tables.
    labels : bool, default True
        Turn the value labels of SPSS and Stata into categories. False keeps their numbers.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pymlfa as mlfa
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder) / "scores.csv"
    ...     _ = path.write_text("Spring tests\\n\\nschool;maths\\nA;1,5\\nB;-99\\n", "utf-16")
    ...     mlfa.read(path, missing=-99)
      school  maths
    0      A    1.5
    1      B    NaN
    """
    source = as_source(path, DataError)
    options = Options(
        file=repr(source.name),
        names=arguments.names(names, "names"),
        header=None if header is None else arguments.count(header, "header", least=0),
        skip=line_numbers(skip),
        fill=arguments.flag(fill, "fill"),
        decimal=None if decimal is None else arguments.one_of(decimal, MARKS, "decimal"),
        missing=missing_codes(missing),
        text=arguments.names(text, "text"),
    )
    content = source.read_bytes()
    labels = arguments.flag(labels, "labels")
    format = _detect_format(source, content)
    stated = vars(options) | {"header": header is not None}
    stated |= {"sep": sep, "encoding": encoding, "sheet": sheet}
    for name in ("sep", "encoding", "sheet"):
        if not isinstance(stated[name], str | None):
            raise ModelError(f"{name} must be text, not {stated[name]!r}.")
    inapplicable = set().union(*_ARGUMENTS_BY_FORMAT.values()) - _ARGUMENTS_BY_FORMAT[format]
    if misplaced := sorted(f"{name}=" for name in inapplicable if stated[name]):
        raise ModelError(
            f"{' and '.join(misplaced)} does not apply to {options.file}, which is {format}."
        )
    if format in ("SPSS", "Stata"):
        return read_labelled(source, format, encoding, labels, options)
    if format == "Excel":
        rows, middle, decoded = read_sheet(content, sheet, options.file), None, ""
    else:
        remedy = "State encoding=, or save it as UTF-8."
        decoded = decode(
            _unzipped(content, options.file), options.file, DataError, remedy, encoding
        )
        rows, middle, sep = split(decoded, sep, options)
    return to_frame(find_table(rows, middle, options, decoded), options, sep)


def _detect_format(path: Path, content: bytes) -> str:
    """Return "Excel", "SPSS", "Stata" or "text".

    The content decides, since exports named .xls are often text. Only old Stata files, which have
    no signature, are recognised by their suffix.
    """
    for signature, format in _SIGNATURES.items():
        if content.startswith(signature):
            return format
    return "Stata" if path.suffix.lower() == ".dta" and b"\0" in content[:256] else "text"


def _unzipped(content: bytes, file: str) -> bytes:
    try:
        return gzip.decompress(content) if content.startswith(_GZIP_SIGNATURE) else content
    except (OSError, EOFError, zlib.error):
        raise DataError(f"{file} is a damaged gzip file.") from None
