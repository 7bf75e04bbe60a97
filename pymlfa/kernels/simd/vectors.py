"""A numba type for a SIMD vector: `LANES` floats on which one instruction computes at once.

Each of the floats is a lane. A kernel usually gives each lane its own cluster, row or draw, and
writes the arithmetic as if for one. `load` and `store` move vectors from and to a matrix, `splat`
makes one of a float, and + - * / work between two vectors. Nothing checks bounds, so matrices are
padded to whole vectors.

LLVM does not vectorise loops as short as a factor model's by itself. With this type each step is
one instruction, or a few on a processor with narrower registers.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from pymlfa.kernels.jit import Reals, inlined, inner

LANES = 8
"""Eight doubles fill a cache line, and the widest registers (AVX-512)."""

type SimdVector = Any
"""The annotation for such a value inside a kernel."""

VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _SimdVectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="SimdVector")


SIMD_VECTOR_TYPE = _SimdVectorType()


@register_model(_SimdVectorType)
class _SimdVectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit a pointer to the SIMD vector that starts at `matrix[row, column]`."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    offset = builder.add(
        builder.mul(arguments[1], builder.extract_value(array.shape, 1)), arguments[2]
    )
    return builder.bitcast(builder.gep(array.data, [offset]), VECTOR.as_pointer())


@intrinsic
def load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Read the `LANES` entries of a C-contiguous matrix that start at `matrix[row, column]`.

    A column past the row's end runs on into the next rows.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return SIMD_VECTOR_TYPE(matrix, types.intp, types.intp), emit


@intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """Write a SIMD vector to the entries that `load` would read."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[3], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(matrix, types.intp, types.intp, SIMD_VECTOR_TYPE), emit


def emit_splat(builder: Any, value: Any) -> Any:
    """Emit the instructions that copy a float into every lane."""
    result = ir.Constant(VECTOR, ir.Undefined)
    for lane in range(LANES):
        result = builder.insert_element(result, value, ir.IntType(32)(lane))
    return result


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """Return a SIMD vector with the same number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit_splat(builder, arguments[0])

    return SIMD_VECTOR_TYPE(types.float64), emit


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """Make a Python operator on two SIMD vectors compile to an LLVM instruction."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return SIMD_VECTOR_TYPE(SIMD_VECTOR_TYPE, SIMD_VECTOR_TYPE), emit

    @overload(operation)
    def for_lanes(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        # numba wants this signature to match the lambda's, which cannot be annotated.
        return (
            (lambda left, right: apply(left, right)) if left == right == SIMD_VECTOR_TYPE else None
        )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@inlined
def get(matrix: Reals, row: int, entry: int) -> SimdVector:
    """Read a row's SIMD vector number `entry`."""
    return load(matrix, row, entry * LANES)


@inlined
def put(matrix: Reals, row: int, entry: int, value: SimdVector) -> None:
    """Write a row's SIMD vector number `entry`."""
    store(matrix, row, entry * LANES, value)


@inner
def chunks_for(entries: int) -> int:
    """Return how many SIMD vectors it takes to hold so many floats."""
    return (entries + LANES - 1) // LANES


@inner
def empty_lanes(rows: int, chunks: int) -> Reals:
    """Allocate a matrix of `rows` x `chunks` SIMD vectors, aligned to the cache lines."""
    size = rows * chunks * LANES
    buffer = np.empty(size + LANES)
    start = LANES - buffer.ctypes.data // 8 % LANES
    return buffer[int(start) : int(start) + size].reshape((rows, chunks * LANES))


@inner
def zero_lanes(rows: int, chunks: int) -> Reals:
    """Allocate a matrix like `empty_lanes`, and fill it with zeros."""
    matrix = empty_lanes(rows, chunks)
    for at in range(0, matrix.size, LANES):
        store(matrix, 0, at, splat(0.0))
    return matrix
