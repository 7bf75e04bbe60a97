"""Model-implied variances, and the standardised table."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.spec.regression import error_name
from pymlfa.structure.quantities import Quantities, Scope
from pymlfa.structure.regression.arrays import Arrays
from pymlfa.structure.regression.plug_in_estimates import PlugInEstimates
from pymlfa.structure.regression.simulation import draw_truths
from pymlfa.structure.regression.structure import Structure
from pymlfa.structure.scaling import Node
from pymlfa.structure.standardized.units import StandardUnits

# Terms of true values are simulated afresh for each draw, in at least this many rows.
_FEWEST_ROWS = 4000
_NUMBERS_PER_PASS = 100_000


@dataclass
class Variances:
    """Each array has an entry for each draw."""

    structure: Structure
    values: Reals

    @cached_property
    def _terms(self) -> dict[str, int]:
        """With its equation's level."""
        structure = self.structure
        levels = structure.equation_levels
        return {term: level for lhs, level in levels.items() for term in structure.slopes[lhs]}

    def _simulated_terms(self) -> Iterator[Reals]:
        """Draws x terms x rows. Each row has clusters of its own, which leaves the margins."""
        structure, rng = self.structure, np.random.default_rng(0)
        repeats = -(-_FEWEST_ROWS // structure.data.size) if structure.regression.uncertain else 1
        rows = np.tile(structure.codes(0), repeats)
        values = self.values if structure.regression.uncertain else self.values[:1]

        def standard(shape: tuple[int, int]) -> Reals:
            own = rng.standard_normal(shape)
            own -= own.mean(axis=1, keepdims=True)
            return own / np.sqrt(np.einsum("ij,ij->i", own, own)[:, None] / shape[1])

        step = max(_NUMBERS_PER_PASS // len(rows), 1)
        for own in np.split(values, range(step, len(values), step)):
            equations = Arrays(structure, own, rows, {}, lambda _: slice(None))
            for level in range(structure.top, 0, -1) if structure.regression.uncertain else ():
                drawn = draw_truths(equations, level, rng, standard)
                equations.effects |= {(level, name): x for name, x in drawn.items()}
            truths = draw_truths(equations, 0, rng, standard)
            terms = (equations.term(term, level, truths) for term, level in self._terms.items())
            yield np.stack([np.broadcast_to(x, equations.shape) for x in terms], axis=1)

    @cached_property
    def _moments(self) -> tuple[Reals, Reals]:
        means, covariances = [], []
        for terms in self._simulated_terms():
            means.append(terms.mean(axis=2))
            terms -= means[-1][..., None]
            covariances.append(terms @ terms.mT / terms.shape[2])
        return np.concatenate(means), np.concatenate(covariances)

    def _at(self, terms: list[str]) -> tuple[Reals, Reals]:
        at = np.array([list(self._terms).index(term) for term in terms], dtype=int)
        return self._moments[0][:, at], self._moments[1][:, at[:, None], at]

    def of_term(self, term: str) -> Reals:
        return self._at([term])[1][:, 0, 0] + np.zeros(len(self.values))

    def _random(self, lhs: str, level: int) -> tuple[Reals, Reals]:
        """What a level's effects add at the terms' means, and what their slopes add about those."""
        structure = self.structure
        own = {x: term for x, (name, term) in structure.random[level].items() if name == lhs}
        covariance = np.zeros((len(self.values), len(own), len(own)))
        for i, a in enumerate(own):
            for j, b in enumerate(own):
                if (row := structure.covariance_rows.get((level, a, b))) is not None:
                    covariance[:, i, j] = self.values[:, row]
        means, spread = self._at(list(own.values()))
        between = covariance * means[:, None] * means[:, :, None]
        return between.sum(axis=(1, 2)), (covariance * spread).sum(axis=(1, 2))

    def residual(self, lhs: str) -> Reals:
        """For a discrete response, on the link's scale as in `family_variances`."""
        structure = self.structure
        family = structure.family if lhs == structure.response.name else None
        if family is None:
            row = structure.covariance_rows[structure.equation_levels[lhs], lhs, lhs]
            return self.values[:, row]
        if family.noise:
            return np.full(len(self.values), family.noise)
        parameters = structure.table.family_values(0, lhs, lambda row: self.values[:, row])
        variance = family.sampling_variance(structure.data.values[lhs], parameters)
        return variance + np.zeros(len(self.values))

    def term_level(self, term: str, lhs: str) -> int:
        """The coarsest at which it is constant, from the equation's own up."""
        structure, own = self.structure, self.structure.equation_levels[lhs]
        uncertain, given = structure.atoms(term)
        levels = {structure.regression.uncertain[atom.variable].level for atom in uncertain}
        for level in reversed(structure.data.enclosing_levels(own) if term else []):
            constant = (
                not structure.data.clusters[level - 1].varies(structure.product((given, own))).any()
            )
            if constant and levels <= {level, *structure.data.enclosing_levels(level)}:
                return level
        return own

    def _explained(self, lhs: str) -> dict[int, Reals]:
        """By the terms of each level."""
        levels = {term: self.term_level(term, lhs) for term in self.structure.slopes[lhs] if term}
        return {
            level: self._of_sum(lhs, [term for term in levels if levels[term] == level])
            for level in sorted(set(levels.values()))
        }

    def _of_sum(self, lhs: str, terms: list[str]) -> Reals:
        weights = self.values[:, [self.structure.slopes[lhs][term] for term in terms]]
        return (weights[:, None] @ self._at(terms)[1] @ weights[..., None])[:, 0, 0]

    def total(self, lhs: str) -> Reals:
        """The levels' shares, and the covariances between their terms."""
        together = self._of_sum(lhs, list(self.structure.slopes[lhs]))
        return together - sum(self._explained(lhs).values()) + sum(self.shares(lhs).values())

    def shares(self, lhs: str) -> dict[int, Reals]:
        """Of each level. What random slopes add about their means belongs to the variable's own."""
        structure, own = self.structure, self.structure.equation_levels[lhs]
        found = {own: self.residual(lhs)}
        parts = list(self._explained(lhs).items())
        for level, effects in enumerate(structure.random):
            if any(name == lhs for name, _ in effects.values()):
                parts += zip((level, own), self._random(lhs, level), strict=True)
        for level, part in parts:
            found[level] = found.get(level, 0.0) + part
        return found

    def r_squared(self) -> Quantities:
        name = self.structure.response.name
        shares = self.shares(name)
        left = {k: self._random(name, k)[0] if k else self.residual(name) for k in shares}
        return {(0, k, name): 1 - left[k] / shares[k] for k in self._explained(name)}

    def icc(self) -> Quantities:
        structure = self.structure
        found: Quantities = {}
        for name in (own.name for own in [structure.response, *structure.continuous(0)]):
            shares = self.shares(name)
            found |= {(0, k, name): own / sum(shares.values()) for k, own in shares.items() if k}
        return found

    def reliability(self) -> Quantities:
        """Of one measurement, with the errors' mean variance."""
        structure, found = self.structure, {}
        for variable in structure.regression.measured:
            if (name := variable.name) not in structure.errors.erring:
                continue
            rows = structure.first_rows(variable.level)
            rows = rows[structure.errors.seen(variable)[rows]]
            groups, error = structure.errors.groups(variable.level)[rows], 0.0
            for group in np.unique(groups).tolist():
                equations = Arrays(structure, self.values, rows[groups == group])
                own = np.atleast_2d(equations.error(name, name, group)).mean(axis=1)
                error = error + own * (groups == group).mean()
            true = self.total(name)
            found[0, variable.level, name] = np.asarray(true / (true + error))
        return found

    def standard_units(self, scope: Scope) -> StandardUnits:
        """Log odds of true categories and chances keep their scale."""
        structure, table, rough = (
            self.structure,
            self.structure.table,
            PlugInEstimates(self.structure),
        )
        sds: dict[Node, Reals] = {}
        for node, position in table.variance_rows.items():
            if node[2] in structure.random[node[1]] and (
                scope != "std.lv" or node in table.latents
            ):
                sds[node] = np.sqrt(self.values[:, position])
        for own in structure.regression.measured if scope != "std.lv" else ():
            if own == structure.response or not structure.dummies(own.name):
                sds |= {(0, k, own.name): np.sqrt(x) for k, x in self.shares(own.name).items()}
                observed_sd = np.asarray(np.nanstd(rough.measurement(own)))
                sds[0, own.level, error_name(own.name)] = observed_sd
        products, path_ends = {}, {}
        for position, row in enumerate(table.rows):
            if row.op != "~":
                continue
            # A term has its own variance, which is not that of a variable's part at one level.
            level, term = row.level, f"({row.rhs})"
            if row.lhs in structure.equation_levels:
                if (0, level, row.lhs) in sds:
                    level = self.term_level(row.rhs, row.lhs)
                uncertain, given = structure.atoms(row.rhs)
                if scope == "std.all" or (scope == "std.nox" and uncertain):
                    sds[0, level, term] = np.sqrt(self.of_term(row.rhs))
                products[term] = tuple(
                    f"{atom.function}({atom.source})" if atom.function else atom.source
                    for atom in (*uncertain, *given)
                )
            else:
                term = ""
            path_ends[position] = (0, level, row.lhs), (0, level, term)
        return StandardUnits(table, sds, products, path_ends)

    def standardized(self, scope: Scope) -> Reals:
        table, units = self.structure.table, self.standard_units(scope)
        result = self.values.copy()
        for position, row in enumerate(table.rows):
            if not row.is_covariance:
                result[:, position] *= units.multiplier(units.row_units(position)[0].unit)
                continue
            # As in `sem`, a covariance becomes the correlation of the two residuals.
            for name, variance in zip(row.variables, table.variance_pair(row), strict=True):
                if (*row.block, name) in units.sds:
                    result[:, position] /= np.sqrt(self.values[:, variance])
        return result
