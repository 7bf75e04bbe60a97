"""The posterior of the parameters and of the latent variables that are not integrated out.

The coordinates are the parameters', then the clusters', then the rows' unless a grid integrates
those out. A layout packs the model for one quadrature level, where a higher one is a finer grid and
None is no grid. It holds pseudo-observations: a Gaussian approximation to each cluster's
likelihood, which makes the cluster's coordinates nearly standard normal. Tuning fits them at the
posterior mode, in a new layout.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymlfa.engines.base import HIGHEST_QUADRATURE_ERROR
from pymlfa.engines.effects import MOST_STORED_EFFECTS
from pymlfa.engines.gllamm.augmentation import ProbitTarget, augmentation_pays, probit_target
from pymlfa.engines.gllamm.conditioning import RowConditioner
from pymlfa.engines.gllamm.fitted import log_constants
from pymlfa.engines.gllamm.layout import Layout
from pymlfa.engines.gllamm.pseudo_observations import fit_pseudo_observations
from pymlfa.engines.importance_sampling import add_by_cluster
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
from pymlfa.structure.formulation import Formulation

# The points at which a grid is checked before sampling.
_CHECKED_POINTS = 12
_ROUNDS_WITH_LOOPS_HELD = 2
# After sampling, a finer grid's error must be this many times under the limit. That is less than
# before it, since these are real posterior draws, and such items mix badly without a grid.
_MARGIN_AT_DRAWS = 2.0


@dataclass(frozen=True)
class GllammTarget(JointTarget[Formulation, Layout]):
    sds: Reals
    """The approximate sd of each cluster effect."""

    def augmented(self) -> ProbitTarget | None:
        arguments = self.parameters, self.layout.arrangement
        pays = not self.model.data.survey and augmentation_pays(*arguments)
        return probit_target(*arguments) if pays else None

    def psu_log_likelihoods(self, values: Reals, latents: Reals) -> Reals:
        survey, arrangement = self.model.data.survey, self.layout.arrangement
        assert survey is not None
        wanted: list[list[str]] = [[] for _ in arrangement.structures]
        effects = np.zeros((len(values), 0, 0))
        rows = RowConditioner(arrangement, wanted, (values, effects), self.layout.quadrature_level)
        totals, weights = np.zeros((len(values), survey.psu_count)), survey.weights(0)
        for piece in rows.pieces(values, effects, np.random.default_rng(0)):
            weighted = piece.log_likelihood * weights[piece.rows]
            add_by_cluster(totals, survey.psus[piece.rows], weighted)
        return totals

    def suited_to(self, x: Reals) -> tuple["GllammTarget", Reals]:
        target = replace(self, mode=x)._tuned(self.layout.quadrature_level)[0]
        return target, target.start

    @property
    def stores_effects(self) -> bool:
        # Drawing random coefficients again costs more, so twice as many are stored.
        most = MOST_STORED_EFFECTS * (2 if self.model.table.varying else 1)
        return 0 < len(self.sds) * self.layout.clusters <= most

    @property
    def kept(self) -> int:
        return self.count + (self.layout.cluster_latents if self.stores_effects else 0)

    def density(self) -> Density:
        return self._bound(log_posterior())

    @property
    def log_constant(self) -> float:
        return sum(log_constants(self.model, level).sum() for level in range(self.model.top + 1))

    def _effects_at(self, values: Reals, latents: Reals, rng: np.random.Generator) -> Reals:
        return self.layout.effects(values, latents, rng)

    def prepared(self, by_kernel: bool) -> "GllammTarget":
        return self._with_adequate_grid(fall_back=True) if by_kernel else self.for_graph

    @cached_property
    def for_graph(self) -> "GllammTarget":
        """The tuned target for the PyMC graph, whose coordinates are fixed, so it keeps a grid."""
        return self._with_adequate_grid(fall_back=False)

    def _with_adequate_grid(self, fall_back: bool) -> "GllammTarget":
        """Tune the target, with the coarsest grid that is accurate around the mode.

        With `fall_back`, the rows' latent variables are sampled if no such grid is worthwhile.
        """
        target, whitened = self._tuned(self.layout.quadrature_level)
        while (quadrature_level := target.layout.quadrature_level) is not None:
            rng = np.random.default_rng(0)
            steps = rng.standard_normal((_CHECKED_POINTS, whitened.size))
            steps[:, : self.count] *= CHECK_OVERDISPERSION
            points = [(target.values(x), x[self.count :]) for x in map(whitened.unwhiten, steps)]
            adequate = target._adequate_quadrature_level(points, 0, CHECK_MARGIN, fall_back)
            if adequate is not None and adequate <= quadrature_level:
                return replace(
                    target, layout=target.layout.arrangement.layout(adequate, target.layout)
                )
            target, whitened = (self if adequate is None else target)._tuned(adequate)
        return target

    def _adequate_quadrature_level(
        self, points: list[tuple[Reals, Reals]], lowest: int, margin: float, fall_back: bool
    ) -> int | None:
        """Return the first level from `lowest` whose error is `margin` times under the limit.

        Each point holds working values and latent coordinates. If no level will do, return None
        with `fall_back`, and otherwise the finest that a finer one can check.
        """
        arrangement, fall_back = self.layout.arrangement, fall_back and not self.model.data.survey
        for quadrature_level in range(lowest, arrangement.quadrature_levels - 1):
            if fall_back and not arrangement.worthwhile(quadrature_level):
                break
            errors = arrangement.layout(quadrature_level, self.layout).grid_error(points)
            if error_spread(errors) <= HIGHEST_QUADRATURE_ERROR / margin:
                return quadrature_level
        return None if fall_back else arrangement.quadrature_levels - 2

    def _tuned(self, quadrature_level: int | None) -> tuple["GllammTarget", Density]:
        """Find the mode under this grid. Return the target tuned to it, and its whitened density.

        The density includes the Jacobian of the clusters' coordinates, so its mode maximises the
        Laplace approximation to the parameters' marginal posterior.
        """
        layout = self.layout.arrangement.layout(quadrature_level)
        target = replace(self, layout=layout)
        x = np.pad(self.start[: self.count], (0, layout.cluster_latents))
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
        if looped and layout.latents:
            for _ in range(_ROUNDS_WITH_LOOPS_HELD):
                x = maximize_holding(whiten(density, x, low_rank=False), x, looped)
                x[count:] = expand(x)
        whitened = self._settled(density, x, expand)
        return replace(target, mode=whitened.centre[: len(x)]), whitened

    def review(
        self, variables: Mapping[str, Reals], refine: bool
    ) -> tuple[dict[str, Any], "GllammTarget | None"]:
        layout = self.layout
        if layout.quadrature_level is None:
            sampled = any(rows.latent_basis.discrete for rows in layout.arrangement.row_data)
            return {"likelihood_path": "sampled" if sampled else "cells"}, None
        working, rng = self._reviewed_values(variables), np.random.default_rng(0)
        points = [(values, rng.standard_normal(layout.latents)) for values in working]
        error = error_spread(layout.grid_error(points))
        attributes = {
            "likelihood_path": "quadrature",
            "quadrature_nodes": layout.nodes,
            "quadrature_error": error,
        }
        if error <= HIGHEST_QUADRATURE_ERROR or not refine:
            return attributes, None
        quadrature_level = self._adequate_quadrature_level(
            points, layout.quadrature_level + 1, _MARGIN_AT_DRAWS, fall_back=True
        )
        if quadrature_level == layout.quadrature_level:
            return attributes, None  # A survey's finest grid. The verdict reports its error.
        return attributes, self._tuned(quadrature_level)[0]
