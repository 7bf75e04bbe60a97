"""Build a model with discrete responses, several classifications or varying paths."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymlfa.data.dataset import Dataset
from pymlfa.data.moments import sample_moments
from pymlfa.engines.attachment import attach
from pymlfa.engines.base import Blueprint
from pymlfa.engines.gllamm.explicit import add_explicit_group
from pymlfa.engines.gllamm.formulation import GeneralizedModel
from pymlfa.engines.gllamm.layout import arrange
from pymlfa.engines.gllamm.marginal import add_kernel_responses
from pymlfa.engines.gllamm.target import GeneralizedTarget
from pymlfa.engines.gllamm.varying_formulation import VaryingModel
from pymlfa.kernels.pack import pack
from pymlfa.parameterization.identification import check_identification, generic_values
from pymlfa.parameterization.latent_scales import latent_scales, note_empty_categories
from pymlfa.parameterization.packing import prior_slots
from pymlfa.parameterization.prior_graph import add_named_variables, add_priors
from pymlfa.parameterization.starts import guess_values
from pymlfa.parameterization.target import LatentTarget
from pymlfa.parameterization.transformation import describe_priors, parameterize
from pymlfa.spec.table import Table


def build_model(
    table: Table, data: Dataset, marginalize: bool, options: Mapping[str, Any]
) -> pm.Model:
    model = (VaryingModel if table.varying else GeneralizedModel)(table, data)
    threshold_transform, scores = latent_scales(table, data)
    moments = sample_moments(scores)
    guess = guess_values(threshold_transform.working, moments)
    plan = parameterize(threshold_transform, scores, moments, guess)
    generic = plan.factor_scaling.to_working(generic_values(threshold_transform.working, guess))
    generic[table.varying] = plan.start[table.varying]
    arrangement = arrange(model, plan.blocks, threshold_transform, generic, prior_slots(plan))
    check_identification(model, moments, guess)
    note_empty_categories(table, data)
    sds = {node[2]: sd for node, sd in guess.sd.items() if node[1]} | moments.sd
    target = GeneralizedTarget(
        LatentTarget(plan, pack(arrangement.base)),
        arrangement.first_layout(),
        np.array([sds[name] for name in model.effect_names]),
    )
    with pm.Model(model=None) as graph:
        values = add_priors(graph, plan)
        constants = add_named_variables(graph, plan, values)
        if marginalize:
            graph.add_coord("row", length=data.size)
            graph.add_coord("response", model.response_names)
            add_kernel_responses(model, target, values)
        else:
            for structure in arrangement.structures:
                add_explicit_group(graph, structure, plan, values, constants)
    return attach(graph, Blueprint(model, target, marginalize, describe_priors(plan), options))
