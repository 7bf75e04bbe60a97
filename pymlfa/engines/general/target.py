"""The posterior of the parameters and of the sampled latent variables, as a compiled density.

The latent variables are sampled about normal approximations to their likelihood, the
pseudo-observations. Before sampling, the search for the mode alternates with fitting those. Any
quadrature is then refined until doubling its nodes hardly changes the log density, and checked
again at the draws.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pymlfa.engines.base import HIGHEST_QUADRATURE_ERROR
from pymlfa.engines.effects import MOST_STORED_EFFECTS, effects_dataset
from pymlfa.engines.general.layout import Layout
from pymlfa.engines.general.pseudo_observations import fit_pseudo_observations
from pymlfa.engines.joint_target import (
    CHECK_MARGIN,
    CHECK_OVERDISPERSION,
    JointTarget,
    error_spread,
)
from pymlfa.errors import ModelError
from pymlfa.kernels.callbacks import Density
from pymlfa.kernels.general.posterior import log_posterior
from pymlfa.kernels.jit import Reals
from pymlfa.structure.posterior_variables import to_values
from pymlfa.structure.system.formulation import SystemFormulation

FEWEST_NODES, _MOST_NODES = 5, 80
_CHECKED_POINTS = 20


@dataclass(frozen=True)
class GeneralTarget(JointTarget):
    model: SystemFormulation
    layout: Layout
    mode: Reals | None = None

    @property
    def kept(self) -> int:
        layout = self.layout
        if layout.size - layout.latents > MOST_STORED_EFFECTS:
            return self.count
        # The probabilities of a cluster's states depend on its rows' coordinates too.
        return self.count + (
            layout.latents if layout.copies.summed_level else layout.cluster_latents
        )

    def density(self) -> Density:
        return self._bound(log_posterior())

    def cautions(self, variables: Mapping[str, Reals]) -> list[str]:
        return self.parameters.cautions(variables, asked_only=True)

    def effects(self, draws: Reals, mode: Reals, rng: np.random.Generator) -> xr.Dataset:
        if self.kept == self.count:
            return xr.Dataset()
        model, parameterization, values = self.model, self.parameterization, self.values(draws)
        effects = np.empty((*draws.shape[:2], *model.effects_shape))
        for at in np.ndindex(draws.shape[:2]):
            drawn = self.layout.draw_clusters(values[at], draws[at][self.count :], rng)[0]
            effects[at] = model.stack_effects(drawn)
        # The factors take the scale and the sign that the fit reports.
        scaling = parameterization.factor_scaling
        constants = scaling.to_reported(values)[1] * parameterization.signs(
            values, self.values(mode)
        )
        for number, (group, level, name) in enumerate(scaling.scaling.latents):
            if level:
                columns = model.cluster_columns[group, level]
                effects[:, :, model.effect_names.index(name), columns] *= constants[
                    ..., number, None
                ]
        return effects_dataset(model, effects)

    def prepared(self, by_kernel: bool) -> "GeneralTarget":
        return self.tuned

    def suited_to(self, x: Reals) -> tuple["GeneralTarget", Reals]:
        target = replace(self, mode=x).tuned
        return target, target.start

    @cached_property
    def tuned(self) -> "GeneralTarget":
        """This target with a new layout, whose pseudo-observations and nodes suit the mode."""
        target = replace(self, layout=self.layout.with_nodes(self.layout.nodes))
        layout, density, x = target.layout, target.density(), self.start.copy()
        if not np.isfinite(density.averaged(x)[0]):
            raise ModelError(
                "The posterior density is zero at the starting values. Check the priors."
            )

        def expand(x: Reals) -> Reals:
            return fit_pseudo_observations(layout, self.values(x))

        x[self.count :] = expand(x)
        whitened = self._settled(density, x, expand)
        target = replace(target, mode=whitened.centre[: len(x)])
        if not layout.uses_quadrature:
            return target
        steps = np.random.default_rng(0).standard_normal((_CHECKED_POINTS, self.count))
        points = np.array([whitened.unwhiten(CHECK_OVERDISPERSION * step) for step in steps])
        finer = target._check_nodes(self.values(points), HIGHEST_QUADRATURE_ERROR / CHECK_MARGIN)[1]
        return finer.tuned if finer else target

    def _check_nodes(self, points: Reals, most: float) -> tuple[float, "GeneralTarget | None"]:
        """Return the quadrature's error, and a target with twice the nodes if it is over `most`.

        The error is the sd over `points`, which are points x table rows, of the change in the log
        density when the nodes are doubled.
        """
        layout, rng = self.layout, np.random.default_rng(0)
        finer, errors = layout.with_nodes(2 * layout.nodes), []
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
    ) -> tuple[dict[str, Any], "GeneralTarget | None"]:
        layout, transform = self.layout, self.parameterization.threshold_transform
        samples_rows = layout.latents > layout.cluster_latents
        if not layout.uses_quadrature:
            return {"likelihood_path": "sampled" if samples_rows else "exact"}, None
        values = to_values(transform.reported, variables).reshape(-1, len(transform.reported.rows))
        chosen = values[:: max(len(values) // (3 * _CHECKED_POINTS), 1)]
        points = self.parameterization.factor_scaling.to_working(transform.to_working(chosen))
        error, finer = self._check_nodes(np.array(points, order="C"), HIGHEST_QUADRATURE_ERROR)
        record = {
            "likelihood_path": "sampled" if samples_rows else "quadrature",
            "quadrature_nodes": layout.nodes,
            "quadrature_error": error,
        }
        return record, finer.tuned if finer and refine else None
