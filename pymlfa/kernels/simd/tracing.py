"""Compile a formula on SIMD vectors by tracing it.

The formula is a plain Python function. It runs once, at compile time, on `Traced` values whose
operators emit LLVM instructions. That takes a fraction of the time that numba needs to infer the
types of the same formula. It cannot branch on its arguments, so it chooses with `where`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymlfa.kernels.simd.vectors import LANES, SIMD_VECTOR_TYPE, VECTOR, emit_splat

_BITS = ir.VectorType(ir.IntType(64), LANES)


def _arithmetic(instruction: str, reflected: bool = False) -> Callable[..., "Traced"]:
    """Make the method of `Traced` for a binary operator. A reflected one swaps its operands."""

    def apply(self: "Traced", other: "Operand") -> "Traced":
        operands = (self.lift(other), self.value) if reflected else (self.value, self.lift(other))
        # numba lets LLVM reorder an instruction that has no flags, which would undo the rounding
        # that `special.exp` and `special.log1p` rely on.
        return self.new(getattr(self.builder, instruction)(*operands, flags=("contract",)))

    return apply


@dataclass(frozen=True)
class Traced:
    """A SIMD vector during tracing: an LLVM value, and the builder that emits instructions."""

    builder: Any
    value: Any

    __add__ = __radd__ = _arithmetic("fadd")
    __mul__ = __rmul__ = _arithmetic("fmul")
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", reflected=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", reflected=True)

    def new(self, value: Any) -> "Traced":
        return Traced(self.builder, value)

    def lift(self, other: "Operand") -> Any:
        """Return an operand's LLVM value. A float becomes a constant in every lane."""
        return other.value if isinstance(other, Traced) else VECTOR([float(other)] * LANES)

    def __neg__(self) -> "Traced":
        return 0.0 - self

    def __abs__(self) -> "Traced":
        return self.call("fabs")

    def __lt__(self, other: "Operand") -> "Traced":
        return self.new(self.builder.fcmp_ordered("<", self.value, self.lift(other)))

    def __gt__(self, other: "Operand") -> "Traced":
        return self.new(self.builder.fcmp_ordered(">", self.value, self.lift(other)))

    def call(self, name: str) -> "Traced":
        """Apply one of LLVM's intrinsic functions, such as "sqrt", to every lane."""
        function = cgutils.get_or_insert_function(
            self.builder.module, ir.FunctionType(VECTOR, [VECTOR]), f"llvm.{name}.v{LANES}f64"
        )
        return self.new(self.builder.call(function, [self.value]))

    def on_bits(self, instruction: str, number: int) -> "Traced":
        """Apply an integer instruction to the floats' bit patterns."""
        bits = self.builder.bitcast(self.value, _BITS)
        result = getattr(self.builder, instruction)(bits, _BITS([number] * LANES))
        return self.new(self.builder.bitcast(result, VECTOR))

    def rotated(self, by: int) -> "Traced":
        """Return the vector whose lane k is this one's lane (k + by) mod `LANES`."""
        order = ir.VectorType(ir.IntType(32), LANES)([(k + by) % LANES for k in range(LANES)])
        return self.new(self.builder.shuffle_vector(self.value, self.value, order))


type Operand = Traced | float


def where(mask: Traced, chosen: Operand, otherwise: Operand) -> Traced:
    """Take `chosen` in the lanes where the comparison `mask` holds, and `otherwise` elsewhere."""
    return mask.new(mask.builder.select(mask.value, mask.lift(chosen), mask.lift(otherwise)))


def maximum(x: Traced, other: Operand) -> Traced:
    """Return the larger in each lane. NaN in `x` passes through, here and in `minimum`."""
    return where(x < other, other, x)


def minimum(x: Traced, other: Operand) -> Traced:
    return where(x > other, other, x)


def traced(formula: Callable[..., Any], outputs: int = 1) -> Any:
    """Make a formula callable in kernels, on SIMD vectors or floats. It returns SIMD vectors."""

    @intrinsic
    def call(_: Any, *given: Any) -> Any:
        result = SIMD_VECTOR_TYPE if outputs == 1 else types.UniTuple(SIMD_VECTOR_TYPE, outputs)

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = zip(cgutils.unpack_tuple(builder, arguments[0]), given, strict=True)
            lanes = [
                x if kind == SIMD_VECTOR_TYPE else emit_splat(builder, x) for x, kind in values
            ]
            returned = formula(*(Traced(builder, x) for x in lanes))
            if outputs == 1:
                return returned.value
            return context.make_tuple(builder, result, [returned[0].lift(x) for x in returned])

        return result(types.StarArgTuple.from_types(given)), emit

    return call


def reduction(combine: Callable[[Traced, Traced], Traced]) -> Any:
    """Make a kernel function that combines a vector's lanes into one float, pair by pair."""

    @intrinsic
    def call(_: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            total, by = Traced(builder, arguments[0]), LANES
            while by := by // 2:
                total = combine(total, total.rotated(by))
            return builder.extract_element(total.value, ir.IntType(32)(0))

        return types.float64(SIMD_VECTOR_TYPE), emit

    return call
