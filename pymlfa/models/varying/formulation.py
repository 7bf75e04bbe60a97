"""What varying paths change in the generalised model's answers."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.models.generalized.effects import cluster_columns
from pymlfa.models.generalized.formulation import GeneralizedModel
from pymlfa.models.latent.implied import in_chunks
from pymlfa.models.varying.mirrors import find_mirrors
from pymlfa.models.varying.variances import Decomposition
from pymlfa.spec.table import BlockKey


class VaryingModel(GeneralizedModel):
    kind: ClassVar[str] = "varying"

    def _decomposed(
        self, group: int, values: Reals, compute: Callable[[Decomposition], list]
    ) -> Reals:
        """Draws x the quantities that `compute` lists."""

        def of_chunk(own: Reals) -> Reals:
            found = compute(Decomposition(self, group, own))
            return np.column_stack([np.broadcast_to(x, len(own)) for x in found])

        return in_chunks(max(self.blocks.values(), key=lambda block: block.width), values, of_chunk)

    def _at_level(self, key: BlockKey, values: Reals, names: list[str]) -> Reals:
        return self._decomposed(
            key[0], values, lambda own: [own.at_level(own.variables[x], key[1]) for x in names]
        )

    def variances(self, key: BlockKey, values: Reals) -> Reals:
        found, block = super().variances(key, values), self.blocks[key]
        if not key[1]:
            names, chance = [*block.observed, *block.latent], self.count_variances(key, values)
            found[:, : block.size] = self._at_level(key, values, names) + chance[:, : block.size]
        return found

    def shares(self, key: BlockKey, values: Reals) -> dict[str, Reals]:
        """A level also has a share in the rows' variables through its coefficients."""
        found, within = super().shares(key, values), self.blocks[key[0], 0]
        if not key[1]:
            return found
        names = within.observed + [x for x in within.latent if x not in found]
        shares = dict(zip(names, self._at_level(key, values, names).T, strict=True))
        return found | {name: own for name, own in shares.items() if name in found or own.any()}

    def composite(
        self, key: BlockKey, values: Reals, factor: str, keys: dict[str, float]
    ) -> tuple[Reals, Reals]:
        if key[1]:
            return super().composite(key, values, factor, keys)
        found = self._decomposed(key[0], values, lambda own: list(own.composite(factor, keys)))
        return found[:, 0], found[:, 1]

    def _left_out_means(self, key: BlockKey, values: Reals, names: list[str]) -> Reals:
        return np.zeros((len(values), self.designs[key].shape[1], len(names)))

    def _mean_effects(self, values: Reals, effects: np.ndarray) -> Reals:
        """A cluster's mirror images would cancel, so its draws first get the same signs."""
        found = super()._mean_effects(values, effects)
        for key, columns in cluster_columns(self).items():
            names = self.table.carried(key)
            at = np.ix_(self.columns(names), columns)
            means = (self.designs[key] @ self._prior_means(key, values, names)).mT
            totals = means + effects[:, at[0], at[1]]
            mirrors = [[names.index(x) for x in own] for own in find_mirrors(self.table, key)]
            for own in mirrors:
                alone = [k for k in own if sum(k in other for other in mirrors) == 1]
                agreement = (totals[:, alone] * totals[:1, alone]).sum(axis=1, keepdims=True)
                totals[:, own] *= np.where(agreement < 0, -1.0, 1.0)
            centre = self._prior_means(key, values.mean(axis=0, keepdims=True), names)[0]
            found[0][at] = totals.mean(axis=0) - (self.designs[key] @ centre).T
        return found

    def _centre(self, values: Reals) -> tuple[Reals, None]:
        """The effects are on the factors' own scales, so those stay."""
        return values.mean(axis=0, keepdims=True), None
