"""Ordered categories: P(y <= k) = F((tau_k - eta) / scale), with F normal or logistic.

This is the cumulative link model (McCullagh, 1980). A latent response, eta plus scale times a draw
from F, is cut at the rising thresholds tau. The compiled density takes the thresholds below and
above the observed category, and 1 / scale. The functions that take `ops` are parts of it.
"""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import special, stats

from pymlfa.families.base import Family, Given, LogDensity, Reals, Support, rescaled
from pymlfa.families.links import CDFS, LOG_ROOT_TWO_PI, Number, log_logistic_cdf

FAR = 1e100
"""Stands for an infinite threshold. Unlike infinity it gives 0 when multiplied by a density."""


class Ordinal(Family):
    family = "ordinal"
    support: ClassVar[Support] = "ordered"
    links: ClassVar[tuple[str, ...]] = ("probit", "logit")

    @property
    def density_family(self) -> str:
        """Two categories need only one tail, which is quicker."""
        return "bernoulli" if len(self.categories) == 2 else self.family

    def kernel_arguments(
        self,
        observed: Reals,
        exposure: Reals,
        parameters: Mapping[str, Any],
        column: Callable[[Reals], Number],
        functions: Any,
    ) -> tuple[Number, Number, Number]:
        chosen = [np.asarray(observed == code, dtype=np.float64) for code in self.codes]
        lower, upper = column(-FAR * chosen[0]), column(FAR * chosen[-1])
        for k, threshold in enumerate(parameters["thresholds"]):
            lower = lower + column(chosen[k + 1]) * threshold
            upper = upper + column(chosen[k]) * threshold
        return lower, upper, self.inverse_scale(parameters, functions)

    def log_density(
        self, ops: Any, eta: Number, lower: Number, upper: Number, rate: Number
    ) -> LogDensity:
        interval = _normal_interval if self.link == "probit" else _logistic_interval
        log_p, d_a, d_b, curvature = interval(ops, (lower - eta) * rate, (upper - eta) * rate)
        d_rate = d_a * (lower - eta) + d_b * (upper - eta)
        return LogDensity(
            log_p, -(d_a + d_b) * rate, curvature * rate * rate, d_a * rate, d_b * rate, d_rate
        )

    def distribution(self, pm: Any, given: Given) -> tuple[Any, dict[str, Any]]:
        scale = self.scale(given)
        cutpoints = pm.math.stack([tau / scale for tau in given.parameters["thresholds"]], axis=-1)
        ordered = pm.OrderedProbit if self.link == "probit" else pm.OrderedLogistic
        return ordered, {"eta": given.eta / scale, "cutpoints": cutpoints, "compute_p": False}

    def draw(self, given: Given, rng: np.random.Generator) -> Reals:
        noise = rng.normal if self.link == "probit" else rng.logistic
        latent = given.eta + self.scale(given) * noise(size=given.eta.shape)
        return np.array(self.codes)[sum(latent > tau for tau in given.parameters["thresholds"])]

    def probabilities(self, given: Given) -> Reals:
        gaps = [(tau - given.eta) / self.scale(given) for tau in given.parameters["thresholds"]]
        return np.diff(CDFS[self.link](np.stack(gaps, axis=-1)), prepend=0.0, append=1.0)

    def moments(self, given: Given) -> tuple[Reals, Reals]:
        probabilities, codes = self.probabilities(given), np.array(self.codes)
        mean = probabilities @ codes
        return mean, np.maximum(probabilities @ codes**2 - mean**2, 0.0)

    def scores(self, values: Reals, exposure: Reals) -> Reals:
        """Give each category the mean of a normal variable over its interval."""
        edges = np.r_[-np.inf, self.standard_cuts(values), np.inf]
        # A missing value sorts last, and so finds the NaN.
        means = np.r_[-np.diff(stats.norm.pdf(edges)) / np.diff(special.ndtr(edges)), np.nan]
        return rescaled(means[np.searchsorted(self.codes, values)], 0.0, self.latent_sd)


def _normal_interval(ops: Any, a: Number, b: Number) -> tuple[Number, Number, Number, Number]:
    """Return log(F(b) - F(a)), its derivatives by a and b, and its curvature in a shift of both."""
    # Reflected so that the interval leans into the lower tail, where no difference cancels.
    reflect = a + b > 0.0
    outer, near = ops.where(reflect, -b, a), ops.where(reflect, -a, b)
    log_density = -0.5 * near * near - LOG_ROOT_TWO_PI
    density, ratio = ops.exp(log_density), ops.exp(0.5 * (near - outer) * (near + outer))
    # Both tails are in units of the density at the near end.
    near_tail, outer_tail = ops.mills(abs(near)), ratio * ops.mills(abs(outer))
    mass = ops.where(near < 0.0, near_tail - outer_tail, 1.0 - density * (near_tail + outer_tail))
    d_near = ops.where(near < 0.0, 1.0, density) / mass
    d_outer = -ratio * d_near
    curvature = (d_near + d_outer) * (d_near + d_outer) + near * d_near + outer * d_outer
    return (
        ops.log(mass) + ops.where(near < 0.0, log_density, 0.0),
        ops.where(reflect, -d_near, d_outer),
        ops.where(reflect, -d_outer, d_near),
        ops.minimum(ops.maximum(curvature, 0.0), 1.0),
    )


def _logistic_interval(ops: Any, a: Number, b: Number) -> tuple[Number, Number, Number, Number]:
    """Return the same for the logistic, where F(b) - F(a) = F(-a) F(b) (1 - exp(a - b))."""
    above, below, odds = log_logistic_cdf(ops, -a), log_logistic_cdf(ops, b), ops.exp(a - b)
    d_width = odds / (1.0 - odds)
    log_p = above[0] + below[0] + ops.log(1.0 - odds)
    return log_p, -above[1] - d_width, below[1] + d_width, above[2] + below[2]


# On a quadrature grid all categories are needed at once, and neighbours share a threshold. These
# three compute each threshold's tail once. They are right only while no tail underflows.


def normal_edge(ops: Any, eta: Number, threshold: Number, rate: Number) -> tuple[Number, Number]:
    """Return the smaller normal tail at a threshold, and the density there."""
    x = abs(threshold - eta) * rate
    density = ops.exp(-0.5 * x * x - LOG_ROOT_TWO_PI)
    return density * ops.mills(x), density


def logistic_edge(ops: Any, eta: Number, threshold: Number, rate: Number) -> tuple[Number, Number]:
    """Return the smaller logistic tail at a threshold, and the density there."""
    odds = ops.exp(-abs(threshold - eta) * rate)
    larger_tail = 1.0 / (1.0 + odds)
    return odds * larger_tail, odds * larger_tail * larger_tail


def log_density_from_edges(
    ops: Any, eta: Number, lower: Number, upper: Number, rate: Number, *edges: Number
) -> tuple[Number, ...]:
    """Return `Ordinal.log_density` without its curvature, from the edges at both thresholds."""
    lower_tail, lower_density, upper_tail, upper_density = edges
    above_lower = ops.where(lower > eta, lower_tail, 1.0 - lower_tail)
    mass = ops.where(upper < eta, upper_tail - lower_tail, above_lower - upper_tail)
    reciprocal = 1.0 / mass
    d_a, d_b = -lower_density * reciprocal, upper_density * reciprocal
    d_rate = d_a * (lower - eta) + d_b * (upper - eta)
    return ops.log(mass), -(d_a + d_b) * rate, d_a * rate, d_b * rate, d_rate
