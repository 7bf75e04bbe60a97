"""The C interface between a sampler and a log density.

A density receives whitened coordinates z, and evaluates its model at x = centre + factor z. Its
context is six integers: the address and length of `ints` and of `reals`, then the addresses of
the centre and the factor. A factor's address of 0 stands for the identity.
"""

import ctypes
import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numba
import numpy as np
from numba import types

from pymlfa.kernels.jit import OPTIONS, Ints, Reals, inner, salted
from pymlfa.kernels.pack import Pack, pointer_to, zero_vector

_DOUBLES = types.CPointer(types.float64)
LOG_DENSITY = types.int64(types.int64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
"""Size, position, gradient, value and context. A positive result marks an invalid point."""
_CALL_BY_ADDRESS = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, *[ctypes.c_void_p] * 4)


@dataclass(frozen=True)
class Density:
    """A compiled log density bound to its data. It keeps alive what the context points to."""

    function: Any
    data: Pack
    centre: Reals
    factor: Reals | None = None
    context: Ints = field(init=False)

    def __post_init__(self) -> None:
        ints, reals = self.data
        assert self.centre.flags.c_contiguous
        assert self.factor is None or self.factor.flags.c_contiguous
        addresses = [ints.ctypes.data, len(ints), reals.ctypes.data, len(reals)]
        addresses += [
            self.centre.ctypes.data,
            0 if self.factor is None else self.factor.ctypes.data,
        ]
        object.__setattr__(self, "context", np.array(addresses, dtype=np.int64))

    @property
    def size(self) -> int:
        return len(self.centre)

    def __call__(self, position: Reals) -> tuple[float, Reals]:
        size = self.size
        buffer = np.zeros(2 * size + 1)
        buffer[:size] = position
        start = buffer.ctypes.data
        call = _CALL_BY_ADDRESS(self.function.address)
        call(size, start, start + 8 * size, start + 16 * size, self.context.ctypes.data)
        return float(buffer[-1]), buffer[size:-1]


@inner
def open_context(context: Any, size: int) -> tuple[Ints, Reals, Reals, Reals]:
    fields = numba.carray(context, 6, np.int64)
    return (
        numba.carray(pointer_to(fields[0]), fields[1], np.int64),
        numba.carray(pointer_to(fields[2]), fields[3], np.float64),
        numba.carray(pointer_to(fields[4]), size, np.float64),
        numba.carray(pointer_to(fields[5]), (size if fields[5] else 0, size), np.float64),
    )


@inner
def from_whitened(position: Reals, centre: Reals, factor: Reals) -> Reals:
    x = zero_vector(len(centre))
    for i in range(len(x)):
        step = 0.0 if len(factor) else position[i]
        for j in range(len(factor)):
            step += factor[i, j] * position[j]
        x[i] = centre[i] + step
    return x


@inner
def to_whitened(d_x: Reals, factor: Reals, gradient: Reals) -> bool:
    """Write the gradient by the whitened coordinates, and say whether it is finite."""
    for j in range(len(d_x)):
        gradient[j] = 0.0 if len(factor) else d_x[j]
    for i in range(len(factor)):
        weight = d_x[i]
        for j in range(len(d_x)):
            gradient[j] += weight * factor[i, j]
    total = 0.0
    for j in range(len(d_x)):
        total += abs(gradient[j])
    return math.isfinite(total)


@salted
def _copy_draw(size: int, _: int, position: Any, out: Any, context: Any) -> int:
    for i in range(size):
        out[i] = position[i]
    return 0


@functools.cache
def copy_draw() -> Any:
    """The C function with which the sampler stores a draw as it is."""
    signature = types.int64(types.int64, types.int64, _DOUBLES, _DOUBLES, types.voidptr)
    return numba.cfunc(signature, **OPTIONS)(_copy_draw)
