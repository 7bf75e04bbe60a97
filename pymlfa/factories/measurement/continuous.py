"""Read and check the arguments `reliability`, `error_cov` and `error_corr`.

They state the covariance matrix of the continuous measurement errors, entry by entry. An entry may
differ by the categories of the column `error_by`, which are the error groups.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymlfa.data.columns import column
from pymlfa.data.discrete import category_label
from pymlfa.errors import ModelError, UnsupportedError, listing, suggestion
from pymlfa.families.base import Family
from pymlfa.spec.measurement import (
    BY_UNIT,
    CORRELATION,
    ESTIMATED,
    EVERY_GROUP,
    FROM_RELIABILITY,
    KNOWN,
    ErrorPart,
)
from pymlfa.spec.priors import parse_prior


class Stated(NamedTuple):
    """One entry of the errors' covariance matrix, as the user stated it.

    `first` and `second` name its variables, and `group` is its error group or `EVERY_GROUP`. `kind`
    says whether it is a covariance, a column of them, a correlation or a reliability.
    """

    first: str
    second: str
    group: int
    kind: str
    value: float | str
    """Text is a column, or a prior."""

    @property
    def perfect(self) -> bool:
        """Whether it states that there is no error: a reliability of 1, or else a value of 0."""
        return self.value == float(self.kind == FROM_RELIABILITY)

    @property
    def part(self) -> ErrorPart:
        """The entry as the table stores it. For a reliability, `error_rows` completes it."""
        if isinstance(self.value, str):
            return ErrorPart(*self[:4], source=self.value)
        return ErrorPart(*self[:4], number=self.value)


def is_number(value: object) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


def require_known(name: str, known: Sequence[str], argument: str) -> None:
    """Refuse a name in an argument unless the model uses it."""
    if name not in known:
        raise ModelError(
            f"{argument} names {name!r}, which the model does not use.{suggestion(name, known)}"
        )


def as_mapping(given: object, argument: str, example: str) -> dict[Any, Any]:
    """Return an argument as a dictionary, which is empty for None."""
    if given is not None and not isinstance(given, Mapping | pd.Series):
        raise ModelError(f"{argument} must be a mapping such as {example}, not {given!r:.60}.")
    return {} if given is None else dict(given)


def check_probability_prior(text: str, subject: str) -> None:
    """Refuse a prior whose median is outside (0, 1), or whose interquartile range is over 1."""
    prior = parse_prior(text)
    low, middle, high = prior.quantiles(0.25, 0.5, 0.75)
    if not 0 < middle < 1 or high - low > 1:
        raise ModelError(
            f"The prior {text!r} for {subject} must lie mostly between 0 and 1, as "
            "beta(80, 20) does."
        )


def by_error_group(given: object, groups: Family | None, argument: str) -> list[tuple[int, Any]]:
    """Pair each value with the position of its category of `error_by`, or with `EVERY_GROUP`."""
    if not isinstance(given, Mapping | pd.Series):
        return [(EVERY_GROUP, given)]
    if groups is None:
        raise ModelError(f"{argument} gives values by category. Name their column with error_by=.")
    labels, values = groups.categories, dict(given)
    by_label = {
        category_label(x) if is_number(x) and str(x) not in labels else str(x): values[x]
        for x in values
    }
    if set(by_label) != set(labels):
        raise ModelError(
            f"{argument} needs a value for each of the categories {listing(labels)} of "
            f"error_by, and has {listing(by_label)}."
        )
    return [(group, by_label[label]) for group, label in enumerate(labels)]


@dataclass(frozen=True)
class ErrorReader:
    """Reads the three arguments. `groups` has the categories of `error_by`, if there is one."""

    frame: pd.DataFrame
    variables: list[str]
    """The formula's variables, with the response first."""
    groups: Family | None

    def read(
        self,
        reliability: object,
        error_cov: object,
        error_corr: object,
        validated: Mapping[str, str],
    ) -> list[Stated]:
        """Return every stated entry, after checking them singly and together.

        `validated` has the priors of the error variances that a validation subsample shows.
        """
        reliabilities = as_mapping(reliability, "reliability", "{'x': 0.8}")
        errors = [
            Stated(name, name, group, FROM_RELIABILITY, self._reliability(name, value))
            for name, _, group, value in self._entries(reliabilities, "reliability")
        ]
        errors += [self._covariance(*entry) for entry in self._entries(error_cov, "error_cov")]
        errors += [self._covariance(*entry) for entry in self._entries(validated, "validation")]
        sized = list(dict.fromkeys(x.first for x in errors if x.first == x.second))
        errors += self._correlations(error_corr, sized)
        self._check_together(errors, sized)
        return errors

    def _entries(self, given: object, argument: str) -> Iterator[tuple[str, str, int, Any]]:
        """Yield the two names, the error group and the value of each entry of an argument."""
        if not isinstance(given, pd.DataFrame):
            variances = "'x': 0.1, 'z': 0.1, " * (argument == "error_cov")
            example = f"{{{variances}('x', 'z'): 0.05}}, or a DataFrame labelled by column"
            given = as_mapping(given, argument, example)
        if isinstance(given, pd.DataFrame) or (
            given and all(isinstance(x, pd.DataFrame) for x in given.values())
        ):
            entries = [
                (key, group, value)
                for group, matrix in by_error_group(given, self.groups, argument)
                for key, value in _triangle(matrix, argument).items()
            ]
        else:
            entries = [
                (key, *pair)
                for key in given
                for pair in by_error_group(given[key], self.groups, argument)
            ]
        for key, group, value in entries:
            pair = [str(x) for x in (key if isinstance(key, tuple) else (key, key))]
            if len(pair) != 2 or (argument == "reliability" and pair[0] != pair[1]):
                raise ModelError(f"{argument} cannot have the key {key!r}.")
            for name in pair:
                require_known(name, self.variables, argument)
            yield pair[0], pair[1], group, value

    def _reliability(self, name: str, given: object) -> float | str:
        if isinstance(given, str) and "(" in given:
            check_probability_prior(given, f"the reliability of {name!r}")
            return given
        if not is_number(given) or not 0 < given <= 1:  # type: ignore[operator]
            raise ModelError(
                f"The reliability of {name!r} must lie in (0, 1], above 0 and at most 1, or be a "
                f"prior such as 'beta(80, 20)', and is {given!r:.60}."
            )
        return float(given)  # type: ignore[arg-type]

    def _covariance(self, first: str, second: str, group: int, given: Any) -> Stated:
        if isinstance(given, str) and "(" in given and given not in self.frame:
            # Elsewhere a prior on a variance is on the precision, unless it says otherwise.
            text = given if first != second or given.rstrip().endswith("]") else f"{given}[var]"
            return Stated(first, second, _only_group(group), ESTIMATED, text)
        if isinstance(given, str):
            column(self.frame, given)
            return Stated(first, second, group, BY_UNIT, given)
        if not is_number(given) or not math.isfinite(given) or (first == second and given < 0):
            subject = f"variance of {first!r} must be a number from 0 up"
            subject = (
                subject
                if first == second
                else f"covariance of {first!r} and {second!r} must be a number"
            )
            raise ModelError(f"The error {subject}, or a column's name, and is {given!r:.60}.")
        return Stated(first, second, group, KNOWN, float(given))

    def _correlations(self, given: Any, sized: list[str]) -> list[Stated]:
        """Read `error_corr`. `sized` lists the variables with a reliability or an error variance.

        A single number applies to every pair of such predictors.
        """
        by_group = isinstance(given, Mapping) and self.groups and given
        if is_number(given) or (
            by_group and all(is_number(given[x]) and not isinstance(x, tuple) for x in given)
        ):
            pairs = list(itertools.combinations([x for x in sized if x != self.variables[0]], 2))
            if not pairs and given:
                raise ModelError(
                    "error_corr needs two predictors with a reliability or an error variance."
                )
            given = dict.fromkeys(pairs, given)
        correlations = []
        for first, second, group, value in self._entries(given, "error_corr"):
            if first == second and value == 1:
                continue
            if first != second and isinstance(value, str) and "(" in value:
                correlations.append(Stated(first, second, _only_group(group), CORRELATION, value))
                continue
            if first == second or not is_number(value) or not -1 < value < 1:
                raise ModelError(
                    "error_corr gives a pair of predictors a correlation between -1 and 1, and "
                    f"has {value!r:.60} for {listing(dict.fromkeys((first, second)))}."
                )
            correlations.append(Stated(first, second, group, CORRELATION, float(value)))
        return correlations

    def _check_together(self, errors: list[Stated], sized: list[str]) -> None:
        """Refuse an entry that is stated twice, and covariances that the model cannot have."""
        variances = [x for x in errors if x.first == x.second]
        uncertain = {x.first for x in variances if x.kind != BY_UNIT and isinstance(x.value, str)}
        numbers = {x.first for x in variances if x.kind == KNOWN and x.group == EVERY_GROUP}
        for a, b in itertools.combinations(errors, 2):
            if {*a[:2]} == {*b[:2]} and (a.group == b.group or EVERY_GROUP in (a.group, b.group)):
                raise ModelError(
                    f"The error of {listing(dict.fromkeys(a[:2]))} is stated twice among "
                    "reliability, error_cov, error_corr and validation. Keep one."
                )
        for entry in (entry for entry in errors if entry.first != entry.second and entry.value):
            if lacking := [name for name in entry[:2] if name not in sized]:
                raise ModelError(
                    f"The errors of {listing(entry[:2])} covary, so {lacking[0]!r} needs a "
                    "reliability or an error variance."
                )
            if self.variables[0] in entry[:2]:
                raise UnsupportedError("The response's error cannot correlate with a predictor's.")
            if entry.kind != CORRELATION and uncertain.intersection(entry[:2]):
                raise UnsupportedError(
                    "With a prior on a reliability or an error variance, link the errors of "
                    f"{listing(entry[:2])} by error_corr, and not by a covariance."
                )
            if entry.kind == ESTIMATED and not numbers.issuperset(entry[:2]):
                raise UnsupportedError(
                    f"A prior on the covariance of the errors of {listing(entry[:2])} needs "
                    "numbers for their variances. Put a prior on their correlation, in error_corr."
                )


def _only_group(group: int) -> int:
    if group != EVERY_GROUP:
        raise UnsupportedError(
            "A prior in error_cov or error_corr cannot differ by error_by. One in reliability can."
        )
    return group


def _triangle(matrix: pd.DataFrame, argument: str) -> dict[tuple[str, str], Any]:
    """Return one triangle of a labelled symmetric matrix, by pair of names."""
    if not matrix.columns.is_unique or sorted(map(str, matrix.index)) != sorted(map(str, matrix)):
        raise ModelError(f"{argument} must have the same column names on its rows and columns.")
    matrix = matrix.rename(index=str, columns=str)
    pairs = list(itertools.combinations_with_replacement(matrix.columns, 2))
    for a, b in pairs:
        both = matrix.at[a, b], matrix.at[b, a]
        if all(map(is_number, both)) and not math.isclose(*both, rel_tol=1e-6) and a != b:
            raise ModelError(
                f"{argument} is not symmetric: {a!r} and {b!r} have {both[0]} and {both[1]}."
            )
    return {pair: matrix.at[pair] for pair in pairs}
