"""The saved format of an imputation model's fit.

It has no parameter table, and keeps no parameters. Its groups are:

- `posterior`: `statistics` of the completed data, and the `imputed_means`, in every draw;
- `imputed`: the `values` of the missing cells in some draws, as numbers or categories' codes;
- `model`: the options, what each statistic is about, and how each column is read and completed;
- `data`, as in any fit.

Every name is spelled out here, so a class or a field may be renamed without changing a file.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymlfa.data.classifications import Classification, read_clusters, read_groups
from pymlfa.errors import FitError
from pymlfa.families.base import Family
from pymlfa.families.nominal import Nominal
from pymlfa.imputation.limits import Limits
from pymlfa.imputation.model.chain import Chain
from pymlfa.imputation.model.columns import Rules
from pymlfa.imputation.model.derived import Formula
from pymlfa.imputation.model.description import describe_columns
from pymlfa.imputation.model.skip_rules import SkipRule
from pymlfa.imputation.model.specification import Specification
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.results.frames import store_frames
from pymlfa.results.record import IMPUTATION_KIND
from pymlfa.results.schema import FORMAT_ATTRIBUTE, FORMAT_VERSION
from pymlfa.version import __version__


def as_fit(
    specification: Specification, chains: Sequence[Chain], warm_up: int, attributes: dict[str, Any]
) -> xr.DataTree:
    """Return the fit of the sweeps that all chains have made after `warm_up`."""
    length, cells = min(map(len, chains)), chains[0].cells
    kept = [x for x in chains[0].kept if x > warm_up and all(x in chain.kept for chain in chains)]
    statistics = chains[0].compute_statistics.described
    by_draw = {"chain": range(len(chains)), "draw": range(length - warm_up)}
    names = {"statistic": [x.name for x in statistics]}
    posterior = xr.Dataset(
        {
            "statistics": (
                ("chain", "draw", "statistic"),
                [x.statistics[warm_up:length] for x in chains],
            ),
            "imputed_means": (
                ("chain", "draw", "column"),
                [x.imputed_means[warm_up:length] for x in chains],
            ),
        },
        by_draw | names | {"column": list(cells)},
    )
    is_imputed = [np.isnan(specification.values[name][rows]) for name, rows in cells.items()]
    imputed = xr.Dataset(
        {
            "values": (
                ("chain", "kept", "cell"),
                np.array([[x.kept[k] for k in kept] for x in chains]),
            ),
            "row": ("cell", np.concatenate([np.empty(0, np.intp), *cells.values()])),
            "is_imputed": ("cell", np.concatenate([np.empty(0, bool), *is_imputed])),
        },
        {"chain": by_draw["chain"], "kept": np.array(kept) - warm_up - 1},
    )
    model = xr.Dataset(
        {
            "about": ("statistic", [x.column for x in statistics]),
            "standard_error": ("statistic", [x.standard_error for x in statistics]),
        },
        names,
        attrs={
            "kind": IMPUTATION_KIND,
            "options": specification.options.as_json(),
            "structure": json.dumps(_encode_structure(specification, cells)),
        },
    )
    # These steps cannot diverge. The variable is there for code that reads any fit.
    diverging = np.zeros((len(chains), length - warm_up), bool)
    root = {FORMAT_ATTRIBUTE: FORMAT_VERSION, "pymlfa_version": __version__}
    return xr.DataTree.from_dict(
        {
            "/": xr.Dataset(attrs=root),
            "posterior": posterior,
            "sample_stats": xr.Dataset(
                {"diverging": (("chain", "draw"), diverging)}, by_draw, attributes
            ),
            "imputed": imputed,
            "model": model,
            "data": store_frames(
                specification.frame[list(specification.values)], specification.frame
            ),
        }
    )


def _encode_structure(specification: Specification, cells: dict[str, Ints]) -> dict[str, Any]:
    columns = {}
    for name in specification.values:
        distribution, coding = specification.distributions[name], specification.codings.get(name)
        limits, level = distribution.limits, specification.levels[name]
        columns[name] = {
            "cells": len(cells.get(name, ())),
            "cluster": specification.units(level).name if level else None,
            "kind": distribution.kind,
            "codes": distribution.codes,
            "limits": [str(x) for x in (limits.lower, limits.upper, limits.step)],
            "coding": coding and [coding.categories, coding.codes],
        }
    rules = specification.rules
    return {
        "columns": columns,
        "group": specification.options.group,
        "with_own_trials": [specification.analysis.response]
        if isinstance(specification.options.trials, str)
        else [],
        "skips": {name: [x.filter, x.codes, str(x.otherwise)] for name, x in rules.skips.items()},
        "formulas": {name: x.text for name, x in rules.formulas.items()},
        "description": describe_columns(specification).to_dict("index"),
    }


@dataclass(frozen=True)
class StoredColumn:
    """A column that the model read, with its cells that the data lack."""

    kind: str
    codes: tuple[float, ...]
    limits: Limits
    coding: Family | None
    cluster: str | None
    rows: Ints
    is_imputed: np.ndarray
    """False for a cell that follows from the data, such as a cluster's value in another row."""
    values: Reals
    """Kept draws x cells, with the chains joined."""


@dataclass(frozen=True)
class StoredFit:
    """The parts of a fit."""

    columns: dict[str, StoredColumn]
    rules: Rules
    group: str | None
    with_own_trials: list[str]
    """A binomial response whose upper limit differs by row."""
    description: pd.DataFrame
    kept: int
    """The number of draws whose imputed values it holds."""

    @classmethod
    def of(cls, fit: xr.DataTree) -> "StoredFit":
        try:
            return cls._decode(
                json.loads(fit["model"].attrs["structure"]), fit["imputed"].to_dataset()
            )
        except (KeyError, TypeError, ValueError) as error:
            raise FitError(
                f"This fit of an imputation model is damaged or lacks a part: {error}"
            ) from None

    @classmethod
    def _decode(cls, structure: dict[str, Any], imputed: xr.Dataset) -> "StoredFit":
        values = imputed["values"].transpose("chain", "kept", "cell").values
        values, columns, end = np.concatenate(list(values)), {}, 0
        for name, x in structure["columns"].items():
            cells, end = slice(end, end + x["cells"]), end + x["cells"]
            columns[name] = StoredColumn(
                kind=x["kind"],
                codes=tuple(x["codes"]),
                limits=Limits(*map(float, x["limits"])),
                coding=x["coding"]
                and Nominal("probit", tuple(x["coding"][0]), tuple(x["coding"][1])),
                cluster=x["cluster"],
                rows=imputed["row"].values[cells],
                is_imputed=imputed["is_imputed"].values[cells].astype(bool),
                values=values[:, cells],
            )
        if end != values.shape[1]:
            raise ValueError("it has other cells than its columns list")
        rules = Rules(
            {
                name: SkipRule(x, tuple(codes), float(y))
                for name, (x, codes, y) in structure["skips"].items()
            },
            {name: Formula(text) for name, text in structure["formulas"].items()},
        )
        description = pd.DataFrame.from_dict(structure["description"], orient="index").rename_axis(
            "column"
        )
        return cls(
            columns,
            rules,
            structure["group"],
            structure["with_own_trials"],
            description,
            len(values),
        )

    def groups(self, frame: pd.DataFrame) -> Classification | None:
        return None if self.group is None else read_groups(frame, self.group)

    def unit_of_row(self, name: str, frame: pd.DataFrame) -> Ints:
        """Return each row's cluster for a cluster-level column, and for any other its position."""
        if name not in self.columns or (cluster := self.columns[name].cluster) is None:
            return np.arange(len(frame))
        return read_clusters(frame, cluster, self.groups(frame)).codes
