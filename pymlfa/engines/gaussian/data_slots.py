"""The slots that the likelihood kernel reads: each block's structure, and each group's data."""

import numpy as np

from pymlfa.engines.gaussian.statistics import Level, OneLevelReduction, TwoLevelReduction
from pymlfa.kernels.jit import Reals
from pymlfa.kernels.pack import Pack, Slots, pack
from pymlfa.parameterization.packing import first_slot, prior_slots, structure_slots
from pymlfa.parameterization.transformation import Parameterization
from pymlfa.structure.observations import Observations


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


def pack_model(model: Observations, parameterization: Parameterization, responses: Reals) -> Pack:
    """`responses` is laid out like `model.responses`."""
    found = structure_slots(parameterization.blocks) | prior_slots(parameterization)
    for group in range(len(model.table.groups)):
        designs = [design for key, design in model.designs.items() if key[0] == group]
        found |= GroupData(model, group, responses, designs).slots(responses, group)
    return pack(found)
