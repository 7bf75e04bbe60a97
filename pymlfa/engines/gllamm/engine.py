"""The kernels' view of a fitted model, on which its verbs run."""

from functools import cached_property
from typing import Any

import numpy as np

from pymlfa.engines.gllamm.conditioning import RowConditioner, adequate_layout
from pymlfa.engines.gllamm.effects import EffectSampler, expand_at_modes
from pymlfa.engines.gllamm.layout import Layout, arrange
from pymlfa.families.base import Given
from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.gllamm.moments import Moments, group_moments
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.parameterization.thresholds import ThresholdTransform
from pymlfa.structure.observations import Observations
from pymlfa.structure.variances import implied_variances

_CHECKED_DRAWS = 12


class Engine:
    """`values` are posterior draws, which decide the grid and the expansion."""

    def __init__(self, model: Observations, values: Reals) -> None:
        self.model, self.checked = model, np.array(values[:: max(len(values) // _CHECKED_DRAWS, 1)])
        self.rng = np.random.default_rng(0)
        threshold_transform = ThresholdTransform(model.table, model.table)
        self.arrangement = arrange(model, model.blocks, threshold_transform, self.checked[0], {})
        self.structures = self.arrangement.structures
        self.mean_effects: np.ndarray | None = None
        self._rows: dict[str, RowConditioner] = {}

    @cached_property
    def layout(self) -> Layout:
        return adequate_layout(self.arrangement, self.checked)

    @cached_property
    def _bare(self) -> Layout:
        return Layout(self.arrangement, [[] for _ in self.structures], None)

    @cached_property
    def _sampler(self) -> EffectSampler:
        return EffectSampler(self.expanded_layout, self.checked[len(self.checked) // 2], self.rng)

    @cached_property
    def expanded_layout(self) -> Layout:
        """The layout, once its clusters' coordinates suit the posterior."""
        values, names = self.checked[len(self.checked) // 2], self.model.effect_names
        variances = np.zeros(len(names) + 1)
        for key, block in self.model.blocks.items():
            if len(self.model.members[key]):
                own = implied_variances(self.model, key, values[None])[0]
                named = self.model.effects_of(key)
                variances[self.model.columns(named)] += own[[block.position[x] for x in named]]
        sds = np.sqrt(np.where(variances > 0, variances, 1.0))
        expand_at_modes(self.layout, values, sds)
        return self.layout

    def draw_effects(self, values: Reals, rng: np.random.Generator | None) -> np.ndarray:
        shape = (len(values), len(self.model.effect_names), self._bare.clusters)
        found = np.empty(shape, dtype=np.float32 if len(values) > 1000 else np.float64)
        for own, draw in zip(found, values, strict=True):
            own[:] = self._sampler.draw(draw, rng or self.rng)
        return found

    def rows(self, names: list[list[str]], drawing: bool) -> RowConditioner:
        """`names` are each group's wanted variables, or empty for none."""
        if (key := repr((names, drawing))) not in self._rows:
            wanted = [
                [structure.blocks[0].position[name] for name in (names[group] if names else ())]
                for group, structure in enumerate(self.structures)
            ]
            quadrature_level = (
                None if drawing or not self.arrangement.dimensions else self.layout.quadrature_level
            )
            self._rows[key] = RowConditioner(self.arrangement, quadrature_level, wanted, drawing)
        return self._rows[key]

    def moments(self, values: Reals, group: int) -> Moments:
        return group_moments(values, *self._bare.data, self.structures[group].block_slot)

    def covariance(self, values: Reals, key: tuple[int, int]) -> Reals:
        every, size = self.moments(values, key[0])[1], self.model.blocks[key].size
        return every[key[1] * every.shape[1] :][:size, :size].copy()

    def given(self, group: int, name: str, moments: list[Reals], eta: Reals, rows: Ints) -> Given:
        """For draws x rows of a linear predictor, with the kernels' moments stacked by draw."""
        structure, response = self.structures[group], self.model.table.discrete[name]
        item = [structure.name(*own) for own in structure.items].index(name)
        start, end = structure.item_table[item, [slots.FIRST_CUT, slots.END_CUT]]
        auxiliary, second = (moments[3][:, k, None] for k in (item, len(structure.items) + item))
        arguments = {"auxiliary": auxiliary, "second": second}
        parameters: dict[str, Any] = {x.name: arguments[x.argument] for x in response.parameters}
        parameters["thresholds"] = [moments[2][:, cut, None] for cut in range(start + 1, end - 1)]
        if response.owns_residual:
            parameters["variance"] = response.noise / auxiliary**2
        return Given(eta, self.model.data.exposure(name)[rows], parameters)
