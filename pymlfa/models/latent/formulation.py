"""The latent variable model as its table and data define it."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from pymlfa.data.dataset import Dataset
from pymlfa.kernels.jit import Reals
from pymlfa.models.latent.blocks import Block, build_blocks
from pymlfa.models.latent.standardize import standardize, weak_marker_cautions
from pymlfa.models.protocol import Scope
from pymlfa.spec.table import BlockKey, Table


@dataclass
class LatentModel:
    kind: ClassVar[str] = "latent"
    table: Table
    data: Dataset

    @cached_property
    def blocks(self) -> dict[BlockKey, Block]:
        return build_blocks(self.table)

    @cached_property
    def response_names(self) -> list[str]:
        return list(
            dict.fromkeys(name for block in self.blocks.values() for name in block.observed)
        )

    def own_responses(self, key: BlockKey) -> list[str]:
        """The responses that are observed at this level, and at none below it."""
        observed = self.blocks[key].observed
        return observed[len(self.blocks[key[0], 0].observed) :] if key[1] else observed

    @cached_property
    def responses(self) -> Reals:
        """Rows x responses, with NaN where a cell is missing or its group does not model it."""
        result = np.array([self.data.values[name] for name in self.response_names]).T
        for group in range(len(self.table.groups)):
            modelled = self.blocks[group, len(self.table.levels) - 1].observed
            for column, name in enumerate(self.response_names):
                if name not in modelled:
                    result[self.data.units((group, 0)), column] = np.nan
        return result

    def select(self, responses: Reals, key: BlockKey) -> Reals:
        """A block's own units and responses, from a matrix laid out like `responses`."""
        columns = [self.response_names.index(name) for name in self.own_responses(key)]
        rows = responses[self.data.units(key)]
        return rows if columns == list(range(rows.shape[1])) else rows[:, columns]

    def standardize(self, values: Reals, scope: Scope) -> Reals:
        return standardize(self.table, self.blocks, self.data, values, scope)

    def cautions(self, values: Reals) -> list[str]:
        return weak_marker_cautions(self.table, values)

    def replicate(self, values: Reals, rng: np.random.Generator) -> Reals:
        return self.simulate(self.blocks, values, rng)

    def simulate(
        self, blocks: dict[BlockKey, Block], values: Reals, rng: np.random.Generator
    ) -> Reals:
        """Draw a matrix like `responses`. Values that give no valid covariance give NaN."""
        result = np.full((self.data.size, len(self.response_names)), np.nan)
        for group in range(len(self.table.groups)):
            top = blocks[group, len(self.table.levels) - 1]
            drawn = self._draw(top, values, rng)
            if top.key[1]:
                within = self._draw(blocks[group, 0], values, rng)
                drawn = drawn[self.data.cluster_codes(group)]
                drawn[:, : within.shape[1]] += within
            rows = np.arange(self.data.size)[self.data.units((group, 0))]
            result[np.ix_(rows, [self.response_names.index(name) for name in top.observed])] = drawn
        return result

    def _draw(self, block: Block, values: Reals, rng: np.random.Generator) -> Reals:
        total, coefficients = block.total_effects(values)
        design = self.data.design(block.predictors, block.key)
        psi = block.psi(values)
        varying = np.flatnonzero(np.diag(psi))
        try:
            factor = total[:, varying] @ np.linalg.cholesky(psi[np.ix_(varying, varying)])
        except np.linalg.LinAlgError:
            return np.full((len(design), len(block.observed)), np.nan)
        noise = rng.standard_normal((len(design), len(varying)))
        observed = len(block.observed)
        return design @ coefficients[:observed].T + noise @ factor[:observed].T
