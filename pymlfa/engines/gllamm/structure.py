"""Describe one group's model as the kernels read it: its levels, its items and their thresholds.

A level's units are its rows or clusters, and its block holds its variables and equations. An item
is a response that is not Gaussian. An effect is what a cluster passes to its rows: its part of a
response, or a latent variable that reaches them through a varying path. The kernels find their
arrays under numbers, the slots, which `kernels.gllamm.slots` names.
"""

from collections import Counter
from functools import cached_property

import numpy as np
from scipy import stats

from pymlfa.families.ordinal import FAR
from pymlfa.kernels import slots as common
from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.kernels.pack import Slots, index_table
from pymlfa.kernels.responses.densities import density_code
from pymlfa.parameterization.packing import first_slot
from pymlfa.parameterization.thresholds import ThresholdTransform
from pymlfa.structure.blocks import Block
from pymlfa.structure.equations import same_level_mask
from pymlfa.structure.latent_basis import LatentBasis
from pymlfa.structure.observations import Observations

# Stands for a varying path whose mean is 0, which would hide what the path connects.
_ANY_PATH = 0.7


class GroupStructure:
    """One group's levels, items and design.

    `blocks` go by level. `values` are generic ones for their table, at which nothing cancels by
    chance. Their entries for the rows' varying paths should be near the coefficients' means.
    """

    def __init__(
        self,
        observations: Observations,
        group: int,
        blocks: list[Block],
        threshold_transform: ThresholdTransform,
        values: Reals,
    ) -> None:
        self.observations, self.group, self.blocks = observations, group, blocks
        self.threshold_transform = threshold_transform
        self.varying_rows = np.array(
            [k for k in observations.table.varying if observations.table.rows[k].group == group],
            dtype=int,
        )
        """The table's rows of the group's varying paths."""
        self.typical = values.copy()
        self.typical[self.varying_rows] = np.where(
            values[self.varying_rows] == 0, _ANY_PATH, values[self.varying_rows]
        )
        self.generic = self.typical * same_level_mask(observations.table)
        """The values from which each level's own moments are computed."""
        self.latent_bases = [
            LatentBasis(observations, block.completed, self.generic) for block in blocks
        ]
        self.items = [
            (level, k) for level, basis in enumerate(self.latent_bases) for k in basis.discrete
        ]
        """The level and the position there of each item."""
        self.rows = observations.members[group, 0]
        self.codes = [np.arange(len(self.rows))]
        """By level, each row's unit."""
        self.codes += [observations.cluster_codes[block.key] for block in blocks[1:]]
        self.sizes = [len(observations.members[block.key]) for block in blocks]
        self.first_clusters = np.cumsum([0, 0, *self.sizes[1:]])
        """Where each level's clusters start among the group's, and then where they end."""
        self.order = [*sorted(range(1, len(blocks)), key=lambda k: (self.sizes[k], -k)), 0]
        """The levels from the coarsest to the rows."""

    @property
    def block_slot(self) -> int:
        """The first slot of the group's first block."""
        return int(first_slot(len(self.blocks), self.group, 0))

    def name(self, level: int, variable: int) -> str:
        return [*self.blocks[level].observed, *self.blocks[level].latent][variable]

    def response(self, level: int, variable: int) -> int:
        """Return a variable's position among all effects, or one past them if it is no effect."""
        names, name = self.observations.effect_names, self.name(level, variable)
        is_effect = variable < len(self.blocks[level].observed) or variable in self.carried[level]
        return names.index(name) if is_effect else len(names)

    @cached_property
    def carried(self) -> list[list[int]]:
        """By level, the latent variables that reach the rows through a varying path."""
        return [
            [b.position[x] for x in self.observations.table.carried(b.key)] for b in self.blocks
        ]

    def coarser(self, level: int) -> list[int]:
        """List the levels that come before this one in `order`."""
        return self.order[: self.order.index(level)]

    @cached_property
    def design(self) -> Reals:
        """The rows' design matrix: a constant, then the predictors of every level."""
        names = [name for block in self.blocks for name in block.predictors]
        return self.observations.data.design(names, (self.group, 0))

    def values(self, level: int, variables: list[int]) -> Reals:
        """Return units x these responses of the level, with each category as its position."""
        names, discrete = [self.name(level, k) for k in variables], self.observations.table.discrete
        matrix = self.observations.data.matrix(names, (self.group, level))
        for column, name in enumerate(names):
            if name in discrete:
                matrix[:, column] = discrete[name].positions(matrix[:, column])
        return matrix

    def exposures(self, level: int) -> Reals:
        """Return units x the level's items: each family's `second_argument`, or else 0."""
        data, variables = self.observations.data, self.latent_bases[level].discrete
        matrix = np.zeros((self.sizes[level], len(variables)), order="F")
        for column, name in enumerate(self.name(level, k) for k in variables):
            if name in data.exposures:
                exposure = data.exposures[name][data.units((self.group, level))]
                values = data.values[name][data.units((self.group, level))]
                family = self.observations.table.discrete[name]
                matrix[:, column] = family.second_argument(values, exposure)
        return matrix

    @cached_property
    def item_table(self) -> Ints:
        """A row for each item, with the columns that `slots.ITEMS` describes."""
        table, entries, cuts = self.observations.table, [], 0
        for level, variable in self.items:
            name = self.name(level, variable)
            response = table.discrete[name]
            rows = table.family_rows(self.group, name)
            arguments = {x.argument: rows[x.name] for x in response.parameters}
            kind = slots.PARAMETER if "auxiliary" in arguments else slots.NO_AUXILIARY
            if response.owns_residual:
                shared = variable in self.latent_bases[level].shared
                kind = slots.SHARED_NOISE if shared else slots.OWN_NOISE
                arguments["auxiliary"] = rows["variance"]
            end = cuts + len(response.categories) + 1 if response.categories else cuts
            entries.append(
                (
                    self.response(level, variable), level, variable,
                    density_code(response), response.truncation or 0, cuts, end,
                    arguments.get("auxiliary", 0), kind, arguments.get("second", -1),
                    response.continuous, response.log_concave,
                )
            )  # fmt: skip
            cuts = end
        return index_table(entries, slots.ITEM_COLUMNS)

    def plan(
        self, first_slot: int, first_segment: int, levels: list[int], first_cluster: int
    ) -> Ints:
        """Return the group's `slots.PLAN`. `levels` has the level of each of its segments."""
        plan = np.zeros(slots.WIDEST_BLOCK + 1, dtype=np.int64)
        plan[slots.FIRST_SLOT], plan[slots.FIRST_SEGMENT] = first_slot, first_segment
        plan[slots.SEGMENT_COUNT], plan[slots.FIRST_CLUSTER] = len(levels), first_cluster
        plan[slots.CLUSTER_SEGMENTS] = np.count_nonzero(levels)
        plan[slots.RESPONSE_COUNT] = len(self.observations.effect_names)
        plan[slots.DESIGN_WIDTH] = self.design.shape[1]
        plan[slots.CLUSTER_COUNT] = self.first_clusters[-1]
        plan[slots.WIDEST_BLOCK] = max(block.size for block in self.blocks)
        return plan

    def slots(self, first: int) -> Slots:
        """Return the group's arrays by slot, counted from `first`, and its blocks' shapes."""
        families = [self.observations.table.discrete[self.name(*item)] for item in self.items]
        arrays = {
            first + slots.ITEMS: self.item_table,
            first + slots.ITEM_NOISE: np.array(
                [response.noise for response in families], dtype=float
            ),
            first + slots.HELD_ROWS: self.varying_rows,
            first + slots.HELD_VALUES: self.generic[self.varying_rows],
        }
        arrays[first + slots.CUTS], arrays[first + slots.CUT_WEIGHTS] = self._cuts
        columns = np.cumsum([1, *(len(block.predictors) for block in self.blocks)])
        for level, (block, latent_basis) in enumerate(
            zip(self.blocks, self.latent_bases, strict=True)
        ):
            level_slot = first + slots.LEVELS + level * slots.PER_LEVEL
            with_effects = [*range(len(block.observed)), *self.carried[level]]
            places = [(k, self.response(level, k)) for k in with_effects]
            arrays |= {
                level_slot + slots.PLACES: index_table(places, 2),
                level_slot + slots.COLUMNS: np.r_[0, columns[level] : columns[level + 1]],
                level_slot + slots.BASIS: np.array(
                    latent_basis.basis if latent_basis.shared else [], dtype=np.int64
                ),
                # These kernels need the moments of the factors too.
                self.block_slot + level * common.PER_BLOCK + common.SHAPE: np.array(
                    [block.size, block.size, block.width - block.size]
                ),
            }
        return arrays

    def centre_shares(self, name: str) -> dict[int, float]:
        """Return the weight of each table row in the centre of an item's thresholds.

        The kernels subtract that centre from the item's linear predictor and from its thresholds.
        """
        (sources, weights), shares = self._cuts, Counter[int]()
        place = dict(sources[:, [1, 0]].tolist())
        for threshold in self.observations.table.thresholds.get((self.group, name), ()):
            shares.update(
                dict.fromkeys(self.threshold_transform.chain(threshold), weights[place[threshold]])
            )
        return {row: float(share) for row, share in shares.items()}

    @cached_property
    def _cuts(self) -> tuple[Ints, Reals]:
        """The arrays `slots.CUTS` and `slots.CUT_WEIGHTS`, for all items' thresholds.

        A threshold's weight in its item's centre is the normal density at its observed quantile, so
        that the centre follows the thresholds near which the data lie.
        """
        table, sources = self.observations.table, []
        weights = np.zeros(self.item_table[:, slots.END_CUT].max(initial=0))
        for item, (start, end) in zip(
            self.items, self.item_table[:, slots.FIRST_CUT : slots.END_CUT + 1], strict=True
        ):
            if start == end:
                continue
            name = self.name(*item)
            place = {row: start + 1 + k for k, row in enumerate(table.thresholds[self.group, name])}
            sources += [
                (place[row], row, place.get(self.threshold_transform.inner.get(row, -1), -1))
                for row in sorted(place, key=lambda row: len(self.threshold_transform.chain(row)))
            ]
            counts = table.discrete[name].category_counts(
                self.observations.data.values[name][self.rows]
            )
            shares = np.cumsum(counts)[:-1] / max(counts.sum(), 1)
            densities = stats.norm.pdf(stats.norm.ppf(shares)) + 1e-9
            weights[start:end] = -FAR, *(densities / densities.sum()), FAR
        return index_table(sources, 3), weights
