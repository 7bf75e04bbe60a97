"""The arrays that the Gibbs kernels share, and the model that they describe.

The model is the latent normal one of Goldstein, Carpenter, Kenward and Levin (2009). Each level, of
the rows and of the clusters, has a vector of normal variables, here called its columns:

    column = coefficients * predictors + random effects * predictors + residual.

A Gaussian response is a column itself. A binary or ordinal response says between which two cuts,
or thresholds, its column lies. A nominal response has a column, a latent utility, for each category
but the reference. It takes the category with the largest, or the reference if all are negative.
The clusters' columns are the random effects, and then the columns of the clusters' own responses.

A unit is a row or a cluster. Units run along the last axis, and rows are sorted by cluster.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymlfa.kernels.jit import Ints, Reals

MISSING = 255
"""The largest code that fits in a byte."""


class Level(NamedTuple):
    """The data and the structure of one level."""

    codes: NDArray[np.uint8]
    """Columns x units: a category's position, 0 for an observed number, or `MISSING`."""
    ordinals: Ints
    """For each binary or ordinal response: its column, the position of its first cut, its number of
    categories, and the position of the cut that is fixed at 0."""
    nominals: Ints
    """For each nominal response: its first column and its number of latent utilities."""
    design: Reals
    """Predictors x units, with a predictor of ones for the intercepts."""
    terms: Ints
    """For each coefficient: its position, its column and its row of the design."""
    effects: Ints
    """For each random effect: the column that it enters, and its row of the design."""
    owners: Ints
    """Each row's cluster."""


class State(NamedTuple):
    """All the unknowns of a chain. The steps change these arrays in place."""

    coefficients: Reals
    cuts: Reals
    """For each binary or ordinal response in turn: -`FAR`, its thresholds, and `FAR`."""
    within: Reals
    """The covariance of the rows' residuals."""
    between: Reals
    """The covariance of the clusters' residuals."""
    residuals: Reals
    """The rows' columns x rows. A column's value is its mean plus this."""
    effects: Reals
    """The clusters' columns x clusters: the random effects, then the responses' residuals."""


class Gaps(NamedTuple):
    """The rows with missing cells. Those with the same pattern of them mostly stand together."""

    rows: Ints
    patterns: Ints
    """The pattern of each of those rows."""
    columns: Ints
    """For each pattern: the number of missing columns, and then those columns."""


class ImbalancedColumns(NamedTuple):
    """The rows' categorical columns whose latent normals say far more than their categories."""

    columns: Ints
    intercepts: Ints
    """The position of each one's intercept among the coefficients."""
    information: Reals
    """One plus the Fisher information that each one's categories hold about its mean."""


class Clusters(NamedTuple):
    """Fixed summaries of each cluster's rows. A model of one level has one cluster.

    The matrices have a column for each cluster, padded to whole SIMD vectors.
    """

    bounds: Ints
    """Each cluster's first row, then the number of rows."""
    grams: Reals
    """The sum of x_d x_e for the predictors d and e, in row d * predictors + e."""
    observed: Reals
    """For each of the rows' columns, 1 where the cluster has any observed value. Elsewhere a step
    holds the residuals and not the values, so that imputed cells do not hold the effects in place.
    """


class Sums(NamedTuple):
    """Sums by cluster that stand in for the rows' residuals while their means change.

    Both have a column for each cluster, and predictor d and column k in row d * columns + k.
    """

    products: Reals
    """The sum of the predictor times the column's current residuals."""
    changes: Reals
    """How far the cluster's coefficient has moved since `State.residuals` was written."""


class Shift(NamedTuple):
    """A way to move the coefficients, in which the clusters' columns make up for some of it."""

    order: Ints
    """The coefficients, those with a normal and so conjugate prior first."""
    conjugate: int
    """The number of those."""
    pairs: Ints
    """For each pair: one of the clusters' columns, and a coefficient that it makes up for."""
    weights: Reals
    """Pairs x clusters: how far that column falls when the coefficient rises by 1."""
    weight_products: Reals
    """Pairs x pairs: `weights` times its transpose."""
    gram: Reals
    """Coefficients x coefficients: the cross-products of the changes in the rows' means."""


class Priors(NamedTuple):
    """The priors of all parameters."""

    entries: Reals
    """A row for each prior, with the columns that `gibbs.priors` names."""
    locations: Ints
    """For each prior on a coefficient, a threshold or a gap between thresholds: its entry, a
    coefficient and its sign, a cut to add and a cut to subtract. -1 stands for none."""
    within: Ints
    between: Ints
    """The entry for each variance and correlation, or -1 where it is fixed or has a flat prior."""
