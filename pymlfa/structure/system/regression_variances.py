"""Split the variances of a regression on true values over its levels, and standardise its table.

With the terms t, their coefficients b, and random effects u on some of them with covariance Omega,

    Var(y) = b' Cov(t) b + E[t]' Omega E[t] + trace(Omega Cov(t)) + residual variance

(Rights and Sterba, 2019). A term counts at the coarsest level at which it is constant, the second
part at the level of the effects, and the third at the level of y. Terms may multiply true values,
so their moments come from simulating those under each draw. Every result has an entry for each
draw.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.numerics.normal import plus
from pymlfa.spec.measurement import Atom, Regression, error_name
from pymlfa.structure.quantities import Quantities, Scope
from pymlfa.structure.scaling import Node
from pymlfa.structure.standardized.units import StandardUnits
from pymlfa.structure.system.description import Variable
from pymlfa.structure.system.equations import ArrayEquations
from pymlfa.structure.system.from_regression import (
    RandomEffects,
    coefficient_rows,
    equation_levels,
    random_effects,
)
from pymlfa.structure.system.plug_in_estimates import PlugInEstimates
from pymlfa.structure.system.simulation import draw_variables
from pymlfa.structure.system.system import System
from pymlfa.structure.system.terms import expand_atoms

# With so many simulated rows, the error of a term's sd is about 1% at most.
_FEWEST_ROWS = 4000
_NUMBERS_PER_PASS = 100_000


@dataclass
class Variances:
    """The variances that one group's regression implies. `values` are draws x table rows."""

    system: System
    group: int
    values: Reals

    @property
    def regression(self) -> Regression:
        assert self.system.table.regression is not None
        return self.system.table.regression

    @cached_property
    def levels(self) -> dict[str, int]:
        """The level of each equation."""
        return equation_levels(self.system.table, self.regression)

    @cached_property
    def coefficients(self) -> dict[str, dict[str, int]]:
        """For each equation, the table row of each term."""
        return {name: coefficient_rows(self.system.table, self.group, name) for name in self.levels}

    @cached_property
    def random(self) -> RandomEffects:
        return random_effects(self.system.table, self.group, self.levels)

    @cached_property
    def _terms(self) -> dict[str, int]:
        """Every term, with the level of its equation."""
        return {
            term: level for name, level in self.levels.items() for term in self.coefficients[name]
        }

    def split_term(self, term: str) -> tuple[list[Atom], tuple[Atom, ...]]:
        """Return the predictors in a term that are true values, and those that are error-free."""
        uncertain = self.regression.uncertain_atoms(term)
        return uncertain, tuple(
            x for x in self.regression.terms.get(term, ()) if x not in uncertain
        )

    def _simulated_terms(self) -> Iterator[Reals]:
        """Yield simulated terms as draws x terms x rows, a few draws at a time.

        Each row is drawn in a new cluster. That leaves the terms' moments as they are, and reduces
        their Monte Carlo error.
        """
        system, rng, uncertain = self.system, np.random.default_rng(0), self.regression.uncertain
        rows = system.representative_rows((self.group, 0))
        rows = np.tile(rows, -(-_FEWEST_ROWS // len(rows)) if uncertain else 1)
        values = self.values if uncertain else self.values[:1]

        def standardised_normals(shape: tuple[int, int]) -> Reals:
            drawn = rng.standard_normal(shape)
            drawn -= drawn.mean(axis=1, keepdims=True)
            return drawn / np.sqrt(np.einsum("ij,ij->i", drawn, drawn)[:, None] / shape[1])

        step = max(_NUMBERS_PER_PASS // len(rows), 1)
        for chunk in np.split(values, range(step, len(values), step)):
            equations = ArrayEquations(system, self.group, 0, rows, chunk, by_unit_effects=True)
            for level in range(system.top, 0, -1) if uncertain else ():
                equations.effects |= draw_variables(
                    replace(equations, level=level), rng, standardised_normals
                )
            # The last stage is the response.
            known = draw_variables(equations, rng, standardised_normals, stages=slice(-1))
            products = (
                expand_atoms(system.table, self.regression.terms.get(term, ()), level)
                for term, level in self._terms.items()
            )
            terms = (plus(*(equations.term(x, known) for x in product)) for product in products)
            yield np.stack([np.broadcast_to(term, equations.shape) for term in terms], axis=1)

    @cached_property
    def _all_moments(self) -> tuple[Reals, Reals]:
        """The terms' means, draws x terms, and their covariances, draws x terms x terms."""
        means, covariances = [], []
        for terms in self._simulated_terms():
            means.append(terms.mean(axis=2))
            terms -= means[-1][..., None]
            covariances.append(terms @ terms.mT / terms.shape[2])
        return np.concatenate(means), np.concatenate(covariances)

    def _moments(self, terms: list[str]) -> tuple[Reals, Reals]:
        """Return the means and the covariance matrix of some terms."""
        at = np.array([list(self._terms).index(term) for term in terms], dtype=int)
        return self._all_moments[0][:, at], self._all_moments[1][:, at[:, None], at]

    def of_term(self, term: str) -> Reals:
        """Return a term's variance."""
        return self._moments([term])[1][:, 0, 0] + np.zeros(len(self.values))

    def _of_effects(self, name: str, level: int) -> tuple[Reals, Reals]:
        """Return E[t]' Omega E[t] and trace(Omega Cov(t)), of an equation's effects at a level."""
        terms = {
            x: term for x, (lhs, term) in self.random.items() if (lhs, x.level) == (name, level)
        }
        rows = self.system.groups[self.group].covariance_rows
        omega = np.zeros((len(self.values), len(terms), len(terms)))
        for i, a in enumerate(terms):
            for j, b in enumerate(terms):
                if (a, b) in rows:
                    omega[:, i, j] = self.values[:, rows[a, b]]
        means, covariance = self._moments(list(terms.values()))
        at_means = omega * means[:, None] * means[:, :, None]
        return at_means.sum(axis=(1, 2)), (omega * covariance).sum(axis=(1, 2))

    def residual(self, name: str) -> Reals:
        """Return an equation's residual variance. A family's noise counts on the link's scale."""
        table = self.system.table
        variance = self.values[:, table.variance_rows[self.group, self.levels[name], name]]
        if (family := table.discrete.get(name)) is None:
            return variance
        if family.has_latent_scale:
            return np.full(len(self.values), family.noise)
        parameters = table.family_values(self.group, name, lambda row: self.values[:, row])
        observed = self.system.data.values[name][self.system.representative_rows((self.group, 0))]
        return variance + family.sampling_variance(observed, parameters)

    def term_level(self, term: str, name: str) -> int:
        """Return the coarsest level at which a term of an equation is constant."""
        data, finest = self.system.data, self.levels[name]
        uncertain, given = self.split_term(term)
        levels = {self.regression.uncertain[atom.variable].level for atom in uncertain}
        for level in reversed(data.enclosing_levels(finest) if term else []):
            constant = (
                not data.clusters[level - 1].varies(self.system.product((given, finest))).any()
            )
            if constant and levels <= {level, *data.enclosing_levels(level)}:
                return level
        return finest

    def _explained(self, name: str) -> dict[int, Reals]:
        """Return b' Cov(t) b for the terms of each level."""
        levels = {term: self.term_level(term, name) for term in self.coefficients[name] if term}
        return {
            level: self._of_sum(name, [term for term in levels if levels[term] == level])
            for level in sorted(set(levels.values()))
        }

    def _of_sum(self, name: str, terms: list[str]) -> Reals:
        """Return b' Cov(t) b, the variance of the weighted sum of some terms of an equation."""
        weights = self.values[:, [self.coefficients[name][term] for term in terms]]
        return (weights[:, None] @ self._moments(terms)[1] @ weights[..., None])[:, 0, 0]

    def shares(self, name: str) -> dict[int, Reals]:
        """Return each level's share in the variance of an equation's variable."""
        finest = self.levels[name]
        shares, parts = {finest: self.residual(name)}, list(self._explained(name).items())
        for level in sorted({x.level for x, (lhs, _) in self.random.items() if lhs == name}):
            parts += zip((level, finest), self._of_effects(name, level), strict=True)
        for level, part in parts:
            shares[level] = shares.get(level, 0.0) + part
        return shares

    def total(self, name: str) -> Reals:
        """Return the sum of the shares, plus the covariances between different levels' terms."""
        together = self._of_sum(name, list(self.coefficients[name]))
        return together - sum(self._explained(name).values()) + sum(self.shares(name).values())

    @property
    def numeric(self) -> list[str]:
        """The response, and the predictors whose true values are numbers."""
        return [x.name for x in self.regression.measured if x.name in self.levels]

    def r_squared(self) -> Quantities:
        """Return 1 - unexplained / total variance of the response, for each level that has terms.

        The unexplained variance is the residual's for the rows, and E[t]' Omega E[t] for a cluster
        level.
        """
        name = self.regression.response.name
        shares = self.shares(name)
        unexplained = {
            k: self._of_effects(name, k)[0] if k else self.residual(name) for k in shares
        }
        return {
            (self.group, k, name): 1 - unexplained[k] / shares[k] for k in self._explained(name)
        }

    def icc(self) -> Quantities:
        """Return each cluster level's share in the variance of the rows' numeric variables."""
        iccs: Quantities = {}
        for name in (name for name in self.numeric if not self.levels[name]):
            shares = self.shares(name)
            iccs |= {
                (self.group, k, name): x / sum(shares.values()) for k, x in shares.items() if k
            }
        return iccs

    def reliability(self) -> Quantities:
        """Return Var(true) / (Var(true) + mean error variance), for each variable with errors."""
        system, errors, reliabilities = self.system, self.system.errors, {}
        for variable in (x for x in self.regression.measured if x.name in errors.with_errors):
            name, rows = variable.name, system.representative_rows((self.group, variable.level))
            rows = rows[
                errors.observed(variable)[rows] & (errors.groups(variable.level)[rows] >= 0)
            ]
            error_groups, error = errors.groups(variable.level)[rows], 0.0
            for error_group in np.unique(error_groups).tolist():
                chosen = error_groups == error_group
                equations = ArrayEquations(
                    system, self.group, variable.level, rows[chosen], self.values
                )
                by_unit = np.atleast_2d(equations.error(name, name, error_group))
                error = error + by_unit.mean(axis=1) * chosen.mean()
            true = self.total(name)
            reliabilities[self.group, variable.level, name] = np.asarray(true / (true + error))
        return reliabilities


def standard_units(groups: list[Variances], scope: Scope) -> StandardUnits:
    """Return the sds by which each row is standardised. Log odds and rates keep their scale."""
    system, values = groups[0].system, groups[0].values
    table, estimates = system.table, PlugInEstimates(system)
    sds: dict[Node, Reals] = {}
    for node, position in table.variance_rows.items():
        is_random = Variable(*node[1:]) in groups[node[0]].random
        if is_random and (scope != "std.lv" or node in table.latents):
            sds[node] = np.sqrt(values[:, position])
    for group, variances in enumerate(groups if scope != "std.lv" else ()):
        for variable in (x for x in variances.regression.measured if x.name in variances.levels):
            shares = variances.shares(variable.name)
            sds |= {(group, level, variable.name): np.sqrt(x) for level, x in shares.items()}
            observed = estimates.measurement(variable)[system.representative_rows((group, 0))]
            sds[group, variable.level, error_name(variable.name)] = np.asarray(np.nanstd(observed))
    products, path_ends = {}, {}
    for position, row in enumerate(table.rows):
        if row.op != "~":
            continue
        # A term has its own variance, which is not that of a variable's part at one level.
        variances, level, term = groups[row.group], row.level, ""
        if row.lhs in variances.levels:
            if (*row.block, row.lhs) in sds:
                level = variances.term_level(row.rhs, row.lhs)
            term, (uncertain, given) = f"({row.rhs})", variances.split_term(row.rhs)
            if scope == "std.all" or (scope == "std.nox" and uncertain):
                sds[row.group, level, term] = np.sqrt(variances.of_term(row.rhs))
            products[term] = tuple(
                f"{atom.function}({atom.source})" if atom.function else atom.source
                for atom in (*uncertain, *given)
            )
        path_ends[position] = (row.group, level, row.lhs), (row.group, level, term)
    return StandardUnits(table, sds, products, path_ends)


def standardized(groups: list[Variances], scope: Scope) -> Reals:
    """Return the standardised draws x table rows."""
    table, values, units = groups[0].system.table, groups[0].values, standard_units(groups, scope)
    result = values.copy()
    for position, row in enumerate(table.rows):
        if not row.is_covariance:
            result[:, position] *= units.multiplier(units.row_units(position)[0].unit)
            continue
        # As in `sem`, a covariance becomes the correlation of the two residuals.
        for name, variance in zip(row.variables, table.variance_pair(row), strict=True):
            if (*row.block, name) in units.sds:
                result[:, position] /= np.sqrt(values[:, variance])
    return result
