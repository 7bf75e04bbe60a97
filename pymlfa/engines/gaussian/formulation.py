"""The latent variable model's answers to the questions of `engines.base`."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
import xarray as xr

from pymlfa.engines.base import ClusterDensity, Completion, ConditionalMoments
from pymlfa.engines.gaussian.conditioning import condition_group, draw_given_data, group_moments
from pymlfa.engines.gaussian.saturated import SaturatedComparison
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.structure import effect_sizes
from pymlfa.structure.cautions import latent_cautions
from pymlfa.structure.observations import Observations
from pymlfa.structure.quantities import EffectSize, Quantities, Reliabilities, Scope, ScoreScale
from pymlfa.structure.reliability import reliability
from pymlfa.structure.simulation import (
    Draw,
    draw_block,
    draw_responses,
    sum_over_levels,
)
from pymlfa.structure.standardize import standard_units, standardize
from pymlfa.structure.standardized.units import StandardUnits
from pymlfa.structure.variances import implied_variances


class LatentModel(Observations):
    kind: ClassVar[str] = "latent"

    @property
    def likelihood(self) -> str:
        return "marginal"

    def stored_effects(self, posterior: xr.Dataset) -> Reals | None:
        return None

    def standardize(self, values: Reals, scope: Scope) -> Reals:
        return standardize(self, values, scope)

    def standard_units(self, values: Reals, scope: Scope) -> StandardUnits:
        return standard_units(self, values, scope)

    def cautions(self, values: Reals) -> list[str]:
        return latent_cautions(self, values)

    def variance_of(self, variable: tuple[int, int, str], values: Reals) -> Reals:
        key = variable[:2]
        return implied_variances(self, key, values)[:, self.blocks[key].position[variable[2]]]

    def effect_sizes(self, name: EffectSize, values: Reals) -> Quantities:
        return effect_sizes.BY_NAME[name](self, values)

    def reliability(self, values: Reals, scale: ScoreScale) -> Reliabilities:
        return reliability(self, values, scale)

    def comparison(self, values: Reals) -> SaturatedComparison | None:
        return SaturatedComparison(self, values)

    def replicate(
        self, values: Reals, rng: np.random.Generator, same_clusters: bool = False
    ) -> Reals:
        if not same_clusters:
            return draw_responses(self, values, rng)
        draw = draw_given_data(self, values, rng)
        for key, block in self.blocks.items():
            if key[1] == 0:
                draw[key] = draw_block(block, self.designs[key], values, rng)
        return sum_over_levels(self, draw)

    def log_likelihood(self, values: Reals) -> Iterator[tuple[Ints, Reals]]:
        for group in range(len(self.table.groups)):
            for piece in condition_group(
                self, group, self.responses, group_moments(self, group, values)
            ):
                yield self.members[group, self.top][piece.units[self.top]], piece.log_likelihood

    def plug_in_log_likelihood(self, values: Reals) -> float:
        """At the mean of the implied moments, which no choice of scale or sign affects."""
        total = 0.0
        for group in range(len(self.table.groups)):
            moments = [level.averaged() for level in group_moments(self, group, values)]
            pieces = condition_group(self, group, self.responses, moments)
            total += sum(float(piece.log_likelihood.sum()) for piece in pieces)
        return total

    def cluster_densities(self, values: Reals, level: int) -> list[ClusterDensity]:
        """None is needed, since `log_likelihood` integrates the effects out exactly."""
        return []

    def latent_names(self, level: int, effects: bool) -> list[str]:
        blocks = [block for key, block in self.blocks.items() if key[1] == level]
        return list(
            dict.fromkeys(
                name for block in blocks for name in self.block_latents(block.key, effects)
            )
        )

    def block_latents(self, key: tuple[int, int], effects: bool) -> list[str]:
        split = [x for x in self.table.responses(key) if x not in self.own_responses(key)]
        return self.blocks[key].latent + (split if effects else [])

    def latent_moments(
        self, values: Reals, level: int, names: list[str]
    ) -> Iterator[ConditionalMoments]:
        for group in range(len(self.table.groups)):
            block = self.blocks[group, level]
            own = [name for name in names if name in self.block_latents(block.key, True)]
            targets = [[block.position[name] for name in own] if k == level else [] for k in (0, 1)]
            for piece in condition_group(
                self, group, self.responses, group_moments(self, group, values, *targets)
            ):
                units = self.members[block.key][piece.units[level]]
                yield ConditionalMoments(
                    units, [names.index(x) for x in own], piece.means[level], piece.variances[level]
                )

    def draw_latents(
        self, values: Reals, rng: np.random.Generator, level: int, names: list[str]
    ) -> Reals:
        return self._latents_of(draw_given_data(self, values, rng), level, names)

    def _latents_of(self, draw: Draw, level: int, names: list[str]) -> Reals:
        keys = [key for key in self.blocks if key[1] == level]
        result = np.full((sum(len(self.members[key]) for key in keys), len(names)), np.nan)
        for key in keys:
            for name in set(names) & set(self.block_latents(key, True)):
                result[self.members[key], names.index(name)] = draw[key][
                    :, self.blocks[key].position[name]
                ]
        return result

    def draw_many(
        self, values: Reals, rng: np.random.Generator, level: int, names: list[str]
    ) -> Iterator[Reals]:
        return (self.draw_latents(own, rng, level, names)[None] for own in values)

    def complete(
        self, values: Reals, rng: np.random.Generator, latents: list[list[str]]
    ) -> Iterator[Completion]:
        for own in values:
            draw = draw_given_data(self, own, rng)
            drawn = [self._latents_of(draw, level, names) for level, names in enumerate(latents)]
            yield Completion(sum_over_levels(self, draw), drawn)

    def predictive(
        self, values: Reals, rng: np.random.Generator, names: list[str]
    ) -> Iterator[tuple[ConditionalMoments, Reals]]:
        for group in range(len(self.table.groups)):
            observed, count = (
                self.blocks[group, self.top].observed,
                len(self.blocks[group, 0].observed),
            )
            own = [name for name in names if name in observed]
            shares = [observed.index(name) for name in own]
            moments = group_moments(self, group, values, [k if k < count else -1 for k in shares])
            for piece in condition_group(self, group, self.responses, moments, shares):
                means, variances = piece.means[0], piece.variances[0]
                rows = self.members[group, 0][piece.units[0]]
                draws = means + np.sqrt(variances) * rng.standard_normal(means.shape)
                yield (
                    ConditionalMoments(rows, [names.index(x) for x in own], means, variances),
                    draws,
                )
