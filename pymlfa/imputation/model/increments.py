"""The prior of a transformation's increments d, the rises of its pieces.

They are independent gamma variables. For a numeric column their shape is a parameter, and for a
skewed one their means are those of a Box-Cox transformation whose power is a parameter too. So a
column that such a transformation suits is held close to it, which steadies the tails where values
are scarce. Any other column gets a small shape, and is hardly restrained.

The data cannot tell the increments' common scale from the residual's. So besides, a weighted sum of
them, which is 1 at the start, is normal about 1.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymlfa.kernels.jit import Reals

_SHAPES = np.geomspace(3.0, 300.0, 11)
"""Equally likely. Each is worth so many values in a piece. Larger ones would pin the power."""
_POWERS = np.linspace(-0.5, 1.0, 61)
_LEAST_SHAPE_BEYOND_DATA = 50.0
"""A piece without observed values follows the Box-Cox transformation, whatever the others do."""
_SCALE_TOLERANCE = 0.1
"""The prior sd of the latent scale, relative to its start."""


class LogPrior(NamedTuple):
    """The log density -d'Qd / 2 + b'd + powers' log d."""

    quadratic: Reals
    linear: Reals
    powers: Reals


class IncrementsPrior:
    """`heights` are the starting ones. The last `beyond_data` pieces hold no observed value."""

    def __init__(
        self, knots: Reals, heights: Reals, is_ordinal: bool, is_logarithmic: bool, beyond_data: int
    ) -> None:
        # A standard normal density at each piece's middle, so that the central pieces count most.
        weights = np.exp(-((heights[1:] + heights[:-1]) ** 2) / 8)
        self._weights = weights / (weights @ np.diff(heights))
        means = np.diff(knots)[None]
        if is_logarithmic:
            means = np.diff(special.boxcox(np.exp(knots - np.median(knots)), _POWERS[:, None]))
        self._means = means / (means @ self._weights)[:, None]
        shapes = np.outer([1.0] if is_ordinal else _SHAPES, np.ones(len(weights)))
        if beyond_data:
            shapes[:, -beyond_data:] = np.maximum(
                shapes[:, -beyond_data:], _LEAST_SHAPE_BEYOND_DATA
            )
        self._shapes = shapes
        self._constants = (shapes * np.log(shapes) - special.gammaln(shapes)).sum(axis=1)

    def draw(self, increments: Reals, rng: np.random.Generator) -> LogPrior:
        """Draw the power and the shape given the increments, and return the prior given those."""
        ratios = increments / self._means
        log_densities = (np.log(ratios) - ratios) @ self._shapes.T + self._constants
        chosen = np.argmax(log_densities + rng.gumbel(size=log_densities.shape))
        power, shape = np.unravel_index(chosen, log_densities.shape)
        shapes, scaled = self._shapes[shape], self._weights / _SCALE_TOLERANCE
        linear = scaled / _SCALE_TOLERANCE - shapes / self._means[power]
        return LogPrior(np.outer(scaled, scaled), linear, shapes - 1)
