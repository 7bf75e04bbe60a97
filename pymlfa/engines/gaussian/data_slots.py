"""Pack a Gaussian model and its data for the compiled likelihood.

A pack is two flat arrays, of integers and of reals, that hold many smaller arrays. A slot is the
number under which the kernel finds one of those. The data go in as sufficient statistics.
"""

import numpy as np

from pymlfa.data.survey import Survey
from pymlfa.engines.gaussian.statistics import Level, OneLevelReduction, TwoLevelReduction
from pymlfa.kernels.jit import Reals
from pymlfa.kernels.pack import Pack, Slots, pack
from pymlfa.parameterization.packing import first_slot, prior_slots, structure_slots
from pymlfa.parameterization.transformation import Parameterization
from pymlfa.structure.blocks import Block
from pymlfa.structure.observations import Observations
from pymlfa.structure.simulation import draw_block


class GroupData:
    """Reduces one group's responses to sufficient statistics.

    It serves for any responses whose missing cells are those of the given ones. `designs` has each
    level's design matrix. With a `survey`, the statistics are weighted.
    """

    def __init__(
        self,
        observations: Observations,
        group: int,
        responses: Reals,
        designs: list[Reals],
        survey: Survey | None = None,
    ) -> None:
        self.observations, self.designs = observations, designs
        self.keys = [(group, level) for level in range(observations.top + 1)]
        levels = [
            Level(
                ~np.isnan(observations.select(responses, key)),
                design,
                survey.conditional_weights[key[1]][observations.data.units(key)]
                if survey
                else None,
            )
            for key, design in zip(self.keys, designs, strict=True)
        ]
        self.reduction = (
            TwoLevelReduction(levels[0], levels[1], observations.cluster_codes[group, 1])
            if observations.top
            else OneLevelReduction(levels[0])
        )

    def slots(self, responses: Reals, as_group: int) -> Slots:
        """Return the statistics in the slots of the group whose number is `as_group`."""
        reduced = self.reduction.slots(
            *(self.observations.select(responses, key) for key in self.keys)
        )
        return self._placed(reduced, as_group)

    def replicate(self, blocks: list[Block], values: Reals, rng: np.random.Generator) -> Slots:
        """Draw the statistics of new responses from these blocks, in the slots of group 0.

        The rows' block must have no latent variables, and no paths between its responses.
        """
        within = blocks[0].total_effects(values)[1], np.linalg.cholesky(blocks[0].psi(values))
        if isinstance(self.reduction, OneLevelReduction):
            return self._placed(self.reduction.replicate(*within, rng), 0)
        clusters = draw_block(blocks[1], self.designs[1], values, rng)[:, : len(blocks[1].observed)]
        return self._placed(self.reduction.replicate(*within, rng, clusters), 0)

    def _placed(self, slots: Slots, group: int) -> Slots:
        return {first_slot(len(self.keys), group, 0) + slot: x for slot, x in slots.items()}


def pack_model(
    observations: Observations, parameterization: Parameterization, responses: Reals
) -> Pack:
    """Pack the structure, the priors and these responses, which are rows x all responses."""
    slots = structure_slots(parameterization.blocks) | prior_slots(parameterization)
    for group in range(len(observations.table.groups)):
        designs = [design for key, design in observations.designs.items() if key[0] == group]
        data = GroupData(observations, group, responses, designs, observations.data.survey)
        slots |= data.slots(responses, group)
    return pack(slots)
