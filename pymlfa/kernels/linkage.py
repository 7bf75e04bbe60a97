"""Make a compiled function compute the same bits whether or not it came from the cache.

numba copies each callee into its caller, optimises it again, and lets the first copy that a process
loads stand for all. Reordered sums make the copies round differently, so the draws of one seed
would depend on what the process had compiled or loaded before. The remedy is to give the copies
LLVM's internal linkage, which hides them from other functions.

numba has no public way to do that, so its usual linkage stands in if its private classes change.
Results then differ only by rounding.
"""

import contextlib
from typing import Any

from numba.core.compiler import Compiler

from pymlfa.kernels.cache import NUMBA_CHANGED


class _InternalLinkage:
    """A mixin for numba's library of one function's machine code, which hides its callees."""

    def _finalize_final_module(self: Any) -> None:
        with contextlib.suppress(*NUMBA_CHANGED):
            for function in self._final_module.functions:
                # "_ZN" starts the mangled name of a compiled Python function.
                if function.linkage.name == "linkonce_odr" and function.name.startswith("_ZN"):
                    function.linkage = "internal"
        super()._finalize_final_module()  # type: ignore[misc]


class SelfContained(Compiler):
    """A compiler pipeline whose result calls only its own copies of other kernels."""

    def compile_extra(self, function: Any) -> Any:
        with contextlib.suppress(*NUMBA_CHANGED):
            from numba.core.codegen import JITCodeLibrary

            if self.state.library is None:
                library_class = type("Library", (_InternalLinkage, JITCodeLibrary), {})
                library = library_class(self.state.targetctx.codegen(), function.__qualname__)
                library.enable_object_caching()
                self.state.library = library
        return super().compile_extra(function)
