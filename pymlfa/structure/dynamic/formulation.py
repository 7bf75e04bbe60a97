"""What a model with lags implies: replicates, variances and standardised values.

Results that need only variances, such as intraclass correlations, come from an ordinary path model
in which the lagged terms are counted in with the residuals. `values` has the parameter table's rows
on its last axis.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.spec.table import Row
from pymlfa.structure.average_variances import with_average_variances
from pymlfa.structure.dynamic.persons import Persons, first_rows_of_persons
from pymlfa.structure.dynamic.simulation import simulate_series
from pymlfa.structure.dynamic.system import DynamicSystem, with_missed_occasions
from pymlfa.structure.observations import Observations
from pymlfa.structure.quantities import EffectSize, Quantities, Scope
from pymlfa.structure.standardize import standardize, unstandardized
from pymlfa.structure.system.equations import Effects
from pymlfa.structure.system.path_formulation import PathFormulation
from pymlfa.structure.system.simulation import Columns, simulate_clusters
from pymlfa.structure.variances import family_variances

# Arrays of draws x persons of this size stay in the processor's cache.
_NUMBERS_PER_PASS = 20_000
_MOST_SIMULATED_PAIRS = 100
"""Enough for an average whose linear part is exact, at a cost that does not grow with the data."""
_MOST_NONSTATIONARY = 0.05
"""Leaving out a larger share of persons would shift the standardised averages visibly."""


@dataclass
class DynamicFormulation(PathFormulation):
    effects: np.ndarray | None = None
    """The fitted persons' draws x effects x clusters. Without them, persons are simulated."""

    @cached_property
    def system(self) -> DynamicSystem:
        return DynamicSystem(self.table, with_missed_occasions(self.table, self.data))

    def for_fitted_persons(self, effects: np.ndarray) -> "DynamicFormulation":
        return replace(self, effects=effects)

    def simulate_rows(self, values: Reals, effects: Effects, rng: np.random.Generator) -> Columns:
        return simulate_series(self.system, values, effects, rng)

    def persons(self, group: int, values: Reals) -> Iterator[tuple[slice, Persons]]:
        """Yield a few of these draws x table rows at a time, with a group's persons under them."""
        rows = first_rows_of_persons(self.system, group)
        if self.effects is None and len(rows) > 2 * _MOST_SIMULATED_PAIRS:
            pairs = np.random.default_rng(0).permutation(len(rows) // 2)[:_MOST_SIMULATED_PAIRS]
            rows = rows[np.r_[2 * pairs, 2 * pairs + 1]]
        step = max(_NUMBERS_PER_PASS // max(len(rows), 1), 1)
        for draws in (slice(start, start + step) for start in range(0, len(values), step)):
            if self.effects is None:
                effects = _typical_effects(self.system, values[draws])
            else:
                effects = self.effects_by_variable(self.effects[draws].astype(np.float64))
            yield draws, Persons(self.system, group, rows, values[draws], effects)

    def nonstationary_share(self, group: int, values: Reals) -> Reals:
        """Return in each draw the share of a group's persons whose process is not stationary."""
        return np.concatenate(
            [
                np.average(~x.is_stationary, axis=1, weights=x.weights)
                for _, x in self.persons(group, values)
            ]
        )

    def stationarity_cautions(self, values: Reals) -> Iterator[str]:
        """Name the groups in which many persons' processes are not stationary."""
        for group in range(len(self.table.groups)):
            if (share := self.nonstationary_share(group, values).mean()) > _MOST_NONSTATIONARY:
                extent = "for about {:.0%} of persons" if self.top else "with probability {:.0%}"
                subject = self.table.qualified("The process", (group, 0))
                yield f"{subject} is not stationary {extent.format(share)}."

    def cautions(self, values: Reals) -> list[str]:
        draws = values.reshape(-1, values.shape[-1])
        return super().cautions(values) + [
            f"{caution} Standardised results leave those cases out. A trend can cause this: "
            "regress on time, and lag the residual, y.residual."
            for caution in self.stationarity_cautions(draws[:: len(draws) // 200 + 1])
        ]

    def outcomes_of_lags(self, group: int) -> list[str]:
        """List a group's variables that are regressed on a lag."""
        rows = (self.table.rows[position] for position in self.table.lag_rows)
        return list(dict.fromkeys(row.effect for row in rows if row.group == group))

    def _covarying(self, group: int) -> list[str]:
        """List the outcomes of lags and of covariates. A lagged term can correlate with both."""
        table, names = self.table, self.outcomes_of_lags(group)
        rows, covariates = (
            (table.rows[k] for k in table.blocks[group, 0]),
            table.predictors((group, 0)),
        )
        of_covariates = [x.effect for x in rows if x.is_path and x.cause in covariates]
        return list(dict.fromkeys(names + of_covariates)) if names else []

    @cached_property
    def _same_time_model(self) -> tuple[Observations, dict[tuple[int, str, str], int]]:
        """The path model in which those outcomes covary freely, and the row of each pair."""
        rows, positions = list(self.paths.table.rows), {}
        written = {
            (*x.block, frozenset(x.variables)): k for k, x in enumerate(rows) if x.op == "~~"
        }
        for group in range(len(self.table.groups)):
            for a, b in itertools.combinations_with_replacement(self._covarying(group), 2):
                position = positions[group, a, b] = written.get(
                    (group, 0, frozenset((a, b))), len(rows)
                )
                if position == len(rows):
                    rows.append(Row(a, "~~", b, group, parameter=None))
                if rows[position].zero:
                    rows[position] = replace(rows[position], parameter=f"lags of {group} {a} {b}")
        return Observations(self.paths.table.with_rows(rows), self.data), positions

    @np.errstate(over="ignore", invalid="ignore")
    def without_lags(self, values: Reals) -> tuple[Observations, Reals]:
        """Add to the residual covariances what the lags contribute, averaged over the persons."""
        model, positions = self._same_time_model
        draws = values.reshape(-1, values.shape[-1])
        extended = np.pad(draws, ((0, 0), (0, len(model.table.rows) - draws.shape[1])))
        # A variance that varies is later multiplied by its average multiplier. Passing 1 finds
        # that multiplier, and the lags' part is divided by it here.
        ones = extended.copy()
        ones[:, list(positions.values())] = 1.0
        multipliers = with_average_variances(model, ones)
        for group in range(len(self.table.groups)):
            names = self._covarying(group)
            for chosen, persons in self.persons(group, draws) if names else ():
                added = persons.covariances_due_to_lags(names)
                for i, j in itertools.combinations_with_replacement(range(len(names)), 2):
                    at = chosen, positions[group, names[i], names[j]]
                    # A draw without a stationary person has no such part to add.
                    extended[at] += np.nan_to_num(persons.average(added[i][j])) / multipliers[at]
        return model, extended.reshape(*values.shape[:-1], -1)

    def standardized_by_person(
        self, group: int, values: Reals, scope: Scope
    ) -> Iterator[tuple[slice, Persons, dict[int, Reals]]]:
        """Yield what `persons` does, and draws x persons for each standardised row."""
        key, raw = (group, 0), unstandardized(self.paths, (group, 0), scope)
        of_families, block = family_variances(self.paths, key, values), self.paths.blocks[key]
        for draws, persons in self.persons(group, values):
            by_name = {x: of_families[draws, block.position[x], None] for x in block.observed}
            with np.errstate(all="ignore"):
                standardized = dict(persons.standardized(by_name, raw))
            yield draws, persons, standardized

    def standardize(self, values: Reals, scope: Scope) -> Reals:
        """Standardise the occasions' paths and variances within each person, and average them."""
        flat = values.reshape(-1, values.shape[-1])
        result = super().standardize(flat, scope)
        # A residual correlation is that of the innovations, without what the lags add.
        of_innovations = standardize(self.paths, flat, scope)
        residual = [k for k, row in enumerate(self.table.rows) if row.op == "~~" and not row.level]
        result[:, residual] = of_innovations[:, residual]
        # Standardising may reverse a factor whose marker is weak.
        signs = np.where(result * flat < 0, -1.0, 1.0)
        for group in range(len(self.table.groups)):
            for draws, persons, by_row in self.standardized_by_person(group, flat, scope):
                for position, by_person in by_row.items():
                    result[draws, position] = signs[draws, position] * persons.average(by_person)
        return result.reshape(values.shape)

    def effect_sizes(self, name: EffectSize, values: Reals) -> Quantities:
        sizes = super().effect_sizes(name, values)
        if name != "r_squared":
            return sizes
        table, standardized = self.table, self.standardize(values, "std.all")
        for row in table.rows:
            if not (row.level or row.absent) and (row.is_path or row.lag):
                node = row.group, 0, row.effect
                if row.lag or table.is_continuous(row.effect):
                    sizes[node] = 1 - standardized[:, table.variance_rows[node]]
        return dict(sorted(sizes.items(), key=lambda item: item[0][:2]))


def _typical_effects(system: DynamicSystem, values: Reals) -> Effects:
    """Simulate persons in antithetic pairs, from the same standard normals under every draw.

    Averages over them then vary with the parameters alone, and estimate the population's.
    """
    rng = np.random.default_rng(0)

    def standard(shape: tuple[int, int]) -> Reals:
        half = rng.standard_normal(shape[1] // 2)
        paired = np.pad(np.c_[half, -half].ravel(), (0, shape[1] % 2))
        return np.broadcast_to(paired / (paired.std() or 1.0), shape)

    return simulate_clusters(system, values, rng, standard)
