"""Fits whose draws are chosen by hand, so that a result can be checked exactly without sampling."""

import numpy as np
import xarray as xr

from pymlfa.structure.blocks import fill_rows
from pymlfa.structure.posterior_variables import DIMENSIONS, coordinates, to_variables
from tests.pins import internals


def fit_at(model, *draws):
    """Return a fit of one chain. Each draw maps labels or rows' names to values.

    A free parameter that a draw leaves out is 1 if it is a variance, and else 0.
    """
    table, rows = internals.table_of_model(model), []
    positions = {name: position for position, name in enumerate(table.names)} | table.labels
    for draw in draws:
        values = {key: float(table.rows[at[0]].is_variance) for key, at in table.parameters.items()}
        for name, value in draw.items():
            row = table.rows[positions[name]]
            assert row.free, name
            values[row.parameter] = value
        rows.append(fill_rows(table, values))
    variables = to_variables(table, np.array([rows]))
    fit = internals.fit_without_draws(model)
    fit["posterior"] = xr.Dataset(
        {name: (("chain", "draw", DIMENSIONS[name]), x) for name, x in variables.items()},
        {"chain": [0], "draw": range(len(rows)), **coordinates(table)},
    )
    return fit
