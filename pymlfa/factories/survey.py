"""Read the arguments `weights`, `psu` and `strata`, and add the design to a model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymlfa.data.dataset import Dataset
from pymlfa.data.survey import Survey, read_survey
from pymlfa.errors import DataWarning, ModelError, listing, warn
from pymlfa.factories.arguments import one_column, required_column
from pymlfa.spec.survey import SurveyColumns
from pymlfa.spec.table import WITHIN, Table

type Weights = str | Mapping[str, str] | None


@dataclass(frozen=True)
class SurveyOptions:
    """The arguments as the user gave them. `sem` describes them."""

    weights: Weights = None
    psu: str | None = None
    strata: str | None = None

    @property
    def columns(self) -> list[object]:
        """What they name, so that a factory does not take those columns for items."""
        weights = self.weights.values() if isinstance(self.weights, Mapping) else [self.weights]
        return [name for name in (*weights, self.psu, self.strata) if isinstance(name, str)]

    def _columns_for(self, table: Table) -> SurveyColumns:
        psu, strata = one_column(self.psu, "psu"), one_column(self.strata, "strata")
        return SurveyColumns(self._weights_by_level(table.levels), psu or "", strata or "")

    def read(self, table: Table, data: Dataset) -> Survey | None:
        """Return the design of these data, or None if no argument was given."""
        columns = self._columns_for(table)
        return (
            read_survey(data.whole, columns, data.clusters, data.groups) if columns.names else None
        )

    def add_to(self, table: Table, data: Dataset) -> tuple[Table, Dataset]:
        """Return the table and the data with the design, or as they are if there is none."""
        columns, survey = self._columns_for(table), self.read(table, data)
        if survey is None:
            return table, data
        if data.clusters and columns.is_weighted and not isinstance(self.weights, Mapping):
            by_level = {WITHIN: self.weights, table.levels[-1]: "..."}
            warn(
                f"The weight {self.weights!r} counts only within each {table.levels[1]!r}, where "
                "it is scaled to a mean of 1. If the clusters were drawn with unequal "
                f"probabilities, give a weight for each level, as in weights={by_level}.",
                DataWarning,
            )
        labels = (x for name in columns.names for x in data.columns_behind(name))
        frame = data.whole[list(dict.fromkeys([*data.frame, *labels]))].copy()
        return replace(table, survey=columns), replace(data, frame=frame, survey=survey)

    def _weights_by_level(self, levels: tuple[str, ...]) -> tuple[str, ...]:
        given = self.weights
        if isinstance(given, pd.Series | np.ndarray):
            raise ModelError("weights takes the name of a column of the data, not its values.")
        if not isinstance(given, Mapping):
            return (one_column(given, "weights") or "", *[""] * (len(levels) - 1))
        if unknown := [level for level in given if level not in levels]:
            raise ModelError(
                f"weights names the level {listing(unknown)}. The model has {listing(levels)}."
            )
        return tuple(
            required_column(given[x], f"weights[{x!r}]") if x in given else "" for x in levels
        )
