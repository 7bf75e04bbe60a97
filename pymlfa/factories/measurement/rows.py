"""Write the rows of the regression, of the true values' own model, and of the errors."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from pymlfa.errors import ModelError
from pymlfa.factories.measurement.categorical import Matrix
from pymlfa.spec.priors import parse_prior
from pymlfa.spec.regression import Measured, error_name, slope_name
from pymlfa.spec.table import (
    MISCLASSIFICATION,
    PREDICTOR_MODEL,
    RELIABILITY,
    Row,
    Table,
)

FORMULA = "formula"
"""The rule of the rows that a formula implies."""

type RandomPart = tuple[int, list[str], bool]
"""A level, its terms, and whether they correlate."""


@dataclass
class Rows:
    empty: Table
    """With the levels, and the columns' categories."""
    rows: list[Row] = field(default_factory=list)
    latents: set[tuple[int, int, str]] = field(default_factory=set)

    @property
    def table(self) -> Table:
        return replace(self.empty, rows=tuple(self.rows), latents=frozenset(self.latents))

    def add(
        self, *key: str, rule: str = PREDICTOR_MODEL, at: float | None = None, **fields: Any
    ) -> str:
        """Free, unless it is fixed `at` a value. Return its name."""
        lhs, op, rhs = key
        row = Row(lhs, op, rhs, rule=rule, written=rule == "user", **fields)
        name = self.empty.name(row)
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
        varying = dict.fromkeys(term for _, terms, _ in random for term in terms if term)
        self.add(name, "~1", "", rule=FORMULA, at=None if "" in fixed else 0.0)
        for term in filter(None, dict.fromkeys([*fixed, *varying])):
            slope = slope_name(name, term) if term in varying else ""
            self.add(name, "~", term, rule="user", at=None if term in fixed else 0.0, random=slope)
        family = self.empty.discrete.get(name)
        self.add(
            name, "~~", name, rule=FORMULA, at=float(family.link == "probit") if family else None
        )
        for parameter in family.parameters if family else ():
            self.add(name, parameter.op, "", rule=FORMULA)
        taken: set[tuple[int, str]] = set()
        for level, terms, correlated in random:
            for term in (term for term in terms if (level, term) in taken):
                raise ModelError(
                    f"{repr(term) if term else 'The intercept'} varies over "
                    f"{self.empty.levels[level]!r} twice. Write (0 + x | g) for a slope alone."
                )
            taken |= {(level, term) for term in terms}
            self.latents |= {(0, level, slope_name(name, term)) for term in terms if term}
            effects = [slope_name(name, term) if term else name for term in terms]
            self.add_covariances(effects, level, "user", correlated)

    def add_equations(
        self, names: Sequence[str], terms: Sequence[str], level: int, with_residuals: bool
    ) -> None:
        """Of some true numbers, which are `with_residuals`, or of a predictor's log odds."""
        for name in names:
            self.add(name, "~1", "", level=level)
            for term in terms:
                self.add(name, "~", term, level=level)
            if not with_residuals:
                self.add(name, "~~", name, level=level, at=0.0)
        self.add_covariances(names if with_residuals else [], level)

    def _chance(self, *key: str, level: int, given: float | str) -> str:
        if not isinstance(given, str):
            return self.add(*key, level=level, at=given)
        start = parse_prior(given).quantiles(0.5)[0]
        return self.add(*key, level=level, prior=given, start=start, lower=0.0, upper=1.0)

    def add_reliability(self, variable: Measured, category: str, given: float | str) -> str:
        return self._chance(variable.name, RELIABILITY, category, level=variable.level, given=given)

    def add_replicates(self, variable: Measured, drift: bool, known: bool) -> str:
        """A `known` variance is stated elsewhere, and its row only makes the error a variable."""
        name, level = error_name(variable.name), variable.level
        for column in variable.columns[1:] if drift else ():
            self.add(name, "~", column, level=level)
        return (
            self.add(name, "~~", name, level=level, at=0.0 if known else None)
            if drift or not known
            else ""
        )

    def add_matrix(self, variable: Measured, labels: Sequence[str], matrix: Matrix) -> None:
        for true, own in enumerate(matrix.rows):
            uncertain, start = isinstance(own[0], str), len(self.rows)
            given = dict(
                zip(matrix.order(true) if uncertain else range(len(own)), own, strict=False)
            )
            names = [
                self._chance(
                    variable.name, MISCLASSIFICATION, f"{label}|{labels[true]}",
                    level=variable.level, given=given.get(observed, 1.0),  # type: ignore[arg-type]
                )
                for observed, label in enumerate(labels)
            ]  # fmt: skip
            if uncertain:
                *breaks, last = matrix.order(true)
                terms = tuple((names[k], -1.0) for k in breaks)
                self.rows[start + last] = replace(self.rows[start + last], terms=terms)
