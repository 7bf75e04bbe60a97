"""From a table and its data to a PyMC model."""

from collections.abc import Mapping
from typing import Any

import pymc as pm

from pymlfa.data.dataset import Dataset
from pymlfa.data.moments import sample_moments
from pymlfa.engines.attachment import attach
from pymlfa.engines.base import Blueprint
from pymlfa.engines.gaussian.data_slots import pack_model
from pymlfa.engines.gaussian.explicit import add_explicit_responses
from pymlfa.engines.gaussian.formulation import LatentModel
from pymlfa.engines.gaussian.marginal import add_marginal_responses
from pymlfa.parameterization.identification import check_identification
from pymlfa.parameterization.prior_graph import add_named_variables, add_priors
from pymlfa.parameterization.starts import guess_values
from pymlfa.parameterization.target import LatentTarget
from pymlfa.parameterization.thresholds import ThresholdTransform
from pymlfa.parameterization.transformation import describe_priors, parameterize
from pymlfa.spec.table import Table


def build_model(
    table: Table, data: Dataset, marginalize: bool, options: Mapping[str, Any]
) -> pm.Model:
    model = LatentModel(table, data)
    moments = sample_moments(data)
    guess = guess_values(table, moments)
    check_identification(model, moments, guess)
    plan = parameterize(ThresholdTransform(table, table), data, moments, guess)
    target = LatentTarget(plan, pack_model(model, plan, model.responses))
    # model=None keeps it from nesting inside a model whose context happens to be open.
    with pm.Model(model=None) as graph:
        values = add_priors(graph, plan)
        constants = add_named_variables(graph, plan, values)
        if marginalize:
            graph.add_coord("row", length=data.size)
            graph.add_coord("response", model.response_names)
            add_marginal_responses(model, plan, target.data, values)
        else:
            add_explicit_responses(graph, model, plan, values, constants)
    return attach(graph, Blueprint(model, target, marginalize, describe_priors(plan), options))
