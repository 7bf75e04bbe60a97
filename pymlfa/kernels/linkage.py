"""Make a compiled function compute the same bits whether or not it came from the cache.

numba copies each callee into its caller, optimises it again, and lets the first copy that a process
loads stand for all. Reordered sums make the copies round differently, so the draws of one seed
would depend on what the process had compiled or loaded before.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _SelfContainedLibrary(JITCodeLibrary):
    def _finalize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr" and function.name.startswith("_ZN"):
                function.linkage = "internal"
        super()._finalize_final_module()


class SelfContained(Compiler):
    """A pipeline whose result calls only its own copies of other kernels."""

    def compile_extra(self, function: Any) -> Any:
        if self.state.library is None:
            codegen = self.state.targetctx.codegen()
            self.state.library = _SelfContainedLibrary(codegen, function.__qualname__)
            self.state.library.enable_object_caching()
        return super().compile_extra(function)
