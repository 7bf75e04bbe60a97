"""A model's data as arrays of numbers, with the clusters and groups of the rows.

A *variable* is a column, a category's dummy, or a product of those. A *block* is one group at one
level, and its *units* are the group's rows at level 0 and its clusters above that.
"""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymlfa.data.classifications import Classification
from pymlfa.data.columns import column, indicator, numbers
from pymlfa.data.discrete import check_exposure, exposure_column, read_discrete, read_exposure
from pymlfa.data.series import Occasions
from pymlfa.data.survey import Survey
from pymlfa.errors import DataError, listing
from pymlfa.spec.table import BlockKey, Table

type Source = tuple[tuple[str, str | None], ...]
"""How a variable is made: a product of (column, category) pairs.

A category of None means the column itself, and any other that category's dummy.
"""

# With so many copies of a unit on average, rounding moves a mean by under 5% of its standard error.
_COPIES, _MOST_COPIES = 10, 100_000


@dataclass(frozen=True)
class Dataset:
    frame: pd.DataFrame
    """The columns that the model uses, with the user's dtypes, order and index."""
    sources: Mapping[str, Source]
    values: Mapping[str, NDArray[np.float64]]
    """Each variable, with an entry for each row. A cluster's value is repeated in all its rows."""
    clusters: tuple[Classification, ...]
    """One for each level above the rows."""
    groups: Classification | None
    """The grouping of a multiple-group model, or None."""
    exposures: Mapping[str, NDArray[np.float64]]
    """By row, the trials of each binomial response and the exposure of each count."""
    whole: pd.DataFrame
    """All the user's columns, so that imputed data sets can include the unmodelled ones."""
    gaps: Mapping[str, NDArray[np.bool_]]
    """The rows in which a covariate that moderates a path is missing, and its mean stands in."""
    survey: Survey | None = None
    occasions: Occasions | None = None

    @property
    def size(self) -> int:
        return len(self.frame)

    @property
    def checksum(self) -> int:
        """A CRC-32 of the values and the codes, in single precision so that machines agree."""
        labelled = [units.codes for units in (*self.clusters, self.groups) if units is not None]
        crc = 0
        shared = [x.ravel() for units in self.clusters for x in units.membership or ()]
        survey = self.survey
        of_survey = (*survey.conditional_weights, survey.psus, survey.strata) if survey else ()
        for values in (
            *self.values.values(),
            *self.exposures.values(),
            *labelled,
            *shared,
            *of_survey,
            *((self.occasions.series, self.occasions.steps) if self.occasions else ()),
        ):
            # Subtract the maximum, since a large offset would leave too few digits.
            centre = np.fmax.reduce(values)
            single = np.nan_to_num(np.r_[centre, values - centre], nan=np.inf).astype("<f4")
            crc = zlib.crc32(single.tobytes(), crc)
        return crc

    def units(self, block: BlockKey) -> NDArray[np.intp] | slice:
        """Return an index of the data's rows with one row for each unit of a block."""
        group, level = block
        if level:
            rows = self.clusters[level - 1].first_rows
            return rows if self.groups is None else rows[self.groups.codes[rows] == group]
        return slice(None) if self.groups is None else np.flatnonzero(self.groups.codes == group)

    def representative_units(self, block: BlockKey) -> NDArray[np.intp] | slice:
        """Return `units`, or under a survey a systematic resample of them, by their weights.

        Each unit is repeated in proportion to its weight, so plain moments over the resample are
        the weighted ones, up to rounding.
        """
        if self.survey is None:
            return self.units(block)
        units = np.arange(self.size)[self.units(block)]
        ends = np.cumsum(self.survey.weights(block[1])[units])
        if not len(units) or np.allclose(ends, ends[0] * np.arange(1, len(units) + 1)):
            return units
        count = max(len(units), min(_COPIES * len(units), _MOST_COPIES))
        return units[np.searchsorted(ends, (np.arange(count) + 0.5) * ends[-1] / count)]

    def columns_behind(self, name: str) -> list[str]:
        """Return a column of labels, or the parts of a name such as `school:classroom`."""
        return [name] if name in self.whole else name.split(":")

    def cluster_codes(self, block: BlockKey) -> NDArray[np.intp]:
        """Return, for each row of a group, its cluster's position among that group's clusters."""
        codes = self.clusters[block[1] - 1].codes[self.units((block[0], 0))]
        return np.unique(codes, return_inverse=True)[1]

    def enclosing_levels(self, level: int) -> list[int]:
        """Return the higher levels in which a level is nested. Crossed ones are left out."""
        clusters, higher = self.clusters, range(level + 1, len(self.clusters) + 1)
        return [k for k in higher if not level or clusters[level - 1].nested_in(clusters[k - 1])]

    def exposure(self, name: str) -> NDArray[np.float64]:
        """Return a response's trials or exposure in each row, or ones if it has none."""
        return self.exposures.get(name, np.broadcast_to(1.0, self.size))

    def lacks_moderator(self, name: str, table: Table) -> NDArray[np.bool_]:
        """Return a mask of the rows that lack a response's covariate, such as its wave's time."""
        moderators = {row.moderator for row in table.rows if row.moderator and row.effect == name}
        masks = [self.gaps[x] for x in moderators if x in self.gaps]
        return np.array([np.zeros(self.size, dtype=bool), *masks]).any(axis=0)

    def matrix(
        self, names: Sequence[str], block: BlockKey, representative: bool = False
    ) -> NDArray[np.float64]:
        """Return a matrix of the block's `units`, or its `representative_units`, x the names."""
        units = self.representative_units(block) if representative else self.units(block)
        count = self.size if isinstance(units, slice) else len(units)
        result = np.empty((count, len(names)), order="F")
        for position, name in enumerate(names):
            result[:, position] = self.values[name][units]
        return result

    def design(self, predictors: Sequence[str], block: BlockKey) -> NDArray[np.float64]:
        """Return a block's design matrix: a column of ones, then the predictors."""
        values = self.matrix(predictors, block)
        return np.column_stack([np.ones(len(values)), values])


def read_dataset(
    frame: pd.DataFrame,
    table: Table,
    sources: Mapping[str, Source],
    clusters: Sequence[Classification],
    groups: Classification | None,
) -> Dataset:
    """Read each variable in `sources` from the frame, at the lowest level that names it."""
    error_columns = table.measurement.error_columns if table.measurement else []
    gold_standards = table.measurement.gold_standards if table.measurement else {}
    table = table.of_columns
    lowest = {**dict.fromkeys(table.moderators, 0), **table.lowest_levels}
    # A cluster's value holds for the cluster inside a product too.
    level_of_part = {
        source[0]: lowest[name] for name, source in sources.items() if len(source) == 1
    }

    def at_level(name: str, values: NDArray[np.float64], level: int) -> NDArray[np.float64]:
        return spread(name, values, clusters[level - 1]) if level else values

    def read(name: str, category: str | None, level: int) -> NDArray[np.float64]:
        series = column(frame, name)
        if name in gold_standards:
            true = column(frame, gold_standards[name])
            if of_column := level or level_of_part.get((name, category), 0):
                true = true.groupby(clusters[of_column - 1].codes).transform("first")
            series = _with_true_values(series, true)
        if category is None and name in table.discrete:
            values = read_discrete(series, table.discrete[name])
        elif name in table.discrete and table.discrete[name].parts(name):
            values = read_discrete(series, table.discrete[name])
            values = 0 * values + (values == float(category or ""))
        elif name in table.nominal:
            response = table.nominal[name]
            codes = at_level(name, read_discrete(series, response), level)
            # 0 * NaN is NaN, which keeps a missing category missing in its dummy.
            return 0 * codes + (codes == response.codes[response.categories.index(category or "")])
        else:
            values = numbers(series) if category is None else indicator(series, category)
        return at_level(name, values, level or level_of_part.get((name, category), 0))

    used = [name for source in sources.values() for name, _ in source]
    used += [x for c in (*clusters, groups) if c is not None for x in c.columns] + error_columns
    used += [x for response in table.discrete.values() if (x := exposure_column(response))]
    for name in used:
        column(frame, name)
    whole, frame = frame, frame[list(dict.fromkeys(used))].copy()
    whole = whole.copy(deep=False)
    values, exposures = {}, {}
    for name, (first, *others) in sources.items():
        values[name] = read(*first, lowest[name])
        for other in others:
            values[name] = values[name] * read(*other, lowest[name])
    gaps = {
        x: mask for x in only_moderators(table) if (mask := _harmless_gaps(x, values, table)).any()
    }
    for name, mask in gaps.items():
        values[name] = np.where(mask, np.nanmean(values[name]), values[name])
    for name, response in table.discrete.items():
        if not response.categories:
            given = at_level(
                exposure_column(response), read_exposure(frame, response), lowest[name]
            )
            check_exposure(name, response, values[name], given, frame.index)
            exposures[name] = given
    return Dataset(frame, sources, values, tuple(clusters), groups, exposures, whole, gaps)


def _with_true_values(measured: pd.Series, true: pd.Series) -> pd.Series:
    """Put the true value in place of the measurement, in the rows of a validation subsample."""
    combined = measured.astype(object).mask(true.notna().to_numpy(), true.to_numpy(object))
    # A true value need not be whole where its measurements are, and 1.0 may stand for True.
    if measured.dtype.kind in "iufb":
        combined = combined.astype("Float64")
    return combined.astype(np.float64 if measured.dtype.kind in "iuf" else measured.dtype)


def only_moderators(table: Table) -> list[str]:
    """List the covariates that moderate a path and have no other part, such as a wave's times."""
    return [name for name in table.moderators if name not in table.lowest_levels]


def _harmless_gaps(
    moderator: str, values: Mapping[str, NDArray[np.float64]], table: Table
) -> NDArray[np.bool_]:
    """Find the rows that lack a covariate along with every response that it acts on.

    The likelihood of such a row does not depend on it, unless those responses cause others.
    """
    column = values[moderator]
    effects = {row.effect for row in table.rows if row.moderator == moderator}
    paths = (row for row in table.rows if (row.is_path or row.lag) and not row.absent)
    causes = {x for row in paths for x in row.causes}
    if np.isnan(column).all() or effects & causes or not effects <= set(values):
        return np.zeros(len(column), dtype=bool)
    return np.isnan([column, *(values[name] for name in effects)]).all(axis=0)


def spread(name: str, values: NDArray[np.float64], clusters: Classification) -> NDArray[np.float64]:
    """Copy each cluster's one observed value to all its rows. Refuse values that conflict."""
    conflicts = clusters.varies(values)
    if conflicts.any():
        raise DataError(
            f"{name!r} is named only at the level of {clusters.name!r}, but takes different "
            f"values inside the clusters {listing(clusters.labels[conflicts])}. Correct them, or "
            "move the variable to the within level. A numeric one may be named at both."
        )
    return clusters.one_value(values)[clusters.codes]
