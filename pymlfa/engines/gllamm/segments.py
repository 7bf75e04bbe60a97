"""Divide one level's units into segments, and lay out each segment's data for the kernels.

A unit is a cluster, or at level 0 a row of the data. A segment is a batch of units that have the
same Gaussian responses observed, and so share one Cholesky factor. Its variables are

* the given ones: those observed Gaussian responses;
* its targets: the non-Gaussian responses' linear predictors, and a cluster's random effects.

The pivots are the given variables, then as few others as determine the targets together with them.
Each further pivot is one standard normal latent variable, which is sampled or integrated on a grid.
A cell is one observed value of a non-Gaussian response.

A segment's arrays are keyed by the slot numbers of `kernels.gllamm.slots`. Their matrices have a
column for each unit, padded to a multiple of the `LANES` units that a kernel computes at once.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymlfa.engines.gllamm.loading_norms import loading_norm_slots
from pymlfa.engines.gllamm.patterns import tabulate
from pymlfa.engines.gllamm.ridge_reparameterization import ridge_slots
from pymlfa.engines.gllamm.sign_flips import sign_flip_variables
from pymlfa.engines.gllamm.structure import GroupStructure
from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.kernels.pack import Slots, index_table
from pymlfa.kernels.simd.vectors import LANES
from pymlfa.numerics.row_reduction import PatternRoots, distinct_patterns, row_keys

# An odd number of vectors, so that a matrix's rows do not compete for the same cache sets.
_MOST_UNITS = 31 * LANES
# The full-rank kernel saves products of matrices, which cost little with fewer targets.
_FEWEST_FOR_FULL_RANK = 4


@dataclass(frozen=True)
class Segment:
    """The sizes and the arrays of a batch of units of one level."""

    level: int
    given: int
    """The number of observed Gaussian responses."""
    targets: int
    latents: int
    """The number of standard normal latent variables of each unit."""
    units: int
    """The number of columns that hold data. One may stand for several rows that were merged."""
    rows: int
    """How many times the log determinant of the Gaussian responses' covariance counts."""
    arrays: Slots
    members: Ints
    """Its clusters or rows, as positions in their level. Empty for sufficient statistics."""
    records: Ints
    """Each member's column among the kernel's results: its unit, or on a grid its pattern."""
    unit_of: Ints
    """The unit of each such column."""
    full_rank: bool
    """Whether the targets' covariance is invertible, and `kernels.gllamm.full_rank` is used."""

    @property
    def on_grid(self) -> bool:
        """Whether the latent variables are integrated by quadrature, and not sampled."""
        return slots.UNIT_BOUNDS in self.arrays

    @property
    def coordinates(self) -> int:
        """The number of coordinates that the segment adds to the sampler's."""
        return 0 if self.on_grid else self.latents * self.units


class LevelData:
    """One group's data at one level, with three ways to divide them into segments.

    The `wanted` variables, whose conditional moments a caller asks for, become further targets.
    They add pivots only if `complete` is set, which a joint draw of them needs. With None for
    `wanted`, rows that have no response are dropped.
    """

    def __init__(
        self,
        structure: GroupStructure,
        level: int,
        wanted: list[int] | None,
        complete: bool = False,
    ) -> None:
        self.structure, self.level = structure, level
        self.latent_basis = structure.latent_bases[level]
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
        """Units x predictors: the means over each unit's rows."""
        self.links = averaging @ self._memberships()
        """Units x the group's clusters: the share of a unit's rows in each coarser cluster."""
        self.units = np.arange(structure.sizes[level])
        if level == 0 and wanted is None:
            self.units = np.flatnonzero(~np.isnan(np.c_[self.gaussian, self.discrete]).all(axis=1))

    def _memberships(self) -> sparse.csr_array:
        """Return rows x the group's clusters, with a 1 at each of a row's coarser clusters."""
        structure, rows = self.structure, len(self.structure.rows)
        levels = structure.coarser(self.level)
        columns = [structure.first_clusters[k] + structure.codes[k] for k in levels]
        where = np.tile(np.arange(rows), len(columns)), np.array(columns, dtype=int).ravel()
        shape = rows, structure.first_clusters[-1]
        return sparse.csr_array((np.ones(len(where[0])), where), shape)

    def _patterns(self) -> Iterator[tuple[Ints, np.ndarray]]:
        """Yield the units of each missing-data pattern, and its mask of observed Gaussians.

        Rows of the data come sorted by their clusters.
        """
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
        """Return the given variables, the targets and the pivots, as positions in the level.

        `mask` marks the Gaussian responses that are observed.
        """
        basis = self.latent_basis
        given = [k for k, observed in zip(basis.gaussian, mask, strict=True) if observed]
        targets = list(basis.discrete)
        if self.level:
            block = basis.block
            effects = (
                block.position[name] for name in self.structure.observations.effects_of(block.key)
            )
            targets += [k for k in effects if k not in given and k not in targets]
        determined = targets + self.wanted if self.complete else targets
        return given, targets + self.wanted, basis.pivots(given, determined)

    def _segment(
        self,
        variables: tuple[list[int], list[int], list[int]],
        inputs: Slots,
        units: int,
        rows: int,
        members: Ints,
        cells: Slots,
        records: tuple[Ints, Ints] | None = None,
    ) -> Segment:
        """Assemble a segment from the result of `variables` and its arrays of inputs and cells.

        `records` is given for a grid: each member's pattern, and each pattern's unit. The Gaussian
        approximation to the units' likelihood starts at 0, and `pseudo_observations` fits it.
        """
        (given, targets, pivots), structure, level = variables, self.structure, self.level
        positions = [(k, structure.response(level, k)) for k in given + targets]
        latents = len(pivots) - len(given)
        width = units + -units % LANES if latents and records is None else 0
        full_rank = bool(level) and set(pivots[len(given) :]) == set(targets)
        full_rank &= len(targets) >= _FEWEST_FOR_FULL_RANK
        # A row's precision is a diagonal, and a cluster's is a square or a packed triangle.
        precision_shape = len(targets) ** (2 if level else 1), width
        if full_rank:
            precision_shape = width // LANES, math.comb(len(targets) + 1, 2) * LANES
        arrays: Slots = {
            slots.PIVOTS: np.array(pivots, dtype=np.int64),
            slots.VARIABLES: index_table(positions, 2),
            slots.MEMBERS: structure.first_clusters[level] + members if level else members[:0],
            slots.PRECISION: np.zeros(precision_shape),
            slots.SCORE: np.zeros((len(targets), width)),
        }
        if level and len(flipped := sign_flip_variables(structure, level, given + targets)):
            arrays |= {
                slots.SIGN_FLIPPED: flipped,
                slots.SIGN_WEIGHTS: np.zeros((len(flipped), units)),
            }
        if structure.carried[level]:
            arrays |= loading_norm_slots(structure, level, targets)
            if full_rank:
                norm_terms = arrays[slots.LOADING_NORM_TERMS]
                arrays |= ridge_slots(structure, level, targets, norm_terms, units)
        in_order = np.arange(len(members))
        return Segment(
            level, len(given), len(targets), latents, units, rows, arrays | inputs | cells,
            members, *(records or (in_order, in_order)), full_rank,
        )  # fmt: skip

    def _inputs(self, mask: np.ndarray, units: Ints) -> Slots:
        """Return the arrays of these units' Gaussian responses, predictors and coarser clusters."""
        matrix = np.c_[self.gaussian[units][:, mask], self.design[units]]
        return _linear_inputs(matrix, int(mask.sum()), self.links[units])

    def _unit_keys(self, units: Ints) -> Reals:
        """Return a matrix whose rows are equal where these rows' linear predictors must be."""
        return np.column_stack([self.design[units], *(x[units] for x in self.structure.codes[1:])])

    def _item_numbers(self, columns: Ints) -> Ints:
        """Turn columns of `discrete` into positions among all levels' non-Gaussian responses."""
        return columns + sum(level < self.level for level, _ in self.structure.items)

    def _batches(self, units: Ints) -> list[Ints]:
        return np.split(units, range(_MOST_UNITS, len(units), _MOST_UNITS))

    def by_unit(self) -> Iterator[Segment]:
        """Yield segments that have a column for each cluster or row."""
        for units, mask in self._patterns():
            variables = self.variables(mask)
            for batch in self._batches(units):
                values = self.discrete[batch]
                items, columns = np.nonzero(~np.isnan(values.T))
                present, starts, counts = np.unique(items, return_index=True, return_counts=True)
                cells = {
                    slots.CELL_RUNS: np.c_[
                        present, self._item_numbers(present), starts, starts + counts
                    ],
                    slots.CELL_UNITS: columns,
                    slots.CELL_DATA: np.c_[
                        values[columns, items], self.exposures[batch[columns], items]
                    ],
                }
                inputs = self._inputs(mask, batch)
                yield self._segment(variables, inputs, len(batch), len(batch), batch, cells)

    def by_statistics(self) -> Iterator[Segment]:
        """Yield segments of sufficient statistics, for rows whose responses are all Gaussian.

        A stratum is a set of n rows that share all their clusters. It becomes one column, sqrt(n)
        times their mean. The deviations from the strata's means do not depend on the clusters, and
        become the R of their QR decomposition. Both keep every sum of squares and products.
        """
        for units, mask in self._patterns():
            codes = np.array(self.structure.codes[1:], dtype=int).reshape(-1, len(self.gaussian))
            _, first, stratum_of, counts = np.unique(
                row_keys(codes.T[units]), return_index=True, return_inverse=True, return_counts=True
            )
            matrix = np.c_[self.gaussian[units][:, mask], self.design[units]]
            where = stratum_of, np.arange(len(units))
            means = sparse.csr_array((1 / counts[stratum_of], where)) @ matrix
            deviating = np.flatnonzero(counts[stratum_of] > 1)
            roots = PatternRoots(deviating, np.zeros_like(deviating), matrix.shape[1]).reduce(
                matrix - means[stratum_of]
            )
            matrix = np.concatenate([means * np.sqrt(counts)[:, None], roots])
            links = sparse.diags_array(np.sqrt(counts)) @ self.links[units[first]]
            links.resize(len(matrix), links.shape[1])
            for start in range(0, len(matrix), _MOST_UNITS):
                batch = slice(start, start + _MOST_UNITS)
                rows = 0 if start else len(units)  # The first segment has all the determinants.
                inputs = _linear_inputs(matrix[batch], int(mask.sum()), links[batch])
                yield self._segment(
                    self.variables(mask), inputs, len(matrix[batch]), rows, units[:0], {}
                )

    def by_pattern(self, most_rows: int | None = None) -> Iterator[Segment]:
        """Yield segments of response patterns, for non-Gaussian rows that are integrated on a grid.

        Rows with equal linear predictors become one unit.
        """
        survey = self.structure.observations.data.survey
        for units, mask in self._patterns():
            step = most_rows or len(units)
            for batch in np.split(units, range(step, len(units), step)):
                keys = row_keys(self._unit_keys(batch))
                _, first, unit_of = np.unique(keys, return_index=True, return_inverse=True)
                weights = survey.weights(0)[self.structure.rows[batch]] if survey else None
                cells, records = tabulate(
                    self.discrete[batch], self.exposures[batch], unit_of, weights
                )
                inputs = self._inputs(mask, batch[first])
                yield self._segment(
                    self.variables(mask), inputs, len(first), 0, batch, cells, records
                )


def _linear_inputs(matrix: Reals, given: int, links: sparse.csr_array) -> Slots:
    """Lay out the inputs of units whose paths do not vary.

    `matrix` is units x (`given` Gaussian responses, then the design). `links` is units x clusters.
    """
    padded, entries = np.pad(matrix, ((0, -len(matrix) % LANES), (0, 0))).T, links.tocoo()
    return {
        slots.RESPONSES: padded[:given],
        slots.DESIGN: padded[given:],
        slots.LINKS: np.column_stack([entries.row, entries.col]),
        slots.SHARES: entries.data,
    }
