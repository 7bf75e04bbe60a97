"""Read which columns measure each predictor, and at which level it varies."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from pymlfa.arguments import level_number, names
from pymlfa.data.classifications import Classification
from pymlfa.data.columns import column, comparable
from pymlfa.data.levels import read_level
from pymlfa.errors import DataError, ModelError, listing, suggestion
from pymlfa.factories.measurement.continuous import as_mapping, require_known
from pymlfa.spec.table import WITHIN


def read_replicates(
    frame: pd.DataFrame, given: object, variables: list[str]
) -> dict[str, tuple[str, ...]]:
    """Read `replicates`: for each variable that has some, the columns that measure it."""
    replicates = {}
    for key, listed in as_mapping(given, "replicates", "{'x': ['x1', 'x2']}").items():
        require_known(name := str(key), variables, "replicates")
        columns = names(listed, f"replicates[{name!r}]")
        if len(columns) < 2 or (name in frame and name != columns[0]):
            raise ModelError(
                f"replicates[{name!r}] must list at least two columns, and {name!r} must be the "
                "first of them or a new name."
            )
        for other in columns:
            column(frame, other)
        replicates[name] = tuple(columns)
    every = [x for name in variables for x in replicates.get(name, (name,))]
    if repeated := [name for name in dict.fromkeys(every) if every.count(name) > 1]:
        raise ModelError(f"{listing(repeated)} is a replicate, and is used again. Use it once.")
    return replicates


def check_columns_exist(frame: pd.DataFrame, text: str, wanted: Collection[str]) -> None:
    for name in wanted:
        if name not in frame and name not in frame.index.names:
            raise DataError(
                f"The formula {text!r:.200} names {name!r}, which is not a column."
                f"{suggestion(name, frame.columns)}"
            )
        column(frame, name)


def read_stated_levels(
    given: object, predictors: list[str], clusters: Sequence[Classification]
) -> dict[str, int]:
    """Read `levels`: the number of each named predictor's level, with 0 for the rows."""
    known, levels = [WITHIN, *(x.name for x in clusters)], {}
    for name, level in as_mapping(given, "levels", "{'x': 'school'}").items():
        require_known(str(name), predictors, "levels")
        levels[str(name)] = level_number(level, known)
    return levels


def find_level(
    frame: pd.DataFrame,
    variable: str,
    columns: Sequence[str],
    clusters: Sequence[Classification],
    stated: int | None,
) -> int:
    """Return the coarsest level at which all of a variable's columns are constant in a cluster.

    A `stated` level is checked against the data, and not searched for.
    """
    values: Mapping[str, np.ndarray] = {name: comparable(frame[name]) for name in columns}
    for name in values:
        if np.isnan(values[name]).all():
            raise DataError(f"Column {name!r} is empty. Remove it from the model.")
    # The column with the fewest gaps decides, unless one of its replicates varies in a cluster.
    first, *others = sorted(values, key=lambda name: np.isnan(values[name]).sum())
    for level, classification in reversed(list(enumerate(clusters, start=1))):
        if stated == level:
            return level * min(read_level(x, values[x], classification, 1, False) for x in values)
        undecided = not stated and not any(classification.varies(values[x]).any() for x in others)
        if undecided and read_level(variable, values[first], classification, stated, True):
            return level
    return 0
