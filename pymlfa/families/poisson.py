"""Counts with the mean mu = exposure * exp(eta), which may be truncated at a largest value.

The compiled density takes the count and the log exposure. The methods allow for a dispersion a, so
that the negative binomial shares them; here a is 0. Successive counts then have the ratio

    P(m) / P(m - 1) = r (1 + (m - 1) a) / m,    with r = mu / (1 + a mu),

and a truncated distribution is these probabilities up to the limit, divided by their sum.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import optimize, special

from pymlfa.families.base import Family, Given, LogDensity, Reals, rescaled
from pymlfa.families.links import Number

# Above this log mean the density falls in a straight line, and so never overflows.
_HIGHEST_LOG_MEAN = 200.0
# NumPy refuses to draw from a Poisson whose mean is near the largest 64-bit integer, exp(43.7).
_HIGHEST_DRAWN_LOG_MEAN = 40.0


class Poisson(Family):
    family = "poisson"
    support = "counts"
    links = ("log",)
    options: ClassVar[tuple[str, ...]] = ("offset", "truncation")

    def second_argument(self, values: Reals, exposure: Reals) -> Reals:
        return np.log(exposure)

    def log_density(
        self, ops: Any, eta: Number, count: Number, log_exposure: Number, unused: Number
    ) -> LogDensity:
        log_mean = eta + log_exposure
        mean = ops.exp(ops.minimum(log_mean, _HIGHEST_LOG_MEAN))
        excess = ops.maximum(log_mean - _HIGHEST_LOG_MEAN, 0.0)
        return LogDensity(count * log_mean - mean * (1.0 + excess), count - mean, mean)

    def constant(self, values: Reals, exposure: Reals) -> Reals:
        return -special.gammaln(values + 1)

    def _untruncated(self, pm: Any, mean: Any, dispersion: Any) -> tuple[Any, dict[str, Any]]:
        return pm.Poisson, {"mu": mean}

    def distribution(self, pm: Any, given: Given) -> tuple[Any, dict[str, Any]]:
        mean, dispersion = pm.math.exp(given.eta) * given.exposure, _dispersion(given.parameters)
        if self.truncation is None:
            return self._untruncated(pm, mean, dispersion)
        dispersion = pm.math.broadcast_to(dispersion, mean.shape)
        whole, arguments = self._untruncated(pm, mean[:, None], dispersion[:, None])
        log_weights = pm.logp(whole.dist(**arguments), np.arange(self.truncation + 1))
        return pm.Categorical, {"logit_p": log_weights}

    def _draw_rate(self, mean: Reals, dispersion: Reals, rng: np.random.Generator) -> Reals:
        return mean

    def draw(self, given: Given, rng: np.random.Generator) -> Reals:
        mean = _mean(given)
        dispersion = np.broadcast_to(_dispersion(given.parameters), mean.shape)
        rate = np.minimum(self._draw_rate(mean, dispersion, rng), np.exp(_HIGHEST_DRAWN_LOG_MEAN))
        counts = rng.poisson(rate).astype(np.float64)
        if self.truncation is not None and (over := counts > self.truncation).any():
            counts[over] = _draw_truncated(mean[over], dispersion[over], self.truncation, rng)
        return counts

    def moments(self, given: Given) -> tuple[Reals, Reals]:
        """Under truncation this takes memory for every possible count of every entry."""
        mean, dispersion = _mean(given), _dispersion(given.parameters)
        if self.truncation is None:
            return mean, mean + dispersion * mean**2
        counts = np.arange(self.truncation + 1)
        log_ratios = _log_ratio(mean[..., None], np.expand_dims(dispersion, -1), counts[1:])
        log_weights = np.insert(np.cumsum(log_ratios, axis=-1), 0, 0.0, axis=-1)
        probabilities = special.softmax(log_weights, axis=-1)
        mean = probabilities @ counts
        return mean, probabilities @ counts**2 - mean**2

    def scores(self, values: Reals, exposure: Reals) -> Reals:
        """Return log rates, with up to half a count added.

        Rare counts hide their rate's spread, so its sd is taken as nearly 1 at the least.
        """
        rate = np.nansum(values) / exposure[~np.isnan(values)].sum()
        added = min(0.5, float(np.nanmean(values)))
        scores = np.log((values + added) / (exposure + added / rate))
        sd = np.sqrt(np.nanvar(scores) + 1 / (1 + np.nanmean(values)))
        return rescaled(scores, np.nanmean(scores), sd)

    def sampling_variance(self, values: Reals, parameters: Mapping[str, Any]) -> Number:
        """Return log(1 + 1 / mean + a) (Nakagawa, Johnson and Schielzeth, 2017)."""
        return np.log1p(1 / self._information(values) + _dispersion(parameters))

    def _information(self, counts: Reals) -> float:
        """Return what a typical count says about its log rate.

        That is the variance of a Poisson, truncated or not, whose mean is that of the counts.
        """
        mean = max(float(np.nansum(counts)), 0.5) / max(int((~np.isnan(counts)).sum()), 1)
        if self.truncation is None:
            return mean
        support = np.arange(self.truncation + 1)

        def probabilities(log_rate: float) -> Reals:
            return special.softmax(support * log_rate - special.gammaln(support + 1))

        mean = min(mean, self.truncation - 1e-3)
        log_rate = optimize.brentq(lambda x: probabilities(x) @ support - mean, -50, 50)
        return float(probabilities(log_rate) @ (support - mean) ** 2)


def _dispersion(parameters: Mapping[str, Any]) -> Number:
    return parameters.get("dispersion", 0.0)


def _mean(given: Given) -> Reals:
    return np.exp(np.minimum(given.eta + np.log(given.exposure), _HIGHEST_DRAWN_LOG_MEAN))


def _log_ratio(mean: Reals, dispersion: Reals, count: Number) -> Reals:
    """Return log(P(count) / P(count - 1))."""
    return np.log(mean * (1 + (count - 1) * dispersion) / (1 + dispersion * mean) / count)


def _draw_truncated(mean: Reals, dispersion: Reals, limit: int, rng: np.random.Generator) -> Reals:
    """Draw counts up to a limit, as those whose log probability plus Gumbel noise is largest."""
    log_weight, best, chosen = np.zeros(len(mean)), rng.gumbel(size=len(mean)), np.zeros(len(mean))
    for count in range(1, limit + 1):
        log_weight += _log_ratio(mean, dispersion, count)
        noisy = log_weight + rng.gumbel(size=len(mean))
        best, chosen = np.maximum(noisy, best), np.where(noisy > best, count, chosen)
    return chosen


def count_ratio(
    ops: Any, eta: Number, log_exposure: Number, dispersion: Number
) -> tuple[Number, Number, Number]:
    """Return log r, r, and the derivative of log r by eta, for the compiled truncated density."""
    log_mean = ops.minimum(eta + log_exposure, _HIGHEST_LOG_MEAN)
    mean = ops.exp(log_mean)
    slope = 1.0 / (1.0 + dispersion * mean)
    return log_mean + ops.log(slope), mean * slope, slope
