"""What the targets share whose coordinates are the parameters' and then latent variables'.

Such a target has a layout, which packs the model and its data for the kernel. The layout expands
each cluster's likelihood about a point, so that the latent coordinates are nearly standard normal
near it. The clusters' coordinates come before any of the rows'.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from pymlfa.engines.base import Target
from pymlfa.engines.effects import effects_dataset
from pymlfa.kernels.callbacks import Density, average
from pymlfa.kernels.jit import Reals
from pymlfa.kernels.pack import Pack
from pymlfa.numerics.conditional_hmc import ConditionalHMC
from pymlfa.numerics.whitening import settle
from pymlfa.structure.formulation import Formulation
from pymlfa.structure.posterior_variables import to_values

CHECK_MARGIN, CHECK_OVERDISPERSION = 5.0, 1.5
"""Before sampling, a quadrature's error must be this many times under its limit, at points that
are this many times as dispersed as the posterior. That makes a second run rarely necessary."""
_REVIEWED_DRAWS = 60
"""After sampling, the error is checked again at about so many draws."""
_VANISHED = 1e-14
"""A variance below this share of its starting value is lost in rounding."""


class JointLayout(ABC):
    """A model and its data, packed for a kernel that computes their joint density."""

    data: Pack
    latents: int
    """The number of latent coordinates, of which the first `cluster_latents` are the clusters'."""
    cluster_latents: int

    @cached_property
    @abstractmethod
    def typical(self) -> Reals:
        """A few points x latent coordinates, over which a density is averaged."""

    @abstractmethod
    def log_joint(self, values: Reals, latents: Reals) -> tuple[float, Reals]:
        """Return the joint log density without its constant, and its gradient by `latents`."""

    def averaged(self, values: Reals, of_clusters: Reals) -> tuple[float, Reals]:
        """Average `log_joint` over the `typical` points, about these clusters' coordinates."""
        return average(partial(self.log_joint, values), self.latents, of_clusters, self.typical)

    def chain(self, values: Reals, rng: np.random.Generator) -> ConditionalHMC:
        """Start a Markov chain over the latent coordinates, tuned under these working values."""
        averaged = partial(self.averaged, values)
        return ConditionalHMC(
            self.log_joint, averaged, self.latents, self.cluster_latents, values, rng
        )


@dataclass(frozen=True)
class JointTarget[F: Formulation, L: JointLayout](Target):
    model: F
    layout: L
    mode: Reals | None = field(default=None, kw_only=True)
    """The parameters' and the clusters' coordinates at the mode, once the layout is tuned to it."""

    @property
    @abstractmethod
    def log_constant(self) -> float:
        """What the kernel leaves out of the log density."""

    @property
    @abstractmethod
    def stores_effects(self) -> bool:
        """Whether the cluster effects are few enough for a fit to keep their draws."""

    @abstractmethod
    def _effects_at(self, values: Reals, latents: Reals, rng: np.random.Generator) -> Reals:
        """Return effects x clusters, from one draw's working values and kept latent coordinates."""

    @property
    def start(self) -> Reals:
        if self.mode is not None:
            return self.mode
        return np.pad(self.parameters.start, (0, self.layout.cluster_latents))

    @property
    def sign_flips(self) -> list[Reals]:
        latents = np.ones(self.layout.cluster_latents)
        return [np.concatenate([signs, latents]) for signs in self.parameters.sign_flips]

    def effects(self, draws: Reals, mode: Reals, rng: np.random.Generator) -> xr.Dataset:
        if not self.stores_effects:
            return xr.Dataset()
        model, values = self.model, self.values(draws)
        effects = np.empty((*draws.shape[:2], *model.effects_shape))
        for at in np.ndindex(draws.shape[:2]):
            effects[at] = self._effects_at(values[at], np.array(draws[at][self.count :]), rng)
        # The factors take the scale and the sign that the fit reports.
        scaling = self.parameterization.factor_scaling
        signs = self.parameterization.signs(values, self.values(mode))
        constants = scaling.to_reported(values)[1] * signs
        for k, (group, level, name) in enumerate(scaling.scaling.latents):
            if level and name in model.effects_of((group, level)):
                columns = model.cluster_columns[group, level]
                effects[:, :, model.effect_names.index(name), columns] *= constants[..., k, None]
        return effects_dataset(model, effects)

    def _reviewed_values(self, variables: Mapping[str, Reals]) -> Reals:
        """Return the working values of a few evenly spaced draws of the model's variables."""
        transform = self.parameterization.threshold_transform
        values = to_values(transform.reported, variables).reshape(-1, len(transform.reported.rows))
        chosen = transform.to_working(values[:: max(len(values) // _REVIEWED_DRAWS, 1)])
        return np.array(self.parameterization.factor_scaling.to_working(chosen), order="C")

    def _bound(self, function: Any) -> Density:
        """Return the kernel `function` bound to the layout's data."""
        layout, origin = self.layout, np.zeros(self.count + self.layout.latents)
        return Density(function, layout.data, origin, layout.cluster_latents, layout.typical)

    def _settled(self, density: Density, x: Reals, expand: Callable[[Reals], Reals]) -> Density:
        """Find the mode from `x`, and return the density whitened there.

        Maximisation alternates with `expand`, which moves the layout's expansion to a point. It can
        overshoot to a variance so small that rounding makes a false peak; that one starts again.
        """
        rows, start = self.parameterization.table.rows, self.parameters.start
        least = _VANISHED * self.values(start)

        def restore_and_expand(x: Reals) -> Reals:
            values = self.values(x)
            for k, unknown in enumerate(self.parameterization.unknowns):
                if rows[unknown.row].is_variance and values[unknown.row] < least[unknown.row]:
                    x[k] = start[k]
            return expand(x)

        return settle(density, x, restore_and_expand)


def error_spread(errors: Reals) -> float:
    """Return the sd of a log density's finite errors. A constant one leaves the posterior right."""
    finite = errors[np.isfinite(errors)]
    return float(finite.std()) if len(finite) else 0.0
