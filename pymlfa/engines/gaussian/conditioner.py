"""Condition a Gaussian model on its data, exactly.

All its variables are jointly normal, so the likelihood is marginal over the cluster effects, and
whatever is not observed has a normal distribution in closed form. A block is one level of one
group, and a piece is a few whole clusters of a group, or a few rows if there are no clusters.
"""

from collections.abc import Iterator

import numpy as np

from pymlfa.engines.conditioner import (
    DRAWS_PER_BATCH,
    Completion,
    ConditionalMoments,
    Conditioner,
)
from pymlfa.engines.gaussian.conditioning import condition_group, draw_given_data, group_moments
from pymlfa.engines.gaussian.saturated import SaturatedComparison
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.structure.formulation import Formulation
from pymlfa.structure.simulation import Draw, draw_block, sum_over_levels


class GaussianConditioner(Conditioner[Formulation]):
    def log_likelihood(self) -> Iterator[tuple[Ints, Reals]]:
        model = self.model
        for group in range(len(model.table.groups)):
            moments = group_moments(model, group, self.draws.values)
            for piece in condition_group(model, group, model.responses, moments):
                yield model.members[group, model.top][piece.units[model.top]], piece.log_likelihood

    def plug_in_log_likelihood(self) -> float:
        """Plug in the mean of the implied moments, which no choice of scale or sign affects."""
        model, total = self.model, 0.0
        for group in range(len(model.table.groups)):
            moments = [x.averaged() for x in group_moments(model, group, self.draws.values)]
            pieces = condition_group(model, group, model.responses, moments)
            total += sum(float(piece.log_likelihood.sum()) for piece in pieces)
        return total

    def comparison(self) -> SaturatedComparison:
        return SaturatedComparison(self.model, self.draws.values)

    def moments(self, level: int, names: list[str]) -> Iterator[ConditionalMoments]:
        model = self.model
        for group in range(len(model.table.groups)):
            block = model.blocks[group, level]
            present = [name for name in names if name in model.block_latents(block.key)]
            columns = [names.index(name) for name in present]
            targets = [[block.position[x] for x in present] if k == level else [] for k in (0, 1)]
            for start in range(0, len(self.draws), DRAWS_PER_BATCH):
                values = self.draws.values[start : start + DRAWS_PER_BATCH]
                moments = group_moments(model, group, values, *targets)
                for piece in condition_group(model, group, model.responses, moments):
                    units = model.members[block.key][piece.units[level]]
                    means, variances = piece.means[level], piece.variances[level]
                    yield ConditionalMoments(units, columns, means, variances)

    def predict(
        self, rng: np.random.Generator, names: list[str]
    ) -> Iterator[tuple[ConditionalMoments, Reals]]:
        model = self.model
        for group in range(len(model.table.groups)):
            # The top level lists the rows' responses first, and then those of the clusters alone.
            responses = model.blocks[group, model.top].observed
            present = [name for name in names if name in responses]
            columns = [names.index(name) for name in present]
            positions = [responses.index(name) for name in present]
            row_parts = [k if k < len(model.blocks[group, 0].observed) else -1 for k in positions]
            moments = group_moments(model, group, self.draws.values, row_parts)
            for piece in condition_group(model, group, model.responses, moments, positions):
                means, variances = piece.means[0], piece.variances[0]
                rows = model.members[group, 0][piece.units[0]]
                drawn = means + np.sqrt(variances) * rng.standard_normal(means.shape)
                yield ConditionalMoments(rows, columns, means, variances), drawn

    def draw(
        self, rng: np.random.Generator, latents: list[list[str]], responses: bool = False
    ) -> Iterator[Completion]:
        for values in self.draws.values:
            draw = draw_given_data(self.model, values, rng)
            yield Completion(
                sum_over_levels(self.model, draw) if responses else None,
                [self._select(draw, level, names) for level, names in enumerate(latents)],
            )

    def _select(self, draw: Draw, level: int, names: list[str]) -> Reals:
        """Collect a level's units x `names` from the blocks of all groups."""
        model = self.model
        blocks = {key: block for key, block in model.blocks.items() if key[1] == level}
        selected = np.full((sum(len(draw[key]) for key in blocks), len(names)), np.nan)
        for key, block in blocks.items():
            for name in set(names) & set(model.block_latents(key)):
                selected[model.members[key], names.index(name)] = draw[key][:, block.position[name]]
        return selected

    def replicate(self, rng: np.random.Generator, same_clusters: bool) -> Iterator[Reals]:
        if not same_clusters:
            return super().replicate(rng, same_clusters)
        return (self._in_same_clusters(values, rng) for values in self.draws.values)

    def _in_same_clusters(self, values: Reals, rng: np.random.Generator) -> Reals:
        """Draw the clusters' variables given the data, and the rows' anew."""
        draw = draw_given_data(self.model, values, rng)
        for key, block in self.model.blocks.items():
            if key[1] == 0:
                draw[key] = draw_block(block, self.model.designs[key], values, rng)
        return sum_over_levels(self.model, draw)
