"""Divide rows with random coefficients or product terms into segments for the kernels.

A segment is a batch of units that the kernels compute together, `LANES` at a time. Where paths
differ between rows, the units cannot share one covariance matrix. Each segment then has a tape: a
recorded list of scalar operations from `row_algebra`, which the kernel runs for every unit. This
module decides which rows share a tape, and gathers the data that the tape reads.

A unit is one row. If all responses are Gaussian, it is a stratum: the rows that have the same
coefficients and the same missing responses, reduced to the R of their QR decomposition.
"""

from collections.abc import Callable, Hashable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np

from pymlfa.engines.gllamm.row_algebra import COUNT, COVARIATE, OBSERVED, RowAlgebra
from pymlfa.engines.gllamm.segments import LevelData, Segment
from pymlfa.engines.gllamm.structure import GroupStructure
from pymlfa.kernels.autodiff import slots as tape_slots
from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.kernels.pack import Slots
from pymlfa.kernels.simd.vectors import LANES
from pymlfa.numerics.row_reduction import distinct_patterns, row_keys
from pymlfa.numerics.tape_recorder import ONES, Recording

# A segment's registers and their gradients should stay in the processor's cache.
_MOST_NUMBERS = 24_000
# From this mean number of rows on, a cluster fills enough vectors to have segments of its own.
_LARGE_CLUSTER = 100
# 1, 2, 3, 4, 6, 8, 12, ...: few sizes need few tapes, and at most a third of a stratum is padding.
_STRATUM_SIZES = np.unique([size << shift for size in (1, 3) for shift in range(40)])


def row_data(
    structure: GroupStructure, wanted: list[int] | None = None, complete: bool = False
) -> LevelData:
    """Return the `LevelData` of a group's rows, with tapes if any path varies."""
    kind = VaryingRows if structure.observations.table.varying else LevelData
    return kind(structure, 0, wanted, complete)


class VaryingRows(LevelData):
    """The rows of a group whose paths vary, divided into segments with tapes.

    A Gaussian response with a unique residual, on which nothing else depends, may be missing in
    only some of a segment's units: the tape multiplies its contribution by a 0 or a 1. So only the
    other responses' missing-data patterns need separate tapes.
    """

    def __init__(self, structure: GroupStructure, *others: Any) -> None:
        super().__init__(structure, *others)
        self._algebra, self._recording = cache(partial(RowAlgebra, structure)), cache(self._record)
        self.names = [structure.name(0, k) for k in self.latent_basis.gaussian]
        self.has_unique_residual = np.array(
            [name in self._algebra(()).unique_variances for name in self.names], dtype=bool
        )
        self.missing = np.isnan(self.gaussian)

    def _patterns(self) -> Iterator[tuple[Ints, np.ndarray]]:
        """Yield the rows that can share a tape, and the mask of Gaussians that any of them has.

        Complete rows come first, and then they are sorted by cluster, from the coarsest level.
        """
        keys = [self.structure.codes[level][self.units] for level in self.structure.order[::-1]]
        units = self.units[np.lexsort([*keys, self.missing[self.units].any(axis=1)])]
        if len(units):
            masks, pattern = distinct_patterns(~self.missing[units] | self.has_unique_residual)
            for number, mask in enumerate(masks):
                members = units[pattern == number]
                yield members, mask & ~self.missing[members].all(axis=0)

    def variables(self, mask: np.ndarray) -> tuple[list[int], list[int], list[int]]:
        """Leave out the responses with a unique residual, which determine no other variable."""
        return super().variables(mask & ~self.has_unique_residual[: len(mask)])

    def _column(self, name: str, units: Ints) -> Reals:
        """Return a variable in these rows, with 0 where it is missing. "" is the constant."""
        if not name:
            return np.ones(units.shape)
        return np.nan_to_num(
            self.structure.observations.data.values[name][self.structure.rows[units]]
        )

    def _unit_keys(self, units: Ints) -> Reals:
        """Add the covariates that multiply a factor, since they change the row's loadings."""
        moderators = [
            self._column(name, units) for name in self.structure.observations.table.moderators
        ]
        return np.column_stack([super()._unit_keys(units), *moderators])

    def _record(
        self, observed: tuple[bool, ...], incomplete: bool, rows: int, one_cluster: tuple[int, ...]
    ) -> Recording:
        """Record a tape. The arguments are hashable, so that equal segments can share it."""
        mask = np.array(observed, dtype=bool)
        given, targets, pivots = self.variables(mask)
        gaussians = np.array(self.latent_basis.gaussian, dtype=int)[mask].tolist()
        return self._algebra(one_cluster).record(
            gaussians, incomplete, rows, targets, pivots[len(given) :], len(self.wanted)
        )

    def _recording_for(self, mask: np.ndarray, units: Ints, rows: int) -> Recording:
        """Return the tape for units that start at these rows of the data and have `rows` of R."""
        codes = self.structure.codes
        one_cluster = [k for k in range(1, len(codes)) if rows == 1 and not np.ptp(codes[k][units])]
        incomplete = bool(self.missing[units][:, mask].any())
        return self._recording(tuple(mask), incomplete, rows, tuple(one_cluster))

    def _batches(self, units: Ints) -> list[Ints]:
        """Split also between large clusters, whose coefficients are then computed only once."""
        codes = self.structure.codes[self.structure.order[0]][units]
        runs = np.split(units, np.flatnonzero(np.diff(codes)) + 1)
        large = len(units) >= _LARGE_CLUSTER * len(runs)
        return [batch for run in (runs if large else [units]) for batch in super()._batches(run)]

    def _tape_inputs(
        self, recording: Recording, units: Ints, counts: Ints, column: Callable[[str, int], Reals]
    ) -> Slots:
        """Return a tape's arrays, with the data that it reads and each unit's clusters.

        For each unit, `units` has one of its rows of the data and `counts` its number of rows.
        `column(name, row)` returns that entry of every unit's R.
        """

        def read(key: Any) -> Reals:
            if key == ONES or key[0] == COUNT:
                return np.ones(len(units)) if key == ONES else counts.astype(np.float64)
            if key[0] == OBSERVED:
                return 1.0 - self.missing[units, self.names.index(key[1])]
            return self._column(key[1], units) if key[0] == COVARIATE else column(*key[1:])

        structure, padding = self.structure, ((0, 0), (0, -len(units) % LANES))
        keys: list[Hashable] = recording.data
        levels = range(1, len(structure.codes))
        codes = [structure.first_clusters[k] + structure.codes[k][units] for k in levels]
        clusters = np.reshape(np.array(codes, dtype=np.int64), (-1, len(units)))
        distinct = np.unique(clusters)
        # The spare lanes repeat a unit, so that nothing in them is infinite.
        return recording.arrays | {
            slots.DESIGN: np.pad([read(key) for key in keys], padding, "edge"),
            tape_slots.CLUSTERS: np.pad(clusters, padding, "edge"),
            # Here the links only list the clusters whose effects the tape reads.
            slots.LINKS: np.column_stack([np.zeros_like(distinct), distinct]),
        }

    def _inputs(self, mask: np.ndarray, units: Ints) -> Slots:
        """Return the tape and its data for units that are single rows, and so their own R."""
        return self._tape_inputs(
            self._recording_for(mask, units, 1),
            units,
            np.ones_like(units),
            lambda name, _: self._column(name, units),
        )

    def by_statistics(self) -> Iterator[Segment]:
        """Yield segments whose units are strata, with equally many rows of R in each segment."""
        for units, mask in self._patterns():
            names = ["", *self.latent_basis.block.predictors, *np.array(self.names)[mask].tolist()]
            firsts, counts, roots = self._strata(units, names)
            sizes = np.array([len(root) for root in roots])
            for size in np.unique(sizes).tolist():
                strata = np.flatnonzero(sizes == size)
                incomplete = self.missing[firsts[strata]].any(axis=1)
                strata = strata[np.argsort(incomplete, kind="stable")]
                recording = self._recording_for(mask, firsts[strata], size)
                registers = recording.arrays[tape_slots.REGISTERS][1]
                # An odd number of vectors, so that registers do not compete for cache sets.
                step = LANES * int(np.clip(_MOST_NUMBERS // registers // LANES, 3, 31) | 1)
                for batch in np.split(strata, range(step, len(strata), step)):
                    stacked = np.array([roots[stratum] for stratum in batch])
                    by_name = dict(zip(names, stacked.T, strict=True))
                    inputs = self._tape_inputs(
                        self._recording_for(mask, firsts[batch], size),
                        firsts[batch],
                        counts[batch],
                        lambda name, row, by_name=by_name: by_name[name][row],  # type: ignore[misc]
                    )
                    yield self._segment(self.variables(mask), inputs, len(batch), 0, batch[:0], {})

    def _strata(self, units: Ints, names: list[str]) -> tuple[Ints, Ints, list[Reals]]:
        """Return each stratum's first row, its number of rows, and the R of its columns `names`.

        A stratum is first padded with rows of zeros to one of a few sizes, which leaves R'R as it
        is. Those of one size are then decomposed together.
        """
        codes = [level_codes[units] for level_codes in self.structure.codes[1:]]
        moderators = [
            self._column(name, units) for name in self.structure.observations.table.moderators
        ]
        keys = np.column_stack([*codes, *moderators, self.missing[units]]).astype(np.float64)
        _, stratum_of, counts = np.unique(row_keys(keys), return_inverse=True, return_counts=True)
        units, starts = units[np.argsort(stratum_of, kind="stable")], np.cumsum(counts) - counts
        matrix = np.column_stack([self._column(name, units) for name in names])
        sizes = _STRATUM_SIZES[np.searchsorted(_STRATUM_SIZES, counts)]
        roots: dict[int, Reals] = {}
        for size in np.unique(sizes):
            strata, steps = np.flatnonzero(sizes == size), np.arange(size)
            rows = np.minimum(starts[strata, None] + steps, len(units) - 1)
            stacked = matrix[rows] * (steps < counts[strata, None])[..., None]
            roots |= dict(
                zip(strata, np.linalg.qr(stacked, "r") if size > 1 else stacked, strict=True)
            )
        return units[starts], counts, [roots[stratum] for stratum in range(len(counts))]
