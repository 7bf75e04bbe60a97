"""The joint density of each cluster's responses and random effects, in near-normal coordinates.

Each row's log-likelihood is expanded to second order in its linear predictors, once, at the
posterior mean. Under any other parameters, that expansion and the prior give each cluster's random
effects a normal approximation N(m, LL'), and a point w stands for the effects m + Lw.

The density of w is p(the cluster's responses | effects) p(effects) det L. Importance sampling
integrates it to give the cluster's marginal likelihood.
"""

import itertools

import numpy as np

from pymlfa.engines.gibbs.layout import Layout
from pymlfa.engines.gibbs.likelihood import UnitLikelihood
from pymlfa.engines.importance_sampling import summing_matrix
from pymlfa.kernels.jit import Reals

# The step of the differences, in conditional sds: large beside the noise of the rows' integrals.
_STEP_IN_SDS = 0.25
# A cluster's observed Gaussian response enters as a measurement this many times as precise as its
# prior, which conditions on it whatever the pattern of missing ones.
_CERTAIN = 1e8


class GibbsClusterDensity:
    """A `ClusterDensity`. The cluster level's columns are the random effects, then its responses.

    `values` are a few posterior draws, and `effects` the posterior means of columns x clusters.
    """

    def __init__(self, layout: Layout, values: Reals, effects: Reals) -> None:
        self.layout = layout
        self.entering = layout.levels[0].effects
        """For each random effect, its column of the rows and its row of their design."""
        self.likelihoods = [UnitLikelihood(layout, level) for level in (0, 1)]
        count = effects.shape[1]
        clusters = np.arange(count).repeat(len(self.entering))
        self.coordinates_by_cluster = summing_matrix(clusters, count)
        pilot = np.broadcast_to(effects, (len(values), *effects.shape))
        self.nodes = self.likelihoods[0].enough_points(values, pilot, np.random.default_rng(0))
        coefficients, cuts, within, _ = layout.structure.parameters(values.mean(axis=0))
        means = layout.means(0, coefficients, effects)
        self.centre = means - self._cell_cuts(cuts)
        self.scores, self.information = self._expand_rows(means, cuts, within)
        columns, design = self.entering[:, 0], layout.levels[0].design[self.entering[:, 1]]
        by_row = self.information[np.ix_(columns, columns)] * design * design[:, None]
        sizes, axes = np.linalg.eigh(layout.by_cluster(by_row).T)
        self.precision_of_rows = axes * np.maximum(sizes, 0.0)[:, None] @ axes.mT

    def _cell_cuts(self, cuts: Reals) -> Reals:
        """Return the middle of each ordinal cell's finite cuts, and 0 elsewhere: columns x rows.

        A cell's likelihood depends mainly on its mean less that middle, so it is expanded in that.
        """
        rows = self.layout.levels[0]
        middles = np.zeros(rows.codes.shape)
        for column, first, count, _ in rows.ordinals.tolist():
            ends = np.clip(rows.codes[column] + np.arange(2)[:, None], 1, count - 1)
            middles[column] = cuts[first + ends].mean(axis=0)
        return middles

    def _expand_rows(self, means: Reals, cuts: Reals, within: Reals) -> tuple[Reals, Reals]:
        """Return each row's score and information for its means, by central differences.

        They are columns x rows, and columns x columns x rows.
        """
        steps = np.diag(_STEP_IN_SDS / np.sqrt(np.diag(np.linalg.inv(within))))
        sizes = np.diag(steps)

        def shifted(shift: Reals) -> Reals:
            # The same random numbers each time keep the differences smooth.
            rng = np.random.default_rng(0)
            return self.likelihoods[0].at(means + shift[:, None], within, cuts, self.nodes, rng)

        middle = shifted(np.zeros_like(sizes))
        up, down = (np.array([shifted(sign * step) for step in steps]) for sign in (1, -1))
        drops = 2 * middle - up - down
        information = np.eye(len(sizes))[..., None] * drops
        for a, b in itertools.combinations(range(len(sizes)), 2):
            both = 2 * middle - shifted(steps[a] + steps[b]) - shifted(-steps[a] - steps[b])
            information[a, b] = information[b, a] = (both - drops[a] - drops[b]) / 2
        return (up - down) / (2 * sizes[:, None]), information / np.outer(sizes, sizes)[..., None]

    def _approximation(
        self, coefficients: Reals, cuts: Reals, between: Reals
    ) -> tuple[Reals, Reals]:
        """Return m, clusters x effects, and L, clusters x effects x effects.

        They do not use the categorical responses that are observed once for each cluster.
        """
        layout, count, no_effects = self.layout, len(self.entering), np.zeros((0, 0))
        moved = layout.means(0, coefficients, no_effects) - self._cell_cuts(cuts) - self.centre
        scores = self.scores - np.einsum("abr,br->ar", self.information, moved)
        columns, design = self.entering[:, 0], layout.levels[0].design[self.entering[:, 1]]
        residuals = (layout.numbers[1] - layout.means(1, coefficients, no_effects)).T
        prior = np.linalg.inv(between)
        certainty = _CERTAIN * np.diag(prior) * ~np.isnan(residuals)
        precision = prior + certainty[:, None] * np.eye(len(prior))
        precision[:, :count, :count] += self.precision_of_rows
        score = certainty * np.nan_to_num(residuals)
        score[:, :count] = layout.by_cluster(scores[columns] * design).T
        covariance = np.linalg.inv(precision)[:, :count]
        return (covariance @ score[..., None])[..., 0], np.linalg.cholesky(covariance[..., :count])

    def log_density(self, values: Reals, coordinates: Reals, rng: np.random.Generator) -> Reals:
        layout, (rows, clusters), count = self.layout, self.likelihoods, len(self.entering)
        log_densities = []
        for draw, points in zip(values, coordinates, strict=True):
            coefficients, cuts, within, between = layout.structure.parameters(draw)
            modes, roots = self._approximation(coefficients, cuts, between)
            # The coordinates' own normal density is taken without its constant.
            log_jacobians = np.log(np.sqrt(2 * np.pi) * np.einsum("cii->ci", roots)).sum(axis=1)
            for point in points.reshape(len(points), len(modes), count, 1):
                effects = (modes + (roots @ point)[..., 0]).T
                row_means, means = (layout.means(k, coefficients, effects) for k in (0, 1))
                # The kernel takes the effects as observed 0s, so their means are the negatives.
                means[:count] -= effects
                log_densities.append(
                    layout.by_cluster(rows.at(row_means, within, cuts, self.nodes, rng))
                    + clusters.at(means, between, cuts, self.nodes, rng)
                    + log_jacobians
                )
        return np.array(log_densities)

    def at_posterior_mean(self, values: Reals) -> tuple["GibbsClusterDensity", Reals]:
        return self, values.mean(axis=0, keepdims=True)
