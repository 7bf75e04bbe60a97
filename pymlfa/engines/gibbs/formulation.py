"""The mixed-response model's answers to the questions of `engines.base`."""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

import numpy as np
import xarray as xr

from pymlfa.engines.base import ClusterDensity, Completion, ConditionalMoments
from pymlfa.engines.gaussian.formulation import LatentModel
from pymlfa.engines.gibbs.cluster_density import MixedClusterDensity
from pymlfa.engines.gibbs.conditional import Mirrored, follow, forgetting_time
from pymlfa.engines.gibbs.layout import Layout
from pymlfa.engines.gibbs.likelihood import UnitLikelihood, pieces
from pymlfa.engines.gibbs.moves import Noise
from pymlfa.engines.gibbs.structure import Structure
from pymlfa.engines.gllamm.effects import read_effects
from pymlfa.kernels.jit import Ints, Reals

_CELLS_PER_PIECE = 4_000_000
_DRAWS_PER_PIECE = 50
_REPEATS = 32


class MixedModel(LatentModel):
    kind: ClassVar[str] = "mixed"
    _sweeps = 0

    @property
    def likelihood(self) -> str:
        return "conditional" if self.top else "marginal"

    @cached_property
    def layout(self) -> Layout:
        return Layout(Structure(self))

    @cached_property
    def _rng(self) -> np.random.Generator:
        """For the verbs that take no seed."""
        return np.random.default_rng(0)

    def comparison(self, values: Reals) -> None:
        return None

    def stored_effects(self, posterior: xr.Dataset) -> Reals | None:
        found = read_effects(self, posterior) if self.top else None
        if found is None:
            return None
        return found[:, self.columns(self.layout.structure.columns[1])].reshape(len(found), -1)

    def _values(self, states: Reals) -> Reals:
        return states[:, : len(self.table.rows)]

    def _forgetting_time(self, states: Reals) -> int:
        """Measured under the first draws that a verb brings."""
        if not self._sweeps:
            few = self._values(states)[:: -(-len(states) // 3)]
            self._sweeps = forgetting_time(self.layout, few, self._rng)
        return self._sweeps

    def _effects(self, states: Reals, rng: np.random.Generator) -> np.ndarray:
        """Draws x the clusters' columns x clusters: those that come with the draws, or new ones."""
        shape = (len(states), *self.layout.levels[1].codes.shape)
        if states.shape[1] > len(self.table.rows) or not self.top:
            return states[:, len(self.table.rows) :].reshape(shape)
        found = np.empty(shape, dtype=np.float32 if len(states) > _DRAWS_PER_PIECE else np.float64)
        sweeps = -(-self._forgetting_time(states) // 2)
        for out, state in zip(found, follow(self.layout, states, sweeps, rng), strict=True):
            out[:] = state.effects
        return found

    def replicate(
        self, values: Reals, rng: np.random.Generator, same_clusters: bool = False
    ) -> Reals:
        layout = self.layout
        effects = self._effects(values[None], rng)[0] if same_clusters else None
        state = layout.simulated(layout.structure.parameters(values), rng, effects)
        found = layout.in_data_order(layout.responses(state))
        if same_clusters:
            above = self.columns(self.own_responses((0, 1)))
            found[:, above] = self.responses[:, above]
        return found

    def _row_likelihoods(self, values: Reals, effects: np.ndarray) -> Iterator[tuple[Ints, Reals]]:
        points, rng = 0, np.random.default_rng(0)
        for piece in pieces(self.layout, max(_CELLS_PER_PIECE // len(values), 1)):
            rows, own = UnitLikelihood(piece), effects
            if self.top:
                own = effects[..., self.data.clusters[0].codes[piece.units[1]]]
            points = points or rows.enough_points(values, own, rng)
            yield piece.units[0], rows.compute(values, own, points, rng)

    def log_likelihood(self, values: Reals) -> Iterator[tuple[Ints, Reals]]:
        return self._row_likelihoods(self._values(values), self._effects(values, self._rng))

    def plug_in_log_likelihood(self, values: Reals) -> float:
        centres = (
            own.mean(axis=0, keepdims=True, dtype=np.float64).repeat(_REPEATS, axis=0)
            for own in (self._values(values), self._effects(values, self._rng))
        )
        return float(sum(own.sum() for _, own in self._row_likelihoods(*centres)) / _REPEATS)

    def cluster_densities(self, values: Reals, level: int) -> list[ClusterDensity]:
        few = values[:: -(-len(values) // _DRAWS_PER_PIECE)]
        effects = self._effects(few, self._rng).mean(axis=0, dtype=np.float64)
        return [MixedClusterDensity(self.layout, self._values(few), effects)]

    def _latents(self, values: Reals, effects: np.ndarray, names: list[str]) -> Reals:
        """Draws x clusters x names, with their means."""
        block, columns = self.blocks[0, 1], self.layout.structure.columns[1]
        coefficients = block.total_effects(values)[1][:, [block.position[x] for x in names]]
        deviations = effects[:, [columns.index(name) for name in names]]
        return self.designs[0, 1] @ coefficients.mT + deviations.mT

    def latent_moments(
        self, values: Reals, level: int, names: list[str]
    ) -> Iterator[ConditionalMoments]:
        for own in self.draw_many(values, self._rng, level, names):
            yield ConditionalMoments(self.members[0, 1], list(range(len(names))), own, 0 * own)

    def draw_latents(
        self, values: Reals, rng: np.random.Generator, level: int, names: list[str]
    ) -> Reals:
        return next(self.draw_many(values[None], rng, level, names))[0]

    def draw_many(
        self, values: Reals, rng: np.random.Generator, level: int, names: list[str]
    ) -> Iterator[Reals]:
        for own in np.split(values, range(_DRAWS_PER_PIECE, len(values), _DRAWS_PER_PIECE)):
            yield self._latents(self._values(own), self._effects(own, rng), names)

    def complete(
        self, values: Reals, rng: np.random.Generator, latents: list[list[str]]
    ) -> Iterator[Completion]:
        layout, sweeps, values = self.layout, self._forgetting_time(values), self._values(values)
        for own, state in zip(values, follow(layout, values, sweeps, rng), strict=True):
            drawn = [np.zeros((self.data.size, 0))]
            if self.top:
                drawn.append(self._latents(own[None], state.effects[None], latents[1])[0])
            yield Completion(layout.in_data_order(layout.responses(state)), drawn)

    def predictive(
        self, values: Reals, rng: np.random.Generator, names: list[str]
    ) -> Iterator[tuple[ConditionalMoments, Reals]]:
        """Two mirrored chains follow the draws."""
        sweeps, values = -(-self._forgetting_time(values) // 2), self._values(values)
        columns, discrete = self.columns(names), self.table.discrete
        for piece in pieces(self.layout, max(_CELLS_PER_PIECE // len(values) // len(names), 1)):
            both = np.empty((2, len(values), len(piece.owners), len(names)))
            noises: list[Noise] = [Mirrored(copy.deepcopy(rng)), rng]
            for drawn, noise in zip(both, noises, strict=True):
                for out, state in zip(drawn, follow(piece, values, sweeps, noise), strict=True):
                    out[:] = piece.responses(state)[:, columns]
            probabilities = {
                name: np.column_stack([(both[..., k] == x).mean(axis=(0, 1)) for x in own.codes])
                for k, name in enumerate(names)
                if (own := discrete.get(name))
            }
            moments = both.mean(axis=0), both.var(axis=0)
            found = ConditionalMoments(
                piece.units[0], list(range(len(names))), *moments, probabilities
            )
            yield found, both.reshape(-1, *both.shape[2:])
