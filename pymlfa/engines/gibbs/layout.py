"""Arrange the data as the Gibbs kernels read them, and turn latent normals back into responses.

A column is one of a level's jointly normal variables: a Gaussian response, a latent normal behind a
categorical one, or a random effect. Its value is a regression on the predictors plus a residual
(`kernels.gibbs.records`). A unit is a row, at level 0, or a cluster, at level 1. A model of one
level has a single cluster without columns.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from pymlfa.engines.gibbs.structure import Parameters, Structure
from pymlfa.kernels.gibbs.records import MISSING, Clusters, Gaps, Level, State, Sums
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.kernels.pack import index_table
from pymlfa.kernels.simd.vectors import LANES
from pymlfa.numerics.row_reduction import distinct_patterns

# Rows are grouped by pattern only inside runs of this many, which fit in the cache.
_RUN_LENGTH = 4096


class Layout:
    """The kernels' arrays for all the data, or for the `rows` of some whole clusters.

    `fixed` gives the position of each binary or ordinal response's cut that stays at 0.
    """

    def __init__(
        self, structure: Structure, rows: Ints | None = None, fixed: Mapping[str, int] | None = None
    ) -> None:
        self.structure, self.data, self.table = (
            structure,
            structure.observations.data,
            structure.observations.table,
        )
        self.fixed, self.top = fixed or {}, structure.observations.top
        rows = np.arange(self.data.size) if rows is None else rows
        labels = self.data.clusters[0].codes[rows] if self.top else np.zeros_like(rows)
        order = np.argsort(labels, kind="stable")
        _, firsts, self.owners = np.unique(labels[order], return_index=True, return_inverse=True)
        self.units = rows[order], rows[order][firsts]
        """For each level, a row of the data for each unit. The rows are sorted by cluster."""
        self.bounds = np.r_[firsts, len(rows)]
        """Each cluster's first unit of level 0, then the number of those."""
        self.levels = self._level(0), self._level(1)

    def _responses(self, level: int) -> list[tuple[int, str]]:
        """Return the column and the name of each of a level's responses."""
        return [(column, name) for k, column, name in self.structure.responses if k == level]

    def _level(self, level: int) -> Level:
        """Build one level's category codes and design, and the positions of its coefficients."""
        structure, table, units = self.structure, self.table, self.units[level]
        columns, designs = structure.columns[level], structure.designs(level)
        codes = np.full((len(columns), len(units)), MISSING, dtype=np.uint8)
        ordinals, nominals = [], []
        for column, name in self._responses(level):
            values = self.data.values[name][units]
            (source,) = table.columns_of([name])
            column_codes = np.where(np.isnan(values), np.nan, 0.0)
            if name in table.discrete:
                column_codes = table.discrete[name].positions(values)
                count = len(table.discrete[name].codes)
                ordinals.append(
                    (column, structure.first_cuts[name], count, self.fixed.get(name, 0))
                )
            elif source in table.nominal:
                column_codes = table.nominal[source].positions(
                    table.column_codes(self.data.values, source)[units]
                )
                latent_utilities = table.variables_of([source])
                if name == latent_utilities[0]:
                    nominals.append((column, len(latent_utilities)))
            codes[column] = np.nan_to_num(column_codes, nan=MISSING)
        design = np.ones((len(designs), len(units)))
        for out, (predictor, centre) in zip(design, designs, strict=True):
            out[:] = self.data.values[predictor][units] - centre if predictor else 1.0
        entering = [] if level else structure.effects
        effects = [(columns.index(y), designs.index((x, 0.0))) for _, y, x in entering]
        return Level(
            codes,
            index_table(ordinals, 4),
            index_table(nominals, 2),
            design,
            structure.terms(level),
            index_table(effects, 2),
            self.owners,
        )

    @cached_property
    def ordinal_columns(self) -> list[Ints]:
        """For each level, the columns of the binary and ordinal responses."""
        return [level.ordinals[:, 0].copy() for level in self.levels]

    @cached_property
    def utility_columns(self) -> list[Ints]:
        """For each level, the columns of the nominal responses' latent utilities."""
        return [
            np.array([first + k for first, count in level.nominals for k in range(count)], np.int64)
            for level in self.levels
        ]

    def by_cluster(self, values: Reals) -> Reals:
        """Sum over each cluster's rows, along the last axis."""
        return np.add.reduceat(values, self.bounds[:-1], axis=-1)

    @cached_property
    def clusters(self) -> Clusters:
        """Each cluster's cross-products of the predictors, and the columns that it has observed."""
        rows, padding = self.levels[0], ((0, 0), (0, -len(self.units[1]) % LANES))
        grams = np.concatenate(
            [self.by_cluster(predictor * rows.design) for predictor in rows.design]
        )
        observed = self.by_cluster((rows.codes != MISSING).astype(np.float64)) > 0
        return Clusters(
            self.bounds, np.pad(grams, padding), np.pad(observed.astype(np.float64), padding)
        )

    @cached_property
    def sums(self) -> Sums:
        """Work space for the sums by cluster, which every sweep overwrites."""
        shape = (
            len(self.levels[0].design) * len(self.clusters.observed),
            self.clusters.observed.shape[1],
        )
        return Sums(np.zeros(shape), np.zeros(shape))

    @cached_property
    def gaps(self) -> Gaps:
        """The rows with missing cells, mostly sorted by their pattern."""
        missing = (self.levels[0].codes == MISSING).T
        patterns, pattern_of = distinct_patterns(np.ascontiguousarray(missing))
        rows = np.flatnonzero(missing.any(axis=1))
        rows = rows[np.lexsort((pattern_of[rows], rows // _RUN_LENGTH))]
        columns = np.c_[patterns.sum(axis=1), np.argsort(patterns == 0, axis=1, kind="stable")]
        return Gaps(rows, pattern_of[rows].astype(np.int64), np.array(columns, np.int64, order="C"))

    @cached_property
    def missing_cells(self) -> int:
        return int((self.levels[0].codes == MISSING).sum())

    @cached_property
    def numbers(self) -> list[Reals]:
        """For each level, columns x units: the observed Gaussian values, and NaN elsewhere."""
        numbers = [np.full(level.codes.shape, np.nan) for level in self.levels]
        for level, column, name in self.structure.responses:
            if self.table.is_gaussian(name):
                numbers[level][column] = self.data.values[name][self.units[level]]
        return numbers

    def means(self, level: int, coefficients: Reals, effects: Reals) -> Reals:
        """Return a level's means, columns x units, given the coefficients and the effects."""
        arrays = self.levels[level]
        weights = np.zeros((len(arrays.codes), len(arrays.design)))
        weights[arrays.terms[:, 1], arrays.terms[:, 2]] = coefficients[arrays.terms[:, 0]]
        means = weights @ arrays.design
        for (column, row), values in zip(arrays.effects.tolist(), effects, strict=False):
            means[column] += arrays.design[row] * values[self.owners]
        return means

    def state(self, parameters: Parameters, near: State | None = None) -> State:
        """Return a state with these parameters whose residuals reproduce the observed numbers.

        The residuals of missing and categorical cells are 0, or those of the state `near`.
        """
        residuals = (
            [np.zeros(numbers.shape) for numbers in self.numbers]
            if near is None
            else list(near[4:])
        )
        for level in (1, 0):
            implied = self.numbers[level] - self.means(level, parameters[0], residuals[1])
            residuals[level] = np.where(np.isnan(implied), residuals[level], implied)
        return State(*parameters, *residuals)

    def simulated(
        self, parameters: Parameters, rng: np.random.Generator, effects: Reals | None = None
    ) -> State:
        """Return a state with new random residuals, and new clusters unless `effects` are given."""
        residuals = [
            np.linalg.cholesky(covariance) @ rng.standard_normal(level.codes.shape)
            for covariance, level in zip(parameters[2:], self.levels, strict=True)
        ]
        return State(*parameters, residuals[0], residuals[1] if effects is None else effects)

    def responses(self, state: State) -> Reals:
        """Return the responses that a state implies, rows x responses, in the order of `units`.

        A nominal response has a dummy for each category but the reference.
        """
        names, table = self.structure.observations.response_names, self.table
        responses = np.empty((len(names), len(self.owners)))
        for k, level in enumerate(self.levels[: self.top + 1]):
            values = self.means(k, state.coefficients, state.effects) + state[4 + k]
            for column, first, count, _ in level.ordinals.tolist():
                passed = np.searchsorted(state.cuts[first + 1 : first + count], values[column])
                item = table.discrete[self.structure.columns[k][column]]
                values[column] = np.array(item.codes)[passed]
            for first, count in level.nominals.tolist():
                utilities = values[first : first + count]
                utilities[:] = (utilities == utilities.max(axis=0)) & (utilities > 0)
            for column, name in self._responses(k):
                responses[names.index(name)] = values[column, self.owners] if k else values[column]
        return responses.T

    def replicate(
        self, values: Reals, rng: np.random.Generator, effects: Reals | None = None
    ) -> Reals:
        """Draw new rows x responses under a table's values, in the order of the data."""
        state = self.simulated(self.structure.parameters(values), rng, effects)
        return self.in_data_order(self.responses(state))

    def in_data_order(self, by_unit: Reals) -> Reals:
        """Put the first axis, which is in the order of `units`, back into that of the data."""
        by_row = np.empty_like(by_unit)
        by_row[self.units[0]] = by_unit
        return by_row
