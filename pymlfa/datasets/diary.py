"""A simulated daily diary, for dynamic models."""

import numpy as np
import pandas as pd

from pymlfa.arguments import Seed, count, generator
from pymlfa.errors import ModelError
from pymlfa.studies.simulate import simulate

_MODEL = """
level: 1
    stress ~ rv("a")*lag(stress) + 0*lag(mood)
    mood ~ rv("b")*lag(mood) + rv("c")*lag(stress)
    stress ~~ 1*stress + -0.3*mood
    mood ~~ 1*mood
level: 2
    stress ~ 3*1 + 0.4*neuroticism
    mood ~ 5*1
    stress ~~ 0.5*stress + -0.2*mood
    mood ~~ 0.5*mood
    a ~ 0.4*1; a ~~ 0.0225*a
    b ~ 0.3*1; b ~~ 0.0225*b
    c ~ -0.2*1; c ~~ 0.01*c
"""


def simulate_diary(
    persons: int = 100, days: int = 30, *, missed: float = 0.1, random_seed: Seed = None
) -> pd.DataFrame:
    """Simulate daily stress and mood, in which stress lowers the next day's mood.

    The autoregressions are 0.4 for stress and 0.3 for mood, each with an sd of 0.15 between
    persons. The effect of stress on the next day's mood is -0.2, with an sd of 0.1.

    Parameters
    ----------
    persons : int, default 100
    days : int, default 30
    missed : float, default 0.1
        The probability that a day is missed, and so has no row.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    pandas.DataFrame
        The columns ``person``, ``day``, ``stress``, ``mood`` and the trait ``neuroticism``.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> mlfa.datasets.simulate_diary(10, 7, missed=0, random_seed=1).shape
    (70, 5)
    """
    if not 0 <= missed < 1:
        raise ModelError(f"missed must be at least 0 and below 1, not {missed!r}.")
    rng, sizes = generator(random_seed), {"person": count(persons, "persons", 2)}
    diary = simulate(
        _MODEL, cluster=sizes, cluster_size=count(days, "days", 2), time="day", random_seed=rng
    )
    return diary[np.less_equal(missed, rng.random(len(diary)))].reset_index(drop=True)
