"""What the targets share whose coordinates are the parameters' and then latent variables'.

Such a target has a layout, which packs the model and its data for the kernel. The layout expands
each cluster's likelihood about a point, so that the latent coordinates are nearly standard normal
near it. The clusters' coordinates come before any of the rows'.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymlfa.engines.base import Target
from pymlfa.kernels.callbacks import Density
from pymlfa.kernels.jit import Reals
from pymlfa.numerics.whitening import settle

CHECK_MARGIN, CHECK_OVERDISPERSION = 5.0, 1.5
"""Before sampling, a quadrature's error must be this many times under its limit, at points that
are this many times as dispersed as the posterior. That makes a second run rarely necessary."""
_VANISHED = 1e-14
"""A variance below this share of its starting value is lost in rounding."""


class JointTarget(Target):
    layout: Any
    mode: Reals | None
    """The parameters' and the clusters' coordinates at the mode, once the layout is tuned to it."""

    @property
    def start(self) -> Reals:
        if self.mode is not None:
            return self.mode
        return np.pad(self.parameters.start, (0, self.layout.cluster_latents))

    @property
    def sign_flips(self) -> list[Reals]:
        latents = np.ones(self.layout.cluster_latents)
        return [np.concatenate([signs, latents]) for signs in self.parameters.sign_flips]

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
