"""The decorators that compile a function with numba, and cache it on disk.

Use `kernel` for a function that Python calls, and `inner`, `leaf` or `inlined` for one that only
other kernels call. `c_function` compiles one for a sampler to call.

A compiled function contains its callees, but numba's cache notices only changes to its own file. So
each cached name is salted: it ends in a hash of all the code that the function's module imports.
"""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from pymlfa.kernels.cache import NUMBA_CHANGED, enable_cache
from pymlfa.kernels.interrupts import interruptible
from pymlfa.kernels.linkage import ForLinking, SelfContained

type Reals = NDArray[np.float64]
type Ints = NDArray[np.int64]

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from (pymlfa[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
# A docstring or a comment, as ruff formats them. Parsing the sources would slow every import.
_PROSE = re.compile(r'^ *"{3}.*?"{3}$|(?:^ *| {2})# [^\n]*', re.MULTILINE | re.DOTALL)

# Sums may be reordered and multiplications fused, which lets loops vectorise. NaN and infinity
# signal an invalid point, so the flags that assume them away stay off.
OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
}
_ONLY_FOR_KERNELS: dict[str, Any] = {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": ForLinking,
}


@functools.cache
def source_hash(module: str) -> str:
    """Hash the code of a module and of all that it imports from pymlfa, directly or not.

    Only imports of the form `from pymlfa... import ...` at the top level are followed.
    """
    reached, waiting = set(), [module]
    while waiting:
        if (name := waiting.pop()) not in reached:
            reached.add(name)
            waiting += _imports(name)
    return hashlib.sha256("".join(map(_source, sorted(reached))).encode()).hexdigest()[:12]


@functools.cache
def _source(module: str) -> str:
    """Return a module's code without prose or empty lines, or "" if there is no such module."""
    path = _PACKAGE.joinpath(*module.split(".")[1:]).with_suffix(".py")
    text = path.read_text(encoding="utf-8") if path.is_file() else ""
    return "".join(f"{line}\n" for line in _PROSE.sub("", text).splitlines() if line)


@functools.cache
def _imports(module: str) -> list[str]:
    """List the names that a module imports from pymlfa, each as if it were a module itself."""
    return [
        imported
        for origin, names in _IMPORT.findall(_source(module))
        for imported in (origin, *(f"{origin}.{name}" for name in re.findall(r"\w+", names)))
        if imported != "pymlfa.errors"  # No kernel calls it, and its messages change often.
    ]


def salted[F: Callable[..., Any]](function: F) -> F:
    """Append its module's `source_hash` to a function's name, under which numba caches it."""
    function.__qualname__ += f"_{source_hash(function.__module__)}"
    return function


def _compiled_when_called(function: Callable[..., Any], **options: Any) -> Any:
    """Return a cached numba dispatcher, which compiles the function at its first call."""
    dispatcher = numba.njit(**options, **OPTIONS)(salted(function))
    enable_cache(dispatcher, function)
    if hasattr(dispatcher, "compile"):
        dispatcher.compile = interruptible(dispatcher.compile)
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python may call."""
    return _compiled_when_called(
        function, nogil=True, no_cfunc_wrapper=True, pipeline_class=SelfContained
    )


@interruptible
def c_function(signature: Any, function: Callable[..., Any]) -> Any:
    """Compile a salted function, at once, for a sampler to call by its address."""
    try:
        # `numba.cfunc` compiles before it can be given another cache.
        from numba.core.ccallback import CFunc

        types = signature.args, signature.return_type
        callback = CFunc(function, types, {}, dict(OPTIONS), pipeline_class=SelfContained)
        compile_callback = callback.compile
    except NUMBA_CHANGED:
        return numba.cfunc(signature, cache=True, pipeline_class=SelfContained, **OPTIONS)(function)
    enable_cache(callback, function)
    compile_callback()
    return callback


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. Without a Python wrapper it compiles sooner."""
    return _compiled_when_called(function, **_ONLY_FOR_KERNELS)


def leaf(function: Callable[..., Any]) -> Any:
    """Compile like `inner` a function that creates no arrays, and so need not count references."""
    return _compiled_when_called(function, **_ONLY_FOR_KERNELS, _nrt=False)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile like `inner` a function so small that a call would cost more than its work."""
    return _compiled_when_called(function, **_ONLY_FOR_KERNELS, forceinline=True)
