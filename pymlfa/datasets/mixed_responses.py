"""Data simulated from the estimates in chapter 3 of the REALCOM manual (Goldstein et al., 2008)."""

import numpy as np
import pandas as pd
from scipy import special

from pymlfa.arguments import Seed, count, generator, probability

# Their Table 1: the cubic in age, and the covariance of a child's intercept, slope and adult
# height.
_GROWTH_COEFFICIENTS = [153.05, 7.07, 0.294, -0.208]
_CHILD_COVARIANCE = [[55.77, 1.30, 50.01], [1.30, 0.53, 1.24], [50.01, 1.24, 69.42]]
# Their Table 5 without the post-test, in the order pretest, girl, free meals and class size. The
# two binary variables are on the scale of their latent normal variables.
_MEANS = np.array([0.0188, 0.0687, -1.0643, -4.2670])
_PUPIL_COVARIANCE = [[0.7702, -0.1230, -0.1939], [-0.1230, 1.0, 0.0067], [-0.1939, 0.0067, 1.0]]
_CLASS_COVARIANCE = [
    [0.1997, 0.0219, -0.1667, 0.1983],
    [0.0219, 0.0210, -0.0322, 0.0407],
    [-0.1667, -0.0322, 0.6169, -0.3327],
    [0.1983, 0.0407, -0.3327, 15.4836],
]


def simulate_heights(children: int = 108, *, random_seed: Seed = None) -> pd.DataFrame:
    """Simulate children's heights on two to six occasions, and their heights as adults.

    The values are those of Goldstein et al. (2008, chapter 3, Table 1). With age centred on 13,
    height is 153.05 + 7.07 age + 0.294 age^2 - 0.208 age^3 cm, with residual variance 3.21. Adult
    height has mean 174.70. The children's intercepts, slopes and adult heights have the variances
    55.77, 0.53 and 69.42, and in that order the covariances 1.30, 50.01 and 1.24.

    Parameters
    ----------
    children : int, default 108
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    pandas.DataFrame
        With ``child``, ``age``, ``age2``, ``age3``, ``height`` and ``adult_height``.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> mlfa.datasets.simulate_heights(random_seed=1)["child"].nunique()
    108
    """
    rng, children = generator(random_seed), count(children, "children")
    visits = np.argsort(rng.random((children, 6)), axis=1) < rng.integers(2, 7, (children, 1))
    child, visit = np.nonzero(visits)
    age = visit - 2.5 + rng.uniform(-0.3, 0.3, len(child))
    effects = rng.multivariate_normal(np.zeros(3), _CHILD_COVARIANCE, children, method="cholesky")[
        child
    ]
    height = (
        np.polynomial.polynomial.polyval(age, _GROWTH_COEFFICIENTS)
        + effects[:, 0]
        + effects[:, 1] * age
    )
    return pd.DataFrame({"child": child + 1, "age": age, "age2": age**2, "age3": age**3}).assign(
        height=rng.normal(height, 3.21**0.5), adult_height=174.70 + effects[:, 2]
    )


def simulate_class_sizes(
    pupils: int = 930, classes: int = 52, *, missing: float = 0.0, random_seed: Seed = None
) -> pd.DataFrame:
    """Simulate a study of class size, with values missing at random at both levels.

    The post-test is 0.097 - 0.021 class_size + 0.560 pretest - 0.047 girl - 0.186 free_meals, with
    the variances 0.122 between classes and 0.428 within (Goldstein et al., 2008, chapter 3, Table
    2). The predictors follow their Table 5. Class size is measured from 30.

    Parameters
    ----------
    pupils : int, default 930
    classes : int, default 52
    missing : float, default 0
        About this share of ``pretest``, ``free_meals`` and ``class_size`` is missing, more often
        where the post-test, or its class mean, is low.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same complete data, whatever `missing` is.

    Returns
    -------
    pandas.DataFrame
        With ``classroom``, ``posttest``, ``pretest``, ``girl``, ``free_meals`` and ``class_size``.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> mlfa.datasets.simulate_class_sizes(missing=0.2, random_seed=1).shape
    (930, 6)
    """
    rng, classes = generator(random_seed), count(classes, "classes")
    classroom = np.arange(count(pupils, "pupils", classes)) * classes // pupils
    values = rng.multivariate_normal(_MEANS, _CLASS_COVARIANCE, classes, method="cholesky")[
        classroom
    ]
    values[:, :3] += rng.multivariate_normal(
        np.zeros(3), _PUPIL_COVARIANCE, pupils, method="cholesky"
    )
    values[:, 1:3] = values[:, 1:3] > 0
    score = 0.097 + values @ [0.560, -0.047, -0.186, -0.021]
    score += rng.normal(0, 0.122**0.5, classes)[classroom] + rng.normal(0, 0.428**0.5, pupils)
    if missing:
        # The latent tendency to go missing has variance 2, half of it from the post-test.
        cut = 2**0.5 * special.ndtri(probability(missing, "missing"))
        means = np.bincount(classroom, score) / np.bincount(classroom)
        for column, cause in ((0, score), (2, score), (3, means)):
            lost = rng.normal((cause - cause.mean()) / (cause.std() or 1.0)) < cut
            values[lost[classroom] if cause is means else lost, column] = np.nan
    data = pd.DataFrame(values, columns=["pretest", "girl", "free_meals", "class_size"])
    return pd.concat([pd.DataFrame({"classroom": classroom + 1, "posttest": score}), data], axis=1)
