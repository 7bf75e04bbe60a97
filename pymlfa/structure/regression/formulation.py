"""What the table of a regression on true values implies, whichever engine fits them."""

from functools import cached_property

import numpy as np

from pymlfa.kernels.jit import Ints, Reals
from pymlfa.spec.regression import Atom
from pymlfa.structure.cautions import heywood_finding, variances_at_zero
from pymlfa.structure.formulation import Formulation
from pymlfa.structure.quantities import (
    EffectSize,
    Quantities,
    Reliabilities,
    Reliability,
    Scope,
    ScoreScale,
    TrueValue,
)
from pymlfa.structure.regression.arrays import Arrays, Effects
from pymlfa.structure.regression.simulation import draw_measurements, draw_response, draw_truths
from pymlfa.structure.regression.structure import Structure
from pymlfa.structure.regression.variances import Variances
from pymlfa.structure.standardized.units import StandardUnits


class RegressionFormulation(Structure, Formulation):
    @property
    def outcome(self) -> str:
        return self.response.name

    @property
    def outcome_names(self) -> list[str]:
        return list(self.response.columns)

    def cautions(self, values: Reals) -> list[str]:
        """Name the variances that the measurement errors leave no room for."""
        table, draws = self.table, values.reshape(-1, values.shape[-1])
        observed_variances = {
            table.variance_rows[node]: np.nanvar([self.data.values[x] for x in variable.columns])
            for variable in self.regression.measured
            if (node := (0, variable.level, variable.name)) in table.variance_rows
            and table.described(variable.name) is None
        }
        names = variances_at_zero(
            table, draws, list(observed_variances), lambda k: draws[:, k] / observed_variances[k]
        )
        if not names:
            return []
        return [
            f"{heywood_finding(names)} The stated measurement errors are probably too large for "
            "these data. Check them, and try smaller error variances or higher reliabilities."
        ]

    def _variances(self, values: Reals) -> Variances:
        return Variances(self, values.reshape(-1, values.shape[-1]))

    def standardize(self, values: Reals, scope: Scope) -> Reals:
        return self._variances(values).standardized(scope).reshape(values.shape)

    def standard_units(self, values: Reals, scope: Scope) -> StandardUnits:
        return self._variances(values).standard_units(scope)

    def variance_of(self, variable: tuple[int, int, str], values: Reals) -> Reals:
        if variable[2] in self.equation_levels:
            return self._variances(values).shares(variable[2])[variable[1]]
        return values[:, self.table.variance_rows[variable]]

    def effect_sizes(self, name: EffectSize, values: Reals) -> Quantities:
        return getattr(self._variances(values), name)()

    def reliability(self, values: Reals, scale: ScoreScale) -> Reliabilities:
        """Of single continuous measurements, for which the two scales are one."""
        shares = self._variances(values).reliability()
        return {key: Reliability(draws, {key[2]: 1.0}) for key, draws in shares.items()}

    @cached_property
    def true_values(self) -> dict[str, TrueValue]:
        found = {}
        for own in self.regression.measured:
            name = f"{own.name}_true" if own.name in own.columns else own.name
            described = self.table.described(own.name)
            if own.name in self.errors.erring:
                found[name] = TrueValue(own.level, own.name, (name,), True)
            elif own != self.response and described:
                dummies = tuple(Atom(name, x).source for x in described.categories)
                found[name] = TrueValue(own.level, own.name, dummies, own.name in self.matrices)
        return found

    @cached_property
    def inner_names(self) -> dict[str, str]:
        """What the equations call each true value and dummy."""
        return {
            name: inner
            for own in self.true_values.values()
            for name, inner in zip(
                own.latents, self.dummies(own.variable) or [own.variable], strict=False
            )
        }

    def latent_names(self, level: int, effects: bool) -> list[str]:
        truths = [x for own in self.true_values.values() if own.level == level for x in own.latents]
        slopes = [name for name, (_, term) in self.random[level].items() if term]
        intercept = effects and self.response.name in self.random[level]
        return truths + slopes + [self.response.name] * intercept

    def cluster_measurements(
        self, values: Reals, effects: Effects, rng: np.random.Generator, afresh: bool
    ) -> Effects:
        found: Effects = {}
        for level in range(1, self.top + 1):
            truths = {name: own for (at, name), own in effects.items() if at == level}
            equations = Arrays(self, values, self.first_rows(level))
            drawn = draw_measurements(equations, level, truths, rng, afresh)
            found |= {(level, name): own for name, own in drawn.items()}
        return found

    def by_row(self, of_clusters: Effects, rows: Ints) -> dict[str, Reals]:
        return {x: own[:, self.codes(level)[rows]] for (level, x), own in of_clusters.items()}

    def replicate(
        self, values: Reals, rng: np.random.Generator, effects: np.ndarray | None = None
    ) -> Reals:
        values = values[None]
        by_name: Effects = {}
        if effects is None:
            for level in range(self.top, 0, -1):
                equations = Arrays(self, values, self.first_rows(level), by_name)
                drawn = draw_truths(equations, level, rng, rng.standard_normal)
                by_name |= {(level, name): truth for name, truth in drawn.items()}
            above = self.cluster_measurements(values, by_name, rng, True)
            found = self.by_row(above, self.codes(0))
        else:
            by_name = self.effects_by_name(effects[None])
            found = {name: self.data.values[name][None] for name in self.response_names}
        equations = Arrays(self, values, self.codes(0), by_name)
        truths = draw_truths(equations, 0, rng, rng.standard_normal)
        truths[self.response.name] = draw_response(equations, truths, rng)
        found |= draw_measurements(equations, 0, truths, rng, afresh=True)
        return np.concatenate([found[name] for name in self.response_names]).T
