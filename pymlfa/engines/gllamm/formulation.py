"""The generalised model's answers to the questions of `engines.base`."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
import xarray as xr

from pymlfa.engines.base import ClusterDensity, Completion, ConditionalMoments
from pymlfa.engines.gaussian.formulation import LatentModel
from pymlfa.engines.gllamm.cluster_density import GeneralizedClusterDensity
from pymlfa.engines.gllamm.conditioning import RowPiece, given_effects
from pymlfa.engines.gllamm.effects import read_effects
from pymlfa.engines.gllamm.engine import Engine
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.structure.equations import steady_mask
from pymlfa.structure.simulation import draw_responses
from pymlfa.structure.standardize import with_unit_factors

# A lattice is shifted at random, so a single point is integrated this many times.
_REPEATS = 32
_DRAWS_PER_PIECE = 50
_CELLS_PER_PIECE = 2_000_000


class GeneralizedModel(LatentModel):
    kind: ClassVar[str] = "generalized"
    _engine: Engine | None = None

    @property
    def likelihood(self) -> str:
        return "conditional" if self.top else "marginal"

    def stored_effects(self, posterior: xr.Dataset) -> Reals | None:
        found = read_effects(self, posterior) if self.top else None
        return None if found is None else found.reshape(len(found), -1)

    def comparison(self, values: Reals) -> None:
        return None

    def constants(self, level: int) -> Reals:
        """By row, what the kernels leave out of the log density of a level's own responses."""
        found = np.zeros(self.data.size)
        for group in range(len(self.table.groups)):
            rows = self.data.units((group, level))
            for name in self.own_responses((group, level)):
                values = self.data.values[name][rows]
                own = 0 * values - np.log(2 * np.pi) / 2
                if name in self.table.discrete:
                    family = self.table.discrete[name]
                    own = family.constant(values, self.data.exposure(name)[rows])
                found[rows] += np.nan_to_num(own)
        return found

    def _ready(self, values: Reals) -> Engine:
        """The first draws that a verb brings decide the grid and the expansion."""
        if self._engine is None:
            self._engine = Engine(self, values[:, : len(self.table.rows)])
        return self._engine

    def effects(self, draws: Reals, rng: np.random.Generator | None = None) -> np.ndarray:
        """Draws x effects x clusters: those that come with the draws, or else new ones."""
        width, engine = len(self.table.rows), self._ready(draws)
        if draws.shape[1] > width or not self.top:
            return draws[:, width:].reshape(len(draws), len(self.effect_names), -1)
        return engine.draw_effects(np.array(draws, order="C"), rng)

    def _split(
        self, draws: Reals, rng: np.random.Generator | None = None
    ) -> tuple[Reals, np.ndarray]:
        return np.array(draws[:, : len(self.table.rows)], order="C"), self.effects(draws, rng)

    def replicate(
        self, values: Reals, rng: np.random.Generator, same_clusters: bool = False
    ) -> Reals:
        if not same_clusters:
            return draw_responses(self, values[: len(self.table.rows)], rng)
        own, effects = self._split(values[None], rng)
        by_block = {
            key: effects[0][np.ix_(self.columns(self.effects_of(key)), columns)].T
            for key, columns in self.cluster_columns.items()
        }
        return draw_responses(self, own[0], rng, by_block)

    def log_likelihood(self, values: Reals) -> Iterator[tuple[Ints, Reals]]:
        own, effects = self._split(values)
        engine, constants = self._ready(own), self.constants(0)
        engine.mean_effects = self._mean_effects(own, effects)
        for piece in engine.rows([], False).pieces(own, effects, engine.rng):
            yield piece.rows, piece.log_likelihood + constants[piece.rows]

    def plug_in_log_likelihood(self, values: Reals) -> float:
        """At the means of the responses' coefficients, of the effects that `log_likelihood` last
        used, and of the other parameters with unit factors. No origin, scale or sign affects it."""
        engine = self._ready(values)
        if engine.mean_effects is None:
            engine.mean_effects = self._mean_effects(*self._split(values))
        centre, coefficients = self.posterior_centre(
            np.array(values[:, : len(self.table.rows)], order="C")
        )
        centres = centre.repeat(_REPEATS, axis=0)
        effects = np.broadcast_to(engine.mean_effects, (_REPEATS, *engine.mean_effects.shape[1:]))
        pieces = engine.rows([], False).pieces(centres, effects, engine.rng, coefficients)
        return float(
            sum(x.log_likelihood.sum() for x in pieces) / _REPEATS + self.constants(0).sum()
        )

    def cluster_densities(self, values: Reals, level: int) -> list[ClusterDensity]:
        return [GeneralizedClusterDensity(self, self._ready(values), level)]

    def _mean_effects(self, values: Reals, effects: np.ndarray) -> Reals:
        return effects.mean(axis=0, keepdims=True, dtype=np.float64)

    def posterior_centre(self, values: Reals) -> tuple[Reals, list[Reals] | None]:
        """The mean of the draws, and each group's mean coefficients."""
        engine, groups = self._ready(values), range(len(self.table.groups))
        coefficients = [
            np.mean([engine.moments(x, group)[0] for x in values], axis=0) for group in groups
        ]
        return with_unit_factors(self, values).mean(axis=0, keepdims=True), coefficients

    def _named(self, key: tuple[int, int], names: list[str]) -> list[str]:
        return [name for name in names if name in self.block_latents(key, True)]

    def _prior_means(self, key: tuple[int, int], values: Reals, names: list[str]) -> Reals:
        """Draws x the design's columns x names."""
        block = self.blocks[key]
        coefficients = block.total_effects(values * steady_mask(self.table))[1]
        return coefficients[:, [block.position[name] for name in names]].mT

    def _left_out_means(self, key: tuple[int, int], values: Reals, names: list[str]) -> Reals:
        """The part of the rows' factors that the kernel does not give."""
        return self._prior_means(key, values, names)

    def _left_out(self, piece: RowPiece, values: Reals, names: list[str]) -> Reals:
        key = (piece.group, 0)
        rows = np.searchsorted(self.members[key], piece.rows)
        return self.designs[key][rows] @ self._left_out_means(key, values, names)

    def _row_latents(
        self, values: Reals, effects: np.ndarray, names: list[str], rng: np.random.Generator | None
    ) -> Iterator[ConditionalMoments]:
        engine, groups = self._ready(values), range(len(self.table.groups))
        own = [self._named((group, 0), names) for group in groups]
        for piece in engine.rows(own, rng is not None).pieces(values, effects, rng or engine.rng):
            means = piece.means + self._left_out(piece, values, own[piece.group])
            yield ConditionalMoments(
                piece.rows, [names.index(x) for x in own[piece.group]], means, piece.variances
            )

    def _cluster_latents(
        self, values: Reals, effects: np.ndarray, level: int, names: list[str]
    ) -> Iterator[tuple[ConditionalMoments, Reals]]:
        """With each piece, the covariance of its variables in each draw."""
        engine = self._ready(values)
        for key, columns in self.cluster_columns.items():
            if key[1] != level:
                continue
            block, own = self.blocks[key], self._named(key, names)
            responses = self.effects_of(key)
            covariances = np.array([engine.covariance(draw, key) for draw in values])
            known = effects[:, np.array(self.columns(responses))[:, None], columns]
            named, targets = ([block.position[name] for name in x] for x in (responses, own))
            means, spread = given_effects(covariances, named, targets, known)
            means += self.designs[key] @ self._prior_means(key, values, own)
            variances = np.maximum(np.einsum("dii->di", spread), 0.0)[:, None] + 0 * means
            yield (
                ConditionalMoments(
                    self.members[key], [names.index(x) for x in own], means, variances
                ),
                spread,
            )

    def latent_moments(
        self, values: Reals, level: int, names: list[str]
    ) -> Iterator[ConditionalMoments]:
        own, effects = self._split(values)
        if level == 0:
            return self._row_latents(own, effects, names, None)
        return (piece for piece, _ in self._cluster_latents(own, effects, level, names))

    def draw_latents(
        self, values: Reals, rng: np.random.Generator, level: int, names: list[str]
    ) -> Reals:
        # Streams of their own keep the effects the same whichever level is asked for.
        shared, *by_level = rng.spawn(self.top + 2)
        own, effects = self._split(values[None], shared)
        if level:
            return self._draw_clusters(own, effects, by_level[level], level, names)[0]
        result = np.full((self.data.size, len(names)), np.nan)
        for piece in self._row_latents(own, effects, names, by_level[0]):
            result[np.ix_(piece.units, np.array(piece.columns, dtype=int))] = piece.means[0]
        return result

    def draw_many(
        self, values: Reals, rng: np.random.Generator, level: int, names: list[str]
    ) -> Iterator[Reals]:
        self._ready(values)
        for own in np.split(values, range(_DRAWS_PER_PIECE, len(values), _DRAWS_PER_PIECE)):
            yield self._draw_clusters(*self._split(own, rng), rng, level, names)

    def _draw_clusters(
        self,
        values: Reals,
        effects: np.ndarray,
        rng: np.random.Generator,
        level: int,
        names: list[str],
    ) -> Reals:
        result = np.full((len(values), self.data.clusters[level - 1].size, len(names)), np.nan)
        for piece, spread in self._cluster_latents(values, effects, level, names):
            sizes, axes = np.linalg.eigh(spread)
            noise = (
                rng.standard_normal(piece.means.shape) * np.sqrt(np.maximum(sizes, 0.0))[:, None]
            )
            at = np.ix_(piece.units, np.array(piece.columns, dtype=int))
            result[:, at[0], at[1]] = piece.means + noise @ axes.mT
        return result

    def complete(
        self, values: Reals, rng: np.random.Generator, latents: list[list[str]]
    ) -> Iterator[Completion]:
        self._ready(values)
        count = len(self.response_names)
        for state in values:
            own, effects = self._split(state[None], rng)
            cells = np.full((self.data.size, count + len(latents[0])), np.nan)
            for piece, draws in self._predict(own, effects, rng, self.response_names, latents[0]):
                cells[np.ix_(piece.units, np.array(piece.columns, dtype=int))] = draws[0]
            above = [
                self._draw_clusters(own, effects, rng, level, names)[0]
                for level, names in enumerate(latents[1:], start=1)
            ]
            yield Completion(cells[:, :count], [cells[:, count:], *above])

    def predictive(
        self, values: Reals, rng: np.random.Generator, names: list[str]
    ) -> Iterator[tuple[ConditionalMoments, Reals]]:
        return self._predict(*self._split(values, rng), rng, names, [])

    def _predict(
        self,
        values: Reals,
        effects: np.ndarray,
        rng: np.random.Generator,
        names: list[str],
        factors: list[str],
    ) -> Iterator[tuple[ConditionalMoments, Reals]]:
        """The rows' `factors` are drawn with the responses, and their columns follow those."""
        engine, groups = self._ready(values), range(len(self.table.groups))
        own = [
            [name for name in names if name in self.own_responses((group, 0))] for group in groups
        ]
        moments = [
            [np.array(x) for x in zip(*(engine.moments(v, g) for v in values), strict=True)]
            for g in groups
        ]

        def finished(
            group: int, rows: Ints, wanted: list[str], eta: Reals
        ) -> tuple[ConditionalMoments, Reals]:
            draws, means, variances, probabilities = eta.copy(), eta.copy(), 0 * eta, {}
            for column, name in enumerate(wanted):
                if response := self.table.discrete.get(name):
                    given = engine.given(group, name, moments[group], eta[..., column], rows)
                    draws[..., column] = response.simulate(given, rng)
                    if response.truncation:
                        # Its moments would cost too much, so the draws stand in.
                        means[..., column], variances[..., column] = draws[..., column], 0.0
                    else:
                        means[..., column], variances[..., column] = response.moments(given)
                    if response.categories:
                        probabilities[name] = response.probabilities(given).mean(axis=0)
            return ConditionalMoments(
                rows, [(names + factors).index(x) for x in wanted], means, variances, probabilities
            ), draws

        named = [self._named((group, 0), factors) for group in groups]
        joint = [first + second for first, second in zip(own, named, strict=True)]
        for piece in engine.rows(joint, True).pieces(values, effects, rng) if any(joint) else ():
            if latent := named[piece.group]:
                piece.means[..., -len(latent) :] += self._left_out(piece, values, latent)
            yield finished(piece.group, piece.rows, joint[piece.group], piece.means)
        columns = self.cluster_columns
        for group, structure in enumerate(engine.structures):
            upper = [x for x in names if x in self.group_responses(group) and x not in own[group]]
            at = np.array(self.columns(upper), dtype=int)
            step = max(_CELLS_PER_PIECE // len(values), 1)
            for start in range(0, len(structure.rows) if upper else 0, step):
                rows = slice(start, start + step)
                eta = moments[group][0][:, at] @ structure.design[rows].T
                for level in range(1, self.top + 1):
                    eta += effects[
                        :, at[:, None], columns[group, level][structure.codes[level][rows]]
                    ]
                yield finished(group, structure.rows[rows], upper, eta.mT)
