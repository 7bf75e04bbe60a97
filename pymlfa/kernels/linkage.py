"""Link compiled functions so that they compile quickly, and compute the same bits from any cache.

numba copies each callee into its caller, optimises it again, and makes machine code of the whole.
A function five calls deep is so compiled six times. Here a large callee is copied in only after its
caller is optimised, and a function that only kernels call gets no machine code of its own.

numba also lets the first copy of a callee that a process loads stand for all. Reordered sums make
the copies round differently, so the draws of one seed would depend on what the process had compiled
or loaded before. The remedy is to give the copies LLVM's internal linkage, which hides them from
other functions.

numba has no public way to do any of this, so its usual linking stands in if its private classes
change. Compiling is then slower, and results differ only by rounding.
"""

import contextlib
import itertools
from typing import Any, ClassVar

import llvmlite.binding as llvm
from numba.core.compiler import Compiler

from pymlfa.kernels.cache import NUMBA_CHANGED

_MOST_INLINED_INSTRUCTIONS = 300
"""LLVM would not inline a larger function, so its caller loses nothing by not seeing it."""
# The mangled names of compiled Python functions, and of this package's, start so.
_COMPILED, _OURS = "_ZN", "_ZN6pymlfa"
_PRIVATE_METHODS = ("_optimize_final_module", "_finalize_final_module", "_get_module_for_linking")


def _is_large(module: Any) -> bool:
    """Say whether a callee's LLVM module is ours, and too large to be inlined."""
    ours = [x for x in module.functions if x.name.startswith(_OURS) and not x.is_declaration]
    if not ours or any(b"alwaysinline" in b" ".join(x.attributes) for x in ours):
        return False
    instructions = (x for function in ours for block in function.blocks for x in block.instructions)
    return any(True for _ in itertools.islice(instructions, _MOST_INLINED_INSTRUCTIONS, None))


class _LateLinking:
    """A mixin for numba's library of one function's code, which optimises no large callee again."""

    def _optimize_final_module(self: Any) -> None:
        super()._optimize_final_module()  # type: ignore[misc]
        for callee in dict.fromkeys(self.large_callees):
            self._final_module.link_in(callee._get_module_for_linking(), preserve=True)

    def add_linking_library(self: Any, callee: Any) -> None:
        if callee in self.large_callees or _is_large(callee._get_module_for_linking()):
            self.large_callees.append(callee)
        else:
            super().add_linking_library(callee)  # type: ignore[misc]


class _InternalLinkage(_LateLinking):
    """The mixin for a function that is called from outside, which hides its callees."""

    def _finalize_final_module(self: Any) -> None:
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr" and function.name.startswith(_COMPILED):
                function.linkage = "internal"
        super()._finalize_final_module()  # type: ignore[misc]


class _NoMachineCode(_LateLinking):
    """The mixin for a function that only kernels call, which keeps its code for them to copy."""

    def _finalize_final_module(self: Any) -> None:
        self._shared_module = self._final_module.clone()
        for function in self._shared_module.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "linkonce_odr"
        # What is left for the machine are the global variables, which numba sets.
        for function in self._final_module.functions:
            if not function.is_declaration and function.name.startswith(_COMPILED):
                function.linkage = "internal"
        with contextlib.suppress(*NUMBA_CHANGED):
            passes = llvm.create_new_module_pass_manager()
            passes.add_global_dead_code_eliminate_pass()
            passes.run(self._final_module, self._codegen._pass_builder())
        super()._finalize_final_module()  # type: ignore[misc]


class _Pipeline(Compiler):
    """numba's compiler pipeline, with a `mixin` for the library that it fills."""

    mixin: ClassVar[type]

    def compile_extra(self, function: Any) -> Any:
        with contextlib.suppress(*NUMBA_CHANGED):
            from numba.core.codegen import JITCodeLibrary

            known = all(hasattr(JITCodeLibrary, name) for name in _PRIVATE_METHODS)
            if known and self.state.library is None:
                library_class = type("Library", (self.mixin, JITCodeLibrary), {})
                library = library_class(self.state.targetctx.codegen(), function.__qualname__)
                library.large_callees = []
                library.enable_object_caching()
                self.state.library = library
        return super().compile_extra(function)


class SelfContained(_Pipeline):
    """The pipeline for a function that Python or a sampler calls."""

    mixin = _InternalLinkage


class ForLinking(_Pipeline):
    """The pipeline for a function that only kernels call."""

    mixin = _NoMachineCode
