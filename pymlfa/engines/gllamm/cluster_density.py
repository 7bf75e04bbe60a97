"""The joint density of each outermost cluster's data and effects, in the sampler's coordinates.

Those coordinates are nearly standard normal given the data. `engines.importance_sampling`
integrates over them, which gives each cluster's marginal likelihood.
"""

import copy

import numpy as np

from pymlfa.engines.gllamm.fitted import FittedModel, log_constants
from pymlfa.engines.importance_sampling import add_by_cluster, summing_matrix
from pymlfa.kernels.gllamm.cluster_density import place_clusters
from pymlfa.kernels.jit import Reals

# More steps gave no smaller error for random loadings.
_CENTRING_STEPS = 2


class GllammClusterDensity:
    """A `ClusterDensity`, for the clusters of the outermost `level`."""

    def __init__(self, fitted: FittedModel, level: int) -> None:
        self.fitted, self.layout, model = fitted, fitted.expanded_layout, fitted.model
        self.coefficients: list[Reals] | None = None
        """Each group's, in place of those that the values imply."""
        self.codes, count = (
            model.data.clusters[level - 1].codes,
            model.data.clusters[level - 1].size,
        )
        # The outermost cluster around each cluster of every level, and around each coordinate.
        around = np.concatenate([self.codes[model.data.units(x)] for x in model.cluster_columns])
        around_coordinates = np.empty(self.layout.cluster_latents, dtype=int)
        for placed in self.layout.of_clusters:
            segment = placed.segment
            clusters = model.cluster_columns[placed.group, segment.level][segment.members]
            around_coordinates[placed.coordinates] = np.tile(around[clusters], segment.latents)
        self.clusters_by_cluster = summing_matrix(around, count)
        self.coordinates_by_cluster = summing_matrix(around_coordinates, count)
        by_row = sum(log_constants(model, k) for k in range(model.top + 1))
        self.constants = np.bincount(self.codes, by_row, count)
        shape = (len(fitted.checked), self.layout.cluster_latents)
        pilot = self._place(fitted.checked, np.random.default_rng(0).standard_normal(shape))[0]
        self.rows = fitted.integrating_rows(fitted.checked, pilot)

    def log_density(self, values: Reals, coordinates: Reals, rng: np.random.Generator) -> Reals:
        coordinates = coordinates + np.array([self._centre(draw) for draw in values])[:, None]
        values = values.repeat(coordinates.shape[1], axis=0)
        effects, of_clusters = self._place(values, coordinates.reshape(len(values), -1))
        total = of_clusters @ self.clusters_by_cluster + self.constants
        for piece in self.rows.pieces(values, effects, rng, self.coefficients):
            add_by_cluster(total, self.codes[piece.rows], piece.log_likelihood)
        return total

    def _centre(self, values: Reals) -> Reals:
        """Approximate the coordinates' conditional posterior mean, to centre the proposal there.

        Products of random effects can take it far from 0. The conditional precision is near the
        identity, so a Newton step is the gradient.
        """
        centre = np.zeros(self.layout.cluster_latents)
        if self.fitted.model.table.varying:
            for _ in range(_CENTRING_STEPS):
                gradient = np.nan_to_num(self.layout.averaged(values, centre)[1])
                centre += np.clip(gradient, -1, 1)
        return centre

    def _place(self, values: Reals, coordinates: Reals) -> tuple[Reals, Reals]:
        """Return draws x effects x clusters, and the clusters' log densities without their rows."""
        effects, log_densities = [], []
        # The kernel has one more effect, for the factors that pass nothing to the rows.
        count = len(self.fitted.model.effect_names) + 1
        for group, structure in enumerate(self.fitted.arrangement.structures):
            clusters = int(structure.first_clusters[-1])
            effects.append(np.zeros((len(values), count, clusters)))
            log_densities.append(np.zeros((len(values), clusters)))
            place_clusters(
                values,
                coordinates,
                *self.layout.data,
                structure.block_slot,
                self.coefficients[group] if self.coefficients else np.zeros((0, 0)),
                effects[-1],
                log_densities[-1],
            )
        return np.concatenate(effects, axis=2)[:, :-1], np.concatenate(log_densities, axis=1)

    def at_posterior_mean(self, values: Reals) -> tuple["GllammClusterDensity", Reals]:
        density = copy.copy(self)
        centre, density.coefficients = self.fitted.centre(values)
        return density, centre
