"""Say what an imputation model does with the data, for its user."""

import itertools

import numpy as np
import pandas as pd

from pymlfa.imputation.model.response import COX, LATENT_NORMAL
from pymlfa.imputation.model.specification import Specification

_REGRESSIONS = {
    COX: "Cox",
    "bernoulli": "logistic",
    "binomial": "binomial logistic",
    "poisson": "Poisson",
    "negative_binomial": "negative binomial",
}


def describe_model(specification: Specification) -> list[str]:
    """Return a line each for the data, the clusters, the groups, the weights and the analysis."""
    rows, columns = specification.frame.shape
    lines = [f"An imputation model for {rows:,} rows and {columns} columns."]
    lines += [f"Clusters: {x.size:,} of {x.name}." for x in specification.clusters]
    for inner, outer in itertools.combinations(specification.clusters, 2):
        relation = "nested in" if inner.nested_in(outer) else "crossed with"
        lines.append(f"{inner.name} is {relation} {outer.name}.")
    if groups := specification.groups:
        lines.append(f"Each of the {groups.size} groups of {groups.name} has a model of its own.")
    if weights := specification.options.weights:
        lines.append(f"The regressions vary with the weights {weights}.")
    if response := specification.response:
        kind = (
            ""
            if response.likelihood == LATENT_NORMAL
            else f" ({_REGRESSIONS[response.likelihood]} regression)"
        )
        lines.append(f"Compatible with {specification.analysis.text}{kind}.")
    return lines


def describe_columns(specification: Specification) -> pd.DataFrame:
    """Return each column's number of missing cells, its role, and how it is imputed."""
    frame, rules = specification.frame, specification.rules
    rows, known = {}, rules.applied(specification.values)
    for name in dict.fromkeys([*frame.columns, *rules.formulas]):
        row = {
            "missing": int(frame[name].isna().sum())
            if name in frame
            else int(np.isnan(known[name]).sum())
        }
        rows[name] = row | {"role": "", "distribution": "", "values": ""}
        if name in specification.unmodelled:
            rows[name] |= {"role": "left as it is", "values": specification.unmodelled[name]}
        elif name in rules.formulas:
            rows[name] |= {"role": "derived", "values": rules.formulas[name].text}
        else:
            rows[name]["role"] = specification.role(name)
            rows[name] |= (
                {} if name in specification.conditioning else _how_modelled(specification, name)
            )
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("column")


def _how_modelled(specification: Specification, name: str) -> dict[str, str]:
    distribution, response = specification.distributions[name], specification.response
    family, values = distribution.name, distribution.possible_values
    if response and name in specification.analysis.responses:
        family = _REGRESSIONS.get(response.likelihood, family)
    if name in specification.matched:
        values = "those of matched donors"
    if level := specification.levels[name]:
        values += f"; one for each {specification.units(level).name}"
    if rule := specification.rules.skips.get(name):
        values += f"; asked by {rule.filter}"
    return {"distribution": family, "values": values}
