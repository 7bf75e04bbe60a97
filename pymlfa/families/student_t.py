"""Continuous responses with outliers: y = eta + scale * t, where t has df degrees of freedom.

This is the robust regression of Lange, Little and Taylor (1989). Each response has its own df, and
its errors are independent of all others. The row `y ~~ y` is the squared scale, and the errors have
the variance scale^2 df / (df - 2), for which df must exceed 2. The variance would be a poor
parameter: under gross outliers df piles up at 2, and the data then determine only the scale.

With r = (y - eta) / scale and x = df / 2, the log density is

    log Gamma(x + 1/2) - log Gamma(x) - log(pi df scale^2) / 2 - (x + 1/2) log(1 + r^2 / df).

The compiled density takes y, df and 1 / scale.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymlfa.families.base import Family, Given, LogDensity, Parameter, Reals
from pymlfa.families.links import Number

DEGREES_OF_FREEDOM = Parameter(
    name="df",
    op="~df",
    variable="dfs",
    above=2.0,
    out_of_range="the degrees of freedom must exceed 2, or the response has no variance.",
    # Juarez and Steel (2010). It has its mode at 10, and leaves room for nearly normal errors.
    prior="gamma(2, 0.1)",
    start=10.0,
    argument="second",
)

# log Gamma(x + 1/2) - log Gamma(x) - log(x) / 2 has these coefficients of 1 / x, 1 / x^3 and so on.
_SERIES = (-1 / 8, 1 / 192, -1 / 640, 17 / 14336, -31 / 18432, 691 / 180224)
# From x = 1 plus this shift, the series errs by less than 1e-14.
_SHIFT = 8


class StudentT(Family):
    family = "student_t"
    support = "reals"
    links = ("identity",)
    parameters = (DEGREES_OF_FREEDOM,)
    log_concave = False

    def log_density(
        self, ops: Any, eta: Number, value: Number, df: Number, rate: Number
    ) -> LogDensity:
        """The true curvature is negative in the tails. In its place stands the weight of
        iteratively reweighted least squares, with which a Newton step never lowers the density."""
        residual = (value - eta) * rate
        square = residual * residual
        log_kernel, weight = ops.log1p(square / df), (df + 1.0) / (df + square)
        ratio, series, d_log_ratio = _gamma_ratio(0.5 * df)
        log_constant = series + 0.5 * ops.log(ratio * rate * rate / df)
        return LogDensity(
            log_constant - 0.5 * (df + 1.0) * log_kernel,
            weight * residual * rate,
            weight * rate * rate,
            d_second=0.5 * (d_log_ratio - log_kernel + (weight * square - 1.0) / df),
            d_auxiliary=(1.0 - weight * square) / rate,
        )

    def constant(self, values: Reals, exposure: Reals) -> Reals:
        return np.where(np.isnan(values), np.nan, -0.5 * np.log(np.pi))

    def distribution(self, pm: Any, given: Given) -> tuple[Any, dict[str, Any]]:
        df = given.parameters["df"]
        return pm.StudentT, {"nu": df, "mu": given.eta, "sigma": self.scale(given)}

    def draw(self, given: Given, rng: np.random.Generator) -> Reals:
        noise = rng.standard_t(given.parameters["df"], size=given.eta.shape)
        return given.eta + self.scale(given) * noise

    def moments(self, given: Given) -> tuple[Reals, Reals]:
        variance = given.parameters["variance"] / (1 - 2 / given.parameters["df"])
        return given.eta, np.broadcast_to(variance, given.eta.shape)

    def scores(self, values: Reals, exposure: Reals) -> Reals:
        """Keep the values, so that the default priors are those of a Gaussian response."""
        return values

    def sampling_variance(self, values: Reals, parameters: Mapping[str, Any]) -> Number:
        """Return the errors' variance less their squared scale."""
        return 2 * parameters["variance"] / (parameters["df"] - 2)


def _gamma_ratio(x: Number) -> tuple[Number, Number, Number]:
    """Return a and b with log(Gamma(x + 1/2) / Gamma(x)) = log(a) / 2 + b, and its derivative.

    Gamma(x + 1) = x Gamma(x) raises x to where the asymptotic series is accurate. The logarithm is
    left to the caller, who needs one anyway.
    """
    top, bottom, d_top, d_bottom = 1.0, 1.0, 0.0, 0.0
    for step in range(_SHIFT):
        top, d_top = top * (x + step), d_top * (x + step) + top
        bottom, d_bottom = bottom * (x + (step + 0.5)), d_bottom * (x + (step + 0.5)) + bottom
    inverse, share = 1.0 / (x + _SHIFT), top / bottom
    series, d_series = 0.0, 0.0
    for k in reversed(range(len(_SERIES))):
        series = series * inverse * inverse + _SERIES[k]
        d_series = d_series * inverse * inverse - (2 * k + 1) * _SERIES[k]
    derivative = d_top / top - d_bottom / bottom + inverse * (0.5 + inverse * d_series)
    return (x + _SHIFT) * share * share, series * inverse, derivative
