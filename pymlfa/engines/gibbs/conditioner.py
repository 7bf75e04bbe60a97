"""Likelihoods, latent variables and imputations given the data, for the mixed-response model.

In that model each categorical response is determined by latent normal variables, which are jointly
normal with the Gaussian responses (Goldstein, Carpenter, Kenward and Levin, 2009). A Gibbs sweep
draws the latent normals, the missing cells and the cluster effects under fixed parameters. One
chain of sweeps follows the posterior draws, and runs long enough under each to be nearly
independent of its last state. The likelihood is conditional on the cluster effects.

`values` are draws x table rows, and `effects` draws x effects x clusters.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from pymlfa.engines.conditioner import (
    PLUG_IN_REPEATS,
    ClusterDensity,
    Completion,
    ConditionalMoments,
    Conditioner,
)
from pymlfa.engines.gibbs.cluster_density import GibbsClusterDensity
from pymlfa.engines.gibbs.conditional import Mirrored, follow, forgetting_time
from pymlfa.engines.gibbs.layout import Layout
from pymlfa.engines.gibbs.likelihood import UnitLikelihood, pieces
from pymlfa.engines.gibbs.moves import Noise
from pymlfa.engines.gibbs.structure import Structure
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.structure.formulation import Formulation

_CELLS_PER_PIECE = 4_000_000
"""The most draws x rows x responses in one array, which is 32 MB."""
# A few draws are enough to centre an approximation, or to time how fast the sweeps mix.
_DRAWS_FOR_EXPANSION = 50
_DRAWS_FOR_FORGETTING = 3


class GibbsConditioner(Conditioner[Formulation]):
    @cached_property
    def layout(self) -> Layout:
        """The data as the Gibbs kernels read them."""
        return Layout(Structure(self.model))

    @cached_property
    def _rows(self) -> list[int]:
        """For each of the clusters' variables in the layout, its position among a fit's effects."""
        return self.model.columns(self.layout.structure.columns[1])

    @cached_property
    def _sweeps(self) -> int:
        """The number of sweeps until two chains with the same random numbers meet."""
        few = self.draws.values[:: -(-len(self.draws) // _DRAWS_FOR_FORGETTING)]
        return forgetting_time(self.layout, few, np.random.default_rng(0))

    @property
    def _half_the_sweeps(self) -> int:
        """Enough sweeps where the draws are averaged, and so need not be independent."""
        return -(-self._sweeps // 2)

    def sample_effects(self, rng: np.random.Generator) -> Iterator[Reals]:
        for state in follow(self.layout, self.draws.values, self._half_the_sweeps, rng):
            effects = np.empty(self.model.effects_shape)
            effects[self._rows] = state.effects
            yield effects

    def _row_likelihoods(self, values: Reals, effects: np.ndarray) -> Iterator[tuple[Ints, Reals]]:
        """Yield a few rows at a time, with their log-likelihoods as draws x rows."""
        points, rng = 0, np.random.default_rng(0)
        for piece in pieces(self.layout, max(_CELLS_PER_PIECE // len(values), 1)):
            likelihood, of_piece = UnitLikelihood(piece), np.zeros((len(values), 0, 1))
            if self.model.top:
                clusters = self.model.data.clusters[0].codes[piece.units[1]]
                of_piece = effects[:, np.array(self._rows)[:, None], clusters]
            points = points or likelihood.enough_points(values, of_piece, rng)
            yield piece.units[0], likelihood.compute(values, of_piece, points, rng)

    def log_likelihood(self) -> Iterator[tuple[Ints, Reals]]:
        return self._row_likelihoods(self.draws.values, self.effects)

    def plug_in_log_likelihood(self) -> float:
        """Plug in the means of the parameters and of the effects."""
        means = (
            draws.mean(axis=0, keepdims=True, dtype=np.float64).repeat(PLUG_IN_REPEATS, axis=0)
            for draws in (self.draws.values, self.effects)
        )
        return float(sum(x.sum() for _, x in self._row_likelihoods(*means)) / PLUG_IN_REPEATS)

    def cluster_densities(self, level: int) -> list[ClusterDensity]:
        few = replace(self, draws=self.draws[:: -(-len(self.draws) // _DRAWS_FOR_EXPANSION)])
        mean_effects = few.effects.mean(axis=0, dtype=np.float64)[self._rows]
        return [GibbsClusterDensity(self.layout, few.draws.values, mean_effects)]

    def _cluster_latents(self, values: Reals, effects: np.ndarray, names: list[str]) -> Reals:
        """Return each cluster variable's mean plus its effect, as draws x clusters x names.

        Here `effects` are in the layout's order.
        """
        block, columns = self.model.blocks[0, 1], self.layout.structure.columns[1]
        coefficients = block.total_effects(values)[1][:, [block.position[x] for x in names]]
        deviations = effects[:, [columns.index(name) for name in names]]
        return self.model.designs[0, 1] @ coefficients.mT + deviations.mT

    def moments(self, level: int, names: list[str]) -> Iterator[ConditionalMoments]:
        """Only the clusters have latent variables, and each draw's effects fix them."""
        clusters, columns = self.model.members[0, 1], list(range(len(names)))
        for values, effects in self.batches():
            latents = self._cluster_latents(values, effects[:, self._rows], names)
            yield ConditionalMoments(clusters, columns, latents, np.zeros_like(latents))

    def predict(
        self, rng: np.random.Generator, names: list[str]
    ) -> Iterator[tuple[ConditionalMoments, Reals]]:
        """Average two antithetic chains, which gives the exact mean where all is Gaussian."""
        values, sweeps = self.draws.values, self._half_the_sweeps
        columns, discrete = self.model.columns(names), self.model.table.discrete
        for piece in pieces(self.layout, max(_CELLS_PER_PIECE // len(values) // len(names), 1)):
            both = np.empty((2, len(values), len(piece.owners), len(names)))
            noises: list[Noise] = [Mirrored(copy.deepcopy(rng)), rng]
            for drawn, noise in zip(both, noises, strict=True):
                for out, state in zip(drawn, follow(piece, values, sweeps, noise), strict=True):
                    out[:] = piece.responses(state)[:, columns]
            probabilities = {
                name: (both[..., k, None] == np.array(discrete[name].codes)).mean(axis=(0, 1))
                for k, name in enumerate(names)
                if name in discrete
            }
            means, variances = both.mean(axis=0), both.var(axis=0)
            moments = ConditionalMoments(
                piece.units[0], list(range(len(names))), means, variances, probabilities
            )
            yield moments, both.reshape(-1, *both.shape[2:])

    def draw(
        self, rng: np.random.Generator, latents: list[list[str]], responses: bool = False
    ) -> Iterator[Completion]:
        layout, draws = self.layout, self.draws.values

        def by_level(values: Reals, effects: np.ndarray) -> list[Reals]:
            above = (self._cluster_latents(values[None], effects[None], x)[0] for x in latents[1:])
            return [np.zeros((self.model.data.size, 0)), *above]

        if responses:
            for values, state in zip(draws, follow(layout, draws, self._sweeps, rng), strict=True):
                cells = layout.in_data_order(layout.responses(state))
                yield Completion(cells, by_level(values, state.effects))
        else:
            for values, effects in zip(draws, self.effects_by_draw(rng), strict=True):
                yield Completion(None, by_level(values, effects[self._rows]))

    def replicate(self, rng: np.random.Generator, same_clusters: bool) -> Iterator[Reals]:
        """Simulate by the layout, so that a seed gives the data that saved studies were run on."""
        if not same_clusters:
            yield from (self.layout.replicate(values, rng) for values in self.draws.values)
            return
        of_clusters = self.model.columns(self.model.responses_observed_at((0, 1)))
        for values, effects in zip(self.draws.values, self.effects_by_draw(rng), strict=True):
            responses = self.layout.replicate(values, rng, effects[self._rows])
            responses[:, of_clusters] = self.model.responses[:, of_clusters]
            yield responses
