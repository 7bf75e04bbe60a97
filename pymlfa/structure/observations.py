"""Arrange a model's data by block.

A block is one level of one group, named by `key` = (group, level), with level 0 for the rows. Its
units are that level's rows or clusters. A response is an observed variable whose distribution the
model states, and a predictor is one that the model conditions on.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymlfa.data.dataset import Dataset
from pymlfa.data.moments import pairwise_covariance
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.spec.table import BlockKey, Table
from pymlfa.structure.blocks import Block, build_blocks


@dataclass
class Observations:
    """A parameter table and its data, with the arrays and indices that every engine needs."""

    table: Table
    data: Dataset

    @cached_property
    def blocks(self) -> dict[BlockKey, Block]:
        return build_blocks(self.table)

    @property
    def top(self) -> int:
        """The number of the highest level, which is 0 without clusters."""
        return len(self.table.levels) - 1

    @cached_property
    def response_names(self) -> list[str]:
        return list(
            dict.fromkeys(name for block in self.blocks.values() for name in block.observed)
        )

    @cached_property
    def effect_names(self) -> list[str]:
        """The names of all that a cluster can pass to its rows.

        These are its part of each response, and then the latent variables that reach the rows
        through a varying path, such as random slopes.
        """
        carried = (name for key in self.blocks if key[1] for name in self.table.carried(key))
        return self.response_names + list(dict.fromkeys(carried))

    @cached_property
    def cluster_columns(self) -> dict[BlockKey, Ints]:
        """Where each block's clusters stand among those of all groups and levels, in that order."""
        sizes = {key: len(members) for key, members in self.members.items() if key[1]}
        ends = np.cumsum([0, *sizes.values()])
        return {key: np.arange(ends[k], ends[k + 1]) for k, key in enumerate(sizes)}

    @cached_property
    def level_columns(self) -> dict[int, Ints]:
        """The same for each cluster level, in the order of its clusters' labels."""
        columns = {k: np.empty(x.size, dtype=np.int64) for k, x in enumerate(self.data.clusters, 1)}
        for key, of_block in self.cluster_columns.items():
            columns[key[1]][self.members[key]] = of_block
        return columns

    @property
    def effects_shape(self) -> tuple[int, int]:
        """The numbers of effects, and of clusters at all levels."""
        return len(self.effect_names), sum(clusters.size for clusters in self.data.clusters)

    def effects_of(self, key: BlockKey) -> list[str]:
        """List those of `effect_names` that a block has."""
        return self.table.responses(key) + self.table.carried(key)

    def responses_observed_at(self, key: BlockKey) -> list[str]:
        """List the responses that are observed at a block's level, and at none below it."""
        return self._responses_observed_at[key]

    @cached_property
    def _responses_observed_at(self) -> dict[BlockKey, list[str]]:
        return {
            key: [name for name in block.observed if self.table.home_level(key[0], name) == key[1]]
            for key, block in self.blocks.items()
        }

    def group_responses(self, group: int) -> list[str]:
        """List a group's responses, by the level at which they are observed."""
        return [
            name
            for level in range(self.top + 1)
            for name in self.responses_observed_at((group, level))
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
        """Return positions in `effect_names`. A response's is also its column in `responses`."""
        return [self.effect_names.index(name) for name in names]

    def select(self, responses: Reals, key: BlockKey) -> Reals:
        """Return units x the responses observed at a block's level, from rows x all responses."""
        columns, rows = (
            self.columns(self.responses_observed_at(key)),
            responses[self.data.units(key)],
        )
        return rows if columns == list(range(rows.shape[1])) else rows[:, columns]

    def log_constant(self, responses: Reals) -> float:
        """Return -log(2 pi) / 2 for each observed value, which the Gaussian kernel leaves out."""
        cells = sum(np.count_nonzero(~np.isnan(self.select(responses, key))) for key in self.blocks)
        return -cells * float(np.log(2 * np.pi)) / 2

    @cached_property
    def designs(self) -> dict[BlockKey, Reals]:
        """Each block's design matrix: its units x a constant and its predictors."""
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

    def predictor_moments(
        self, key: BlockKey, values: Reals, names: list[str]
    ) -> tuple[Reals, Reals]:
        """Return the means and the covariance matrix of predictors over a block's units.

        Every implied moment gets the predictors' from here. Those of known predictors do not depend
        on `values`, which are draws x table rows. Callers also accept a leading axis of draws on
        either result, as unknown predictors need.
        """
        columns = self.data.matrix(names, key, representative=True)
        means = columns.mean(axis=0)
        for position, name in enumerate(names):
            if (
                name in self.data.gaps
                and not (gaps := self.data.gaps[name][self.data.representative_units(key)]).all()
            ):
                columns[gaps, position] = np.nan
                means[position] = np.nanmean(columns[:, position])
        return means, pairwise_covariance(columns)

    def observed_cells(self, group: int) -> np.ndarray:
        """Return a mask of a group's rows x `group_responses`, true where a value is observed."""
        columns = self.columns(self.group_responses(group))
        return ~np.isnan(self.responses[self.data.units((group, 0))])[:, columns]

    def together(self, group: int) -> list[np.ndarray]:
        """Return, for each level, a mask of the pairs of `group_responses` that some unit has."""
        observed = self.observed_cells(group)
        if observed.all():
            return [np.ones((observed.shape[1], observed.shape[1]), dtype=bool)] * (self.top + 1)
        counts = [observed.astype(np.float64)]
        for level in range(1, self.top + 1):
            codes = self.cluster_codes[group, level]
            counts.append(np.column_stack([np.bincount(codes, column) for column in counts[0].T]))
        return [by_unit.T @ by_unit > 0 for by_unit in counts]
