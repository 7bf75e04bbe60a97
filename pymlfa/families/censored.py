"""A normal response that is recorded at a limit wherever it lies beyond it (Tobin, 1958).

The uncensored value is y* = eta + scale * z, for a standard normal z, and `y ~~ y` is its residual
variance. A value between the limits has the normal density, and one at a limit the probability of
the tail. The compiled density takes y, its side (-1 at the lower limit, 1 at the upper one, and
else 0), and 1 / scale.
"""

from typing import Any, ClassVar

import numpy as np
from scipy import special, stats

from pymlfa.families.base import Family, Given, LogDensity, Reals, Support
from pymlfa.families.links import LOG_ROOT_TWO_PI, Number, log_normal_cdf


class Censored(Family):
    family = "censored"
    support: ClassVar[Support] = "reals"
    links = ("identity",)
    options: ClassVar[tuple[str, ...]] = ("censored",)

    @property
    def spikes(self) -> tuple[float, ...]:
        return tuple(limit for limit in self.limits if np.isfinite(limit))

    def second_argument(self, values: Reals, exposure: Reals) -> Reals:
        return 1.0 * (values >= self.limits[1]) - (values <= self.limits[0])

    def log_density(
        self, ops: Any, eta: Number, value: Number, side: Number, rate: Number
    ) -> LogDensity:
        gap = eta - value
        standard, is_censored = gap * rate, abs(side) > 0.5
        log_tail, d_tail, curvature = log_normal_cdf(ops, side * standard)
        d_standard = ops.where(is_censored, side * d_tail, -standard)
        return LogDensity(
            ops.where(is_censored, log_tail, ops.log(rate) - 0.5 * standard * standard),
            d_standard * rate,
            ops.where(is_censored, curvature, 1.0) * rate * rate,
            d_auxiliary=d_standard * gap + ops.where(is_censored, 0.0, 1.0 / rate),
        )

    def constant(self, values: Reals, exposure: Reals) -> Reals:
        return 0 * values - LOG_ROOT_TWO_PI * (self.second_argument(values, exposure) == 0)

    def _uncensored(self, pm: Any) -> Any:
        return pm.Normal

    def distribution(self, pm: Any, given: Given) -> tuple[Any, dict[str, Any]]:
        arguments = {"mu": given.eta, "sigma": self.scale(given)}
        if not self.spikes:
            return self._uncensored(pm), arguments
        lower, upper = (limit if np.isfinite(limit) else None for limit in self.limits)
        uncensored = self._uncensored(pm).dist(**arguments)
        return pm.Censored, {"dist": uncensored, "lower": lower, "upper": upper}

    def _draw_normal(self, given: Given, rng: np.random.Generator) -> Reals:
        return given.eta + self.scale(given) * rng.standard_normal(given.eta.shape)

    def draw(self, given: Given, rng: np.random.Generator) -> Reals:
        return np.clip(self._draw_normal(given, rng), *self.limits)

    def moments(self, given: Given) -> tuple[Reals, Reals]:
        """Return the moments of the recorded value, from those of a clipped standard normal."""
        scale = self.scale(given)
        # No draw of a standard normal passes 40, and a finite end keeps 0 times it at 0.
        a, b = (np.clip((limit - given.eta) / scale, -40, 40) for limit in self.limits)
        below, above, at_a, at_b = special.ndtr(a), special.ndtr(-b), *map(stats.norm.pdf, (a, b))
        mean = a * below + b * above + at_a - at_b
        square = a * a * below + b * b * above + 1 - below - above + a * at_a - b * at_b
        variance = scale**2 * np.maximum(square - mean**2, 0.0)
        return np.clip(given.eta + scale * mean, *self.limits), variance

    def scores(self, values: Reals, exposure: Reals) -> Reals:
        """Move the values at each limit to their median beyond it, under a rough normal fit.

        The fit is the line through the other values' normal quantile plot.
        """
        observed, sides = ~np.isnan(values), self.second_argument(values, exposure)
        normal = self.on_normal_scale(values)
        quantiles = special.ndtri(stats.rankdata(values, nan_policy="omit") / (observed.sum() + 1))
        inside = observed & (sides == 0)
        if len(np.unique(normal[inside])) < 2:
            return normal
        sd, mean = np.polyfit(quantiles[inside], normal[inside], 1)
        return np.where(sides == 0, normal, mean + sd * quantiles)

    def on_normal_scale(self, values: Reals) -> Reals:
        return values
