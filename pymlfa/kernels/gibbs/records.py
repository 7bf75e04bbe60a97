"""The arrays that these kernels share. Units run along the last axis, rows sorted by cluster.

A column is one normal variable of a level. The rows have a column for each response, or for each
indicant of a nominal one. The clusters have their random effects, and then their own responses.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymlfa.kernels.jit import Ints, Reals

MISSING = 255


class Level(NamedTuple):
    codes: NDArray[np.uint8]
    """Columns x units: a category's position, 0 for an observed number, or `MISSING`."""
    ordinals: Ints
    """For each binary or ordinal response: its column, first cut, categories, and fixed cut."""
    nominals: Ints
    """For each nominal response: its first column and its number of indicants."""
    design: Reals
    terms: Ints
    """For each coefficient: its position, its column and its row of the design."""
    effects: Ints
    """For each random effect: the column that it enters, and its row of the design."""
    owners: Ints
    """Each unit's cluster."""


class State(NamedTuple):
    coefficients: Reals
    cuts: Reals
    """Each item's thresholds, between -`FAR` and `FAR`."""
    within: Reals
    between: Reals
    residuals: Reals
    """Of the rows' columns. A column's value is its mean plus this."""
    effects: Reals
    """The same for the clusters' columns."""


class Gaps(NamedTuple):
    """The rows with missing cells. Those of one pattern stand together."""

    rows: Ints
    patterns: Ints
    columns: Ints
    """For each pattern: the number of missing columns, and then those."""


class Lopsided(NamedTuple):
    """The rows' categorical columns whose latent normals say far more than their categories."""

    columns: Ints
    intercepts: Ints
    information: Reals
    """That the categories have on the column's mean."""


class Clusters(NamedTuple):
    """Padded to whole vectors. A model of one level has one cluster, without effects."""

    bounds: Ints
    grams: Reals
    """The cross-products of the design's rows, a row for each pair."""
    seen: Reals
    """1 where a cluster has observed a column. Elsewhere the column's values follow their mean, so
    that imputed cells do not hold the effects in place."""


class Sums(NamedTuple):
    """What the rows say about their means. Both have a row for each design row and column."""

    products: Reals
    """Of the design and the residuals."""
    changes: Reals
    """How far each cluster's coefficients have moved since the residuals were written."""


class Shift(NamedTuple):
    """A way to move the coefficients, in which the clusters' columns make up for some of it."""

    order: Ints
    """The coefficients, those with a conjugate prior first."""
    conjugate: int
    pairs: Ints
    """A column of the clusters and a coefficient."""
    weights: Reals
    """For each pair and cluster, how far that column falls when the coefficient rises by 1."""
    weight_products: Reals
    gram: Reals
    """Of what is left of each coefficient's design in the rows."""


class Priors(NamedTuple):
    entries: Reals
    """A row for each prior, as `priors.log_prior` reads it."""
    locations: Ints
    """For a prior on coefficients or cuts: its entry, a coefficient and its sign, a cut to add and
    a cut to subtract. -1 stands for none."""
    within: Ints
    between: Ints
    """The entry for each variance and correlation, or -1 where it is fixed or flat."""
