"""Choose a column's distribution, which is above all the set of values that it can take."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
from scipy import stats

from pymlfa.data.columns import MAX_CATEGORIES, rows_named
from pymlfa.errors import DataError
from pymlfa.imputation.limits import Limits
from pymlfa.kernels.jit import Reals

COUNTS = (
    "count",
    "poisson",
    "negative_binomial",
    "zero_inflated_poisson",
    "zero_inflated_negative_binomial",
    "binomial",
)
CATEGORICAL = ("bernoulli", "ordinal", "nominal")
SYNONYMS = {"normal": "gaussian", "skewed": "continuous", "binary": "bernoulli"}
"""For the names under which a distribution is shown."""
FAMILIES = ("continuous", "gaussian", "student_t", "lognormal", "two_part", *COUNTS, *CATEGORICAL)

# Numbers with so few distinct values, each seen so often on average, are taken as ordinal.
_MOST_ORDINAL_VALUES, _FEWEST_PER_VALUE = 20, 5
_LEAST_SPIKE_SHARE, _FEWEST_IN_A_SPIKE = 0.02, 5
SKEWED = 0.5
"""A skewness above this is plain to see in a histogram."""
_FULL_SCALES, _LEAST_SHARE_NEAR_FULL = (1.0, 100.0), 0.05
"""Numbers from 0 to one of these are proportions or percentages, if such a share lies in its top
tenth. An ordinary tail that reached so far would pass it."""
# A normal distribution suits a bounded column if the bound lies so many standard deviations from
# the mean, or from the nearest value.
_FAR_FROM_MEAN, _FAR_FROM_VALUES = 3.0, 0.5


@dataclass(frozen=True)
class Distribution:
    """The values that a column can take, and the shape with which its transformation starts."""

    kind: Literal["numeric", "ordinal", "nominal"]
    codes: tuple[float, ...] = ()
    """The values of an ordinal or a nominal column. A binary one is ordinal."""
    limits: Limits = Limits()  # noqa: RUF009 (it is frozen)
    has_floor: bool = False
    has_ceiling: bool = False
    """Whether the lower or the upper limit has a probability of its own: a spike."""
    is_logarithmic: bool = False
    is_flexible: bool = True
    """Whether the shape is estimated. If not, the column is normal or lognormal."""

    @property
    def name(self) -> str:
        if self.kind != "numeric":
            return "binary" if len(self.codes) == 2 else self.kind
        if not self.is_flexible:
            return "lognormal" if self.is_logarithmic else "normal"
        if self.limits.step == 1 and self.limits.lower == 0 and self.has_floor:
            return "count"
        return "skewed" if self.is_logarithmic else "continuous"

    @property
    def possible_values(self) -> str:
        if self.kind != "numeric":
            return f"its {len(self.codes)} observed values"
        lower, upper, step = self.limits.lower, self.limits.upper, self.limits.step
        words = {0.0: "numbers", 1.0: "whole numbers"}.get(step, f"multiples of {step:g}")
        if np.isfinite(lower):
            words += f" {'from' if step or self.has_floor else 'above'} {lower:g}"
        if np.isfinite(upper):
            words += f" up to {upper:g}"
        spikes = [
            f"{x:g}" for x, has in ((lower, self.has_floor), (upper, self.has_ceiling)) if has
        ]
        return words + (f", with a spike at {' and '.join(spikes)}" if spikes and not step else "")


def choose_distribution(
    observed: Reals, family: str | None, stated: Limits | None, has_bounds: bool
) -> Distribution:
    """Choose from the observed numbers or codes, within what the user has stated.

    `stated` has the user's bounds, if `has_bounds`, and rounding.
    """
    distinct = np.unique(observed)
    stated = stated or Limits()
    is_whole = not (distinct % 1).any()
    has_few = len(distinct) <= min(_MOST_ORDINAL_VALUES, len(observed) / _FEWEST_PER_VALUE)
    is_binary = len(distinct) == 2 and (is_whole or has_few)
    if family in CATEGORICAL or (family is None and (has_few or is_binary)):
        kind = "nominal" if family == "nominal" and len(distinct) > 2 else "ordinal"
        return Distribution(kind, tuple(distinct.tolist()))  # type: ignore[arg-type]
    step = stated.step or float(is_whole and (family is None or family in COUNTS))
    if family == "lognormal":
        limits = Limits(max(stated.lower, step), stated.upper, step)
        return Distribution("numeric", limits=limits, is_logarithmic=True, is_flexible=False)
    normal = Distribution("numeric", limits=replace(stated, step=step), is_flexible=False)
    # Near a stated bound, a normal column needs a transformation like any other.
    if family == "gaussian" and suits_normal(normal, observed):
        return normal
    has_floor, has_ceiling = _has_spike(observed, step), _has_spike(-observed, step)
    lower, upper = _natural_range(observed, step, has_floor, has_ceiling)
    if family in (*COUNTS, "two_part"):
        lower = 0.0
    # Stating one bound leaves the other as it is, and stating neither lifts both.
    if family == "student_t" or (has_bounds and np.isinf([stated.lower, stated.upper]).all()):
        lower, upper = -np.inf, np.inf
    lower = stated.lower if np.isfinite(stated.lower) else lower
    upper = stated.upper if np.isfinite(stated.upper) else upper
    # A whole number on a limit always has a probability of its own.
    has_floor = (has_floor or bool(step)) and distinct[0] == lower
    has_floor |= family in COUNTS and lower == 0
    has_ceiling = (has_ceiling or bool(step)) and distinct[-1] == upper
    above = observed[observed > lower] - lower
    is_logarithmic = bool(
        np.isfinite(lower)
        and len(distinct) > 3
        and stats.skew(above) > max(SKEWED, abs(stats.skew(np.log(above))))
    )
    limits = Limits(float(lower), float(upper), step)
    return Distribution("numeric", (), limits, bool(has_floor), bool(has_ceiling), is_logarithmic)


def suits_normal(distribution: Distribution, observed: Reals) -> bool:
    """Say whether a normal distribution would seldom pass the column's limits."""
    sd, limits = observed.std(), distribution.limits
    return distribution.kind == "numeric" and all(
        abs(limit - observed.mean()) > _FAR_FROM_MEAN * sd
        or abs(limit - end) > _FAR_FROM_VALUES * sd
        for limit, end in ((limits.lower, observed.min()), (limits.upper, observed.max()))
    )


def as_normal(distribution: Distribution) -> Distribution:
    return replace(
        distribution, has_floor=False, has_ceiling=False, is_logarithmic=False, is_flexible=False
    )


def _has_spike(observed: Reals, step: float) -> bool:
    """Say whether the least value is too common to be the end of a tail."""
    counts = np.unique(observed, return_counts=True)[1]
    is_common = counts[0] >= max(_FEWEST_IN_A_SPIKE, _LEAST_SPIKE_SHARE * len(observed))
    return bool(is_common and (step or counts[0] > 2 * counts[1:6].mean()))


def _natural_range(
    observed: Reals, step: float, has_floor: bool, has_ceiling: bool
) -> tuple[float, float]:
    """Return the limits that the observed values suggest."""
    least, most = observed.min(), observed.max()
    lower, upper = -np.inf, np.inf
    if least >= 0:
        lower = step if least >= step else 0.0
        for full in _FULL_SCALES:
            if most <= full and (observed > 0.9 * full).mean() >= _LEAST_SHARE_NEAR_FULL:
                upper = full
    elif most <= 0:
        upper = 0.0
    return least if has_floor else lower, most if has_ceiling else upper


def check_family(
    name: str, values: Reals, family: str | None, stated: Limits | None, index: pd.Index
) -> None:
    """Refuse observed values that the stated family or bounds rule out."""
    limits, distinct = stated or Limits(), np.unique(values[~np.isnan(values)])
    if family in CATEGORICAL and len(distinct) > (2 if family == "bernoulli" else MAX_CATEGORIES):
        raise DataError(f"Column {name!r} has {len(distinct):,} values, too many for {family}.")
    impossible = {
        f"within its bounds, {limits.lower:g} and {limits.upper:g}": (values < limits.lower)
        | (values > limits.upper),
        "counts, which are whole numbers from 0": ((values < 0) | (values % 1 > 0))
        & (family in COUNTS),
        "positive, since it is lognormal": (values <= 0) & (family == "lognormal"),
        "zero or positive": (values < 0) & (family == "two_part"),
    }
    for expected, rows in impossible.items():
        if rows.any():
            raise DataError(
                f"The values of {name!r} must be {expected}, and it has {values[rows][0]:g} in "
                f"{rows_named(index, rows)}. Correct those values, or set them to NaN."
            )
