"""What varying paths change in the generalised model's answers."""

from typing import ClassVar

import numpy as np

from pymlfa.engines.gllamm.formulation import GeneralizedModel
from pymlfa.engines.gllamm.sign_flips import find_sign_flips
from pymlfa.kernels.jit import Reals
from pymlfa.spec.table import BlockKey
from pymlfa.structure.plug_in import plug_in_values


class VaryingModel(GeneralizedModel):
    kind: ClassVar[str] = "varying"

    def _left_out_means(self, key: BlockKey, values: Reals, names: list[str]) -> Reals:
        return np.zeros((len(values), self.designs[key].shape[1], len(names)))

    def _mean_effects(self, values: Reals, effects: np.ndarray) -> Reals:
        """A cluster's mirror images would cancel, so its draws first get the same signs."""
        found, plug_in = super()._mean_effects(values, effects), plug_in_values(self, values)
        for key, columns in self.cluster_columns.items():
            names = self.table.carried(key)
            at = np.ix_(self.columns(names), columns)
            means = (self.designs[key] @ self._prior_means(key, values, names)).mT
            totals = means + effects[:, at[0], at[1]]
            sign_flips = [[names.index(x) for x in own] for own in find_sign_flips(self.table, key)]
            for own in sign_flips:
                alone = [k for k in own if sum(k in other for other in sign_flips) == 1]
                agreement = (totals[:, alone] * totals[:1, alone]).sum(axis=1, keepdims=True)
                totals[:, own] *= np.where(agreement < 0, -1.0, 1.0)
            centre = self._prior_means(key, plug_in, names)[0]
            found[0][at] = totals.mean(axis=0) - (self.designs[key] @ centre).T
        return found

    def posterior_centre(self, values: Reals) -> tuple[Reals, None]:
        """The effects are on the factors' own scales, so those stay."""
        return plug_in_values(self, values), None
