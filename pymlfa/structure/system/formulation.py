"""What a system of equations implies, whether it comes from a path model or a regression.

This names its responses, cluster effects and true values, and simulates new data. A true value is
that of a variable which is measured with error, misclassified or missing.

The responses are all the columns that the model explains, the measurements of its predictors among
them. The effects of a cluster are the values of all its variables, and the dummies of its true
categories.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pymlfa.kernels.jit import Ints, Reals
from pymlfa.spec.measurement import Atom, Measured
from pymlfa.spec.table import BlockKey
from pymlfa.structure.formulation import Formulation
from pymlfa.structure.quantities import TrueValue
from pymlfa.structure.system.description import Variable
from pymlfa.structure.system.equations import Effects
from pymlfa.structure.system.simulation import (
    Columns,
    draw_cluster_columns,
    simulate_clusters,
    simulate_rows,
)
from pymlfa.structure.system.system import System


class SystemFormulation(Formulation):
    @cached_property
    def system(self) -> System:
        return System(self.table, self.data)

    @cached_property
    def response_names(self) -> list[str]:
        of_predictors = (
            x for predictor in self.system.measurement.predictors for x in predictor.columns
        )
        return self.table.variables_of([*self.system.outcomes, *of_predictors])

    @property
    def outcome_names(self) -> list[str]:
        return self.table.variables_of(self.system.outcomes)

    def group_responses(self, group: int) -> list[str]:
        elsewhere = set(self.system.outcomes) - set(self.system.groups[group].outcomes)
        return [x for x in self.response_names if x not in self.table.variables_of(elsewhere)]

    def effects_of(self, key: BlockKey) -> list[str]:
        return [variable.label for variable in self.system.effects(*key)]

    @cached_property
    def effect_names(self) -> list[str]:
        return list(dict.fromkeys(x for key in self.blocks if key[1] for x in self.effects_of(key)))

    @cached_property
    def _effect_places(self) -> dict[Variable, tuple[int, Ints]]:
        """Each effect's row in an array of effects x clusters, and the column of each cluster."""
        return {
            variable: (self.effect_names.index(variable.label), self.level_columns[key[1]])
            for key in self.cluster_columns
            for variable in self.system.effects(*key)
        }

    def effects_by_variable(self, effects: np.ndarray) -> Effects:
        """Split draws x effects x clusters into draws x clusters for each variable."""
        return {x: effects[:, row, columns] for x, (row, columns) in self._effect_places.items()}

    def stack_effects(self, effects: Effects) -> Reals:
        """Return effects x clusters, from one draw of each variable's clusters."""
        stacked = np.zeros(self.effects_shape)
        for variable, (row, columns) in self._effect_places.items():
            stacked[row, columns] = effects[variable]
        return stacked

    @cached_property
    def true_values(self) -> dict[str, TrueValue]:
        """The true values that a fit reports, by name. That of the column `x` is `x_true`."""
        system, errors = self.system, self.system.errors
        outcomes: dict[str, Measured] = {
            x.name: x for group in range(len(system.groups)) for x in system.shown(group, 0)
        }
        outcomes = {
            name: x for name, x in outcomes.items() if name not in system.measurement.uncertain
        }
        true_values = {}
        for variable in (*outcomes.values(), *system.measurement.predictors):
            name = f"{variable.name}_true" if variable.name in variable.columns else variable.name
            described, misclassified = (
                self.table.described(variable.name),
                variable.name in errors.matrices,
            )
            if variable.name in errors.with_errors:
                true_values[name] = TrueValue(variable.level, variable.name, (name,), True)
            elif described and (misclassified or variable.name not in outcomes):
                dummies = tuple(Atom(name, label).source for label in described.categories)
                true_values[name] = TrueValue(variable.level, variable.name, dummies, misclassified)
        return true_values

    def true_value_names(self, level: int) -> list[str]:
        """List the names under which a level's true values and their dummies are reported."""
        return [
            x for true in self.true_values.values() if true.level == level for x in true.latents
        ]

    def latent_variable(self, level: int, name: str) -> Variable:
        """Return the variable of the system behind one of `latent_names`."""
        for true in self.true_values.values():
            if name in true.latents:
                # The system treats a cluster's response as that of its first row.
                is_response = true.variable in self.system.outcomes
                dummies = self.system.dummies(0 if is_response else level, true.variable)
                return (dummies or [Variable(level, true.variable)])[true.latents.index(name)]
        return Variable(level, name)

    def cluster_latent(self, values: Reals, effects: Effects, level: int, name: str) -> Reals:
        """Return one of a cluster level's `latent_names`, as draws x clusters."""
        variable = self.latent_variable(level, name)
        latent = np.full(effects[variable].shape, np.nan)
        for group in range(len(self.table.groups)):
            if variable in self.system.effects(group, level):
                members = self.members[group, level]
                latent[:, members] = effects[variable][:, members] + self.latent_mean(
                    values, group, name
                )
        return latent

    def latent_mean(self, values: Reals, group: int, name: str) -> Reals | float:
        """Return the mean to add to a cluster's effect when it is reported, as draws x 1."""
        return 0.0

    def posterior_centre(self, values: Reals, effects: Effects) -> tuple[Reals, Effects]:
        """Return the posterior means at which DIC's deviance is evaluated, as a single draw."""
        means = {x: draws.mean(0, np.float64, keepdims=True) for x, draws in effects.items()}
        return values.mean(axis=0, keepdims=True), means

    def as_responses(self, columns: Columns, draw: int = 0) -> Reals:
        """Return rows x responses, from one draw of columns that are draws x rows."""
        return np.column_stack([columns[x][draw, : self.data.size] for x in self.response_names])

    def simulate_rows(self, values: Reals, effects: Effects, rng: np.random.Generator) -> Columns:
        """Draw new rows for clusters with these effects, as draws x rows."""
        return simulate_rows(self.system, values, effects, rng)

    def replicate(
        self, values: Reals, rng: np.random.Generator, effects: np.ndarray | None = None
    ) -> Reals:
        return next(self.replicates(values[None], rng, None if effects is None else effects[None]))

    def replicates(
        self, values: Reals, rng: np.random.Generator, effects: np.ndarray | None
    ) -> Iterator[Reals]:
        """Yield `replicate` for each of several draws, which are computed together."""
        if effects is None:
            drawn = simulate_clusters(self.system, values, rng)
            columns = draw_cluster_columns(self.system, values, drawn, rng, given_data=False)
            columns |= self.simulate_rows(values, drawn, rng)
        else:
            columns = self.simulate_rows(values, self.effects_by_variable(effects), rng)
            levels = self.table.of_columns.lowest_levels
            columns |= {
                name: np.broadcast_to(observed, (len(values), len(observed)))
                for name, observed in zip(self.response_names, self.responses.T, strict=True)
                if levels[name]
            }
        return (self.as_responses(columns, draw) for draw in range(len(values)))
