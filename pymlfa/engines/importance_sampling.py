"""Integrate the effects out of each outermost cluster's likelihood, by importance sampling.

A model expresses its clusters' effects in coordinates that are nearly standard normal given the
data, whatever the parameters. Under each posterior draw, the likelihood of a cluster is then the
mean, over standard normal points, of its joint density divided by the density of the points
(Merkle, Furr and Rabe-Hesketh, 2019). The points come in opposite pairs, and form a Latin
hypercube.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from pymlfa.engines.conditioner import ClusterDensity
from pymlfa.kernels.jit import Ints, Reals

# For each number of points, the Monte Carlo variance of the total log-likelihood that is small
# enough. Noise raises LOOIC by twice its variance, and more is accepted as the cost grows.
_ACCEPTED_VARIANCE = {2: 0.1, 4: 0.15, 8: 0.25, 16: 0.25, 32: 0.5, 64: 1.0, 128: np.inf}
# Large data sets stop at fewer points, so that no result takes much longer than the fit.
_MOST_CELLS_PER_DRAW, _ALWAYS_AFFORDABLE = 2_000_000, 16
_PILOT_DRAWS = 16
# A posterior that needs many points is far from normal, and may have a long tail. A quarter of
# the points then come from a wider normal (a defensive mixture; Hesterberg, 1995).
_FEWEST_FOR_MIXTURE, _WIDE_SD = 16, 1.5
# The coordinates of one batch of draws then take 8 MB.
_NUMBERS_PER_BATCH = 1_000_000


def summing_matrix(clusters: Ints, count: int) -> sparse.csr_array:
    """Return the units x `count` clusters that sum a value of each unit by its cluster."""
    units = np.arange(len(clusters))
    return sparse.csr_array((np.ones(len(units)), (units, clusters)), (len(units), count))


def add_by_cluster(totals: Reals, clusters: Ints, by_unit: Reals) -> None:
    """Add draws x units to the `totals`, which are draws x clusters, given each unit's cluster."""
    present, positions = np.unique(clusters, return_inverse=True)
    totals[:, present] += by_unit @ summing_matrix(positions, len(present))


@dataclass(frozen=True)
class ImportanceSampler:
    """Integrates a cluster density with a standard normal proposal, or a defensive mixture."""

    density: ClusterDensity
    points: int
    """For each posterior draw."""

    def log_likelihood(self, values: Reals, rng: np.random.Generator) -> Reals:
        """Estimate each cluster's marginal log-likelihood, as draws x clusters.

        Each posterior draw gets an independent importance sample.
        """
        numbers = self.points * max(self.density.coordinates_by_cluster.shape[0], 1)
        step = max(_NUMBERS_PER_BATCH // numbers, 1)
        batches = (values[start : start + step] for start in range(0, len(values), step))
        return np.concatenate([self._of_batch(batch, rng) for batch in batches])

    def _of_batch(self, values: Reals, rng: np.random.Generator) -> Reals:
        """Return log(mean(density / proposal)) over the points, as draws x clusters."""
        by_cluster = self.density.coordinates_by_cluster
        wide = self.points // 4 if self.points >= _FEWEST_FOR_MIXTURE else 0
        coordinates = np.concatenate(
            [
                _normal_points(len(values), self.points - wide, by_cluster.shape[0], rng),
                _normal_points(len(values), wide, by_cluster.shape[0], rng) * _WIDE_SD,
            ],
            axis=1,
        )
        squares = coordinates.reshape(len(values) * self.points, -1) ** 2 @ by_cluster
        log_proposal = -squares / 2
        if share := wide / self.points:
            log_wide = -squares / (2 * _WIDE_SD**2) - by_cluster.sum(axis=0) * np.log(_WIDE_SD)
            log_proposal = np.logaddexp(np.log(1 - share) + log_proposal, np.log(share) + log_wide)
        log_weights = self.density.log_density(values, coordinates, rng) - log_proposal
        by_draw = log_weights.reshape(len(values), self.points, -1)
        return special.logsumexp(by_draw, axis=1) - np.log(self.points)

    def variance(self, values: Reals, rng: np.random.Generator) -> float:
        """Estimate the Monte Carlo variance of the total, from two runs under the same draws."""
        gaps = self.log_likelihood(values, rng) - self.log_likelihood(values, rng)
        return float((gaps**2).sum(axis=1).mean() / 2)


def adequate_sampler(
    density: ClusterDensity, values: Reals, cells: int, rng: np.random.Generator
) -> tuple[ImportanceSampler, float]:
    """Double the points until the variance is small enough, and return that variance too.

    `cells` is the number of observed responses, which the cost of a point is proportional to.
    """
    affordable = max(_MOST_CELLS_PER_DRAW // cells, _ALWAYS_AFFORDABLE)
    pilot = values[:: -(-len(values) // _PILOT_DRAWS)]
    for points, accepted in _ACCEPTED_VARIANCE.items():
        sampler = ImportanceSampler(density, points)
        variance = sampler.variance(pilot, rng)
        if variance <= accepted or 2 * points > affordable:
            break
    return sampler, variance


def _normal_points(draws: int, points: int, dimensions: int, rng: np.random.Generator) -> Reals:
    """Draw antithetic standard normals, as draws x points x dimensions.

    Each dimension has one point in each of `points` strata of equal probability.
    """
    shape = (draws, points // 2, dimensions)
    strata = rng.permuted(np.broadcast_to(np.arange(points // 2)[:, None], shape), axis=1)
    half = special.ndtri((strata + 1 - rng.random(shape)) / points) * rng.choice([-1, 1], shape)
    return np.concatenate([half, -half], axis=1)
