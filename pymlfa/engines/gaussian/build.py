"""The engine for Gaussian responses at one or two levels, whose paths are the same for all rows.

Each level's variables follow v = A v + G x + e with Cov(e) = Psi, and so have the mean T G x and
the covariance T Psi T', where T = inv(I - A). A row's responses are the sum of its within part and
its cluster's between part (Muthén, 1994).

The responses are then jointly normal. So the latent variables, cluster effects and missing cells
are integrated out in closed form. This is the full-information likelihood, and it needs only
sufficient statistics.
"""

import numpy as np
from pytensor.graph.basic import Constant

from pymlfa.data.dataset import Dataset
from pymlfa.data.moments import sample_moments
from pymlfa.engines.base import Engine
from pymlfa.engines.explicit.graph import add_explicit_responses
from pymlfa.engines.gaussian.conditioner import GaussianConditioner
from pymlfa.engines.gaussian.data_slots import pack_model
from pymlfa.engines.gaussian.target import GaussianTarget
from pymlfa.engines.op import KernelOp, observe_responses
from pymlfa.errors import UnsupportedError
from pymlfa.kernels.gaussian.posterior import likelihood_and_gradient
from pymlfa.parameterization.identification import check_identification
from pymlfa.parameterization.prior_graph import Scales, Tensor
from pymlfa.parameterization.space import ParameterSpace
from pymlfa.parameterization.starts import guess_values
from pymlfa.parameterization.thresholds import ThresholdTransform
from pymlfa.parameterization.transformation import parameterize
from pymlfa.spec.table import Table
from pymlfa.structure.formulation import Formulation


class GaussianEngine(Engine[Formulation, GaussianTarget]):
    """Samples the parameters alone, under the marginal likelihood of the responses."""

    kind = "latent"
    integrates_clusters = True
    conditioner = GaussianConditioner

    def supports(self, table: Table, data: Dataset) -> bool:
        linear = not (table.discrete or table.nominal or table.varying or table.general_features)
        return linear and len(data.clusters) <= 1

    def target(self, model: Formulation) -> GaussianTarget:
        table, moments = model.table, sample_moments(model.data)
        guess = guess_values(table, moments)
        check_identification(model, moments, guess)
        no_thresholds = ThresholdTransform(table, table)
        parameterization = parameterize(no_thresholds, model.data, moments, guess)
        packed = pack_model(model, parameterization, model.responses)
        return GaussianTarget(ParameterSpace(parameterization, packed), model)

    def add_responses(self, model: Formulation, target: GaussianTarget, values: Tensor) -> None:
        def logp(value: Tensor, values: Tensor) -> Tensor:
            if not isinstance(value, Constant):
                raise UnsupportedError(
                    "The marginal likelihood needs constant responses. Build a model for the new "
                    "data, or use marginalize=False."
                )
            packed = target.parameters.data
            if not np.array_equal(value.data, model.responses, equal_nan=True):
                packed = pack_model(model, target.parameterization, value.data)
            log_likelihood = KernelOp(likelihood_and_gradient)(values, *packed)[0]
            return log_likelihood + model.log_constant(value.data)

        observe_responses(model.responses, [values], logp, model.replicate)

    def add_explicit_responses(
        self, model: Formulation, target: GaussianTarget, values: Tensor, scales: Scales
    ) -> None:
        add_explicit_responses(model, target.parameterization, values, scales)
