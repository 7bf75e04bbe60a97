"""Data simulated like the class-size study in chapter 1 of Goldstein et al. (2008)."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from pymlfa.arguments import Seed, count, flag, generator
from pymlfa.errors import ModelError

# The docstring of `simulate_pretests` describes the population that these values define.
_PRETEST_CORRELATION = 0.75
_BETWEEN_SHARE = 0.15
_SIZE_MEAN, _SIZE_SD = -4.3, 3.9
# The log odds of free meals give a prevalence of 0.25.
_MEALS_LOGIT, _MEALS_SD, _MEALS_VARIANCE = -1.244, 0.8, 0.25 * 0.75
# The difference that free meals make to a true pretest, in its standard deviations.
_MEALS_GAP = -0.5


def simulate_pretests(
    pupils: int = 4625,
    classes: int = 248,
    *,
    reliability: float = 0.9,
    error_corr: float = 0.0,
    misclassification: ArrayLike = ((0.98, 0.02), (0.6, 0.4)),
    response_reliability: float = 1.0,
    coefficients: ArrayLike = (-0.229, -0.068, 0.378, 0.408, -0.058),
    variances: ArrayLike = (0.260, 0.351),
    true_values: bool = False,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate a study of class size whose pretests and free meals are measured with error.

    The observed pretests have variance 1 and correlate 0.75. A quarter of the pupils truly have
    free meals, more in some classes than in others, and their true pretests are half a true sd
    lower. Of the pretests' other true variance, 15% lies between classes. The defaults are the
    fourth column of Table 6 in Goldstein et al. (2008, chapter 1).

    Parameters
    ----------
    pupils : int, default 4625
    classes : int, default 248
    reliability : float, default 0.9
        Of both pretests.
    error_corr : float, default 0
        The correlation of their errors.
    misclassification : array, default ((0.98, 0.02), (0.6, 0.4))
        Of free meals, with a row for each true category.
    response_reliability : float, default 1
    coefficients : array
        The intercept, then the slopes of class size, true maths, true literacy and true free meals.
    variances : array
        Of the post-test's residuals, between and within the classes.
    true_values : bool, default False
        Add the true values, as columns that end in ``_true``.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    pandas.DataFrame
        With ``classroom``, ``posttest``, ``class_size`` (from 30), ``maths``, ``literacy`` and
        ``free_meals``.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.simulate_pretests(random_seed=1)
    >>> print(round(pupils["maths"].corr(pupils["literacy"]), 2))
    0.75
    """
    rng, classes = generator(random_seed), count(classes, "classes")
    classroom = np.arange(count(pupils, "pupils", classes)) * classes // pupils
    if not (0 < reliability <= 1 and 0 < response_reliability <= 1 and -1 < error_corr < 1):
        raise ModelError("A reliability must lie in (0, 1], and error_corr between -1 and 1.")
    if (
        np.shape(coefficients) != (5,)
        or np.shape(variances) != (2,)
        or np.asarray(variances).min() < 0
    ):
        raise ModelError("coefficients must be five numbers, and variances two of at least 0.")
    matrix = np.asarray(misclassification, dtype=np.float64)
    if matrix.shape != (2, 2) or (matrix < 0).any() or not np.allclose(matrix.sum(axis=1), 1):
        raise ModelError(
            "misclassification must be two rows of two probabilities, each summing to 1."
        )
    # In units of a true pretest's variance: what free meals explain, and the remaining covariance.
    explained = _MEALS_GAP**2 * _MEALS_VARIANCE
    covariance = (_PRETEST_CORRELATION - error_corr * (1 - reliability)) / reliability - explained
    if abs(covariance) >= 1 - explained:
        raise ModelError("No true pretests have these errors. Raise reliability or error_corr.")

    def pairs(correlation: float, size: int) -> np.ndarray:
        """Draw `size` pairs of standard normal variables with this correlation."""
        root = np.linalg.cholesky([[1, correlation], [correlation, 1]])
        return rng.standard_normal((size, 2)) @ root.T

    size = np.round(rng.normal(_SIZE_MEAN, _SIZE_SD, classes))[classroom]
    meals = 1 * (
        rng.random(pupils) < special.expit(rng.normal(_MEALS_LOGIT, _MEALS_SD, classes))[classroom]
    )
    residuals = _BETWEEN_SHARE**0.5 * pairs(covariance / (1 - explained), classes)[classroom]
    residuals += (1 - _BETWEEN_SHARE) ** 0.5 * pairs(covariance / (1 - explained), pupils)
    true = reliability**0.5 * (
        _MEALS_GAP * (meals[:, None] - 0.25) + (1 - explained) ** 0.5 * residuals
    )
    between, within = np.sqrt(np.asarray(variances, dtype=np.float64))
    score = np.column_stack([np.ones(pupils), size, true, meals]) @ np.asarray(coefficients)
    score += rng.normal(0, between, classes)[classroom] + rng.normal(0, within, pupils)
    truths = {"posttest": score, "maths": true[:, 0], "literacy": true[:, 1], "free_meals": meals}
    observed = true + (1 - reliability) ** 0.5 * pairs(error_corr, pupils)
    return pd.DataFrame(
        {
            "classroom": classroom + 1,
            "posttest": rng.normal(score, score.std() * (1 / response_reliability - 1) ** 0.5),
            "class_size": size,
            "maths": observed[:, 0],
            "literacy": observed[:, 1],
            "free_meals": 1 * (rng.random(pupils) < matrix[meals, 1]),
        }
        | (
            {f"{x}_true": values for x, values in truths.items()}
            if flag(true_values, "true_values")
            else {}
        )
    )
