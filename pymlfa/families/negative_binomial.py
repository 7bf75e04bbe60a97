"""Overdispersed counts, with the mean mu = exposure * exp(eta) and the variance mu + a mu^2.

They are Poisson counts whose rate is mu times a gamma variable of mean 1 and variance a, the
dispersion. The log probability of y is

    sum over m < y of log(1 + m a)  +  y log(mu)  -  (y + 1 / a) log(1 + a mu)  -  log(y!),

which stays accurate as a goes to 0. The compiled density takes y, the log exposure and a.
"""

from typing import Any

import numpy as np

from pymlfa.families.base import LogDensity, Parameter, Reals
from pymlfa.families.links import Number, log_logistic_cdf
from pymlfa.families.poisson import Poisson

DISPERSION = Parameter(
    name="dispersion",
    op="~disp",
    variable="dispersions",
    above=0.0,
    out_of_range="a dispersion must be positive. For none use the poisson family.",
    prior="normal(0, 2.5)",
    start=0.5,
    argument="auxiliary",
)
LEAST_DISPERSION = 1e-10
"""Smaller ones count as this, which keeps 1 / a finite."""
# From 8 up, five terms of Stirling's series give the log gamma function to about 1e-13.
_STIRLING_SHIFT = 8


class NegativeBinomial(Poisson):
    family = "negative_binomial"
    parameters = (DISPERSION,)

    def log_density(
        self, ops: Any, eta: Number, count: Number, log_exposure: Number, dispersion: Number
    ) -> LogDensity:
        dispersion = ops.maximum(dispersion, LEAST_DISPERSION)
        shape, log_mean = 1.0 / dispersion, eta + log_exposure
        # With p = a mu / (1 + a mu), these are log(1 - p), p and p (1 - p).
        log_rest, share, curvature = log_logistic_cdf(ops, -(log_mean + ops.log(dispersion)))
        rising, d_rising = log_rising_product(ops, count, dispersion)
        size = count + shape
        return LogDensity(
            rising + count * log_mean + size * log_rest,
            count - size * share,
            size * curvature,
            d_auxiliary=d_rising - shape * (shape * log_rest + size * share),
        )

    def _untruncated(self, pm: Any, mean: Any, dispersion: Any) -> tuple[Any, dict[str, Any]]:
        return pm.NegativeBinomial, {"mu": mean, "alpha": 1 / dispersion}

    def _draw_rate(self, mean: Reals, dispersion: Reals, rng: np.random.Generator) -> Reals:
        return mean * rng.gamma(1 / dispersion, dispersion)


def _stirling_remainder(x: Number) -> tuple[Number, Number]:
    """Return the remainder of Stirling's series for the log gamma function, and its derivative."""
    r = 1.0 / x
    s = r * r
    return (
        r * (1 / 12 + s * (-1 / 360 + s * (1 / 1260 + s * (-1 / 1680 + s * (1 / 1188))))),
        s * (-1 / 12 + s * (1 / 120 + s * (-1 / 252 + s * (1 / 240 + s * (-1 / 132))))),
    )


def log_rising_product(ops: Any, count: Number, dispersion: Number) -> tuple[Number, Number]:
    """Return the sum of log(1 + m a) over m < count, and its derivative by the dispersion a.

    It is log Gamma(count + 1 / a) - log Gamma(1 / a) + count log(a). Both arguments are raised by
    Gamma(x + 1) = x Gamma(x) to where Stirling's series is accurate.
    """
    shape = 1.0 / dispersion
    x = shape + _STIRLING_SHIFT
    product, d_shape = 1.0, 0.0
    for step in range(_STIRLING_SHIFT):
        ratio = count / (shape + step)
        product, d_shape = product * (1.0 + ratio), d_shape + ratio / (count + shape + step)
    growth = ops.log1p(count / x)
    top, bottom = _stirling_remainder(x + count), _stirling_remainder(x)
    value = (x - 0.5) * growth - count + count * ops.log1p((count + _STIRLING_SHIFT) * dispersion)
    d_shape += growth - count * dispersion + 0.5 * count / (x * (x + count)) + top[1] - bottom[1]
    return value + top[0] - bottom[0] - ops.log(product), -shape * shape * d_shape
