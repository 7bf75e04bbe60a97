"""The posterior of the parameters and of the latent variables that are not integrated out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pymlfa.engines.base import HIGHEST_QUADRATURE_ERROR
from pymlfa.engines.effects import MOST_STORED_EFFECTS, effects_dataset
from pymlfa.engines.gllamm.layout import Layout
from pymlfa.engines.gllamm.pseudo_observations import fit_pseudo_observations
from pymlfa.engines.joint_target import (
    CHECK_MARGIN,
    CHECK_OVERDISPERSION,
    JointTarget,
    error_spread,
)
from pymlfa.errors import ModelError
from pymlfa.kernels.callbacks import Density
from pymlfa.kernels.gllamm.posterior import log_posterior
from pymlfa.kernels.jit import Reals
from pymlfa.numerics.whitening import maximize_holding, whiten
from pymlfa.structure.posterior_variables import to_values

_CHECKED_POINTS = 12
_REVIEWED_DRAWS = 60
_ROUNDS_WITH_LOOPS_HELD = 2
# The posterior's own draws need less, and items that strain a grid mix badly without one.
_MARGIN_AT_DRAWS = 2.0


@dataclass(frozen=True)
class GeneralizedTarget(JointTarget):
    layout: Layout
    sds: Reals
    """The rough size of each effect."""
    mode: Reals | None = None
    """Known once the layout's pseudo-observations suit it."""

    def suited_to(self, x: Reals) -> tuple["GeneralizedTarget", Reals]:
        target = replace(self, mode=x)._tuned(self.layout.quadrature_level)[0]
        return target, target.start

    @property
    def _stores_effects(self) -> bool:
        most = MOST_STORED_EFFECTS * (2 if self.layout.seen.table.varying else 1)
        return 0 < len(self.sds) * self.layout.clusters <= most

    @property
    def kept(self) -> int:
        return self.count + self.layout.cluster_latents * self._stores_effects

    def density(self) -> Density:
        return self._bound(log_posterior())

    def effects(self, draws: Reals, mode: Reals, rng: np.random.Generator) -> xr.Dataset:
        if not self._stores_effects:
            return xr.Dataset()
        values, plan, seen = self.values(draws), self.parameters.parameterization, self.layout.seen
        found = np.empty((*draws.shape[:2], len(self.sds), self.layout.clusters))
        for at in np.ndindex(draws.shape[:2]):
            found[at] = self.layout.effects(values[at], np.array(draws[at][self.count :]), rng)
        signs = plan.signs(values, self.values(mode))
        for key, columns in seen.cluster_columns.items():
            for name in seen.table.carried(key):
                latent = plan.factor_scaling.scaling.latents.index((*key, name))
                found[:, :, seen.effect_names.index(name), columns] *= signs[..., latent, None]
        return effects_dataset(seen, found)

    def prepared(self, by_kernel: bool) -> "GeneralizedTarget":
        return self._with_adequate_grid(fall_back=True) if by_kernel else self.for_graph

    @cached_property
    def for_graph(self) -> "GeneralizedTarget":
        """A graph has its latent coordinates from the start, so it cannot give up its grid."""
        return self._with_adequate_grid(fall_back=False)

    def _with_adequate_grid(self, fall_back: bool) -> "GeneralizedTarget":
        target, whitened = self._tuned(self.layout.quadrature_level)
        while (quadrature_level := target.layout.quadrature_level) is not None:
            rng = np.random.default_rng(0)
            steps = rng.standard_normal((_CHECKED_POINTS, whitened.size))
            steps[:, : self.count] *= CHECK_OVERDISPERSION
            points = [(target.values(x), x[self.count :]) for x in map(whitened.unwhiten, steps)]
            found = target._adequate_quadrature_level(points, 0, CHECK_MARGIN, fall_back)
            if found is not None and found <= quadrature_level:
                return replace(
                    target, layout=target.layout.arrangement.layout(found, target.layout)
                )
            target, whitened = (self if found is None else target)._tuned(found)
        return target

    def _adequate_quadrature_level(
        self, points: list[tuple[Reals, Reals]], lowest: int, margin: float, fall_back: bool
    ) -> int | None:
        arrangement = self.layout.arrangement
        for quadrature_level in range(lowest, arrangement.quadrature_levels - 1):
            if fall_back and not arrangement.worthwhile(quadrature_level):
                break
            errors = arrangement.layout(quadrature_level, self.layout).grid_error(points)
            if error_spread(errors) <= HIGHEST_QUADRATURE_ERROR / margin:
                return quadrature_level
        return None if fall_back else arrangement.quadrature_levels - 2

    def _tuned(self, quadrature_level: int | None) -> tuple["GeneralizedTarget", Density]:
        """The clusters' Jacobian makes the mode Laplace's."""
        layout = self.layout.arrangement.layout(quadrature_level)
        target, x = (
            replace(self, layout=layout),
            np.pad(self.start[: self.count], (0, layout.cluster_latents)),
        )
        density, count = target.density(), self.count
        if not np.isfinite(density.averaged(x)[0]):
            raise ModelError(
                "The posterior density is zero at the starting values. Check the fixed values and "
                "bounds, or give start() values that put each item's thresholds in order."
            )
        x[count:] = fit_pseudo_observations(
            layout, target.values(x), x[count:], self.sds, near_mode=False
        )

        def expand(x: Reals) -> Reals:
            return fit_pseudo_observations(
                layout, target.values(x), x[count:], self.sds, near_mode=True
            )

        # A poor expansion has false peaks, and a free loop would run off to one and not return.
        looped = [number for loop in self.loops for number in loop.paths]
        for _ in range(_ROUNDS_WITH_LOOPS_HELD if looped and layout.latents else 0):
            x = maximize_holding(whiten(density, x, low_rank=False), x, looped)
            x[count:] = expand(x)
        whitened = self._settled(density, x, expand)
        return replace(target, mode=whitened.centre[: len(x)]), whitened

    def review(
        self, variables: Mapping[str, Reals], refine: bool
    ) -> tuple[dict[str, Any], "GeneralizedTarget | None"]:
        layout, plan = self.layout, self.parameters.parameterization
        if layout.quadrature_level is None:
            sampled = any(own.latent_basis.discrete for own in layout.arrangement.row_data)
            return {"likelihood_path": "sampled" if sampled else "cells"}, None
        reported = to_values(plan.threshold_transform.reported, variables)
        reported = reported.reshape(-1, reported.shape[-1])
        rng = np.random.default_rng(0)
        chosen = reported[:: max(len(reported) // _REVIEWED_DRAWS, 1)]
        points = [
            (own, rng.standard_normal(layout.latents))
            for own in np.array(
                plan.factor_scaling.to_working(plan.threshold_transform.to_working(chosen)),
                order="C",
            )
        ]
        error = error_spread(layout.grid_error(points))
        record = {
            "likelihood_path": "quadrature",
            "quadrature_nodes": layout.nodes,
            "quadrature_error": error,
        }
        if error <= HIGHEST_QUADRATURE_ERROR or not refine:
            return record, None
        quadrature_level = self._adequate_quadrature_level(
            points, layout.quadrature_level + 1, _MARGIN_AT_DRAWS, fall_back=True
        )
        return record, self._tuned(quadrature_level)[0]
