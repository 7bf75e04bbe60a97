"""Model-implied variances, and the standardised table."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.models.families import count_information
from pymlfa.models.measurement.arrays import Arrays
from pymlfa.models.measurement.rough import Rough
from pymlfa.models.measurement.simulation import draw_truths
from pymlfa.models.measurement.structure import Structure
from pymlfa.models.protocol import Quantities, Scope
from pymlfa.spec.regression import error_name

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
        """For a discrete response, on the link's scale as in `Observations.count_variances`."""
        structure = self.structure
        family = structure.family if lhs == structure.response.name else None
        if family is None:
            row = structure.covariance_rows[structure.equation_levels[lhs], lhs, lhs]
            return self.values[:, row]
        if family.noise:
            return np.full(len(self.values), family.noise)
        row = structure.table.dispersion_rows.get((0, lhs), -1)
        chance = 1 / count_information(family, structure.data.values[lhs])
        return np.log1p(chance + self.values[:, row] * family.dispersed)

    def own(self, lhs: str) -> Reals:
        """At the variable's own level: all but its random intercepts."""
        slopes = self.structure.slopes[lhs]
        weights, spread = self.values[:, list(slopes.values())], self._at(list(slopes))[1]
        explained = (weights[:, None] @ spread @ weights[..., None])[:, 0, 0]
        varying = sum(self._random(lhs, k)[1] for k in range(1, self.structure.top + 1))
        return explained + varying + self.residual(lhs)

    def between(self, lhs: str) -> dict[int, Reals]:
        random = enumerate(self.structure.random)
        levels = [k for k, own in random if any(name == lhs for name, _ in own.values())]
        return {level: self._random(lhs, level)[0] for level in levels}

    def r_squared(self) -> Quantities:
        name = self.structure.response.name
        explained = len(self.structure.slopes[name]) > 1
        return {(0, 0, name): 1 - self.residual(name) / self.own(name)} if explained else {}

    def icc(self) -> Quantities:
        structure = self.structure
        found: Quantities = {}
        for name in (own.name for own in [structure.response, *structure.continuous(0)]):
            between = self.between(name)
            whole = self.own(name) + sum(between.values())
            found |= {(0, level, name): own / whole for level, own in between.items()}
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
            true = self.own(name) + sum(self.between(name).values())
            found[0, variable.level, name] = true / (true + error)
        return found

    def standardized(self, scope: Scope) -> Reals:
        """Log odds of true categories and chances keep their scale."""
        structure, table, rough = self.structure, self.structure.table, Rough(self.structure)
        sds: dict[tuple[int, str], Reals | float] = {}
        for (_, level, name), position in table.variance_rows.items():
            if name in structure.random[level] and (
                scope != "std.lv" or table.is_latent((0, level), name)
            ):
                sds[level, name] = np.sqrt(self.values[:, position])
        if scope != "std.lv":
            for own in structure.regression.measured:
                if own == structure.response or not structure.dummies(own.name):
                    sds[own.level, own.name] = np.sqrt(self.own(own.name))
                    sds[own.level, error_name(own.name)] = float(np.nanstd(rough.measurement(own)))
        found = self.values.copy()
        for position, row in enumerate(table.rows):
            if row.op in ("~", "~1", "~~"):
                found[:, position] /= sds.get((row.level, row.lhs), 1.0)
            if row.op == "~~":
                found[:, position] /= sds.get((row.level, row.rhs), 1.0)
            scaled = scope == "std.all" or (scope == "std.nox" and structure.atoms(row.rhs)[0])
            if row.op == "~" and row.lhs in structure.equation_levels and scaled:
                found[:, position] *= np.sqrt(self.of_term(row.rhs))
        return found
