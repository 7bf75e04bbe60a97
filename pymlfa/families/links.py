"""The links, and the normal and logistic distribution functions F that probit and logit invert.

The functions that take `ops` are parts of compiled densities: see `Family.log_density`.
"""

import math
from typing import Any

from scipy import special

type Number = Any
"""A float, an array, a PyTensor variable, or a symbol that records arithmetic."""

LINK_VARIANCES = {"probit": 1.0, "logit": math.pi**2 / 3, "log": 0.0, "identity": 1.0}
"""The variance of the standard noise that each link adds to the linear predictor.

The identity has no noise of its own kind. Its 1 makes `y ~~ y` the square of a family's scale.
"""
CDFS = {"probit": special.ndtr, "logit": special.expit}
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def log_normal_cdf(ops: Any, x: Number) -> tuple[Number, Number, Number]:
    """Return log F(x), its derivative, and minus its second derivative, for the standard normal.

    Below 0, F is written as the density times Mills' ratio, whose logarithm never underflows.
    """
    log_density, ratio = -0.5 * x * x - LOG_ROOT_TWO_PI, ops.mills(abs(x))
    density = ops.exp(log_density)
    mass = ops.where(x < 0.0, ratio, 1.0 - density * ratio)
    slope = ops.where(x < 0.0, 1.0, density) / mass
    curvature = ops.minimum(ops.maximum(slope * (slope + x), 0.0), 1.0)
    return ops.log(mass) + ops.where(x < 0.0, log_density, 0.0), slope, curvature


def log_logistic_cdf(ops: Any, x: Number) -> tuple[Number, Number, Number]:
    """Return log F(x), its derivative, and minus its second derivative, for the logistic."""
    odds = ops.exp(-abs(x))
    larger_tail = 1.0 / (1.0 + odds)
    slope = ops.where(x < 0.0, 1.0, odds) * larger_tail
    return ops.minimum(x, 0.0) - ops.log1p(odds), slope, odds * larger_tail * larger_tail


LOG_CDFS = {"probit": log_normal_cdf, "logit": log_logistic_cdf}
