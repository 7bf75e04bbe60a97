"""Start the chains' processes so that a script needs no `if __name__ == "__main__":` guard.

Where processes are spawned, as on Windows and macOS, each new one first runs the user's script
again, to find the functions that it defines. A chain needs none of that, since PyMC sends its step
methods with cloudpickle, which copies such functions.
"""

import multiprocessing
import sys
import threading
from collections.abc import Callable
from functools import partial
from importlib.machinery import ModuleSpec
from multiprocessing.context import BaseContext, SpawnContext, SpawnProcess
from multiprocessing.reduction import ForkingPickler
from typing import Any

# The main module belongs to the whole process.
_MAIN_MODULE_IN_USE = threading.Lock()


class _PackedCall(partial[Any]):
    """A call that a new process reads to its end before it imports anything that it names.

    The parent waits while the child reads, so the chains would otherwise import PyMC in turn.
    """

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[bytes]]:
        return ForkingPickler.loads, (bytes(ForkingPickler.dumps(partial(self.func, *self.args))),)


class _ChainProcess(SpawnProcess):
    """A spawned process that does not run the user's script again."""

    def __init__(self, *, target: Callable[..., Any], args: tuple, **options: Any) -> None:
        super().__init__(target=_PackedCall(target, *args), **options)

    def start(self) -> None:
        main = sys.modules["__main__"]
        with _MAIN_MODULE_IN_USE:
            spec = getattr(main, "__spec__", None)
            # multiprocessing does not rerun a main module that is imported under this name.
            main.__spec__ = ModuleSpec("__main__", None)
            try:
                super().start()
            finally:
                main.__spec__ = spec


class _ChainContext(SpawnContext):
    Process = _ChainProcess


def chain_context() -> BaseContext:
    """Return the `mp_ctx` for `pm.sample`. It forks where PyMC would, and spawns elsewhere."""
    if sys.platform != "darwin" and multiprocessing.get_start_method() == "fork":
        return multiprocessing.get_context("fork")
    return _ChainContext()


def usable_cores(cores: int) -> int:
    """Return 1 in a daemon, such as a worker of a pool or of Dask, which may start no process."""
    return 1 if multiprocessing.current_process().daemon else cores
