"""The log-likelihood of each row or cluster of mixed responses, given the random effects.

A unit, a row or a cluster, has a vector of jointly normal variables, its columns. A Gaussian
response gives a column's value, here called a number. A categorical response says that its latent
normals lie in a region. So the likelihood is

    p(numbers) P(latent normals in their region | numbers).

The probability comes from the simulator of Geweke, Hajivassiliou and Keane (GHK, in
`kernels.gibbs.likelihood`), on randomly shifted Sobol points.
"""

import functools
from collections.abc import Iterator

import numpy as np
from scipy.stats import qmc

from pymlfa.engines.gibbs.layout import Layout
from pymlfa.errors import warn
from pymlfa.kernels.gibbs import likelihood as kernel
from pymlfa.kernels.gibbs.records import MISSING
from pymlfa.kernels.jit import Reals

# The numbers of points to try. Sobol's sequence is balanced at powers of 2.
_POINTS = (8, 16, 32, 64, 128, 256, 512, 1024)
# The most variance that the integration may give the log-likelihood: in all, and for each row.
_HIGHEST_VARIANCE, _HIGHEST_ROW_VARIANCE = 0.5, 5e-4
_PILOT_DRAWS = 4


@functools.cache
def _sobol_nodes(dimensions: int, points: int) -> Reals:
    """Return the first points of Sobol's sequence, as dimensions x points."""
    return np.ascontiguousarray(qmc.Sobol(dimensions, scramble=False).random(points).T)


class UnitLikelihood:
    """The log-likelihood of one level's units.

    A cluster's random effects count as observed numbers, which are 0. The kernel takes the units
    sorted by which columns they observe, so that neighbours share a Cholesky factor.
    """

    def __init__(self, layout: Layout, level: int = 0) -> None:
        self.layout, units = layout, layout.levels[level]
        codes = units.codes.astype(np.int64)
        if level:
            codes[: len(layout.structure.effects)] = 0
        # The ranks order a unit's columns: numbers first, a chosen category's utility before its
        # response's others, and missing columns last.
        kinds, ranks = np.full(codes.shape, kernel.NUMBER), np.zeros(codes.shape)
        for column, first, _, _ in units.ordinals.tolist():
            kinds[column], ranks[column] = first + codes[column], 1 + column
        for first, count in units.nominals.tolist():
            chosen, span = codes[first] == np.arange(count)[:, None], slice(first, first + count)
            others = np.where(codes[first] == count, kernel.BELOW_ZERO, kernel.BELOW_CHOSEN)
            kinds[span] = np.where(chosen, kernel.CHOSEN, others)
            ranks[span] = 1 + first - chosen / 2
        ranks[codes == MISSING] = np.inf
        counts = np.array([(ranks == 0).sum(axis=0), np.isfinite(ranks).sum(axis=0)])
        orders = np.argsort(ranks, axis=0, kind="stable")
        kinds = np.take_along_axis(kinds, orders, axis=0)
        orders[np.arange(len(orders))[:, None] >= counts[1]] = -1
        self.sorted = np.lexsort(orders)
        self.arrays = [
            np.ascontiguousarray(array.T[self.sorted]) for array in (orders, kinds, counts)
        ]
        self.dimensions = max(int((counts[1] - counts[0]).max()), 1)
        self.numbers = np.nan_to_num(layout.numbers[level])

    def at(
        self, means: Reals, covariance: Reals, cuts: Reals, points: int, rng: np.random.Generator
    ) -> Reals:
        """Return each unit's log-likelihood, integrated on so many `points`.

        `means` is columns x units, `covariance` columns x columns, and `cuts` holds the thresholds.
        """
        nodes, count = _sobol_nodes(self.dimensions, points), len(self.sorted)
        shifts, in_order = rng.random((count, self.dimensions)), np.empty(count)
        means = np.take(means - self.numbers, self.sorted, axis=1)
        kernel.row_likelihoods(*self.arrays, means, covariance, cuts, nodes, shifts, in_order)
        log_likelihood = np.empty(count)
        log_likelihood[self.sorted] = in_order
        return log_likelihood

    def compute(
        self, values: Reals, effects: np.ndarray, points: int, rng: np.random.Generator
    ) -> Reals:
        """Return the rows' log-likelihoods, draws x rows.

        `values` is draws x table rows, and `effects` draws x the clusters' columns x clusters.
        """
        log_likelihood = np.empty((len(values), len(self.sorted)))
        for out, draw, draw_effects in zip(log_likelihood, values, effects, strict=True):
            coefficients, cuts, within, _ = self.layout.structure.parameters(draw)
            means = self.layout.means(0, coefficients, draw_effects)
            out[:] = self.at(means, within, cuts, points, rng)
        return log_likelihood

    def enough_points(self, values: Reals, effects: np.ndarray, rng: np.random.Generator) -> int:
        """Return the fewest points with which two random shifts agree, under the first draws.

        The log of an unbiased estimate is too low by about half its variance.
        """
        pilot, rows = (values[:_PILOT_DRAWS], effects[:_PILOT_DRAWS]), self.layout.data.size
        for points in _POINTS:
            gaps = self.compute(*pilot, points, rng) - self.compute(*pilot, points, rng)
            variance = (gaps**2).mean() / 2
            if variance <= min(_HIGHEST_ROW_VARIANCE, max(_HIGHEST_VARIANCE / rows, 1e-5)):
                return points
        if variance * rows > 1:
            warn(
                "The rows have too many categorical responses to integrate precisely. The "
                f"information criteria may be too high by about {variance * rows:.0f}."
            )
        return _POINTS[-1]


def pieces(layout: Layout, size: int) -> Iterator[Layout]:
    """Split a layout into layouts of about `size` rows. A cluster is never divided."""
    rows, edges = layout.units[0], layout.bounds if layout.top else np.arange(layout.bounds[1] + 1)
    ends = np.unique(edges[np.searchsorted(edges, np.arange(size, len(rows), size))])
    for piece_rows in np.split(rows, ends[ends < len(rows)]):
        yield Layout(layout.structure, piece_rows)
