"""Read the values of flags as the arguments of the Python functions."""

import re
from argparse import Namespace
from collections.abc import Callable, Collection
from typing import Any

import pandas as pd

from pymlfa.errors import ModelError


def split_names(given: list[str], columns: Collection[str] = ()) -> list[Any]:
    """Split each value of a repeated flag at its commas, unless it is one of `columns`."""
    lists = ([text] if text in columns else text.split(",") for text in given)
    return [name.strip() for names in lists for name in names if name.strip()]


def split_pair(given: str, flag: str) -> tuple[str, str]:
    """Split at the first = that is not part of =~."""
    name, value = [*re.split("=(?!~)", given, maxsplit=1), ""][:2]
    if not name.strip() or not value.strip():
        raise ModelError(f"{flag} takes a name, = and a value, not {given!r}.")
    return name.strip(), value.strip()


def read_family(given: list[str], data: pd.DataFrame) -> str | dict[str, str] | None:
    """Return the `family` argument: one name for all responses, or a name by column."""
    if len(given) == 1 and "=" not in given[0]:
        return given[0]
    return by_column(given, "Each of several --family", data) or None


def read_ranges(given: list[str], flag: str, data: pd.DataFrame) -> dict[str, Any] | None:
    """Read each `COLUMNS=LOW:HIGH`, in which either limit may be left out."""
    limits = {}
    for name, text in by_column(given, flag, data).items():
        if text.count(":") != 1:
            raise ModelError(f"{flag} takes limits such as 0: or 0:100, not {text!r}.")
        ends = text.split(":")
        limits[name] = tuple(read_number(float, x, flag) if x.strip() else None for x in ends)
    return limits or None


def read_membership(given: list[str], data: pd.DataFrame) -> list[str] | dict[str, str] | None:
    if any("=" in text and text not in data for text in given):
        return dict(split_pair(text, "--membership") for text in given)
    return split_names(given, data) or None


def read_weights(given: list[str], data: pd.DataFrame) -> str | dict[str, str] | None:
    """Return the `weights` argument: the rows' one column, or a column by level."""
    if len(given) == 1 and ("=" not in given[0] or given[0] in data):
        return given[0]
    return dict(split_pair(text, "Each of several --weights") for text in given) or None


def read_priors(options: Namespace) -> dict[str, str] | None:
    return dict(split_pair(given, "--priors") for given in options.priors) or None


def by_column(given: list[str], flag: str, data: pd.DataFrame) -> dict[str, str]:
    """Read the repeats of a flag that takes COLUMNS=VALUE."""
    pairs = (split_pair(text, flag) for text in given)
    return {name: value for names, value in pairs for name in split_names([names], data)}


def read_target(given: list[str], data: pd.DataFrame) -> dict[str, list[str]] | None:
    """Read the repeats of --target FACTOR=ITEMS."""
    pairs = (split_pair(text, "--target") for text in given)
    return {factor: split_names([items], data) for factor, items in pairs} or None


def read_sd_or_prior(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def read_number[T](kind: Callable[[str], T], text: str, flag: str) -> T:
    try:
        return kind(text)
    except ValueError:
        raise ModelError(f"{flag} needs a number, not {text!r}.") from None


def read_trials(given: str | None, data: pd.DataFrame) -> str | int | None:
    return int(given) if given and given.isdecimal() and given not in data else given


def read_bounds(given: list[str], data: pd.DataFrame) -> str | dict[str, Any] | None:
    """Read `observed` for all columns, or each `COLUMNS=observed` and `COLUMNS=LOW:HIGH`."""
    if set(given) == {"observed"}:
        return "observed"
    observed = [text for text in given if text.endswith("=observed")]
    ranges = read_ranges([text for text in given if text not in observed], "--bounds", data)
    return by_column(observed, "--bounds", data) | (ranges or {}) or None


def read_numbers(given: list[str], flag: str, data: pd.DataFrame) -> dict[str, float] | None:
    pairs = by_column(given, flag, data).items()
    return {name: read_number(float, text, flag) for name, text in pairs} or None


def read_skip_rules(given: list[str], data: pd.DataFrame) -> dict[str, dict[str, list[str]]]:
    """Read each `COLUMNS=FILTER:ANSWERS`."""
    rules = {}
    for name, text in by_column(given, "--asked-if", data).items():
        filter, _, answers = text.partition(":")
        if not answers:
            raise ModelError(
                f"--asked-if takes a filter and its answers, as in smoker:yes, not {text!r}."
            )
        rules[name] = {filter.strip(): split_names([answers])}
    return rules


def number_or_text(value: str | None) -> float | str | None:
    """Read a flag that takes a number, or else a duration or a column's name."""
    try:
        return None if value is None else float(value)
    except ValueError:
        return value
