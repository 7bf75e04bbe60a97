"""Likelihoods, latent variables and predictions given the data, for a system of equations.

Given a draw of the parameters and of the cluster effects, the rows are independent, and each has
the mixture posterior of `row_posterior`. A fit usually stores the effects. Where it does not, they
are drawn by Hamiltonian Monte Carlo on the density that the fit sampled.

The log-likelihood is that of the outcomes y given the predictors' measurements w,

    log p(y | w) = log p(y, w) - log p(w),

so that models with different predictors can be compared. `values` are draws x table rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pymlfa.engines.conditioner import ClusterDensity, Completion, ConditionalMoments, Conditioner
from pymlfa.engines.general.dynamic_layout import layout_class
from pymlfa.engines.general.layout import Layout
from pymlfa.engines.general.plan import make_plan
from pymlfa.engines.general.predictions import predictive_moments
from pymlfa.engines.general.pseudo_observations import fit_pseudo_observations
from pymlfa.engines.general.row_posterior import RowPosterior, row_posteriors
from pymlfa.engines.general.row_quadrature import Purpose, grid_cost
from pymlfa.engines.general.tracing import Entry
from pymlfa.engines.importance_sampling import add_by_cluster, summing_matrix
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.parameterization.stick_breaking import StickBreaking
from pymlfa.structure.system.description import Variable
from pymlfa.structure.system.equations import ArrayEquations, Effects
from pymlfa.structure.system.formulation import SystemFormulation
from pymlfa.structure.system.simulation import (
    draw_cluster_columns,
    spread_over_clusters,
    store,
)
from pymlfa.structure.system.system import System

# Enough for the cluster effects, which need no precise likelihood.
_NODES = 16


def posteriors(
    system: System, values: Reals, effects: Effects, purpose: Purpose, rng: np.random.Generator
) -> Iterator[RowPosterior]:
    """Yield the posterior of a few rows at a time, given the parameters and the cluster effects."""
    for pattern, rows in system.patterns[0]:
        equations = ArrayEquations(system, pattern.group, 0, rows, values, effects)
        yield from row_posteriors(equations, make_plan(system, pattern), purpose, rng)


@dataclass(frozen=True)
class GeneralConditioner(Conditioner[SystemFormulation]):
    @property
    def grid_evaluations(self) -> int:
        system = self.model.system
        plans = ((make_plan(system, pattern), len(rows)) for pattern, rows in system.patterns[0])
        return sum(rows * grid_cost(plan) for plan, rows in plans if plan.gridded)

    def sample_effects(self, rng: np.random.Generator) -> Iterator[Reals]:
        layout = expanded_layout(self.model.system, self.draws.values[len(self.draws) // 2])
        working = np.array(layout.transform.to_working(self.draws.values), order="C")
        chain = layout.chain(working[len(working) // 2], rng)
        for values in working:
            effects = layout.draw_clusters(values, chain.advance(values, rng), rng)[0]
            yield self.model.stack_effects(effects)

    def _log_likelihood(self, values: Reals, effects: Effects) -> Iterator[tuple[Ints, Reals]]:
        """Yield a few rows at a time, with log p(y | w) as draws x rows.

        The responses of clusters are left out, since they belong to no one row.
        """
        system, rng = self.model.system, np.random.default_rng(0)
        joint = system.without_cluster_responses()
        predictors_only = system.without(system.outcomes)
        numbers = np.empty(system.data.size, dtype=np.int64)
        for number, (_, rows) in enumerate(predictors_only.patterns[0]):
            numbers[rows] = number
        for posterior in posteriors(joint, values, effects, "integral", rng):
            rows, log_density = posterior.rows, posterior.log_density()
            if system.measurement.predictors:
                # Rows of one pattern still have one when their outcomes are hidden.
                plan = make_plan(predictors_only, predictors_only.patterns[0][numbers[rows[0]]][0])
                equations, order = (
                    replace(posterior.equations, system=predictors_only),
                    np.argsort(rows),
                )
                for part in row_posteriors(equations, plan, "integral", rng):
                    log_density[:, order[np.searchsorted(rows[order], part.rows)]] -= (
                        part.log_density()
                    )
            yield rows, log_density

    def log_likelihood(self) -> Iterator[tuple[Ints, Reals]]:
        return self._log_likelihood(self.draws.values, self.model.effects_by_variable(self.effects))

    def plug_in_log_likelihood(self) -> float:
        effects = self.model.effects_by_variable(self.effects)
        centre = self.model.posterior_centre(self.draws.values, effects)
        return float(sum(part.sum() for _, part in self._log_likelihood(*centre)))

    def cluster_densities(self, level: int) -> list[ClusterDensity]:
        system = self.model.system
        systems = (
            [system, system.without(system.outcomes)] if system.measurement.predictors else [system]
        )
        typical = self.draws.values[len(self.draws) // 2]
        return [JointDensity(self.model, expanded_layout(x, typical), level) for x in systems]

    def _cluster_latents(
        self, values: Reals, effects: Effects, level: int, names: list[str]
    ) -> Reals:
        """Return draws x clusters x names, with NaN for the true categories of a response."""
        model = self.model
        latents = np.full((len(values), model.data.clusters[level - 1].size, len(names)), np.nan)
        for k, name in enumerate(names):
            if model.latent_variable(level, name).level:
                latents[..., k] = model.cluster_latent(values, effects, level, name)
        return latents

    def _of_rows(self, level: int, names: list[str]) -> dict[int, Variable]:
        """Return the variables that the rows' posteriors hold, by their positions in `names`.

        At a cluster level they are a response's true categories, which its first row holds.
        """
        variables = enumerate(self.model.latent_variable(level, name) for name in names)
        return {k: variable for k, variable in variables if not variable.level}

    def moments(self, level: int, names: list[str]) -> Iterator[ConditionalMoments]:
        model, system, rng = self.model, self.model.system, np.random.default_rng(0)
        of_rows = self._of_rows(level, names)
        of_clusters = [k for k in range(len(names)) if k not in of_rows]
        is_first = np.isin(np.arange(system.data.size), system.first_rows(level))
        for values, stacked in self.batches():
            effects = model.effects_by_variable(stacked)
            if of_clusters:
                latents = self._cluster_latents(values, effects, level, names)[..., of_clusters]
                clusters = np.arange(latents.shape[1])
                yield ConditionalMoments(clusters, of_clusters, latents, 0 * latents)
            for posterior in (
                posteriors(system, values, effects, "integral", rng) if of_rows else ()
            ):
                # A variable without moments gives a draw, and the variance 0.
                exact = all(map(posterior.has_moments, of_rows.values()))
                drawn = {} if exact else posterior.draw(rng)[0]
                moments = {
                    k: posterior.moments(x)
                    if posterior.has_moments(x)
                    else (drawn[x], 0 * drawn[x])
                    for k, x in of_rows.items()
                    if posterior.has_moments(x) or x in drawn
                }
                if moments and (first := is_first[posterior.rows]).any():
                    means, variances = np.stack(list(moments.values()), axis=-1)[:, :, first]
                    units = system.codes(level)[posterior.rows[first]]
                    yield ConditionalMoments(units, list(moments), means, variances)

    def draw(
        self, rng: np.random.Generator, latents: list[list[str]], responses: bool = False
    ) -> Iterator[Completion]:
        model, system = self.model, self.model.system
        of_rows = [self._of_rows(level, names) for level, names in enumerate(latents)]
        for one_draw, stacked in zip(self.draws.values, self.effects_by_draw(rng), strict=True):
            values, effects = one_draw[None], model.effects_by_variable(stacked[None])
            by_row = {
                x: np.full(system.data.size, np.nan) for level in of_rows for x in level.values()
            }
            columns = {}
            if responses or by_row:
                columns = draw_cluster_columns(system, values, effects, rng, given_data=True)
                for posterior in posteriors(system, values, effects, "draw", rng):
                    drawn, drawn_cells = posterior.draw(rng)
                    store(columns, posterior.equations, drawn_cells)
                    for variable in by_row.keys() & drawn.keys():
                        by_row[variable][posterior.rows] = drawn[variable][0]
            scores = [np.empty((system.data.size, len(latents[0])))]
            scores += [
                self._cluster_latents(values, effects, k, x)[0] for k, x in enumerate(latents) if k
            ]
            for level, variables in enumerate(of_rows):
                for k, variable in variables.items():
                    scores[level][:, k] = by_row[variable][system.first_rows(level)]
            cells = model.as_responses(spread_over_clusters(system, columns)) if responses else None
            yield Completion(cells, scores)

    def predict(
        self, rng: np.random.Generator, names: list[str]
    ) -> Iterator[tuple[ConditionalMoments, Reals]]:
        system, values = self.model.system, self.draws.values
        system.errors.warn_of_unstated(names)
        effects = self.model.effects_by_variable(self.all_effects(rng))
        of_clusters = draw_cluster_columns(system, values, effects, rng, given_data=True)
        for posterior in posteriors(system, values, effects, "draw", rng):
            variables, drawn = posterior.draw(rng)
            drawn |= {name: draws[:, posterior.rows] for name, draws in of_clusters.items()}
            present = [name for name in names if name in drawn]
            if present:
                means, variances, probabilities = predictive_moments(
                    posterior.equations, posterior.plan.states[0].pattern, variables, drawn, present
                )
                columns = [names.index(name) for name in present]
                moments = ConditionalMoments(
                    posterior.rows, columns, means, variances, probabilities
                )
                yield moments, np.stack([drawn[name] for name in present], axis=-1)


def expanded_layout(system: System, values: Reals) -> Layout:
    """Return a layout whose coordinates are nearly standard normal near these reported values."""
    table = system.table
    # The point at which DIC plugs in may rescale the factors, and so change fixed loadings.
    rescalable = (x.release("") if x.fixed and x.value and x.variables else x for x in table.rows)
    layout = layout_class(system)(
        system, StickBreaking(table, table), table.with_rows(rescalable), {}, _NODES
    )
    fit_pseudo_observations(layout, layout.transform.to_working(values[None])[0])
    return layout


@dataclass(frozen=True)
class JointDensity:
    """The joint density of each outermost cluster's data and effects, for importance sampling.

    A cluster's unknown true categories are importance-sampled too: they are drawn given its
    continuous effects, and the density is divided by the probability of that draw.
    """

    model: SystemFormulation
    layout: Layout
    level: int
    """The outermost cluster level."""

    @cached_property
    def _outermost(self) -> dict[int, Ints]:
        """By level, the outermost cluster around each unit."""
        system = self.layout.system
        return {k: system.codes(self.level)[system.first_rows(k)] for k in range(system.top + 1)}

    @cached_property
    def coordinates_by_cluster(self) -> sparse.csr_array:
        layout, outermost = self.layout, np.empty(self.layout.cluster_latents, dtype=int)
        for level in layout.levels:
            for variable in layout.sampled(level):
                outermost[layout.places[Entry(variable, True)]] = self._outermost[level]
        return summing_matrix(outermost, len(self._outermost[self.level]))

    def log_density(self, values: Reals, coordinates: Reals, rng: np.random.Generator) -> Reals:
        layout, count = self.layout, len(self._outermost[self.level])
        drawn = [
            layout.draw_clusters(working, point, rng)
            for working, points in zip(
                layout.transform.to_working(values), coordinates, strict=True
            )
            for point in points
        ]
        effects = {x: np.array([by_variable[x] for by_variable, _ in drawn]) for x in drawn[0][0]}
        total = np.zeros((len(drawn), count))
        for level in layout.levels:
            total += np.array([x[level] for _, x in drawn]) @ summing_matrix(
                self._outermost[level], count
            )
        values = values.repeat(coordinates.shape[1], axis=0)
        for rows, log_density in self.row_log_densities(values, effects, rng):
            add_by_cluster(total, self._outermost[0][rows], log_density)
        return total

    def row_log_densities(
        self, values: Reals, effects: Effects, rng: np.random.Generator
    ) -> Iterator[tuple[Ints, Reals]]:
        """Yield a few rows at a time, with their log densities given the effects."""
        for posterior in posteriors(self.layout.system, values, effects, "integral", rng):
            yield posterior.rows, posterior.log_density()

    def at_posterior_mean(self, values: Reals) -> tuple["JointDensity", Reals]:
        centre = self.model.posterior_centre(values, {})[0]
        if self.model.table.regression:
            return self, centre
        # A path model's factors are rescaled there, so the draws' coordinates would not suit it.
        return replace(self, layout=expanded_layout(self.layout.system, centre[0])), centre
