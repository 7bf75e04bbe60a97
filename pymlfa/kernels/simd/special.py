"""Special functions without branches, to within a few units in the last place.

The C library's work on one number at a time, and would take most of a gradient's time.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from pymlfa.kernels.simd.tracing import Traced, maximum, minimum, reduction, traced, where

FAR = 1e100
"""Stands for an infinite threshold."""
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)

_LOG_TWO_HIGH, _LOG_TWO_LOW = 0.693147180369123816490, 1.90821492927058770002e-10
# Adding this leaves the nearest whole number in a float's last bits.
_ROUNDER = 1.5 * 2.0**52
_MILLS_SHIFT = 5.0
_MILLS_DEGREE = 21


def _polynomial(x: Traced, coefficients: Sequence[float]) -> Traced:
    """From the constant up, by Estrin's scheme, whose steps can run side by side."""
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        pairs = [x * high + low for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def exp(x: Traced) -> Traced:
    """0 below -700, and constant above 700."""
    inside = minimum(maximum(x, -700.0), 700.0)
    rounded = inside * (1 / math.log(2)) + _ROUNDER
    whole = rounded - _ROUNDER
    rest = inside - whole * _LOG_TWO_HIGH - whole * _LOG_TWO_LOW
    power = rounded.on_bits("add", 1023).on_bits("shl", 52)
    series = _polynomial(rest, [1 / math.factorial(k) for k in range(13)])
    return where(x < -700.0, 0.0, series * power)


def log(x: Traced) -> Traced:
    """Minus infinity for anything that is not positive."""
    half_root = int(np.float64(math.sqrt(0.5)).view(np.int64))
    shifted = x.on_bits("add", (1023 << 52) - half_root)
    whole = shifted.on_bits("lshr", 52).on_bits("or_", 1075 << 52) - (2.0**52 + 1023)
    mantissa = shifted.on_bits("and_", (1 << 52) - 1).on_bits("add", half_root)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    series = s * _polynomial(s * s, [2 / (2 * k + 1) for k in range(10)])
    return where(x > 0.0, whole * math.log(2) + series, -math.inf)


def log1p(x: Traced) -> Traced:
    whole = x + 1.0
    return log(whole) + where(x < 1.0, (x - (whole - 1.0)) / whole, 0.0)


@functools.cache
def _mills_coefficients() -> list[float]:
    def scaled(t: Any) -> Any:
        x = _MILLS_SHIFT * (1 + t) / (1 - t)
        return (x + _MILLS_SHIFT) * math.sqrt(math.pi / 2) * special.erfcx(x / math.sqrt(2))

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, _MILLS_DEGREE)).tolist()


def mills(x: Traced) -> Traced:
    """The normal's upper tail over its density, for x from 0 up."""
    reciprocal = 1.0 / (x + _MILLS_SHIFT)
    return reciprocal * _polynomial(1.0 - 2 * _MILLS_SHIFT * reciprocal, _mills_coefficients())


exp_each, log_each = traced(exp), traced(log)
sqrt_each = traced(lambda x: x.call("sqrt"))
max_each = traced(maximum)
if_less = traced(lambda x, bound, chosen, otherwise: where(x < bound, chosen, otherwise))
lane_sum, lane_max = reduction(operator.add), reduction(maximum)
