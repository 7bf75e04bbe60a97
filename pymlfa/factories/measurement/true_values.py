"""The true values' own model: each given the error-free predictors and the true values before it.

The levels go from the coarsest to the rows. In each the categories come first, then the numbers
that only have gaps, then those with errors.
"""

from dataclasses import dataclass

import numpy as np

from pymlfa.data.moments import pairwise_correlation
from pymlfa.engines.measurement.support import dependent
from pymlfa.errors import DataWarning, UnsupportedError, listing, warn
from pymlfa.factories.measurement.request import Request
from pymlfa.factories.measurement.rows import Rows
from pymlfa.factories.measurement.terms import Design
from pymlfa.structure.regression.plug_in_estimates import PlugInEstimates

# Rounding leaves a column of cluster means less than this from a perfect correlation.
_ROUNDING = 1e-4


@dataclass
class TrueValues:
    request: Request
    rows: Rows
    design: Design
    rough: PlugInEstimates

    def add(self) -> None:
        seen, uncertain = self.rough.structure, self.request.uncertain
        varying: dict[int, list[str]] = {level: [] for level in range(1, seen.top + 1)}
        for level in range(seen.top + 1):
            around = seen.data.enclosing_levels(level)
            known = [name for name, own in uncertain.items() if own.level in around]
            numeric = [own.name for own in seen.continuous(level)]
            erring = [name for name in numeric if name in self.request.erring]
            blocks = [[name] for name in seen.categorical(level)]
            for block in filter(None, [*blocks, [x for x in numeric if x not in erring], erring]):
                equations = seen.logits(block[0]) or block
                terms = self._terms(level, known, block) if self.request.conditional else []
                self.rows.add_equations(equations, terms, level, noisy=block[0] in numeric)
                known += block
                for other in around if self.request.conditional else ():
                    varying[other] += equations
            for name in erring if level else ():
                self._refuse_mean_of_members(name, level)
        for level, equations in varying.items():
            self.rows.add_covariances(equations, level)
        if self.request.conditional:
            self._note_crossed()

    def _terms(self, level: int, known: list[str], block: list[str]) -> list[str]:
        """The formula's, as far as they are known and add something. For clusters, their means."""
        seen, design, kept = self.rough.structure, self.design, []
        mains = [term for name in known for term in design.main_effects(name)]
        numeric, units = {own.name for own in seen.continuous(level)}, seen.first_rows(level)
        columns = [np.ones(len(units))]
        for term in dict.fromkeys([*design.parts([]), *mains, *design.parts(known)]):
            plain, own = self.rough.term(term, 0), self.rough.term(term, level)[units]
            if own.std() > 1e-9 * plain.std() and not dependent([*columns, own], True):
                columns.append(own)
            elif term not in mains:
                continue
            if level and sum(atom.variable in numeric for atom in seen.atoms(term)[0]) > 1:
                warn(
                    f"The true values of {listing(block)} are not modelled on {term!r}, since that "
                    "has gaps. If they depend on it, the coefficients are biased: fill those gaps.",
                    DataWarning,
                )
            elif level and seen.data.clusters[level - 1].varies(plain).any():
                kept.append(design.add([(self._mean_name(term, level), design.terms[term])]))
            else:
                kept.append(term)
        return kept

    def _mean_name(self, term: str, level: int) -> str:
        """A term is known by its name, so means over different clusters need different ones."""
        if {own.level for own in self.request.uncertain.values()} <= {0, level}:
            return f"mean({term})"
        return f"mean({term} by {self.rough.structure.table.levels[level]})"

    def _refuse_mean_of_members(self, name: str, level: int) -> None:
        """Its error is then the mean of their deviations, and not independent of them."""
        seen, own = self.rough.structure, self.rough.observed[name]
        clusters, given = seen.data.clusters[level - 1], seen.regression.given
        members = self.rough.observed | {x: seen.data.values[x] for x in given}
        for other, values in members.items():
            means = np.column_stack([own[clusters.first_rows], clusters.means(values)])
            alike = abs(pairwise_correlation(means)[0, 1]) > 1 - _ROUNDING
            if alike and clusters.size > 3 and clusters.varies(values).any():
                raise UnsupportedError(
                    f"{name!r} is the cluster mean of {other!r}, so its error is not independent "
                    f"of that predictor. Use the deviations of {other!r} from that mean in the "
                    f"formula, or name {other!r} at both levels of sem, which estimates its latent "
                    "cluster mean."
                )

    def _note_crossed(self) -> None:
        seen = self.rough.structure
        levels = sorted({own.level for own in self.request.uncertain.values() if own.level})
        for level in levels:
            if crossed := [
                k for k in levels if k > level and k not in seen.data.enclosing_levels(level)
            ]:
                warn(
                    f"The true values at {seen.table.levels[level]!r} are taken as independent of "
                    f"those at {seen.table.levels[crossed[0]]!r}, which it is crossed with. "
                    "If like meets like, the coefficients are biased.",
                    DataWarning,
                )
