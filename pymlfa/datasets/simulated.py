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


def simulate_ordinal(
    clusters: int = 100,
    cluster_size: int = 20,
    items: int = 6,
    *,
    missing: float = 0.0,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate five-point items in schools, with one factor within schools and one between.

    On the probit scale the items load 1 within schools. Between schools they load 0.5, with
    residual variance 0.04. The factors have variance 1. The thresholds are -2, -0.7, 0.7 and 2.

    Parameters
    ----------
    clusters, cluster_size, items : int
        The numbers of schools, of pupils in each, and of items.
    missing : float, default 0
        The chance that each answer is missing, completely at random.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    pandas.DataFrame
        ``school``, and the items ``u1``, ``u2`` and so on as ordered categories from 1 to 5.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> mlfa.datasets.simulate_ordinal(random_seed=1)["u1"].cat.categories.tolist()
    [1, 2, 3, 4, 5]
    """
    _check(missing, clusters=clusters, cluster_size=cluster_size, items=items)
    rng = generator(random_seed)
    school = np.repeat(np.arange(clusters), cluster_size)
    between = 0.5 * rng.normal(size=(clusters, 1)) + rng.normal(0, 0.2, (clusters, items))
    latent = (
        between[school] + rng.normal(size=(len(school), 1)) + rng.normal(size=(len(school), items))
    )
    answers = _named(np.searchsorted([-2, -0.7, 0.7, 2], latent), "u", missing, rng)
    ordered = {
        name: pd.Categorical.from_codes(
            np.nan_to_num(own, nan=-1).astype(int), range(1, 6), ordered=True
        )
        for name, own in answers.items()
    }
    return pd.DataFrame({"school": school + 1, **ordered})


def simulate_crossed(clusters: int = 30, *, random_seed: Seed = None) -> pd.DataFrame:
    """Simulate five scores for every pair of a rater and a target, with a factor at each level.

    This is the design of Asparouhov and Muthen (2012, section 2.1). The factors have variance 1 and
    the means are 2.2. The loadings and the residual variances are 1.5 and 1.2 for the rows, 0.8 and
    0.5 for the raters, and 1 and 1.5 for the targets.

    Parameters
    ----------
    clusters : int, default 30
        The number of raters, and of targets.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    pandas.DataFrame
        ``rater``, ``target``, and the scores ``y1`` to ``y5``.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> mlfa.datasets.simulate_crossed(10, random_seed=1).shape
    (100, 7)
    """
    rng = generator(random_seed)
    rater, target = np.divmod(np.arange(count(clusters, "clusters") ** 2), clusters)

    def level(units: int, loading: float, variance: float) -> np.ndarray:
        return loading * rng.normal(size=(units, 1)) + rng.normal(0, variance**0.5, (units, 5))

    scores = (
        level(len(rater), 1.5, 1.2)
        + level(clusters, 0.8, 0.5)[rater]
        + level(clusters, 1, 1.5)[target]
    )
    return pd.DataFrame(
        {"rater": rater + 1, "target": target + 1, **_named(2.2 + scores, "y", 0, rng)}
    )


def simulate_crossed_counts(
    pupils: int = 300, schools: int = 50, neighbourhoods: int = 30, *, random_seed: Seed = None
) -> pd.DataFrame:
    """Simulate five counts for pupils whose schools and neighbourhoods are crossed.

    On the log scale the items load 0.8, 0.7, 0.6, 0.5 and 0.4 on the pupil's factor, and all load
    0.5 on the school's and 0.4 on the neighbourhood's. The factors have variance 1, and the
    intercepts are the logs of 1, 1.5, 2, 2.5 and 3. Clusters are as equal in size as can be.

    Parameters
    ----------
    pupils, schools, neighbourhoods : int
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    pandas.DataFrame
        ``school``, ``neighbourhood``, and the counts ``y1`` to ``y5``.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> mlfa.datasets.simulate_crossed_counts(random_seed=1).shape
    (300, 7)
    """
    _check(0, pupils=pupils, schools=schools, neighbourhoods=neighbourhoods)
    rng = generator(random_seed)
    school, home = np.arange(pupils) % schools, rng.permutation(pupils) % neighbourhoods
    common = rng.normal(0, 0.5, schools)[school] + rng.normal(0, 0.4, neighbourhoods)[home]
    own = rng.normal(size=(pupils, 1)) * [0.8, 0.7, 0.6, 0.5, 0.4]
    counts = rng.poisson(np.exp(own + common[:, None]) * [1, 1.5, 2, 2.5, 3])
    columns = {f"y{number}": column for number, column in enumerate(counts.T, start=1)}
    return pd.DataFrame({"school": school + 1, "neighbourhood": home + 1, **columns})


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
