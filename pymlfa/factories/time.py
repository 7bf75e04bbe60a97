"""Read the arguments that put the rows in order of time."""

from dataclasses import dataclass, replace

import numpy as np

from pymlfa.data.dataset import Dataset
from pymlfa.data.occasions import Duration, check_grid, read_time, with_occasions
from pymlfa.errors import ModelError, UnsupportedError
from pymlfa.factories.arguments import one_column
from pymlfa.spec.lags import check_lags, uncentred
from pymlfa.spec.table import Table


@dataclass(frozen=True)
class TimeOptions:
    """The arguments as the user gave them. `sem` describes them."""

    time: str | None = None
    time_step: Duration | None = None
    breaks: Duration | None = None

    def add_to(self, table: Table, data: Dataset) -> tuple[Table, Dataset]:
        """Return the table with its columns of time, and the data with their occasions."""
        if (time := one_column(self.time, "time")) is None:
            if table.lag_rows or self.time_step is not None or self.breaks is not None:
                subject = "lag() needs" if table.lag_rows else "time_step and breaks need"
                raise ModelError(f"{subject} the column of each row's time. Name it with time=.")
            return table, data
        check_lags(table)
        table = replace(table, time=read_time(data.whole, time, self.time_step, self.breaks))
        data = with_occasions(table, data)
        check_grid(table, data)
        return table, data


def note_uncentred(table: Table) -> list[str]:
    """Say which autoregressions would absorb the differences between the persons' means."""
    return [
        f"{name!r} has no mean for each person, so differences between persons will inflate its "
        f"autoregression. Write '{name} ~~ {name}' at the persons' level."
        for name in uncentred(table)
    ]


def _is_of_occasions(data: Dataset) -> bool:
    """Say whether a survey design parts rows whose likelihood the filter joins."""
    if data.survey is None or data.occasions is None:
        return False
    inside_persons = data.survey.conditional_weights[: data.occasions.level]
    return not inside_persons or any(np.ptp(weights) > 1e-9 for weights in inside_persons)


def refuse_beside_lags(table: Table, data: Dataset, marginalize: bool) -> None:
    """Refuse the features that the filter does not have."""
    if not table.lag_rows or data.occasions is None:
        return
    remedies = {
        "a survey design that samples or weights a person's occasions": _is_of_occasions(data)
        and "Name the persons in cluster=, and weight only them, as in weights={'person': 'w'}.",
        "multiple membership": table.memberships and "Leave membership= out.",
        "exploratory factors": table.efa_blocks and "Fit them without lags, and then confirm them.",
        "missing categories, misclassification or a column of true categories": table.measurement
        and "Code an incomplete predictor as numbers, to have it modelled as normal.",
        "marginalize=False": not marginalize and "Leave it out.",
    }
    level = data.occasions.level
    crossed = set(range(1, len(table.levels))) - {level, *data.enclosing_levels(level)}
    if data.occasions.missed and any(node[1] in crossed for node in table.coefficients):
        remedies["both missed occasions and coefficients that vary over crossed clusters"] = (
            "Add a row with its labels for each missed occasion."
        )
    for feature, remedy in remedies.items():
        if remedy:
            raise UnsupportedError(f"A model with lags cannot have {feature}. {remedy}")
