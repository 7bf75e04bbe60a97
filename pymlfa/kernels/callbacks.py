"""The C interface between a sampler and a compiled log density.

The sampler moves in whitened coordinates z, in which the posterior is roughly standard normal. The
model's unconstrained coordinates are

    x = centre + F S z.

They hold the parameters first, then any sampled latent variables of the clusters, then those of the
rows. F is a dense matrix, `factor`, on the leading coordinates, and the identity on the rest. S = I
+ B' diag(s) B is a low-rank preconditioner: it multiplies the direction of each orthonormal row of
B, `basis`, by 1 + s, where s is in `low_rank_weights`.

A C function receives these arrays and the model's pack (`kernels.pack`) through one pointer, the
context. That points to a table with the address, rows and columns of each array.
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
"""The signature of a log density: the number of coordinates, pointers to z, to the gradient and to
the value, and the context. It returns 0, or a positive status at an invalid point."""
_CALL_BY_ADDRESS = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, *[ctypes.c_void_p] * 4)


def average(
    density: Callable[[Reals], tuple[float, Reals]], size: int, position: Reals, draws: Reals
) -> tuple[float, Reals]:
    """Return the mean of a log density over `draws`, and its gradient with respect to `position`.

    The density has `size` coordinates. Each point starts with `position`, is 0 after it, and has
    one row of `draws` added to its last coordinates.
    """
    points = np.zeros((len(draws), size))
    points[:, : len(position)] = position
    points[:, size - draws.shape[1] :] += draws
    values, gradients = zip(*map(density, points), strict=True)
    return sum(values) / len(values), np.mean(gradients, axis=0)[: len(position)]


@dataclass(frozen=True)
class Density:
    """A compiled log density with its data and whitening, as a function of z.

    Calling it returns the value and the gradient. It keeps alive the arrays that `context` points
    to.
    """

    function: Any
    """A C function with the signature `LOG_DENSITY`."""
    data: Pack
    centre: Reals
    latents: int = 0
    """How many coordinates after the parameters belong to the clusters' latent variables."""
    typical: Reals = field(default_factory=lambda: np.zeros((1, 0)))
    """Draws x latent coordinates: a few standard normals, and 0 for those not averaged over."""
    factor: Reals = field(default_factory=lambda: np.zeros((0, 0)))
    basis: Reals = field(default_factory=lambda: np.zeros((0, 0)))
    low_rank_weights: Reals = field(default_factory=lambda: np.zeros(0))
    context: Ints = field(init=False)

    def __post_init__(self) -> None:
        arrays = (*self.data, self.centre, self.factor, self.basis, self.low_rank_weights)
        assert all(array.flags.c_contiguous for array in arrays)
        fields = [(array.ctypes.data, len(array), array.shape[-1]) for array in arrays]
        object.__setattr__(self, "context", np.array(fields, dtype=np.int64))

    @property
    def size(self) -> int:
        return len(self.centre)

    @property
    def reach(self) -> int:
        """The number of coordinates of the parameters and the clusters, which precede the rows'."""
        return self.size - self.typical.shape[1] + self.latents

    def averaged(self, position: Reals) -> tuple[float, Reals]:
        """Return the log density and its gradient, averaged over the `typical` latent draws.

        `position` holds the leading whitened coordinates. Up to a constant, the average estimates a
        variational lower bound on the marginal density. So it lacks the spurious peaks of the joint
        density, such as at a variance of 0.
        """
        return average(self, self.size, position, self._whitened_typical)

    @functools.cached_property
    def _whitened_typical(self) -> Reals:
        """The typical draws times inv(S), so that S does not change the points averaged over."""
        steps = np.pad(self.typical, ((0, 0), (self.size - self.typical.shape[1], 0)))
        return np.array([self._undo_preconditioning(step) for step in steps])

    def _undo_preconditioning(self, step: Reals) -> Reals:
        """Multiply `step` by inv(S) in place, and return it."""
        reach = self.basis.shape[1]
        step[:reach] += (
            (1 / (1 + self.low_rank_weights) - 1) * (self.basis @ step[:reach])
        ) @ self.basis
        return step

    def at(self, centre: Reals) -> "Density":
        """Return this density with another centre, padded with zeros."""
        return replace(self, centre=np.pad(centre, (0, self.size - len(centre))))

    def unwhiten(self, position: Reals) -> Reals:
        """Return x for z, or the leading part of x for that of z."""
        step, reach, dense = position.copy(), self.basis.shape[1], len(self.factor)
        step[:reach] += (self.low_rank_weights * (self.basis @ step[:reach])) @ self.basis
        step[:dense] = self.factor @ step[:dense]
        return self.centre[: len(step)] + step

    def whiten(self, x: Reals) -> Reals:
        """Return z for x, or the leading part of z for that of x."""
        step, dense = x - self.centre[: len(x)], len(self.factor)
        step[:dense] = np.linalg.solve(self.factor, step[:dense])
        return self._undo_preconditioning(step)

    def __call__(self, position: Reals) -> tuple[float, Reals]:
        size = self.size
        buffer = np.zeros(2 * size + 1)  # the position, the gradient and the value, 8 bytes each
        buffer[:size] = position
        start = buffer.ctypes.data
        call = _CALL_BY_ADDRESS(self.function.address)
        call(size, start, start + 8 * size, start + 16 * size, self.context.ctypes.data)
        return float(buffer[-1]), buffer[size:-1]


@inner
def open_context(context: Any) -> tuple[Ints, Reals, Reals, Reals, Reals, Reals]:
    """Return the arrays of a `Density`: ints, reals, centre, factor, basis, low-rank weights."""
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
def precondition(vector: Reals, basis: Reals, low_rank_weights: Reals) -> Reals:
    """Return S times a vector. S is symmetric, so this is also its own reverse pass."""
    result = zero_vector(len(vector))
    for j in range(len(vector)):
        result[j] = vector[j]
    for i in range(len(basis)):
        along = 0.0
        for j in range(basis.shape[1]):
            along += basis[i, j] * vector[j]
        along *= low_rank_weights[i]
        for j in range(basis.shape[1]):
            result[j] += along * basis[i, j]
    return result


@inner
def from_whitened(position: Reals, centre: Reals, factor: Reals) -> Reals:
    """Return centre + F position."""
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
    """Write F' d_x to `gradient`, and return whether it is finite."""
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
    """Write a log density to `value[0]`, and its gradient S F' d_x with respect to z to `gradient`.

    Return the sampler's status: 0, or 1 if either is not finite.
    """
    _, _, _, factor, basis, low_rank_weights = open_context(context)
    whitened = zero_vector(len(d_x))
    value[0] = -math.inf
    if not (to_whitened(d_x, factor, whitened) and math.isfinite(result)):
        return 1
    d_position = precondition(whitened, basis, low_rank_weights)
    for k in range(len(gradient)):
        gradient[k] = d_position[k]
    value[0] = result
    return 0


@salted
def _store_draw(size: int, kept: int, position: Any, out: Any, context: Any) -> int:
    """Write the first `kept` coordinates of x to `out`, given the `size` coordinates of z."""
    _, _, centre, factor, basis, low_rank_weights = open_context(context)
    x = from_whitened(
        precondition(numba.carray(position, size), basis, low_rank_weights), centre, factor
    )
    for i in range(kept):
        out[i] = x[i]
    return 0


@functools.cache
def store_draw() -> Any:
    """Return the C function with which the sampler stores a draw's leading coordinates of x."""
    signature = types.int64(types.int64, types.int64, _DOUBLES, _DOUBLES, types.voidptr)
    return c_function(signature, _store_draw)
