"""Write the table rows of a regression, of the model for the true values, and of the errors.

They are written once and repeated for each group. Every group has its own parameters, except the
reliabilities and the misclassification rates, which belong to the instruments.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from pymlfa.errors import ModelError
from pymlfa.factories.measurement.misclassification import Matrix, Misclassification
from pymlfa.families.base import Family
from pymlfa.spec.measurement import EVERY_GROUP, Measured, error_name, slope_name
from pymlfa.spec.priors import parse_prior
from pymlfa.spec.table import (
    MISCLASSIFICATION,
    PREDICTOR_MODEL,
    RELIABILITY,
    THRESHOLD,
    Row,
    Table,
)

FORMULA = "formula"
"""The rule of the rows that a formula implies."""

type RandomPart = tuple[int, list[str], bool]
"""A level, the terms that vary over it, and whether their effects correlate."""


@dataclass
class Rows:
    """Collects the rows of the parameter table."""

    start: Table
    """The table that the rows are added to. It has the levels, the groups and the categories."""
    rows: list[Row] = field(default_factory=list)
    """Those of the first group."""
    latents: set[tuple[int, str]] = field(default_factory=set)
    """The level and the name of each random slope."""

    @property
    def table(self) -> Table:
        groups = range(len(self.start.groups))
        rows = (self._in_group(row, group) for group in groups for row in self.rows)
        latents = {(group, *latent) for group in groups for latent in self.latents}
        return replace(
            self.start, rows=(*self.start.rows, *rows), latents=self.start.latents | latents
        )

    def _in_group(self, row: Row, group: int) -> Row:
        row = replace(row, group=group)
        # What is stated of the errors holds for all groups. Only such rows have a prior as yet.
        shared = row.op in (RELIABILITY, MISCLASSIFICATION) or bool(row.prior)
        return replace(row, parameter=self.start.name(row)) if row.free and not shared else row

    def add(
        self, *key: str, rule: str = PREDICTOR_MODEL, at: float | None = None, **fields: Any
    ) -> str:
        """Add a row, which is free unless it is fixed `at` a value. Return its name."""
        lhs, op, rhs = key
        row = Row(lhs, op, rhs, rule=rule, written=rule == "user", **fields)
        name = self.start.name(row)
        self.rows.append(replace(row, parameter=name) if at is None else row.fix(at, rule))
        return name

    def add_covariances(
        self, names: Sequence[str], level: int, rule: str = PREDICTOR_MODEL, correlated: bool = True
    ) -> None:
        for name in names:
            self.add(name, "~~", name, level=level, rule=rule)
        for a, b in itertools.combinations(names, 2) if correlated else ():
            self.add(a, "~~", b, level=level, rule=rule)

    def add_regression(self, name: str, fixed: list[str], random: list[RandomPart]) -> None:
        """Add a formula's fixed terms, its response's own parameters, and its random effects."""
        family = self.start.discrete.get(name)
        thresholds = family.thresholds if family and family.support == "ordered" else {}
        if thresholds and "" not in fixed:
            raise ModelError(
                f"The thresholds of {name!r} take the place of an intercept, so the formula cannot "
                "leave that out. Remove the 0 + or - 1."
            )
        self.add(name, "~1", "", rule=FORMULA, at=None if "" in fixed and not thresholds else 0.0)
        varying = dict.fromkeys(term for _, terms, _ in random for term in terms if term)
        for term in filter(None, dict.fromkeys([*fixed, *varying])):
            slope = slope_name(name, term) if term in varying else ""
            self.add(name, "~", term, rule="user", at=None if term in fixed else 0.0, random=slope)
        for threshold in thresholds.values():
            self.add(name, THRESHOLD, threshold, rule=FORMULA)
        self.add(name, "~~", name, rule=FORMULA, at=_fixed_variance(family))
        for parameter in family.parameters if family else ():
            self.add(name, parameter.op, "", rule=FORMULA)
        taken: set[tuple[int, str]] = set()
        for level, terms, correlated in random:
            for term in (term for term in terms if (level, term) in taken):
                raise ModelError(
                    f"{repr(term) if term else 'The intercept'} varies over "
                    f"{self.start.levels[level]!r} twice. Write (0 + x | g) for a slope alone."
                )
            taken |= {(level, term) for term in terms}
            self.latents |= {(level, slope_name(name, term)) for term in terms if term}
            effects = [slope_name(name, term) if term else name for term in terms]
            self.add_covariances(effects, level, "user", correlated)

    def add_equations(
        self, names: Sequence[str], terms: Sequence[str], level: int, with_residuals: bool
    ) -> None:
        """Add the regressions of true numbers, or without residuals those of log odds."""
        for name in names:
            self.add(name, "~1", "", level=level)
            for term in terms:
                self.add(name, "~", term, level=level)
            if not with_residuals:
                self.add(name, "~~", name, level=level, at=0.0)
        self.add_covariances(names if with_residuals else [], level)

    def _add_probability(self, *key: str, level: int, given: float | str) -> str:
        """Add a row that is fixed at a number, or has a prior between 0 and 1."""
        if not isinstance(given, str):
            return self.add(*key, level=level, at=given)
        start = parse_prior(given).quantiles(0.5)[0]
        return self.add(*key, level=level, prior=given, start=start, lower=0.0, upper=1.0)

    def add_reliability(self, variable: Measured, category: str, given: float | str) -> str:
        return self._add_probability(
            variable.name, RELIABILITY, category, level=variable.level, given=given
        )

    def add_replicates(self, variable: Measured, drift: bool, known: bool) -> str:
        """Add the drifts and the error variance, and return the name of the latter's row.

        A `known` variance is stated elsewhere. Its row only makes the error a variable with drifts.
        """
        name, level = error_name(variable.name), variable.level
        for column in variable.columns[1:] if drift else ():
            self.add(name, "~", column, level=level)
        if known and not drift:
            return ""
        return self.add(name, "~~", name, level=level, at=0.0 if known else None)

    def add_matrices(self, stated: Misclassification, levels: dict[str, int]) -> None:
        """Add each misclassified column's rates. `levels` has the level of each."""
        for name, (described, matrices) in stated.columns.items():
            for group, matrix in matrices.items():
                suffix = ""
                if group != EVERY_GROUP and stated.error_groups:
                    suffix = f" if {stated.error_by}[{stated.error_groups.categories[group]}]"
                self._add_matrix(name, levels[name], described.categories, matrix, suffix)

    def _add_matrix(
        self, column: str, level: int, labels: Sequence[str], matrix: Matrix, suffix: str
    ) -> None:
        """Add a row of the table for each entry of one misclassification matrix."""
        for true, row in enumerate(matrix.rows):
            uncertain, first = isinstance(row[0], str), len(self.rows)
            observed = matrix.order(true) if uncertain else range(len(row))
            given: dict[int, Any] = dict(zip(observed, row, strict=False))
            names = [
                self._add_probability(
                    column,
                    MISCLASSIFICATION,
                    f"{label}|{labels[true]}{suffix}",
                    level=level,
                    given=given.get(k, 1.0),
                )
                for k, label in enumerate(labels)
            ]
            if uncertain:
                # The last probability is 1 less the others.
                *breaks, last = matrix.order(true)
                terms = tuple((names[k], -1.0) for k in breaks)
                self.rows[first + last] = replace(self.rows[first + last], terms=terms)


def _fixed_variance(family: Family | None) -> float | None:
    """Return the value of a response's `y ~~ y`, or None if that is a parameter."""
    if family is None or family.continuous:
        return None
    # The row of a binary or binomial logit shows 0, and not the logistic distribution's variance.
    return family.noise if family.link == "probit" or family.support == "ordered" else 0.0
