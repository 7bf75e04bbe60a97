"""Any prior that a user may write, and a slice sampler that needs nothing else of it."""

import math

from pymlfa.kernels.jit import Ints, Reals, leaf
from pymlfa.kernels.parameters.densities import log_density

FAMILY, FIRST, SECOND, THIRD, LOWER, UPPER, ORIGIN, UNIT, POWER = range(9)
"""The columns of `Priors.entries`. The prior is on (x^power - origin) / unit."""

# Outside its bounds a prior slopes back, so that a chain that starts there finds its way in.
_WALL = 1e12


@leaf
def log_prior(entries: Reals, entry: int, value: float) -> float:
    raw = (value - entries[entry, ORIGIN]) / entries[entry, UNIT]
    outside = max(entries[entry, LOWER] - raw, raw - entries[entry, UPPER])
    if outside >= 0:
        return -_WALL * (1 + outside)
    family = int(entries[entry, FAMILY])
    return log_density(
        family, entries[entry, FIRST], entries[entry, SECOND], entries[entry, THIRD], raw
    )[0]


@leaf
def log_variance_prior(entries: Reals, entry: int, variance: float) -> float:
    """The density of the variance's logarithm."""
    quantity = variance ** entries[entry, POWER]
    return log_prior(entries, entry, quantity) + math.log(quantity)


@leaf
def location_value(location: Ints, coefficients: Reals, cuts: Reals) -> float:
    """What a row of `Priors.locations` has its prior on."""
    value = 0.0 if location[1] < 0 else location[2] * coefficients[location[1]]
    value += 0.0 if location[3] < 0 else cuts[location[3]]
    return value - (0.0 if location[4] < 0 else cuts[location[4]])
