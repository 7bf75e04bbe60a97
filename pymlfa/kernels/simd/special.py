"""Special functions on SIMD vectors, accurate to a few units in the last place.

The C library's functions take one number at a time, and would take most of a gradient's time. These
have no branches. `exp`, `log`, `log1p` and `mills` are for traced formulas (`simd.tracing`), and
the names at the end of the file are for kernels.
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
"""Stands for an infinite threshold. Its square is finite, and 0 times it is 0."""
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)

# log(2) in two parts. The first ends in zero bits, so its product with a whole number is exact.
_LOG_TWO_HIGH, _LOG_TWO_LOW = 0.693147180369123816490, 1.90821492927058770002e-10
# Adding this leaves the nearest whole number in a float's last bits.
_ROUNDER = 1.5 * 2.0**52
# With these the polynomial for Mills's ratio is accurate nearly to rounding error.
_MILLS_SHIFT = 5.0
_MILLS_DEGREE = 21


def _polynomial(x: Traced, coefficients: Sequence[float]) -> Traced:
    """Evaluate a polynomial, given its coefficients from the constant up.

    This is Estrin's scheme, whose steps can run side by side.
    """
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        pairs = [x * high + low for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def exp(x: Traced) -> Traced:
    """Return exp(x), but 0 below -700 and exp(700) above 700.

    With x = n log(2) + r for a whole n, it is 2^n times a Taylor series in r. The power of 2 is
    made by writing n into a float's exponent bits.
    """
    inside = minimum(maximum(x, -700.0), 700.0)
    rounded = inside * (1 / math.log(2)) + _ROUNDER
    whole = rounded - _ROUNDER
    rest = inside - whole * _LOG_TWO_HIGH - whole * _LOG_TWO_LOW
    power = rounded.on_bits("add", 1023).on_bits("shl", 52)
    series = _polynomial(rest, [1 / math.factorial(k) for k in range(13)])
    return where(x < -700.0, 0.0, series * power)


def log(x: Traced) -> Traced:
    """Return log(x), and minus infinity for anything that is not positive.

    The bits of x give x = 2^n m, with m between sqrt(1/2) and sqrt(2). Then log(m) = 2 atanh(s)
    with s = (m - 1) / (m + 1), whose series converges quickly.
    """
    half_root = int(np.float64(math.sqrt(0.5)).view(np.int64))
    shifted = x.on_bits("add", (1023 << 52) - half_root)
    whole = shifted.on_bits("lshr", 52).on_bits("or_", 1075 << 52) - (2.0**52 + 1023)
    mantissa = shifted.on_bits("and_", (1 << 52) - 1).on_bits("add", half_root)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    series = s * _polynomial(s * s, [2 / (2 * k + 1) for k in range(10)])
    return where(x > 0.0, whole * math.log(2) + series, -math.inf)


def log1p(x: Traced) -> Traced:
    """Return log(1 + x), with a first-order correction for the rounding of 1 + x."""
    whole = x + 1.0
    return log(whole) + where(x < 1.0, (x - (whole - 1.0)) / whole, 0.0)


@functools.cache
def _mills_coefficients() -> list[float]:
    """Fit (x + c) mills(x) by a polynomial in t = (x - c) / (x + c), with c = `_MILLS_SHIFT`."""

    def scaled(t: Any) -> Any:
        x = _MILLS_SHIFT * (1 + t) / (1 - t)
        return (x + _MILLS_SHIFT) * math.sqrt(math.pi / 2) * special.erfcx(x / math.sqrt(2))

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, _MILLS_DEGREE)).tolist()


def mills(x: Traced) -> Traced:
    """Return Mills's ratio (1 - Phi(x)) / phi(x) of the standard normal, for x >= 0."""
    reciprocal = 1.0 / (x + _MILLS_SHIFT)
    return reciprocal * _polynomial(1.0 - 2 * _MILLS_SHIFT * reciprocal, _mills_coefficients())


exp_each, log_each = traced(exp), traced(log)
sqrt_each = traced(lambda x: x.call("sqrt"))
max_each = traced(maximum)
if_less = traced(lambda x, bound, chosen, otherwise: where(x < bound, chosen, otherwise))
lane_sum, lane_max = reduction(operator.add), reduction(maximum)
