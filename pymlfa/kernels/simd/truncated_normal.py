"""The probabilities and quantiles of a standard normal truncated to an interval.

They are computed on the log scale, so that no tail underflows, and for `LANES` intervals at once.
The formulas are traced (`simd.tracing`). Q(x) = 1 - Phi(x) is the upper tail.
"""

import math

from pymlfa.kernels.jit import Reals, leaf
from pymlfa.kernels.simd.special import exp, log, mills
from pymlfa.kernels.simd.tracing import Traced, maximum, minimum, traced, where
from pymlfa.kernels.simd.vectors import LANES, load, store

LOW, HIGH, SHARE, _SIGN, _SQUARED, WORK_ROWS = range(6)
"""The rows of the work matrix, which has a column for each interval: its two ends, a probability
that results replace, and scratch space."""

_PEAK = 1 / math.sqrt(2 * math.pi)
_LEAST_SHARE = 2.0**-53  # the least for which 1 - share is below 1


def _tails(low: Traced, high: Traced) -> tuple[Traced, Traced, Traced, Traced]:
    """Reflect an interval to (near, far) with near + far >= 0, and return four numbers.

    They are near, Q(|near|), Q(far) and the interval's mass. The last three are in units of
    exp(-max(near, 0)^2 / 2).
    """
    near, far = maximum(low, -high), maximum(high, -low)
    base = maximum(near, 0.0)
    beyond = _PEAK * exp(0.5 * (base - far) * (base + far)) * mills(far)
    outside = _PEAK * exp(0.5 * (base - near) * (base + near)) * mills(abs(near))
    return near, outside, beyond, where(near < 0.0, 1.0 - outside, outside) - beyond


def _log_mass(low: Traced, high: Traced) -> Traced:
    """Return log(Phi(high) - Phi(low))."""
    near, _, _, mass = _tails(low, high)
    return log(mass) - 0.5 * maximum(near, 0.0) * near


def _locate(low: Traced, high: Traced, share: Traced) -> tuple[Traced, Traced, Traced]:
    """Locate the point x with this share of the interval's mass below it.

    Return its sign, its tail Q(|x|) in the units of `_tails`, and -2 times the log of that unit.
    """
    near, outside, beyond, mass = _tails(low, high)
    share, reflected = minimum(maximum(share, _LEAST_SHARE), 1.0 - _LEAST_SHARE), low + high < 0.0
    tail = beyond + where(reflected, share, 1.0 - share) * mass
    crossed = where(near < 0.0, tail, 0.0) > 0.5
    tail = where(crossed, outside + where(reflected, 1.0 - share, share) * mass, tail)
    sign = where(reflected, -1.0, 1.0) * where(crossed, -1.0, 1.0)
    return sign, tail, maximum(near, 0.0) * near


def _approximate(squared: Traced) -> Traced:
    """Return about the x with Q(x) = exp(-squared / 2) (Abramowitz and Stegun, 1964, 26.2.23)."""
    r = squared.call("sqrt")
    above = (0.010328 * r + 0.802853) * r + 2.515517
    return maximum(r - above / (((0.001308 * r + 0.189269) * r + 1.432788) * r + 1.0), 0.0)


def _refined(x: Traced, squared: Traced, sign: Traced, low: Traced, high: Traced) -> Traced:
    """Refine that x to ten digits by a step of Halley's method, sign it, and keep it in bounds."""
    ratio = mills(x)
    excess = 0.5 * (squared - x * x) + log(_PEAK * ratio)
    x = x + excess * ratio / (1.0 + 0.5 * excess * (1.0 - x * ratio))
    return minimum(maximum(sign * x, low), high)


log_mass, _locate_each = traced(_log_mass), traced(_locate, outputs=3)
_square_each = traced(lambda tail, unit: unit - 2.0 * log(tail))
_approximate_each, _refined_each = traced(_approximate), traced(_refined)


@leaf
def quantiles(work: Reals, size: int) -> None:
    """Replace each `SHARE` by the point with that share of its interval's mass below it.

    The stages are separate loops. In one loop, each SIMD vector would wait for its own long chain
    of results.
    """
    for at in range(0, size, LANES):
        sign, tail, unit = _locate_each(
            load(work, LOW, at), load(work, HIGH, at), load(work, SHARE, at)
        )
        store(work, _SIGN, at, sign)
        store(work, SHARE, at, tail)
        store(work, _SQUARED, at, unit)
    for at in range(0, size, LANES):
        store(work, _SQUARED, at, _square_each(load(work, SHARE, at), load(work, _SQUARED, at)))
    for at in range(0, size, LANES):
        store(work, SHARE, at, _approximate_each(load(work, _SQUARED, at)))
    for at in range(0, size, LANES):
        points = _refined_each(
            load(work, SHARE, at), load(work, _SQUARED, at), load(work, _SIGN, at),
            load(work, LOW, at), load(work, HIGH, at),
        )  # fmt: skip
        store(work, SHARE, at, points)
