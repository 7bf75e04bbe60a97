"""The log density of one discrete cell given its linear predictor, finite however far out.

Each family reads three numbers beside the predictor, and returns the log density without its
constant, its slope, a curvature that is never negative, and the gradient by the three numbers.

| family | first | second | third |
|---|---|---|---|
| binary, interval | lower threshold | upper threshold | 1 / scale |
| binomial | successes | trials | 1 / scale |
| count | count | log exposure | dispersion |
"""

from collections.abc import Callable
from functools import partial

from pymlfa.kernels.jit import Reals, leaf
from pymlfa.kernels.simd.special import (
    FAR,
    LOG_ROOT_TWO_PI,
    exp,
    if_less,
    lane_max,
    log,
    log1p,
    log_each,
    mills,
)
from pymlfa.kernels.simd.tracing import Operand, Traced, maximum, minimum, traced, where
from pymlfa.kernels.simd.vectors import LANES, SimdVector, load, splat, store

(
    BINARY_PROBIT,
    BINARY_LOGIT,
    INTERVAL_PROBIT,
    INTERVAL_LOGIT,
    BINOMIAL_PROBIT,
    BINOMIAL_LOGIT,
    POISSON,
    NEGATIVE_BINOMIAL,
) = range(8)

ETA, FIRST, SECOND, THIRD, LOG_P, SLOPE, CURVE, D_FIRST, D_SECOND, D_THIRD, WORK_ROWS = range(11)
"""The rows of the matrix that `evaluate` works on."""


# Above this log mean the density falls in a straight line, and so never overflows.
_HIGHEST_LOG_MEAN = 200.0
_STIRLING_SHIFT = 8

type Terms = tuple[Operand, ...]
type Tail = Callable[[Traced], tuple[Traced, Traced, Traced]]


def _probit(x: Traced) -> tuple[Traced, Traced, Traced]:
    """The log of the distribution function, its slope and its curvature."""
    log_density, ratio = -0.5 * x * x - LOG_ROOT_TWO_PI, mills(abs(x))
    density = exp(log_density)
    mass = where(x < 0.0, ratio, 1.0 - density * ratio)
    slope = where(x < 0.0, 1.0, density) / mass
    curve = minimum(maximum(slope * (slope + x), 0.0), 1.0)
    return log(mass) + where(x < 0.0, log_density, 0.0), slope, curve


def _logit(x: Traced) -> tuple[Traced, Traced, Traced]:
    small = exp(-abs(x))
    larger = 1.0 / (1.0 + small)
    slope = where(x < 0.0, 1.0, small) * larger
    return minimum(x, 0.0) - log1p(small), slope, small * larger * larger


def _binary(tail: Tail, eta: Traced, low: Traced, high: Traced, rate: Traced) -> Terms:
    below = high < FAR
    gap = where(below, high - eta, eta - low)
    log_p, slope, curve = tail(gap * rate)
    d_low, d_high = where(below, 0.0, -slope * rate), where(below, slope * rate, 0.0)
    return log_p, -(d_low + d_high), curve * rate * rate, d_low, d_high, slope * gap


def _binomial(tail: Tail, eta: Traced, successes: Traced, trials: Traced, rate: Traced) -> Terms:
    up, down, failures = tail(eta * rate), tail(-eta * rate), trials - successes
    slope = successes * up[1] - failures * down[1]
    curve = (successes * up[2] + failures * down[2]) * rate * rate
    return successes * up[0] + failures * down[0], slope * rate, curve, 0.0, 0.0, slope * eta


def _probit_between(a: Traced, b: Traced) -> tuple[Traced, Traced, Traced, Traced]:
    """The log mass, its gradient by both ends, and its curvature."""
    # Reflected so that the interval leans into the lower tail, where no difference cancels.
    reflect = a + b > 0.0
    outer, near = where(reflect, -b, a), where(reflect, -a, b)
    log_density = -0.5 * near * near - LOG_ROOT_TWO_PI
    density, ratio = exp(log_density), exp(0.5 * (near - outer) * (near + outer))
    own, other = mills(abs(near)), ratio * mills(abs(outer))
    mass = where(near < 0.0, own - other, 1.0 - density * (own + other))
    d_near = where(near < 0.0, 1.0, density) / mass
    d_outer = -ratio * d_near
    curve = (d_near + d_outer) * (d_near + d_outer) + near * d_near + outer * d_outer
    return (
        log(mass) + where(near < 0.0, log_density, 0.0),
        where(reflect, -d_near, d_outer),
        where(reflect, -d_outer, d_near),
        minimum(maximum(curve, 0.0), 1.0),
    )


def _logit_between(a: Traced, b: Traced) -> tuple[Traced, Traced, Traced, Traced]:
    above, below, odds = _logit(-a), _logit(b), exp(a - b)
    push = odds / (1.0 - odds)
    log_p = above[0] + below[0] + log(1.0 - odds)
    return log_p, -above[1] - push, below[1] + push, above[2] + below[2]


def _interval(
    between: Callable[..., tuple[Traced, ...]], eta: Traced, low: Traced, high: Traced, rate: Traced
) -> Terms:
    log_p, d_a, d_b, curve = between((low - eta) * rate, (high - eta) * rate)
    d_rate = d_a * (low - eta) + d_b * (high - eta)
    return log_p, -(d_a + d_b) * rate, curve * rate * rate, d_a * rate, d_b * rate, d_rate


def _probit_edge(eta: Traced, cut: Traced, rate: Traced) -> Terms:
    """The smaller tail at a threshold, and the density there."""
    x = abs(cut - eta) * rate
    density = exp(-0.5 * x * x - LOG_ROOT_TWO_PI)
    return density * mills(x), density


def _logit_edge(eta: Traced, cut: Traced, rate: Traced) -> Terms:
    small = exp(-abs(cut - eta) * rate)
    larger = 1.0 / (1.0 + small)
    return small * larger, small * larger * larger


def _between_edges(eta: Traced, low: Traced, high: Traced, rate: Traced, *edges: Traced) -> Terms:
    """Like `_interval` without the curvature, from two edges whose tails do not underflow."""
    low_tail, low_density, high_tail, high_density = edges
    mass = where(
        high < eta, high_tail - low_tail, where(low > eta, low_tail, 1.0 - low_tail) - high_tail
    )
    reciprocal = 1.0 / mass
    d_a, d_b = -low_density * reciprocal, high_density * reciprocal
    return (
        log(mass),
        -(d_a + d_b) * rate,
        d_a * rate,
        d_b * rate,
        d_a * (low - eta) + d_b * (high - eta),
    )


def _poisson(eta: Traced, count: Traced, log_exposure: Traced, _: Traced) -> Terms:
    log_mean = eta + log_exposure
    mean = exp(minimum(log_mean, _HIGHEST_LOG_MEAN))
    excess = maximum(log_mean - _HIGHEST_LOG_MEAN, 0.0)
    return count * log_mean - mean * (1.0 + excess), count - mean, mean, 0.0, 0.0, 0.0


def _stirling(x: Traced) -> tuple[Traced, Traced]:
    """The remainder of Stirling's series for the log gamma function, and its derivative."""
    r = 1.0 / x
    s = r * r
    return (
        r * (1 / 12 + s * (-1 / 360 + s * (1 / 1260 + s * (-1 / 1680 + s * (1 / 1188))))),
        s * (-1 / 12 + s * (1 / 120 + s * (-1 / 252 + s * (1 / 240 + s * (-1 / 132))))),
    )


def _rising(count: Traced, dispersion: Traced) -> tuple[Traced, Traced]:
    """The sum of log(1 + m dispersion) for m under `count`, and its derivative."""
    shape = 1.0 / dispersion
    x = shape + _STIRLING_SHIFT
    product: Operand = 1.0
    d_shape: Operand = 0.0
    for step in range(_STIRLING_SHIFT):
        ratio = count / (shape + step)
        product, d_shape = product * (1.0 + ratio), d_shape + ratio / (count + shape + step)
    assert isinstance(product, Traced)
    growth, top, bottom = log1p(count / x), _stirling(x + count), _stirling(x)
    value = (x - 0.5) * growth - count + count * log1p((count + _STIRLING_SHIFT) * dispersion)
    d_shape += growth - count * dispersion + 0.5 * count / (x * (x + count)) + top[1] - bottom[1]
    return value + top[0] - bottom[0] - log(product), -shape * shape * d_shape


def _negative_binomial(eta: Traced, count: Traced, log_exposure: Traced, spread: Traced) -> Terms:
    dispersion = maximum(spread, 1e-10)
    shape, log_mean = 1.0 / dispersion, eta + log_exposure
    log_rest, share, curve = _logit(-(log_mean + log(dispersion)))
    rising, d_rising = _rising(count, dispersion)
    size = count + shape
    d_dispersion = d_rising - shape * (shape * log_rest + size * share)
    log_p = rising + count * log_mean + size * log_rest
    return log_p, count - size * share, size * curve, 0.0, 0.0, d_dispersion


def _log_ratio(eta: Traced, log_exposure: Traced, dispersion: Traced) -> Terms:
    """r = mean / (1 + dispersion mean): its log, itself, and the log's slope."""
    log_mean = eta + log_exposure
    mean = exp(minimum(log_mean, _HIGHEST_LOG_MEAN))
    slope = 1.0 / (1.0 + dispersion * mean)
    return minimum(log_mean, _HIGHEST_LOG_MEAN) + log(slope), mean * slope, slope


_binary_probit, _binary_logit, _binomial_probit, _binomial_logit = (
    traced(partial(form, tail), 6) for form in (_binary, _binomial) for tail in (_probit, _logit)
)
_interval_probit, _interval_logit = (
    traced(partial(_interval, between), 6) for between in (_probit_between, _logit_between)
)
_poisson_terms, _negative_binomial_terms = traced(_poisson, 6), traced(_negative_binomial, 6)
probit_edge, logit_edge, between_edges = (
    traced(_probit_edge, 2),
    traced(_logit_edge, 2),
    traced(_between_edges, 5),
)
_ratio_terms, _rising_terms = traced(_log_ratio, 3), traced(_rising, 2)


@leaf
def _truncated(
    eta: SimdVector,
    count: SimdVector,
    log_exposure: SimdVector,
    dispersion: SimdVector,
    limit: int,
    poisson: bool,
) -> tuple[SimdVector, SimdVector, SimdVector, SimdVector, SimdVector, SimdVector]:
    """A count up to `limit` has a chance in proportion to r^m (1 + d)...(1 + (m - 1) d) / m!."""
    zero, one = splat(0.0), splat(1.0)
    spread = zero if poisson else if_less(dispersion, 1e-10, 1e-10, dispersion)
    log_ratio, ratio, d_ratio = _ratio_terms(eta, log_exposure, spread)
    term, total, first, second = one, one, zero, zero
    d_term, d_total, log_scale = zero, zero, zero
    for m in range(1, limit + 1):
        growth = one + splat(m - 1.0) * spread
        term = term * ratio * growth * splat(1 / m)
        d_term = d_term + splat(m - 1.0) / growth
        total, d_total = total + term, d_total + term * d_term
        first, second = first + term * splat(1.0 * m), second + term * splat(1.0 * m * m)
        if lane_max(total) > 1e100:
            scale, log_scale = one / total, log_scale + log_each(total)
            term, total, d_total = term * scale, one, d_total * scale
            first, second = first * scale, second * scale
        elif lane_max(term / total) < 1e-20:
            break
    mean = first / total
    rising, d_rising = (zero, zero) if poisson else _rising_terms(count, spread)
    return (
        rising + count * log_ratio - log_scale - log_each(total),
        (count - mean) * d_ratio,
        (second / total - mean * mean) * d_ratio * d_ratio,
        zero,
        zero,
        zero if poisson else d_rising - d_total / total - (count - mean) * ratio,
    )


@leaf
def evaluate(family: int, limit: int, work: Reals, start: int, stop: int) -> None:
    """Fill the result rows of `work` from its first four. A `limit` of 0 means no truncation."""
    for at in range(start, stop, LANES):
        eta, first = load(work, ETA, at), load(work, FIRST, at)
        second, third = load(work, SECOND, at), load(work, THIRD, at)
        if family == BINARY_PROBIT:
            terms = _binary_probit(eta, first, second, third)
        elif family == BINARY_LOGIT:
            terms = _binary_logit(eta, first, second, third)
        elif family == INTERVAL_PROBIT:
            terms = _interval_probit(eta, first, second, third)
        elif family == INTERVAL_LOGIT:
            terms = _interval_logit(eta, first, second, third)
        elif family == BINOMIAL_PROBIT:
            terms = _binomial_probit(eta, first, second, third)
        elif family == BINOMIAL_LOGIT:
            terms = _binomial_logit(eta, first, second, third)
        elif limit:
            terms = _truncated(eta, first, second, third, limit, family == POISSON)
        elif family == POISSON:
            terms = _poisson_terms(eta, first, second, third)
        else:
            terms = _negative_binomial_terms(eta, first, second, third)
        store(work, LOG_P, at, terms[0])
        store(work, SLOPE, at, terms[1])
        store(work, CURVE, at, terms[2])
        store(work, D_FIRST, at, terms[3])
        store(work, D_SECOND, at, terms[4])
        store(work, D_THIRD, at, terms[5])
