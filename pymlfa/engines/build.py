"""Build the PyMC model of a parameter table and its data. Every factory ends here."""

from collections.abc import Mapping
from typing import Any

import pymc as pm

from pymlfa.data.dataset import Dataset
from pymlfa.engines.attachment import attach
from pymlfa.engines.base import Blueprint, Engine
from pymlfa.engines.kinds import choose_engine
from pymlfa.engines.op import observe_survey
from pymlfa.engines.printing import PrintingModel
from pymlfa.errors import UnsupportedError, collecting, warn
from pymlfa.parameterization.identification import NOT_IDENTIFIED
from pymlfa.parameterization.pivots import table_for_sampling
from pymlfa.parameterization.prior_graph import add_named_variables, add_priors
from pymlfa.parameterization.transformation import describe_priors
from pymlfa.spec.echelon import priors_after_rotation
from pymlfa.spec.table import Table
from pymlfa.structure.formulate import formulate
from pymlfa.structure.formulation import Formulation
from pymlfa.structure.rotation_cautions import too_many_factors


def build_model(
    table: Table, data: Dataset, marginalize: bool, options: Mapping[str, Any]
) -> pm.Model:
    """Return the model: the priors, the named parameters, and the responses from an engine.

    With `marginalize`, the responses are one variable whose density the engine computes. Without
    it, each latent variable is a PyMC variable. A fit records `options`, which name the factory.
    """
    engine = choose_engine(table, data, options.get("factory"))
    if table.survey and not marginalize:
        raise UnsupportedError(
            "A survey design needs the tuned likelihood, from which its intervals are computed. "
            "Leave marginalize=False out."
        )
    formulation = formulate(table, data)
    sampled, target = sampled_model_and_target(engine, formulation)
    parameterization = target.parameterization
    # model=None keeps it from nesting inside a model whose context happens to be open.
    with PrintingModel(model=None) as graph:
        values = add_priors(graph, parameterization)
        scales = add_named_variables(graph, parameterization, values)
        if joint := marginalize or not engine.has_explicit_graph:
            graph.add_coord("row", length=data.size)
            graph.add_coord("response", formulation.response_names)
            if table.survey:
                observe_survey(target, sampled, values)
            else:
                engine.add_responses(sampled, target, values)
        else:
            restored = parameterization.threshold_transform.restore(values)
            engine.add_explicit_responses(sampled, target, restored, scales)
    priors = priors_after_rotation(table, describe_priors(parameterization))
    blueprint = Blueprint(engine, formulation, sampled, target, marginalize, priors, options)
    return attach(graph, blueprint, joint)


def sampled_model_and_target(engine: Engine, model: Formulation) -> tuple[Formulation, Any]:
    """Return what is sampled, which is the model before any rotation, and the engine's target."""
    if not model.table.efa_blocks:
        return model, engine.target(model)
    sampled = formulate(table_for_sampling(model.table, model.data), model.data)
    with collecting() as warnings:
        target = engine.target(sampled)
    # Covariates can identify more factors than the items alone do, so the general check decides
    # whether to warn. A count of the factors then says why.
    cause = " ".join(too_many_factors(model.table))
    for warning in warnings:
        is_explained = cause and str(warning).startswith(NOT_IDENTIFIED)
        warn(cause if is_explained else str(warning), type(warning))  # type: ignore[arg-type]
    return sampled, target
