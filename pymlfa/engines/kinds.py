"""The kinds of model, by the name under which a fit records them."""

from collections.abc import Callable

from pymlfa.data.dataset import Dataset
from pymlfa.engines.base import Formulation
from pymlfa.engines.gaussian.formulation import LatentModel
from pymlfa.engines.gibbs.formulation import MixedModel
from pymlfa.engines.gllamm.formulation import GeneralizedModel
from pymlfa.engines.gllamm.varying_formulation import VaryingModel
from pymlfa.engines.measurement.formulation import MeasurementModel
from pymlfa.spec.table import Table

KINDS: dict[str, Callable[[Table, Dataset], Formulation]] = {
    model.kind: model
    for model in (LatentModel, GeneralizedModel, VaryingModel, MixedModel, MeasurementModel)
}


def with_cluster_effects(model: Formulation) -> Formulation:
    """Return the same model in a form whose likelihood is conditional on its clusters' effects."""
    return model if model.likelihood == "conditional" else GeneralizedModel(model.table, model.data)
