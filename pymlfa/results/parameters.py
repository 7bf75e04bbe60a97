"""Show a model's parameter table and priors as a frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymlfa.engines.attachment import blueprint_of
from pymlfa.results.record import restore
from pymlfa.spec.table import Row
from pymlfa.structure.formulation import Formulation


def parameters(model: pm.Model | xr.DataTree) -> pd.DataFrame:
    """List a model's parameters and their priors, before any sampling.

    Parameters
    ----------
    model : pymc.Model or xarray.DataTree
        A model from a factory, or its fit.

    Returns
    -------
    pandas.DataFrame
        A row for each parameter and definition, indexed as in `summary`. After ``level``,
        ``group``, ``lhs``, ``op``, ``rhs``, ``label`` and ``free`` come:

        - ``value``: the fixed value, or NaN;
        - ``equals``: the earlier row, the sum of rows or the expression that this one equals;
        - ``lower``, ``upper``: its bounds;
        - ``prior``, ``prior_on``: the distribution, and the quantity that has it;
        - ``random``: the name in ``rv()``, where the row is a random coefficient's mean;
        - ``rule``: ``user``, or the default rule that added, fixed or freed the row.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> model = mlfa.cfa("verbal =~ x4 + x5 + x6", mlfa.datasets.holzinger_swineford(), std_lv=True)
    >>> mlfa.parameters(model).loc[["verbal =~ x4", "verbal ~~ verbal"], ["free", "prior", "rule"]]
                       free             prior    rule
    verbal =~ x4       True  normal(0, 1.453)    user
    verbal ~~ verbal  False                    std_lv
    """
    if isinstance(model, xr.DataTree):
        formulation = restore(model)
        priors = list(
            zip(
                *(model["model"].dataset[x].values.tolist() for x in ("prior", "prior_on")),
                strict=True,
            )
        )
    else:
        blueprint = blueprint_of(model)
        formulation, priors = blueprint.formulation, blueprint.priors
    table = formulation.table
    first = {key: table.names[rows[0]] for key, rows in table.parameters.items()}

    def equals(row: Row, name: str) -> str:
        if row.parameter is not None:
            return "" if first[row.parameter] == name else first[row.parameter]
        terms = [f"{weight:g}*({first[key]})" for key, weight in row.terms]
        if terms and row.value:
            terms.insert(0, f"{row.value:g}")
        return row.expression or " + ".join(terms)

    def column(values: Sequence[Any], for_definitions: Any) -> list[Any]:
        return [*values, *[for_definitions] * len(table.definitions)]

    return identifying_columns(formulation).assign(
        value=column([row.value if row.fixed else np.nan for row in table.rows], np.nan),
        equals=column([equals(*pair) for pair in zip(table.rows, table.names, strict=True)], ""),
        lower=column([row.lower for row in table.rows], -np.inf),
        upper=column([row.upper for row in table.rows], np.inf),
        prior=column([prior for prior, _ in priors], ""),
        prior_on=column([subject for _, subject in priors], ""),
        random=column([row.random for row in table.rows], ""),
        rule=column([row.rule for row in table.rows], "user"),
    )


def identifying_columns(formulation: Formulation) -> pd.DataFrame:
    """Return the columns that `parameters` and `summary` share, for rows and then definitions."""
    table, groups = formulation.table, formulation.data.groups
    labels = [""] if groups is None else groups.labels.tolist()
    records = [
        (table.levels[row.level], labels[row.group], *row.key, row.label, not row.fixed)
        for row in table.rows
    ]
    records += [("", "", d.name, ":=", d.text, d.name, False) for d in table.definitions]
    return pd.DataFrame(
        records,
        index=[*table.names, *(definition.name for definition in table.definitions)],
        columns=["level", "group", "lhs", "op", "rhs", "label", "free"],
    )
