"""Lay out replicates and likelihoods as `az.loo_pit` needs them: with one shape.

The likelihood belongs to a unit (a row or a cluster), and a replicate to a cell. So each observed
cell gets the likelihood of its unit, and its probability integral transform (PIT) is under the
posterior that leaves that whole unit out.
"""

import functools
from typing import Any

import numpy as np
import xarray as xr
from arviz_stats.accessors import AzStatsDaAccessor

from pymlfa.errors import FitError
from pymlfa.results.pointwise import Pointwise

_GROUPS = ("observed_data", "posterior_predictive", "log_likelihood")


def by_response(fit: xr.DataTree, pointwise: Pointwise) -> xr.DataTree:
    """Split `responses` into a variable for each response, over the rows where it is observed.

    The fit has all three groups, and its log-likelihood is that of `pointwise`.
    """
    observed, replicates, likelihood = (np.asarray(fit[name]["responses"]) for name in _GROUPS)
    unit_of_row = (np.cumsum(pointwise.informative) - 1)[pointwise.unit_codes]
    draw_coords = {name: fit["posterior"][name].values for name in ("chain", "draw")}
    groups = {
        name: xr.Dataset(
            coords=None if name == "observed_data" else draw_coords, attrs=fit[name].attrs
        )
        for name in _GROUPS
    }
    for response, by_row in pointwise.responses.items():
        column = pointwise.posterior.model.response_names.index(response)
        rows = np.flatnonzero(~np.isnan(by_row))
        # A DataTree reads a slash as a path.
        name = response.replace("/", "_") + ("_" if response in draw_coords else "")
        cells = (
            observed[rows, column],
            replicates[..., rows, column],
            likelihood[..., unit_of_row[rows]],
        )
        for group, values in zip(groups.values(), cells, strict=True):
            dims = ("chain", "draw", f"{name} row")[-values.ndim :]
            group[name] = xr.DataArray(values, {dims[-1]: rows}, dims)
    result = fit.copy()
    for name, group in groups.items():
        result[name] = xr.DataTree(group)
    return result


def _with_remedy(loo_pit: Any) -> Any:
    """Name the remedy where ArviZ fails on a matrix of responses. No other call changes."""

    @functools.wraps(loo_pit)
    def explained(accessor: Any, *arguments: Any, **options: Any) -> Any:
        try:
            return loo_pit(accessor, *arguments, **options)
        except ValueError as error:
            replicates = getattr(accessor, "_obj", xr.DataArray())
            if replicates.name != "responses" or replicates.dims[-2:] != ("row", "response"):
                raise
            raise FitError(
                "LOO-PIT needs a likelihood for each replicated value, and these are by row or "
                "cluster. Use az.loo_pit(pymlfa.posterior_predictive(fit, for_loo_pit=True))."
            ) from error

    return explained


# A fit is plain data, so only ArviZ's own method can say why it failed.
if hasattr(AzStatsDaAccessor, "loo_pit"):
    AzStatsDaAccessor.loo_pit = _with_remedy(AzStatsDaAccessor.loo_pit)
