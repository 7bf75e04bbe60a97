"""Decide what `mixed_response` models: the responses, their levels and their predictors.

Level 0 is that of the rows, and level 1 that of the clusters. A column that is not modelled is
"carried along": it appears unchanged in the imputed data.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymlfa.arguments import level_number, level_numbers, names
from pymlfa.data.classifications import Classification
from pymlfa.data.columns import column, comparable, is_categorical, rows_named
from pymlfa.data.levels import read_level
from pymlfa.data.unmodelled_columns import offering_to_carry, why_carried
from pymlfa.errors import DataError, DataWarning, ModelError, listing, suggestion, warn
from pymlfa.spec.table import WITHIN


@dataclass(frozen=True)
class Roles:
    """The part that each column plays in the model."""

    levels: dict[str, int]
    """The level of each response and predictor."""
    predictors: dict[str, list[str]]
    """The predictors of each response, including those with random slopes."""
    random: dict[str, list[str]]
    """The predictors with random slopes, for each row-level response."""

    def responses(self, level: int) -> list[str]:
        return [name for name in self.predictors if self.levels[name] == level]


def read_roles(
    frame: pd.DataFrame,
    clusters: Classification | None,
    responses: object,
    predictors: object,
    random: object,
    levels: object,
    stated: list[str],
) -> Roles:
    """Check the arguments of `mixed_response` against the data, and return the columns' roles.

    `stated` lists the columns that other arguments name as responses.
    """
    given = list(dict.fromkeys(_all_names(predictors, "predictors") + _all_names(random, "random")))
    labels = [] if clusters is None else [clusters.name]
    if responses is None:
        chosen = _default_responses(frame, clusters, given + labels, stated)
    else:
        chosen = list(dict.fromkeys(names(responses, "responses")))
    if not chosen:
        raise ModelError("No column is left to be a response.")
    if both := [x for x in chosen if x in given + labels] + [x for x in given if x in labels]:
        raise ModelError(
            f"{listing(both)} can be only one of a response, a predictor and the cluster label."
        )
    with offering_to_carry(responses is None):
        values = {name: comparable(column(frame, name)) for name in chosen}
    values |= {name: comparable(column(frame, name)) for name in given}
    level_of = _column_levels(values, clusters, chosen, levels)
    for name in given:
        _require_complete(frame[name], clusters if level_of[name] else None)
    if not (row_responses := [name for name in chosen if not level_of[name]]):
        raise DataError(
            f"Every response is constant inside the clusters of {labels[0]!r}. Keep one row for "
            "each cluster, and leave cluster= out."
        )
    slopes = _by_response(random, "random", row_responses, level_of, labels)
    if wrong := [x for x in _all_names(random, "random") if level_of[x] or clusters is None]:
        raise ModelError(
            f"A random slope needs cluster=, and a predictor that varies inside the clusters. "
            f"{listing(wrong)} cannot have one."
        )
    for name in _all_names(random, "random"):
        if is_categorical(frame[name]) and frame[name].nunique() > 2:
            raise ModelError(
                f"{name!r} has several categories. For random slopes, add its dummies as columns."
            )
    fixed = _by_response(predictors, "predictors", chosen, level_of, labels)
    return Roles(
        level_of, {x: list(dict.fromkeys(fixed[x] + slopes.get(x, []))) for x in chosen}, slopes
    )


def _all_names(given: object, argument: str) -> list[str]:
    """Return every name in a list, or in the lists of a mapping."""
    lists = given.values() if isinstance(given, Mapping) else [given]
    return [name for listed in lists for name in names(listed, argument)]


def _default_responses(
    frame: pd.DataFrame, clusters: Classification | None, taken: list[str], stated: list[str]
) -> list[str]:
    """Return the columns that are not `taken` and can be modelled, and warn of the others."""
    rest = [name for name in frame.columns if name not in taken]
    reasons = {x: why_carried(column(frame, x), clusters) for x in rest if x not in stated}
    unmodelled = [
        f"{name!r} ({reason}, left incomplete)"
        if frame[name].hasnans and reason != "empty"
        else f"{name!r} ({reason})"
        for name, reason in reasons.items()
        if reason
    ]
    if unmodelled:
        warn(
            f"Carried along untouched, and not modelled: {', '.join(unmodelled)}. To choose "
            "otherwise, or to silence this, list the columns to model in responses=.",
            DataWarning,
        )
    return [name for name in rest if not reasons.get(name)]


def _column_levels(
    values: Mapping[str, np.ndarray],
    clusters: Classification | None,
    responses: list[str],
    levels: object,
) -> dict[str, int]:
    """Return each column's level: the one that `levels` states, or else the one its values show."""
    used = list(values)
    if levels is not None and (clusters is None or not isinstance(levels, Mapping)):
        raise ModelError("levels needs cluster=, and maps columns to 'within' or that column.")
    if clusters is None:
        return dict.fromkeys(used, 0)
    stated = {
        str(name): level_number(level, [WITHIN, clusters.name])
        for name, level in dict(levels or {}).items()
    }
    for name in set(stated) - set(used):
        raise ModelError(
            f"levels names {name!r}, which the model does not use.{suggestion(name, used)}"
        )
    return {
        name: read_level(name, column_values, clusters, stated.get(name), name in responses)
        for name, column_values in values.items()
    }


def _require_complete(values: pd.Series, clusters: Classification | None) -> None:
    """Raise if a predictor is missing. Given `clusters`, one value in each cluster is enough."""
    coded = comparable(values)
    missing = np.isnan(coded if clusters is None else clusters.one_value(coded)[clusters.codes])
    if missing.any():
        raise DataError(
            f"The predictor {values.name!r} is missing in {rows_named(values.index, missing)}, and "
            "the model conditions on it. Make it a response in place of a predictor or a random "
            "slope, so that it is imputed too, or fill it in, or remove those rows yourself."
        )


def _by_response(
    given: object, argument: str, responses: list[str], levels: dict[str, int], labels: list[str]
) -> dict[str, list[str]]:
    """Return the predictors of each response, from a list or a mapping by response or level.

    A plain list gives each response those predictors that are at its level or above.
    """
    if not isinstance(given, Mapping):
        listed = list(dict.fromkeys(names(given, argument)))
        return {y: [x for x in listed if levels[x] >= levels[y]] for y in responses}
    of_level = level_numbers([WITHIN, *labels])
    predictors: dict[str, list[str]] = {name: [] for name in responses}
    for key, columns in ((str(key), names(columns, argument)) for key, columns in given.items()):
        chosen = (
            [key] if key in predictors else [y for y in responses if levels[y] == of_level.get(key)]
        )
        if not chosen:
            raise ModelError(
                f"{argument} names {key!r}, which is neither a response that can have them nor "
                f"the level of one.{suggestion(key, [*responses, WITHIN, *labels])}"
            )
        for name in chosen:
            if row_level := [x for x in columns if levels[x] < levels[name]]:
                raise ModelError(
                    f"{name!r} has one value for each cluster, so {listing(row_level)}, which "
                    "varies inside them, cannot predict it. Add its cluster mean as a column."
                )
            predictors[name] = list(dict.fromkeys(predictors[name] + columns))
    return predictors
