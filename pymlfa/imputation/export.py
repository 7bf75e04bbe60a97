"""Write imputations in the layouts that mice, Stata, SPSS and xarray read."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api import types

from pymlfa.arguments import flag, one_of
from pymlfa.errors import DataWarning, ExportError, ModelError, listing, warn
from pymlfa.files import FORMULA_STARTS, PathLike, as_target, for_spreadsheets, staging, unused
from pymlfa.imputation import mplus
from pymlfa.imputation.stack import Stack, as_text, coded, legal_names

type Format = Literal["csv", "stata", "spss", "mplus", "netcdf"]

_SUFFIXES = {".csv": "csv", ".dta": "stata", ".sav": "spss", ".dat": "mplus", ".nc": "netcdf"}
_STATA_WORDS = """
    aggregate array boolean break byte case catch class colvector complex const continue default
    delegate delete do double else eltypedef end enum explicit export external float for friend
    function global goto if in inline int local long null pragma protected quad rowvector short
    strl typedef typename using virtual with imp id
"""
_SPSS_WORDS = "all and by eq ge gt le lt ne not or to with Imputation_"
_LONGEST_STATA_LABEL, _LONGEST_SPSS_LABEL = 80, 120


def export(
    stack: Stack, path: PathLike, format: Format | None, overwrite: bool, spreadsheet: bool
) -> dict[str, str]:
    target, chosen = destination(path, format, stack.imputations, overwrite, spreadsheet)
    with staging(target.parent) as folder:
        write = _write_for_spreadsheets if spreadsheet else _WRITERS[chosen]
        names = write(stack, folder / target.name)
    renamed = {old: new for old, new in zip(stack.names, names, strict=True) if old != new}
    if renamed:
        pairs = ", ".join(f"{old!r} is {new!r}" for old, new in renamed.items())
        warn(f"In {target.name!r} some columns needed other names: {pairs}.", DataWarning)
    return renamed


def destination(
    path: PathLike, format: Format | None, imputations: int, overwrite: bool, spreadsheet: bool
) -> tuple[Path, str]:
    """The path and the format, if they can be written."""
    target = as_target(path, "The imputations", ExportError)
    if format is None and target.suffix.lower() not in _SUFFIXES:
        raise ExportError(
            f"The format of {target.name!r} is not clear. End the name in one of "
            f"{listing(_SUFFIXES)}, or in Python give format=."
        )
    chosen = one_of(format or _SUFFIXES[target.suffix.lower()], list(_WRITERS), "format")
    if flag(spreadsheet, "spreadsheet") and chosen != "csv":
        raise ModelError("spreadsheet=True is for the csv format. The others keep text as text.")
    every = mplus.paths(target, imputations) if chosen == "mplus" else [target]
    existing = [own for own in every if own.exists()]
    if existing and (not flag(overwrite, "overwrite") or any(own.is_dir() for own in existing)):
        raise ExportError(
            f"{listing(own.name for own in existing)} exists already. Choose another name, or to "
            "replace files pass overwrite=True."
        )
    return target, chosen


def _distinct(names: list[str], reserved: list[str]) -> list[str]:
    found = list(reserved)
    for name in names:
        found.append(unused(name, found + names) if name in found else name)
    return found[len(reserved) :]


def _texts(values: pd.Series) -> list[str]:
    if types.is_numeric_dtype(values.dtype) or types.is_datetime64_any_dtype(values.dtype):
        return []
    return [value for value in values.dropna().astype(object).tolist() if isinstance(value, str)]


def _write_csv(stack: Stack, path: Path, quoted: bool = False) -> list[str]:
    safe = for_spreadsheets if quoted else str
    names = [str(safe(name)) for name in _distinct(stack.names, [".imp", ".id"])]
    texts = [(name, {name}) for name in stack.names]
    # A true category that no row shows may come up in any one imputation.
    for number in range(1, stack.imputations + 1):
        for (_, own), (_, values) in zip(texts, stack.block(number).items(), strict=True):
            own.update(_texts(values))
    risky = [
        k for k, (_, own) in enumerate(texts) if any(x.startswith(FORMULA_STARTS) for x in own)
    ]
    if risky and not quoted:
        warn(
            f"{listing(texts[k][0] for k in risky)} holds text that a spreadsheet would run as a "
            "formula. R reads it as it is. To open the file in a spreadsheet, export it with "
            "spreadsheet=True.",
            DataWarning,
        )
    if ambiguous := [name for name, own in texts if "NA" in own - {name}]:
        warn(f"{listing(ambiguous)} holds the text 'NA', which R reads as missing.", DataWarning)
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, block in enumerate(stack.numbered(".imp", ".id")):
            for position in risky if quoted else ():
                block.isetitem(position + 2, block.iloc[:, position + 2].astype(object).map(safe))
            header = False if number else [".imp", ".id", *names]
            block.to_csv(file, header=header, index=False, na_rep="NA", lineterminator="\n")
    return names


def _write_for_spreadsheets(stack: Stack, path: Path) -> list[str]:
    return _write_csv(stack, path, quoted=True)


def _labelled(
    stack: Stack, counters: list[str], names: list[str]
) -> tuple[pd.DataFrame, dict[str, dict[int, str]]]:
    long = stack.long(*counters)
    columns = {name: long.iloc[:, k].astype(np.int32) for k, name in enumerate(counters)}
    labels = {}
    for position, (old, new) in enumerate(zip(stack.names, names, strict=True), len(counters)):
        columns[new], labels[new] = stack.coded(old, long.iloc[:, position])
    return pd.DataFrame(columns, copy=False), {name: own for name, own in labels.items() if own}


def _descriptions(stack: Stack) -> list[str]:
    return [str(stack.descriptions.get(x, x))[:_LONGEST_STATA_LABEL] for x in stack.names]


def _write_stata(stack: Stack, path: Path) -> list[str]:
    names = legal_names(stack.names, 32, _STATA_WORDS.split())
    frame, labels = _labelled(stack, ["imp", "id"], names)
    # Stata counts dates in days and times in milliseconds, and scripts subtract them.
    times = frame.select_dtypes("datetime").items()
    frame.to_stata(
        path,
        convert_dates={name: "td" for name, own in times if own.dt.normalize().equals(own)},
        version=118,
        write_index=False,
        data_label="mi import flong, m(imp) id(id)",
        variable_labels=dict(zip(names, _descriptions(stack), strict=True)),
        value_labels=labels,
    )
    return names


def _write_spss(stack: Stack, path: Path) -> list[str]:
    import pyreadstat

    names = legal_names(stack.names, 64, _SPSS_WORDS.split())
    frame, labels = _labelled(stack, ["Imputation_"], names)
    for name, own in labels.items():
        if max(len(label.encode()) for label in own.values()) > _LONGEST_SPSS_LABEL:
            raise ExportError(
                f"A category of {name!r} is longer than the {_LONGEST_SPSS_LABEL} bytes that SPSS "
                "allows. Rename it."
            )
    measures = {
        name: "ordinal" if getattr(dtype, "ordered", False) else "nominal"
        for name, dtype in zip(names, stack.block(0).dtypes, strict=True)
        if name in labels
    }
    pyreadstat.write_sav(
        frame,
        path,
        column_labels=["Imputation number", *_descriptions(stack)],
        variable_value_labels=labels,
        variable_measure=measures,
    )
    return names


def _write_netcdf(stack: Stack, path: Path) -> list[str]:
    """A column without imputed cells has no `imputation` dimension."""
    plain = [name.replace("/", "_").strip() or "_" for name in stack.names]
    names = _distinct(plain, ["imputation", "row", "variable", "imputed"])
    long, count = stack.long(), stack.imputations
    variables, imputed = {}, {}
    for name, (_, values) in zip(names, long.items(), strict=True):
        attrs = {}
        if isinstance(values.dtype, pd.CategoricalDtype):
            attrs["categories"] = json.dumps([str(label) for label in values.cat.categories])
            attrs["ordered"] = json.dumps(bool(values.cat.ordered))
        own, labels = coded(values, False)
        if labels and types.infer_dtype(values, skipna=True) != "boolean":
            own = as_text(values)
        elif isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
            own = values
        blocks, missing = (x.to_numpy().reshape(count + 1, -1) for x in (own, values.isna()))
        if (changed := missing[0] & ~missing[1]).any():
            variables[name], imputed[name] = (("imputation", "row"), blocks[1:], attrs), changed
        else:
            variables[name] = (("row",), blocks[0], attrs)  # type: ignore[assignment]
    coords = {"imputation": np.arange(1, count + 1), "row": np.arange(len(long) // (count + 1))}
    dataset = xr.Dataset(variables, coords)
    if imputed:
        mask = np.array(list(imputed.values()))
        dataset["imputed"] = xr.DataArray(mask, {"variable": list(imputed)}, ("variable", "row"))
    dataset.to_netcdf(path, engine="h5netcdf")
    return names


_WRITERS: dict[str, Callable[[Stack, Path], list[str]]] = {
    "csv": _write_csv,
    "stata": _write_stata,
    "spss": _write_spss,
    "mplus": mplus.write,
    "netcdf": _write_netcdf,
}
