"""Simulated data for examples, tests and benchmarks."""

import math

import numpy as np
import pandas as pd

from pymlfa.arguments import Seed, count, generator
from pymlfa.errors import ModelError
from pymlfa.studies.simulate import simulate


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
        The probability that each score is missing, completely at random.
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
    names, rng = _items("y", items, missing), generator(random_seed)
    design = _schools(clusters, cluster_size)
    design["girl"] = rng.integers(0, 2, len(design))
    within = [
        f"f{2 * k // items} =~ 0.8*{x}; {x} ~ 0.2*girl; {x} ~~ 0.36*{x}"
        for k, x in enumerate(names)
    ]
    if items > 1:
        within.append("f0 ~~ 0.5*f1")
    return simulate(
        _two_levels(within, names), data=design, cluster="school", missing=missing, random_seed=rng
    )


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
        The probability that each score is missing, completely at random.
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
    names = _items("t", waves, missing, "waves")
    lines = [f"i =~ 1*{x}; s =~ {time}*{x}; {x} ~~ 0.49*{x}" for time, x in enumerate(names)]
    lines += ["i ~ 10*1; s ~ 1*1; s ~~ 0.25*s + 0.15*i"]
    return simulate(lines, count(persons, "persons"), missing=missing, random_seed=random_seed)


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
        The probability that each answer is missing, completely at random.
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
    names, design = _items("u", items, missing), _schools(clusters, cluster_size)
    within = [f"f =~ 1*{x}; {x} | -2*t1 + -0.7*t2 + 0.7*t3 + 2*t4" for x in names]
    return simulate(
        _two_levels(within, names),
        data=design,
        cluster="school",
        missing=missing,
        random_seed=random_seed,
    )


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
    rater, target = np.divmod(np.arange(count(clusters, "clusters") ** 2), clusters)
    names, lines = _items("y", 5), []
    for level, loading, variance in (("within", 1.5, 1.2), ("rater", 0.8, 0.5), ("target", 1, 1.5)):
        lines += [f"level: {level}", *(f"f =~ {loading}*{x}; {x} ~~ {variance}*{x}" for x in names)]
    lines += [f"{x} ~ 2.2*1" for x in names]
    design = pd.DataFrame({"rater": rater + 1, "target": target + 1})
    return simulate(lines, data=design, cluster=list(design), random_seed=random_seed)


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
    rng, names, rows = generator(random_seed), _items("y", 5), np.arange(count(pupils, "pupils"))
    design = pd.DataFrame(
        {
            "school": 1 + rows % count(schools, "schools"),
            "neighbourhood": 1 + rng.permutation(rows) % count(neighbourhoods, "neighbourhoods"),
        }
    )
    lines = ["level: within", *(f"f =~ {0.8 - k / 10:.1f}*{x}" for k, x in enumerate(names))]
    for level, loading in (("school", 0.5), ("neighbourhood", 0.4)):
        lines += [f"level: {level}", *(f"f =~ {loading}*{x}; {x} ~~ 0*{x}" for x in names)]
    lines += [f"{x} ~ {math.log(1 + k / 2)}*1" for k, x in enumerate(names)]
    return simulate(lines, data=design, cluster=list(design), family="poisson", random_seed=rng)


def _items(prefix: str, items: int, missing: float = 0.0, argument: str = "items") -> list[str]:
    """Return the items' names, after checking their number and the share of missing values."""
    if not 0 <= missing < 1:
        raise ModelError(f"missing must be at least 0 and below 1, not {missing!r}.")
    return [f"{prefix}{k + 1}" for k in range(count(items, argument))]


def _schools(clusters: int, size: int) -> pd.DataFrame:
    """Return a frame whose `school` column has `size` rows for each cluster."""
    labels = 1 + np.arange(count(clusters, "clusters"))
    return pd.DataFrame({"school": np.repeat(labels, count(size, "cluster_size"))})


def _two_levels(within: list[str], names: list[str]) -> list[str]:
    """Return the model's lines: `within`, and one factor between the schools."""
    return ["level: 1", *within, "level: 2", *(f"g =~ 0.5*{x}; {x} ~~ 0.04*{x}" for x in names)]
