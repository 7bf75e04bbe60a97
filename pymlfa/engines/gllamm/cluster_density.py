"""The joint density of each outermost cluster's data and effects, in the sampler's coordinates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from pymlfa.engines.gllamm.engine import Engine
from pymlfa.engines.importance_sampling import add_by_cluster, summing_matrix
from pymlfa.kernels.gllamm.cluster_density import place_clusters
from pymlfa.kernels.jit import Ints, Reals

if TYPE_CHECKING:
    from pymlfa.engines.gllamm.formulation import GeneralizedModel

# More steps gave no smaller error for random loadings.
_CENTRING_STEPS = 2


@dataclass(frozen=True)
class GeneralizedClusterDensity:
    model: "GeneralizedModel"
    engine: Engine
    level: int
    """The outermost."""
    coefficients: list[Reals] | None = None
    """Each group's, in place of those that the values imply."""

    @cached_property
    def _outermost(self) -> Ints:
        """For each cluster of every level, in the order of the effects, the one around it."""
        data = self.model.data
        codes = data.clusters[self.level - 1].codes
        return np.concatenate([codes[data.units(key)] for key in self.model.cluster_columns])

    @property
    def _count(self) -> int:
        return self.model.data.clusters[self.level - 1].size

    @cached_property
    def coordinates_by_cluster(self) -> sparse.csr_array:
        layout, columns = self.engine.expanded_layout, self.model.cluster_columns
        outermost = np.empty(layout.cluster_latents, dtype=int)
        for placed in layout.of_clusters:
            segment = placed.segment
            clusters = columns[placed.group, segment.level][segment.members]
            outermost[placed.coordinates] = np.tile(self._outermost[clusters], segment.latents)
        return summing_matrix(outermost, self._count)

    @cached_property
    def _constants(self) -> Reals:
        model = self.model
        by_row = sum(model.constants(level) for level in range(model.top + 1))
        return np.bincount(model.data.clusters[self.level - 1].codes, by_row, self._count)

    def log_density(self, values: Reals, coordinates: Reals, rng: np.random.Generator) -> Reals:
        coordinates = coordinates + np.array([self._centre(draw) for draw in values])[:, None]
        values = values.repeat(coordinates.shape[1], axis=0)
        effects, of_clusters = self._place(values, coordinates.reshape(len(values), -1))
        total = of_clusters @ summing_matrix(self._outermost, self._count) + self._constants
        codes = self.model.data.clusters[self.level - 1].codes
        for piece in self.engine.rows([], False).pieces(values, effects, rng, self.coefficients):
            add_by_cluster(total, codes[piece.rows], piece.log_likelihood)
        return total

    def _centre(self, values: Reals) -> Reals:
        """Approximate the coordinates' conditional posterior mean, to centre the proposal there.

        Products of random effects can take it far from 0. The conditional precision is near the
        identity, so a Newton step is the gradient.
        """
        layout = self.engine.expanded_layout
        centre = np.zeros(layout.cluster_latents)
        for _ in range(_CENTRING_STEPS if self.model.table.varying else 0):
            gradient = np.nan_to_num(layout.averaged(values, centre)[1])
            centre += np.clip(gradient, -1, 1)
        return centre

    def _place(self, values: Reals, coordinates: Reals) -> tuple[Reals, Reals]:
        """Return the effects of all levels' clusters, and each cluster's own log density."""
        effects, log_densities = [], []
        for group, structure in enumerate(self.engine.structures):
            clusters = int(structure.first_clusters[-1])
            # The kernel has one more row, for the factors that pass nothing to the rows.
            effects.append(np.zeros((len(values), len(self.model.effect_names) + 1, clusters)))
            log_densities.append(np.zeros((len(values), clusters)))
            place_clusters(
                values,
                coordinates,
                *self.engine.expanded_layout.data,
                structure.block_slot,
                self.coefficients[group] if self.coefficients else np.zeros((0, 0)),
                effects[-1],
                log_densities[-1],
            )
        return np.concatenate(effects, axis=2)[:, :-1], np.concatenate(log_densities, axis=1)

    def at_posterior_mean(self, values: Reals) -> tuple["GeneralizedClusterDensity", Reals]:
        centre, coefficients = self.model.posterior_centre(values)
        return replace(self, coefficients=coefficients), centre
