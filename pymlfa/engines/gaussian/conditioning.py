"""Condition a Gaussian model with one or two levels on its data, under many draws at once.

This gives each cluster's log-likelihood, or each row's if there is one level, and the conditional
moments of any "targets", such as factors or missing responses. For a target t and observed
responses y,

    E(t | y) = E(t) + Cov(t, y) inv(Var y) (y - E(y)),
    Var(t | y) = Var(t) - Cov(t, y) inv(Var y) Cov(y, t).

A block is one level of one group, and its units are that level's rows or clusters. To bound the
memory, a group is handled in pieces of whole clusters. The kernel takes `LANES` draws at a time,
one in each lane of a vector register.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymlfa.kernels.gaussian.conditional import condition
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.kernels.simd.vectors import LANES
from pymlfa.numerics.row_reduction import distinct_patterns
from pymlfa.structure.blocks import Block
from pymlfa.structure.implied import conditional_moments, in_chunks
from pymlfa.structure.observations import Observations
from pymlfa.structure.simulation import (
    Draw,
    draw_blocks,
    sum_over_levels,
)

# 16 MB for the largest array of a piece.
_CELLS_PER_PIECE = 2_000_000


@dataclass(frozen=True)
class LevelMoments:
    """The moments of a block's responses and of some targets, with draws on the first axis."""

    coefficients: Reals
    """Of the responses on the design."""
    covariance: Reals
    """Of the responses, given the design."""
    cross: Reals
    """The covariances of the targets with the responses."""
    target_coefficients: Reals
    target_variances: Reals

    def averaged(self) -> "LevelMoments":
        """Return the mean over the draws, as a single draw."""
        return LevelMoments(*(x.mean(axis=0, keepdims=True) for x in vars(self).values()))

    def centred(self) -> "LevelMoments":
        """Return the same covariances with all means at 0."""
        return replace(
            self,
            coefficients=np.zeros_like(self.coefficients),
            target_coefficients=np.zeros_like(self.target_coefficients),
        )

    def independent(self) -> "LevelMoments":
        """Return the same moments with uncorrelated responses."""
        return replace(self, covariance=self.covariance * np.eye(self.covariance.shape[1]))


@dataclass(frozen=True)
class Conditioned:
    """The results for one piece of a group. Arrays are draws x units, and then targets."""

    units: tuple[Ints, Ints]
    """Its rows and its clusters, as positions in the group."""
    log_likelihood: Reals
    """Of each cluster, or of each row if there is one level."""
    means: tuple[Reals, Reals]
    """Of the rows' targets and of the clusters', like `variances`."""
    variances: tuple[Reals, Reals]


def level_moments(block: Block, values: Reals, targets: list[int]) -> LevelMoments:
    """Compute a block's moments from draws x the table's rows.

    A target is a position among the block's variables, or -1 for one with no part at this level.
    """
    count, chosen = len(block.observed), [*range(len(block.observed)), *targets]

    def compute(draws: Reals) -> Reals:
        coefficients, covariance = conditional_moments(block, draws)
        variances = np.einsum("dii->di", covariance)[..., None]
        side_by_side = np.concatenate([covariance[..., :count], variances, coefficients], axis=-1)
        return side_by_side[:, chosen]

    moments = in_chunks(block, values, compute)
    moments[:, np.array(chosen) < 0] = 0.0
    of_responses, of_targets = moments[:, :count], moments[:, count:]
    return LevelMoments(
        of_responses[..., count + 1 :],
        of_responses[..., :count],
        of_targets[..., :count],
        of_targets[..., count + 1 :],
        of_targets[..., count],
    )


def group_moments(
    observations: Observations, group: int, values: Reals, *targets: list[int]
) -> list[LevelMoments]:
    """Compute each level's moments. `targets` has a list for each of the lowest levels."""
    wanted = [*targets, [], []]
    return [
        level_moments(observations.blocks[group, k], values, wanted[k])
        for k in range(observations.top + 1)
    ]


def condition_group(
    observations: Observations,
    group: int,
    responses: Reals,
    moments: list[LevelMoments],
    shares: list[int] | None = None,
    weights: Reals | None = None,
) -> Iterator[Conditioned]:
    """Yield the log-likelihoods and the targets' conditional moments, piece by piece.

    `responses` is rows x all responses, with NaN where one is missing. `shares` gives, for each
    target of the rows, the position of the response whose cluster-level part is added to it, or -1.
    With `weights`, each of the group's rows has its density raised to that power.
    """
    draws, targets = len(moments[0].covariance), [level.cross.shape[1] for level in moments]
    by_level = [observations.select(responses, (group, level)) for level in range(len(moments))]
    designs = [observations.designs[group, level] for level in range(len(moments))]
    lanes = [tuple(map(_to_lanes, (m.coefficients, m.covariance, m.cross))) for m in moments]
    padded = len(lanes[0][0]) * LANES
    share_array = np.array(shares or [-1] * targets[0], dtype=np.int64)
    cells_per_row = max(padded * (1 + 2 * max(targets)), LANES * by_level[0].shape[1] ** 2)
    for rows, clusters, bounds in _pieces(
        observations, group, max(_CELLS_PER_PIECE // cells_per_row, 1)
    ):
        mask = ~np.isnan(by_level[0][rows])
        patterns, pattern_of = distinct_patterns(mask)
        by_row = (
            _floats(by_level[0][rows]),
            _floats(designs[0][rows]),
            pattern_of,
            _floats(patterns),
            np.ones(len(rows)) if weights is None else weights[rows],
        )
        by_cluster = (np.zeros((1, 0)), np.zeros((1, 0)), bounds, np.zeros((1, 0)))
        if observations.top:
            above = by_level[1][clusters]
            known = np.column_stack([np.logical_or.reduceat(mask, bounds[:-1]), ~np.isnan(above)])
            by_cluster = (_floats(above), _floats(designs[1][clusters]), bounds, _floats(known))
        log_likelihood = np.zeros((len(clusters if observations.top else rows), padded))
        units = (rows, clusters)
        outputs = [
            np.zeros((2 * len(u) * count, padded))
            for u, count in zip(units, (targets[0], targets[-1]), strict=True)
        ]
        condition(by_row, by_cluster, lanes[0], lanes[-1], share_array, log_likelihood, *outputs)
        means, variances = [], []
        for level, (output, moment) in enumerate(zip(outputs, moments, strict=False)):
            by_unit = output.reshape(2, len(units[level]), targets[level], padded)[..., :draws]
            # The draws stay the last axis in memory, which makes the sums over them quick.
            coefficients = moment.target_coefficients.transpose(2, 1, 0)
            by_unit[0] += np.tensordot(designs[level][units[level]], coefficients, 1)
            by_unit[1] += moment.target_variances.T
            means.append(by_unit[0].transpose(2, 0, 1))
            variances.append(np.maximum(by_unit[1], 0.0, out=by_unit[1]).transpose(2, 0, 1))
        yield Conditioned(
            units, log_likelihood.T[:draws], (means[0], means[-1]), (variances[0], variances[-1])
        )


def draw_given_data(observations: Observations, values: Reals, rng: np.random.Generator) -> Draw:
    """Draw every block's variables given the responses y, by Matheron's rule.

    If (v*, y*) is a draw from the model, v* + Cov(v, y) inv(Var y) (y - y*) is one of v given y.
    """
    draw = draw_blocks(observations, observations.blocks, values, rng)
    error = observations.responses - sum_over_levels(observations, draw)
    for group in range(len(observations.table.groups)):
        blocks = [observations.blocks[group, level] for level in range(observations.top + 1)]
        moments = [level_moments(b, values[None], list(range(b.size))).centred() for b in blocks]
        for piece in condition_group(observations, group, error, moments):
            for level, block in enumerate(blocks):
                draw[block.key][piece.units[level]] += piece.means[level][0]
    return draw


def _floats(array: np.ndarray) -> Reals:
    """Return a copy as the kernel takes it: contiguous floats, with 0 for NaN."""
    result = np.array(array, dtype=np.float64, order="C")
    result[np.isnan(result)] = 0.0
    return result


def _to_lanes(matrices: Reals) -> Reals:
    """Rearrange draws x rows x columns as batches x rows x (columns * LANES).

    The last draw is repeated to fill the last batch.
    """
    batches, (_, rows, columns) = -(-len(matrices) // LANES), matrices.shape
    filled = matrices[np.minimum(np.arange(batches * LANES), len(matrices) - 1)]
    by_lane = filled.reshape(batches, LANES, rows, columns).transpose(0, 2, 3, 1)
    return np.ascontiguousarray(by_lane).reshape(batches, rows, columns * LANES)


def _pieces(observations: Observations, group: int, size: int) -> Iterator[tuple[Ints, Ints, Ints]]:
    """Yield about `size` rows at a time, their clusters, and the bounds of each cluster's rows.

    A cluster is never divided. Without clusters the rows go by pattern, whose work they then share.
    """
    count = len(observations.designs[group, 0])
    if not observations.top:
        observed = ~np.isnan(observations.select(observations.responses, (group, 0)))
        order = np.argsort(distinct_patterns(observed)[1], kind="stable")
        for start in range(0, count, size):
            rows = order[start : start + size]
            yield rows, rows[:0], np.array([0, len(rows)])
        return
    codes = observations.cluster_codes[group, 1]
    order, edges = np.argsort(codes, kind="stable"), np.r_[0, np.cumsum(np.bincount(codes))]
    first = 0
    while edges[first] < count:
        last = max(int(np.searchsorted(edges, edges[first] + size, side="right")) - 1, first + 1)
        yield (
            order[edges[first] : edges[last]],
            np.arange(first, last),
            edges[first : last + 1] - edges[first],
        )
        first = last
