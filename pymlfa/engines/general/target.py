"""The posterior of the parameters and of the sampled latent variables, as a compiled density.

The latent variables are sampled about normal approximations to their likelihood, the
pseudo-observations. Before sampling, the search for the mode alternates with fitting those. Any
quadrature is then refined until doubling its nodes hardly changes the log density, and checked
again at the draws.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pymlfa.engines.base import HIGHEST_QUADRATURE_ERROR
from pymlfa.engines.effects import MOST_STORED_EFFECTS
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
from pymlfa.numerics.conditional_hmc import ConditionalHMC
from pymlfa.structure.system.formulation import SystemFormulation

FEWEST_NODES, _MOST_NODES = 5, 80
_CHECKED_POINTS = 20


@dataclass(frozen=True)
class GeneralTarget(JointTarget[SystemFormulation, Layout]):
    @property
    def kept(self) -> int:
        layout = self.layout
        # A survey's draws are moved afterwards, and their effects would not follow.
        if layout.weights.survey or layout.effect_count > MOST_STORED_EFFECTS:
            return self.count
        # The probabilities of a cluster's states depend on its rows' coordinates too.
        return self.count + (
            layout.latents if layout.copies.summed_level else layout.cluster_latents
        )

    def density(self) -> Density:
        return self._bound(log_posterior())

    def latent_draws(self, x: Reals, count: int, rng: np.random.Generator) -> Reals:
        layout, values = self.layout, self.values(x)
        size, sds = layout.latents, layout.coordinate_sds()

        def log_joint(values: Reals, standard: Reals) -> tuple[float, Reals]:
            value, gradient = layout.log_joint(values, sds * standard)
            return value, sds * gradient

        chain = ConditionalHMC(log_joint, partial(log_joint, values), size, size, values, rng)
        return sds * np.array([chain.advance(values, rng) for _ in range(count)])

    def with_tempered_weights(self, power: float) -> "GeneralTarget":
        return replace(self, layout=self.layout.with_tempered_weights(power))

    def psu_log_likelihoods(self, values: Reals, latents: Reals) -> Reals:
        return np.array([self.layout.psu_log_densities(draw, latents) for draw in values])

    def cautions(self, variables: Mapping[str, Reals]) -> list[str]:
        return self.parameters.cautions(variables, asked_only=True)

    @property
    def log_constant(self) -> float:
        return self.model.system.response_constants.sum()

    @property
    def stores_effects(self) -> bool:
        return self.kept > self.count

    def _effects_at(self, values: Reals, latents: Reals, rng: np.random.Generator) -> Reals:
        return self.model.stack_effects(self.layout.draw_clusters(values, latents, rng)[0])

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
        layout = self.layout
        samples_rows = layout.latents > layout.cluster_latents
        if not layout.uses_quadrature:
            return {"likelihood_path": "sampled" if samples_rows else "exact"}, None
        error, finer = self._check_nodes(self._reviewed_values(variables), HIGHEST_QUADRATURE_ERROR)
        record = {
            "likelihood_path": "sampled" if samples_rows else "quadrature",
            "quadrature_nodes": layout.nodes,
            "quadrature_error": error,
        }
        return record, finer.tuned if finer and refine else None
