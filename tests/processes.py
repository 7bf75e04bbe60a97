"""New interpreters, which know nothing of this one's models and fits."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import pymlfa as mlfa


def fresh_context():
    """Importing PyMC takes seconds, so where it can, one server imports it for all its children.

    They get their work by pickle, just as the spawned processes of Windows and macOS do.
    """
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    from multiprocessing import forkserver

    modules = {getattr(getattr(mlfa, name), "__module__", "pymlfa") for name in mlfa.__all__}
    forkserver.set_forkserver_preload(sorted(modules))
    forkserver.ensure_running()
    return multiprocessing.get_context("forkserver")


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, fresh_context()) as pool:
        return pool.submit(function, *arguments).result()
