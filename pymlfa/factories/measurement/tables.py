"""From a formula and the stated errors to a table and its data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pymlfa.data.classifications import Classification
from pymlfa.data.columns import comparable, is_categorical, numbers, rows_named
from pymlfa.data.dataset import Dataset, Source, read_dataset
from pymlfa.errors import DataError, ModelError, UnsupportedError, listing
from pymlfa.factories.measurement.categorical import Matrix, check_prevalence, describe_categories
from pymlfa.factories.measurement.continuous import Stated
from pymlfa.factories.measurement.predictors import find_level
from pymlfa.factories.measurement.rows import Rows
from pymlfa.factories.measurement.terms import Design
from pymlfa.models.families import category_counts
from pymlfa.models.measurement.errors import EVERY_GROUP
from pymlfa.models.measurement.structure import Structure
from pymlfa.models.measurement.support import dependent
from pymlfa.spec.formula import CATEGORICAL, Formula
from pymlfa.spec.limits import MAX_FREE_PARAMETERS
from pymlfa.spec.regression import (
    ESTIMATED,
    FROM_RELIABILITY,
    ErrorPart,
    Measured,
    Regression,
)
from pymlfa.spec.responses import Discrete
from pymlfa.spec.table import WITHIN, Table


@dataclass
class Request:
    """The factory's arguments, each read on its own."""

    frame: pd.DataFrame
    formula: Formula
    clusters: Sequence[Classification]
    family: Discrete | None
    errors: Sequence[Stated]
    matrices: Mapping[str, tuple[Discrete, Matrix]]
    replicates: Mapping[str, tuple[str, ...]]
    drift: bool
    error_by: str
    error_groups: Discrete | None
    levels: Mapping[str, int]
    conditional: bool

    @cached_property
    def erring(self) -> list[str]:
        """The variables with a continuous error."""
        stated = (x for x in self.errors if x.first == x.second)
        noisy = (x.first for x in stated if x.value != float(x.kind == FROM_RELIABILITY))
        return list(dict.fromkeys([*noisy, *self.replicates]))

    @cached_property
    def _predictors(self) -> tuple[dict[str, Measured], dict[str, int]]:
        """The uncertain ones, and the level that each of the others is read at."""
        uncertain, given = {}, {}
        for name in self.formula.predictors:
            columns = self.replicates.get(name, (name,))
            measured = name in self.erring or name in self.matrices
            gaps = np.isnan(comparable(self.frame[columns[0]]))
            level = 0
            if measured or gaps.any() or name in self.levels:
                level = find_level(self.frame, columns, self.clusters, self.levels.get(name))
            if level:
                gaps = np.bincount(self.clusters[level - 1].codes, ~gaps) == 0
            if measured or gaps.any():
                uncertain[name] = Measured(name, level, columns)
            else:
                given[name] = level
        return uncertain, given

    @cached_property
    def _categories(self) -> dict[str, Discrete | None]:
        """Of each uncertain predictor. Numbers with gaps and two values are categories too."""
        asked = {x.name for x in self.formula.factors if x.function == CATEGORICAL}
        found: dict[str, Discrete | None] = {}
        for name in self._predictors[0]:
            if name in self.matrices or name in self.erring:
                found[name] = self.matrices[name][0] if name in self.matrices else None
                continue
            own = self.frame[name]
            categorical = is_categorical(own) or own.nunique() == 2 or name in asked
            found[name] = describe_categories(own) if categorical else None
        return found

    def build(self) -> tuple[Table, Dataset]:
        formula, (uncertain, given) = self.formula, self._predictors
        self._check_errors()
        levels = (WITHIN, *(own.name for own in self.clusters))
        described = {x: own for x, own in self._categories.items() if own}
        nominal = {x: own for x, own in described.items() if own.family == "nominal"}
        discrete = {x: own for x, own in described.items() if x not in nominal}
        discrete |= {formula.response: self.family} if self.family else {}
        rows = Rows(Table((), frozenset(), levels, discrete=discrete, nominal=nominal))
        design = Design(self.frame, self._categories)
        fixed = design.expand(formula.terms)
        random = [
            (levels.index(":".join(own.cluster)), design.expand(own.terms), own.correlated)
            for own in formula.groups
        ]
        rows.add_regression(formula.response, fixed, random)
        response = Measured(
            formula.response, 0, self.replicates.get(formula.response, (formula.response,))
        )
        atoms = dict.fromkeys(
            a for own in design.terms.values() for a in own if a.variable in given
        )
        regression = Regression(
            (response, *uncertain.values()),
            design.terms,
            {atom.source: given[atom.variable] for atom in atoms},
            tuple(
                ErrorPart(*x[:4], source=x.value)
                for x in self.errors
                if x.kind != FROM_RELIABILITY and isinstance(x.value, str)
            ),
            self.error_by,
            self.error_groups,
        )
        sources: dict[str, Source] = {
            x: ((x, None),) for own in regression.measured for x in own.columns if x not in nominal
        }
        for name, own in nominal.items():
            sources |= {x: ((name, label),) for x, label in own.indicants(name).items()}
        sources |= {atom.source: ((atom.variable, atom.category),) for atom in atoms}
        table = replace(rows.table, regression=regression)
        data = read_dataset(self.frame, table, sources, self.clusters, None)
        self._add_true_values(rows, design, Structure(table, data))
        parts = [ErrorPart(*own[:4]) for own in self.errors]
        seen = Structure(replace(table, regression=replace(regression, errors=tuple(parts))), data)
        regression = replace(regression, errors=tuple(self._add_errors(rows, seen)))
        return _checked(replace(rows.table, regression=regression)), data

    def _check_errors(self) -> None:
        levels = {name: own.level for name, own in self._predictors[0].items()}
        for name in dict.fromkeys(x for own in self.errors for x in own[:2]) | dict(
            self.replicates
        ):
            if name == self.formula.response and self.family and name in self.erring:
                raise UnsupportedError(
                    f"Only a Gaussian response can have an error, and {name!r} is "
                    f"{self.family.family}."
                )
            for own in self.replicates.get(name, (name,)) if name in self.erring else ():
                if (
                    name in self.matrices
                    or is_categorical(self.frame[own])
                    or self.frame[own].dtype.kind == "b"
                ):
                    raise ModelError(
                        f"{own!r} holds categories, which have no reliability, error variance or "
                        "replicates. Give it a matrix in misclassification= alone."
                    )
        for own in (x for x in self.errors if x.value and x.first != x.second):
            if set(own[:2]) & set(self.replicates):
                raise UnsupportedError(
                    "The errors of replicates cannot correlate with other errors."
                )
            if set(own[:2]) <= set(levels) and levels[own.first] != levels[own.second]:
                raise ModelError(
                    f"{listing(own[:2])} belong to different levels, so their errors cannot "
                    "correlate. Name the pairs that do, as in error_corr={('x', 'z'): 0.5}."
                )

    def _add_true_values(self, rows: Rows, design: Design, seen: Structure) -> None:
        uncertain, top = self._predictors[0], len(self.clusters)
        effects = {name: list(design.main_effects(name)) for name in uncertain if self.conditional}
        above = [x for name, own in effects.items() if uncertain[name].level for x in own]
        for level in range(top + 1):
            if not (variables := [own for own in uncertain.values() if own.level == level]):
                continue
            given = _given_terms(design, seen, level) if self.conditional else []
            random = range(1, top + 1) if self.conditional and not level else ()
            rows.add_true_values(variables, given + above * (not level), effects, random)

    def _add_errors(self, rows: Rows, seen: Structure) -> list[ErrorPart]:
        variables, parts = {own.name: own for own in seen.regression.measured}, []
        for own in (own for own in self.errors if set(own[:2]) <= set(self.erring)):
            if own.kind != FROM_RELIABILITY:
                given = {"source" if isinstance(own.value, str) else "number": own.value}
                parts.append(ErrorPart(*own[:4], **given))  # type: ignore[arg-type]
                continue
            grouped = self.error_groups if own.group != EVERY_GROUP else None
            label = grouped.categories[own.group] if grouped else ""
            name = rows.add_reliability(variables[own.first], label, own.value)
            parts.append(
                ErrorPart(*own[:4], _observed_variance(seen, variables[own.first], own.group), name)
            )
        for name in self.replicates:
            own_parts = [part for part in parts if part.first == name]
            _check_replicates(
                seen, variables[name], [x for x in self.errors if x.first == name], self.drift
            )
            row = rows.add_replicates(variables[name], self.drift, known=bool(own_parts))
            parts += (
                [] if own_parts else [ErrorPart(name, name, EVERY_GROUP, ESTIMATED, source=row)]
            )
        for name, (described, matrix) in self.matrices.items():
            rows.add_matrix(variables[name], described.categories, matrix)
            codes = seen.table.column_codes(seen.data.values, name)[
                seen.first_rows(variables[name].level)
            ]
            check_prevalence(name, described.categories, matrix, category_counts(described, codes))
        return parts


def _given_terms(design: Design, seen: Structure, level: int) -> list[str]:
    """The error-free terms that add something. For clusters, their means there."""
    kept: list[str] = []
    columns, rows = [np.ones(len(seen.first_rows(level)))], seen.first_rows(level)
    for term in list(design.error_free):
        atoms = design.terms[term]
        plain, own = seen.product((atoms, 0)), seen.product((atoms, level))[rows]
        if own.std() > 1e-9 * plain.std() and not dependent([*columns, own], True):
            columns.append(own)
            varies = level and seen.data.clusters[level - 1].varies(plain).any()
            kept.append(design.add([(f"mean({term})", atoms)]) if varies else term)
    return kept


def _observed_variance(seen: Structure, variable: Measured, group: int) -> float:
    """Over units, and pooled over replicates."""
    rows = seen.first_rows(variable.level)
    if group != EVERY_GROUP:
        rows = rows[seen.errors.groups(variable.level)[rows] == group]
    columns = (seen.data.values[name][rows] for name in variable.columns)
    shown = [own for x in columns if len(own := x[~np.isnan(x)]) > 1]
    if not sum(own.var() for own in shown):
        where = " in a category of error_by" * (group != EVERY_GROUP)
        raise DataError(
            f"{variable.name!r} does not vary{where}, so a reliability gives it no error variance. "
            "State that in error_cov."
        )
    return float(sum(own.var() * len(own) for own in shown) / sum(len(own) - 1 for own in shown))


def _check_replicates(
    seen: Structure, variable: Measured, stated: list[Stated], drift: bool
) -> None:
    shown = ~np.isnan([seen.data.values[name] for name in variable.columns])
    repeated = (shown.sum(axis=0) > 1)[seen.first_rows(variable.level)].sum()
    if not stated and repeated <= drift * (len(shown) - 1):
        raise DataError(
            f"{repeated} units have two measurements of {variable.name!r}, too few to estimate its "
            "error variance. State it in error_cov."
        )
    for own in (own for own in stated if own.first == own.second):
        by_unit = isinstance(own.value, str) and own.kind != FROM_RELIABILITY
        exact = (
            numbers(seen.data.frame[own.value]) == 0
            if by_unit
            else own.value == float(own.kind == FROM_RELIABILITY)
        )
        if (exact := exact & shown.any(axis=0)).any():
            raise ModelError(
                f"{variable.name!r} has replicates, so its error variance must be above 0, and is "
                f"0 in {rows_named(seen.data.frame.index, exact)}."
            )


def _checked(table: Table) -> Table:
    if not 0 < len(table.parameters) <= MAX_FREE_PARAMETERS:
        raise ModelError(
            f"The model has {len(table.parameters):,} free parameters, and needs from 1 to "
            f"{MAX_FREE_PARAMETERS:,}."
        )
    if len(set(table.names)) < len(table.rows):
        repeated = {name for name in table.names if table.names.count(name) > 1}
        raise ModelError(f"Two parameters share the name {listing(repeated)}. Rename a column.")
    return table
