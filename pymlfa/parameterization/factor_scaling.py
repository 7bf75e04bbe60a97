"""Sample each factor on the scale that suits it, and report it on the scale that was asked for.

A marker makes a funnel when it is weak or the factor's variance is small, and a unit residual
variance makes a ridge when the factor is well explained. So a factor that is explained by others
and clearly measured is sampled with a strong indicator as its marker, and any other with variance
1. The likelihood is the same; the default priors belong to this working table.

A factor keeps the user's scale whenever a prior, a bound, a constraint or a varying path refers to
that scale.
"""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymlfa.data.moments import Moments
from pymlfa.kernels.jit import Reals
from pymlfa.parameterization.signs import sign_matters
from pymlfa.parameterization.starts import Guess
from pymlfa.spec.equalities import connected_sets
from pymlfa.spec.table import Row, Table
from pymlfa.structure.scaling import Scaling, build_scaling


@dataclass(frozen=True)
class Swap:
    """Factors that share one scale, and the rows that set it in each table."""

    latents: list[int]
    reported_anchors: list[int]
    working_anchors: list[int]
    working_value: float


@dataclass(frozen=True)
class FactorScaling:
    reported: Table
    working: Table
    scaling: Scaling
    swaps: list[Swap]

    def to_reported(self, values: Any, xp: Any = np) -> tuple[Any, Any]:
        """Return the reported values, and the constants that multiply the latent variables."""
        return self._rescale(values, self.reported, [s.reported_anchors[0] for s in self.swaps], xp)

    def to_working(self, values: Reals) -> Reals:
        return self._rescale(values, self.working, [s.working_anchors[0] for s in self.swaps], np)[
            0
        ]

    def _rescale(self, values: Any, table: Table, anchors: list[int], xp: Any) -> tuple[Any, Any]:
        found = [xp.ones_like(values[..., 0])]
        source = np.zeros(self.scaling.none + 1, dtype=np.int64)
        for swap, anchor in zip(self.swaps, anchors, strict=True):
            ratio = values[..., anchor] / table.rows[anchor].value
            indicator = found[source[self.scaling.first[anchor]]]
            found.append(ratio**-0.5 if table.rows[anchor].is_variance else ratio * indicator)
            source[swap.latents] = len(found) - 1
        constants = xp.stack(found, axis=-1)[..., source]
        return self.scaling.apply(values, constants) if self.swaps else values, constants


def choose_factor_scaling(table: Table, guess: Guess, moments: Moments) -> FactorScaling:
    scaling = build_scaling(table)
    proposals = (
        _propose(table, scaling, latents, guess, moments)
        for latents in _shared_scales(table, scaling)
        if not any(scaling.latents[latent] in table.pinned for latent in latents)
    )
    swaps = [swap for swap in proposals if swap is not None]
    while blocked := _blocked(table, scaling, swaps):
        swaps = [swap for number, swap in enumerate(swaps) if number not in blocked]
    rows = list(table.rows)
    for swap in swaps:
        parameter = table.names[swap.reported_anchors[0]]
        for position in swap.reported_anchors:
            rows[position] = replace(rows[position].release("metric"), parameter=parameter)
        for position in swap.working_anchors:
            rows[position] = rows[position].fix(swap.working_value, "metric")
    return FactorScaling(table, table.with_rows(rows), scaling, swaps)


def _shared_scales(table: Table, scaling: Scaling) -> list[list[int]]:
    """Sets of factors that equalities link, each set after those of its indicators."""
    links = [
        [int(latent) for latent in side[rows] if latent != scaling.none]
        for rows in table.parameters.values()
        if len(rows) > 1
        for side in (scaling.first, scaling.second, scaling.divisor)
    ]
    return sorted(connected_sets(scaling.none, links), key=max)


def _propose(
    table: Table, scaling: Scaling, latents: list[int], guess: Guess, moments: Moments
) -> Swap | None:
    rows = table.rows
    nodes = sorted(scaling.latents[latent] for latent in latents)
    variances = [table.variance_rows[node] for node in nodes]
    caused = np.flatnonzero(np.isin(scaling.divisor, latents)).tolist()
    loadings = [r for r in caused if rows[r].op == "=~" and not rows[r].zero]
    anchors = [r for r in loadings + variances if rows[r].fixed and not rows[r].zero]
    if (
        len({(rows[r].op, rows[r].value) for r in anchors}) != 1
        or not any(rows[r].free for r in loadings)
        or any(scaling.first[r] in latents for r in loadings)
        or any(_mean_depends_on_scale(table, rows[r]) for r in loadings)
    ):
        return None
    own = [r for r in loadings if (*rows[r].block, rows[r].lhs) == nodes[0]]
    # The first strong indicator, so that std_lv and a good marker give the same working table.
    best = next((r for r in own if r in guess.strong), anchors[0])
    entering = [rows[r] for r in np.flatnonzero(np.isin(scaling.first, latents))]
    explained = {(*row.block, row.effect) for row in entering if row.is_path and not row.zero}
    faint = nodes[0] in guess.faint
    for node, variance in zip(nodes, variances, strict=True):
        if (faint or node not in explained) and not rows[variance].zero:
            if rows[anchors[0]].is_variance:
                return None
            return Swap(latents, anchors, table.parameters[rows[variance].parameter or ""], 1.0)
    if not rows[best].free or anchors[0] in guess.strong:
        return None
    marker = rows[best]
    value = 1.0 if table.is_latent(marker.block, marker.rhs) else moments.sd[marker.rhs]
    return Swap(latents, anchors, table.parameters[marker.parameter or ""], value)


def _mean_depends_on_scale(table: Table, loading: Row) -> bool:
    """With a fixed intercept, an indicator gets its mean through the loading: a narrow ridge."""
    return not table.is_latent(loading.block, loading.rhs) and any(
        row.op == "~1"
        and row.lhs == loading.rhs
        and not row.free
        and row.rule not in ("within_intercept", "threshold")
        for row in map(table.rows.__getitem__, table.blocks[loading.block])
    )


def _blocked(table: Table, scaling: Scaling, swaps: list[Swap]) -> set[int]:
    """The swaps that would change the model, or what one of the user's priors means."""
    swap_of = {latent: number for number, swap in enumerate(swaps) for latent in swap.latents}

    def powers(position: int) -> frozenset[tuple[int, int]]:
        total: Counter[int] = Counter()
        for latent, power in scaling.powers(position):
            if latent in swap_of:
                total[swap_of[latent]] += power
        return frozenset(item for item in total.items() if item[1])

    freed = {position for swap in swaps for position in swap.reported_anchors}
    offending: set[tuple[int, int]] = set()
    for position, row in enumerate(table.rows):
        if row.free:
            if row.parameter in table.constrained or _refers_to_scale(row):
                offending |= powers(position)
        elif not row.zero and position not in freed:
            offending |= powers(position)
    for tied in [*table.parameters.values(), *(swap.reported_anchors for swap in swaps)]:
        if len(each := {powers(position) for position in tied}) > 1:
            offending |= frozenset.union(*each) - frozenset.intersection(*each)
    return {number for number, _ in offending}


def _refers_to_scale(row: Row) -> bool:
    if row.is_covariance:
        return sign_matters(row) or np.isfinite(row.upper)
    lowest = 0.0 if row.is_variance else -np.inf
    return bool(row.prior or row.prior_scale) or row.lower > lowest or row.upper < np.inf
