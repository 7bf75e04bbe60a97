"""Progress that keeps moving while the main thread compiles or waits."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

_COUNTED = "{desc}: {percentage:3.0f}%|{bar:20}| {elapsed}<{remaining}{postfix}"


@contextmanager
def activity(text: str, shown: bool, total: int | None = None) -> Iterator[tqdm]:
    """Show the elapsed time, and a bar if there is a total. Set its `n` to advance it."""
    bar = tqdm(
        desc=text,
        total=total,
        disable=not shown,
        file=_stream(),
        bar_format=_COUNTED if total else "{desc}: {elapsed}",
    )
    finished = threading.Event()

    def refresh() -> None:
        while not finished.wait(0.2 if _interactive() else 5.0):
            bar.refresh()

    ticker = threading.Thread(target=refresh, daemon=True)
    ticker.start()
    try:
        yield bar
    finally:
        finished.set()
        ticker.join()
        bar.close()


def _stream() -> Any:
    """A notebook shows standard error in red, as if something had gone wrong."""
    return sys.stdout if _in_notebook() else sys.stderr


def _in_notebook() -> bool:
    return type(sys.stdout).__module__.startswith("ipykernel")


def _interactive() -> bool:
    """A log file gets few updates; a terminal or a notebook gets many."""
    stream: Any = sys.stderr
    return _in_notebook() or bool(stream and stream.isatty())


@contextmanager
def counting(text: str, shown: bool, total: int) -> Iterator[tqdm]:
    """A bar for a loop in the main thread, cleared when it ends. Call its `update`."""
    interval = 0.2 if _interactive() else 5.0
    with tqdm(
        desc=text,
        total=total,
        disable=not shown,
        file=_stream(),
        leave=False,
        mininterval=interval,
        bar_format=_COUNTED,
    ) as bar:
        yield bar
