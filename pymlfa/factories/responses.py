"""Decide each response's family from the arguments, the model text and its dtype."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymlfa.arguments import Names, count, names, one_of
from pymlfa.data.columns import column, file_codes, is_categorical
from pymlfa.data.discrete import categories_for, family_of_dtype, how_to_order
from pymlfa.data.labels import warn_of_similar_labels
from pymlfa.errors import ModelError, UnsupportedError, advice, listing, suggestion, warn
from pymlfa.families.base import Family
from pymlfa.families.categorical import Multinomial
from pymlfa.families.censored import Censored
from pymlfa.families.ordinal import Ordinal
from pymlfa.families.registry import FAMILIES

type PerResponse[T] = T | Mapping[str, T] | None
"""One value for every response that it suits, or a value for each of some."""

type Limits = tuple[float | None, float | None]

GAUSSIAN = "gaussian"
_RECORDS = FAMILIES | {"nominal": Multinomial}
_NAMES = (GAUSSIAN, *_RECORDS)
# For messages: the kinds of response that take each option.
_SUITS = {
    "link": "binary, binomial and ordinal",
    "offset": "count",
    "truncation": "count",
    "trials": "binomial",
    "censored": "gaussian and lognormal",
}


@dataclass(frozen=True)
class ResponseOptions:
    """The arguments of a factory that describe its responses, as the user gave them."""

    family: PerResponse[str] = None
    link: PerResponse[str] = None
    offset: PerResponse[str] = None
    trials: PerResponse[str | int] = None
    truncation: PerResponse[int] = None
    ordered: bool | Names | None = None
    censored: PerResponse[Limits] = None

    def by_response(
        self, option: str, responses: Sequence[str], suited: Sequence[str]
    ) -> dict[str, Any]:
        """Return an option by response. One value goes to all the `suited`, which can take it."""
        given = getattr(self, option)
        if given is None:
            return {}
        chosen = {str(k): v for k, v in given.items()} if isinstance(given, Mapping) else None
        for name in chosen or ():
            if name not in responses:
                raise ModelError(
                    f"{option} names {name!r}, which is not a "
                    f"response.{suggestion(name, responses)} "
                    "Leave it out. In model text, a predictor becomes a response when its variance "
                    "is written, as in x ~~ x."
                )
        if (unsuited := [name for name in chosen or () if name not in suited]) or not suited:
            reason = f"{listing(unsuited)} is none" if unsuited else "the model has none"
            raise ModelError(
                f"{option}= belongs to {_SUITS[option]} responses, and {reason}. See family=."
            )
        return dict.fromkeys(suited, given) if chosen is None else chosen


def describe_responses(
    frame: pd.DataFrame,
    responses: Sequence[str],
    with_thresholds: Collection[str],
    options: ResponseOptions,
) -> tuple[dict[str, Family], set[str]]:
    """Return the family of each response that is not Gaussian, and those declared Gaussian.

    `with_thresholds` are the responses for which the model text writes thresholds.
    """
    stated = _stated_families(frame, responses, options)
    families = {
        x: _family(column(frame, x), stated.get(x), x in with_thresholds) for x in responses
    }
    may_be_censored = [x for x in responses if families[x] in (GAUSSIAN, "lognormal")]
    censored = options.by_response("censored", responses, may_be_censored)
    records = {
        name: _RECORDS.get(family, Censored)
        for name, family in families.items()
        if family != GAUSSIAN or name in censored
    }
    with_links = [x for x, record in records.items() if {"probit", "logit"} & set(record.links)]
    link = options.by_response("link", responses, with_links)
    offset, trials, truncation = (
        options.by_response(
            option, responses, [x for x, record in records.items() if option in record.options]
        )
        for option in ("offset", "trials", "truncation")
    )
    discrete = {}
    for name, record in records.items():
        if "trials" in record.options and name not in trials:
            raise ModelError(
                f"The binomial response {name!r} needs trials=: a number, or a column."
            )
        if not isinstance(offset.get(name, ""), str):
            raise ModelError(f"offset must name a column of exposures, not {offset[name]!r:.60}.")
        size = trials.get(name)
        if len(record.links) == 1 and not isinstance(options.link, Mapping):
            # One link for all is meant for the responses that have a choice.
            link.pop(name, None)
        discrete[name] = record(
            one_of(link.get(name, record.links[0]), record.links, "link"),
            *categories_for(frame[name], record.support),
            trials=size if size is None or isinstance(size, str) else count(size, "trials"),
            offset=offset.get(name),
            truncation=count(truncation[name], "truncation") if name in truncation else None,
            limits=_read_limits(censored[name], record) if name in censored else Family.limits,
        )
    return discrete, {name for name, family in stated.items() if family == GAUSSIAN}


def _read_limits(limits: object, record: type[Family]) -> tuple[float, float]:
    """Return a response's limits of censoring, with infinity in place of None."""
    if isinstance(limits, tuple | list) and len(limits) == 2:
        lower, upper = (
            end if x is None else x for x, end in zip(limits, Family.limits, strict=True)
        )
        if isinstance(lower, Real) and isinstance(upper, Real) and lower < upper:
            finite = [x for x in (lower, upper) if math.isfinite(x)]
            if finite and (record.support == "reals" or float(min(finite)) > 0):
                return float(lower), float(upper)
    raise ModelError(
        "censored takes a lower and a higher limit, of which one may be None, as in "
        f"censored={{'y': (0, None)}}. A lognormal response's are above 0. It got {limits!r:.60}."
    )


def _stated_families(
    frame: pd.DataFrame, responses: Sequence[str], options: ResponseOptions
) -> dict[str, Any]:
    """Join `family` and `ordered`. What names a column wins over what holds for all."""
    stated = options.by_response("family", responses, responses)
    by_column = isinstance(options.family, Mapping)
    if isinstance(options.ordered, bool | np.bool_):
        ordinal = [x for x in responses if options.ordered and not (by_column and x in stated)]
        contested = ordinal
    else:
        listed = list(dict.fromkeys(names(options.ordered, "ordered")))
        for name in (name for name in listed if name not in frame.columns):
            hint = suggestion(name, frame.columns)
            raise ModelError(f"ordered names {name!r}, which is not a column.{hint}")
        if unused := [name for name in listed if name not in responses]:
            warn(
                f"ordered has no effect on {listing(unused)}: it applies only to the model's "
                "responses, and a predictor is used as it is. List only responses."
            )
        ordinal = [name for name in listed if name in responses]
        contested = ordinal if by_column else []
    for name in contested:
        if name in stated and not _has_thresholds(stated[name]):
            raise ModelError(
                f"ordered makes {name!r} ordinal, and family makes it {stated[name]}. Keep one."
            )
    return stated | {
        name: "ordinal" for name in ordinal if name not in contested or name not in stated
    }


def _family(values: pd.Series, stated: object, with_thresholds: bool) -> str:
    """Return the name of one response's family, or refuse it."""
    is_categorical(values)  # Refuses numbers stored as text.
    family = stated or ("ordinal" if with_thresholds else family_of_dtype(values))
    if not isinstance(family, str) or family not in _NAMES:
        raise ModelError(
            f"There is no family {family!r}.{suggestion(str(family), _NAMES)} Choose from "
            f"{listing(_NAMES, most=len(_NAMES))}."
        )
    if family == "nominal" and not stated:
        # A second spelling may be all that keeps it from being binary.
        warn_of_similar_labels(values)
        raise UnsupportedError(
            f"The response {values.name!r} has unordered categories. If they have an order, "
            f"declare it with {how_to_order(values)}.{_order_of_file(values)} If they have none, "
            f"pass family={ {values.name: 'nominal'} }{_where_family_is_taken()}."
        )
    if with_thresholds and not _has_thresholds(family):
        raise ModelError(
            f"The model gives {values.name!r} thresholds, and family makes it {family}."
        )
    return family


def _has_thresholds(family: object) -> bool:
    return str(family) in FAMILIES and issubclass(FAMILIES[str(family)], Ordinal)


def _order_of_file(values: pd.Series) -> str:
    """Offer the order of a file's value labels. Plain text would be put in alphabetical order."""
    if not file_codes(values):
        return ""
    family = {values.name: "ordinal"}
    return (
        f" To take the order of the file's codes, pass family={family}{_where_family_is_taken()}."
    )


def _where_family_is_taken() -> str:
    return advice(python=" in a factory that has it", command_line="")
