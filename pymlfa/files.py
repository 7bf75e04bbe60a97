"""Write files whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pymlfa.errors import Error

type PathLike = str | os.PathLike[str]


def as_path(path: PathLike, error: type[Error]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise error(f"The path must be text or a Path, not {type(path).__name__}.")
    return Path(path).expanduser()


def as_target(path: PathLike, what: str, error: type[Error]) -> Path:
    target = as_path(path, error).resolve()
    if target.is_dir() or not target.parent.is_dir():
        reason = "it is a folder" if target.is_dir() else "its folder does not exist"
        raise error(f"{what} cannot be saved as {os.fspath(path)!r}: {reason}.")
    return target


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """Give a folder to write in. Its files move into `folder` once all of them are complete."""
    with tempfile.TemporaryDirectory(prefix=".", suffix=".partial", dir=folder) as name:
        yield Path(name)
        written = sorted(Path(name).iterdir())
        for path in written:
            with path.open("r+b") as file:
                os.fsync(file.fileno())
            if (folder / path.name).exists():
                shutil.copymode(folder / path.name, path)
        for path in written:
            path.replace(folder / path.name)
