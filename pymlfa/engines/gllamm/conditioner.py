"""Condition a generalised linear latent and mixed model on its data.

Everything is computed given the cluster effects, which a fit has stored or which are drawn again
(see `engines.effects`). The rows are then independent, and the kernels integrate or draw each row's
latent variables. A cluster's other latent variables are normal given its effects.

A block is one level of one group, and a piece is a few rows of one group.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pymlfa.engines.conditioner import (
    PLUG_IN_REPEATS,
    ClusterDensity,
    Completion,
    ConditionalMoments,
    Conditioner,
)
from pymlfa.engines.gllamm.cluster_density import GllammClusterDensity
from pymlfa.engines.gllamm.conditioning import RowConditioner, RowPiece, given_effects
from pymlfa.engines.gllamm.fitted import FittedModel, log_constants
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.parameterization.cluster_signs import find_sign_flips
from pymlfa.spec.table import BlockKey
from pymlfa.structure.equations import same_level_mask
from pymlfa.structure.formulation import Formulation

_CELLS_PER_PIECE = 2_000_000
"""The most draws x rows in one array, which is 16 MB."""


class GllammConditioner(Conditioner[Formulation]):
    @cached_property
    def fitted(self) -> FittedModel:
        return FittedModel(self.model, self.draws.values)

    @property
    def is_costly(self) -> bool:
        arrangement = self.fitted.arrangement
        has_latents = any(x.latents for segments in arrangement.sampled_rows for x in segments)
        return has_latents and self.fitted.quadrature_level is None

    def sample_effects(self, rng: np.random.Generator) -> Iterator[Reals]:
        """Follow the draws with one chain of Hamiltonian Monte Carlo."""
        layout = self.fitted.expanded_layout
        chain = layout.chain(self.fitted.typical, np.random.default_rng(0))
        for values in np.array(self.draws.values, order="C"):
            yield layout.effects(values, chain.advance(values, rng), rng)

    def _by_group(self, level: int, names: list[str]) -> list[list[str]]:
        """List for each group which of these latent variables it has at a level."""
        keys = [key for key in self.model.blocks if key[1] == level]
        return [[x for x in names if x in self.model.block_latents(key)] for key in keys]

    @cached_property
    def _likelihood(self) -> RowConditioner:
        return self.fitted.integrating_rows(self.draws.values, self.effects)

    def log_likelihood(self) -> Iterator[tuple[Ints, Reals]]:
        constants, rng = log_constants(self.model, 0), np.random.default_rng(0)
        for piece in self._likelihood.pieces_of_posterior(self.draws.values, self.effects, rng):
            yield piece.rows, piece.log_likelihood + constants[piece.rows]

    def plug_in_log_likelihood(self) -> float:
        """Plug in the mean of the effects, and `FittedModel.centre` for the parameters."""
        centre, coefficients = self.fitted.centre(self.draws.values)
        values, effects = (
            x.repeat(PLUG_IN_REPEATS, 0) for x in (centre, self._mean_effects(centre))
        )
        pieces = self._likelihood.pieces(values, effects, np.random.default_rng(0), coefficients)
        total = sum(piece.log_likelihood.sum() for piece in pieces) / PLUG_IN_REPEATS
        return float(total + log_constants(self.model, 0).sum())

    def _mean_effects(self, centre: Reals) -> Reals:
        """Return 1 x effects x clusters, the means that go with the `centre` of the parameters.

        A cluster's random loadings may have either sign, and would then cancel. So its draws first
        get the signs of the first draw.
        """
        model, mean = self.model, self.effects.mean(axis=0, keepdims=True, dtype=np.float64)
        if not model.table.varying:
            return mean
        for key, columns in model.cluster_columns.items():
            names = model.table.carried(key)
            at = np.ix_(model.columns(names), columns)
            prior_means = self._prior_means(key, self.draws.values, names).mT
            totals = prior_means + self.effects[:, at[0], at[1]]
            flips = [[names.index(x) for x in flip] for flip in find_sign_flips(model.table, key)]
            for flip in flips:
                unshared = [k for k in flip if sum(k in other for other in flips) == 1]
                agreement = (totals[:, unshared] * totals[:1, unshared]).sum(axis=1, keepdims=True)
                totals[:, flip] *= np.where(agreement < 0, -1.0, 1.0)
            mean[0][at] = totals.mean(axis=0) - self._prior_means(key, centre, names)[0].T
        return mean

    def cluster_densities(self, level: int) -> list[ClusterDensity]:
        return [GllammClusterDensity(self.fitted, level)]

    def _prior_means(
        self, key: BlockKey, values: Reals, names: list[str], units: Ints | slice = slice(None)
    ) -> Reals:
        """Return the means that a block's predictors imply, as draws x units x names."""
        block = self.model.blocks[key]
        coefficients = block.total_effects(values * same_level_mask(self.model.table))[1]
        chosen = coefficients[:, [block.position[name] for name in names]]
        return self.model.designs[key][units] @ chosen.mT

    def _omitted_means(self, piece: RowPiece, values: Reals, names: list[str]) -> Reals | float:
        """Return the means of the rows' factors, which the kernel omits unless paths vary."""
        if self.model.table.varying:
            return 0.0
        key = (piece.group, 0)
        units = np.searchsorted(self.model.members[key], piece.rows)
        return self._prior_means(key, values, names, units)

    def _cluster_moments(
        self, values: Reals, effects: np.ndarray, level: int, names: list[str]
    ) -> Iterator[tuple[ConditionalMoments, Reals]]:
        """Yield each group's moments given the effects, and the variables' covariance by draw."""
        model = self.model
        for group, present in enumerate(self._by_group(level, names)):
            key = (group, level)
            position, effect_names = model.blocks[key].position, model.effects_of(key)
            rows = np.array(model.columns(effect_names))[:, None]
            means, covariance = given_effects(
                np.array([self.fitted.covariance(draw, key) for draw in values]),
                [position[name] for name in effect_names],
                [position[name] for name in present],
                effects[:, rows, model.cluster_columns[key]],
            )
            means += self._prior_means(key, values, present)
            variances = np.maximum(np.einsum("dii->di", covariance), 0.0)[:, None]
            variances = np.broadcast_to(variances, means.shape)
            columns = [names.index(name) for name in present]
            yield ConditionalMoments(model.members[key], columns, means, variances), covariance

    def moments(self, level: int, names: list[str]) -> Iterator[ConditionalMoments]:
        if level:
            for batch in self.batches():
                yield from (moments for moments, _ in self._cluster_moments(*batch, level, names))
            return
        present, rng = self._by_group(0, names), np.random.default_rng(0)
        rows = self.fitted.integrating_rows(self.draws.values, self.effects, present)
        for values, effects in self.batches():
            for piece in rows.pieces_of_posterior(values, effects, rng):
                means = piece.means + self._omitted_means(piece, values, present[piece.group])
                columns = [names.index(name) for name in present[piece.group]]
                yield ConditionalMoments(piece.rows, columns, means, piece.variances)

    def predict(
        self, rng: np.random.Generator, names: list[str]
    ) -> Iterator[tuple[ConditionalMoments, Reals]]:
        values, rows = np.array(self.draws.values, order="C"), self._drawing_rows(names, [])
        return self._draw_rows(rows, values, self.all_effects(rng), rng, names, [])

    def draw(
        self, rng: np.random.Generator, latents: list[list[str]], responses: bool = False
    ) -> Iterator[Completion]:
        names, factors = self.model.response_names if responses else [], latents[0]
        rows = self._drawing_rows(names, factors)
        for one_draw, drawn in zip(self.draws.values, self.effects_by_draw(rng), strict=True):
            values, effects = np.array(one_draw[None], order="C"), drawn[None]
            cells = np.full((self.model.data.size, len(names) + len(factors)), np.nan)
            if names or factors:
                for piece, draws in self._draw_rows(rows, values, effects, rng, names, factors):
                    cells[np.ix_(piece.units, np.array(piece.columns, dtype=int))] = draws[0]
            above = [
                self._draw_clusters(values, effects, rng, level, latents[level])
                for level in range(1, len(latents))
            ]
            yield Completion(
                cells[:, : len(names)] if responses else None, [cells[:, len(names) :], *above]
            )

    def _draw_clusters(
        self,
        values: Reals,
        effects: np.ndarray,
        rng: np.random.Generator,
        level: int,
        names: list[str],
    ) -> Reals:
        """Draw a level's clusters x names, under a single draw of the values and effects."""
        drawn = np.full((self.model.data.clusters[level - 1].size, len(names)), np.nan)
        for moments, covariance in self._cluster_moments(values, effects, level, names):
            # The covariance is singular wherever the effects determine a variable.
            variances, axes = np.linalg.eigh(covariance[0])
            noise = rng.standard_normal(moments.means.shape[1:]) * np.sqrt(np.maximum(variances, 0))
            cells = np.ix_(moments.units, np.array(moments.columns, dtype=int))
            drawn[cells] = moments.means[0] + noise @ axes.T
        return drawn

    def _drawing_rows(self, responses: list[str], factors: list[str]) -> RowConditioner:
        """Prepare to draw the linear predictors of the rows' responses, and the rows' factors."""
        wanted = [
            [x for x in responses if x in self.model.responses_observed_at((group, 0))] + present
            for group, present in enumerate(self._by_group(0, factors))
        ]
        return RowConditioner(self.fitted.arrangement, wanted)

    def _draw_rows(
        self,
        rows: RowConditioner,
        values: Reals,
        effects: np.ndarray,
        rng: np.random.Generator,
        responses: list[str],
        factors: list[str],
    ) -> Iterator[tuple[ConditionalMoments, Reals]]:
        """Yield the moments and one joint draw of `responses` and then `factors`, by pieces."""
        model, fitted = self.model, self.fitted
        kernel_moments = [fitted.moments_by_draw(values, g) for g in range(len(rows.wanted))]

        def respond(
            group: int, units: Ints, names: list[str], eta: Reals
        ) -> tuple[ConditionalMoments, Reals]:
            """Draw the discrete responses, given the linear predictors as draws x units x names."""
            draws, means, variances, probabilities = eta.copy(), eta.copy(), np.zeros_like(eta), {}
            for k, name in enumerate(names):
                if response := model.table.discrete.get(name):
                    given = fitted.given(group, name, kernel_moments[group], eta[..., k], units)
                    draws[..., k] = response.simulate(given, rng)
                    if response.truncation:
                        # Its moments would cost too much, so the draws stand in.
                        means[..., k], variances[..., k] = draws[..., k], 0.0
                    else:
                        means[..., k], variances[..., k] = response.moments(given)
                    if response.categories:
                        probabilities[name] = response.probabilities(given).mean(axis=0)
            columns = [(responses + factors).index(name) for name in names]
            return ConditionalMoments(units, columns, means, variances, probabilities), draws

        if any(rows.wanted):
            for piece in rows.pieces(values, effects, rng):
                names = rows.wanted[piece.group]
                if present := [name for name in names if name in factors]:
                    piece.means[..., -len(present) :] += self._omitted_means(piece, values, present)
                yield respond(piece.group, piece.rows, names, piece.means)

        # A response that is observed at a cluster level depends on the effects alone.
        step = max(_CELLS_PER_PIECE // len(values), 1)
        for group, structure in enumerate(fitted.arrangement.structures):
            of_clusters = set(model.group_responses(group)) - set(rows.wanted[group])
            if not (names := [name for name in responses if name in of_clusters]):
                continue
            at = np.array(model.columns(names))
            for start in range(0, len(structure.rows), step):
                chosen = slice(start, start + step)
                eta = kernel_moments[group][0][:, at] @ structure.design[chosen].T
                for level in range(1, model.top + 1):
                    clusters = model.cluster_columns[group, level][structure.codes[level][chosen]]
                    eta += effects[:, at[:, None], clusters]
                yield respond(group, structure.rows[chosen], names, eta.mT)
