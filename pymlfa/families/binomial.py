"""Successes in a known number of trials, each with the probability F(eta / scale).

F is the normal or the logistic distribution function. The compiled density takes the successes, the
trials and 1 / scale.
"""

from typing import Any, ClassVar

import numpy as np
from scipy import special

from pymlfa.families.base import Family, Given, LogDensity, Reals, rescaled
from pymlfa.families.links import CDFS, LOG_CDFS, Number


class Binomial(Family):
    family = "binomial"
    support = "counts"
    links: ClassVar[tuple[str, ...]] = ("probit", "logit")
    options = ("trials",)

    def log_density(
        self, ops: Any, eta: Number, successes: Number, trials: Number, rate: Number
    ) -> LogDensity:
        log_cdf, failures = LOG_CDFS[self.link], trials - successes
        log_p, slope_p, curvature_p = log_cdf(ops, eta * rate)
        log_q, slope_q, curvature_q = log_cdf(ops, -eta * rate)
        slope = successes * slope_p - failures * slope_q
        curvature = (successes * curvature_p + failures * curvature_q) * rate * rate
        value = successes * log_p + failures * log_q
        return LogDensity(value, slope * rate, curvature, d_auxiliary=slope * eta)

    def constant(self, values: Reals, trials: Reals) -> Reals:
        """Return the logarithm of the binomial coefficient."""
        return -special.betaln(values + 1, trials - values + 1) - np.log1p(trials)

    def distribution(self, pm: Any, given: Given) -> tuple[Any, dict[str, Any]]:
        cdf = pm.math.invprobit if self.link == "probit" else pm.math.invlogit
        trials = given.exposure.astype(np.int64)
        return pm.Binomial, {"n": trials, "p": cdf(given.eta / self.scale(given))}

    def _probability(self, given: Given) -> Reals:
        return CDFS[self.link](given.eta / self.scale(given))

    def draw(self, given: Given, rng: np.random.Generator) -> Reals:
        successes = rng.binomial(given.exposure.astype(np.int64), self._probability(given))
        return np.asarray(successes, dtype=np.float64)

    def moments(self, given: Given) -> tuple[Reals, Reals]:
        probability = self._probability(given)
        return given.exposure * probability, given.exposure * probability * (1 - probability)

    def scores(self, values: Reals, trials: Reals) -> Reals:
        """Return empirical probits, with half a success and half a failure added."""
        share = (np.nansum(values) + 0.5) / (trials[~np.isnan(values)].sum() + 1)
        probits = special.ndtri((values + 0.5) / (trials + 1))
        return rescaled(probits, self.latent_sd * special.ndtri(share), self.latent_sd)
