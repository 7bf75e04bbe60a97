"""Save and load fits as netCDF files."""

import os

import xarray as xr

from pymlfa.errors import FitError
from pymlfa.files import PathLike, as_source, as_target
from pymlfa.results.record import check_fit, verify
from pymlfa.writing import staging, write_netcdf


def save(fit: xr.DataTree, path: PathLike) -> None:
    """Write a fit to a netCDF file, whole or not at all.

    The file holds the draws, the parameter table, and every column of the data.

    Parameters
    ----------
    fit : xarray.DataTree
        From `sample` or `load`.
    path : str or path
        A file that is already there is replaced only once the new one is complete.

    Raises
    ------
    OSError
        If the disk is full. The fit is unharmed, and can be saved elsewhere.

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
    target = as_target(path, "The fit", FitError)
    with staging(target.parent) as folder:
        write_netcdf(fit, folder / target.name)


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
    source, name = as_source(path, FitError), repr(os.fspath(path))
    try:
        with xr.open_datatree(source, engine="h5netcdf") as opened:
            fit = opened.load()
    except PermissionError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise FitError(f"{name} is not a netCDF file of a fit, or it is damaged.") from error
    verify(fit, name)
    return fit
