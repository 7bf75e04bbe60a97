"""A positive response whose logarithm is normal: log y = eta + scale * z.

The parameters are those of the logarithm, and the likelihood and the predictions those of y. It may
be censored, as at a detection limit. The compiled density is the censored normal's, of log y.
"""

from typing import Any, ClassVar

import numpy as np
from scipy import special

from pymlfa.families.base import Given, LogDensity, Reals, Support
from pymlfa.families.censored import Censored
from pymlfa.families.links import Number

_HIGHEST_LOG = 300.0
"""The square of exp(300) is still a finite number, as a variance needs."""


class Lognormal(Censored):
    family = "lognormal"
    support: ClassVar[Support] = "positive"

    def on_normal_scale(self, values: Reals) -> Reals:
        return np.log(np.where(values > 0, values, np.nan))

    def log_density(
        self, ops: Any, eta: Number, value: Number, side: Number, rate: Number
    ) -> LogDensity:
        return super().log_density(ops, eta, ops.log(value), side, rate)

    def constant(self, values: Reals, exposure: Reals) -> Reals:
        is_inside = self.second_argument(values, exposure) == 0
        return super().constant(values, exposure) - is_inside * self.on_normal_scale(values)

    def _uncensored(self, pm: Any) -> Any:
        return pm.LogNormal

    def draw(self, given: Given, rng: np.random.Generator) -> Reals:
        logs = np.clip(self._draw_normal(given, rng), -_HIGHEST_LOG, _HIGHEST_LOG)
        return np.clip(np.exp(logs), *self.limits)

    def moments(self, given: Given) -> tuple[Reals, Reals]:
        """Between the limits, y^k has the mean exp(k eta + (k scale)^2 / 2) times a probability."""
        scale, (lower, upper) = self.scale(given), self.limits
        a, b = ((x - given.eta) / scale for x in np.log([max(lower, 1e-300), upper]))

        def moment(k: int) -> Reals:
            whole = np.exp(np.minimum(k * given.eta + (k * scale) ** 2 / 2, 2 * _HIGHEST_LOG))
            total = whole * (special.ndtr(b - k * scale) - special.ndtr(a - k * scale))
            tails = ((lower, special.ndtr(a)), (upper, special.ndtr(-b)))
            return total + sum(limit**k * tail for limit, tail in tails if np.isfinite(limit))

        return moment(1), np.maximum(moment(2) - moment(1) ** 2, 0.0)
