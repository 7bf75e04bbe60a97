"""The posterior of the parameters and of the clusters' effects, as a compiled density."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pymlfa.engines.base import HIGHEST_QUADRATURE_ERROR
from pymlfa.engines.effects import MOST_STORED_EFFECTS, effects_dataset
from pymlfa.engines.joint_target import (
    CHECK_MARGIN,
    CHECK_OVERDISPERSION,
    JointTarget,
    error_spread,
)
from pymlfa.engines.measurement.layout import Layout
from pymlfa.engines.measurement.surrogate import expand
from pymlfa.errors import ModelError
from pymlfa.kernels.callbacks import Density
from pymlfa.kernels.jit import Reals
from pymlfa.kernels.measurement.posterior import log_posterior
from pymlfa.parameterization.packing import prior_slots
from pymlfa.parameterization.space import LoopCoordinates
from pymlfa.structure.posterior_variables import to_values

FEWEST_NODES, _MOST_NODES = 5, 80
_CHECKED_POINTS = 20


@dataclass(frozen=True)
class MeasurementTarget(JointTarget):
    layout: Layout
    mode: Reals | None = None
    """Known once the layout's surrogates suit it."""

    @property
    def sign_flips(self) -> list[Reals]:
        return []

    @property
    def loops(self) -> list[LoopCoordinates]:
        return []

    @property
    def kept(self) -> int:
        layout = self.layout
        if layout.size - layout.latents > MOST_STORED_EFFECTS:
            return self.count
        # The chances of a cluster's states depend on its rows' coordinates too.
        return self.count + (layout.latents if layout.mixed else layout.cluster_latents)

    def density(self) -> Density:
        return self._bound(log_posterior())

    def references(self, mode: Reals) -> dict[str, Reals]:
        return {}

    def cautions(self, variables: Mapping[str, Reals]) -> list[str]:
        return self.parameters.cautions(variables, asked_only=True)

    def effects(self, draws: Reals, mode: Reals, rng: np.random.Generator) -> xr.Dataset:
        if self.kept == self.count:
            return xr.Dataset()
        flat = draws.reshape(-1, draws.shape[-1])
        pairs = zip(self.values(flat), flat[:, self.count :], strict=True)
        found = np.array([self.layout.effects(values, own, rng) for values, own in pairs])
        shape = (*draws.shape[:2], *found.shape[1:])
        return effects_dataset(self.layout.structure, found.reshape(shape))

    def prepared(self, by_kernel: bool) -> "MeasurementTarget":
        return self.tuned

    @cached_property
    def tuned(self) -> "MeasurementTarget":
        layout, density, x = self.layout, self.density(), self.start.copy()
        if not np.isfinite(density.averaged(x)[0]):
            raise ModelError(
                "The posterior density is zero at the starting values. Check the priors."
            )
        expand(layout, self.values(x))
        whitened = self._settled(density, x, lambda x: expand(layout, self.values(x)))
        target = replace(self, mode=whitened.centre[: len(x)])
        if not layout.integrated:
            return target
        steps = np.random.default_rng(0).standard_normal((_CHECKED_POINTS, self.count))
        points = np.array([whitened.unwhiten(CHECK_OVERDISPERSION * step) for step in steps])
        finer = target._checked(self.values(points), HIGHEST_QUADRATURE_ERROR / CHECK_MARGIN)[1]
        return finer.tuned if finer else target

    def _checked(self, points: Reals, most: float) -> tuple[float, "MeasurementTarget | None"]:
        """The quadrature's error at these values. If it is too large, also a finer target."""
        layout, rng = self.layout, np.random.default_rng(0)
        priors = prior_slots(self.parameters.parameterization)
        finer = layout.with_nodes(2 * layout.nodes, priors)
        errors = []
        for values in points:
            latents = rng.standard_normal(layout.latents)
            errors.append(
                finer.log_joint(values, latents)[0] - layout.log_joint(values, latents)[0]
            )
        error = error_spread(np.array(errors))
        refine = error > most and layout.nodes < _MOST_NODES
        return error, replace(self, layout=finer) if refine else None

    def review(
        self, variables: Mapping[str, Reals], refine: bool
    ) -> tuple[dict[str, Any], "MeasurementTarget | None"]:
        layout, shares = self.layout, self.parameters.parameterization.threshold_transform
        path = "sampled" if layout.latents > layout.cluster_latents else "exact"
        if not layout.integrated:
            return {"likelihood_path": path}, None
        values = to_values(shares.reported, variables).reshape(-1, len(shares.reported.rows))
        points = shares.to_working(values[:: max(len(values) // (3 * _CHECKED_POINTS), 1)])
        error, finer = self._checked(points, HIGHEST_QUADRATURE_ERROR)
        record = {
            "likelihood_path": "quadrature" if path == "exact" else path,
            "quadrature_nodes": layout.nodes,
            "quadrature_error": error,
        }
        return record, finer.tuned if finer and refine else None
