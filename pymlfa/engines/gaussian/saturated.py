"""Compare a Gaussian model with the saturated one, in the data and in replicates of them.

The saturated model leaves each level's means, slopes and covariances free, and the baseline model
has independent responses. Both are fitted by maximum likelihood. The discrepancy of a draw is twice
the saturated maximum less the draw's log-likelihood: the likelihood-ratio chi-square, on which the
posterior predictive p-value and the fit indices rest. A block is one level of one group.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pymlfa.data.moments import pairwise_covariance
from pymlfa.engines.conditioner import Benchmark
from pymlfa.engines.gaussian.conditioning import group_moments
from pymlfa.engines.gaussian.unrestricted import Unrestricted
from pymlfa.kernels.jit import Reals
from pymlfa.kernels.pack import index_table
from pymlfa.structure.blocks import Block
from pymlfa.structure.implied import in_chunks, joint_covariance
from pymlfa.structure.observations import Observations

# Small enough to leave the likelihood as it is, and large enough for a Cholesky factor to exist.
_EXACT = 1e-12


class SaturatedComparison:
    """The saturated fit of each group. `values` are posterior draws, whose mean starts the fits."""

    def __init__(self, observations: Observations, values: Reals) -> None:
        self.observations, self.groups = observations, range(len(observations.table.groups))
        self.centres = [
            [m.averaged() for m in group_moments(self.observations, group, values)]
            for group in self.groups
        ]
        self.models = [Unrestricted(observations, group, saturated=True) for group in self.groups]
        self.fits = [m.fit_observed(c) for m, c in zip(self.models, self.centres, strict=True)]
        self.saturated = self._benchmark(self.models, [maximum for maximum, _ in self.fits])

    def _benchmark(self, models: list[Unrestricted], maxima: list[float]) -> Benchmark:
        """Add up the groups' maximum log-likelihoods, and their numbers of parameters."""
        constant = self.observations.log_constant(self.observations.responses)
        return Benchmark(sum(maxima) + constant, sum(model.identified_count() for model in models))

    @cached_property
    def baseline(self) -> Benchmark:
        models = [Unrestricted(self.observations, group, saturated=False) for group in self.groups]
        starts = [[level.independent() for level in centre] for centre in self.centres]
        maxima = [model.fit_observed(start)[0] for model, start in zip(models, starts, strict=True)]
        return self._benchmark(models, maxima)

    @cached_property
    def _pairs(self) -> list[list[tuple[str, str]]]:
        """For each block, the pairs of variables whose correlation the data can estimate."""
        by_block = []
        for key, block in self.observations.blocks.items():
            names, modelled = block.observed, self.models[key[0]].modelled[key[1]]
            together = self.observations.together(key[0])[key[1]]
            by_block.append(
                [
                    (names[j], names[i])
                    for i in modelled
                    for j in modelled
                    if j < i and together[i, j]
                ]
                + [(names[i], x) for i in modelled if together[i, i] for x in block.predictors]
            )
        return by_block

    @property
    def pairs(self) -> list[tuple[int, int, str, str]]:
        """The group, the level and the two names of each correlation."""
        return [
            (*key, *pair)
            for key, pairs in zip(self.observations.blocks, self._pairs, strict=True)
            for pair in pairs
        ]

    def _correlations(self, blocks: list[Block], values: list[Reals]) -> Reals:
        """Return draws x `pairs`, from these blocks and each group's draws of their values."""
        parts = [
            _correlations(
                block,
                pairwise_covariance(self.observations.designs[block.key][:, 1:]),
                pairs,
                values[block.key[0]],
            )
            for block, pairs in zip(blocks, self._pairs, strict=True)
        ]
        return np.concatenate(parts, axis=1)

    def implied_correlations(self, values: Reals) -> Reals:
        """Return draws x `pairs` under the model."""
        return self._correlations(
            list(self.observations.blocks.values()), [values for _ in self.groups]
        )

    def _saturated_correlations(self, values: list[Reals]) -> Reals:
        blocks = [block for model in self.models for block in model.blocks]
        return self._correlations(blocks, [of_group[None] for of_group in values])[0]

    @property
    def observed_correlations(self) -> Reals:
        """The saturated model's estimate for each of `pairs`."""
        return self._saturated_correlations([values for _, values in self.fits])

    def replicate(
        self, values: Reals, rng: np.random.Generator, correlations: bool
    ) -> Iterator[tuple[float, Reals]]:
        """Simulate data under each draw, and yield their chi-square at that draw.

        Each comes with the replicate's saturated correlations, or with an empty array if
        `correlations` is false.
        """
        points = []
        for group, model in enumerate(self.models):
            moments = group_moments(self.observations, group, values)
            points.append((model.values_at(moments, _EXACT), model.values_at(moments)))
        for draw in range(len(values)):
            fits = [
                model.fit_replicate(exact[draw], start[draw], rng)
                for model, (exact, start) in zip(self.models, points, strict=True)
            ]
            saturated = (
                self._saturated_correlations([fitted for _, fitted in fits])
                if correlations
                else np.empty(0)
            )
            yield 2 * sum(excess for excess, _ in fits), saturated


def _correlations(
    block: Block, predictors: Reals, pairs: list[tuple[str, str]], values: Reals
) -> Reals:
    """Return draws x one block's pairs. A variable without variance has correlations of 0."""
    i, j = index_table([(block.position[a], block.position[b]) for a, b in pairs], 2).T

    def compute(draws: Reals) -> Reals:
        covariance = joint_covariance(block, predictors, draws)
        product = covariance[:, i, i] * covariance[:, j, j]
        return covariance[:, i, j] / np.sqrt(np.where(product > 0, product, np.inf))

    return in_chunks(block, values, compute)
