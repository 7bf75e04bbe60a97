"""Write a formula on `SimdVector` as plain Python, which runs once and emits its instructions.

That compiles in a fraction of the time that numba takes to type the same formula.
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
    def apply(self: "Traced", other: "Operand") -> "Traced":
        operands = (self.value, self.lift(other))[:: -1 if reflected else 1]
        # With a flag of its own, an instruction escapes numba's reassociation.
        return self.new(getattr(self.builder, instruction)(*operands, flags=("contract",)))

    return apply


@dataclass(frozen=True)
class Traced:
    builder: Any
    value: Any

    __add__ = __radd__ = _arithmetic("fadd")
    __mul__ = __rmul__ = _arithmetic("fmul")
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", reflected=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", reflected=True)

    def new(self, value: Any) -> "Traced":
        return Traced(self.builder, value)

    def lift(self, other: "Operand") -> Any:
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
        order = ir.VectorType(ir.IntType(32), LANES)([(k + by) % LANES for k in range(LANES)])
        return self.new(self.builder.shuffle_vector(self.value, self.value, order))


type Operand = Traced | float


def where(mask: Traced, chosen: Operand, otherwise: Operand) -> Traced:
    return mask.new(mask.builder.select(mask.value, mask.lift(chosen), mask.lift(otherwise)))


def maximum(x: Traced, other: Operand) -> Traced:
    """NaN in `x` passes through, here and in `minimum`."""
    return where(x < other, other, x)


def minimum(x: Traced, other: Operand) -> Traced:
    return where(x > other, other, x)


def traced(formula: Callable[..., Any], outputs: int = 1) -> Any:
    """Make a formula callable in kernels, with `SimdVector` or floats as its arguments."""

    @intrinsic
    def call(_: Any, *given: Any) -> Any:
        result = SIMD_VECTOR_TYPE if outputs == 1 else types.UniTuple(SIMD_VECTOR_TYPE, outputs)

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = zip(cgutils.unpack_tuple(builder, arguments[0]), given, strict=True)
            lanes = [
                x if kind == SIMD_VECTOR_TYPE else emit_splat(builder, x) for x, kind in values
            ]
            found = formula(*(Traced(builder, x) for x in lanes))
            if outputs == 1:
                return found.value
            return context.make_tuple(builder, result, [found[0].lift(x) for x in found])

        return result(types.StarArgTuple.from_types(given)), emit

    return call


def reduction(combine: Callable[[Traced, Traced], Traced]) -> Any:
    """Make a kernel function that combines the lanes into one float."""

    @intrinsic
    def call(_: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            total, by = Traced(builder, arguments[0]), LANES
            while by := by // 2:
                total = combine(total, total.rotated(by))
            return builder.extract_element(total.value, ir.IntType(32)(0))

        return types.float64(SIMD_VECTOR_TYPE), emit

    return call
