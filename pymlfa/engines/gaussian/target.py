"""The posterior of the parameters, with every latent variable integrated out in closed form."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymlfa.engines.base import Target
from pymlfa.kernels.callbacks import Density
from pymlfa.kernels.gaussian.posterior import log_posterior
from pymlfa.kernels.jit import Reals


@dataclass(frozen=True)
class GaussianTarget(Target):
    """The packed arrays of its `parameters` hold the data's sufficient statistics too."""

    def prepared(self, by_kernel: bool) -> "GaussianTarget":
        self.values(self.start)
        self.density()
        return self

    def density(self) -> Density:
        return Density(log_posterior(), self.parameters.data, np.zeros(self.count))

    def review(self, variables: Mapping[str, Reals], refine: bool) -> tuple[dict[str, Any], None]:
        return {"likelihood_path": "statistics"}, None
