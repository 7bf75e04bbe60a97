"""Leave-one-out predictive densities of many units, by Pareto-smoothed importance sampling.

The method is that of Vehtari, Simpson, Gelman, Yao and Gabry (2024), with the draws taken as
independent. ArviZ gives the same numbers, but one unit at a time, which takes minutes for a large
survey. Arrays have a row for each unit.
"""

import numpy as np
from scipy import special

from pymlfa.kernels.jit import Reals

# The shape is shrunk towards the first, as if by so many more draws.
_PRIOR_SHAPE, _PRIOR_DRAWS = 0.5, 10
_UNDERFLOW = -700.0


def log_mean_exp(values: Reals) -> Reals:
    highest = values.max(axis=1, keepdims=True)
    return highest[:, 0] + np.log(np.exp(values - highest).mean(axis=1))


def leave_one_out(log_likelihood: Reals) -> tuple[Reals, Reals]:
    """Return each unit's log predictive density given the others, and its Pareto shape k.

    `log_likelihood` is units x draws. A draw's importance weight is 1 over its likelihood, and the
    largest weights are replaced by quantiles of a generalised Pareto distribution that is fitted to
    them. Where none can be fitted they stay, and k is NaN.
    """
    draws = log_likelihood.shape[1]
    length = int(3 * draws**0.5 if draws > 225 else draws / 5)
    lowest = log_likelihood.min(axis=1, keepdims=True)
    log_weights = np.partition(lowest - log_likelihood, draws - length - 1, axis=1)
    body, tail = np.exp(log_weights[:, :-length]), np.sort(log_weights[:, -length:], axis=1)
    cutoff, shares = body[:, -1:], (np.arange(length) + 0.5) / length
    with np.errstate(all="ignore"):
        shape, scale = _fit_pareto(np.exp(tail) - cutoff)
        # Weights so unequal that most of the tail underflows have no variance to speak of.
        shape[tail[:, length // 4] < _UNDERFLOW] = np.inf
        quantiles = cutoff + scale * np.expm1(-shape * np.log1p(-shares)) / shape
        smoothed = np.where(np.isfinite(shape), np.minimum(np.log(quantiles), 0.0), tail)
    # Outside the tail, a weight times its likelihood is the same for every draw.
    of_body = np.log(draws - length)
    weighted = np.logaddexp(of_body, np.log(length) + log_mean_exp(smoothed - tail))
    total = body.sum(axis=1) + np.exp(smoothed).sum(axis=1)
    return lowest[:, 0] + weighted - np.log(total), shape[:, 0]


def _fit_pareto(excesses: Reals) -> tuple[Reals, Reals]:
    """Return columns of the shape and the scale, from sorted excesses (Zhang and Stephens, 2009).

    With b = -shape / scale, the shape's estimate is the mean of log(1 - b x). The estimate of b is
    its mean over a grid, weighted by the profile likelihood.
    """
    length = excesses.shape[1]
    points, quartile = 30 + int(length**0.5), excesses[:, [int(length / 4 - 0.5)]]
    grid = 1 / excesses[:, -1:] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.column_stack([np.log1p(-b[:, None] * excesses).mean(axis=1) for b in grid.T])
    weights = special.softmax(length * (np.log(-grid / shapes) - shapes - 1), axis=1)
    b = (grid * weights).sum(axis=1, keepdims=True)
    shape = np.log1p(-b * excesses).mean(axis=1, keepdims=True)
    shrunk = (length * shape + _PRIOR_DRAWS * _PRIOR_SHAPE) / (length + _PRIOR_DRAWS)
    has_spread = quartile > excesses[:, :1]
    return np.where(has_spread, np.nan_to_num(shrunk, nan=np.inf), np.nan), -shape / b
