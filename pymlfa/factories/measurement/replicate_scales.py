"""Warn of replicates that plainly do not measure on one scale.

The model takes replicates as parallel: each is the true value, plus a constant, plus an error of
the same variance. So two of them correlate positively, have equal variances, and covary equally
with the response. A departure counts only if it is large, and if a rank test confirms it, which
long tails do not mislead.
"""

import itertools
from collections.abc import Mapping

import numpy as np
from scipy import stats

from pymlfa.errors import DataWarning, warn
from pymlfa.kernels.jit import Reals

_SIGNIFICANCE = 1e-5
"""So strict that a simulation study of parallel replicates stays silent."""
_FEWEST_PAIRS = 18
"""With fewer, no signed-rank test reaches that level."""
_TOLERATED_RATIO = 1.15
"""Large samples show any difference. Below this, a slope moves by about a tenth or less."""
_TOLERATED_RATIO_IF_SELECTED = 2.0
"""Where the first value decides who is measured again, the ratio rests on normality."""
_SELECTION_SIGNIFICANCE = 0.01


def check_replicate_scales(
    name: str, replicates: Mapping[str, Reals], response: Reals | None
) -> None:
    """Warn of the first pair of a variable's replicates that differ in scale.

    Each array has a value for every unit, or NaN. `response` is None if the variable is the
    response.
    """
    fullest_first = sorted(replicates, key=lambda column: np.isnan(replicates[column]).sum())
    for first, second in itertools.combinations(fullest_first, 2):
        if finding := _difference(replicates[first], replicates[second], response):
            warn(
                f"The replicates of {name!r} seem not to share one scale: {second!r} {finding} "
                f"{first!r}. The model gives them the same units and error variance, so its "
                "coefficients can be far off. Convert them to the same units, or give each its "
                "own loading and error variance in sem, as the indicators of a factor.",
                DataWarning,
            )
            return


def _difference(first: Reals, second: Reals, response: Reals | None) -> str:
    """Say how the second replicate differs from the first, or return an empty string."""
    paired = ~np.isnan(first) & ~np.isnan(second)
    x, y, unpaired = first[paired], second[paired], first[~np.isnan(first) & ~paired]
    if len(x) < _FEWEST_PAIRS or not np.ptp(x) or not np.ptp(y):
        return ""
    # Selection makes even parallel replicates differ among the pairs.
    selected = (
        len(unpaired) > 0
        and stats.ks_2samp(x, unpaired, method="asymp").pvalue < _SELECTION_SIGNIFICANCE
    )
    if stats.kendalltau(x, y, alternative="less").pvalue < _SIGNIFICANCE:
        return "correlates negatively with"
    every_x = np.r_[x, unpaired]
    if selected and _selection_explains_spread(every_x, x, y):
        return ""
    log_ratio, standard_error = _log_variance_ratio(every_x, x, y)
    sd_ratio = float(np.exp(log_ratio / 2))
    if (
        _exceeds(sd_ratio, _TOLERATED_RATIO_IF_SELECTED if selected else _TOLERATED_RATIO)
        and abs(log_ratio) > stats.norm.isf(_SIGNIFICANCE / 2) * standard_error
        and stats.wilcoxon(abs(x - x.mean()), abs(y - y.mean())).pvalue < _SIGNIFICANCE
    ):
        return f"has {sd_ratio:.3g} times the standard deviation of"
    if response is None or selected:
        return ""
    return _covariance_difference(x, y, response[paired])


def _selection_explains_spread(every_x: Reals, x: Reals, y: Reals) -> bool:
    """Say whether choosing whom to measure again could explain the spread of y.

    A parallel replicate regresses to the mean, so its spread lies between that of the selected x
    and that of all. Interquartile ranges are robust to outliers.
    """
    narrower, wider = sorted([stats.iqr(x), stats.iqr(every_x)])
    return bool(narrower / _TOLERATED_RATIO <= stats.iqr(y) <= wider * _TOLERATED_RATIO)


def _covariance_difference(x: Reals, y: Reals, response: Reals) -> str:
    """Say how two replicates differ in their covariance with the response, if they do.

    A larger error can hide a smaller scale from the variances, but not from this covariance.
    """
    x, y, response = (values[~np.isnan(response)] for values in (x, y, response))
    if len(x) < _FEWEST_PAIRS or not np.ptp(response) or not np.ptp(x - y):
        return ""
    with_x, with_y = np.cov([response, x, y])[0, 1:]
    ratio = with_y / with_x if with_x else np.inf
    if (
        _exceeds(ratio, _TOLERATED_RATIO)
        and stats.kendalltau(x - y, response).pvalue < _SIGNIFICANCE
    ):
        return f"covaries with the response {ratio:.3g} times as much as"
    return ""


def _exceeds(ratio: float, tolerated: float) -> bool:
    return not 1 / tolerated < ratio < tolerated


def _log_variance_ratio(every_x: Reals, x: Reals, y: Reals) -> tuple[float, float]:
    """Estimate log(var y / var x), and its standard error by the delta method.

    With the slope b and the residual variance r of y on x in the pairs, and the variance v of all
    x, the ratio is r / v + b^2. For normal data it holds if y is missing at random given x.
    """
    pairs, squares = len(x), np.sum((x - x.mean()) ** 2)
    slope = (x - x.mean()) @ (y - y.mean()) / squares
    residual = np.var(y - slope * x, ddof=2)
    unexplained = residual / every_x.var(ddof=1)
    ratio = unexplained + slope**2
    variance = unexplained**2 * (2 / pairs + 2 / len(every_x)) + 4 * slope**2 * residual / squares
    return float(np.log(ratio)), float(np.sqrt(variance) / ratio)
