"""What a parameter table and its data imply, whichever engine fits them.

`values` has a number for each row of the table on its last axis. It is one draw in `replicate`, and
draws x table rows elsewhere. A block is one level of one group; level 0 is the rows of the data.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.spec.products import with_cluster_covariates_as_causes
from pymlfa.spec.table import BlockKey
from pymlfa.structure import effect_sizes
from pymlfa.structure.average_variances import with_average_variances
from pymlfa.structure.cautions import latent_cautions
from pymlfa.structure.observations import Observations
from pymlfa.structure.quantities import (
    EffectSize,
    Quantities,
    Reliabilities,
    Scope,
    ScoreScale,
    TrueValue,
)
from pymlfa.structure.reliability import reliability
from pymlfa.structure.simulation import draw_responses
from pymlfa.structure.standardize import standard_units, standardize
from pymlfa.structure.standardized.units import StandardUnits
from pymlfa.structure.variances import implied_variances


class Formulation(Observations):
    """A structural equation model. `formulate` returns this, or a subclass that suits the table."""

    @cached_property
    def paths(self) -> Observations:
        """The ordinary path model whose variances, standardised values and cautions these are."""
        table = with_cluster_covariates_as_causes(self.table)
        return self if table is self.table else Observations(table, self.data)

    @property
    def outcome(self) -> str | None:
        """The one variable that the model explains, if it models the others only as predictors."""
        return None

    @property
    def outcome_names(self) -> list[str]:
        """The responses whose likelihood compares models. Any others are conditioned on."""
        return self.response_names

    @property
    def true_values(self) -> Mapping[str, TrueValue]:
        """The unknown true values of columns, by the name of the column that imputations add."""
        return {}

    def latent_names(self, level: int, effects: bool) -> list[str]:
        """List a level's factors, then with `effects` the responses that have a part there."""
        keys = [key for key in self.blocks if key[1] == level]
        return list(dict.fromkeys(x for key in keys for x in self.block_latents(key, effects)))

    def block_latents(self, key: BlockKey, effects: bool = True) -> list[str]:
        """List the same for one block."""
        parts = [x for x in self.table.responses(key) if x not in self.responses_observed_at(key)]
        return self.blocks[key].latent + (parts if effects else [])

    def unknown_predictors(self, level: int) -> list[str]:
        """List a cluster level's predictors that involve an unknown category, and can be drawn."""
        return []

    def predictor_means(self, key: BlockKey, values: Reals) -> dict[str, Reals]:
        """Return the mean of each predictor over a block's units: a number, or draws x 1."""
        names = self.table.of_columns.predictors(key)
        columns = self.data.matrix(names, key, representative=True).T
        return {x: np.asarray(np.nanmean(y)) for x, y in zip(names, columns, strict=True)}

    def for_fitted_persons(self, effects: np.ndarray) -> "Formulation":
        """Return the model whose averages over persons use the fit's draws x effects x clusters.

        Only a model with lags has such averages.
        """
        return self

    def without_lags(self, values: Reals) -> tuple[Observations, Reals]:
        """Return a path model with the same variances and no lags, and the values of its rows."""
        return self.paths, values

    def averaged(self, values: Reals) -> tuple[Observations, Reals]:
        """Return `without_lags`, with each variance that varies at its average."""
        paths, values = self.without_lags(values)
        return paths, with_average_variances(paths, values)

    def standardize(self, values: Reals, scope: Scope) -> Reals:
        """Return the values that the table would have if its variables had variance 1."""
        return standardize(*self.averaged(values), scope)[..., : values.shape[-1]]

    def standard_units(self, values: Reals, scope: Scope) -> StandardUnits:
        """Return the standard deviations behind `standardize`, for expressions in several rows."""
        return standard_units(*self.averaged(values), scope)

    def cautions(self, values: Reals) -> list[str]:
        """Say what makes these draws easy to misread."""
        return latent_cautions(*self.averaged(values))

    def variance_of(self, variable: tuple[int, int, str], values: Reals) -> Reals:
        """Return the draws of the implied variance, for a group, a level and a name."""
        (paths, values), key = self.averaged(values), variable[:2]
        return implied_variances(paths, key, values)[:, paths.blocks[key].position[variable[2]]]

    def effect_sizes(self, name: EffectSize, values: Reals) -> Quantities:
        return effect_sizes.BY_NAME[name](*self.averaged(values))

    def reliability(self, values: Reals, scale: ScoreScale) -> Reliabilities:
        return reliability(*self.averaged(values), scale)

    def replicate(
        self, values: Reals, rng: np.random.Generator, effects: np.ndarray | None = None
    ) -> Reals:
        """Draw rows x responses anew, at the observed predictors and cluster sizes.

        The clusters are new, or have these effects x clusters and keep their observed responses.
        """
        by_block = {}
        if effects is not None:
            for key, columns in self.cluster_columns.items():
                by_block[key] = effects[np.ix_(self.columns(self.effects_of(key)), columns)].T
        responses = draw_responses(self, values, rng, by_block)
        # A nominal response takes the category of the highest latent utility. The last one's is 0.
        for name in self.table.nominal:
            at = self.columns(self.table.variables_of([name]))
            utilities = responses[:, at]
            responses[:, at] = (utilities == utilities.max(axis=1)[:, None]) & (utilities > 0)
        return responses
