"""The data as the kernels read them, and the way back from latent normals to responses."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from pymlfa.engines.gibbs.structure import Parameters, Structure
from pymlfa.kernels.gibbs.records import MISSING, Clusters, Gaps, Level, State, Sums
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.kernels.pack import index_table
from pymlfa.kernels.simd.vectors import LANES
from pymlfa.numerics.row_reduction import distinct_patterns

# Rows are grouped by pattern only inside stretches that fit in the cache.
_STRETCH = 4096


class Layout:
    """For all the rows, or for those of some whole clusters. `fixed` is each item's fixed cut."""

    def __init__(
        self, structure: Structure, rows: Ints | None = None, fixed: Mapping[str, int] | None = None
    ) -> None:
        self.structure, self.data, self.table = structure, structure.seen.data, structure.seen.table
        self.fixed, self.top = fixed or {}, structure.seen.top
        rows = np.arange(self.data.size) if rows is None else rows
        labels = self.data.clusters[0].codes[rows] if self.top else 0 * rows
        order = np.argsort(labels, kind="stable")
        _, firsts, self.owners = np.unique(labels[order], return_index=True, return_inverse=True)
        self.units = rows[order], rows[order][firsts]
        """A row of the data for each unit of each level."""
        self.bounds = np.r_[firsts, len(rows)]
        self.levels = self._level(0), self._level(1)

    def _level(self, level: int) -> Level:
        structure, table, units = self.structure, self.table, self.units[level]
        columns, designs = structure.columns[level], structure.designs(level)
        codes = np.full((len(columns), len(units)), MISSING, dtype=np.uint8)
        ordinals, nominals = [], []
        for _, column, name in (own for own in structure.responses if own[0] == level):
            values = self.data.values[name][units]
            own, (source,) = 0 * values, table.columns_of([name])
            if name in table.discrete:
                own, count = (
                    table.discrete[name].positions(values),
                    len(table.discrete[name].codes),
                )
                ordinals.append(
                    (column, structure.first_cuts[name], count, self.fixed.get(name, 0))
                )
            elif source in table.nominal:
                own = table.nominal[source].positions(
                    table.column_codes(self.data.values, source)[units]
                )
                latent_utilities = table.variables_of([source])
                nominals += [(column, len(latent_utilities))] * (name == latent_utilities[0])
            codes[column] = np.nan_to_num(own, nan=MISSING)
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
        return [level.ordinals[:, 0].copy() for level in self.levels]

    @cached_property
    def utility_columns(self) -> list[Ints]:
        spans = (level.nominals.tolist() for level in self.levels)
        return [np.array([a + k for a, n in own for k in range(n)], np.int64) for own in spans]

    def by_cluster(self, values: Reals) -> Reals:
        """Sums along the last axis."""
        return np.add.reduceat(values, self.bounds[:-1], axis=-1)

    @cached_property
    def clusters(self) -> Clusters:
        rows, padding = self.levels[0], ((0, 0), (0, -len(self.units[1]) % LANES))
        grams = np.concatenate([self.by_cluster(own * rows.design) for own in rows.design])
        seen = self.by_cluster((rows.codes != MISSING).astype(np.float64)) > 0
        return Clusters(self.bounds, np.pad(grams, padding), np.pad(1.0 * seen, padding))

    @cached_property
    def sums(self) -> Sums:
        """Room to work in."""
        shape = (len(self.levels[0].design) * len(self.clusters.seen), self.clusters.seen.shape[1])
        return Sums(np.zeros(shape), np.zeros(shape))

    @cached_property
    def gaps(self) -> Gaps:
        missing = (self.levels[0].codes == MISSING).T
        patterns, pattern_of = distinct_patterns(np.ascontiguousarray(missing))
        rows = np.flatnonzero(missing.any(axis=1))
        rows = rows[np.lexsort((pattern_of[rows], rows // _STRETCH))]
        columns = np.c_[patterns.sum(axis=1), np.argsort(patterns == 0, axis=1, kind="stable")]
        return Gaps(rows, pattern_of[rows].astype(np.int64), np.array(columns, np.int64, order="C"))

    @cached_property
    def missing_cells(self) -> int:
        return int((self.levels[0].codes == MISSING).sum())

    @cached_property
    def numbers(self) -> list[Reals]:
        """For each level, columns x units: the observed Gaussian values, and NaN elsewhere."""
        found = [np.full(level.codes.shape, np.nan) for level in self.levels]
        for level, column, name in self.structure.responses:
            if self.table.is_gaussian(name):
                found[level][column] = self.data.values[name][self.units[level]]
        return found

    def means(self, level: int, coefficients: Reals, effects: Reals) -> Reals:
        """Columns x units."""
        own = self.levels[level]
        weights = np.zeros((len(own.codes), len(own.design)))
        weights[own.terms[:, 1], own.terms[:, 2]] = coefficients[own.terms[:, 0]]
        found = weights @ own.design
        for (column, row), values in zip(own.effects.tolist(), effects, strict=False):
            found[column] += own.design[row] * values[self.owners]
        return found

    def state(self, parameters: Parameters, near: State | None = None) -> State:
        """That reproduces the observed numbers. The other residuals are 0, or those of `near`."""
        found = [np.zeros(own.shape) for own in self.numbers] if near is None else list(near[4:])
        for level in (1, 0):
            implied = self.numbers[level] - self.means(level, parameters[0], found[1])
            found[level] = np.where(np.isnan(implied), found[level], implied)
        return State(*parameters, *found)

    def simulated(
        self, parameters: Parameters, rng: np.random.Generator, effects: Reals | None = None
    ) -> State:
        """New rows, in new clusters unless `effects` are given."""
        found = [
            np.linalg.cholesky(covariance) @ rng.standard_normal(level.codes.shape)
            for covariance, level in zip(parameters[2:], self.levels, strict=True)
        ]
        return State(*parameters, found[0], found[1] if effects is None else effects)

    def responses(self, state: State) -> Reals:
        """Laid out like the model's own responses, but in the order of `units`."""
        names, table = self.structure.seen.response_names, self.table
        found = np.empty((len(names), len(self.owners)))
        for k, level in enumerate(self.levels[: self.top + 1]):
            values = self.means(k, state.coefficients, state.effects) + state[4 + k]
            for column, first, count, _ in level.ordinals.tolist():
                passed = np.searchsorted(state.cuts[first + 1 : first + count], values[column])
                values[column] = np.array(table.discrete[self.structure.columns[k][column]].codes)[
                    passed
                ]
            for first, count in level.nominals.tolist():
                own = values[first : first + count]
                own[:] = (own == own.max(axis=0)) & (own > 0)
            for _, column, name in (own for own in self.structure.responses if own[0] == k):
                found[names.index(name)] = values[column, self.owners] if k else values[column]
        return found.T

    def in_data_order(self, by_unit: Reals) -> Reals:
        found = np.empty_like(by_unit)
        found[self.units[0]] = by_unit
        return found
