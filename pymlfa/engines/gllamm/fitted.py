"""A fitted model as the kernels see it, with the parameters as a fit reports them.

An arrangement holds the model's data in segments of like units, and a layout packs those for one
way of treating the rows' latent variables: on a grid of some quadrature level, or for None without.
A block is one level of one group.
"""

from functools import cached_property, partial
from typing import Any

import numpy as np

from pymlfa.engines.gllamm.conditioning import RowConditioner
from pymlfa.engines.gllamm.layout import Layout, arrange
from pymlfa.engines.gllamm.pseudo_observations import fit_pseudo_observations
from pymlfa.families.base import Given
from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.gllamm.moments import Moments, group_moments
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.numerics.whitening import maximize
from pymlfa.parameterization.thresholds import ThresholdTransform
from pymlfa.spec.table import BlockKey
from pymlfa.structure.observations import Observations
from pymlfa.structure.plug_in import plug_in_values
from pymlfa.structure.standardize import with_unit_factors
from pymlfa.structure.variances import implied_variances

_CHECKED_DRAWS = 12
# The most that a grid may change the log-likelihood at a checked draw: in all, and per row.
_HIGHEST_ERROR, _HIGHEST_ROW_ERROR = 0.05, 1e-5
_EXPANSION_ROUNDS = 3


class FittedModel:
    """The posterior's `values`, draws x table rows, decide the grid and the point of expansion."""

    def __init__(self, model: Observations, values: Reals) -> None:
        self.model = model
        self.checked = np.array(values[:: max(len(values) // _CHECKED_DRAWS, 1)], order="C")
        self.typical = self.checked[len(self.checked) // 2]
        as_reported = ThresholdTransform(model.table, model.table)
        self.arrangement = arrange(model, model.blocks, as_reported, self.checked[0], {})
        self._without_data = Layout(self.arrangement, [[] for _ in model.table.groups], None)

    @cached_property
    def quadrature_level(self) -> int | None:
        """The coarsest grid that is accurate at the checked draws, if one is worthwhile."""
        rng, arrangement = np.random.default_rng(0), self.arrangement
        tolerance = min(_HIGHEST_ERROR, _HIGHEST_ROW_ERROR * self.model.data.size)
        for level in range(arrangement.quadrature_levels):
            if not arrangement.worthwhile(level):
                break
            layout = arrangement.layout(level)
            points = [(values, rng.standard_normal(layout.latents)) for values in self.checked]
            if np.abs(layout.grid_error(points)).max() < tolerance:
                return level
        return None

    @cached_property
    def expanded_layout(self) -> Layout:
        """A layout whose clusters' coordinates are nearly standard normal given the data."""
        model, values = self.model, self.typical
        # The kernel has one more effect, for the factors that pass nothing to the rows.
        variances = np.zeros(len(model.effect_names) + 1)
        for key, block in model.blocks.items():
            if len(model.members[key]):
                implied, names = (
                    implied_variances(model, key, values[None])[0],
                    model.effects_of(key),
                )
                variances[model.columns(names)] += implied[[block.position[x] for x in names]]
        sds = np.sqrt(np.where(variances > 0, variances, 1.0))
        layout = self.arrangement.layout(self.quadrature_level)
        if len(origin := np.zeros(layout.cluster_latents)):
            fit_pseudo_observations(layout, values, origin, sds, near_mode=False)
            for _ in range(_EXPANSION_ROUNDS):
                mode = maximize(partial(layout.averaged, values), origin)
                fit_pseudo_observations(layout, values, mode, sds, near_mode=True)
        return layout

    def integrating_rows(
        self, values: Reals, effects: np.ndarray, wanted: list[list[str]] | None = None
    ) -> RowConditioner:
        """Prepare to integrate the rows' latent variables out, finely enough for these draws."""
        wanted = wanted or [[] for _ in self.model.table.groups]
        return RowConditioner(self.arrangement, wanted, (values, effects), self.quadrature_level)

    def centre(self, values: Reals) -> tuple[Reals, list[Reals] | None]:
        """Return the one draw that DIC plugs in, and any coefficients that replace the draw's.

        Without varying paths, those are each group's mean coefficients of the responses, and the
        rest is averaged with the factors scaled to variance 1. No origin, scale or sign affects it.
        """
        if self.model.table.varying:
            # The effects are on the factors' own scales, so those must stay.
            return plug_in_values(self.model, values), None
        groups = range(len(self.model.table.groups))
        coefficients = [np.mean([self._moments(x, g)[0] for x in values], axis=0) for g in groups]
        return with_unit_factors(self.model, values).mean(axis=0, keepdims=True), coefficients

    def _moments(self, values: Reals, group: int) -> Moments:
        """Return a group's coefficients, covariances, thresholds and family parameters."""
        slot = self.arrangement.structures[group].block_slot
        return group_moments(np.array(values), *self._without_data.data, slot)

    def moments_by_draw(self, values: Reals, group: int) -> list[Reals]:
        """Return each of those four arrays, with the draws on a first axis."""
        return [np.array(x) for x in zip(*(self._moments(v, group) for v in values), strict=True)]

    def covariance(self, values: Reals, key: BlockKey) -> Reals:
        """Return the covariance of a block's variables given its predictors, under one draw."""
        stacked, size = self._moments(values, key[0])[1], self.model.blocks[key].size
        return stacked[key[1] * stacked.shape[1] :][:size, :size].copy()

    def given(self, group: int, name: str, moments: list[Reals], eta: Reals, rows: Ints) -> Given:
        """Return what a response's family needs, for a linear predictor of draws x rows."""
        structure, response = self.arrangement.structures[group], self.model.table.discrete[name]
        item = [structure.name(*place) for place in structure.items].index(name)
        start, end = structure.item_table[item, [slots.FIRST_CUT, slots.END_CUT]]
        auxiliary, second = (moments[3][:, k, None] for k in (item, len(structure.items) + item))
        arguments = {"auxiliary": auxiliary, "second": second}
        parameters: dict[str, Any] = {x.name: arguments[x.argument] for x in response.parameters}
        parameters["thresholds"] = [moments[2][:, cut, None] for cut in range(start + 1, end - 1)]
        if response.owns_residual:
            parameters["variance"] = response.noise / auxiliary**2
        return Given(eta, self.model.data.exposure(name)[rows], parameters)


def log_constants(model: Observations, level: int) -> Reals:
    """Return by row what the kernels leave out of the log density of the responses at a level."""
    constants = np.zeros(model.data.size)
    for group in range(len(model.table.groups)):
        rows = model.data.units((group, level))
        for name in model.responses_observed_at((group, level)):
            values = model.data.values[name][rows]
            if response := model.table.discrete.get(name):
                by_unit = response.constant(values, model.data.exposure(name)[rows])
                constants[rows] += np.nan_to_num(by_unit)
            else:
                constants[rows] -= ~np.isnan(values) * np.log(2 * np.pi) / 2
    return constants
