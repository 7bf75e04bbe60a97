"""Lay out all groups' data for the kernels, with the rows' factors on a grid or sampled.

A unit is a row of the data or a cluster, and a segment is a batch of units of one level. An
`Arrangement` cuts the data into segments, and compares the costs of the two ways to treat the rows'
factors: quadrature on a grid, whose fineness is its quadrature level, or sampling by NUTS. A
`Layout` is one such choice, written into the pack: the two buffers in which the kernels find their
arrays by number (slot). The latent coordinates are the standardised latent variables that NUTS
moves, first the clusters' and then the rows'.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymlfa.engines.gllamm.row_segments import row_data
from pymlfa.engines.gllamm.segments import LevelData, Segment
from pymlfa.engines.gllamm.sign_flips import sign_flip_count
from pymlfa.engines.gllamm.structure import GroupStructure
from pymlfa.engines.joint_target import JointLayout
from pymlfa.kernels import slots as common
from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.gllamm.posterior import log_joint
from pymlfa.kernels.jit import Reals
from pymlfa.kernels.pack import Pack, Slots, index_table, pack
from pymlfa.numerics.quadrature_rules import GRID_SIZES, grid
from pymlfa.parameterization.packing import structure_slots
from pymlfa.parameterization.thresholds import ThresholdTransform
from pymlfa.spec.table import BlockKey
from pymlfa.structure.blocks import Block
from pymlfa.structure.observations import Observations

FIRST_QUADRATURE_LEVEL = 2
# An average over about this many units' pairs of draws varies little.
_AVERAGED_ROWS = 1500
_NOTHING = np.zeros((0, 0))

# Rough nanoseconds per gradient: on a grid by node, then by a unit's item, by cell and by factor.
_TABLE_CELL, _PATTERN_CELL, _PATTERN = 2.5, 0.2, 0.7
_RUN, _SAMPLED_CELL, _SAMPLED_ROW = 40.0, 7.0, 20.0
# With n sampled factors NUTS needs about this times n^(1/4) times the gradients for the same ESS.
_SAMPLING_PENALTY = 0.7
# Larger counts pin a row's factors down too sharply for a fixed grid.
_LARGEST_COUNT = 60


class Arrangement:
    """The segments of every group, the rows' in both forms. `base` has the parameters' arrays."""

    def __init__(self, structures: list[GroupStructure], base: Slots) -> None:
        self.structures, self.base = structures, base
        self.row_data = [row_data(structure) for structure in structures]

    @cached_property
    def clusters(self) -> list[list[Segment]]:
        """Each group's segments of clusters, from the coarsest level down."""
        return [
            [
                segment
                for level in structure.order[:-1]
                for segment in LevelData(structure, level, None).by_unit()
            ]
            for structure in self.structures
        ]

    @cached_property
    def sampled_rows(self) -> list[list[Segment]]:
        """Each group's segments of rows without a grid. Gaussian rows reduce to statistics."""
        return [
            list(x.by_unit() if x.latent_basis.discrete else x.by_statistics())
            for x in self.row_data
        ]

    @cached_property
    def grid_rows(self) -> list[list[Segment]]:
        """Each group's segments of rows on a grid, as distinct response patterns."""
        return [list(rows.by_pattern()) for rows in self.row_data]

    @cached_property
    def dimensions(self) -> list[int]:
        """The number of factors on each group's grid, or an empty list if some group can have none.

        A grid needs rows with only discrete responses, and its kernel takes no parameter as a
        density's second argument.
        """
        table, counts = self.structures[0].observations.table, []
        for structure in self.structures:
            for name in structure.observations.responses_observed_at((structure.group, 0)):
                family = table.discrete.get(name)
                if family is None or family.continuous:
                    return []
                if any(parameter.argument == "second" for parameter in family.parameters):
                    return []
        for rows in self.row_data:
            if (rows.discrete > _LARGEST_COUNT).any():
                return []
            counts.append(len(rows.variables(np.zeros(0, dtype=bool))[2]))
        return counts if set(counts) <= set(GRID_SIZES) else []

    @property
    def quadrature_levels(self) -> int:
        return min((len(GRID_SIZES[count]) for count in self.dimensions), default=0)

    def worthwhile(self, quadrature_level: int) -> bool:
        """Say whether this grid is cheaper than sampling. The finest only checks the others."""
        if quadrature_level >= self.quadrature_levels - 1:
            return False
        if self.structures[0].observations.data.survey:
            return True  # Only the grid takes weights.
        on_grid = sum(
            grid(segment.latents, quadrature_level).shape[1]
            * (
                _TABLE_CELL * len(segment.arrays[slots.CELL_DATA])
                + _PATTERN_CELL * len(segment.arrays[slots.PATTERN_ENTRIES])
                + _PATTERN * len(segment.unit_of)
            )
            + _RUN * len(segment.arrays[slots.CELL_RUNS])
            for segments in self.grid_rows
            for segment in segments
        )
        factors = sum(len(x.units) * k for x, k in zip(self.row_data, self.dimensions, strict=True))
        cells = sum(np.count_nonzero(~np.isnan(rows.discrete)) for rows in self.row_data)
        sampled = _SAMPLED_CELL * cells + _SAMPLED_ROW * factors
        return bool(on_grid < _SAMPLING_PENALTY * factors**0.25 * sampled)

    def first_layout(self) -> "Layout":
        """Return the layout to start from, before any grid's accuracy is known."""
        return self.layout(
            FIRST_QUADRATURE_LEVEL if self.worthwhile(FIRST_QUADRATURE_LEVEL) else None
        )

    def layout(self, quadrature_level: int | None, like: "Layout | None" = None) -> "Layout":
        """Return the layout with this grid, or for None with sampled factors.

        The approximations about which the clusters are sampled are copied from `like`.
        """
        rows = self.sampled_rows if quadrature_level is None else self.grid_rows
        layout = Layout(
            self, [a + b for a, b in zip(self.clusters, rows, strict=True)], quadrature_level
        )
        if like:
            for placed, other in zip(layout.of_clusters, like.of_clusters, strict=True):
                for slot in (slots.PRECISION, slots.SCORE, slots.SIGN_WEIGHTS, slots.RIDGE_CENTRES):
                    layout.matrix(placed, slot)[:] = like.matrix(other, slot)
        return layout


def arrange(
    observations: Observations,
    blocks: dict[BlockKey, Block],
    threshold_transform: ThresholdTransform,
    values: Reals,
    priors: Slots,
) -> Arrangement:
    """Arrange a model's data. `values` are generic ones for the table that `blocks` describe."""
    structures = [
        GroupStructure(
            observations,
            group,
            [b for key, b in blocks.items() if key[0] == group],
            threshold_transform,
            values,
        )
        for group in range(len(observations.table.groups))
    ]
    return Arrangement(structures, structure_slots(blocks) | priors)


@dataclass(frozen=True)
class Placed:
    """A segment, with its first slot and its places in the latent coordinates and the expansion."""

    segment: Segment
    group: int
    slot: int
    coordinates: slice
    expansion_columns: slice


class Layout(JointLayout):
    """The pack of a model's data, and the joint density that the kernel computes from it."""

    def __init__(
        self, arrangement: Arrangement, segments: list[list[Segment]], quadrature_level: int | None
    ) -> None:
        self.arrangement, self.quadrature_level = arrangement, quadrature_level
        structures, arrays = arrangement.structures, dict(arrangement.base)
        next_slot = structures[-1].block_slot + len(structures[-1].blocks) * common.PER_BLOCK
        self.cluster_latents = sum(
            x.coordinates for of_group in segments for x in of_group if x.level
        )
        # The next latent coordinate for rows, and for clusters.
        ends = [self.cluster_latents, 0]
        self.expansion_width = self.clusters = 0
        self.placed: list[Placed] = []
        for structure, of_group in zip(structures, segments, strict=True):
            first, next_slot = (
                next_slot,
                next_slot + slots.LEVELS + len(structure.blocks) * slots.PER_LEVEL,
            )
            arrays |= structure.slots(first)
            arrays[structure.block_slot + slots.PLAN] = structure.plan(
                first, next_slot, [segment.level for segment in of_group], self.clusters
            )
            self.clusters += int(structure.first_clusters[-1])
            for segment in of_group:
                is_cluster, start = int(segment.level > 0), self.expansion_width
                coordinates = slice(ends[is_cluster], ends[is_cluster] + segment.coordinates)
                ends[is_cluster] = coordinates.stop
                self.expansion_width += 0 if segment.on_grid else segment.targets * segment.units
                self.placed.append(
                    Placed(
                        segment,
                        structure.group,
                        next_slot,
                        coordinates,
                        slice(start, self.expansion_width),
                    )
                )
                arrays |= {next_slot + slot: array for slot, array in segment.arrays.items()}
                arrays[next_slot + slots.HEADER] = np.array(
                    [
                        segment.level,
                        segment.given,
                        segment.units,
                        segment.rows,
                        coordinates.start,
                        start,
                        segment.latents,
                        segment.full_rank,
                        sign_flip_count(segment.arrays.get(slots.SIGN_FLIPPED, index_table([], 3))),
                    ]
                )
                if segment.on_grid and quadrature_level is not None:
                    arrays[next_slot + slots.NODES] = grid(segment.latents, quadrature_level)
                next_slot += slots.PER_SEGMENT
        self.latents = ends[0]
        self.data: Pack = pack(arrays | {next_slot: np.zeros(0)})

    @property
    def observations(self) -> Observations:
        return self.arrangement.structures[0].observations

    @property
    def of_clusters(self) -> Iterator[Placed]:
        return (placed for placed in self.placed if placed.segment.level)

    @property
    def nodes(self) -> int:
        """The number of nodes of the largest grid."""
        dimensions = max(self.arrangement.dimensions)
        return int((grid(dimensions, self.quadrature_level or 0)[0] > -1e300).sum())

    def matrix(self, placed: Placed, slot: int) -> Reals:
        """Return a view of one of a segment's real matrices in the pack."""
        return self.data.matrix(placed.slot + slot)

    def log_joint(
        self, values: Reals, latents: Reals, expansion: Reals = _NOTHING
    ) -> tuple[float, Reals]:
        """Return the joint log density without its constant, and its gradient by `latents`.

        `values` are the parameter table's. For `expansion`, see `pseudo_observations`.
        """
        d_values, d_latents = np.zeros(len(values)), np.zeros(len(latents))
        return log_joint(
            values, latents, *self.data, d_values, d_latents, expansion, _NOTHING
        ), d_latents

    @cached_property
    def typical(self) -> Reals:
        """A few pairs of opposite draws of the latent coordinates, for averaging a density.

        The joint density has spurious peaks in the rows' coordinates, which the average removes.
        The clusters' stay at 0 unless paths vary, when products of effects have such peaks too.
        """
        fixed = 0 if self.observations.table.varying else self.cluster_latents
        if self.latents == fixed:
            return np.zeros((1, self.latents))
        rows = sum(len(level_data.units) for level_data in self.arrangement.row_data)
        units = rows if self.latents > self.cluster_latents else self.cluster_latents
        pairs = int(np.clip(_AVERAGED_ROWS // max(units, 1), 1, 8))
        half = np.random.default_rng(0).standard_normal((pairs, self.latents - fixed))
        return np.pad(np.concatenate([half, -half]), ((0, 0), (fixed, 0)))

    def effects(self, values: Reals, latents: Reals, rng: np.random.Generator | None) -> Reals:
        """Return effects x clusters: each cluster's deviation from what its predictors imply.

        Where a cluster's random loadings may change sign together, `rng` draws that sign. Without
        it, the signs are as sampled.
        """
        effects = np.zeros((len(self.observations.effect_names) + 1, self.clusters))
        if rng is not None and self.observations.table.varying:
            effects[-1] = rng.random(self.clusters)
        log_joint(values, latents, *self.data, np.zeros(0), np.zeros(0), _NOTHING, effects)
        return effects[:-1]

    def grid_error(self, points: list[tuple[Reals, Reals]]) -> Reals:
        """Return how much the next finer grid changes the log density at each of these points."""
        assert self.quadrature_level is not None
        finer = self.arrangement.layout(self.quadrature_level + 1, like=self)
        return np.array(
            [finer.log_joint(*point)[0] - self.log_joint(*point)[0] for point in points]
        )
