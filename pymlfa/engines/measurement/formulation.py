"""The measurement model's answers to the questions of `engines.base`."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
import xarray as xr

from pymlfa.engines.base import ClusterDensity, Completion, ConditionalMoments
from pymlfa.engines.gllamm.effects import read_effects
from pymlfa.engines.measurement.cluster_density import MeasurementClusterDensity
from pymlfa.engines.measurement.conditional import pieces
from pymlfa.engines.measurement.layout import NODES_AFTER_FITTING, Layout
from pymlfa.engines.measurement.surrogate import expand
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.numerics.conditional_hmc import ConditionalHMC
from pymlfa.parameterization.stick_breaking import StickBreaking
from pymlfa.spec.regression import Atom
from pymlfa.structure.cautions import heywood_finding, variances_at_zero
from pymlfa.structure.quantities import (
    EffectSize,
    Quantities,
    Reliabilities,
    Reliability,
    Scope,
    ScoreScale,
    TrueValue,
)
from pymlfa.structure.regression.arrays import Arrays, Effects
from pymlfa.structure.regression.simulation import draw_measurements, draw_response, draw_truths
from pymlfa.structure.regression.structure import Structure
from pymlfa.structure.regression.variances import Variances
from pymlfa.structure.standardized.units import StandardUnits

_DRAWS_PER_PIECE = 50


class MeasurementModel(Structure):
    kind: ClassVar[str] = "measurement"
    _walk: ConditionalHMC | None = None
    _last_drawn: tuple[Reals, Reals] | None = None

    @property
    def likelihood(self) -> str:
        return "conditional" if self.top else "marginal"

    def comparison(self, values: Reals) -> None:
        return None

    def cautions(self, values: Reals) -> list[str]:
        """Name the variances that the measurement errors leave no room for."""
        table, draws = self.table, values.reshape(-1, values.shape[-1])
        observed_variances = {
            table.variance_rows[node]: np.nanvar([self.data.values[x] for x in variable.columns])
            for variable in self.regression.measured
            if (node := (0, variable.level, variable.name)) in table.variance_rows
            and table.described(variable.name) is None
        }
        names = variances_at_zero(
            table, draws, list(observed_variances), lambda k: draws[:, k] / observed_variances[k]
        )
        if not names:
            return []
        return [
            f"{heywood_finding(names)} The stated measurement errors are probably too large for "
            "these data. Check them, and try smaller error variances or higher reliabilities."
        ]

    def _variances(self, values: Reals) -> Variances:
        return Variances(self, values.reshape(-1, values.shape[-1])[:, : len(self.table.rows)])

    def standardize(self, values: Reals, scope: Scope) -> Reals:
        return self._variances(values).standardized(scope).reshape(values.shape)

    def standard_units(self, values: Reals, scope: Scope) -> StandardUnits:
        return self._variances(values).standard_units(scope)

    def variance_of(self, variable: tuple[int, int, str], values: Reals) -> Reals:
        if variable[2] in self.equation_levels:
            return self._variances(values).shares(variable[2])[variable[1]]
        return values[:, self.table.variance_rows[variable]]

    def effect_sizes(self, name: EffectSize, values: Reals) -> Quantities:
        return getattr(self._variances(values), name)()

    def reliability(self, values: Reals, scale: ScoreScale) -> Reliabilities:
        """Of single continuous measurements, for which the two scales are one."""
        shares = self._variances(values).reliability()
        return {key: Reliability(draws, {key[2]: 1.0}) for key, draws in shares.items()}

    @cached_property
    def true_values(self) -> dict[str, TrueValue]:
        found = {}
        for own in self.regression.measured:
            name = f"{own.name}_true" if own.name in own.columns else own.name
            described = self.table.described(own.name)
            if own.name in self.errors.erring:
                found[name] = TrueValue(own.level, own.name, (name,), True)
            elif own != self.response and described:
                dummies = tuple(Atom(name, x).source for x in described.categories)
                found[name] = TrueValue(own.level, own.name, dummies, own.name in self.matrices)
        return found

    @cached_property
    def _inner_names(self) -> dict[str, str]:
        """What the equations call each true value and dummy."""
        return {
            name: inner
            for own in self.true_values.values()
            for name, inner in zip(
                own.latents, self.dummies(own.variable) or [own.variable], strict=False
            )
        }

    def latent_names(self, level: int, effects: bool) -> list[str]:
        truths = [x for own in self.true_values.values() if own.level == level for x in own.latents]
        slopes = [name for name, (_, term) in self.random[level].items() if term]
        intercept = effects and self.response.name in self.random[level]
        return truths + slopes + [self.response.name] * intercept

    def stored_effects(self, posterior: xr.Dataset) -> Reals | None:
        found = read_effects(self, posterior) if self.top else None
        return None if found is None else found.reshape(len(found), -1)

    @cached_property
    def _rng(self) -> np.random.Generator:
        """For the verbs that take no seed."""
        return np.random.default_rng(0)

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self, NODES_AFTER_FITTING)

    def _drawn(self, values: Reals, rng: np.random.Generator) -> Reals:
        layout, working = self._layout, StickBreaking(self.table, self.table).to_working(values)
        if self._walk is None:
            centre = np.ascontiguousarray(working[len(working) // 2])
            expand(layout, centre)
            sizes = layout.latents, layout.cluster_latents
            self._walk = ConditionalHMC(
                layout.log_joint, partial(layout.averaged, centre), *sizes, centre, rng
            )
        walk = self._walk
        return np.array([layout.effects(own, walk.advance(own, rng), rng) for own in working])

    def _open(self, states: Reals, rng: np.random.Generator) -> tuple[Reals, Effects]:
        """The values, and the effects that come with them or else new ones."""
        values, stored = np.split(states, [len(self.table.rows)], axis=1)
        if self.top and not stored.size:
            if self._last_drawn is None or self._last_drawn[0] is not states:
                self._last_drawn = states, self._drawn(values, rng)
            stored = self._last_drawn[1]
        stored = stored.reshape(len(states), len(self.effect_names), -1) if self.top else stored
        return values, self.effects_by_name(stored)

    def _cluster_measurements(
        self, values: Reals, effects: Effects, rng: np.random.Generator, afresh: bool
    ) -> Effects:
        found: Effects = {}
        for level in range(1, self.top + 1):
            truths = {name: own for (at, name), own in effects.items() if at == level}
            equations = Arrays(self, values, self.first_rows(level))
            drawn = draw_measurements(equations, level, truths, rng, afresh)
            found |= {(level, name): own for name, own in drawn.items()}
        return found

    def _by_row(self, of_clusters: Effects, rows: Ints) -> dict[str, Reals]:
        return {x: own[:, self.codes(level)[rows]] for (level, x), own in of_clusters.items()}

    def replicate(
        self, values: Reals, rng: np.random.Generator, same_clusters: bool = False
    ) -> Reals:
        if same_clusters:
            values, effects = self._open(values[None], rng)
            found = {name: self.data.values[name][None] for name in self.response_names}
        else:
            values, effects = values[None, : len(self.table.rows)], {}
            for level in range(self.top, 0, -1):
                equations = Arrays(self, values, self.first_rows(level), effects)
                drawn = draw_truths(equations, level, rng, rng.standard_normal)
                effects |= {(level, name): own for name, own in drawn.items()}
            found = self._by_row(
                self._cluster_measurements(values, effects, rng, True), self.codes(0)
            )
        equations = Arrays(self, values, self.codes(0), effects)
        truths = draw_truths(equations, 0, rng, rng.standard_normal)
        truths[self.response.name] = draw_response(equations, truths, rng)
        found |= draw_measurements(equations, 0, truths, rng, afresh=True)
        return np.concatenate([found[name] for name in self.response_names]).T

    def log_likelihood(self, values: Reals) -> Iterator[tuple[Ints, Reals]]:
        for piece in pieces(self, *self._open(values, self._rng)):
            yield piece.rows, piece.log_likelihood()

    def plug_in_log_likelihood(self, values: Reals) -> float:
        values, effects = self._open(values, self._rng)
        means = {key: own.mean(axis=0, keepdims=True) for key, own in effects.items()}
        centre = values.mean(axis=0, keepdims=True)
        return float(sum(piece.log_likelihood().sum() for piece in pieces(self, centre, means)))

    def cluster_densities(self, values: Reals, level: int) -> list[ClusterDensity]:
        """The response's likelihood given the predictors' measurements is that of both, over that
        of the measurements alone."""
        values, models = values[:, : len(self.table.rows)], [self]
        if len(self.regression.measured) > 1:
            hidden = dict.fromkeys(self.response.columns, np.full(self.data.size, np.nan))
            data = replace(self.data, values={**self.data.values, **hidden})
            models.append(MeasurementModel(self.table, data))
        return [MeasurementClusterDensity(model, level, values) for model in models]

    def _of_clusters(self, values: Reals, effects: Effects, level: int, names: list[str]) -> Reals:
        """Draws x clusters x names. A slope has its mean in it, and an intercept does not."""
        found = np.empty((len(values), len(self.first_rows(level)), len(names)))
        for k, name in enumerate(names):
            found[..., k] = effects[level, self._inner_names.get(name, name)]
            lhs, term = self.random[level].get(name, ("", ""))
            if term:
                found[..., k] += values[:, self.slopes[lhs][term], None]
        return found

    def latent_moments(
        self, values: Reals, level: int, names: list[str]
    ) -> Iterator[ConditionalMoments]:
        columns, opened = list(range(len(names))), self._open(values, self._rng)
        if level:
            own = self._of_clusters(*opened, level, names)
            yield ConditionalMoments(self.members[0, level], columns, own, 0 * own)
            return
        for piece in pieces(self, *opened):
            moments = [piece.moments(self._inner_names[name], self._rng) for name in names]
            yield ConditionalMoments(piece.rows, columns, *np.stack(moments, axis=-1))

    def draw_latents(
        self, values: Reals, rng: np.random.Generator, level: int, names: list[str]
    ) -> Reals:
        """The levels draw alike, so that equal seeds give sets that belong together."""
        wanted = [names if k == level else [] for k in range(self.top + 1)]
        return next(self.complete(values[None], rng, wanted)).latents[level]

    def draw_many(
        self, values: Reals, rng: np.random.Generator, level: int, names: list[str]
    ) -> Iterator[Reals]:
        for own in np.split(values, range(_DRAWS_PER_PIECE, len(values), _DRAWS_PER_PIECE)):
            yield self._of_clusters(*self._open(own, rng), level, names)

    def complete(
        self, values: Reals, rng: np.random.Generator, latents: list[list[str]]
    ) -> Iterator[Completion]:
        for state in values:
            own, effects = self._open(state[None], rng)
            above = self._cluster_measurements(own, effects, rng, False)
            responses, scores = (
                np.empty(self.responses.shape),
                np.empty((self.data.size, len(latents[0]))),
            )
            for piece in pieces(self, own, effects, rng):
                truths = piece.draw(rng)
                drawn = draw_measurements(piece.equations, 0, truths, rng, afresh=False)
                drawn |= self._by_row(above, piece.rows)
                responses[piece.rows] = np.concatenate([drawn[x] for x in self.response_names]).T
                for k, name in enumerate(latents[0]):
                    scores[piece.rows, k] = truths[self._inner_names[name]][0]
            others = (self._of_clusters(own, effects, k, x)[0] for k, x in enumerate(latents) if k)
            yield Completion(responses, [scores, *others])

    def predictive(
        self, values: Reals, rng: np.random.Generator, names: list[str]
    ) -> Iterator[tuple[ConditionalMoments, Reals]]:
        self.errors.warn_of_unstated(names)
        values, effects = self._open(values, rng)
        above = self._cluster_measurements(values, effects, rng, False)
        for piece in pieces(self, values, effects, rng):
            truths, equations = piece.draw(rng), piece.equations
            drawn = draw_measurements(equations, 0, truths, rng, afresh=False)
            drawn |= self._by_row(above, piece.rows)
            moments = {name: (drawn[name], 0 * drawn[name]) for name in names}
            if not piece.answered:
                moments |= self._response_moments(equations, truths)
            means, variances = np.stack([moments[name] for name in names], axis=-1)
            probabilities = {}
            for k, name in enumerate(names):
                if (own := self.table.discrete.get(name)) and own.categories:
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
        response, zero = self.response, np.zeros(equations.shape)
        eta = equations.linear(response.name, truths) + zero
        if self.family:
            given = equations.given(eta, equations.rows)
            return {response.name: self.family.moments(given)}
        group = self.errors.groups(0)[equations.rows[0]]
        variance = equations.covariance(0, response.name, response.name) + zero
        variance += equations.error(response.name, response.name, group)
        return {x: (eta + equations.drift(response, x), variance) for x in response.columns}
