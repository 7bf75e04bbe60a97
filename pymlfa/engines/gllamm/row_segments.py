"""Cut rows whose paths vary into segments, each with a tape and the data that it reads."""

from collections.abc import Callable, Hashable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np

from pymlfa.engines.gllamm.row_algebra import COUNT, COVARIATE, SEEN, RowAlgebra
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
_LARGE_CLUSTER = 100
_CELL_SIZES = np.unique([size << shift for size in (1, 3) for shift in range(40)])


def row_data(
    structure: GroupStructure, wanted: list[int] | None = None, complete: bool = False
) -> LevelData:
    kind = VaryingRows if structure.seen.table.varying else LevelData
    return kind(structure, 0, wanted, complete)


class VaryingRows(LevelData):
    """A Gaussian response with noise of its own may be missing in some of a segment's units."""

    def __init__(self, structure: GroupStructure, *others: Any) -> None:
        super().__init__(structure, *others)
        self._algebra, self._recording = cache(partial(RowAlgebra, structure)), cache(self._record)
        self.names = [structure.name(0, k) for k in self.latent_basis.gaussian]
        self.noisy = np.array([name in self._algebra(()).own for name in self.names], dtype=bool)
        self.missing = np.isnan(self.gaussian)

    def _patterns(self) -> Iterator[tuple[Ints, np.ndarray]]:
        keys = [self.structure.codes[level][self.units] for level in self.structure.order[::-1]]
        units = self.units[np.lexsort([*keys, self.missing[self.units].any(axis=1)])]
        if len(units):
            masks, pattern = distinct_patterns(~self.missing[units] | self.noisy)
            for number, mask in enumerate(masks):
                own = units[pattern == number]
                yield own, mask & ~self.missing[own].all(axis=0)

    def variables(self, mask: np.ndarray) -> tuple[list[int], list[int], list[int]]:
        return super().variables(mask & ~self.noisy[: len(mask)])

    def _column(self, name: str, units: Ints) -> Reals:
        """With 0 where it is missing."""
        if not name:
            return np.ones(units.shape)
        return np.nan_to_num(self.structure.seen.data.values[name][self.structure.rows[units]])

    def _unit_keys(self, units: Ints) -> Reals:
        moderators = [self._column(name, units) for name in self.structure.seen.table.moderators]
        return np.column_stack([super()._unit_keys(units), *moderators])

    def _record(
        self, seen: tuple[bool, ...], gaps: bool, rows: int, alike: tuple[int, ...]
    ) -> Recording:
        mask = np.array(seen, dtype=bool)
        given, targets, pivots = self.variables(mask)
        gaussians = np.array(self.latent_basis.gaussian, dtype=int)[mask].tolist()
        return self._algebra(alike).record(
            gaussians, gaps, rows, targets, pivots[len(given) :], len(self.wanted)
        )

    def _recording_for(self, mask: np.ndarray, units: Ints, rows: int) -> Recording:
        codes = self.structure.codes
        alike = [k for k in range(1, len(codes) * (rows == 1)) if not np.ptp(codes[k][units])]
        gaps = bool(self.missing[units][:, mask].any())
        return self._recording(tuple(mask), gaps, rows, tuple(alike))

    def _pieces(self, units: Ints) -> list[Ints]:
        """Inside one large cluster, its coefficients are computed once for all rows."""
        codes = self.structure.codes[self.structure.order[0]][units]
        runs = np.split(units, np.flatnonzero(np.diff(codes)) + 1)
        large = len(units) >= _LARGE_CLUSTER * len(runs)
        return [piece for run in (runs if large else [units]) for piece in super()._pieces(run)]

    def _arrays(
        self, recording: Recording, units: Ints, counts: Ints, column: Callable[[str, int], Reals]
    ) -> Slots:
        """`units` has a row of the data for each unit."""

        def read(key: Any) -> Reals:
            if key == ONES or key[0] == COUNT:
                return np.ones(len(units)) if key == ONES else counts.astype(np.float64)
            if key[0] == SEEN:
                return 1.0 - self.missing[units, self.names.index(key[1])]
            return self._column(key[1], units) if key[0] == COVARIATE else column(*key[1:])

        own, padding = self.structure, ((0, 0), (0, -len(units) % LANES))
        keys: list[Hashable] = recording.data
        codes = [own.first_clusters[k] + own.codes[k][units] for k in range(1, len(own.codes))]
        clusters = np.reshape(np.array(codes, dtype=np.int64), (-1, len(units)))
        distinct = np.unique(clusters)
        # The spare lanes repeat a unit, so that nothing in them is infinite.
        return recording.arrays | {
            slots.DESIGN: np.pad([read(key) for key in keys], padding, "edge"),
            tape_slots.CLUSTERS: np.pad(clusters, padding, "edge"),
            slots.LINKS: np.column_stack([0 * distinct, distinct]),
        }

    def _opening(self, mask: np.ndarray, units: Ints) -> Slots:
        recording = self._recording_for(mask, units, 1)
        return self._arrays(recording, units, units, lambda name, _: self._column(name, units))

    def by_statistics(self) -> Iterator[Segment]:
        """A unit is the rows that share their coefficients and their missing responses."""
        for units, mask in self._patterns():
            names = ["", *self.latent_basis.block.predictors, *np.array(self.names)[mask].tolist()]
            firsts, counts, roots = self._cells(units, names)
            sizes = np.array([len(root) for root in roots])
            for size in np.unique(sizes).tolist():
                cells = np.flatnonzero(sizes == size)
                cells = cells[np.argsort(self.missing[firsts[cells]].any(axis=1), kind="stable")]
                registers = self._recording_for(mask, firsts[cells], size).arrays[
                    tape_slots.REGISTERS
                ]
                step = LANES * int(np.clip(_MOST_NUMBERS // registers[1] // LANES, 3, 31) | 1)
                for own in np.split(cells, range(step, len(cells), step)):
                    stacked = np.array([roots[cell] for cell in own])
                    by_name = dict(zip(names, stacked.T, strict=True))
                    opening = self._arrays(
                        self._recording_for(mask, firsts[own], size),
                        firsts[own],
                        counts[own],
                        lambda name, row, by_name=by_name: by_name[name][row],  # type: ignore[misc]
                    )
                    yield self._segment(self.variables(mask), opening, len(own), 0, own[:0], {})

    def _cells(self, units: Ints, names: list[str]) -> tuple[Ints, Ints, list[Reals]]:
        """Each cell's first row, its number of rows, and their R, padded to one of a few sizes."""
        codes = [own[units] for own in self.structure.codes[1:]]
        moderators = [self._column(name, units) for name in self.structure.seen.table.moderators]
        keys = np.column_stack([*codes, *moderators, self.missing[units]]).astype(np.float64)
        _, cell_of, counts = np.unique(row_keys(keys), return_inverse=True, return_counts=True)
        units, starts = units[np.argsort(cell_of, kind="stable")], np.cumsum(counts) - counts
        matrix = np.column_stack([self._column(name, units) for name in names])
        sizes = _CELL_SIZES[np.searchsorted(_CELL_SIZES, counts)]
        roots: dict[int, Reals] = {}
        for size in np.unique(sizes):
            cells, steps = np.flatnonzero(sizes == size), np.arange(size)
            rows = np.minimum(starts[cells, None] + steps, len(units) - 1)
            stacked = matrix[rows] * (steps < counts[cells, None])[..., None]
            roots |= dict(
                zip(cells, np.linalg.qr(stacked, "r") if size > 1 else stacked, strict=True)
            )
        return units[starts], counts, [roots[cell] for cell in range(len(counts))]
