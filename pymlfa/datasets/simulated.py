"""Simulated data for examples, tests and benchmarks."""

import numpy as np
import pandas as pd

from pymlfa.arguments import Seed, count, generator
from pymlfa.errors import ModelError


def simulate_two_level(
    clusters: int = 100,
    cluster_size: int = 20,
    items: int = 6,
    *,
    missing: float = 0.0,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate pupils in schools, with two factors within schools and one between.

    Within schools the first half of the items load 0.8 on one factor and the rest 0.8 on another.
    The factors correlate 0.5, and the residual variances are 0.36. Between schools every item
    loads 0.5 on one factor, with residual variance 0.04. All factors have variance 1, the
    intercepts are 0, and girls score 0.2 higher on every item.

    Parameters
    ----------
    clusters, cluster_size, items : int
        The numbers of schools, of pupils in each, and of items.
    missing : float, default 0
        The chance that each score is missing, completely at random.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    pandas.DataFrame
        ``school``, ``girl``, and the items ``y1``, ``y2`` and so on.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> mlfa.datasets.simulate_two_level(clusters=30, cluster_size=10, random_seed=1).shape
    (300, 8)
    """
    _check(missing, clusters=clusters, cluster_size=cluster_size, items=items)
    rng = generator(random_seed)
    school = np.repeat(np.arange(clusters), cluster_size)
    girl = rng.integers(0, 2, len(school))
    factors = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], len(school), method="cholesky")
    within = 0.8 * factors[:, (2 * np.arange(items)) // items]
    within += rng.normal(0, 0.6, within.shape)
    between = 0.5 * rng.normal(size=(clusters, 1)) + rng.normal(0, 0.2, (clusters, items))
    scores = _named(within + between[school] + 0.2 * girl[:, None], "y", missing, rng)
    return pd.DataFrame({"school": school + 1, "girl": girl, **scores})


def simulate_growth(
    persons: int = 300, waves: int = 4, *, missing: float = 0.0, random_seed: Seed = None
) -> pd.DataFrame:
    """Simulate linear growth over the times 0, 1, 2 and so on.

    The intercept has mean 10 and variance 1, the slope mean 1 and variance 0.25, and their
    covariance is 0.15. The residual variances are 0.49.

    Parameters
    ----------
    persons, waves : int
        The numbers of rows and of measurements.
    missing : float, default 0
        The chance that each score is missing, completely at random.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    pandas.DataFrame
        The scores ``t1``, ``t2`` and so on.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> list(mlfa.datasets.simulate_growth(waves=3, random_seed=1))
    ['t1', 't2', 't3']
    """
    _check(missing, persons=persons, waves=waves)
    rng = generator(random_seed)
    lines = rng.multivariate_normal([10, 1], [[1, 0.15], [0.15, 0.25]], persons, method="cholesky")
    scores = lines[:, :1] + lines[:, 1:] * np.arange(waves) + rng.normal(0, 0.7, (persons, waves))
    return pd.DataFrame(_named(scores, "t", missing, rng))


def _check(missing: float, **counts: int) -> None:
    for name, value in counts.items():
        count(value, name)
    if not 0 <= missing < 1:
        raise ModelError(f"missing must be at least 0 and below 1, not {missing!r}.")


def _named(
    scores: np.ndarray, prefix: str, missing: float, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    scores = np.where(rng.random(scores.shape) < missing, np.nan, scores)
    return {f"{prefix}{number}": column for number, column in enumerate(scores.T, start=1)}
