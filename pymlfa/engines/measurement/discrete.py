"""A discrete response, given a normal distribution for its linear predictor."""

from dataclasses import dataclass

import numpy as np

from pymlfa.families.base import Family
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.kernels.measurement import slots
from pymlfa.kernels.measurement.responses import integrate_each
from pymlfa.kernels.responses import densities as kernel
from pymlfa.kernels.simd.special import FAR
from pymlfa.kernels.simd.vectors import LANES
from pymlfa.structure.regression.equations import Equations
from pymlfa.structure.regression.normal import Number
from pymlfa.structure.regression.structure import Structure

_UNITS_PER_CALL = 256


def hermite_rule(count: int) -> Reals:
    """For an integral over the standard normal, of a function times that density's reciprocal."""
    if not count:
        return np.zeros((2, 0))
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return np.array([nodes, np.log(weights / weights.sum()) + nodes**2 / 2])


@dataclass(frozen=True)
class Cells:
    structure: Structure

    @property
    def family(self) -> Family:
        assert self.structure.family is not None
        return self.structure.family

    @property
    def kernel(self) -> int:
        return kernel.density_code(self.family)

    @property
    def closed(self) -> bool:
        return self.kernel == kernel.BINARY_PROBIT

    def _observed(self, rows: Ints) -> tuple[Reals, Reals]:
        name, data = self.structure.response.name, self.structure.data
        return data.values[name][rows], data.exposure(name)[rows]

    def numbers(self, rows: Ints) -> Reals:
        """The first two that the kernel reads."""
        values, exposure = self._observed(rows)
        if self.family.categories:
            ends = np.array([[-FAR, 0.0], [0.0, FAR]])
            return ends[:, 1 * (values > self.family.codes[0])]
        return np.array([values, self.family.exposure_argument(exposure)])

    def constants(self, rows: Ints) -> Reals:
        """What the kernel leaves out. NaN where the response is missing."""
        return self.family.constant(*self._observed(rows))

    def auxiliary(self, equations: Equations) -> Number:
        """The kernel's last argument: the family's one parameter, or the link's 1 / scale."""
        return next(iter(equations.family_parameters().values()), 1.0)

    def integrate(self, inputs: Reals, nodes: int) -> Reals:
        """`inputs` has five rows: `numbers`, the mean, the variance and the third number.

        Return the log density without its constant, and its gradient by the mean and the variance.
        """
        count = inputs.shape[1]
        width = min(-(-count // LANES) * LANES, _UNITS_PER_CALL)
        padded = np.pad(inputs, ((0, 0), (0, -count % width)), mode="edge")
        stacked = padded.reshape(len(inputs), -1, width).swapaxes(0, 1)
        cells, given = (np.ascontiguousarray(own) for own in (stacked[:, :2], stacked[:, 1:]))
        out = np.empty_like(given)
        integrate_each(self.kernel, hermite_rule(nodes), cells, given, out)
        return out[:, : slots.THIRD].swapaxes(0, 1).reshape(slots.THIRD, -1)[:, :count]

    def draw_predictor(self, inputs: Reals, near: Reals, rng: np.random.Generator) -> Reals:
        """Given the response. Its log density is concave, so the tangent `near` the mode bounds it
        for exact rejection sampling."""

        def at(eta: Reals, units: Ints | slice) -> Reals:
            return self.integrate(np.array([*inputs[:2, units], eta, 0 * eta, inputs[4, units]]), 0)

        mean, variance = inputs[2:4]
        height, slope, _ = at(near, slice(None))
        found, left = mean.copy(), np.flatnonzero(variance > 0)
        while len(left):
            eta = rng.normal((mean + variance * slope)[left], np.sqrt(variance[left]))
            gap = height[left] + slope[left] * (eta - near[left]) - at(eta, left)[0]
            found[left] = eta
            left = left[rng.standard_exponential(len(left)) < gap]
        return found
