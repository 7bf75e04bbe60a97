"""Cut one level's units into the segments that the kernels work through."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymlfa.engines.gllamm.loading_norms import loading_norm_slots
from pymlfa.engines.gllamm.patterns import tabulate
from pymlfa.engines.gllamm.ridge_reparameterization import shear_slots
from pymlfa.engines.gllamm.sign_flips import sign_flip_variables
from pymlfa.engines.gllamm.structure import GroupStructure
from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.kernels.pack import Slots, index_table
from pymlfa.kernels.simd.vectors import LANES
from pymlfa.numerics.row_reduction import PatternRoots, distinct_patterns, row_keys

# An odd number of vectors, so that a matrix's rows do not compete for the same cache sets.
_MOST_UNITS = 31 * LANES
_FEWEST_FOR_FULL_RANK = 4


@dataclass(frozen=True)
class Segment:
    level: int
    given: int
    """The number of observed Gaussian responses."""
    targets: int
    latents: int
    """For each unit."""
    units: int
    rows: int
    """How many Gaussian densities it stands for."""
    arrays: Slots
    members: Ints
    """The level's units that it covers, where they are not merged."""
    records: Ints
    """For each of those, its column among the segment's results."""
    unit_of: Ints
    """Each such column's unit."""
    full_rank: bool
    """Whether the kernels take it by `full_rank`."""

    @property
    def on_grid(self) -> bool:
        return slots.UNIT_BOUNDS in self.arrays

    @property
    def coordinates(self) -> int:
        return 0 if self.on_grid else self.latents * self.units


class LevelData:
    """`wanted` variables become further targets. They add pivots only if `complete` is set."""

    def __init__(
        self,
        structure: GroupStructure,
        level: int,
        wanted: list[int] | None,
        complete: bool = False,
    ) -> None:
        self.structure, self.level, self.latent_basis = (
            structure,
            level,
            structure.latent_bases[level],
        )
        self.wanted, self.complete = wanted or [], complete
        self.gaussian = structure.values(level, self.latent_basis.gaussian)
        self.discrete = structure.values(level, self.latent_basis.discrete)
        self.exposures = structure.exposures(level)
        codes = structure.codes[level]
        weights = 1 / np.bincount(codes)[codes]
        averaging = sparse.csr_array(
            (weights, (codes, np.arange(len(codes)))), (structure.sizes[level], len(codes))
        )
        self.design = averaging @ structure.design
        self.links = averaging @ self._memberships()
        self.units = np.arange(structure.sizes[level])
        if level == 0 and wanted is None:
            self.units = np.flatnonzero(~np.isnan(np.c_[self.gaussian, self.discrete]).all(axis=1))

    def _memberships(self) -> sparse.csr_array:
        """Rows x the group's clusters, for the levels that are coarser than this one."""
        own, rows = self.structure, len(self.structure.rows)
        columns = [own.first_clusters[k] + own.codes[k] for k in own.coarser(self.level)]
        where = np.tile(np.arange(rows), len(columns)), np.array(columns, dtype=int).ravel()
        return sparse.csr_array((np.ones(len(where[0])), where), (rows, own.first_clusters[-1]))

    def _patterns(self) -> Iterator[tuple[Ints, np.ndarray]]:
        """The units that have each set of Gaussian responses, sorted by their clusters."""
        units = self.units
        if self.level == 0:
            units = units[np.lexsort([codes[units] for codes in self.structure.codes])]
        if len(units):
            masks, pattern = distinct_patterns(~np.isnan(self.gaussian[units]))
            order = np.argsort(pattern, kind="stable")
            yield from zip(
                np.split(units[order], np.cumsum(np.bincount(pattern))[:-1]), masks, strict=True
            )

    def variables(self, mask: np.ndarray) -> tuple[list[int], list[int], list[int]]:
        """For units with these Gaussian responses: those, the targets, and the pivots."""
        given = [k for k, seen in zip(self.latent_basis.gaussian, mask, strict=True) if seen]
        targets = list(self.latent_basis.discrete)
        if self.level:
            block = self.latent_basis.block
            named = (block.position[name] for name in self.structure.seen.effects_of(block.key))
            targets += [k for k in named if k not in given and k not in targets]
        return (
            given,
            targets + self.wanted,
            self.latent_basis.pivots(given, targets + self.wanted * self.complete),
        )

    def _segment(
        self,
        variables: tuple[list[int], list[int], list[int]],
        opening: Slots,
        units: int,
        rows: int,
        members: Ints,
        cells: Slots,
        records: tuple[Ints, Ints] | None = None,
    ) -> Segment:
        (given, targets, pivots), own = variables, self.structure
        places = [(k, own.response(self.level, k)) for k in given + targets]
        latents = len(pivots) - len(given)
        width = units + -units % LANES if latents and records is None else 0
        full_rank = bool(self.level) and set(pivots[len(given) :]) == set(targets)
        full_rank &= len(targets) >= _FEWEST_FOR_FULL_RANK
        shape = len(targets) ** (2 if self.level else 1), width
        if full_rank:
            shape = width // LANES, math.comb(len(targets) + 1, 2) * LANES
        arrays = {
            slots.PIVOTS: np.array(pivots, dtype=np.int64),
            slots.VARIABLES: index_table(places, 2),
            slots.MEMBERS: own.first_clusters[self.level]
            + members[: len(members) * bool(self.level)],
            slots.PRECISION: np.zeros(shape),
            slots.SCORE: np.zeros((len(targets), width)),
        }
        if self.level and len(mirrored := sign_flip_variables(own, self.level, given + targets)):
            arrays |= {
                slots.SIGN_FLIPPED: mirrored,
                slots.LEANINGS: np.zeros((len(mirrored), units)),
            }
        if own.carried[self.level]:
            arrays |= loading_norm_slots(own, self.level, targets)
            if full_rank:
                arrays |= shear_slots(
                    own, self.level, targets, arrays[slots.LOADING_NORM_TERMS], units
                )
        every = np.arange(len(members))
        return Segment(
            self.level, len(given), len(targets), latents, units, rows, arrays | opening | cells,
            members, *(records or (every, every)), full_rank,
        )  # fmt: skip

    def _opening(self, mask: np.ndarray, units: Ints) -> Slots:
        """What gives these units their means and their Gaussian responses."""
        matrix = np.c_[self.gaussian[units][:, mask], self.design[units]]
        return _linear_opening(matrix, int(mask.sum()), self.links[units])

    def _unit_keys(self, units: Ints) -> Reals:
        """What decides a row's linear predictors."""
        return np.column_stack([self.design[units], *(x[units] for x in self.structure.codes[1:])])

    def _item_numbers(self, columns: Ints) -> Ints:
        return columns + sum(level < self.level for level, _ in self.structure.items)

    def _pieces(self, units: Ints) -> list[Ints]:
        return np.split(units, range(_MOST_UNITS, len(units), _MOST_UNITS))

    def by_unit(self) -> Iterator[Segment]:
        for units, mask in self._patterns():
            variables = self.variables(mask)
            for own in self._pieces(units):
                values = self.discrete[own]
                items, places = np.nonzero(~np.isnan(values.T))
                present, starts, counts = np.unique(items, return_index=True, return_counts=True)
                cells = {
                    slots.CELL_RUNS: np.c_[
                        present, self._item_numbers(present), starts, starts + counts
                    ],
                    slots.CELL_UNITS: places,
                    slots.CELL_DATA: np.c_[
                        values[places, items], self.exposures[own[places], items]
                    ],
                }
                opening = self._opening(mask, own)
                yield self._segment(variables, opening, len(own), len(own), own, cells)

    def by_statistics(self) -> Iterator[Segment]:
        """For Gaussian rows: the mean of those that share all clusters, and a root of the rest."""
        for units, mask in self._patterns():
            _, first, cell_of, counts = np.unique(
                row_keys(
                    np.array(self.structure.codes[1:], dtype=int)
                    .reshape(-1, len(self.gaussian))
                    .T[units]
                ),
                return_index=True,
                return_inverse=True,
                return_counts=True,
            )
            matrix = np.c_[self.gaussian[units][:, mask], self.design[units]]
            means = (
                sparse.csr_array((1 / counts[cell_of], (cell_of, np.arange(len(units))))) @ matrix
            )
            shared = np.flatnonzero(counts[cell_of] > 1)
            roots = PatternRoots(shared, 0 * shared, matrix.shape[1]).reduce(
                matrix - means[cell_of]
            )
            matrix = np.concatenate([means * np.sqrt(counts)[:, None], roots])
            links = sparse.diags_array(np.sqrt(counts)) @ self.links[units[first]]
            links.resize(len(matrix), links.shape[1])
            for start in range(0, len(matrix), _MOST_UNITS):
                own, rows = slice(start, start + _MOST_UNITS), len(units) * (start == 0)
                opening = _linear_opening(matrix[own], int(mask.sum()), links[own])
                yield self._segment(
                    self.variables(mask), opening, len(matrix[own]), rows, units[:0], {}
                )

    def by_pattern(self, most_rows: int | None = None) -> Iterator[Segment]:
        """For discrete rows on a grid."""
        for units, mask in self._patterns():
            step = most_rows or len(units)
            for own in np.split(units, range(step, len(units), step)):
                keys = row_keys(self._unit_keys(own))
                _, first, unit_of = np.unique(keys, return_index=True, return_inverse=True)
                cells, records = tabulate(self.discrete[own], self.exposures[own], unit_of)
                opening = self._opening(mask, own[first])
                yield self._segment(
                    self.variables(mask), opening, len(first), 0, own, cells, records
                )


def _linear_opening(matrix: Reals, given: int, links: sparse.csr_array) -> Slots:
    """`matrix` has that many Gaussian responses beside the design, a row for each unit."""
    padded, entries = np.pad(matrix, ((0, -len(matrix) % LANES), (0, 0))).T, links.tocoo()
    return {
        slots.RESPONSES: padded[:given],
        slots.DESIGN: padded[given:],
        slots.LINKS: np.column_stack([entries.row, entries.col]),
        slots.SHARES: entries.data,
    }
