"""The slots that the likelihood kernel reads: each block's structure, and each group's data."""

import numpy as np

from pymlfa.kernels import slots
from pymlfa.kernels.jit import Reals
from pymlfa.kernels.structure import block_slot
from pymlfa.models.latent.blocks import Block, index_table
from pymlfa.models.latent.observations import Observations
from pymlfa.models.latent.statistics import Level, OneLevelReduction, Slots, TwoLevelReduction
from pymlfa.spec.table import BlockKey

first_slot = block_slot.py_func


def structure_slots(blocks: dict[BlockKey, Block]) -> Slots:
    found: Slots = {
        slots.SIZES: np.array(max(blocks)) + 1,
        slots.CHECKED_BLOCKS: index_table([], 3),
    }
    for key, block in blocks.items():
        first = first_slot(max(blocks)[1] + 1, *key)
        found |= {
            first + slots.SHAPE: np.array(
                [len(block.observed), block.size, block.width - block.size]
            ),
            first + slots.PATHS: block.paths,
            first + slots.COVARIANCES: block.covariances,
        }
    return found


class GroupData:
    """Reduces any responses that have the missing cells of the given ones."""

    def __init__(
        self, seen: Observations, group: int, responses: Reals, designs: list[Reals]
    ) -> None:
        self.seen, self.designs = seen, designs
        self.keys = [(group, level) for level in range(seen.top + 1)]
        levels = [
            Level(~np.isnan(seen.select(responses, key)), d)
            for key, d in zip(self.keys, designs, strict=True)
        ]
        self.reduction = (
            TwoLevelReduction(levels[0], levels[1], seen.cluster_codes[group, 1])
            if seen.top
            else OneLevelReduction(levels[0])
        )

    def slots(self, responses: Reals, as_group: int) -> Slots:
        own = self.reduction.slots(*(self.seen.select(responses, key) for key in self.keys))
        return {
            first_slot(len(self.keys), as_group, 0) + slot: array for slot, array in own.items()
        }
