"""Write imputations for Mplus: numeric files, their list, the input lines and a codebook."""

import json
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd

from pymlfa.errors import ExportError
from pymlfa.imputation.stack import Stack, as_codes, legal_names

_WORDS = "all are at by ind is mod on pon pwith via with xwith"
_LONGEST_NAME = 8
# Mplus reads no further than column 90.
_LINE = 80


def paths(target: Path, imputations: int) -> list[Path]:
    """The list, the input lines, the codebook, and then the data."""
    if target.suffix.lower() == ".inp":
        raise ExportError("For Mplus the path names the list of data files, as in 'imputed.dat'.")
    ends = [".inp", "_codebook.txt", *(f"_{k + 1}.dat" for k in range(imputations))]
    return [target, *(target.with_name(target.stem + end) for end in ends)]


def write(stack: Stack, path: Path) -> list[str]:
    listed, syntax, codebook, *files = paths(path, stack.imputations)
    names, long = legal_names(stack.names, _LONGEST_NAME, _WORDS.split()), stack.long()
    columns, lines = {}, []
    for name, (old, values) in zip(names, long.items(), strict=True):
        columns[name], labels = stack.coded(old, values)
        if columns[name].dtype != np.float64:
            columns[name], labels = as_codes(values)
        lines += [f"{name}: {_quoted(old)}", *(f"  {k} = {_quoted(x)}" for k, x in labels.items())]
    numbers, size = pd.DataFrame(columns), len(long) // (stack.imputations + 1)
    for number, file in enumerate(files, start=1):
        numbers[number * size :][:size].to_csv(
            file, sep=" ", header=False, index=False, na_rep=".", float_format=_number
        )
    declared = textwrap.fill(f"NAMES = {' '.join(names)};", _LINE, subsequent_indent="    ")
    text = f'DATA:\n  FILE = "{listed.name}";\n  TYPE = IMPUTATION;\nVARIABLE:\n  {declared}\n'
    syntax.write_text(text + "  MISSING = .;\n", encoding="utf-8")
    listed.write_text("".join(f"{file.name}\n" for file in files), encoding="utf-8")
    codebook.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return names


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
