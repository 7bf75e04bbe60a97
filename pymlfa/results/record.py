"""Write and read the `model` and `data` groups, with which a fit describes itself.

They hold the parameter table and the data, so every function on a fit needs only the fit. `schema`
defines their format.
"""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymlfa.data.classifications import read_clusters, read_groups
from pymlfa.data.dataset import read_dataset
from pymlfa.data.membership import with_memberships
from pymlfa.data.occasions import with_occasions
from pymlfa.data.survey import read_survey
from pymlfa.engines.base import Blueprint, Engine
from pymlfa.engines.kinds import KINDS
from pymlfa.errors import Error, FitError
from pymlfa.kernels.jit import Reals
from pymlfa.results.frames import decode_frame, restore_whole, store_frames
from pymlfa.results.schema import (
    FORMAT_ATTRIBUTE,
    FORMAT_VERSION,
    decode_reading,
    decode_table,
    encode_columns,
    encode_reading,
    encode_structure,
)
from pymlfa.spec.table import Table
from pymlfa.structure.formulate import formulate
from pymlfa.structure.formulation import Formulation
from pymlfa.structure.posterior_variables import (
    DIMENSIONS,
    coordinates,
    derived_draws,
    rows_by_variable,
    to_values,
)
from pymlfa.version import __version__

IMPUTATION_KIND = "imputation"
"""The kind of a fit of `imputation_model`, which has no table; see `imputation.stored`."""
POOLED_ATTRIBUTE = "imputations"
"""In the `model` group of a fit from `pool_fits`: the number of fits that it mixes."""


def describe(blueprint: Blueprint) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """Return a model's `model` and `data` groups, and the attributes of the fit's root."""
    formulation = blueprint.formulation
    table, data = formulation.table, formulation.data
    columns = encode_columns(table, blueprint.priors)
    model = xr.Dataset(
        {name: ("parameter", np.array(values)) for name, values in columns.items()},
        coords={"parameter": table.names},
        attrs={
            "kind": blueprint.engine.kind,
            "structure": encode_structure(table),
            "options": json.dumps({**blueprint.options, "marginalize": blueprint.marginalized}),
        },
    )
    frame = store_frames(data.frame, data.whole).assign_attrs(reading=encode_reading(data))
    return {"model": model, "data": frame}, {
        FORMAT_ATTRIBUTE: FORMAT_VERSION,
        "pymlfa_version": __version__,
    }


def check_fit(fit: object, what: str = "This") -> xr.DataTree:
    """Return `fit` if it is a fit in a format that this version reads. Messages call it `what`."""
    if not isinstance(fit, xr.DataTree):
        kind = "a model" if hasattr(fit, "free_RVs") else type(fit).__name__
        hint = " Pass their attribute fit." if kind == "Imputations" else ""
        raise FitError(f"Expected the fit that pymlfa.sample returns, and got {kind}.{hint}")
    version = fit.attrs.get(FORMAT_ATTRIBUTE)
    if not isinstance(version, int | np.integer) or not {"posterior", "model", "data"} <= set(
        fit.children
    ):
        raise FitError(
            f"{what} is not a pymlfa fit: it lacks the parameter table, the data or the draws. "
            "Fits come from pymlfa.sample; for the output of pm.sample use ArviZ."
        )
    if version > FORMAT_VERSION:
        raise FitError(
            f"{what} has format {version}, from a later pymlfa; this one reads up to "
            f"{FORMAT_VERSION}. Upgrade pymlfa."
        )
    return fit


def is_of_imputation_model(fit: xr.DataTree) -> bool:
    return bool(check_fit(fit)["model"].attrs.get("kind") == IMPUTATION_KIND)


def read_table(fit: xr.DataTree) -> Table:
    if is_of_imputation_model(fit):
        raise FitError(
            "A fit of imputation_model keeps completed data, and no parameters. It serves impute, "
            "tipping_point, summary, plot_imputed_means and save. To run longer, sample the model "
            "again. For estimates, analyse the imputations and pool them."
        )
    model = fit["model"]
    columns = {str(name): variable.values.tolist() for name, variable in model.data_vars.items()}
    return decode_table(columns, model.attrs["structure"])


def read_engine(fit: xr.DataTree) -> Engine:
    """Return the engine that sampled the fit."""
    kind = check_fit(fit)["model"].attrs["kind"]
    if kind not in KINDS:
        raise FitError(f"This fit holds a {kind!r} model, from a later pymlfa. Upgrade pymlfa.")
    return KINDS[kind]


def restore(fit: xr.DataTree) -> Formulation:
    """Rebuild the model's description from the fit alone."""
    table = read_table(fit)
    read_engine(fit)  # Refuses a kind of model that this version does not know.
    sources, group = decode_reading(fit["data"].attrs["reading"])
    frame = decode_frame(fit["data"].dataset["frame"].values)
    groups = None if group is None else read_groups(frame, group)
    clusters = [read_clusters(frame, name, groups) for name in table.levels[1:]]
    data = with_memberships(table, read_dataset(frame, table, sources, clusters, groups))
    survey = read_survey(frame, table.survey, clusters, groups) if table.survey else None
    return formulate(table, with_occasions(table, replace(data, survey=survey)))


def read_values(fit: xr.DataTree, table: Table) -> Reals:
    """Return the fit's draws of the whole parameter table, as (chains, draws, table rows)."""
    coords: Mapping[str, list[str]] = coordinates(table)
    variables, posterior = {}, fit["posterior"].to_dataset()
    for name in rows_by_variable(table):
        dimension = DIMENSIONS[name]
        try:
            draws = posterior[name].transpose("chain", "draw", dimension)
            if draws[dimension].values.tolist() != coords[dimension]:
                draws = draws.sel({dimension: coords[dimension]})
            variables[name] = draws.values
        except (KeyError, ValueError):
            raise FitError(
                f"The fit's posterior lacks {name!r}, or part of it. Keep every variable and the "
                "chain and draw dimensions when you select from a fit."
            ) from None
    values = to_values(table, variables)
    if not values.size:
        raise FitError("The fit has no draws.")
    return values


def verify(fit: xr.DataTree, what: str) -> None:
    """Read every part of a fit once, so that damage shows when it is loaded."""
    check_fit(fit, what)
    try:
        if is_of_imputation_model(fit):
            restore_whole(fit["data"].to_dataset())
            json.loads(fit["model"].attrs["structure"])
            fit["imputed"]["values"].transpose("chain", "kept", "cell")
            return
        table = restore(fit).table
        derived_draws(table, read_values(fit, table)[:1, :1])
    except FitError:
        raise
    except (Error, KeyError, IndexError, TypeError, ValueError, OSError) as error:
        raise FitError(f"{what} is damaged: {error}") from error
