"""Keep compiled kernels in numba's cache on disk, despite damaged files and read-only folders.

numba has no public way to change its cache, so this subclasses private classes. numba's own cache
stands in if they change.
"""

import contextlib
import functools
import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pymlfa.errors import PymlfaWarning, warn

NUMBA_CHANGED = (ImportError, AttributeError, TypeError)
"""The errors to expect if a release of numba changes its private interfaces."""


def enable_cache(compiled: Any, function: Callable[..., Any]) -> None:
    """Give a cache to the dispatcher or C callback of a function, before it compiles."""
    with contextlib.suppress(*NUMBA_CHANGED, RuntimeError):
        if hasattr(compiled, "_cache"):
            compiled._cache = _cache_class()(function)
            return
    # numba raises RuntimeError if it can write nowhere. NUMBA_DISABLE_JIT leaves no such method.
    with contextlib.suppress(AttributeError, RuntimeError):
        compiled.enable_caching()


class _WritableFolder:
    """A mixin for numba's locators, each of which proposes one folder for the cache."""

    def ensure_cache_path(self: Any) -> None:
        # Raise OSError unless the folder is writable. numba tests that with `tempfile`, which on
        # Windows mistakes a denial for a name that is in use, and tries two billion others.
        folder = Path(self.get_cache_path())
        folder.mkdir(parents=True, exist_ok=True)
        probe = folder / uuid.uuid4().hex
        probe.touch(exist_ok=False)
        probe.unlink()


class _ReadOnlyFolder(_WritableFolder):
    """The locator of last resort: a folder that denies writing may still hold compiled kernels."""

    @classmethod
    def from_function(cls: Any, function: Callable[..., Any], source: str) -> Any:
        return cls(function, source) if os.path.exists(source) else None


class _Tolerant:
    """A mixin for numba's cache of one function, which compiles again if a file is unusable."""

    def load_overload(self: Any, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)  # type: ignore[misc]
        except Exception:
            # Unpickling a damaged file can raise anything. The function's other files go too,
            # since a new index would give their numbers to other signatures.
            with contextlib.suppress(OSError):
                for path in Path(self.cache_path).glob(f"{self._impl.filename_base}.*nb[ic]"):
                    path.unlink()
            return None

    def save_overload(self: Any, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)  # type: ignore[misc]
        except Exception as error:
            _warn_uncached(self.cache_path, error)


_FAILED_FOLDERS: set[str] = set()


def _warn_uncached(folder: str, error: Exception) -> None:
    """Warn, once in a session, that kernels cannot be saved."""
    first = not _FAILED_FOLDERS
    _FAILED_FOLDERS.add(folder)
    if first:
        warn(
            f"The compiled kernels cannot be kept in {folder} ({error}), so every session will "
            "compile them again. Before Python starts, set the environment variable "
            "NUMBA_CACHE_DIR to a folder that you can write to.",
            PymlfaWarning,
        )


@functools.cache
def _cache_class() -> type:
    """Return numba's class for a function's cache, with the mixins above."""
    from numba.core import caching, config

    chosen, beside_source = caching.UserProvidedCacheLocator, caching.InTreeCacheLocator
    locators = [
        type(locator.__name__, (_WritableFolder, locator), {})
        for locator in (chosen, beside_source, caching.UserWideCacheLocator)
    ]
    read_only = chosen if config.CACHE_DIR else beside_source
    locators.append(type(read_only.__name__, (_ReadOnlyFolder, read_only), {}))
    storage = type("Storage", (caching.CompileResultCacheImpl,), {"_locator_classes": locators})
    return type("Cache", (_Tolerant, caching.FunctionCache), {"_impl_class": storage})
