"""Write imputations as Stata and SPSS files, with value labels and variable labels.

Both stack the incomplete original (block 0) and the imputations, with a column that numbers them.
Each writer returns the columns' names in the file.
"""

import errno
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.io.stata import StataWriterUTF8

from pymlfa.errors import DataWarning, ExportError, listing, warn
from pymlfa.imputation.names import SPSS, STATA, cut_to_bytes
from pymlfa.imputation.stack import Stack

_STATA_VARIABLE_LABEL_CHARACTERS = 80
_SPSS_VARIABLE_LABEL_BYTES, _SPSS_VALUE_LABEL_BYTES = 255, 120

type ValueLabels = dict[str, dict[int, str]]


class _StataWriter(StataWriterUTF8):
    """A writer that keeps names such as `class`, which pandas would rename and Stata allows."""

    RESERVED_WORDS = property(lambda _: frozenset(), lambda *_: None)


def write_stata(stack: Stack, path: Path) -> list[str]:
    """Write a file for `mi import flong`.

    A user's own `id` column keeps its name, and serves as the identifier if it identifies the rows.
    """
    names = STATA.legal_names(stack.names)
    identifier = "id" if "id" not in names else STATA.legal_names([*names, "row_id"])[-1]
    frame, value_labels = _coded_frame(stack, ["imp", identifier], names, "Stata")
    if identifier != "id" and _identifies_rows(frame["id"], stack.imputations):
        frame, identifier = frame.drop(columns=identifier), "id"
    command = f"mi import flong, m(imp) id({identifier})"
    if identifier != "id":
        warn(
            f"The column 'id' does not identify the rows, so {identifier!r} numbers them. Read "
            f"{path.name!r} with: {command}",
            DataWarning,
        )
    descriptions = _descriptions(stack, lambda x: x[:_STATA_VARIABLE_LABEL_CHARACTERS], "Stata")
    # Stata counts dates in days and times in milliseconds, and scripts subtract them.
    times = frame.select_dtypes("datetime").items()
    _StataWriter(
        path,
        frame,
        convert_dates={name: "td" for name, time in times if time.dt.normalize().equals(time)},
        write_index=False,
        data_label=command,
        variable_labels=dict(zip(names, descriptions, strict=True)),
        value_labels=value_labels,
    ).write_file()
    return names


def _identifies_rows(stacked: pd.Series, imputations: int) -> bool:
    """Return whether a stacked column is complete, unique in a block, and the same in all."""
    original = stacked[: len(stacked) // (imputations + 1)]
    if original.hasnans or original.eq("").any() or not original.is_unique:
        return False
    return bool((stacked.to_numpy().reshape(imputations + 1, -1) == original.to_numpy()).all())


def write_spss(stack: Stack, path: Path) -> list[str]:
    """Write a file whose `Imputation_` column numbers the blocks, as SPSS expects."""
    import pyreadstat

    names = SPSS.legal_names(stack.names)
    frame, value_labels = _coded_frame(stack, ["Imputation_"], names, "SPSS")
    for name, labels in value_labels.items():
        if max(len(label.encode()) for label in labels.values()) > _SPSS_VALUE_LABEL_BYTES:
            raise ExportError(
                f"A category of {name!r} is longer than the {_SPSS_VALUE_LABEL_BYTES} bytes that "
                "SPSS allows. Rename it."
            )
    measures = {
        name: "ordinal" if getattr(dtype, "ordered", False) else "nominal"
        for name, dtype in zip(names, stack.block(0).dtypes, strict=True)
        if name in value_labels and frame[name].dropna().isin(list(value_labels[name])).all()
    }
    descriptions = _descriptions(
        stack, lambda x: cut_to_bytes(x, _SPSS_VARIABLE_LABEL_BYTES), "SPSS"
    )
    cut_short = OSError(errno.EIO, "The SPSS file was cut short. The disk may be full")
    try:
        pyreadstat.write_sav(
            frame,
            path,
            column_labels=["Imputation number", *descriptions],
            variable_value_labels=value_labels,
            variable_measure=measures,
        )
    except pyreadstat.ReadstatError as error:
        if "write" in str(error):
            raise cut_short from error
        raise ExportError(f"SPSS cannot hold these data: {error}. Export to .csv.") from error
    # ReadStat overlooks a write that fails outright, so only the last row proves the file whole.
    try:
        last_row = pyreadstat.read_sav(
            path, row_offset=len(frame) - 1, disable_datetime_conversion=True
        )[0]
    except pyreadstat.ReadstatError as error:
        raise cut_short from error
    if len(last_row) != 1:
        raise cut_short
    return names


def _coded_frame(
    stack: Stack, counters: list[str], names: list[str], program: str
) -> tuple[pd.DataFrame, ValueLabels]:
    """Return all the blocks as one frame of codes under the new `names`, and the value labels."""
    long = stack.long(*counters)
    columns = {name: long.iloc[:, k].astype(np.int32) for k, name in enumerate(counters)}
    labels = {}
    for position, (old, new) in enumerate(zip(stack.names, names, strict=True), len(counters)):
        columns[new], labels[new] = stack.coded(old, long.iloc[:, position], program)
    return pd.DataFrame(columns, copy=False), {name: x for name, x in labels.items() if x}


def _descriptions(stack: Stack, cut: Callable[[str], str], program: str) -> list[str]:
    """Return the variable labels. A column without one gets its original name, which may change."""
    labels = [str(stack.descriptions.get(name, name)) for name in stack.names]
    too_long = [name for name, x in zip(stack.names, labels, strict=True) if cut(x) != x]
    if too_long:
        warn(
            f"The variable labels of {listing(too_long)} are longer than {program} allows, and "
            "were cut.",
            DataWarning,
        )
    return list(map(cut, labels))
