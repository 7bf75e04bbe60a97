"""The groups that make a fit describe itself: `model` and `data`."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from pymlfa.data.classifications import read_clusters, read_groups
from pymlfa.data.dataset import read_dataset
from pymlfa.errors import Error, FitError
from pymlfa.kernels.jit import Reals
from pymlfa.models.kinds import KINDS
from pymlfa.models.named import DIMENSIONS, coordinates, derived_draws, rows_by_variable, to_values
from pymlfa.models.protocol import Blueprint, Formulation
from pymlfa.results.frames import decode_frame, store_frames
from pymlfa.spec.expressions import names, parse_expression
from pymlfa.spec.program import Definition
from pymlfa.spec.regression import Regression
from pymlfa.spec.responses import Discrete
from pymlfa.spec.table import Row, Table
from pymlfa.version import __version__

FORMAT_VERSION = 3
FORMAT_ATTRIBUTE = "pymlfa_format"

_PLAIN_FIELDS = (
    "lhs", "op", "rhs", "group", "level", "label", "value", "lower", "upper", "rule", "written",
)  # fmt: skip


def describe(blueprint: Blueprint) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """Return the groups and the root's attributes."""
    formulation = blueprint.formulation
    table, data = formulation.table, formulation.data
    columns = {name: [getattr(row, name) for row in table.rows] for name in _PLAIN_FIELDS} | {
        "equals": [row.parameter or "" for row in table.rows],
        "terms": [json.dumps(row.terms) for row in table.rows],
        "start": [np.nan if row.start is None else row.start for row in table.rows],
        "prior_scale": [row.prior_scale for row in table.rows],
        "random": [row.random for row in table.rows],
        "product": [json.dumps(row.product) for row in table.rows],
        "user_prior": [row.prior for row in table.rows],
        "prior": [prior for prior, _ in blueprint.priors],
        "prior_on": [subject for _, subject in blueprint.priors],
    }
    structure = {
        "levels": table.levels,
        "groups": table.groups,
        "latents": sorted(table.latents),
        "definitions": [(definition.name, definition.text) for definition in table.definitions],
        "discrete": {name: asdict(response) for name, response in table.discrete.items()},
        "nominal": {name: asdict(response) for name, response in table.nominal.items()},
        "regression": table.regression and asdict(table.regression),
    }
    model = xr.Dataset(
        {name: ("parameter", np.array(values)) for name, values in columns.items()},
        coords={"parameter": table.names},
        attrs={
            "kind": formulation.kind,
            "structure": json.dumps(structure),
            "options": json.dumps({**blueprint.options, "marginalize": blueprint.marginalized}),
        },
    )
    reading = {
        "sources": data.sources,
        "group": data.groups and data.groups.name,
    }
    frame = store_frames(data.frame, data.whole).assign_attrs(reading=json.dumps(reading))
    return {"model": model, "data": frame}, {
        FORMAT_ATTRIBUTE: FORMAT_VERSION,
        "pymlfa_version": __version__,
    }


def check_fit(fit: object, what: str = "This") -> xr.DataTree:
    if not isinstance(fit, xr.DataTree):
        raise FitError(
            f"Expected the fit that pymlfa.sample returns, and got {type(fit).__name__}."
        )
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


def read_table(fit: xr.DataTree) -> Table:
    model = check_fit(fit)["model"]
    columns = {name: variable.values.tolist() for name, variable in model.data_vars.items()}
    structure = json.loads(model.attrs["structure"])
    # Format 1 had no hierarchical priors or discrete responses, and format 2 no varying paths.
    added = {"prior_scale": "", "random": "", "product": "[]"}
    columns = {name: [blank] * model.sizes["parameter"] for name, blank in added.items()} | columns
    discrete, nominal = (
        {name: Discrete.from_json(fields) for name, fields in structure.get(kind, {}).items()}
        for kind in ("discrete", "nominal")
    )
    rows = [
        Row(
            **{name: columns[name][k] for name in _PLAIN_FIELDS},
            parameter=columns["equals"][k] or None,
            terms=tuple((key, weight) for key, weight in json.loads(columns["terms"][k])),
            start=None if np.isnan(columns["start"][k]) else columns["start"][k],
            prior=columns["user_prior"][k],
            prior_scale=columns["prior_scale"][k],
            random=columns["random"][k],
            product=tuple(json.loads(columns["product"][k])),
        )
        for k in range(model.sizes["parameter"])
    ]
    definitions = [
        Definition(name, text, parse_expression(text)) for name, text in structure["definitions"]
    ]
    for definition in definitions:
        list(names(definition.expression))  # Refuses any function that is not ours.
    return Table(
        tuple(rows),
        frozenset((group, level, name) for group, level, name in structure["latents"]),
        tuple(structure["levels"]),
        tuple(structure["groups"]),
        tuple(definitions),
        discrete,
        nominal,
        Regression.from_json(own) if (own := structure.get("regression")) else None,
    )


def restore(fit: xr.DataTree) -> Formulation:
    """Rebuild the model's description from the fit alone."""
    table = read_table(fit)
    kind = fit["model"].attrs["kind"]
    if kind not in KINDS:
        raise FitError(f"This fit holds a {kind!r} model, from a later pymlfa. Upgrade pymlfa.")
    reading = json.loads(fit["data"].attrs["reading"])
    frame = decode_frame(fit["data"].dataset["frame"].values)
    groups = None if reading["group"] is None else read_groups(frame, reading["group"])
    clusters = [read_clusters(frame, name, groups) for name in table.levels[1:]]
    sources = {name: tuple(map(tuple, parts)) for name, parts in reading["sources"].items()}
    return KINDS[kind](table, read_dataset(frame, table, sources, clusters, groups))


def read_values(fit: xr.DataTree, table: Table) -> Reals:
    """Chains x draws x table rows."""
    coords: Mapping[str, list[str]] = coordinates(table)
    variables = {}
    for name in rows_by_variable(table):
        dimension = DIMENSIONS[name]
        try:
            draws = fit["posterior"][name].transpose("chain", "draw", dimension)
            variables[name] = draws.sel({dimension: coords[dimension]}).values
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
        table = restore(fit).table
        derived_draws(table, read_values(fit, table)[:1, :1])
    except FitError:
        raise
    except (Error, KeyError, IndexError, TypeError, ValueError, OSError) as error:
        raise FitError(f"{what} is damaged: {error}") from error
