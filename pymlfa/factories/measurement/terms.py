"""Expand a formula's terms into the columns of a design, as R does."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from pymlfa.data.columns import categories, is_categorical
from pymlfa.errors import DataError, ModelError, UnsupportedError
from pymlfa.families.base import Family
from pymlfa.spec.formula import CATEGORICAL, Factor, Term
from pymlfa.spec.measurement import Atom

type Piece = tuple[str, tuple[Atom, ...]]
"""A name, and the columns or dummies whose product it is."""


@dataclass
class Design:
    """Collects the design's columns. `terms` has the atoms whose product each column is.

    As in R, a factor is one variable of a term, such as `x` in `x:z`.
    """

    frame: pd.DataFrame
    uncertain: Mapping[str, Family | None]
    """The predictors with unknown true values, each with its categories or None."""
    terms: dict[str, tuple[Atom, ...]] = field(default_factory=dict)
    _products: list[Sequence[Piece]] = field(default_factory=list)

    def expand(self, terms: Sequence[Term]) -> list[str]:
        """Add the columns of these terms, and return their names.

        A categorical factor drops its first category's dummy if an earlier term contains the rest
        of its term. Otherwise it keeps them all.
        """
        names, earlier = [], [frozenset(term) for term in terms if not term]
        for term in terms:
            codings = []
            for factor in term:
                rest = frozenset(term) - {factor}
                covered = any(rest <= other if rest else not other for other in earlier)
                codings.append(self._codings(factor, every=not covered))
                if not rest and len(codings[-1]) > 1:
                    earlier.append(rest)
            earlier.append(frozenset(term))
            for pieces in itertools.product(*codings):
                names.append(self.add(pieces))
                self._products.append(pieces)
        return names

    def add(self, pieces: Sequence[Piece]) -> str:
        """Add the product of some pieces as a column, if it is new. Return its name."""
        name, atoms = ":".join(x for x, _ in pieces), tuple(a for _, part in pieces for a in part)
        same = (
            x
            for x, other in self.terms.items()
            if sorted(map(str, other)) == sorted(map(str, atoms))
        )
        if len(pieces) > 1 and (existing := next(same, None)):
            return existing
        if name and self.terms.setdefault(name, atoms) != atoms:
            raise DataError(f"{name!r} is both a column and a dummy or product. Rename it.")
        return name

    def add_product(self, name: str, atoms: Sequence[Atom]) -> None:
        """Record a path model's predictor, under the name that its table gives it."""
        self.terms[name] = tuple(atoms)
        self._products.append([(atom.source, (atom,)) for atom in atoms])

    def main_effects(self, name: str) -> list[str]:
        """Add and name the columns of an uncertain predictor by itself."""
        return [self.add([x]) for x in self._codings(Factor(name, (name,)), every=False)]

    def parts(self, known: Collection[str]) -> list[str]:
        """Add and name what is left of each term, without the uncertain predictors not `known`."""
        unknown = set(self.uncertain) - set(known)
        left = (
            [piece for piece in pieces if unknown.isdisjoint(x.variable for x in piece[1])]
            for pieces in self._products
        )
        return [self.add(pieces) for pieces in left if pieces]

    def _labels(self, name: str, asked: bool) -> Sequence[str]:
        """Return a column's categories, or none if it enters as a number.

        `asked` says that the formula marks it as categorical. Otherwise two numbers or booleans
        keep their values, misclassified or not.
        """
        if name in self.uncertain and (described := self.uncertain[name]) is None:
            return ()
        labelled = asked or is_categorical(self.frame[name])
        if name in self.uncertain and described:
            return described.categories if labelled or len(described.categories) > 2 else ()
        return categories(self.frame[name]) if labelled else ()

    def _codings(self, factor: Factor, every: bool) -> list[Piece]:
        """Return a factor's columns: itself, or its dummies, with the first only if `every`."""
        name, function = factor.columns[0], factor.function
        if function == CATEGORICAL or factor.columns == (factor.name,):
            if labels := self._labels(name, function == CATEGORICAL):
                atoms = [Atom(name, label) for label in labels[not every :]]
                return [(atom.source, (atom,)) for atom in atoms]
            if function:
                raise ModelError(f"{name!r} has a continuous error, so it cannot be categorical.")
        elif labelled := [x for x in factor.columns if self._labels(x, False)]:
            raise DataError(f"{factor.name} needs numbers, and {labelled[0]!r} holds categories.")
        if function and name in self.uncertain:
            raise UnsupportedError(
                f"{name!r} has errors or gaps, so it cannot stand in {factor.name}. Add that as a "
                "column, and state any error on its scale."
            )
        return [(factor.name, tuple(Atom(x, None, function) for x in factor.columns))]
