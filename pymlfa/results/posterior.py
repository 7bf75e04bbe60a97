"""Open a fit for the functions that read it: rebuild its model, and gather its draws.

A draw holds a value for each row of the parameter table. A `Conditioner` is the model conditioned
on its data under some draws, and gives likelihoods and the distributions of what is not observed.
Level 0 is that of the rows, and a "unit" is a row or one cluster of a higher level.
"""

import zlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import xarray as xr

from pymlfa.arguments import Seed, count, generator, level_number, one_of
from pymlfa.data.columns import as_frame
from pymlfa.data.new_rows import read_new_rows
from pymlfa.engines.base import Engine
from pymlfa.engines.conditioner import Conditioner, Draws
from pymlfa.engines.effects import read_effects
from pymlfa.engines.kinds import conditional_engine
from pymlfa.errors import DataWarning, FitError, ModelError, listing, warn
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.results.record import POOLED_ATTRIBUTE, read_engine, read_values, restore
from pymlfa.spec.table import Table
from pymlfa.structure.formulate import formulate
from pymlfa.structure.formulation import Formulation
from pymlfa.structure.quantities import Scope
from pymlfa.structure.standardized.expressions import StandardizedExpressions

# Summaries over the draws use no more of them than the first where each is costly, and otherwise
# no more than give the second number of rows in all. They never use fewer than the first.
_ENOUGH_DRAWS, _MOST_ROWS_OF_ALL_DRAWS = 1000, 40_000_000
_FEWEST_DRAWS_ON_A_GRID = 200
"""Where products of factors make each row an integral over a grid."""

type Level = str | int


@dataclass(frozen=True)
class Posterior:
    """A fit's model, the engine that sampled it, and its draws."""

    model: Formulation
    engine: Engine
    by_chain: Reals
    """The draws, of shape (chains, draws, table rows)."""
    stored: xr.Dataset | None = None
    """The fit's posterior group, while the model still has the fit's own data."""
    salt: int = 0
    """Mixed into the default seed, so that different sets of new rows get different numbers."""
    pooled: int = 0
    """The number of imputed data sets whose draws these mix, while the model has the first."""

    @classmethod
    def of(cls, fit: xr.DataTree) -> "Posterior":
        model = restore(fit)
        values, stored = read_values(fit, model.table), fit["posterior"].to_dataset()
        pooled = int(fit["model"].attrs.get(POOLED_ATTRIBUTE, 0))
        return cls(model, read_engine(fit), values, stored, pooled=pooled)

    @property
    def table(self) -> Table:
        return self.model.table

    @property
    def values(self) -> Reals:
        """The draws with the chains joined, of shape (draws, table rows)."""
        return self.by_chain.reshape(-1, self.by_chain.shape[-1])

    @property
    def likelihood(self) -> Literal["marginal", "conditional"]:
        """Whether the conditioners integrate the cluster effects out, or take them as given."""
        sampled = self.model.top and not self.engine.integrates_clusters
        return "conditional" if sampled else "marginal"

    def given_cluster_effects(self) -> "Posterior":
        """Return the same draws of a model with clusters, with a conditional `likelihood`."""
        if self.likelihood == "conditional":
            return self
        return replace(self, engine=conditional_engine(self.table, self.model.data))

    @cached_property
    def draws(self) -> Draws:
        """The values, with the cluster effects if they are needed and the fit has stored them."""
        if self.stored is None or self.likelihood == "marginal":
            return Draws(self.values)
        return Draws(self.values, read_effects(self.model, self.stored))

    def conditioner(self, chosen: Ints | slice = slice(None)) -> Conditioner:
        """Condition the model on its data, under all the draws or the chosen ones."""
        if self.pooled:
            raise FitError(
                f"This fit mixes the draws of {self.pooled} imputed data sets, and so has no one "
                "set of data to condition on. Ask each imputation's own fit."
            )
        return self.engine.conditioner(self.model, self.draws[chosen])

    def spread(self, number: int) -> Conditioner:
        """Condition under `number` evenly spaced draws, or under all if there are fewer."""
        return self.conditioner(evenly(len(self.values), count(number, "draws")))

    def affordable(self) -> Conditioner:
        """Condition under all the draws, or fewer if each is costly or has many rows."""
        if not self.table.regression and (points := self.conditioner().grid_evaluations):
            draws = _MOST_ROWS_OF_ALL_DRAWS // points
            return self.spread(min(max(draws, _FEWEST_DRAWS_ON_A_GRID), _ENOUGH_DRAWS))
        drawing = self.likelihood == "conditional" and self.draws.effects is None
        if drawing or (len(self.values) > _ENOUGH_DRAWS and self.conditioner().is_costly):
            return self.spread(_ENOUGH_DRAWS)
        return self.spread(max(_MOST_ROWS_OF_ALL_DRAWS // self.model.data.size, _ENOUGH_DRAWS))

    @cached_property
    def implied(self) -> Formulation:
        """The model, for what it implies under all the draws, with any stored effects."""
        effects = self.draws.effects if self.table.lag_rows else None
        return self.model if effects is None else self.model.for_fitted_persons(effects)

    def scaled(self, standardized: bool | Scope) -> Reals:
        """Return `by_chain`, standardised if that is asked for."""
        scope = read_scope(standardized)
        return self.by_chain if scope is None else self.implied.standardize(self.by_chain, scope)

    def standardized_expressions(
        self, scope: Scope, scaled: Reals, row_names: Mapping[str, int] | None = None
    ) -> StandardizedExpressions:
        """Prepare to standardise definitions and hypotheses, given the `scaled` draws."""
        units = self.implied.standard_units(self.values, scope)
        standardized = scaled.reshape(self.values.shape)
        return StandardizedExpressions(units, self.values, standardized, row_names)

    def stream(self, seed: Seed, purpose: str) -> np.random.Generator:
        """Return a generator that is independent of the sampler's and of every other `purpose`'s.

        Without a seed they come from the draws, so the same fit always gives the same answer.
        """
        if seed is None:
            seed = zlib.crc32(np.ascontiguousarray(self.values[[0, -1]]).tobytes()) ^ self.salt
        return np.random.default_rng(
            [int(generator(seed).integers(2**63)), zlib.crc32(purpose.encode())]
        )

    def on(self, data: pd.DataFrame | None, hidden: Sequence[str] = ()) -> "Posterior":
        """Return the same draws with the rows of `data`. `hidden` columns count as missing."""
        if data is None:
            return self
        rows = read_new_rows(data, self.table, self.model.data, hidden)
        self._warn_of_latent_columns(data)
        salt = self.salt ^ self.model.data.checksum ^ rows.checksum
        return replace(self, model=formulate(self.table, rows), stored=None, salt=salt, pooled=0)

    def _warn_of_latent_columns(self, data: pd.DataFrame) -> None:
        """Warn of a column named after a latent variable, which looks like a way to set it."""
        model = self.model
        latent = {x for k in range(len(self.table.levels)) for x in model.latent_names(k, False)}
        read = {column for source in model.data.sources.values() for column, _ in source}
        unread = (latent | set(model.true_values)) - read - set(self.table.levels[1:])
        if ignored := [
            name for name in map(str, as_frame(data, fewest_rows=1).columns) if name in unread
        ]:
            warn(
                f"The column {listing(ignored)} of data is not used: it names a latent variable, "
                "which is inferred from the other columns and cannot be set. Drop the column.",
                DataWarning,
            )

    def level(self, level: Level) -> int:
        """Return the position of a level that the user gives by name or number."""
        return level_number(level, self.table.levels)

    def index(self, level: int) -> pd.Index:
        """Return the user's labels for a level's units, with the group if labels repeat."""
        data = self.model.data
        if level == 0:
            return data.frame.index
        clusters = data.clusters[level - 1]
        if data.groups is None or not clusters.labels.has_duplicates:
            return clusters.labels
        groups = data.groups.labels[data.groups.codes[clusters.first_rows]]
        return pd.MultiIndex.from_arrays([groups, clusters.labels])

    def place(self, group: int, level: int) -> dict[str, Any]:
        """Return the `level` and `group` columns of a result's row."""
        groups = self.model.data.groups
        return {
            "level": self.table.levels[level],
            "group": "" if groups is None else groups.labels[group],
        }


def read_group(table: Table, group: Hashable | None) -> int:
    """Return the number of the group with this label, or of the first group if there is none."""
    if group is None:
        return 0
    if table.groups[0] == "" and len(table.groups) == 1 and group != "":
        raise ModelError("The model has no groups. Omit group=.")
    # A column of whole numbers that once had a gap holds them as floats.
    label = (
        f"{group}.0" if f"{group}.0" in table.groups and str(group) not in table.groups else group
    )
    return table.groups.index(one_of(str(label), table.groups, "group"))


def read_scope(standardized: bool | Scope) -> Scope | None:
    """Return which variables `standardized` asks to standardise, or None for none."""
    if isinstance(standardized, bool | np.bool_):
        return "std.all" if standardized else None
    one_of(standardized, get_args(Scope.__value__), "standardized, if not True or False,")
    return standardized


def evenly(size: int, number: int) -> Ints:
    """Return `number` evenly spaced positions below `size`, or all of them if there are fewer."""
    number = min(size, number)
    return (2 * np.arange(number) + 1) * size // (2 * number)


def warn_of_absent(responses: list[str], data: pd.DataFrame) -> None:
    if absent := [name for name in responses if name not in map(str, data)]:
        warn(f"The data have no column {listing(absent)}, which counts as missing.", DataWarning)
