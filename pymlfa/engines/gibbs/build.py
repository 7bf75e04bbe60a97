"""From a mixed-response table and its data to a PyMC model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymlfa.data.dataset import Dataset
from pymlfa.data.moments import sample_moments
from pymlfa.engines.attachment import attach
from pymlfa.engines.base import Blueprint
from pymlfa.engines.gibbs.formulation import MixedModel
from pymlfa.engines.gibbs.graph import add_responses
from pymlfa.engines.gibbs.target import MixedTarget
from pymlfa.errors import IdentificationWarning, listing, warn
from pymlfa.parameterization.latent_scales import latent_scales, note_empty_categories
from pymlfa.parameterization.prior_graph import add_named_variables, add_priors
from pymlfa.parameterization.starts import guess_values
from pymlfa.parameterization.transformation import describe_priors, parameterize
from pymlfa.spec.table import Table


def build_model(
    table: Table, data: Dataset, marginalize: bool, options: Mapping[str, Any]
) -> pm.Model:
    model = MixedModel(table, data)
    _note_unidentified(model)
    note_empty_categories(table, data)
    threshold_transform, scores = latent_scales(table, data)
    moments = sample_moments(scores)
    plan = parameterize(
        threshold_transform, scores, moments, guess_values(threshold_transform.working, moments)
    )
    with pm.Model(model=None) as graph:
        values = add_priors(graph, plan)
        add_named_variables(graph, plan, values)
        graph.add_coord("row", length=data.size)
        graph.add_coord("response", model.response_names)
        add_responses(model, threshold_transform.restore(values))
    target = MixedTarget(model, plan, moments)
    return attach(graph, Blueprint(model, target, marginalize, describe_priors(plan), options))


def _note_unidentified(model: MixedModel) -> None:
    """Covariances of responses that are never seen together, and slopes that others stand for."""
    table, together = model.table, model.together(0)
    at = {name: k for k, name in enumerate(model.group_responses(0))}
    unknown = [
        row
        for row in table.rows
        if row.is_covariance and row.free and row.lhs in at and row.rhs in at
        if not together[row.level][at[row.lhs], at[row.rhs]]
    ]
    for name in at:
        slopes = [row for row in table.rows if row.op == "~" and row.lhs == name]
        if not slopes:
            continue
        design = model.data.matrix([row.rhs for row in slopes], (0, 0))
        seen = design[~np.isnan(model.data.values[name])] / design.std(axis=0)
        sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(seen.T, bias=True)))
        involved = (axes[:, sizes < 1e-10] ** 2).sum(axis=1) > 1e-8
        unknown += [row for row, own in zip(slopes, involved, strict=True) if own]
    if names := [table.name(row) for row in unknown if not row.prior]:
        warn(
            f"The data cannot determine {listing(names)}: the responses are never observed "
            "together, or the predictors are collinear where the response is observed. Estimates "
            "and imputations then rest on the priors. Drop a column, or give informative priors.",
            IdentificationWarning,
        )
