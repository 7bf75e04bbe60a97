"""A fit opened for a verb: its model, its draws, and its own random stream."""

import zlib
from collections.abc import Mapping, Sequence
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
from pymlfa.errors import DataWarning, listing, warn
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.results.record import read_engine, read_values, restore
from pymlfa.spec.table import Table
from pymlfa.structure.formulate import formulate
from pymlfa.structure.formulation import Formulation
from pymlfa.structure.quantities import Scope
from pymlfa.structure.standardized.expressions import StandardizedExpressions

_MOST_DRAWN = 1000

type Level = str | int


@dataclass(frozen=True)
class Posterior:
    model: Formulation
    engine: Engine
    by_chain: Reals
    """Chains x draws x table rows."""
    stored: xr.Dataset | None = None
    """The fit's posterior group, while the model still has the fit's own data."""
    salt: int = 0
    """It differs between data sets, so that batches of rows do not share their random numbers."""

    @classmethod
    def of(cls, fit: xr.DataTree) -> "Posterior":
        model = restore(fit)
        return cls(
            model, read_engine(fit), read_values(fit, model.table), fit["posterior"].to_dataset()
        )

    @property
    def table(self) -> Table:
        return self.model.table

    @property
    def values(self) -> Reals:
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
        return self.engine.conditioner(self.model, self.draws[chosen])

    def spread(self, number: int) -> Conditioner:
        """Do so under that many draws, as far apart as can be, or all if there are fewer."""
        return self.conditioner(evenly(len(self.values), count(number, "draws")))

    def affordable(self) -> Conditioner:
        """Do so under all the draws, or fewer if the cluster effects must be drawn for each."""
        drawing = self.likelihood == "conditional" and self.draws.effects is None
        return self.spread(_MOST_DRAWN) if drawing else self.conditioner()

    def scaled(self, standardized: bool | Scope) -> Reals:
        scope = read_scope(standardized)
        return self.by_chain if scope is None else self.model.standardize(self.by_chain, scope)

    def standardized_expressions(
        self, scope: Scope, scaled: Reals, row_names: Mapping[str, int] | None = None
    ) -> StandardizedExpressions:
        """Prepare to standardise definitions and hypotheses, given the `scaled` draws."""
        units = self.model.standard_units(self.values, scope)
        standardized = scaled.reshape(self.values.shape)
        return StandardizedExpressions(units, self.values, standardized, row_names)

    def stream(self, seed: Seed, verb: str) -> np.random.Generator:
        """Numbers that neither the sampler nor another verb uses, even under the same seed.

        Without a seed they come from the draws, so the same fit always gives the same answer.
        """
        if seed is None:
            seed = zlib.crc32(np.ascontiguousarray(self.values[[0, -1]]).tobytes()) ^ self.salt
        return np.random.default_rng(
            [int(generator(seed).integers(2**63)), zlib.crc32(verb.encode())]
        )

    def on(self, data: pd.DataFrame | None, hidden: Sequence[str] = ()) -> "Posterior":
        """The same draws with other rows."""
        if data is None:
            return self
        rows = read_new_rows(data, self.table, self.model.data, hidden)
        self._warn_of_latent_columns(data)
        salt = self.salt ^ self.model.data.checksum ^ rows.checksum
        return replace(self, model=formulate(self.table, rows), stored=None, salt=salt)

    def _warn_of_latent_columns(self, data: pd.DataFrame) -> None:
        """A column that is named after a latent variable looks like a way to set its value."""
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
        return level_number(level, self.table.levels)

    def index(self, level: int) -> pd.Index:
        """The user's own labels for a level's units."""
        data = self.model.data
        if level == 0:
            return data.frame.index
        clusters = data.clusters[level - 1]
        if data.groups is None or not clusters.labels.has_duplicates:
            return clusters.labels
        groups = data.groups.labels[data.groups.codes[clusters.first_rows]]
        return pd.MultiIndex.from_arrays([groups, clusters.labels])

    def place(self, group: int, level: int) -> dict[str, Any]:
        """The `level` and `group` columns of a result."""
        groups = self.model.data.groups
        return {
            "level": self.table.levels[level],
            "group": "" if groups is None else groups.labels[group],
        }


def read_scope(standardized: bool | Scope) -> Scope | None:
    if isinstance(standardized, bool | np.bool_):
        return "std.all" if standardized else None
    one_of(standardized, get_args(Scope.__value__), "standardized, if not True or False,")
    return standardized


def evenly(size: int, number: int) -> Ints:
    number = min(size, number)
    return (2 * np.arange(number) + 1) * size // (2 * number)


def warn_of_absent(responses: list[str], data: pd.DataFrame) -> None:
    if absent := [name for name in responses if name not in map(str, data)]:
        warn(f"The data have no column {listing(absent)}, which counts as missing.", DataWarning)
