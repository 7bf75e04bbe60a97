"""A table's data, arranged by its blocks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymlfa.data.dataset import Dataset
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.models.latent.blocks import Block, build_blocks
from pymlfa.spec.table import BlockKey, Table


@dataclass
class Observations:
    table: Table
    data: Dataset

    @cached_property
    def blocks(self) -> dict[BlockKey, Block]:
        return build_blocks(self.table)

    @property
    def top(self) -> int:
        return len(self.table.levels) - 1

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
            for column, name in enumerate(self.response_names):
                if name not in self.blocks[group, self.top].observed:
                    result[self.data.units((group, 0)), column] = np.nan
        return result

    def columns(self, names: list[str]) -> list[int]:
        return [self.response_names.index(name) for name in names]

    def select(self, responses: Reals, key: BlockKey) -> Reals:
        """A block's own units and responses, from a matrix laid out like `responses`."""
        columns, rows = self.columns(self.own_responses(key)), responses[self.data.units(key)]
        return rows if columns == list(range(rows.shape[1])) else rows[:, columns]

    def log_constant(self, responses: Reals) -> float:
        """What the kernel leaves out of the log-likelihood."""
        cells = sum(np.count_nonzero(~np.isnan(self.select(responses, key))) for key in self.blocks)
        return -cells * float(np.log(2 * np.pi)) / 2

    @cached_property
    def designs(self) -> dict[BlockKey, Reals]:
        return {key: self.data.design(block.predictors, key) for key, block in self.blocks.items()}

    @cached_property
    def members(self) -> dict[BlockKey, Ints]:
        """Each block's units, as positions among all the rows or all the clusters."""
        rows, clusters = np.arange(self.data.size), self.data.clusters
        return {
            key: clusters.codes[self.data.units(key)]
            if key[1] and clusters
            else rows[self.data.units(key)]
            for key in self.blocks
        }

    @cached_property
    def cluster_codes(self) -> list[Ints]:
        """For each group's rows, the position of their cluster within the group."""
        return [
            self.data.cluster_codes(group) for group in range(len(self.table.groups) * self.top)
        ]

    def predictor_covariance(self, key: BlockKey) -> Reals:
        centred = self.designs[key][:, 1:] - self.designs[key][:, 1:].mean(axis=0)
        return centred.T @ centred / len(centred)

    def observed_cells(self, group: int) -> np.ndarray:
        """Which cells a group has, by row and by the responses of its top block."""
        columns = self.columns(self.blocks[group, self.top].observed)
        return ~np.isnan(self.responses[self.data.units((group, 0))])[:, columns]

    def together(self, group: int) -> list[np.ndarray]:
        """For each level, which pairs of those responses some unit has both of."""
        seen = self.observed_cells(group)
        if seen.all():
            return [np.ones((seen.shape[1], seen.shape[1]), dtype=bool)] * (self.top + 1)
        counts = [seen.astype(np.float64)]
        if self.top:
            codes = self.cluster_codes[group]
            counts.append(np.column_stack([np.bincount(codes, column) for column in counts[0].T]))
        return [own.T @ own > 0 for own in counts]
