"""Store any number of vectors and matrices in two flat arrays, which together are a pack.

Every model then passes the same two arguments, `ints` and `reals`, so one compiled kernel serves
all of them. Each stored array has a number, its slot. `ints` opens with a directory that gives the
start, rows and columns of every slot.

In a kernel, `matrix_at(ints, reals, slot)` is a view of a matrix of floats, and `matrix_at(ints,
ints, slot)` of a matrix of integers. `vector_at` does the same for a vector.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic
from numba.np import arrayobj

from pymlfa.kernels.jit import Ints, Reals, inner


class Pack(NamedTuple):
    ints: Ints
    reals: Reals

    def matrix(self, slot: int) -> Reals:
        """Return a view of the matrix of floats in a slot."""
        start, rows, columns = self.ints[3 * slot : 3 * slot + 3]
        return self.reals[start : start + rows * columns].reshape(rows, columns)


def pack(slots: Mapping[int, np.ndarray]) -> Pack:
    """Store vectors and matrices by slot. Floats go to `reals`, and the rest to `ints`."""
    directory = np.zeros((max(slots) + 1, 3), dtype=np.int64)
    parts: tuple[list[np.ndarray], list[np.ndarray]] = ([directory.reshape(-1)], [np.empty(0)])
    used = [directory.size, 0]
    stored: dict[int, int] = {}
    for slot, array in slots.items():
        # An array that fills several slots is stored once.
        if (first := stored.setdefault(id(array), slot)) != slot:
            directory[slot] = directory[first]
            continue
        is_real = int(array.dtype.kind == "f")
        directory[slot] = used[is_real], len(array), array.shape[1] if array.ndim > 1 else 1
        parts[is_real].append(array.reshape(-1))
        used[is_real] += array.size
    return Pack(np.concatenate(parts[0], dtype=np.int64), np.concatenate(parts[1]))


def _view(ndim: int) -> Any:
    """Make the function `(ints, store, slot) -> array` that views a slot with `ndim` dimensions.

    Slicing and reshaping would do, but they compile slowly and count references on every call. So
    this emits LLVM instructions. The view owns no memory: the pack must outlive it.
    """

    @intrinsic
    def view(_: Any, ints: Any, store: Any, slot: Any) -> Any:
        result = types.Array(store.dtype, ndim, "C")

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            directory = context.make_array(ints)(context, builder, arguments[0]).data
            data = context.make_array(store)(context, builder, arguments[1]).data
            entry = builder.mul(arguments[2], context.get_constant(types.intp, 3))
            start, *shape = (
                builder.load(
                    builder.gep(
                        directory, [builder.add(entry, context.get_constant(types.intp, k))]
                    )
                )
                for k in range(ndim + 1)
            )
            width = context.get_constant(types.intp, 8)
            array = context.make_array(result)(context, builder)
            arrayobj.populate_array(
                array,
                data=builder.gep(data, [start]),
                shape=shape,
                strides=[*(builder.mul(size, width) for size in shape[1:]), width],
                itemsize=width,
                meminfo=None,
            )
            return array._getvalue()

        return result(ints, store, types.intp), emit

    return view


vector_at = _view(1)
matrix_at = _view(2)


@intrinsic
def pointer_to(_: Any, address: Any) -> Any:
    """Read an integer as a pointer, for `numba.carray`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), emit


@inner
def writable(vector: np.ndarray) -> np.ndarray:
    """Return a view of a vector that numba takes for writable.

    PyTensor's arrays may be read-only, and numba would compile every kernel again for that type.
    """
    return numba.carray(pointer_to(vector.ctypes.data), len(vector), vector.dtype)


@inner
def zero_vector(size: int) -> Reals:
    """Return `np.zeros(size)`. Calling this spares each kernel compiling NumPy's allocator."""
    return np.zeros(size)


@inner
def zero_matrix(rows: int, columns: int) -> Reals:
    return np.zeros((rows, columns))


type Slots = dict[int, np.ndarray]
"""Arrays by slot, before they are packed."""


def index_table(rows: list, columns: int) -> Ints:
    """Return the rows as a matrix of integers, which keeps its columns even if it is empty."""
    return np.array(rows, dtype=np.int64).reshape(-1, columns)
