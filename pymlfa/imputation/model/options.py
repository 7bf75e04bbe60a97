"""Check the arguments of `imputation_model`, and hold them in a form that a fit can store."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pymlfa.arguments import count, names, one_of
from pymlfa.data.discrete import category_label
from pymlfa.errors import ModelError
from pymlfa.imputation.model.distributions import FAMILIES, SYNONYMS


@dataclass(frozen=True)
class Options:
    """The arguments but the data, as text, numbers, lists and dictionaries."""

    cluster: list[str]
    group: str | None
    analysis: str | None
    derived: dict[str, str]
    family: str | dict[str, str]
    bounds: Any
    rounding: Any
    curves: bool | list[str]
    matching: bool | list[str]
    asked_if: dict[str, dict[str, list[str]]]
    weights: str | None
    trials: str | int | None
    responses: list[str] | None
    predictors: list[str]
    random: list[str]
    levels: dict[str, str]

    @property
    def described(self) -> list[str]:
        """The columns of whose values or level an option speaks."""
        options = self.family, self.bounds, self.rounding, self.curves, self.matching, self.levels
        return [name for option in options if isinstance(option, dict | list) for name in option]

    def as_json(self) -> str:
        return json.dumps(asdict(self), default=lambda x: np.asarray(x).tolist())


def read_options(**given: Any) -> Options:
    """Check the types of the arguments. What they say about the data is checked later."""
    family, trials = given["family"], given["trials"]
    if isinstance(family, Mapping | None):
        family = {name: _family(x) for name, x in _mapping(family, "family").items()}
    else:
        family = _family(family)
    checked = {
        "family": family,
        "trials": trials if isinstance(trials, str | None) else count(trials, "trials"),
        "responses": None if given["responses"] is None else names(given["responses"], "responses"),
        "asked_if": {
            name: _condition(name, x) for name, x in _mapping(given["asked_if"], "asked_if").items()
        },
        "derived": _mapping(given["derived"], "derived"),
        "levels": {name: str(x) for name, x in _mapping(given["levels"], "levels").items()},
        "rounding": _mapping(given["rounding"], "rounding"),
        "bounds": given["bounds"]
        if isinstance(given["bounds"], str)
        else _mapping(given["bounds"], "bounds"),
    }
    checked |= {x: names(given[x], x) for x in ("cluster", "predictors", "random")}
    checked |= {x: _flag_or_names(given[x], x) for x in ("curves", "matching")}
    checked |= {x: _one_name(given[x], x) for x in ("group", "weights")}
    return Options(**given | checked)


def _family(given: object) -> str:
    name = one_of(given, (*FAMILIES, *SYNONYMS), "family")
    return SYNONYMS.get(name, name)


def _mapping(given: object, argument: str) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise ModelError(f"{argument} must be a mapping from columns, not {given!r:.60}.")
    return {str(name): value for name, value in (given or {}).items()}


def _flag_or_names(given: object, argument: str) -> bool | list[str]:
    return bool(given) if isinstance(given, bool | np.bool_) else names(given, argument)


def _one_name(given: object, argument: str) -> str | None:
    if len(listed := names(given, argument)) > 1:
        raise ModelError(f"{argument} must be the name of one column.")
    return listed[0] if listed else None


def _condition(name: str, given: object) -> dict[str, list[str]]:
    """Return a skip rule's one filter column, with the labels after which it is asked."""
    if not isinstance(given, Mapping) or len(given) != 1:
        raise ModelError(
            f"In asked_if, {name!r} needs one filter column and its answers, as in "
            "{'cigarettes': {'smoker': 'yes'}}."
        )
    ((filter, answers),) = given.items()
    listed = answers if isinstance(answers, list | tuple | set | np.ndarray | range) else [answers]
    return {str(filter): [category_label(x) for x in listed]}
