"""Build the PyMC model of a parameter table and its data. Every factory ends here."""

from collections.abc import Mapping
from typing import Any

import pymc as pm

from pymlfa.data.dataset import Dataset
from pymlfa.engines.attachment import attach
from pymlfa.engines.base import Blueprint
from pymlfa.engines.kinds import choose_engine
from pymlfa.engines.printing import PrintingModel
from pymlfa.parameterization.prior_graph import add_named_variables, add_priors
from pymlfa.parameterization.transformation import describe_priors
from pymlfa.spec.table import Table
from pymlfa.structure.formulate import formulate


def build_model(
    table: Table, data: Dataset, marginalize: bool, options: Mapping[str, Any]
) -> pm.Model:
    """Return the model: the priors, the named parameters, and the responses from an engine.

    With `marginalize`, the responses are one variable whose density the engine computes. Without
    it, each latent variable is a PyMC variable. A fit records `options`, which name the factory.
    """
    engine = choose_engine(table, data, options.get("factory"))
    formulation = formulate(table, data)
    target = engine.target(formulation)
    parameterization = target.parameterization
    # model=None keeps it from nesting inside a model whose context happens to be open.
    with PrintingModel(model=None) as graph:
        values = add_priors(graph, parameterization)
        scales = add_named_variables(graph, parameterization, values)
        if joint := marginalize or not engine.has_explicit_graph:
            graph.add_coord("row", length=data.size)
            graph.add_coord("response", formulation.response_names)
            engine.add_responses(formulation, target, values)
        else:
            restored = parameterization.threshold_transform.restore(values)
            engine.add_explicit_responses(formulation, target, restored, scales)
    priors = describe_priors(parameterization)
    blueprint = Blueprint(engine, formulation, target, marginalize, priors, options)
    return attach(graph, blueprint, joint)
