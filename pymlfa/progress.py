"""Show progress bars, including one that keeps moving while the main thread compiles or waits."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

_BAR_FORMAT = "{desc}: {percentage:3.0f}%|{bar:20}| {elapsed}<{remaining}{postfix}"


@contextmanager
def activity(text: str, shown: bool, total: int | None = None) -> Iterator[tqdm]:
    """Show the elapsed time, and a bar if there is a total. Set its `n` to advance it."""
    bar = tqdm(
        desc=text,
        total=total,
        disable=not shown,
        file=_stream(),
        bar_format=_BAR_FORMAT if total else "{desc}: {elapsed}",
    )
    finished = threading.Event()

    def refresh() -> None:
        while not finished.wait(_update_interval()):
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
    """Return standard error, except in a notebook, which shows that in red like a failure."""
    return sys.stdout if _in_notebook() else sys.stderr


def _in_notebook() -> bool:
    return type(sys.stdout).__module__.startswith("ipykernel")


def _update_interval() -> float:
    """Return the seconds between updates: few for a terminal or notebook, more for a log file."""
    stream: Any = sys.stderr
    return 0.2 if _in_notebook() or (stream and stream.isatty()) else 5.0


@contextmanager
def counting(text: str, shown: bool, total: int) -> Iterator[tqdm]:
    """Show a bar for a loop in the main thread, and clear it at the end. Call its `update`."""
    with tqdm(
        desc=text,
        total=total,
        disable=not shown,
        file=_stream(),
        leave=False,
        mininterval=_update_interval(),
        bar_format=_BAR_FORMAT,
    ) as bar:
        yield bar
