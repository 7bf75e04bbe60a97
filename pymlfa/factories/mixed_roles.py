"""Read what `mixed_response` is to model: the responses, their levels and their predictors."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymlfa.arguments import level_number, level_numbers, names
from pymlfa.data.classifications import Classification
from pymlfa.data.columns import column, comparable, is_categorical, rows_named
from pymlfa.data.levels import read_level
from pymlfa.data.unmodelled_columns import why_carried
from pymlfa.errors import DataError, DataWarning, ModelError, listing, suggestion, warn
from pymlfa.spec.table import WITHIN


@dataclass(frozen=True)
class Roles:
    levels: dict[str, int]
    """Of each response and predictor: 0 for the rows, 1 for the clusters."""
    predictors: dict[str, list[str]]
    """For each response."""
    random: dict[str, list[str]]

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
    """`stated` are columns that other arguments name as responses."""
    given = list(dict.fromkeys(_all_names(predictors, "predictors") + _all_names(random, "random")))
    labels = [] if clusters is None else [clusters.name]
    if responses is None:
        chosen = _other_columns(frame, clusters, given + labels, stated)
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
    found = _levels(values, clusters, chosen, levels)
    for name in given:
        _require_complete(frame[name], clusters if found[name] else None)
    if not (of_rows := [name for name in chosen if not found[name]]):
        raise DataError(
            f"Every response is constant inside the clusters of {labels[0]!r}. Keep one row for "
            "each cluster, and leave cluster= out."
        )
    slopes = _by_response(random, "random", of_rows, found, labels)
    if wrong := [x for x in _all_names(random, "random") if found[x] or clusters is None]:
        raise ModelError(
            f"A random slope needs cluster=, and a predictor that varies inside the clusters. "
            f"{listing(wrong)} cannot have one."
        )
    for name in _all_names(random, "random"):
        if is_categorical(frame[name]) and frame[name].nunique() > 2:
            raise ModelError(
                f"{name!r} has several categories. For random slopes, add its dummies as columns."
            )
    fixed = _by_response(predictors, "predictors", chosen, found, labels)
    return Roles(
        found, {x: list(dict.fromkeys(fixed[x] + slopes.get(x, []))) for x in chosen}, slopes
    )


@contextmanager
def offering_to_carry(default_responses: bool) -> Iterator[None]:
    """Add to the refusal of a column that the user never chose how to leave it out of the model."""
    try:
        yield
    except DataError as error:
        if not default_responses:
            raise
        raise DataError(
            f"{error} To carry a column along unmodelled, list the others in responses=."
        ) from None


def _all_names(given: object, argument: str) -> list[str]:
    lists = given.values() if isinstance(given, Mapping) else [given]
    return [name for own in lists for name in names(own, argument)]


def _other_columns(
    frame: pd.DataFrame, clusters: Classification | None, taken: list[str], stated: list[str]
) -> list[str]:
    rest = [name for name in frame.columns if name not in taken]
    reasons = {x: why_carried(column(frame, x), clusters) for x in rest if x not in stated}
    carried = [
        f"{name!r} ({reason}{', left incomplete' * (frame[name].hasnans and reason != 'empty')})"
        for name, reason in reasons.items()
        if reason
    ]
    if carried:
        warn(
            f"Carried along untouched, and not modelled: {', '.join(carried)}. To choose "
            "otherwise, or to silence this, list the columns to model in responses=.",
            DataWarning,
        )
    return [name for name in rest if not reasons.get(name)]


def _levels(
    values: Mapping[str, np.ndarray],
    clusters: Classification | None,
    responses: list[str],
    levels: object,
) -> dict[str, int]:
    every = list(values)
    if levels is not None and (clusters is None or not isinstance(levels, Mapping)):
        raise ModelError("levels needs cluster=, and maps columns to 'within' or that column.")
    if clusters is None:
        return dict.fromkeys(every, 0)
    stated = {
        str(name): level_number(level, [WITHIN, clusters.name])
        for name, level in dict(levels or {}).items()
    }
    for name in set(stated) - set(every):
        raise ModelError(
            f"levels names {name!r}, which the model does not use.{suggestion(name, every)}"
        )
    return {
        name: read_level(name, own, clusters, stated.get(name), name in responses)
        for name, own in values.items()
    }


def _require_complete(values: pd.Series, clusters: Classification | None) -> None:
    own = comparable(values)
    missing = np.isnan(own if clusters is None else clusters.one_value(own)[clusters.codes])
    if missing.any():
        raise DataError(
            f"The predictor {values.name!r} is missing in {rows_named(values.index, missing)}, and "
            "the model conditions on it. Make it a response in place of a predictor or a random "
            "slope, so that it is imputed too, or fill it in, or remove those rows yourself."
        )


def _by_response(
    given: object, argument: str, responses: list[str], levels: dict[str, int], labels: list[str]
) -> dict[str, list[str]]:
    """A plain list gives each response those that vary no faster than it does."""
    if not isinstance(given, Mapping):
        listed = list(dict.fromkeys(names(given, argument)))
        return {y: [x for x in listed if levels[x] >= levels[y]] for y in responses}
    of_level = level_numbers([WITHIN, *labels])
    found: dict[str, list[str]] = {name: [] for name in responses}
    for key, own in ((str(key), names(own, argument)) for key, own in given.items()):
        chosen = [key] if key in found else [y for y in responses if levels[y] == of_level.get(key)]
        if not chosen:
            raise ModelError(
                f"{argument} names {key!r}, which is neither a response that can have them nor "
                f"the level of one.{suggestion(key, [*responses, WITHIN, *labels])}"
            )
        for name in chosen:
            if faster := [x for x in own if levels[x] < levels[name]]:
                raise ModelError(
                    f"{name!r} has one value for each cluster, so {listing(faster)}, which varies "
                    "inside them, cannot predict it. Add its cluster mean as a column."
                )
            found[name] = list(dict.fromkeys(found[name] + own))
    return found
