"""Write imputations for R's mice: a long CSV file, and a script that restores its factors."""

from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api import types

from pymlfa.data.columns import as_pandas
from pymlfa.errors import DataWarning, listing, warn
from pymlfa.files import FORMULA_STARTS, for_spreadsheets
from pymlfa.imputation.names import distinct_names
from pymlfa.imputation.stack import Stack

_COUNTERS = [".imp", ".id"]
_SCRIPT = """\
# Reads the imputations with each factor's levels in their order, which a CSV file cannot state:
#   imputed <- source({script}, chdir = TRUE)$value
local({{
  classes <- rep(NA, {width})
  classes[c({positions})] <- "character"
  long <- read.csv({data}, colClasses = classes, stringsAsFactors = TRUE, encoding = "UTF-8")
{factors}  mice::as.mids(long)
}})
"""


def write_csv(stack: Stack, path: Path, spreadsheet: bool = False) -> list[str]:
    """Write the original and the imputations one below another, and return the columns' names."""
    safe = for_spreadsheets if spreadsheet else str
    names = [str(safe(name)) for name in distinct_names(stack.names, _COUNTERS)]
    texts = [(name, {name}) for name in stack.names]
    # A true category that no row shows may come up in any one imputation.
    for number in range(1, stack.imputations + 1):
        for (_, text), (_, values) in zip(texts, stack.block(number).items(), strict=True):
            text.update(_texts(values))
    risky = [
        k for k, (_, text) in enumerate(texts) if any(x.startswith(FORMULA_STARTS) for x in text)
    ]
    if risky and not spreadsheet:
        warn(
            f"{listing(texts[k][0] for k in risky)} holds text that a spreadsheet would run as a "
            "formula. R reads it as it is. To open the file in a spreadsheet, export it with "
            "spreadsheet=True.",
            DataWarning,
        )
    if ambiguous := [name for name, text in texts if "NA" in text - {name}]:
        warn(f"{listing(ambiguous)} holds the text 'NA', which R reads as missing.", DataWarning)
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, block in enumerate(stack.numbered(*_COUNTERS)):
            if spreadsheet:
                for position in (k + len(_COUNTERS) for k in risky):
                    block.isetitem(position, block.iloc[:, position].astype(object).map(safe))
            for position, values in _categorical_columns(block).items():
                levels = np.array([*_levels(values), None], dtype=object)
                block.isetitem(position, levels[values.cat.codes])
            header = False if number else [*_COUNTERS, *names]
            block.to_csv(file, header=header, index=False, na_rep="NA", lineterminator="\n")
    return names


def script_path(target: Path) -> Path:
    """Return `imputed.csv.R` for `imputed.csv`, since `imputed.R` may be the user's own script."""
    return target.with_name(f"{target.name}.R")


def has_factors(stack: Stack) -> bool:
    return bool(_categorical_columns(stack.block(0)))


def script(stack: Stack, target: Path) -> str:
    """Return R code that reads `target`. It goes by position, since R alters some names."""
    levels: dict[int, dict[str, None]] = {}
    ordered: dict[int, bool] = {}
    for block in stack.numbered(*_COUNTERS):
        for position, values in _categorical_columns(block).items():
            levels.setdefault(position + 1, {}).update(dict.fromkeys(_levels(values)))
            ordered[position + 1] = values.cat.ordered
    factors = [
        f"  long[[{k}]] <- factor(long[[{k}]], ordered = {str(ordered[k]).upper()}, levels = c(\n"
        + ",\n".join(f"    {_r_string(level)}" for level in levels[k])
        + "\n  ))\n"
        for k in levels
    ]
    return _SCRIPT.format(
        script=_r_string(script_path(target).name),
        data=_r_string(target.name),
        width=len(stack.names) + len(_COUNTERS),
        positions=", ".join(map(str, levels)),
        factors="".join(factors),
    )


def _categorical_columns(block: pd.DataFrame) -> dict[int, pd.Series]:
    columns = (as_pandas(values) for _, values in block.items())
    return {k: x for k, x in enumerate(columns) if isinstance(x.dtype, pd.CategoricalDtype)}


def _levels(values: pd.Series) -> list[str]:
    """Return the categories as text, spelt alike for the file and for the script."""
    categories = values.cat.categories
    return list(map(str, categories if categories.dtype == object else categories.astype(str)))


def _texts(values: pd.Series) -> list[str]:
    """Return the column's cells that are strings."""
    if types.is_numeric_dtype(values.dtype) or types.is_datetime64_any_dtype(values.dtype):
        return []
    return [value for value in values.dropna().astype(object).tolist() if isinstance(value, str)]


def _r_string(text: str) -> str:
    """Quote in plain ASCII, so that no label can end the string and no locale can misread it."""
    escaped = (x if " " <= x <= "~" and x not in '"\\' else f"\\U{{{ord(x):x}}}" for x in text)
    return f'"{"".join(escaped)}"'
