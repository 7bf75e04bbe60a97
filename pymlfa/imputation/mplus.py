"""Write imputations for Mplus: numeric files, their list, the input lines and a codebook."""

import json
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd

from pymlfa.errors import ExportError, advice
from pymlfa.imputation.names import MPLUS
from pymlfa.imputation.stack import Stack, as_codes

_MOST_VARIABLES = 500
# Mplus reads no further than these columns of an input file and of a data file.
_LONGEST_INPUT_LINE, _LONGEST_RECORD = 90, 10_000
_LINE = 80
_WIDEST_NUMBER = len("-1.2345678901234567e-100 ")
_FILE_LINE = '  FILE = "{}";'


def paths(target: Path, imputations: int) -> list[Path]:
    """Return the paths of the list of data files, the input lines, the codebook, and the data."""
    if target.suffix.lower() == ".inp":
        raise ExportError("For Mplus the path names the list of data files, as in 'imputed.dat'.")
    longest = _LONGEST_INPUT_LINE - len(_FILE_LINE.format(""))
    unreadable = set(target.name) & set('";!') or not target.name.isprintable()
    if unreadable or len(target.name.encode()) > longest:
        raise ExportError(
            f"Mplus cannot read a file named {target.name!r}. Choose a name of at most {longest} "
            "bytes in UTF-8, without a double quote, a semicolon or an exclamation mark."
        )
    ends = [".inp", "_codebook.txt", *(f"_{k + 1}.dat" for k in range(imputations))]
    return [target, *(target.with_name(target.stem + end) for end in ends)]


def check_variable_count(count: int) -> None:
    if count > _MOST_VARIABLES:
        remedy = advice(
            python="Delete some from every frame first, with del frame[name], or from the data.",
            command_line="Delete some columns from the data file, or choose another format.",
        )
        raise ExportError(
            f"Mplus reads at most {_MOST_VARIABLES} variables, and the imputations have "
            f"{count:,}. {remedy}"
        )


def write(stack: Stack, path: Path) -> list[str]:
    """Write the files that `paths` lists, and return the columns' names in them."""
    listed, syntax, codebook, *files = paths(path, stack.imputations)
    check_variable_count(len(stack.names))
    names, long = MPLUS.legal_names(stack.names), stack.long()
    columns, lines = {}, []
    for name, (old, values) in zip(names, long.items(), strict=True):
        columns[name], labels = stack.coded(old, values, "Mplus")
        if columns[name].dtype != np.float64:
            columns[name], labels = as_codes(values)
        lines += [f"{name}: {_quoted(old)}", *(f"  {k} = {_quoted(x)}" for k, x in labels.items())]
    numbers, size = pd.DataFrame(columns), len(long) // (stack.imputations + 1)
    for number, file in enumerate(files, start=1):
        numbers[number * size :][:size].to_csv(
            file, sep=" ", header=False, index=False, na_rep=".", float_format=_number
        )
        if len(names) * _WIDEST_NUMBER > _LONGEST_RECORD:
            _wrap_records(file)
    declared = textwrap.fill(f"NAMES = {' '.join(names)};", _LINE, subsequent_indent="    ")
    text = f"DATA:\n{_FILE_LINE.format(listed.name)}\n  TYPE = IMPUTATION;\nVARIABLE:\n"
    syntax.write_text(f"{text}  {declared}\n  MISSING = .;\n", encoding="utf-8")
    listed.write_text("".join(f"{file.name}\n" for file in files), encoding="utf-8")
    codebook.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return names


def _wrap_records(file: Path) -> None:
    """Break long records into lines. In free format Mplus reads on until a record is complete."""
    records = file.read_text(encoding="utf-8").splitlines()
    wrapped = (textwrap.fill(x, _LONGEST_RECORD, break_on_hyphens=False) for x in records)
    file.write_text("".join(f"{record}\n" for record in wrapped), encoding="utf-8")


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
