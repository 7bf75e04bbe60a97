"""One group's model as the kernels read it: its levels, its discrete items and their thresholds."""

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

_ANY_PATH = 0.7


class GroupStructure:
    """`blocks` go by level, and `values` are any generic ones for their table.

    Their entries for the rows' varying paths should be near the coefficients' means.
    """

    def __init__(
        self,
        observations: Observations,
        group: int,
        blocks: list[Block],
        threshold_transform: ThresholdTransform,
        values: Reals,
    ) -> None:
        self.observations, self.group, self.blocks, self.threshold_transform = (
            observations,
            group,
            blocks,
            threshold_transform,
        )
        self.held = np.array(
            [k for k in observations.table.varying if observations.table.rows[k].group == group],
            dtype=int,
        )
        self.typical = values.copy()
        self.typical[self.held] = np.where(values[self.held] == 0, _ANY_PATH, values[self.held])
        self.generic = self.typical * same_level_mask(observations.table)
        """As the levels' moments take them."""
        self.latent_bases = [
            LatentBasis(observations, block.completed, self.generic) for block in blocks
        ]
        self.items = [
            (level, k) for level, own in enumerate(self.latent_bases) for k in own.discrete
        ]
        """The level and the position there of each discrete response."""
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
        return int(first_slot(len(self.blocks), self.group, 0))

    def name(self, level: int, variable: int) -> str:
        return [*self.blocks[level].observed, *self.blocks[level].latent][variable]

    def response(self, level: int, variable: int) -> int:
        """The position among all effects, or one past them for a factor that has none."""
        names, name = self.observations.effect_names, self.name(level, variable)
        known = variable < len(self.blocks[level].observed) or variable in self.carried[level]
        return names.index(name) if known else len(names)

    @cached_property
    def carried(self) -> list[list[int]]:
        """By level, the latent variables that reach the rows through a varying path."""
        return [
            [b.position[x] for x in self.observations.table.carried(b.key)] for b in self.blocks
        ]

    def coarser(self, level: int) -> list[int]:
        return self.order[: self.order.index(level)]

    @cached_property
    def design(self) -> Reals:
        """By row: a constant, then the predictors of every level."""
        names = [name for block in self.blocks for name in block.predictors]
        return self.observations.data.design(names, (self.group, 0))

    def values(self, level: int, variables: list[int]) -> Reals:
        """Units x these own responses, with a category as its position."""
        names, discrete = [self.name(level, k) for k in variables], self.observations.table.discrete
        found = self.observations.data.matrix(names, (self.group, level))
        for column, name in enumerate(names):
            if name in discrete:
                found[:, column] = discrete[name].positions(found[:, column])
        return found

    def exposures(self, level: int) -> Reals:
        """Units x the level's discrete responses: the trials, or the log exposure."""
        data, variables = self.observations.data, self.latent_bases[level].discrete
        found = np.zeros((self.sizes[level], len(variables)), order="F")
        for column, name in enumerate(self.name(level, k) for k in variables):
            if name in data.exposures:
                own = data.exposures[name][data.units((self.group, level))]
                found[:, column] = self.observations.table.discrete[name].exposure_argument(own)
        return found

    @cached_property
    def item_table(self) -> Ints:
        table, found, cuts = self.observations.table, [], 0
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
            found.append(
                (
                    self.response(level, variable), level, variable,
                    density_code(response), response.truncation or 0, cuts, end,
                    arguments.get("auxiliary", 0), kind, arguments.get("second", -1),
                    response.continuous, response.log_concave,
                )
            )  # fmt: skip
            cuts = end
        return index_table(found, slots.ITEM_COLUMNS)

    def plan(
        self, first_slot: int, first_segment: int, levels: list[int], first_cluster: int
    ) -> Ints:
        """`levels` has each segment's."""
        found = np.zeros(slots.WIDEST_BLOCK + 1, dtype=np.int64)
        found[slots.FIRST_SLOT], found[slots.FIRST_SEGMENT] = first_slot, first_segment
        found[slots.SEGMENT_COUNT], found[slots.FIRST_CLUSTER] = len(levels), first_cluster
        found[slots.CLUSTER_SEGMENTS] = np.count_nonzero(levels)
        found[slots.RESPONSE_COUNT] = len(self.observations.effect_names)
        found[slots.DESIGN_WIDTH] = self.design.shape[1]
        found[slots.CLUSTER_COUNT] = self.first_clusters[-1]
        found[slots.WIDEST_BLOCK] = max(block.size for block in self.blocks)
        return found

    def slots(self, first: int) -> Slots:
        """The group's own, counted from `first`, and its blocks' shapes."""
        types = [self.observations.table.discrete[self.name(*item)] for item in self.items]
        found = {
            first + slots.ITEMS: self.item_table,
            first + slots.ITEM_NOISE: np.array([response.noise for response in types], dtype=float),
            first + slots.HELD_ROWS: self.held,
            first + slots.HELD_VALUES: self.generic[self.held],
        }
        found[first + slots.CUTS], found[first + slots.CUT_WEIGHTS] = self._cuts
        columns = np.cumsum([1, *(len(block.predictors) for block in self.blocks)])
        for level, (block, latent_basis) in enumerate(
            zip(self.blocks, self.latent_bases, strict=True)
        ):
            own = first + slots.LEVELS + level * slots.PER_LEVEL
            with_effects = [*range(len(block.observed)), *self.carried[level]]
            places = [(k, self.response(level, k)) for k in with_effects]
            found |= {
                own + slots.PLACES: index_table(places, 2),
                own + slots.COLUMNS: np.r_[0, columns[level] : columns[level + 1]],
                own + slots.BASIS: np.array(
                    latent_basis.basis if latent_basis.shared else [], dtype=np.int64
                ),
                # These kernels need the moments of the factors too.
                self.block_slot + level * common.PER_BLOCK + common.SHAPE: np.array(
                    [block.size, block.size, block.width - block.size]
                ),
            }
        return found

    def centre_shares(self, name: str) -> dict[int, float]:
        """The table's rows whose weighted sum the kernels subtract from an item and its cuts."""
        (sources, weights), shares = self._cuts, Counter[int]()
        place = dict(sources[:, [1, 0]].tolist())
        for threshold in self.observations.table.thresholds.get((self.group, name), ()):
            shares.update(
                dict.fromkeys(self.threshold_transform.chain(threshold), weights[place[threshold]])
            )
        return {row: float(share) for row, share in shares.items()}

    @cached_property
    def _cuts(self) -> tuple[Ints, Reals]:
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
            # The centre follows the thresholds that the data lie near.
            counts = table.discrete[name].category_counts(
                self.observations.data.values[name][self.rows]
            )
            near = (
                stats.norm.pdf(stats.norm.ppf(np.cumsum(counts)[:-1] / max(counts.sum(), 1))) + 1e-9
            )
            weights[start:end] = -FAR, *(near / near.sum()), FAR
        return index_table(sources, 3), weights
