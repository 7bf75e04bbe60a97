"""How kernels are compiled and cached."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from pymlfa.kernels.linkage import SelfContained

type Reals = NDArray[np.float64]
type Ints = NDArray[np.int64]

_FOLDER = Path(__file__).parent
_BUILDS_ON = {"measurement": "generalized"}

# NaN and infinity signal an invalid point, so the flags that assume them away stay off.
OPTIONS: dict[str, Any] = {
    "cache": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
}


@functools.cache
def source_hash(module: str) -> str:
    """Of every kernel that a module may call: in its folder, one that it builds on, and this."""
    own = _FOLDER.joinpath(*module.split(".")[2:-1])
    folders = {_FOLDER, own, _FOLDER / _BUILDS_ON.get(own.name, "")}
    paths = sorted(path for folder in folders for path in folder.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]


def salted[F: Callable[..., Any]](function: F) -> F:
    """Tie a function's cache to the kernels' source. numba watches only the function's file."""
    function.__qualname__ += f"_{source_hash(function.__module__)}"
    return function


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python may call."""
    options = {"nogil": True, "no_cfunc_wrapper": True, "pipeline_class": SelfContained}
    return numba.njit(**options, **OPTIONS)(salted(function))


def c_function(signature: Any, function: Callable[..., Any]) -> Any:
    """Compile a salted function, at once, for a sampler to call by its address."""
    return numba.cfunc(signature, pipeline_class=SelfContained, **OPTIONS)(function)


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, which is quicker."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)(salted(function))


def leaf(function: Callable[..., Any]) -> Any:
    """Like `inner`, for a function that allocates nothing, and so need not count references."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(**options, **OPTIONS)(salted(function))


def inlined(function: Callable[..., Any]) -> Any:
    """Like `inner`, for a function so small that a call would cost more than its work."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **OPTIONS)(salted(function))
