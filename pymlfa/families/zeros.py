"""Responses with more zeros than their main distribution gives.

A second linear predictor, `y.zero` in the model, is the log odds of the probability p of a zero
that does not come from the main distribution f.

- Zero inflation (Lambert, 1992): P(0) = p + (1 - p) f(0), and else P(y) = (1 - p) f(y).
- The two-part model (Olsen and Schafer, 2001): P(0) = p, and y > 0 has (1 - p) times a lognormal
  density.
"""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

from pymlfa.families.base import Family, Given, Reals
from pymlfa.families.links import Number
from pymlfa.families.lognormal import Lognormal
from pymlfa.families.negative_binomial import NegativeBinomial, log_rising_product
from pymlfa.families.poisson import Poisson

ZERO_SUFFIX = ".zero"
_LEAST_DISPERSION = 1e-8
"""Added to the dispersion, since log(1 + x) loses its digits for a far smaller x."""


class _WithZeros(Family):
    """What both kinds share. A subclass also inherits from its main distribution's family."""

    is_compiled = False

    def parts(self, name: str) -> dict[str, str]:
        return {name + ZERO_SUFFIX: "0"}

    def draw(self, given: Given, rng: np.random.Generator) -> Reals:
        main = super().draw(given, rng)
        return np.where(rng.random(main.shape) < _extra_zero_probability(given), 0.0, main)

    def moments(self, given: Given) -> tuple[Reals, Reals]:
        (mean, variance), zeros = super().moments(given), _extra_zero_probability(given)
        return (1 - zeros) * mean, (1 - zeros) * (variance + zeros * mean**2)


def _extra_zero_probability(given: Given) -> Reals:
    return special.expit(given.parameters["log_odds"][0])


class ZeroInflatedPoisson(_WithZeros, Poisson):
    family = "zero_inflated_poisson"
    options = ("offset",)
    log_concave = False

    def _count_terms(
        self, functions: Any, count: Number, mean: Number, parameters: Mapping[str, Any]
    ) -> tuple[Number, Number]:
        """Return log f(0), and what log f(y) has beyond that and y log(mean)."""
        return -mean, 0.0

    def log_likelihood(
        self, observed: Reals, given: Given, column: Callable[[Reals], Number], functions: Any
    ) -> Number:
        count, is_zero = column(observed), column(1.0 * (observed == 0))
        log_mean = given.eta + column(np.log(given.exposure))
        odds = functions.exp(given.parameters["log_odds"][0])
        of_zero, rest = self._count_terms(
            functions, count, functions.exp(log_mean), given.parameters
        )
        return (
            is_zero * functions.log(odds + functions.exp(of_zero))
            + (1.0 - is_zero) * (of_zero + rest + count * log_mean)
            - functions.log(1.0 + odds)
        )

    def distribution(self, pm: Any, given: Given) -> tuple[Any, dict[str, Any]]:
        inflated = {pm.Poisson: pm.ZeroInflatedPoisson}
        inflated[pm.NegativeBinomial] = pm.ZeroInflatedNegativeBinomial
        main, arguments = super().distribution(pm, given)
        return inflated[main], {
            "psi": pm.math.invlogit(-given.parameters["log_odds"][0]),
            **arguments,
        }

    def sampling_variance(self, values: Reals, parameters: Mapping[str, Any]) -> Number:
        """Take the counts above 0 as the typical ones."""
        return super().sampling_variance(values[values > 0], parameters)


class ZeroInflatedNegativeBinomial(ZeroInflatedPoisson, NegativeBinomial):
    family = "zero_inflated_negative_binomial"

    def _count_terms(
        self, functions: Any, count: Number, mean: Number, parameters: Mapping[str, Any]
    ) -> tuple[Number, Number]:
        dispersion = parameters["dispersion"] + _LEAST_DISPERSION
        ops = SimpleNamespace(log=functions.log, log1p=lambda x: functions.log(1.0 + x))
        log_ratio = ops.log1p(dispersion * mean)
        rising = log_rising_product(ops, count, dispersion)[0]
        return -log_ratio / dispersion, rising - count * log_ratio


class TwoPart(_WithZeros, Lognormal):
    family = "two_part"
    support = "nonnegative"
    options = ()

    @property
    def spikes(self) -> tuple[float, ...]:
        return (0.0,)

    def log_likelihood(
        self, observed: Reals, given: Given, column: Callable[[Reals], Number], functions: Any
    ) -> Number:
        is_zero, (log_odds,) = column(1.0 * (observed == 0)), given.parameters["log_odds"]
        gap = column(np.nan_to_num(self.on_normal_scale(observed))) - given.eta
        variance = given.parameters["variance"]
        of_positive = -0.5 * (gap * gap / variance + functions.log(variance))
        of_both = -functions.log(1.0 + functions.exp(log_odds))
        return is_zero * log_odds + (1.0 - is_zero) * of_positive + of_both

    def constant(self, values: Reals, exposure: Reals) -> Reals:
        return np.where(values == 0, 0.0, super().constant(values, exposure))

    def distribution(self, pm: Any, given: Given) -> tuple[Any, dict[str, Any]]:
        positive = pm.math.invlogit(-given.parameters["log_odds"][0])
        return pm.HurdleLogNormal, {"psi": positive, "mu": given.eta, "sigma": self.scale(given)}

    def scores(self, values: Reals, exposure: Reals) -> Reals:
        """A zero says nothing of the main part, and so counts as missing."""
        return self.on_normal_scale(values)
