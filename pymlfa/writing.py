"""Write files completely or not at all.

Files are written in a hidden staging folder beside their destination, and moved into place once all
are complete. The writer locks a file in that folder, so that a later writer can recognise and
delete the staging folder of a process that was killed.
"""

import io
import os
import platform
import re
import secrets
import shutil
import stat
import sys
import time
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

if TYPE_CHECKING:
    import xarray as xr

_STAGING_NAME = re.compile(r"\.pymlfa-(?P<host>[0-9a-f]{8})-[0-9a-f]{12}\.partial")
_EARLIER_STAGING_NAME = re.compile(r"\.[a-z0-9_]{8}\.partial")
_LOCK_FILE = "lock"
# Where no lock shows whether the writer is alive, a day without a write counts as abandoned.
_ABANDONED_AFTER_SECONDS = 24 * 3600


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """Give a folder to write in. Its files move into `folder` once all of them are complete.

    `tempfile` is avoided for Windows's sake. There its folders pass their owner-only permissions
    on to the files, and it tries some two billion names in a folder that denies writing.
    """
    _remove_abandoned(folder)
    root = folder / f".pymlfa-{_host()}-{secrets.token_hex(6)}.partial"
    try:
        root.mkdir(0o777 if sys.platform == "win32" else 0o700)
        with (root / _LOCK_FILE).open("wb", buffering=0) as lock:
            if _try_lock(lock):
                # An empty lock file says that the lock was never taken, and so proves nothing.
                lock.write(b"1")
            (root / "new").mkdir()
            yield root / "new"
            _publish(sorted((root / "new").iterdir()), folder)
    except OSError as error:
        if error.errno is not None and error.filename2 is None:
            # The user knows the folder, and has never heard of the staging folder.
            error.filename = str(folder)
        raise
    finally:
        shutil.rmtree(root, ignore_errors=True)


def _publish(written: list[Path], folder: Path) -> None:
    """Flush the files to disk and move them into `folder`.

    Each keeps the mode of one it replaces.
    """
    for path in written:
        with path.open("r+b") as file:
            os.fsync(file.fileno())
        if (folder / path.name).exists():
            shutil.copymode(folder / path.name, path)
    for path in written:
        path.replace(folder / path.name)


def _host() -> str:
    """Return a short hash of this machine's name."""
    return f"{zlib.crc32(os.fsencode(platform.node())):08x}"


def _try_lock(file: BinaryIO) -> bool:
    """Take a lock that lasts until the file is closed, or its process ends in any way."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def _remove_abandoned(folder: Path) -> None:
    """Delete the staging folders of writers that were killed."""
    for root in folder.glob(".*.partial"):
        with suppress(OSError):
            if _is_abandoned(root):
                shutil.rmtree(root)


def _is_abandoned(root: Path) -> bool:
    """Return whether `root` is a staging folder whose writer has ended."""
    name = _STAGING_NAME.fullmatch(root.name)
    if not name and not _is_from_earlier_release(root):
        return False
    lock_file = root / _LOCK_FILE
    if name and lock_file.exists() and lock_file.stat().st_size:
        with lock_file.open("r+b") as lock:
            if not _try_lock(lock):
                return False
        # A network drive may not show the locks of other machines.
        if name["host"] == _host():
            return True
    last_write = max(path.lstat().st_mtime for path in (root, *root.rglob("*")))
    return time.time() - last_write > _ABANDONED_AFTER_SECONDS


def _is_from_earlier_release(root: Path) -> bool:
    """Return whether `root` is a staging folder as earlier releases made them with `tempfile`.

    Those have eight random characters in their name, are private, and have no subfolders.
    """
    private = sys.platform == "win32" or not root.lstat().st_mode & (stat.S_IRWXG | stat.S_IRWXO)
    named = _EARLIER_STAGING_NAME.fullmatch(root.name)
    return bool(named and private and all(path.is_file() for path in root.iterdir()))


def write_netcdf(content: "xr.DataTree | xr.Dataset", path: Path) -> None:
    """Write straight to the disk, and raise `OSError` if that fails.

    HDF5 crashes the interpreter when it closes a file after a failed write, so it must never see
    one. Ctrl-C inside a write would be one too, and only reaches the main thread.
    """

    def write() -> None:
        with path.open("w+b", buffering=0) as disk:
            file = _FileWithFallback(disk)
            content.to_netcdf(file, engine="h5netcdf")
            file.close()
        if file.error is not None:
            raise file.error

    with ThreadPoolExecutor(1) as thread:
        thread.submit(write).result()


class _FileWithFallback(io.RawIOBase):
    """A file that goes on in memory once the disk fails, and keeps the `error` for later.

    Later writes cannot simply be dropped, since HDF5 reads some of them back.
    """

    def __init__(self, disk: BinaryIO) -> None:
        self._file = disk
        self.error: OSError | None = None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        return self._file.readinto(buffer)  # type: ignore[attr-defined]

    def write(self, data: Any) -> int:
        remaining = whole = memoryview(data).cast("B")
        while remaining:
            try:
                remaining = remaining[self._file.write(remaining) :]
            except OSError as error:
                self._move_to_memory(error)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return self._file.truncate(size)
        except OSError as error:
            self._move_to_memory(error)
            return self._file.truncate(size)

    def close(self) -> None:
        """Free the memory, which the error's traceback would otherwise hold."""
        self._file.close()
        super().close()

    def _move_to_memory(self, error: OSError) -> None:
        position, memory = self._file.tell(), io.BytesIO()
        self._file.seek(0)
        shutil.copyfileobj(self._file, memory)
        memory.seek(position)
        self._file, self.error = memory, error.with_traceback(None)
