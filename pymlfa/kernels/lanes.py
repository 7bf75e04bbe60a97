"""Arithmetic on `LANES` small matrices at once.

Entry e of all the matrices is row e of an array with `LANES` columns, so each step of a
factorisation is one vector instruction. LLVM does not find that form by itself in loops this short.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymlfa.kernels.jit import Reals, inner

LANES = 8


def _product_update(combine: str | None) -> Any:
    @intrinsic
    def update(_: Any, out: Any, i: Any, a: Any, j: Any, b: Any, k: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vector = ir.VectorType(ir.DoubleType(), LANES)
            target, left, right = (
                builder.gep(
                    builder.bitcast(
                        context.make_array(signature.args[n])(context, builder, arguments[n]).data,
                        vector.as_pointer(),
                    ),
                    [arguments[n + 1]],
                )
                for n in (0, 2, 4)
            )
            flags = ("contract",)
            result = builder.fmul(
                builder.load(left, align=8), builder.load(right, align=8), flags=flags
            )
            if combine:
                result = getattr(builder, combine)(
                    builder.load(target, align=8), result, flags=flags
                )
            builder.store(result, target, align=8)
            return context.get_dummy_value()

        return types.none(out, types.intp, a, types.intp, b, types.intp), emit

    return update


set_product = _product_update(None)
"""`set_product(out, i, a, j, b, k)` is `out[i] = a[j] * b[k]`, for C-contiguous arrays."""
add_product = _product_update("fadd")
subtract_product = _product_update("fsub")

# Rows of the scratch array, before one row for each variable.
ONE, MINUS_ONE, _RECIPROCAL, _SCALED, _DETERMINANT, _COLUMN = range(6)
SCRATCH_ROWS = _COLUMN


@inner
def prepare_scratch(scratch: Reals) -> None:
    for lane in range(LANES):
        scratch[ONE, lane], scratch[MINUS_ONE, lane] = 1.0, -1.0


@inner
def invert_lanes(matrix: Reals, size: int, stride: int, scratch: Reals, log_det: Reals) -> None:
    """Invert symmetric matrices from their lower triangles, and add their log determinants."""
    for lane in range(LANES):
        scratch[_DETERMINANT, lane] = 1.0
    for k in range(size):
        for i in range(size):
            source = max(i, k) * stride + min(i, k)
            set_product(scratch, _COLUMN + i, matrix, source, scratch, ONE)
        for lane in range(LANES):
            scratch[_RECIPROCAL, lane] = 1 / scratch[_COLUMN + k, lane]
        set_product(scratch, _DETERMINANT, scratch, _DETERMINANT, scratch, _COLUMN + k)
        extreme = False
        for lane in range(LANES):
            extreme |= not 1e-100 < scratch[_DETERMINANT, lane] < 1e100
        # A logarithm is taken only when the running product needs it, or a pivot is not positive.
        if extreme or k == size - 1:
            for lane in range(LANES):
                log_det[lane] += math.log(scratch[_DETERMINANT, lane])
                scratch[_DETERMINANT, lane] = 1.0
        for i in range(size):
            set_product(scratch, _SCALED, scratch, _COLUMN + i, scratch, _RECIPROCAL)
            for j in range(i + 1):
                subtract_product(matrix, i * stride + j, scratch, _SCALED, scratch, _COLUMN + j)
        for i in range(size):
            target = max(i, k) * stride + min(i, k)
            set_product(matrix, target, scratch, _COLUMN + i, scratch, _RECIPROCAL)
        set_product(matrix, k * stride + k, scratch, _RECIPROCAL, scratch, MINUS_ONE)
    for i in range(size):
        for j in range(i + 1):
            set_product(matrix, i * stride + j, matrix, i * stride + j, scratch, MINUS_ONE)
            set_product(matrix, j * stride + i, matrix, i * stride + j, scratch, ONE)


@inner
def multiply_lanes(matrix: Reals, size: int, stride: int, vector: Reals, out: Reals) -> None:
    """out = matrix vector, for the leading `size` entries."""
    for i in range(size):
        set_product(out, i, matrix, i * stride, vector, 0)
    for j in range(1, size):
        for i in range(size):
            add_product(out, i, matrix, i * stride + j, vector, j)
