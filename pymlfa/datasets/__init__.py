"""One real data set, and simulators whose true values are stated."""

from pymlfa.datasets.bundled import holzinger_swineford
from pymlfa.datasets.diary import simulate_diary
from pymlfa.datasets.mixed_responses import simulate_class_sizes, simulate_heights
from pymlfa.datasets.pretests import simulate_pretests
from pymlfa.datasets.random_loadings import (
    simulate_countries,
    simulate_moods,
    simulate_random_items,
    simulate_waves,
)
from pymlfa.datasets.simulated import (
    simulate_crossed,
    simulate_crossed_counts,
    simulate_growth,
    simulate_ordinal,
    simulate_two_level,
)

__all__ = [
    "holzinger_swineford",
    "simulate_class_sizes",
    "simulate_countries",
    "simulate_crossed",
    "simulate_crossed_counts",
    "simulate_diary",
    "simulate_growth",
    "simulate_heights",
    "simulate_moods",
    "simulate_ordinal",
    "simulate_pretests",
    "simulate_random_items",
    "simulate_two_level",
    "simulate_waves",
]
