"""Compute a costly result once for a whole run, however many workers need it."""

import functools
import hashlib
import os
import pickle
import time
from pathlib import Path

FOLDER_VARIABLE = "PYMLFA_TEST_SHARED_FOLDER"
"""The environment variable in which the root conftest names this run's temporary folder."""

# After so many seconds, the worker that began a result is taken to have crashed.
_LONGEST_WAIT = 300


def computed_once(key, compute):
    """Return `compute()`, or what an earlier call with this text as its key stored."""
    if FOLDER_VARIABLE not in os.environ:
        return compute()
    path = Path(os.environ[FOLDER_VARIABLE], hashlib.sha256(key.encode()).hexdigest())
    # The filelock package would do, but its audit hook slows everything else in the process.
    claim, deadline = path.with_suffix(".claimed"), time.monotonic() + _LONGEST_WAIT
    while not path.exists():
        try:
            claim.touch(exist_ok=False)
        except FileExistsError:
            if time.monotonic() > deadline:
                return compute()
            time.sleep(0.05)
            continue
        try:
            claim.write_bytes(pickle.dumps(compute()))
            claim.replace(path)
        except BaseException:
            claim.unlink()
            raise
    return pickle.loads(path.read_bytes())


def shared(function):
    """Like `functools.cache`, across workers. No test may change what it returns."""

    @functools.cache
    @functools.wraps(function)
    def cached(*arguments):
        key = f"{function.__module__}.{function.__qualname__}{arguments!r}"
        return computed_once(key, lambda: function(*arguments))

    return cached
