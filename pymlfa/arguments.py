"""Check the arguments that the factories and the functions on a fit share.

Each function returns the value in a standard type, or raises a `ModelError` that names `argument`.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from pymlfa.errors import ModelError, listing, suggestion

type Names = str | Sequence[str]
type Seed = int | np.random.Generator | None


def names(value: object, argument: str) -> list[str]:
    """Return one name or several as a list of strings. None gives an empty list."""
    if value is None:
        return []
    if isinstance(value, str | int | np.integer):
        return [str(value)]
    if isinstance(value, Iterable) and not isinstance(value, Mapping | set | frozenset):
        items = list(value)
        if all(isinstance(item, str | int | np.integer) for item in items):
            return [str(item) for item in items]
    raise ModelError(f"{argument} must be a name or a list of names, not {value!r:.60}.")


def flag(value: object, argument: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"{argument} must be True or False, not {value!r}.")
    return bool(value)


def count(value: object, argument: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ModelError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def probability(value: object, argument: str) -> float:
    if not isinstance(value, float | np.floating) or not 0 < value < 1:
        raise ModelError(f"{argument} must lie between 0 and 1, as in 0.95, not {value!r}.")
    return float(value)


def tail_probability(ci_prob: object) -> float:
    """Return the probability that an equal-tailed interval leaves out on each side."""
    return (1 - probability(ci_prob, "ci_prob")) / 2


def positive(value: object, argument: str) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float | np.number)
        or not 0 < value < np.inf
    ):
        raise ModelError(f"{argument} must be a positive number, not {value!r}.")
    return float(value)


def one_of(value: object, choices: Sequence[str], argument: str) -> str:
    if not isinstance(value, str) or value not in choices:
        hint = suggestion(str(value), choices)
        raise ModelError(f"{argument} must be one of {listing(choices)}, not {value!r}.{hint}")
    return value


def level_numbers(levels: Sequence[str]) -> dict[str, int]:
    """Map every way to refer to a level to its position in `levels`, counted from 0.

    A user may give its name, its number counted from 1, or "between" for the second of two levels.
    """
    known = {str(k + 1): k for k in range(len(levels))}
    if len(levels) == 2:
        known["between"] = 1
    return known | {name: k for k, name in enumerate(levels)}


def level_number(level: object, levels: Sequence[str]) -> int:
    """Return the position in `levels` of the level that the user refers to."""
    known = level_numbers(levels)
    return known[str(level) if str(level) in known else one_of(level, levels, "level")]


def generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ModelError(
            f"random_seed must be a whole number of at least 0 or a NumPy Generator, not {seed!r}."
        ) from None
