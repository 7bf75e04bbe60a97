"""Compare the model with the saturated one, in the data and in replicates."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pymlfa.data.moments import pairwise_covariance
from pymlfa.engines.base import Benchmark
from pymlfa.engines.gaussian.conditioning import group_moments
from pymlfa.engines.gaussian.unrestricted import Unrestricted
from pymlfa.kernels.jit import Reals
from pymlfa.kernels.pack import index_table
from pymlfa.structure.blocks import Block
from pymlfa.structure.implied import in_chunks, joint_covariance
from pymlfa.structure.observations import Observations
from pymlfa.structure.simulation import (
    draw_responses,
)

# Small enough to leave the likelihood as it is, and large enough for a Cholesky factor to exist.
_EXACT = 1e-12


class SaturatedComparison:
    """`values` are posterior draws, whose mean starts the fits."""

    def __init__(self, seen: Observations, values: Reals) -> None:
        self.seen, self.groups = seen, range(len(seen.table.groups))
        self.centres = [
            [m.averaged() for m in group_moments(self.seen, group, values)] for group in self.groups
        ]
        self.models = [Unrestricted(seen, group, saturated=True) for group in self.groups]
        self.fits = [m.fit_observed(c) for m, c in zip(self.models, self.centres, strict=True)]
        self.saturated = self._benchmark(self.models, [height for height, _ in self.fits])

    def _benchmark(self, models: list[Unrestricted], heights: list[float]) -> Benchmark:
        constant = self.seen.log_constant(self.seen.responses)
        return Benchmark(sum(heights) + constant, sum(model.identified_count() for model in models))

    @cached_property
    def baseline(self) -> Benchmark:
        models = [Unrestricted(self.seen, group, saturated=False) for group in self.groups]
        starts = [[level.independent() for level in centre] for centre in self.centres]
        heights = [
            model.fit_observed(start)[0] for model, start in zip(models, starts, strict=True)
        ]
        return self._benchmark(models, heights)

    @cached_property
    def _pairs(self) -> list[list[tuple[str, str]]]:
        """For each block, the pairs of variables whose correlation the data show."""
        found = []
        for key, block in self.seen.blocks.items():
            names, own = block.observed, self.models[key[0]].modelled[key[1]]
            together = self.seen.together(key[0])[key[1]]
            found.append(
                [(names[j], names[i]) for i in own for j in own if j < i and together[i, j]]
                + [(names[i], x) for i in own if together[i, i] for x in block.predictors]
            )
        return found

    @property
    def pairs(self) -> list[tuple[int, int, str, str]]:
        return [
            (*key, *pair)
            for key, own in zip(self.seen.blocks, self._pairs, strict=True)
            for pair in own
        ]

    def _correlations(self, blocks: list[Block], values: list[Reals]) -> Reals:
        parts = [
            _correlations(
                block,
                pairwise_covariance(self.seen.designs[block.key][:, 1:]),
                pairs,
                values[block.key[0]],
            )
            for block, pairs in zip(blocks, self._pairs, strict=True)
        ]
        return np.concatenate(parts, axis=1)

    def implied_correlations(self, values: Reals) -> Reals:
        return self._correlations(list(self.seen.blocks.values()), [values for _ in self.groups])

    def _saturated_correlations(self, values: list[Reals]) -> Reals:
        blocks = [block for model in self.models for block in model.blocks]
        return self._correlations(blocks, [own[None] for own in values])[0]

    @property
    def observed_correlations(self) -> Reals:
        return self._saturated_correlations([values for _, values in self.fits])

    def replicate(
        self, values: Reals, rng: np.random.Generator, correlations: bool
    ) -> Iterator[tuple[float, Reals]]:
        points = []
        for group, model in enumerate(self.models):
            moments = group_moments(self.seen, group, values)
            points.append((model.values_at(moments, _EXACT), model.values_at(moments)))
        for draw, own in enumerate(values):
            responses = draw_responses(self.seen, own, rng)
            fits = [
                model.fit_replicate(responses, exact[draw], start[draw])
                for model, (exact, start) in zip(self.models, points, strict=True)
            ]
            found = (
                self._saturated_correlations([fitted for _, fitted in fits])
                if correlations
                else own[:0]
            )
            yield 2 * sum(gain for gain, _ in fits), found


def _correlations(
    block: Block, predictors: Reals, pairs: list[tuple[str, str]], values: Reals
) -> Reals:
    """A variable without variance has correlations of 0."""
    i, j = index_table([(block.position[a], block.position[b]) for a, b in pairs], 2).T

    def compute(own: Reals) -> Reals:
        covariance = joint_covariance(block, predictors, own)
        product = covariance[:, i, i] * covariance[:, j, j]
        return covariance[:, i, j] / np.sqrt(np.where(product > 0, product, np.inf))

    return in_chunks(block, values, compute)
