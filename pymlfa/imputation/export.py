"""Write imputations in the layouts that mice, Stata, SPSS and xarray read."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from pymlfa.arguments import flag, one_of
from pymlfa.data.columns import as_pandas
from pymlfa.errors import DataWarning, ExportError, ModelError, listing, warn
from pymlfa.files import PathLike, as_target
from pymlfa.imputation import mice, mplus
from pymlfa.imputation.labelled import write_spss, write_stata
from pymlfa.imputation.names import distinct_names
from pymlfa.imputation.stack import Stack, as_text, category_numbers, coded
from pymlfa.writing import staging, write_netcdf

type Format = Literal["csv", "stata", "spss", "mplus", "netcdf"]

_SUFFIXES = {".csv": "csv", ".dta": "stata", ".sav": "spss", ".dat": "mplus", ".nc": "netcdf"}


def export(
    stack: Stack, path: PathLike, format: Format | None, overwrite: bool, spreadsheet: bool
) -> dict[str, str]:
    """Write the imputations, and return the new name of each column that had to be renamed."""
    target, chosen = destination(path, format, stack.imputations, overwrite, spreadsheet)
    with staging(target.parent) as folder:
        if spreadsheet:
            names = mice.write_csv(stack, folder / target.name, spreadsheet=True)
        else:
            if chosen == "csv":
                _write_r_script(stack, target, folder, overwrite)
            names = _WRITERS[chosen](stack, folder / target.name)
    if spreadsheet:
        # An earlier export's script would misread the text that was made safe.
        mice.script_path(target).unlink(missing_ok=True)
    renamed = {old: new for old, new in zip(stack.names, names, strict=True) if old != new}
    if renamed:
        pairs = ", ".join(f"{old!r} is {new!r}" for old, new in renamed.items())
        warn(f"In {target.name!r} some columns needed other names: {pairs}.", DataWarning)
    return renamed


def destination(
    path: PathLike, format: Format | None, imputations: int, overwrite: bool, spreadsheet: bool
) -> tuple[Path, str]:
    """Return the path and the format, after checking that the export may be written there."""
    target = as_target(path, "The imputations", ExportError)
    if format is None and target.suffix.lower() not in _SUFFIXES:
        raise ExportError(
            f"The format of {target.name!r} is not clear. End the name in one of "
            f"{listing(_SUFFIXES)}, or give format=."
        )
    chosen = one_of(format or _SUFFIXES[target.suffix.lower()], list(_WRITERS), "format")
    if flag(spreadsheet, "spreadsheet") and chosen != "csv":
        raise ModelError("spreadsheet=True is for the csv format. The others keep text as text.")
    files = mplus.paths(target, imputations) if chosen == "mplus" else [target]
    if spreadsheet:
        files.append(mice.script_path(target))
    existing = [file for file in files if file.exists()]
    if existing and (not flag(overwrite, "overwrite") or any(file.is_dir() for file in existing)):
        raise _exists_already(existing)
    return target, chosen


def _exists_already(paths: list[Path]) -> ExportError:
    return ExportError(
        f"{listing(path.name for path in paths)} exists already. Choose another name, or to "
        "replace files, but not folders, pass overwrite=True."
    )


def _write_r_script(stack: Stack, target: Path, folder: Path, overwrite: bool) -> None:
    """Write the script that restores R's factors, if there are any or an earlier script exists."""
    path = mice.script_path(target)
    if mice.has_factors(stack) or path.exists():
        script = mice.script(stack, target).encode("ascii")
        if path.is_dir() or (path.exists() and not overwrite and path.read_bytes() != script):
            raise _exists_already([path])
        (folder / path.name).write_bytes(script)


def _write_netcdf(stack: Stack, path: Path) -> list[str]:
    """Write a NetCDF file. A column without imputed cells has no `imputation` dimension."""
    plain = [name.replace("/", "_").strip() for name in stack.names]
    plain = ["_" if name in ("", ".") else name for name in plain]
    names = distinct_names(plain, ["imputation", "row", "variable", "imputed"])
    long, count = stack.long(), stack.imputations
    variables, imputed = {}, {}
    for name, (_, values) in zip(names, long.items(), strict=True):
        stored, attrs = _netcdf_column(as_pandas(values))
        blocks, missing = (x.to_numpy().reshape(count + 1, -1) for x in (stored, values.isna()))
        if (changed := missing[0] & ~missing[1:].all(axis=0)).any():
            variables[name], imputed[name] = (("imputation", "row"), blocks[1:], attrs), changed
        else:
            variables[name] = (("row",), blocks[0], attrs)  # type: ignore[assignment]
    coords = {"imputation": np.arange(1, count + 1), "row": np.arange(len(long) // (count + 1))}
    dataset = xr.Dataset(variables, coords)
    if imputed:
        mask = np.array(list(imputed.values()))
        dataset["imputed"] = xr.DataArray(mask, {"variable": list(imputed)}, ("variable", "row"))
    write_netcdf(dataset, path)
    return names


def _netcdf_column(values: pd.Series) -> tuple[pd.Series, dict[str, str]]:
    """Return numbers, times or text, and the attributes that list any categories."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return values, {}
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return coded(values, False)[0], {}
    if (numbers := category_numbers(values)) is None:
        stored, categories = as_text(values), [str(x) for x in values.cat.categories]
    else:
        stored, categories = pd.Series(np.r_[numbers, np.nan][values.cat.codes]), numbers.tolist()
    ordered = bool(values.cat.ordered)
    return stored, {"categories": json.dumps(categories), "ordered": json.dumps(ordered)}


_WRITERS: dict[str, Callable[[Stack, Path], list[str]]] = {
    "csv": mice.write_csv,
    "stata": write_stata,
    "spss": write_spss,
    "mplus": mplus.write,
    "netcdf": _write_netcdf,
}
