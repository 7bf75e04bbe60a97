"""Each person's own process: coefficients, stationary variances and standardised effects.

Effects are standardised within each person and then averaged (Schuurman and others, 2016). A person
whose process is not stationary in a draw has no variances, and is left out of that draw's average.
Covariates that moderate a path or a variance are held at the person's mean. Other covariates
have their variance over all the group's rows, as in any model.

Arrays are draws x persons. Without clusters, each group is one person.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from pymlfa.kernels.jit import Ints, Reals
from pymlfa.numerics.normal import Linear, Number, add_multiple, plus
from pymlfa.spec.table import Row
from pymlfa.structure.dynamic.state_space import Matrix, StateSpace, covariances
from pymlfa.structure.dynamic.system import DynamicSystem
from pymlfa.structure.system.description import Variable
from pymlfa.structure.system.equations import ArrayEquations, Effects


@dataclass
class _PersonEquations(ArrayEquations):
    """The equations at one row of each person, with columns and effects at the person's means."""

    codes: Ints = field(kw_only=True)
    """Each row's person."""

    def column(self, values: np.ndarray) -> Number:
        sizes = np.maximum(np.bincount(self.codes), 1)
        return (np.bincount(self.codes, values) / sizes)[self.codes[self.rows]]

    def effect_at(self, variable: Variable, place: int | None) -> Number:
        if variable.level == cast(DynamicSystem, self.system).occasions.level:
            return super().effect_at(variable, place)
        shares = 1 / np.bincount(self.codes)[self.codes]
        averaging = sparse.csr_array((shares, (self.codes, self.system.codes(variable.level))))
        return self.effects[variable] @ averaging[self.codes[self.rows]].T


def person_codes(system: DynamicSystem) -> Ints:
    """Return each row's person."""
    if level := system.occasions.level:
        return system.codes(level)
    groups = system.data.groups
    return groups.codes if groups else np.zeros(system.data.size, dtype=np.int64)


def first_rows_of_persons(system: DynamicSystem, group: int) -> Ints:
    rows = system.rows_of((group, 0))
    return rows[np.unique(person_codes(system)[rows], return_index=True)[1]]


@dataclass
class Persons:
    """Some persons of one group, given by a row of each, under some draws."""

    system: DynamicSystem
    group: int
    rows: Ints
    values: Reals
    effects: Effects

    @cached_property
    def _equations(self) -> ArrayEquations:
        arguments = self.system, self.group, 0, self.rows, self.values, self.effects
        return _PersonEquations(*arguments, codes=person_codes(self.system))

    @cached_property
    def _space(self) -> StateSpace:
        return StateSpace(self._equations)

    def _variable(self, name: str) -> Variable:
        """Return what a name stands for at the occasions' level."""
        part = Variable(0, name, part=True)
        return part if part in self._equations.description.terms else Variable(0, name)

    def _full(self, number: Number) -> Reals:
        return number + np.zeros(self._equations.shape)

    def _stacked(self, matrix: Matrix) -> Reals:
        """Return draws x persons x rows x columns."""
        return np.moveaxis(
            np.array([[self._full(x) for x in row] for row in matrix]), (0, 1), (2, 3)
        )

    @cached_property
    @np.errstate(over="ignore", invalid="ignore")
    def is_stationary(self) -> np.ndarray:
        """Whether all eigenvalues of the transition matrix lie inside the unit circle."""
        if not self._space.state:
            return self._full(1.0) > 0
        # A power whose norm is below 1 settles it, at a fraction of the eigenvalues' cost.
        transition = self._stacked(self._space.transition)
        stationary = abs(np.linalg.matrix_power(transition, 8)).sum(axis=-1).max(axis=-1) < 1
        stationary[~stationary] = abs(np.linalg.eigvals(transition[~stationary])).max(axis=-1) < 1
        return stationary

    @property
    def weights(self) -> Reals:
        """The persons' survey weights, or ones."""
        survey = self.system.data.survey
        return survey.weights(0)[self.rows] if survey else np.ones(len(self.rows))

    def average(self, by_person: Number) -> Reals:
        """Return each draw's mean over the stationary persons, or NaN if there is none."""
        counts = self.is_stationary @ self.weights
        totals = np.where(self.is_stationary, by_person, 0.0) @ self.weights
        return totals / np.where(counts > 0, counts, np.nan)

    def variance(self, name: str) -> Reals:
        """Return a variable's or a covariate's variance over time, without any family's noise."""
        function = self._space.reduced_form.get(self._variable(name), Linear(0.0, {name: 1.0}))
        return self._full(self._space.stationary_covariances([function])[0][0])

    def coefficient(self, position: int) -> Reals:
        """Return each person's value of a path, a lag or a residual variance."""
        table, equations = self.system.table, self._equations
        row = table.rows[position]
        if row.is_variance:
            multiplier = equations.sd_multiplier(self._variable(row.lhs), {})
            return self._full(equations.value(position) * multiplier**2)
        if not row.random:
            return self._full(equations.value(position))
        parts = (equations.effect(Variable(k, row.random)) for k in table.random_levels(row))
        return self._full(plus(*parts))

    def covariances_due_to_lags(self, names: list[str]) -> Matrix:
        """Return Cov(l + c) - Cov(c), for the variables' terms l in lags and c in covariates."""
        equations, with_lags, without = self._equations, [], []
        for name in names:
            lags, covariates = dict[object, Number](), dict[object, Number]()
            for term in equations.description.terms[self._variable(name)]:
                causes = [x for x in term.variables if not x.level]
                if causes and causes[0].lag:
                    add_multiple(lags, equations.term(term, {}), {causes[0]: 1.0})
                elif not causes and len(atoms := term.columns[0]) == 1:
                    slope = equations.term(term._replace(columns=((), 0)), {})
                    add_multiple(covariates, slope, {atoms[0].source: 1.0})
            with_lags.append(Linear(0.0, lags | covariates))
            without.append(Linear(0.0, covariates))
        pairs = zip(*map(self._space.stationary_covariances, (with_lags, without)), strict=True)
        return [[a - b for a, b in zip(*rows, strict=True)] for rows in pairs]

    def innovation_covariances(self, names: list[str]) -> Reals:
        """Return draws x persons x the variables' covariances given the past and the covariates."""
        functions = [self._space.reduced_form[self._variable(name)] for name in names]
        return self._stacked(covariances(self._space.innovations, functions))

    def standardized(
        self, of_families: dict[str, Reals], raw: list[str]
    ) -> Iterator[tuple[int, Reals]]:
        """Yield each position of `within_person_rows`, with the persons' standardised values.

        `of_families` has what each response's family adds to its variance, as draws x 1. The `raw`
        variables keep their units.
        """
        table = self.system.table
        variances: dict[str, Number] = dict.fromkeys([*raw, ""], 1.0)

        def variance(name: str) -> Number:
            if name not in variances:
                variances[name] = self.variance(name) + of_families.get(name, 0.0)
                if (family := table.discrete.get(name)) and family.owns_residual:
                    variances[name] += self.coefficient(table.variance_rows[self.group, 0, name])
            return variances[name]

        for position, row in within_person_rows(self.system, self.group):
            value = self.coefficient(position)
            if row.is_variance:
                if row.lhs not in raw and table.is_continuous(row.lhs):
                    value = value + of_families.get(row.lhs, 0.0)
                yield position, value / variance(row.lhs)
            else:
                of_causes = variance(row.cause) * variance(row.moderator)
                yield position, value * np.sqrt(of_causes / variance(row.effect))


def within_person_rows(system: DynamicSystem, group: int) -> list[tuple[int, Row]]:
    """List the paths, lags and variances of the occasions' level, with their positions."""
    rows = ((k, system.table.rows[k]) for k in system.table.blocks[group, 0])
    return [(k, x) for k, x in rows if (x.is_path or x.lag or x.is_variance) and not x.absent]
