"""A table's data, arranged by its blocks."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymlfa.data.dataset import Dataset
from pymlfa.families.discrete import count_information
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.spec.table import BlockKey, Table
from pymlfa.structure.blocks import Block, build_blocks
from pymlfa.structure.implied import factor_slopes, implied_variances, in_chunks, joint_covariance
from pymlfa.structure.quantities import TrueValue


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

    @property
    def true_values(self) -> Mapping[str, TrueValue]:
        return {}

    @cached_property
    def response_names(self) -> list[str]:
        return list(
            dict.fromkeys(name for block in self.blocks.values() for name in block.observed)
        )

    @cached_property
    def effect_names(self) -> list[str]:
        """What a cluster can pass to its rows: its part of a response, or a carried variable."""
        carried = (name for key in self.blocks if key[1] for name in self.table.carried(key))
        return self.response_names + list(dict.fromkeys(carried))

    def effects_of(self, key: BlockKey) -> list[str]:
        return self.table.responses(key) + self.table.carried(key)

    def own_responses(self, key: BlockKey) -> list[str]:
        """The responses that are observed at this level, and at none below it."""
        return self._own_responses[key]

    @cached_property
    def _own_responses(self) -> dict[BlockKey, list[str]]:
        return {
            key: [name for name in block.observed if self.table.home_level(key[0], name) == key[1]]
            for key, block in self.blocks.items()
        }

    def group_responses(self, group: int) -> list[str]:
        return [
            name for level in range(self.top + 1) for name in self.own_responses((group, level))
        ]

    @cached_property
    def responses(self) -> Reals:
        """Rows x responses, with NaN where a cell is missing or its group does not model it."""
        result = np.array([self.data.values[name] for name in self.response_names]).T
        for group in range(len(self.table.groups)):
            for name in set(self.response_names) - set(self.group_responses(group)):
                result[self.data.units((group, 0)), self.response_names.index(name)] = np.nan
        return result

    def columns(self, names: list[str]) -> list[int]:
        return [self.effect_names.index(name) for name in names]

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
        codes = [np.arange(self.data.size), *(clusters.codes for clusters in self.data.clusters)]
        return {key: codes[key[1]][self.data.units(key)] for key in self.blocks}

    @cached_property
    def cluster_codes(self) -> dict[BlockKey, Ints]:
        """For each level above the first, the position of each row's cluster within its group."""
        return {key: self.data.cluster_codes(key) for key in self.blocks if key[1]}

    def count_variances(self, key: BlockKey, values: Reals) -> Reals:
        """What chance adds to each count on the log scale, as draws x the columns of [A G].

        It is log(1 + 1 / mean + dispersion) (Nakagawa, Johnson and Schielzeth, 2017).
        """
        block = self.blocks[key]
        found = np.zeros((len(values), block.width))
        for name in self.own_responses(key):
            if name in self.table.discrete and not self.table.discrete[name].noise:
                counts = self.data.values[name][self.data.units(key)]
                chance = 1 / count_information(self.table.discrete[name], counts)
                row = self.table.dispersion_rows.get((key[0], name))
                extra = 0.0 if row is None else values[:, row]
                found[:, block.position[name]] = np.log1p(chance + extra)
        return found

    def variances(self, key: BlockKey, values: Reals) -> Reals:
        """Model-implied, as draws x the columns of [A G]."""
        implied = implied_variances(self.blocks[key], self.predictor_covariance(key), values)
        return implied + self.count_variances(key, values)

    def shares(self, key: BlockKey, values: Reals) -> dict[str, Reals]:
        """The level's share in the variance of each response that it reaches, and each factor."""
        variances, block = self.variances(key, values), self.blocks[key]
        return {
            x: variances[:, block.position[x]] for x in self.table.responses(key) + block.latent
        }

    def composite(
        self,
        key: BlockKey,
        values: Reals,
        factor: str,
        weights: Mapping[str, Reals],
        via_others: bool = False,
    ) -> tuple[Reals, Reals]:
        """The variance of a sum of items with each draw's weights, and a factor's part of it."""
        block = self.blocks[key]
        at, items = block.position[factor], [block.position[name] for name in weights]

        def both(chunk: Reals) -> Reals:
            draws, weight = np.hsplit(chunk, [values.shape[1]])
            covariance = joint_covariance(block, self.predictor_covariance(key), draws)
            slopes = factor_slopes(block, draws, covariance, factor, via_others)
            explained = (slopes[:, items] * weight).sum(axis=1) ** 2
            whole = np.einsum("di,dij,dj->d", weight, covariance[:, items][:, :, items], weight)
            return np.column_stack([whole, explained * covariance[:, at, at]])

        return tuple(in_chunks(block, np.column_stack([values, *weights.values()]), both).T)

    def predictor_covariance(self, key: BlockKey) -> Reals:
        centred = self.designs[key][:, 1:] - self.designs[key][:, 1:].mean(axis=0)
        return centred.T @ centred / len(centred)

    def observed_cells(self, group: int) -> np.ndarray:
        """Which cells a group has, by row and by its own responses."""
        columns = self.columns(self.group_responses(group))
        return ~np.isnan(self.responses[self.data.units((group, 0))])[:, columns]

    def together(self, group: int) -> list[np.ndarray]:
        """For each level, which pairs of those responses some unit has both of."""
        seen = self.observed_cells(group)
        if seen.all():
            return [np.ones((seen.shape[1], seen.shape[1]), dtype=bool)] * (self.top + 1)
        counts = [seen.astype(np.float64)]
        for level in range(1, self.top + 1):
            codes = self.cluster_codes[group, level]
            counts.append(np.column_stack([np.bincount(codes, column) for column in counts[0].T]))
        return [own.T @ own > 0 for own in counts]
