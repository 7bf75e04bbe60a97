"""Evaluate the priors in the Gibbs steps. `entries` has a row for each prior."""

import math

from pymlfa.kernels.jit import Ints, Reals, leaf
from pymlfa.kernels.parameters.densities import log_density

FAMILY, FIRST_ARGUMENT, SECOND_ARGUMENT, THIRD_ARGUMENT = range(4)
LOWER, UPPER, ORIGIN, UNIT, POWER = range(4, 9)
"""The columns of `Priors.entries`. The prior is on (x^power - origin) / unit."""

# Outside its bounds a log prior falls this steeply, so a chain that starts there finds its way in.
_WALL = 1e12


@leaf
def log_prior(entries: Reals, entry: int, value: float) -> float:
    """Return a prior's log density, up to a constant, at a value that is already x^power."""
    raw = (value - entries[entry, ORIGIN]) / entries[entry, UNIT]
    outside = max(entries[entry, LOWER] - raw, raw - entries[entry, UPPER])
    if outside >= 0:
        return -_WALL * (1 + outside)
    family, a = int(entries[entry, FAMILY]), entries[entry, FIRST_ARGUMENT]
    b, c = entries[entry, SECOND_ARGUMENT], entries[entry, THIRD_ARGUMENT]
    return log_density(family, a, b, c, raw)[0]


@leaf
def log_variance_prior(entries: Reals, entry: int, variance: float) -> float:
    """Return the log density of log(variance), under a prior on an sd, variance or precision."""
    quantity = variance ** entries[entry, POWER]
    return log_prior(entries, entry, quantity) + math.log(quantity)


@leaf
def location_value(location: Ints, coefficients: Reals, cuts: Reals) -> float:
    """Return the value that a row of `Priors.locations` has its prior on."""
    value = 0.0 if location[1] < 0 else location[2] * coefficients[location[1]]
    value += 0.0 if location[3] < 0 else cuts[location[3]]
    return value - (0.0 if location[4] < 0 else cuts[location[4]])
