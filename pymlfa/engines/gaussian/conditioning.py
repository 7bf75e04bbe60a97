"""Pointwise likelihoods, and the distribution of what is not observed, a few units at a time."""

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

_CELLS_PER_PIECE = 2_000_000


@dataclass(frozen=True)
class LevelMoments:
    """Of one block's responses and of some targets, with the draws on the first axis."""

    coefficients: Reals
    covariance: Reals
    cross: Reals
    target_coefficients: Reals
    target_variances: Reals

    def averaged(self) -> "LevelMoments":
        return LevelMoments(*(x.mean(axis=0, keepdims=True) for x in vars(self).values()))

    def centred(self) -> "LevelMoments":
        return replace(
            self,
            coefficients=0 * self.coefficients,
            target_coefficients=0 * self.target_coefficients,
        )

    def independent(self) -> "LevelMoments":
        return replace(self, covariance=self.covariance * np.eye(self.covariance.shape[1]))


@dataclass(frozen=True)
class Conditioned:
    """One piece of a group. Arrays are draws x units, and then targets."""

    units: tuple[Ints, Ints]
    """Its rows and its clusters, as positions in the group."""
    log_likelihood: Reals
    means: tuple[Reals, Reals]
    variances: tuple[Reals, Reals]


def level_moments(block: Block, values: Reals, targets: list[int]) -> LevelMoments:
    """A target is a position in v, or -1 for a variable that has no part at this level."""
    count, chosen = len(block.observed), [*range(len(block.observed)), *targets]

    def compute(own: Reals) -> Reals:
        coefficients, covariance = conditional_moments(block, own)
        variances = np.einsum("dii->di", covariance)[..., None]
        return np.concatenate([covariance[..., :count], variances, coefficients], axis=-1)[
            :, chosen
        ]

    both = in_chunks(block, values, compute)
    both[:, np.array(chosen) < 0] = 0.0
    own, others = both[:, :count], both[:, count:]
    return LevelMoments(
        own[..., count + 1 :],
        own[..., :count],
        others[..., :count],
        others[..., count + 1 :],
        others[..., count],
    )


def group_moments(
    seen: Observations, group: int, values: Reals, *targets: list[int]
) -> list[LevelMoments]:
    """`targets` go level by level from the rows, and the levels left out have none."""
    wanted = [*targets, [], []]
    return [level_moments(seen.blocks[group, k], values, wanted[k]) for k in range(seen.top + 1)]


def condition_group(
    seen: Observations,
    group: int,
    responses: Reals,
    moments: list[LevelMoments],
    shares: list[int] | None = None,
) -> Iterator[Conditioned]:
    """`shares` names, for each row target, the response whose cluster effect it includes."""
    draws, targets = len(moments[0].covariance), [level.cross.shape[1] for level in moments]
    own = [seen.select(responses, (group, level)) for level in range(len(moments))]
    designs = [seen.designs[group, level] for level in range(len(moments))]
    lanes = [tuple(map(_to_lanes, (m.coefficients, m.covariance, m.cross))) for m in moments]
    padded = len(lanes[0][0]) * LANES
    share_array = np.array(shares or [-1] * targets[0], dtype=np.int64)
    cells_per_row = max(padded * (1 + 2 * max(targets)), LANES * own[0].shape[1] ** 2)
    for rows, clusters, bounds in _pieces(seen, group, max(_CELLS_PER_PIECE // cells_per_row, 1)):
        mask = ~np.isnan(own[0][rows])
        patterns, pattern_of = distinct_patterns(mask)
        by_row = (_floats(own[0][rows]), _floats(designs[0][rows]), pattern_of, _floats(patterns))
        by_cluster = (np.zeros((1, 0)), np.zeros((1, 0)), bounds, np.zeros((1, 0)))
        if seen.top:
            above = own[1][clusters]
            known = np.column_stack([np.logical_or.reduceat(mask, bounds[:-1]), ~np.isnan(above)])
            by_cluster = (_floats(above), _floats(designs[1][clusters]), bounds, _floats(known))
        log_likelihood = np.zeros((len(clusters if seen.top else rows), padded))
        units = (rows, clusters)
        outputs = [
            np.zeros((2 * len(u) * count, padded))
            for u, count in zip(units, (targets[0], targets[-1]), strict=True)
        ]
        condition(by_row, by_cluster, lanes[0], lanes[-1], share_array, log_likelihood, *outputs)
        means, variances = [], []
        for level, (output, moment) in enumerate(zip(outputs, moments, strict=False)):
            shift, change = output.reshape(len(units[level]), targets[level], 2, padded)[
                ..., :draws
            ].transpose(2, 3, 0, 1)
            means.append(shift + designs[level][units[level]] @ moment.target_coefficients.mT)
            variances.append(np.maximum(change + moment.target_variances[:, None], 0.0))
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
    result = np.array(array, dtype=np.float64, order="C")
    result[np.isnan(result)] = 0.0
    return result


def _to_lanes(matrices: Reals) -> Reals:
    """From draws x rows x columns to the layout of `linalg.batched`, padded with the last draw."""
    batches, (_, rows, columns) = -(-len(matrices) // LANES), matrices.shape
    filled = matrices[np.minimum(np.arange(batches * LANES), len(matrices) - 1)]
    by_lane = filled.reshape(batches, LANES, rows, columns).transpose(0, 2, 3, 1)
    return np.ascontiguousarray(by_lane).reshape(batches, rows, columns * LANES)


def _pieces(seen: Observations, group: int, size: int) -> Iterator[tuple[Ints, Ints, Ints]]:
    """Rows, clusters and the bounds of each cluster's rows. A cluster is never divided."""
    count = len(seen.designs[group, 0])
    if not seen.top:
        for start in range(0, count, size):
            rows = np.arange(start, min(start + size, count))
            yield rows, rows[:0], np.array([0, len(rows)])
        return
    codes = seen.cluster_codes[group, 1]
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
