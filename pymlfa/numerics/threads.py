"""Spread independent calls of a compiled kernel over the cores that `sample` was given.

The kernels release the interpreter's lock. The results do not depend on the number of threads.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar

_CORES = ContextVar("cores", default=1)
_WORTHWHILE_SECONDS = 0.001
"""Quicker calls spend most of their time in Python, where threads only wait for each other."""


@contextmanager
def using_cores(cores: int) -> Iterator[None]:
    """Let `map_on_cores` use so many threads. Outside this context it uses one."""
    token = _CORES.set(cores)
    try:
        yield
    finally:
        _CORES.reset(token)


def map_on_cores[T, R](function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Apply a function to each item, in threads if the first call shows that they would pay."""
    started = time.perf_counter()
    first = [function(item) for item in items[:1]]
    if _CORES.get() == 1 or time.perf_counter() - started < _WORTHWHILE_SECONDS:
        return first + [function(item) for item in items[1:]]
    with ThreadPoolExecutor(_CORES.get()) as pool:
        return first + list(pool.map(function, items[1:]))
