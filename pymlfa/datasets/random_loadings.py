"""Data simulated from the estimates that Asparouhov and Muthen (2012) publish.

These follow the paper's equations and do not call `simulate`. They serve to test the random
loadings of the model syntax, so they must not depend on how that syntax is interpreted.
"""

import numpy as np
import pandas as pd

from pymlfa.arguments import Seed, count, generator

COUNTRY_ITEMS = pd.DataFrame(
    {
        "discrimination": [0.732, 1.032, 0.635, 0.624, 0.528, 0.347, 0.625, 0.619],
        "discrimination_sd": [0.065, 0.180, 0.066, 0.083, 0.111, 0.144, 0.058, 0.092],
        "on_ability": [-0.148, 0.373, -0.027, 0.101, -0.009, -0.046, -0.024, -0.103],
        "difficulty": [-0.581, 0.121, -0.056, -0.405, -0.037, -1.554, -0.808, -0.969],
        "difficulty_sd": [0.236, 0.265, 0.189, 0.189, 0.130, 0.194, 0.171, 0.093],
    },
    index=[f"u{k}" for k in range(1, 9)],
)
"""Their Tables 13 and 14."""

MOOD_ITEMS = pd.DataFrame(
    [
        (0.444, 0.261, 1.505, 0.287, 0.045),
        (0.628, 0.377, 1.524, 0.482, 0.080),
        (0.331, 0.556, 1.209, 0.057, 0.025),
        (0.343, 0.553, 1.301, 0.097, 0.030),
        (0.304, 0.483, 1.094, 0.017, 0.053),
        (0.477, 0.471, 1.489, 0.188, 0.055),
        (0.328, 0.506, 1.450, 0.255, 0.025),
        (0.297, 0.516, 1.312, 0.207, 0.018),
        (0.313, 0.386, 1.207, 0.083, 0.049),
        (0.213, 0.401, 1.147, 0.103, 0.066),
        (0.301, 0.495, 1.412, 0.272, 0.024),
        (0.291, 0.402, 1.168, 0.072, 0.048),
        (0.466, 0.443, 1.638, 0.328, 0.041),
        (0.167, 0.339, 1.110, 0.091, 0.081),
        (0.511, 0.471, 1.537, 0.528, 0.077),
        (0.382, 0.330, 1.517, 0.430, 0.044),
        (0.185, 0.386, 1.150, 0.130, 0.066),
        (0.187, 0.325, 1.015, 0.002, 0.092),
        (0.131, 0.354, 0.982, 0.007, 0.105),
        (0.269, 0.476, 1.101, 0.038, 0.095),
        (0.167, 0.379, 1.004, 0.006, 0.096),
    ],
    index=[f"y{k}" for k in range(1, 22)],
    columns=["residual", "loading", "intercept", "intercept_variance", "loading_variance"],
)
"""Their Table 20."""

WAVE_ITEMS = pd.DataFrame(
    {
        "threshold": [-0.87, -0.83, 1.00, 1.45, -0.09, 0.90, 0.28, 0.15, -0.51],
        "wave_variance": [0.12, 0.05, 0.11, 0.17, 0.06, 0.16, 0.09, 0.01, 0.08],
        "pupil_variance": [0.15, 0.16, 0.02, 0.10, 0.24, 0.08, 0.16, 0.13, 0.20],
        "loading": [0.70, 0.97, 1.31, 0.97, 0.90, 1.03, 1.01, 0.91, 0.94],
        "loading_variance": [0.03, 0.09, 0.22, 0.12, 0.03, 0.10, 0.06, 0.06, 0.07],
    },
    index=[f"u{k}" for k in range(1, 10)],
)
"""Their Table 21."""


def _first_items(table: pd.DataFrame, items: object) -> tuple[list[str], np.ndarray]:
    """Return the names of `items` items, and their parameters with a row for each table column.

    If there are more items than the table has, its rows are reused from the first.
    """
    rows = np.arange(count(items, "items"))
    return [f"{table.index[0][0]}{k + 1}" for k in rows], table.to_numpy()[rows % len(table)].T


def simulate_countries(
    pupils: int = 9796, countries: int = 40, items: int = 8, *, random_seed: Seed = None
) -> pd.DataFrame:
    """Simulate binary test items whose parameters differ by country.

    It is model M6 of Asparouhov and Muthen (2012), with the PISA estimates of their Tables 13 and
    14. Mean ability has sd 0.497 over countries, and the term that changes the variance
    of ability has sd 0.063.

    Parameters
    ----------
    pupils, countries, items : int
        Their numbers. The countries are of equal size, as far as can be.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    pandas.DataFrame
        ``country``, and the items ``u1``, ``u2`` and so on, as 0 and 1.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> mlfa.datasets.simulate_countries(random_seed=1).shape
    (9796, 9)
    """
    names, (slope, slope_sd, on_ability, difficulty, difficulty_sd) = _first_items(
        COUNTRY_ITEMS, items
    )
    rng, size = generator(random_seed), (count(countries, "countries"), len(names))
    country = np.arange(count(pupils, "pupils")) * countries // pupils
    mean_ability, spread = rng.normal(0, [0.497, 0.063], (countries, 2)).T
    slopes = slope + on_ability * mean_ability[:, None] + rng.normal(0, slope_sd, size)
    shifts = slope * mean_ability[:, None] - rng.normal(difficulty, difficulty_sd, size)
    pupil_ability = rng.normal(0, np.sqrt(0.51 + (0.7 + spread[country]) ** 2))
    latent = (
        slopes[country] * pupil_ability[:, None]
        + shifts[country]
        + rng.normal(size=(pupils, len(names)))
    )
    return pd.DataFrame(
        {"country": country + 1, **dict(zip(names, 1 * (latent.T > 0), strict=True))}
    )


def simulate_random_items(
    persons: int = 500, items: int = 10, *, random_seed: Seed = None
) -> pd.DataFrame:
    """Simulate binary answers to items that are a sample of all possible ones.

    As in Table 16 of Asparouhov and Muthen (2012), discriminations have mean 0.752 and variance
    0.05, and difficulties mean 0.118 and variance 1.03. The link is probit.

    Parameters
    ----------
    persons, items : int
        Their numbers. Every person answers every item.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    pandas.DataFrame
        ``person``, ``item`` and ``correct``, with a row for each answer.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> list(mlfa.datasets.simulate_random_items(random_seed=1))
    ['person', 'item', 'correct']
    """
    rng = generator(random_seed)
    person, item = np.indices((count(persons, "persons"), count(items, "items"))).reshape(2, -1)
    slopes, difficulties = rng.normal([0.752, 0.118], np.sqrt([0.05, 1.03]), (items, 2)).T
    latent = slopes[item] * rng.normal(size=persons)[person] - difficulties[item]
    correct = 1 * (latent + rng.normal(size=len(item)) > 0)
    return pd.DataFrame({"person": person + 1, "item": item + 1, "correct": correct})


def simulate_moods(
    persons: int = 84,
    occasions: int | tuple[int, int] = (76, 186),
    items: int = 21,
    *,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate repeated mood ratings whose loadings differ by person.

    It is the individual differences factor analysis in Table 20 of Asparouhov and Muthen (2012).
    46 in 84 persons have borderline personality disorder, which adds 0.613 to the factor's mean and
    0.087 to its scale. Those two have residual variances 0.462 and 0.268.

    Parameters
    ----------
    persons, items : int
        Their numbers.
    occasions : int or pair of int, default (76, 186)
        The number for each person, or the fewest and the most.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    pandas.DataFrame
        ``person``, ``borderline``, and the items ``y1``, ``y2`` and so on.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> mlfa.datasets.simulate_moods(30, 20, items=4, random_seed=1).shape
    (600, 6)
    """
    names, (residual, loading, intercept, *variances) = _first_items(MOOD_ITEMS, items)
    ends = [
        count(x, "occasions") for x in (occasions if isinstance(occasions, tuple) else [occasions])
    ]
    rng, size = generator(random_seed), (count(persons, "persons"), len(names))
    borderline = 1 * (np.arange(persons) < persons * 46 / 84)
    mean = rng.normal(0.613 * borderline, 0.462**0.5)
    scale = rng.normal(1 + 0.087 * borderline, 0.268**0.5)
    intercepts = rng.normal(intercept, variances[0] ** 0.5, size)
    loadings = rng.normal(loading * scale[:, None], variances[1] ** 0.5, size)
    person = np.repeat(np.arange(persons), rng.integers(min(ends), max(ends) + 1, persons))
    factor = rng.normal(mean[person])
    ratings = rng.normal(intercepts[person] + loadings[person] * factor[:, None], residual**0.5)
    labels = {"person": person + 1, "borderline": borderline[person]}
    return pd.DataFrame(labels | dict(zip(names, ratings.T, strict=True)))


def simulate_waves(
    pupils: int = 1174, waves: int = 8, items: int = 9, *, random_seed: Seed = None
) -> pd.DataFrame:
    """Simulate binary ratings of pupils in waves, whose loadings and thresholds differ.

    It is equations 47 to 51 of Asparouhov and Muthen (2012) with their Table 21. The pupils'
    intercepts and slopes have mean 0 and variances 1.98 and 0.10. The term that changes the
    factor's variance by wave has variance 1.44.

    Parameters
    ----------
    pupils, waves, items : int
        Their numbers.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    pandas.DataFrame
        ``pupil``, ``wave``, ``time`` from 0, and the items ``u1``, ``u2`` and so on, as 0 and 1.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> mlfa.datasets.simulate_waves(100, 5, items=3, random_seed=1).shape
    (500, 6)
    """
    names, (threshold, wave_variance, pupil_variance, loading, loading_variance) = _first_items(
        WAVE_ITEMS, items
    )
    rng = generator(random_seed)
    pupil, wave = np.indices((count(pupils, "pupils"), count(waves, "waves"))).reshape(2, -1)
    start, slope = rng.normal(0, np.sqrt([1.98, 0.10]), (pupils, 2))[pupil].T
    sd = np.sqrt(0.51 + rng.normal(0.7, 1.2, waves) ** 2)
    factor = rng.normal(start + slope * wave, sd[wave])
    loadings = rng.normal(loading, loading_variance**0.5, (waves, len(names)))[wave]
    thresholds = rng.normal(threshold, wave_variance**0.5, (waves, len(names)))[wave]
    thresholds += rng.normal(0, pupil_variance**0.5, (pupils, len(names)))[pupil]
    ratings = 1 * (rng.normal(loadings * factor[:, None]) > thresholds)
    labels = {"pupil": pupil + 1, "wave": wave + 1, "time": wave}
    return pd.DataFrame(labels | dict(zip(names, ratings.T, strict=True)))
