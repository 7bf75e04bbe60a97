"""The posterior of the parameters, with every latent variable integrated out in closed form."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymlfa.engines.base import Target
from pymlfa.engines.gaussian.conditioning import condition_group, level_moments
from pymlfa.engines.importance_sampling import add_by_cluster
from pymlfa.kernels.callbacks import Density
from pymlfa.kernels.gaussian.posterior import log_posterior
from pymlfa.kernels.jit import Reals
from pymlfa.structure.observations import Observations


@dataclass(frozen=True)
class GaussianTarget(Target):
    """The packed arrays of its `parameters` hold the data's sufficient statistics too."""

    model: Observations

    def prepared(self, by_kernel: bool) -> "GaussianTarget":
        self.values(self.start)
        self.density()
        return self

    def density(self) -> Density:
        return Density(log_posterior(), self.parameters.data, np.zeros(self.count))

    def psu_log_likelihoods(self, values: Reals, latents: Reals) -> Reals:
        model, survey = self.model, self.model.data.survey
        assert survey is not None
        totals = np.zeros((len(values), survey.psu_count))
        for group in range(len(model.table.groups)):
            outermost = np.arange(model.data.size)[model.data.units((group, model.top))]
            within = survey.conditional_weights[0][model.members[group, 0]] if model.top else None
            blocks = (self.parameterization.blocks[group, k] for k in range(model.top + 1))
            moments = [level_moments(block, values, []) for block in blocks]
            for piece in condition_group(model, group, model.responses, moments, weights=within):
                rows = outermost[piece.units[model.top]]
                weighted = piece.log_likelihood * survey.conditional_weights[-1][rows]
                add_by_cluster(totals, survey.psus[rows], weighted)
        return totals

    def review(self, variables: Mapping[str, Reals], refine: bool) -> tuple[dict[str, Any], None]:
        return {"likelihood_path": "statistics"}, None
