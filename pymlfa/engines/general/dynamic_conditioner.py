"""Likelihoods, latent variables, forecasts and replicates given the data, for a model with lags.

A row's log-likelihood is given the earlier rows of its series, so their sum is the series' own.
The rows that stand for missed occasions are computed with the rest, and then left out.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np

from pymlfa.engines.conditioner import ClusterDensity, Completion, ConditionalMoments
from pymlfa.engines.general.conditioner import GeneralConditioner, JointDensity, expanded_layout
from pymlfa.engines.general.dynamic_layout import DynamicLayout
from pymlfa.engines.general.kalman import Sampled, filter_log_densities, smoothed_draws
from pymlfa.engines.general.plan import make_plan
from pymlfa.engines.general.predictions import predictive_moments
from pymlfa.errors import warn
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.structure.dynamic.formulation import DynamicFormulation
from pymlfa.structure.system.equations import Effects
from pymlfa.structure.system.simulation import (
    draw_cluster_columns,
    draw_columns,
    spread_over_clusters,
    store,
)

_NUMBERS_PER_BATCH = 2_000_000
"""The most draws x rows of one variable that are held at once."""


@dataclass(frozen=True)
class DynamicConditioner(GeneralConditioner):
    model: DynamicFormulation

    @property
    def is_costly(self) -> bool:
        return self._samples_state

    @property
    def _samples_state(self) -> bool:
        """Whether non-Gaussian responses depend on the state, which must then be sampled."""
        system = self.model.system
        return any(make_plan(system, pattern).pivots for pattern, _ in system.patterns[0])

    def _warn_if_approximate(self) -> None:
        if self._samples_state:
            warn(
                "With lags and responses that are not Gaussian, the information criteria use a "
                "normal approximation to the filter's state. The estimates do not. Trust only "
                "clear differences between models."
            )

    def _log_likelihood(self, values: Reals, effects: Effects) -> Iterator[tuple[Ints, Reals]]:
        self._warn_if_approximate()
        system, rng = self.model.system.without_cluster_responses(), np.random.default_rng(0)
        for rows, log_density in filter_log_densities(system, values, effects, rng):
            if (real := rows < self.model.data.size).any():
                yield rows[real], log_density[:, real]

    def cluster_densities(self, level: int) -> list[ClusterDensity]:
        self._warn_if_approximate()
        typical = self.draws.values[len(self.draws) // 2]
        return [_SeriesDensity(self.model, expanded_layout(self.model.system, typical), level)]

    def _batches(self, size: int) -> Iterator[slice]:
        return (slice(start, start + size) for start in range(0, len(self.draws), size))

    @property
    def _batch_size(self) -> int:
        return max(_NUMBERS_PER_BATCH // self.model.system.data.size, 1)

    def _conditioning_draws(
        self, rng: np.random.Generator, size: int
    ) -> Iterator[tuple[Reals, Effects, Sampled]]:
        """Yield `size` draws at a time, with what makes the rest of the model Gaussian.

        That is the persons' effects, and any variables on which non-Gaussian responses depend.
        """
        model, values = self.model, self.draws.values
        if not self._samples_state:
            effects = self.all_effects(rng)
            for draws in self._batches(size):
                yield values[draws], model.effects_by_variable(effects[draws]), {}
            return
        layout = cast(DynamicLayout, expanded_layout(model.system, values[len(values) // 2]))
        working = np.array(layout.transform.to_working(values), order="C")
        chain = layout.chain(working[len(working) // 2], rng)
        for draws in self._batches(size):
            stacked, sampled = [], []
            for draw in working[draws]:
                latents = chain.advance(draw, rng)
                stacked.append(model.stack_effects(layout.draw_clusters(draw, latents, rng)[0]))
                sampled.append(layout.sampled_variables(layout.place(draw, latents)[0]))
            by_variable = {x: np.array([one[x] for one in sampled]) for x in sampled[0]}
            yield values[draws], model.effects_by_variable(np.array(stacked)), by_variable

    def moments(self, level: int, names: list[str]) -> Iterator[ConditionalMoments]:
        """For the occasions, yield one smoothed draw under each posterior draw, with variance 0."""
        if level:
            yield from super().moments(level, names)
            return
        model, rng = self.model, np.random.default_rng(0)
        wanted = [model.latent_variable(0, name) for name in names]
        for given in self._conditioning_draws(rng, self._batch_size):
            for equations, variables in smoothed_draws(model.system, *given, rng):
                real = equations.rows < model.data.size
                if real.any() and (columns := [k for k, x in enumerate(wanted) if x in variables]):
                    draws = np.stack([variables[wanted[k]][:, real] for k in columns], axis=-1)
                    yield ConditionalMoments(equations.rows[real], columns, draws, 0 * draws)

    def draw(
        self, rng: np.random.Generator, latents: list[list[str]], responses: bool = False
    ) -> Iterator[Completion]:
        if not (responses or latents[0]):
            yield from (
                x._replace(latents=[x.latents[0][: self.model.data.size], *x.latents[1:]])
                for x in super().draw(rng, latents)
            )
            return
        model, system, size = self.model, self.model.system, self.model.data.size
        wanted = [model.latent_variable(0, name) for name in latents[0]]
        for values, effects, sampled in self._conditioning_draws(rng, self._batch_size):
            columns = draw_cluster_columns(system, values, effects, rng, given_data=True)
            of_rows = np.full((len(values), system.data.size, len(wanted)), np.nan)
            for equations, variables in smoothed_draws(system, values, effects, sampled, rng):
                store(columns, equations, draw_columns(equations, variables, rng))
                for k, variable in enumerate(wanted):
                    of_rows[:, equations.rows, k] = variables.get(variable, np.nan)
            columns = spread_over_clusters(system, columns)
            scores = [of_rows[:, :size]]
            scores += [
                self._cluster_latents(values, effects, k, x) for k, x in enumerate(latents) if k
            ]
            for draw in range(len(values)):
                cells = model.as_responses(columns, draw) if responses else None
                yield Completion(cells, [by_draw[draw] for by_draw in scores])

    def predict(
        self, rng: np.random.Generator, names: list[str]
    ) -> Iterator[tuple[ConditionalMoments, Reals]]:
        system, (values, effects, sampled) = (
            self.model.system,
            next(self._conditioning_draws(rng, len(self.draws))),
        )
        of_clusters = draw_cluster_columns(system, values, effects, rng, given_data=True)
        for every, variables in smoothed_draws(system, values, effects, sampled, rng):
            if not (real := every.rows < self.model.data.size).any():
                continue
            equations = every.of_units(real)
            variables = {x: (y + np.zeros(every.shape))[:, real] for x, y in variables.items()}
            drawn = draw_columns(equations, variables, rng)
            drawn |= {name: draws[:, equations.rows] for name, draws in of_clusters.items()}
            if present := [name for name in names if name in drawn]:
                pattern = system.any_pattern(equations.group)
                moments = predictive_moments(equations, pattern, variables, drawn, present)
                columns = [names.index(name) for name in present]
                sample = np.stack([drawn[name] for name in present], axis=-1)
                yield ConditionalMoments(equations.rows, columns, *moments), sample

    def replicate(self, rng: np.random.Generator, same_clusters: bool) -> Iterator[Reals]:
        # The occasions must be drawn in turn, so many draws share each step.
        effects = self.all_effects(rng) if same_clusters else None
        for draws in self._batches(self._batch_size):
            chosen = None if effects is None else effects[draws]
            yield from self.model.replicates(self.draws.values[draws], rng, chosen)


@dataclass(frozen=True)
class _SeriesDensity(JointDensity):
    """The joint density of each outermost cluster's series and effects."""

    def log_density(self, values: Reals, coordinates: Reals, rng: np.random.Generator) -> Reals:
        layout = cast(DynamicLayout, self.layout)
        if layout.system.table.discrete:
            return super().log_density(values, coordinates, rng)
        pairs = zip(
            np.array(layout.transform.to_working(values), order="C"), coordinates, strict=True
        )
        return np.array(
            [layout.log_joint_by_cluster(x, point) for x, points in pairs for point in points]
        )

    def row_log_densities(
        self, values: Reals, effects: Effects, rng: np.random.Generator
    ) -> Iterator[tuple[Ints, Reals]]:
        return filter_log_densities(cast(DynamicLayout, self.layout).system, values, effects, rng)
