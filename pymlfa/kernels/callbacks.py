"""The C interface between a sampler and a log density.

A density receives whitened coordinates z, and evaluates its model at x = centre + F S z. F is a
dense factor on the leading coordinates. S = I + B' diag(s) B stretches a few directions, the rows
of B. The context holds the address and the sizes of each array.
"""

import ctypes
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numba
import numpy as np
from numba import types

from pymlfa.kernels.jit import Ints, Reals, c_function, inner, salted
from pymlfa.kernels.pack import Pack, pointer_to, zero_vector

_DOUBLES = types.CPointer(types.float64)
LOG_DENSITY = types.int64(types.int64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
"""Size, position, gradient, value and context. A positive result marks an invalid point."""
_CALL_BY_ADDRESS = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, *[ctypes.c_void_p] * 4)


def average(
    density: Callable[[Reals], tuple[float, Reals]], size: int, position: Reals, draws: Reals
) -> tuple[float, Reals]:
    """Over draws that are added to the last coordinates, as a function of the first."""
    points = np.zeros((len(draws), size))
    points[:, : len(position)] = position
    points[:, size - draws.shape[1] :] += draws
    values, gradients = zip(*map(density, points), strict=True)
    return sum(values) / len(values), np.mean(gradients, axis=0)[: len(position)]


@dataclass(frozen=True)
class Density:
    """A compiled log density bound to its data. It keeps alive what the context points to."""

    function: Any
    data: Pack
    centre: Reals
    latents: int = 0
    """How many coordinates after the parameters belong to the clusters' latent variables."""
    typical: Reals = field(default_factory=lambda: np.zeros((1, 0)))
    """A few standard normal draws of all latent coordinates, with 0 for those not averaged over."""
    factor: Reals = field(default_factory=lambda: np.zeros((0, 0)))
    basis: Reals = field(default_factory=lambda: np.zeros((0, 0)))
    stretches: Reals = field(default_factory=lambda: np.zeros(0))
    context: Ints = field(init=False)

    def __post_init__(self) -> None:
        arrays = (*self.data, self.centre, self.factor, self.basis, self.stretches)
        assert all(array.flags.c_contiguous for array in arrays)
        fields = [(array.ctypes.data, len(array), array.shape[-1]) for array in arrays]
        object.__setattr__(self, "context", np.array(fields, dtype=np.int64))

    @property
    def size(self) -> int:
        return len(self.centre)

    @property
    def reach(self) -> int:
        """The number of coordinates before the rows'."""
        return self.size - self.typical.shape[1] + self.latents

    def averaged(self, position: Reals) -> tuple[float, Reals]:
        """The mean over the typical draws, as a function of the other coordinates.

        It is a variational bound, so unlike the joint density it has no spurious peaks.
        """
        return average(self, self.size, position, self._whitened_typical)

    @functools.cached_property
    def _whitened_typical(self) -> Reals:
        """The stretch must not change what is averaged over."""
        steps = np.pad(self.typical, ((0, 0), (self.size - self.typical.shape[1], 0)))
        return np.array([self._unstretched(step) for step in steps])

    def _unstretched(self, step: Reals) -> Reals:
        reach = self.basis.shape[1]
        step[:reach] += ((1 / (1 + self.stretches) - 1) * (self.basis @ step[:reach])) @ self.basis
        return step

    def at(self, centre: Reals) -> "Density":
        return replace(self, centre=np.pad(centre, (0, self.size - len(centre))))

    def unwhiten(self, position: Reals) -> Reals:
        step, reach, dense = position.copy(), self.basis.shape[1], len(self.factor)
        step[:reach] += (self.stretches * (self.basis @ step[:reach])) @ self.basis
        step[:dense] = self.factor @ step[:dense]
        return self.centre[: len(step)] + step

    def whiten(self, x: Reals) -> Reals:
        step, dense = x - self.centre[: len(x)], len(self.factor)
        step[:dense] = np.linalg.solve(self.factor, step[:dense])
        return self._unstretched(step)

    def __call__(self, position: Reals) -> tuple[float, Reals]:
        size = self.size
        buffer = np.zeros(2 * size + 1)
        buffer[:size] = position
        start = buffer.ctypes.data
        call = _CALL_BY_ADDRESS(self.function.address)
        call(size, start, start + 8 * size, start + 16 * size, self.context.ctypes.data)
        return float(buffer[-1]), buffer[size:-1]


@inner
def open_context(context: Any) -> tuple[Ints, Reals, Reals, Reals, Reals, Reals]:
    fields = numba.carray(context, (6, 3), np.int64)
    return (
        numba.carray(pointer_to(fields[0, 0]), fields[0, 1], np.int64),
        numba.carray(pointer_to(fields[1, 0]), fields[1, 1], np.float64),
        numba.carray(pointer_to(fields[2, 0]), fields[2, 1], np.float64),
        numba.carray(pointer_to(fields[3, 0]), (fields[3, 1], fields[3, 2]), np.float64),
        numba.carray(pointer_to(fields[4, 0]), (fields[4, 1], fields[4, 2]), np.float64),
        numba.carray(pointer_to(fields[5, 0]), fields[5, 1], np.float64),
    )


@inner
def stretched(vector: Reals, basis: Reals, stretches: Reals) -> Reals:
    """S times a vector. S is symmetric, so this serves a gradient too."""
    result = zero_vector(len(vector))
    for j in range(len(vector)):
        result[j] = vector[j]
    for i in range(len(basis)):
        along = 0.0
        for j in range(basis.shape[1]):
            along += basis[i, j] * vector[j]
        along *= stretches[i]
        for j in range(basis.shape[1]):
            result[j] += along * basis[i, j]
    return result


@inner
def from_whitened(position: Reals, centre: Reals, factor: Reals) -> Reals:
    x = zero_vector(len(centre))
    for i in range(len(factor)):
        step = 0.0
        for j in range(len(factor)):
            step += factor[i, j] * position[j]
        x[i] = centre[i] + step
    for i in range(len(factor), len(x)):
        x[i] = centre[i] + position[i]
    return x


@inner
def to_whitened(d_x: Reals, factor: Reals, gradient: Reals) -> bool:
    """Write the gradient through the factor, and say whether it is finite."""
    for j in range(len(d_x)):
        gradient[j] = 0.0 if j < len(factor) else d_x[j]
    for i in range(len(factor)):
        weight = d_x[i]
        for j in range(len(factor)):
            gradient[j] += weight * factor[i, j]
    total = 0.0
    for j in range(len(d_x)):
        total += abs(gradient[j])
    return math.isfinite(total)


@inner
def report_density(result: float, d_x: Reals, context: Any, gradient: Reals, value: Any) -> int:
    """Hand a density and its gradient by the plain coordinates to the sampler."""
    _, _, _, factor, basis, stretches = open_context(context)
    whitened = zero_vector(len(d_x))
    value[0] = -math.inf
    if not (to_whitened(d_x, factor, whitened) and math.isfinite(result)):
        return 1
    d_position = stretched(whitened, basis, stretches)
    for k in range(len(gradient)):
        gradient[k] = d_position[k]
    value[0] = result
    return 0


@salted
def _store_draw(size: int, kept: int, position: Any, out: Any, context: Any) -> int:
    _, _, centre, factor, basis, stretches = open_context(context)
    x = from_whitened(stretched(numba.carray(position, size), basis, stretches), centre, factor)
    for i in range(kept):
        out[i] = x[i]
    return 0


@functools.cache
def store_draw() -> Any:
    """The C function with which the sampler stores a draw's leading coordinates, unwhitened."""
    signature = types.int64(types.int64, types.int64, _DOUBLES, _DOUBLES, types.voidptr)
    return c_function(signature, _store_draw)
