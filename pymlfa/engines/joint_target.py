"""What the targets share whose coordinates are the parameters and then latent variables."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymlfa.kernels.callbacks import Density
from pymlfa.kernels.jit import Reals
from pymlfa.numerics.whitening import settle
from pymlfa.parameterization.target import LatentTarget

CHECK_MARGIN, CHECK_OVERDISPERSION = 5.0, 1.5
"""Before sampling, a quadrature is held to a stricter bound, over more than the posterior."""
_VANISHED = 1e-14


class JointTarget:
    parameters: LatentTarget
    layout: Any
    mode: Reals | None

    @property
    def count(self) -> int:
        return len(self.parameters.start)

    @property
    def start(self) -> Reals:
        plain = np.pad(self.parameters.start, (0, self.layout.cluster_latents))
        return plain if self.mode is None else self.mode

    def values(self, x: Reals) -> Reals:
        return self.parameters.constrain(x[..., : self.count])[1]

    def variables(self, draws: Reals, mode: Reals) -> dict[str, Reals]:
        return self.parameters.variables(draws[..., : self.count], mode[: self.count])

    def _bound(self, function: Any) -> Density:
        layout, origin = self.layout, np.zeros(self.count + self.layout.latents)
        return Density(function, layout.data, origin, layout.cluster_latents, layout.typical)

    def _settled(self, density: Density, x: Reals, expand: Callable[[Reals], Reals]) -> Density:
        """A climb can overshoot to a variance so small that rounding makes a false peak."""
        plan, start = self.parameters.parameterization, self.parameters.start
        least = _VANISHED * self.values(start)

        def restore_and_expand(x: Reals) -> Reals:
            now = self.values(x)
            for k, own in enumerate(plan.unknowns):
                if plan.table.rows[own.row].is_variance and now[own.row] < least[own.row]:
                    x[k] = start[k]
            return expand(x)

        return settle(density, x, restore_and_expand)


def error_spread(errors: Reals) -> float:
    """Of the points that have a density. A constant error does not change the posterior."""
    finite = errors[np.isfinite(errors)]
    return float(finite.std()) if len(finite) else 0.0
