"""Log prior densities up to a constant, and the maps from the real line to their supports."""

import math

from pymlfa.kernels.jit import inner

FAMILY_CODES = (
    "uniform",
    "normal",
    "student_t",
    "cauchy",
    "double_exponential",
    "lognormal",
    "gamma",
    "inv_gamma",
    "exponential",
    "beta",
)
UNIFORM, NORMAL, STUDENT_T, CAUCHY, LAPLACE, LOGNORMAL, GAMMA, INV_GAMMA, EXPONENTIAL, BETA = range(
    10
)

IDENTITY, ABOVE, BELOW, INTERVAL, LOGARITHM, CHOLESKY = range(6)
"""The transforms of `constrain`."""

KNEE = 0.1
"""The distance from a one-sided bound beyond which the softplus is nearly linear.

On the log scale, the posterior of an sd near zero has a long tail on one side and a steep wall on
the other. That cost three quarters of the effective sample size."""


@inner
def log_density(family: int, a: float, b: float, c: float, x: float) -> tuple[float, float]:
    """Return a prior's log density at x, up to a constant, and its derivative.

    `family` is a position in `FAMILY_CODES`. a, b and c are the prior's arguments in the order that
    a user writes them, such as a mean and an sd, or a shape and a rate.
    """
    if family == NORMAL:
        z = (x - a) / b
        return -0.5 * z * z, -z / b
    if family in (STUDENT_T, CAUCHY):
        df, location, scale = (a, b, c) if family == STUDENT_T else (1.0, a, b)
        z = (x - location) / scale
        return -0.5 * (df + 1) * math.log1p(z * z / df), -(df + 1) * z / (scale * (df + z * z))
    if family == LAPLACE:
        return -abs(x - a) / b, (-1.0 if x > a else 1.0) / b
    if family == LOGNORMAL:
        z = (math.log(x) - a) / b
        return -0.5 * z * z - math.log(x), -(z / b + 1) / x
    if family == GAMMA:
        return (a - 1) * math.log(x) - b * x, (a - 1) / x - b
    if family == INV_GAMMA:
        return -(a + 1) * math.log(x) - b / x, (b / x - a - 1) / x
    if family == EXPONENTIAL:
        return -a * x, -a
    if family == UNIFORM or (family == BETA and a == 1 and b == 1):
        return 0.0, 0.0
    if family == BETA:
        return (a - 1) * math.log(x) + (b - 1) * math.log1p(-x), (a - 1) / x - (b - 1) / (1 - x)
    raise NotImplementedError("A family of priors has no compiled density.")


@inner
def constrain(
    transform: int, lower: float, upper: float, x: float
) -> tuple[float, float, float, float]:
    """Map a real x to a value between the bounds.

    Return the value, its derivative, the log Jacobian up to a constant, and that one's derivative.

    - `IDENTITY`: x. So does `CHOLESKY`, which `parameters.correlations` maps instead.
    - `ABOVE`, `BELOW`: lower + d or upper - d, with the softplus d = KNEE log(1 + exp(x / KNEE)).
    - `INTERVAL`: lower + (upper - lower) logistic(x).
    - `LOGARITHM`: lower + exp(x).
    """
    if transform == LOGARITHM:
        exponential = math.exp(x)
        return lower + exponential, exponential, x, 1.0
    if transform in (IDENTITY, CHOLESKY):
        return x, 1.0, 0.0, 0.0
    z = x if transform == INTERVAL else x / KNEE
    small = math.exp(-abs(z))
    tail = math.log1p(small)
    logistic = (1.0 if z > 0 else small) / (1 + small)
    if transform == INTERVAL:
        width = upper - lower
        return (
            lower + width * logistic,
            width * small / (1 + small) ** 2,
            -abs(z) - 2 * tail,
            1 - 2 * logistic,
        )
    distance = KNEE * (max(z, 0.0) + tail)
    log_jacobian, slope = min(z, 0.0) - tail, (1 - logistic) / KNEE
    if transform == ABOVE:
        return lower + distance, logistic, log_jacobian, slope
    if transform == BELOW:
        return upper - distance, -logistic, log_jacobian, slope
    raise NotImplementedError("A transform of parameters has no compiled form.")
