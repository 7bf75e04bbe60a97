"""One real data set, and simulators whose true values are stated."""

from pymlfa.datasets.bundled import holzinger_swineford
from pymlfa.datasets.simulated import (
    simulate_crossed,
    simulate_crossed_counts,
    simulate_growth,
    simulate_ordinal,
    simulate_two_level,
)

__all__ = [
    "holzinger_swineford",
    "simulate_crossed",
    "simulate_crossed_counts",
    "simulate_growth",
    "simulate_ordinal",
    "simulate_two_level",
]
