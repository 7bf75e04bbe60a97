"""The likelihoods of a logistic, count or Cox analysis, given each unit's linear predictor eta."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pymlfa.kernels.jit import Ints, Reals

type Units = Ints | slice

_LARGEST_ETA = 30.0
"""Keeps a wild proposal's exponential finite."""
_DISPERSION_PRIOR_SD = 2.5
"""Of a half-normal prior, as in `sem`."""
_HAZARD_PRIOR_RATE = 1e-6
"""Keeps the last interval's hazard finite if nobody survives it."""


class Derivatives(NamedTuple):
    """By unit: the log-likelihood up to a constant, its slope in eta, and minus its curvature."""

    value: Reals
    score: Reals
    information: Reals


@dataclass
class Likelihood:
    y: Reals
    exposure: Reals
    """The trials, the factor on a count's mean, or the cumulative baseline hazard."""

    def derivatives(self, eta: Reals, units: Units) -> Derivatives:
        raise NotImplementedError

    def draw(self, eta: Reals, units: Units, rng: np.random.Generator) -> Reals:
        """Draw new responses."""
        raise NotImplementedError

    def draw_parameters(
        self, eta: Reals, in_likelihood: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Update any parameters outside eta."""


class Binomial(Likelihood):
    def derivatives(self, eta: Reals, units: Units) -> Derivatives:
        y, trials, probability = self.y[units], self.exposure[units], special.expit(eta)
        value = y * eta - trials * (np.maximum(eta, 0.0) + np.log1p(np.exp(-np.abs(eta))))
        return Derivatives(
            value, y - trials * probability, trials * probability * (1 - probability)
        )

    def draw(self, eta: Reals, units: Units, rng: np.random.Generator) -> Reals:
        return rng.binomial(self.exposure[units].astype(np.int64), special.expit(eta)).astype(float)


class Poisson(Likelihood):
    def mean(self, eta: Reals, units: Units) -> Reals:
        return self.exposure[units] * np.exp(np.minimum(eta, _LARGEST_ETA))

    def derivatives(self, eta: Reals, units: Units) -> Derivatives:
        mean = self.mean(eta, units)
        return Derivatives(
            self.y[units] * np.minimum(eta, _LARGEST_ETA) - mean, self.y[units] - mean, mean
        )

    def draw(self, eta: Reals, units: Units, rng: np.random.Generator) -> Reals:
        return rng.poisson(np.minimum(self.mean(eta, units), 1e15)).astype(float)


@dataclass
class NegativeBinomial(Poisson):
    """The variance is mean + dispersion * mean^2."""

    dispersion: float = 0.5

    def derivatives(self, eta: Reals, units: Units) -> Derivatives:
        y, mean, a = self.y[units], self.mean(eta, units), self.dispersion
        value = y * np.minimum(eta, _LARGEST_ETA) - (y + 1 / a) * np.log1p(a * mean)
        return Derivatives(value, (y - mean) / (1 + a * mean), mean / (1 + a * mean))

    def draw(self, eta: Reals, units: Units, rng: np.random.Generator) -> Reals:
        frailty = rng.gamma(1 / self.dispersion, self.dispersion, len(eta))
        return super().draw(eta + np.log(frailty + 1e-300), units, rng)

    def draw_parameters(
        self, eta: Reals, in_likelihood: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Take a Metropolis step of a random size on the dispersion's logarithm."""
        y, mean = self.y[in_likelihood], self.mean(eta, slice(None))[in_likelihood]

        def log_density(a: float) -> float:
            terms = special.gammaln(y + 1 / a) - special.gammaln(1 / a) + y * np.log(a)
            prior = np.log(a) - 0.5 * (a / _DISPERSION_PRIOR_SD) ** 2
            return float((terms - (y + 1 / a) * np.log1p(a * mean)).sum() + prior)

        proposal = self.dispersion * np.exp(rng.normal() * len(y) ** -rng.uniform(0.0, 0.5))
        if rng.exponential() > log_density(self.dispersion) - log_density(proposal):
            self.dispersion = proposal


@dataclass
class Cox(Poisson):
    """Proportional hazards, with a constant baseline hazard between two times of events.

    An event is known only to lie in the interval that ends at its recorded time, so tied times have
    the likelihood of grouped data (Prentice and Gloeckler, 1978). Given each event's drawn place in
    its interval, the likelihood is Poisson's with the cumulative baseline hazard as the exposure.
    The prior is almost flat in the logarithm of each interval's hazard.
    """

    times: Reals

    def __post_init__(self) -> None:
        self._is_event = self.y == 1
        event_times, self._events = np.unique(self.times[self._is_event], return_counts=True)
        self._survived = np.searchsorted(event_times, self.times, side="right") - self._is_event
        self._fractions = 0.5 * self.y

    def draw_parameters(
        self, eta: Reals, in_likelihood: np.ndarray, rng: np.random.Generator
    ) -> None:
        risks, size = np.exp(np.clip(eta, -_LARGEST_ETA, _LARGEST_ETA)), len(self._events) + 1
        survivors = np.cumsum(np.bincount(self._survived, risks, size)[::-1])[::-1][1:]
        dying = np.bincount(self._survived, risks * self._fractions, size)[:-1]
        hazards = np.r_[rng.gamma(self._events) / (survivors + dying + _HAZARD_PRIOR_RATE), 0.0]
        rates = (hazards[self._survived] * risks)[self._is_event]
        # An exponential waiting time that is truncated at the interval's end.
        self._fractions[self._is_event] = (
            -np.log1p(rng.random(len(rates)) * np.expm1(-rates)) / rates
        )
        before = np.cumsum(hazards) - hazards
        self.exposure = before[self._survived] + self._fractions * hazards[self._survived]
