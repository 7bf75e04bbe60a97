"""Write the model for the true values: each given the error-free predictors and the earlier ones.

The levels go from the coarsest to the rows. In each the categories come first, by multinomial
logits, then the numbers that only have gaps, and then those with errors. Every equation has a
random intercept at each level that encloses it.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from pymlfa.data.moments import pairwise_correlation
from pymlfa.errors import DataWarning, UnsupportedError, listing, warn
from pymlfa.factories.measurement.rows import Rows
from pymlfa.factories.measurement.support import dependent
from pymlfa.factories.measurement.terms import Design
from pymlfa.structure.system.plug_in_estimates import PlugInEstimates
from pymlfa.structure.system.terms import logit_names

# Rounding leaves a column of cluster means less than this from a perfect correlation.
_ROUNDING = 1e-4


@dataclass
class TrueValues:
    rows: Rows
    design: Design
    estimates: PlugInEstimates
    with_errors: Collection[str] = ()
    """The variables that have a continuous error."""
    conditional: bool = True
    """If not, the true values depend on no predictor and no cluster."""

    def add(self) -> None:
        """Add the equations of every true value, and the covariances of their random intercepts."""
        system = self.estimates.system
        uncertain = system.measurement.uncertain
        varying: dict[int, list[str]] = {level: [] for level in range(1, system.top + 1)}
        for level in range(system.top + 1):
            enclosing, numeric = system.data.enclosing_levels(level), self._numeric(level)
            known = [name for name, variable in uncertain.items() if variable.level in enclosing]
            noisy = [name for name in numeric if name in self.with_errors]
            blocks = [[name] for name in system.categorical(level)]
            for block in filter(None, [*blocks, [x for x in numeric if x not in noisy], noisy]):
                equations = logit_names(system.table, block[0]) or block
                terms = self._terms(level, known, block) if self.conditional else []
                self.rows.add_equations(equations, terms, level, with_residuals=block[0] in numeric)
                known += block
                for other in enclosing if self.conditional else ():
                    varying[other] += equations
            for name in noisy if level else ():
                self._refuse_mean_of_members(name, level)
        for level, equations in varying.items():
            self.rows.add_covariances(equations, level)
        if self.conditional:
            self._warn_of_crossed_levels()

    def _numeric(self, level: int) -> list[str]:
        system = self.estimates.system
        at_level = (x.name for x in system.measurement.predictors if x.level == level)
        return [name for name in at_level if system.table.described(name) is None]

    def _terms(self, level: int, known: list[str], block: list[str]) -> list[str]:
        """Choose the terms on which the true values in `block` are regressed.

        They are the formula's terms, as far as they involve only error-free or `known` predictors
        and are not collinear. A cluster-level equation takes their means over the cluster's rows.
        """
        system, design, kept = self.estimates.system, self.design, []
        main_effects = [term for name in known for term in design.main_effects(name)]
        numeric, units = self._numeric(level), system.first_rows(level)
        columns = [np.ones(len(units))]
        for term in dict.fromkeys([*design.parts([]), *main_effects, *design.parts(known)]):
            by_row, by_unit = self.estimates.term(term, 0), self.estimates.term(term, level)[units]
            if by_unit.std() > 1e-9 * by_row.std() and not dependent([*columns, by_unit], True):
                columns.append(by_unit)
            elif term not in main_effects:
                continue
            if level and sum(atom.variable in numeric for atom in design.terms[term]) > 1:
                warn(
                    f"The true values of {listing(block)} are not modelled on {term!r}, since that "
                    "has gaps. If they depend on it, the coefficients are biased: fill those gaps.",
                    DataWarning,
                )
            elif level and system.data.clusters[level - 1].varies(by_row).any():
                kept.append(design.add([(self._mean_name(term, level), design.terms[term])]))
            else:
                kept.append(term)
        return kept

    def _mean_name(self, term: str, level: int) -> str:
        """Name a term's cluster mean. Means over different levels need different names."""
        system = self.estimates.system
        if {variable.level for variable in system.measurement.predictors} <= {0, level}:
            return f"mean({term})"
        return f"mean({term} by {system.table.levels[level]})"

    def _refuse_mean_of_members(self, name: str, level: int) -> None:
        """Refuse a cluster mean with an error, beside the column that it is the mean of.

        Its error is then the mean of the members' deviations, and so is not independent of them.
        """
        system, observed = self.estimates.system, self.estimates.observed
        clusters = system.data.clusters[level - 1]
        members = observed | {x: system.data.values[x] for x in system.measurement.given}
        for other, values in members.items():
            means = np.column_stack([observed[name][clusters.first_rows], clusters.means(values)])
            alike = abs(pairwise_correlation(means)[0, 1]) > 1 - _ROUNDING
            if alike and clusters.size > 3 and clusters.varies(values).any():
                raise UnsupportedError(
                    f"{name!r} is the cluster mean of {other!r}, so its error is not independent "
                    f"of that predictor. Use the deviations of {other!r} from that mean in the "
                    f"formula, or name {other!r} at both levels of sem, which estimates its latent "
                    "cluster mean."
                )

    def _warn_of_crossed_levels(self) -> None:
        system = self.estimates.system
        levels = sorted({x.level for x in system.measurement.predictors if x.level})
        for level in levels:
            enclosing = system.data.enclosing_levels(level)
            if crossed := [other for other in levels if other > level and other not in enclosing]:
                warn(
                    f"The true values at {system.table.levels[level]!r} are taken as independent "
                    f"of those at {system.table.levels[crossed[0]]!r}, which it is crossed with. "
                    "If like meets like, the coefficients are biased.",
                    DataWarning,
                )
