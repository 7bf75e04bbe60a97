"""Fits as netCDF files."""

import os
import shutil
import uuid
from pathlib import Path

import xarray as xr

from pymlfa.errors import FitError
from pymlfa.results.record import check_fit, verify

type PathLike = str | os.PathLike[str]


def save(fit: xr.DataTree, path: PathLike) -> None:
    """Write a fit to a netCDF file, whole or not at all.

    The file holds the draws, the parameter table, and the columns of the data that the model uses.

    Parameters
    ----------
    fit : xarray.DataTree
        From `sample` or `load`.
    path : str or path
        A file that is already there is replaced only once the new one is complete.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pymlfa as mlfa
    >>> model = mlfa.cfa("verbal =~ x4 + x5 + x6", mlfa.datasets.holzinger_swineford())
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mlfa.save(fit, pathlib.Path(folder) / "fit.nc")
    """
    check_fit(fit)
    target = _as_path(path).resolve()
    if target.is_dir() or not target.parent.is_dir():
        reason = "it is a folder" if target.is_dir() else "its folder does not exist"
        raise FitError(f"The fit cannot be saved as {os.fspath(path)!r}: {reason}.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        fit.to_netcdf(partial, engine="h5netcdf")
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def load(path: PathLike) -> xr.DataTree:
    """Read a fit that `save` wrote. Nothing in the file is run as code.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    xarray.DataTree
        The whole fit, in memory. The file is closed again.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pymlfa as mlfa
    >>> model = mlfa.cfa("verbal =~ x4 + x5 + x6", mlfa.datasets.holzinger_swineford())
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mlfa.save(fit, pathlib.Path(folder) / "fit.nc")
    ...     again = mlfa.load(pathlib.Path(folder) / "fit.nc")
    >>> mlfa.summary(again).equals(mlfa.summary(fit))
    True
    """
    source, name = _as_path(path), repr(os.fspath(path))
    if not source.is_file():
        raise FitError(f"There is no file {name}.")
    try:
        with xr.open_datatree(source, engine="h5netcdf") as opened:
            fit = opened.load()
    except PermissionError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise FitError(f"{name} is not a netCDF file of a fit, or it is damaged.") from error
    verify(fit, name)
    return fit


def _as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise FitError(f"The path must be text or a Path, not {type(path).__name__}.")
    return Path(path).expanduser()
