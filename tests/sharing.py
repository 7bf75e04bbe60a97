"""Compute a costly result once for a whole run, however many workers need it."""

import functools
import hashlib
import os
import pickle
from pathlib import Path

from filelock import FileLock

FOLDER_VARIABLE = "PYMLFA_TEST_SHARED_FOLDER"
"""The environment variable in which the root conftest names this run's temporary folder."""


def computed_once(key, compute):
    """Return `compute()`, or what an earlier call with this text as its key stored."""
    if FOLDER_VARIABLE not in os.environ:
        return compute()
    path = Path(os.environ[FOLDER_VARIABLE], hashlib.sha256(key.encode()).hexdigest())
    with FileLock(path.with_suffix(".lock")):
        if not path.exists():
            path.write_bytes(pickle.dumps(compute()))
        return pickle.loads(path.read_bytes())


def shared(function):
    """Like `functools.cache`, across workers. No test may change what it returns."""

    @functools.cache
    @functools.wraps(function)
    def cached(*arguments):
        key = f"{function.__module__}.{function.__qualname__}{arguments!r}"
        return computed_once(key, lambda: function(*arguments))

    return cached
