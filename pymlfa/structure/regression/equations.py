"""The model's equations for some units of one level, in any kind of number."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from pymlfa.families.base import Given
from pymlfa.kernels.jit import Ints
from pymlfa.spec.regression import (
    BY_UNIT,
    CORRELATION,
    ESTIMATED,
    KNOWN,
    Atom,
    Measured,
    error_name,
)
from pymlfa.structure.regression.normal import Normal, Number, is_zero, plus, times
from pymlfa.structure.regression.structure import Structure

type Truths = Mapping[str, Number]
"""True values, and the dummies of true categories. Those of clusters may be left out."""


class Equations(ABC):
    structure: Structure

    @abstractmethod
    def free_value(self, position: int) -> Number: ...

    @abstractmethod
    def column(self, values: np.ndarray) -> Number:
        """The units' entries of an array by row, which lives as long as the structure."""

    @abstractmethod
    def effect(self, level: int, name: str) -> Number:
        """Of each unit's cluster."""

    @abstractmethod
    def log(self, x: Number) -> Number: ...

    @abstractmethod
    def exp(self, x: Number) -> Number: ...

    @abstractmethod
    def sqrt(self, x: Number) -> Number: ...

    @abstractmethod
    def reciprocal(self, x: Number) -> Number: ...

    def value(self, position: int | None) -> Number:
        if position is None:
            return 0.0
        row = self.structure.table.rows[position]
        return float(row.value) if row.fixed else self.free_value(position)

    def covariance(self, level: int, first: str, second: str) -> Number:
        return self.value(self.structure.covariance_rows.get((level, first, second)))

    def _atom(self, atom: Atom, truths: Truths) -> Number:
        structure = self.structure
        level = structure.regression.uncertain[atom.variable].level
        described = structure.table.described(atom.variable)

        def truth(name: str) -> Number:
            return truths[name] if name in truths else self.effect(level, name)

        if described is None or atom.category is not None:
            return truth(atom.source)
        coded = zip(described.codes, structure.dummies(atom.variable), strict=True)
        return plus(*(code * truth(name) for code, name in coded if code))

    def term(self, name: str, level: int, truths: Truths, without: str = "") -> Number:
        uncertain, given = self.structure.atoms(name)
        found = self.column(self.structure.product((given, level))) if given else 1.0
        for atom in uncertain:
            found = found if atom.variable == without else times(found, self._atom(atom, truths))
        return found

    def split(
        self, lhs: str, truths: Truths, unknown: Collection[str]
    ) -> tuple[Number, dict[str, Number]]:
        """An equation's linear predictor, as a base and a weight on each `unknown` true value."""
        structure = self.structure
        steady: list[Number] = []
        changing: list[Number] = []
        weights = dict.fromkeys(unknown, 0.0)
        for term, position in structure.slopes[lhs].items():
            effects = [
                self.effect(level, name)
                for level, own in enumerate(structure.random)
                for name in own
                if own[name] == (lhs, term)
            ]
            uncertain = [atom.variable for atom in structure.atoms(term)[0]]
            name = next((name for name in uncertain if name in unknown), "")
            own = self.term(term, structure.equation_levels[lhs], truths, name)
            part = times(plus(self.value(position), *effects), own)
            if name:
                weights[name] = plus(weights[name], part)
            else:
                # The states share the steady sum.
                (changing if uncertain else steady).append(part)
        return plus(plus(*steady), plus(*changing)), weights

    def linear(self, lhs: str, truths: Truths) -> Number:
        return self.split(lhs, truths, ())[0]

    def log_probabilities(self, name: str, truths: Truths) -> list[Number]:
        """Of each true category."""
        odds = [self.exp(self.linear(lhs, truths)) for lhs in self.structure.logits(name)]
        total = self.log(plus(1.0, *odds))
        # The kernels' exp levels off, and the log odds themselves would then give chances above 1.
        return [-total, *(self.log(own) - total for own in odds)]

    def family_parameters(self) -> dict[str, Number]:
        """Return the named parameters of a discrete response's family."""
        table, name = self.structure.table, self.structure.response.name
        rows = table.family_rows(0, name)
        return {x.name: self.value(rows[x.name]) for x in table.discrete[name].parameters}

    def given(self, eta: Number, rows: Ints) -> Given:
        """Return what that family needs, for the linear predictor of these rows."""
        table, name = self.structure.table, self.structure.response.name
        standard = {"variance": table.discrete[name].noise, "thresholds": [np.float64(0.0)]}
        exposure = self.structure.data.exposure(name)[rows]
        return Given(eta, exposure, standard | self.family_parameters())

    def add_true_values(
        self, joint: Normal, variables: Sequence[Measured], truths: Truths
    ) -> Normal:
        """One of `Structure.in_turn`'s blocks. Earlier ones are in the joint or among `truths`."""
        unknown, given = list(joint.means), {**truths, **joint.known}
        for own in variables:
            joint.add(own.name, *self.split(own.name, given, unknown))
        for a, b in itertools.combinations_with_replacement(variables, 2):
            joint.widen(a.name, b.name, self.covariance(a.level, a.name, b.name))
        return joint

    def random_effects(self, level: int) -> Normal:
        joint = Normal(self, dict.fromkeys(self.structure.random[level], 0.0))
        for a, b in itertools.combinations_with_replacement(joint.means, 2):
            joint.widen(a, b, self.covariance(level, a, b))
        return joint

    def drift(self, variable: Measured, column: str) -> Number:
        return self.value(self.structure.slopes.get(error_name(variable.name), {}).get(column))

    def error(self, first: str, second: str, group: int) -> Number:
        """The covariance of two variables' errors."""
        errors = self.structure.errors
        if (part := errors.part(first, second, group)) is None:
            return 0.0
        if part.kind in (KNOWN, BY_UNIT):
            return part.number if part.kind == KNOWN else self.column(errors.column(part))
        if part.kind == CORRELATION:
            # The root of a product has no gradient where a row's own variance is 0.
            a, b = (self.error(name, name, group) for name in (first, second))
            zero = is_zero(a) or is_zero(b)
            return 0.0 if zero else times(part.number, times(self.sqrt(a), self.sqrt(b)))
        own = self.value(errors.row(part))
        return own if part.kind == ESTIMATED else (1.0 - own) * part.number

    def column_errors(self, variables: Sequence[Measured], groups: Mapping[int, Number]) -> Normal:
        """Of their columns, for units of several groups, each with its mask."""
        owners = {name: own for own in variables for name in own.columns}
        joint = Normal(self, {name: self.drift(own, name) for name, own in owners.items()})
        for a, b in itertools.combinations_with_replacement(owners, 2):
            for group, mask in groups.items() if a == b or owners[a] != owners[b] else ():
                joint.widen(a, b, times(mask, self.error(owners[a].name, owners[b].name, group)))
        return joint
