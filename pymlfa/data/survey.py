"""Read a survey's weights, primary sampling units (PSUs) and strata.

The weights of the rows or clusters inside one cluster are scaled to a mean of 1, which is method A
of Asparouhov (2006). Those of the outermost level are scaled to a mean of 1 in each group. So the
weighted likelihood has about as much information as the sample's size suggests, whatever the units
of the weights.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymlfa.data.classifications import Classification, read_clusters
from pymlfa.data.columns import column, numbers, rows_named
from pymlfa.errors import DataError, UnsupportedError, listing
from pymlfa.spec.survey import SurveyColumns


@dataclass(frozen=True)
class Survey:
    """A sample's design. A unit is a row at level 0, and a cluster at any higher level."""

    conditional_weights: tuple[NDArray[np.float64], ...]
    """By level, for each row, the scaled weight of its unit given the enclosing cluster."""
    psus: NDArray[np.intp]
    """The number of each row's PSU."""
    strata: NDArray[np.intp]
    """The number of each PSU's stratum."""

    @property
    def psu_count(self) -> int:
        return len(self.strata)

    def weights(self, level: int) -> NDArray[np.float64]:
        """Return for each row the weight of its unit at a level, times the enclosing units'."""
        return np.prod(self.conditional_weights[level:], axis=0)

    def covariance_of_total(self, by_psu: NDArray[np.float64]) -> NDArray[np.float64]:
        """Estimate the covariance of the column sums of a matrix with a row for each PSU.

        The PSUs count as drawn with replacement, and independently in each stratum.
        """
        deviations = self._deviations(by_psu)
        return deviations.T @ deviations

    def degrees_of_freedom(self, by_psu: NDArray[np.float64]) -> float:
        """Return the degrees of freedom of that estimate, which are at most the PSUs less strata.

        They are the harmonic mean over the columns of Satterthwaite's (1946) 2 v^2 / Var(v), for a
        column's estimated variance v. That is small where a few PSUs make up most of v.
        """
        squares, of_design = self._deviations(by_psu) ** 2, self.psu_count - self.strata.max() - 1
        squares = squares[:, squares.any(axis=0)]
        reciprocals = len(squares) * squares.var(axis=0) / (2 * squares.sum(axis=0) ** 2)
        return float(1 / max(reciprocals.mean() if reciprocals.size else 0.0, 1 / of_design))

    def _deviations(self, by_psu: NDArray[np.float64]) -> NDArray[np.float64]:
        """Centre the rows in each stratum of n PSUs, and multiply them by sqrt(n / (n - 1))."""
        sizes = np.bincount(self.strata)[self.strata, None]
        means = pd.DataFrame(by_psu).groupby(self.strata).transform("mean").to_numpy()
        return (by_psu - means) * np.sqrt(sizes / (sizes - 1))


def read_survey(
    frame: pd.DataFrame,
    columns: SurveyColumns,
    clusters: Sequence[Classification],
    groups: Classification | None,
) -> Survey:
    """Read and check the design. `clusters` are the model's, from the lowest level up."""
    for inner, outer in itertools.pairwise(clusters):
        if not inner.nested_in(outer):
            raise UnsupportedError(
                f"A survey design needs nested clusters, and {inner.name!r} and {outer.name!r} are "
                "crossed. Model one of them, or leave the design out."
            )
    rows = Classification("", np.arange(len(frame)), frame.index)
    everyone = Classification("", np.zeros(len(frame), dtype=np.intp), pd.Index([0]))
    levels = zip(columns.weights, [rows, *clusters], [*clusters, groups or everyone], strict=True)
    weights = tuple(_scaled_weights(frame, *level) for level in levels)
    return Survey(weights, *_psus_and_strata(frame, columns, clusters[-1] if clusters else rows))


def _scaled_weights(
    frame: pd.DataFrame, name: str, units: Classification, enclosing: Classification
) -> NDArray[np.float64]:
    """Return by row the weight of its unit, over the mean weight in the enclosing cluster."""
    if not name:
        return np.ones(len(frame))
    weights = numbers(column(frame, name))
    for fault, is_faulty, remedy in (
        ("missing", np.isnan(weights), "Fill it in, or remove those rows yourself."),
        ("negative", weights < 0, "If that is a code for a missing weight, remove those rows."),
        ("0", weights == 0, "Remove those rows yourself. For a subpopulation, use group=."),
    ):
        if is_faulty.any():
            raise DataError(
                f"The weight {name!r} is {fault} in {rows_named(frame.index, is_faulty)}. {remedy}"
            )
    if (differs := units.varies(weights)).any():
        raise DataError(
            f"The weight {name!r} is for the level of {units.name!r}, but takes different values "
            f"inside the clusters {listing(units.labels[differs])}. Give each cluster one weight."
        )
    owners = enclosing.codes[units.first_rows]
    means = np.bincount(owners, weights[units.first_rows]) / np.bincount(owners)
    return weights / means[enclosing.codes]


def _psus_and_strata(
    frame: pd.DataFrame, columns: SurveyColumns, outermost: Classification
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return each row's PSU and each PSU's stratum. `outermost` has the model's largest units."""
    strata = read_clusters(frame, columns.strata, None) if columns.strata else None
    if name := columns.psu or outermost.name:
        # Surveys often number the PSUs from 1 in every stratum.
        psus = read_clusters(frame, name, strata)
    else:
        psus = outermost
    if not outermost.nested_in(psus):
        split = outermost.labels[outermost.varies(psus.codes.astype(np.float64))]
        raise DataError(
            f"The clusters {listing(split)} of {outermost.name!r} lie in several PSUs or strata. "
            "A PSU must hold whole clusters: name the larger unit in psu=."
        )
    of_psus = strata.codes[psus.first_rows] if strata else np.zeros(psus.size, dtype=np.intp)
    if (is_single := np.bincount(of_psus) == 1).any():
        if strata is None:
            raise DataError(f"The data have only one PSU in {name!r}, which shows no variance.")
        raise DataError(
            f"The strata {listing(strata.labels[is_single])} of {strata.name!r} have only one PSU "
            "each, which shows no variance. Merge each with a similar stratum."
        )
    return psus.codes, of_psus
