"""Pool Bayesian fits of the imputed data sets, by mixing their draws (Zhou and Reiter, 2010)."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from pymlfa.errors import FitError, UnsupportedError, listing, warn
from pymlfa.results.posterior import evenly
from pymlfa.results.record import POOLED_ATTRIBUTE, check_fit, read_table
from pymlfa.results.schema import encode_structure

_FEWEST_FITS = 10
"""The mixture has no correction for a small m, as Rubin's rules have."""


def pool_fits(fits: Iterable[xr.DataTree]) -> xr.DataTree:
    """Join the fits of one model to each imputed data set into one fit.

    Its posterior is the mixture of theirs, so its intervals include the uncertainty of the
    imputations. Each chain mixes that chain of every fit. So R-hat compares the chains, and not
    the imputations, whose posteriors should differ.

    Parameters
    ----------
    fits : list of xarray.DataTree
        From `sample`. Each counts equally: all are thinned to the shortest.

    Returns
    -------
    xarray.DataTree
        For `summary`, `report`, `hypothesis` and whatever else needs only the parameters. It holds
        the first data set, from which standardised results take the covariates' variances.
        Functions that condition on the data, such as `fit_indices`, refuse it.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> scores = mlfa.datasets.simulate_growth(100, missing=0.1, random_seed=1)
    >>> frames = mlfa.multiple_imputation(scores, 10, random_seed=1, progressbar=False)
    >>> fits = [mlfa.sample(mlfa.sem("t4 ~ t1", x), progressbar=False) for x in frames]
    >>> mlfa.summary(mlfa.pool_fits(fits)).index[0]
    't4 ~ t1'
    """
    if (
        isinstance(fits, xr.DataTree)
        or not isinstance(fits, Iterable)
        or len(given := list(fits)) < 2
    ):
        raise FitError("pool_fits needs a list of at least two fits, one for each imputation.")
    _check_same_model(given)
    if len(given) < _FEWEST_FITS:
        warn(f"A mixture of only {len(given)} fits has too narrow intervals. Use more.")
    first = given[0]
    # The sampler's own variables are in units that depend on each data set.
    named = [x for x in first["posterior"].data_vars if not str(x).startswith("raw_")]
    kept = [x for x in named if all(x in fit["posterior"] for fit in given)]
    groups = {
        "/": first.to_dataset(),
        "posterior": _mixed([fit["posterior"].to_dataset()[kept] for fit in given]),
        "model": first["model"].to_dataset().assign_attrs({POOLED_ATTRIBUTE: len(given)}),
        "data": first["data"].to_dataset(),
    }
    if all("sample_stats" in fit and "diverging" in fit["sample_stats"] for fit in given):
        groups["sample_stats"] = _mixed(
            [fit["sample_stats"].to_dataset()[["diverging"]] for fit in given]
        )
    return xr.DataTree.from_dict(groups).copy(deep=True)


def _check_same_model(fits: list[xr.DataTree]) -> None:
    tables = [read_table(check_fit(fit, f"fits[{k}]")) for k, fit in enumerate(fits)]
    if tables[0].efa_blocks:
        raise UnsupportedError(
            "Exploratory factors may be rotated differently in each fit. Fit the incomplete data "
            "directly: efa takes missing values."
        )
    for number, (fit, table) in enumerate(zip(fits, tables, strict=True)):
        if POOLED_ATTRIBUTE in fit["model"].attrs:
            raise FitError(f"fits[{number}] is pooled already. Pass the fits that it came from.")
        rows, first_rows = (
            {
                (name, row.value if row.parameter is None else None)
                for name, row in zip(x.names, x.rows, strict=True)
            }
            for x in (table, tables[0])
        )
        differing = sorted({name for name, _ in rows ^ first_rows})
        if (
            differing
            or table.names != tables[0].names
            or encode_structure(table) != encode_structure(tables[0])
        ):
            where = f", in {listing(differing, 4)}" if differing else ""
            raise FitError(
                f"fits[{number}] is of another model than fits[0]{where}. Fit the same model to "
                "each imputation, with the same categories."
            )


def _mixed(groups: list[xr.Dataset]) -> xr.Dataset:
    """Interleave the draws: first each fit's first one, in an order that changes, and so on."""
    chains, draws = (min(group.sizes[x] for group in groups) for x in ("chain", "draw"))
    cut = [
        x.isel(chain=slice(chains), draw=evenly(x.sizes["draw"], draws)).drop_vars(
            ["chain", "draw"], errors="ignore"
        )
        for x in groups
    ]
    positions = np.arange(len(groups) * draws).reshape(len(groups), draws).T
    order = np.random.default_rng(0).permuted(positions, axis=1).ravel()
    joined = xr.concat(cut, "draw", join="exact").isel(draw=order)
    return joined.assign_coords(chain=range(chains), draw=range(len(order)))
