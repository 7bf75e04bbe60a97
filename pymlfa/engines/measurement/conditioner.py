"""Condition a regression on true values on its data, given the cluster effects."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pymlfa.engines.conditioner import ClusterDensity, Completion, ConditionalMoments, Conditioner
from pymlfa.engines.measurement.cluster_density import MeasurementClusterDensity
from pymlfa.engines.measurement.conditional import pieces
from pymlfa.engines.measurement.layout import NODES_AFTER_FITTING, Layout
from pymlfa.engines.measurement.surrogate import expand
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.numerics.conditional_hmc import ConditionalHMC
from pymlfa.parameterization.stick_breaking import StickBreaking
from pymlfa.structure.regression.arrays import Arrays, Effects
from pymlfa.structure.regression.formulation import RegressionFormulation
from pymlfa.structure.regression.simulation import draw_measurements


class MeasurementConditioner(Conditioner[RegressionFormulation]):
    def sample_effects(self, rng: np.random.Generator) -> Iterator[Reals]:
        layout, table = Layout(self.model, NODES_AFTER_FITTING), self.model.table
        working = StickBreaking(table, table).to_working(self.draws.values)
        centre = np.ascontiguousarray(working[len(working) // 2])
        expand(layout, centre)
        sizes = layout.latents, layout.cluster_latents
        chain = ConditionalHMC(
            layout.log_joint, partial(layout.averaged, centre), *sizes, centre, rng
        )
        for values in working:
            yield layout.effects(values, chain.advance(values, rng), rng)

    def log_likelihood(self) -> Iterator[tuple[Ints, Reals]]:
        model = self.model
        for piece in pieces(model, self.draws.values, model.effects_by_name(self.effects)):
            yield piece.rows, piece.log_likelihood()

    def plug_in_log_likelihood(self) -> float:
        means = self.model.effects_by_name(self.effects.mean(0, np.float64, keepdims=True))
        centre = self.draws.values.mean(axis=0, keepdims=True)
        return float(sum(x.log_likelihood().sum() for x in pieces(self.model, centre, means)))

    def cluster_densities(self, level: int) -> list[ClusterDensity]:
        """The response's likelihood given the predictors' measurements is that of both, over that
        of the measurements alone."""
        model, models = self.model, [self.model]
        if len(model.regression.measured) > 1:
            hidden = dict.fromkeys(model.response.columns, np.full(model.data.size, np.nan))
            data = replace(model.data, values={**model.data.values, **hidden})
            models.append(RegressionFormulation(model.table, data))
        return [MeasurementClusterDensity(x, level, self.draws.values) for x in models]

    def _of_clusters(self, values: Reals, effects: Effects, level: int, names: list[str]) -> Reals:
        """Draws x clusters x names. A slope has its mean in it, and an intercept does not."""
        model = self.model
        latents = np.empty((len(values), len(model.first_rows(level)), len(names)))
        for k, name in enumerate(names):
            latents[..., k] = effects[level, model.inner_names.get(name, name)]
            lhs, term = model.random[level].get(name, ("", ""))
            if term:
                latents[..., k] += values[:, model.slopes[lhs][term], None]
        return latents

    def moments(self, level: int, names: list[str]) -> Iterator[ConditionalMoments]:
        model, columns, rng = self.model, list(range(len(names))), np.random.default_rng(0)
        for values, stacked in self.batches():
            effects = model.effects_by_name(stacked)
            if level:
                latents = self._of_clusters(values, effects, level, names)
                yield ConditionalMoments(model.members[0, level], columns, latents, 0 * latents)
                continue
            for piece in pieces(model, values, effects):
                moments = [piece.moments(model.inner_names[name], rng) for name in names]
                yield ConditionalMoments(piece.rows, columns, *np.stack(moments, axis=-1))

    def draw(
        self, rng: np.random.Generator, latents: list[list[str]], responses: bool = False
    ) -> Iterator[Completion]:
        model = self.model
        for one_draw, stacked in zip(self.draws.values, self.effects_by_draw(rng), strict=True):
            values, effects = one_draw[None], model.effects_by_name(stacked[None])
            cells = np.empty(model.responses.shape)
            scores = np.empty((model.data.size, len(latents[0])))
            if responses or latents[0]:
                above = model.cluster_measurements(values, effects, rng, False)
                for piece in pieces(model, values, effects, rng):
                    truths = piece.draw(rng)
                    drawn = draw_measurements(piece.equations, 0, truths, rng, afresh=False)
                    drawn |= model.by_row(above, piece.rows)
                    cells[piece.rows] = np.concatenate([drawn[x] for x in model.response_names]).T
                    for k, name in enumerate(latents[0]):
                        scores[piece.rows, k] = truths[model.inner_names[name]][0]
            others = (
                self._of_clusters(values, effects, k, x)[0] for k, x in enumerate(latents) if k
            )
            yield Completion(cells if responses else None, [scores, *others])

    def predict(
        self, rng: np.random.Generator, names: list[str]
    ) -> Iterator[tuple[ConditionalMoments, Reals]]:
        model, values = self.model, self.draws.values
        model.errors.warn_of_unstated(names)
        effects = model.effects_by_name(self.all_effects(rng))
        above = model.cluster_measurements(values, effects, rng, False)
        for piece in pieces(model, values, effects, rng):
            truths, equations = piece.draw(rng), piece.equations
            drawn = draw_measurements(equations, 0, truths, rng, afresh=False)
            drawn |= self.model.by_row(above, piece.rows)
            moments = {name: (drawn[name], 0 * drawn[name]) for name in names}
            if not piece.answered:
                moments |= self._response_moments(equations, truths)
            means, variances = np.stack([moments[name] for name in names], axis=-1)
            probabilities = {}
            for k, name in enumerate(names):
                if (own := self.model.table.discrete.get(name)) and own.categories:
                    second = (means[..., k].mean(axis=0) - own.codes[0]) / np.ptp(own.codes)
                    probabilities[name] = np.column_stack([1 - second, second])
            found = ConditionalMoments(
                piece.rows, list(range(len(names))), means, variances, probabilities
            )
            yield found, np.stack([drawn[name] for name in names], axis=-1)

    def _response_moments(
        self, equations: Arrays, truths: dict[str, Reals]
    ) -> dict[str, tuple[Reals, Reals]]:
        """Given the true predictors, which spares its own noise the Monte Carlo error."""
        response, zero = self.model.response, np.zeros(equations.shape)
        eta = equations.linear(response.name, truths) + zero
        if self.model.family:
            given = equations.given(eta, equations.rows)
            return {response.name: self.model.family.moments(given)}
        group = self.model.errors.groups(0)[equations.rows[0]]
        variance = equations.covariance(0, response.name, response.name) + zero
        variance += equations.error(response.name, response.name, group)
        return {x: (eta + equations.drift(response, x), variance) for x in response.columns}
