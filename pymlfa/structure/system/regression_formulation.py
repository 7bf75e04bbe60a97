"""What a regression on predictors that are measured with error, misclassified or missing implies.

That is its latent variables, standardised coefficients, R-squared, intraclass correlations and
reliabilities. `regression_variances` splits the variances that these need over the levels.
"""

from functools import cached_property

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.spec.measurement import Regression
from pymlfa.structure.cautions import heywood_finding, variances_at_zero
from pymlfa.structure.quantities import (
    EffectSize,
    Quantities,
    Reliabilities,
    Reliability,
    Scope,
    ScoreScale,
)
from pymlfa.structure.standardized.units import StandardUnits
from pymlfa.structure.system.description import Variable
from pymlfa.structure.system.formulation import SystemFormulation
from pymlfa.structure.system.from_regression import (
    RandomEffects,
    coefficient_rows,
    equation_levels,
    random_effects,
)
from pymlfa.structure.system.regression_variances import Variances, standard_units, standardized


class RegressionFormulation(SystemFormulation):
    @property
    def regression(self) -> Regression:
        assert self.table.regression is not None
        return self.table.regression

    @property
    def outcome(self) -> str:
        return self.regression.response.name

    @cached_property
    def _random_effects(self) -> RandomEffects:
        """The random intercepts and slopes, which have the same names in every group."""
        return random_effects(self.table, 0, equation_levels(self.table, self.regression))

    def latent_names(self, level: int, effects: bool) -> list[str]:
        """List the true values, the random slopes, and with `effects` the random intercept."""
        random = self._random_effects
        slopes = [x.name for x, (_, term) in random.items() if term and x.level == level]
        intercepts = [self.outcome] if effects and Variable(level, self.outcome) in random else []
        return self.true_value_names(level) + slopes + intercepts

    def latent_mean(self, values: Reals, group: int, name: str) -> Reals | float:
        """Return a random slope's fixed coefficient. A random intercept is reported about 0."""
        slopes = {x.name: pair for x, pair in self._random_effects.items() if pair[1]}
        if name not in slopes:
            return 0.0
        equation, term = slopes[name]
        return values[:, coefficient_rows(self.table, group, equation)[term], None]

    def cautions(self, values: Reals) -> list[str]:
        """Warn of variances near 0, which suggest that the stated errors are too large."""
        table, draws = self.table, values.reshape(-1, values.shape[-1])
        observed_variances = {
            table.variance_rows[group, variable.level, variable.name]: np.nanvar(
                self.data.matrix(variable.columns, (group, 0), representative=True)
            )
            for group in range(len(table.groups))
            for variable in self.regression.measured
            if table.described(variable.name) is None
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

    def _variances(self, values: Reals) -> list[Variances]:
        draws = values.reshape(-1, values.shape[-1])
        return [Variances(self.system, group, draws) for group in range(len(self.table.groups))]

    def standardize(self, values: Reals, scope: Scope) -> Reals:
        return standardized(self._variances(values), scope).reshape(values.shape)

    def standard_units(self, values: Reals, scope: Scope) -> StandardUnits:
        return standard_units(self._variances(values), scope)

    def variance_of(self, variable: tuple[int, int, str], values: Reals) -> Reals:
        group, level, name = variable
        variances = self._variances(values)[group]
        if name in variances.levels:
            return variances.shares(name)[level]
        return values[:, self.table.variance_rows[variable]]

    def effect_sizes(self, name: EffectSize, values: Reals) -> Quantities:
        by_group = (
            x.r_squared() if name == "r_squared" else x.icc() for x in self._variances(values)
        )
        return {key: draws for quantities in by_group for key, draws in quantities.items()}

    def reliability(self, values: Reals, scale: ScoreScale) -> Reliabilities:
        """Return the reliability of each continuous measurement, which is equal on both scales."""
        shares = (pair for group in self._variances(values) for pair in group.reliability().items())
        return {key: Reliability(draws, {key[2]: 1.0}) for key, draws in shares}
