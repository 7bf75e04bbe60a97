"""Make Ctrl-C during compiling an ordinary KeyboardInterrupt.

LLVM calls back into Python, and an exception in such a callback is printed and then lost. numba
goes on without the machine code that the callback was to keep, and fails later with another error.
So a Ctrl-C that arrives there waits until the function at hand is compiled and cached.
"""

import functools
import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any


class _Postponing:
    """A handler of SIGINT that passes the signal to the usual one, but never inside LLVM."""

    def __init__(self, usual: Callable[[int, FrameType | None], Any]) -> None:
        self.usual, self.pending = usual, False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self.pending = True
        if not _inside_llvm(frame):
            self.deliver()

    def deliver(self) -> None:
        """Pass a waiting signal to the usual handler, which normally raises KeyboardInterrupt."""
        if self.pending:
            self.pending = False
            self.usual(signal.SIGINT, None)


def _inside_llvm(frame: FrameType | None) -> bool:
    while frame and not frame.f_globals.get("__name__", "").startswith("llvmlite.binding"):
        frame = frame.f_back
    return frame is not None


def interruptible(compile_function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function that compiles, so that Ctrl-C stops it cleanly.

    Calls nest, since compiling a kernel compiles those that it calls. The outermost call installs
    the handler, and each inner one delivers a waiting signal once its kernel is cached.
    """

    @functools.wraps(compile_function)
    def compile_or_stop(*arguments: Any) -> Any:
        usual = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or not callable(usual):
            return compile_function(*arguments)
        if isinstance(usual, _Postponing):
            compiled = compile_function(*arguments)
            usual.deliver()
            return compiled
        handler = _Postponing(usual)
        try:
            signal.signal(signal.SIGINT, handler)
            try:
                return compile_function(*arguments)
            finally:
                signal.signal(signal.SIGINT, usual)
                handler.deliver()
        except KeyboardInterrupt:
            # Without the hundreds of frames of numba's that led to it.
            raise KeyboardInterrupt(
                "Compiling was interrupted. The next call goes on from the last finished kernel."
            ) from None

    return compile_or_stop
