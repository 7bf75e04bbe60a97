"""Progress that keeps moving while the main thread compiles or waits."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm


@contextmanager
def activity(text: str, shown: bool, total: int | None = None) -> Iterator[tqdm]:
    """Show the elapsed time, and a bar if there is a total. Set its `n` to advance it."""
    counted = "{desc}: {percentage:3.0f}%|{bar:20}| {elapsed}<{remaining}{postfix}"
    bar = tqdm(
        desc=text,
        total=total,
        disable=not shown,
        bar_format=counted if total else "{desc}: {elapsed}",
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


def _interactive() -> bool:
    """A log file gets few updates; a terminal or a notebook gets many."""
    stream: Any = sys.stderr
    return "ipykernel" in sys.modules or bool(stream and stream.isatty())
