"""Sample each factor on the scale that suits it, and report it on the scale that was asked for.

A factor's scale is set by fixing either its variance or one loading, the marker. A marker gives the
posterior a funnel when it is weak or the factor's variance is small, and a unit residual variance
gives it a ridge when the factor is well explained. So a factor that is explained by others and
clearly measured is sampled with a strong indicator as its marker, and any other with variance 1. A
growth factor keeps a marker, though a weak one gives way to a stronger occasion.

The *working* table is the one that is sampled, and the *reported* table is the user's. They have
the same rows and the same likelihood, and the default priors apply to the working one. A factor
keeps the user's scale whenever a prior, a bound, a constraint or a varying path refers to it.

Latent variables are numbered as in `Scaling.latents`, and rows by their position in the table.
"""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymlfa.data.moments import Moments
from pymlfa.kernels.jit import Reals
from pymlfa.parameterization.signs import sign_matters
from pymlfa.parameterization.starts import Guess
from pymlfa.spec.echelon import PIVOT
from pymlfa.spec.equalities import connected_sets
from pymlfa.spec.table import Row, Table
from pymlfa.structure.scaling import Scaling, build_scaling

_CLEAR_MARKER, _WEAK_SHARE = 10.0, 0.7
"""A growth factor's marker is weak if its z score is under the first, and under the second times
another occasion's. It then bends the ridge between the factor's size and its other loadings so much
that NUTS diverges. Its replacement needs half the first, since it is held away from 0."""


@dataclass(frozen=True)
class Rescaling:
    """A change of scale for a set of factors that equality constraints tie to one scale."""

    latents: list[int]
    reported_scale_rows: list[int]
    """The fixed rows that set the scale in the reported table. They are free in the working one."""
    working_scale_rows: list[int]
    """The rows that set the scale in the working table, where they are fixed at `working_value`."""
    working_value: float


@dataclass(frozen=True)
class FactorScaling:
    """The reported and the working table, and the conversions between their values."""

    reported: Table
    working: Table
    scaling: Scaling
    rescalings: list[Rescaling]

    def to_reported(self, values: Any, xp: Any = np) -> tuple[Any, Any]:
        """Return the reported values, and the constants that multiply the latent variables.

        `values` has the working table's rows on its last axis. `xp` is NumPy or `pytensor.tensor`.
        """
        return self._rescale(
            values, self.reported, [s.reported_scale_rows[0] for s in self.rescalings], xp
        )

    def to_working(self, values: Reals) -> Reals:
        """Convert values of the reported table's rows to the working table's."""
        scale_rows = [rescaling.working_scale_rows[0] for rescaling in self.rescalings]
        return self._rescale(values, self.working, scale_rows, np)[0]

    def _rescale(
        self, values: Any, table: Table, scale_rows: list[int], xp: Any
    ) -> tuple[Any, Any]:
        """Multiply each factor by the constant c that gives its scale row the value in `table`.

        With r that row's current value over the wanted one, c is r^(-1/2) for a variance. For a
        loading it is r times the indicator's own constant, which is 1 unless that is a factor.
        """
        multipliers = [xp.ones_like(values[..., 0])]
        multiplier_of = np.zeros(self.scaling.none + 1, dtype=np.int64)
        for rescaling, scale_row in zip(self.rescalings, scale_rows, strict=True):
            ratio = values[..., scale_row] / table.rows[scale_row].value
            of_indicator = multipliers[multiplier_of[self.scaling.first[scale_row]]]
            multipliers.append(
                ratio**-0.5 if table.rows[scale_row].is_variance else ratio * of_indicator
            )
            multiplier_of[rescaling.latents] = len(multipliers) - 1
        constants = xp.stack(multipliers, axis=-1)[..., multiplier_of]
        return self.scaling.apply(values, constants) if self.rescalings else values, constants


def choose_factor_scaling(table: Table, guess: Guess, moments: Moments) -> FactorScaling:
    """Choose each factor's working scale, and build the working table."""
    scaling = build_scaling(table)
    proposals = (
        _propose(table, scaling, latents, guess, moments)
        for latents in _shared_scales(table, scaling)
        if not any(scaling.latents[latent] in table.pinned for latent in latents)
    )
    rescalings = [rescaling for rescaling in proposals if rescaling is not None]
    while blocked := _blocked(table, scaling, rescalings):
        rescalings = [
            rescaling for number, rescaling in enumerate(rescalings) if number not in blocked
        ]
    rows = list(table.rows)
    for rescaling in rescalings:
        parameter = table.names[rescaling.reported_scale_rows[0]]
        for position in rescaling.reported_scale_rows:
            rows[position] = replace(rows[position].release("metric"), parameter=parameter)
        for position in rescaling.working_scale_rows:
            rows[position] = rows[position].fix(rescaling.working_value, "metric")
    return FactorScaling(table, table.with_rows(rows), scaling, rescalings)


def _shared_scales(table: Table, scaling: Scaling) -> list[list[int]]:
    """Return the sets of factors that equal parameters link, each after its indicators' sets."""
    links = [
        [int(latent) for latent in side[rows] if latent != scaling.none]
        for rows in table.parameters.values()
        if len(rows) > 1
        for side in (scaling.first, scaling.second, scaling.divisor)
    ]
    return sorted(connected_sets(scaling.none, links), key=max)


def _propose(
    table: Table, scaling: Scaling, latents: list[int], guess: Guess, moments: Moments
) -> Rescaling | None:
    """Propose a working scale for a set of factors, or return None to keep the user's.

    Only a scale that is set in one way, by equal markers or by equal variances, can be changed.
    """
    rows = table.rows
    nodes = sorted(scaling.latents[latent] for latent in latents)
    variances = [table.variance_rows[node] for node in nodes]
    leaving = np.flatnonzero(np.isin(scaling.divisor, latents)).tolist()
    loadings = [r for r in leaving if rows[r].op == "=~" and not rows[r].zero]
    scale_rows = [r for r in loadings + variances if rows[r].fixed and not rows[r].zero]
    if (
        len({(rows[r].op, rows[r].value) for r in scale_rows}) != 1
        or not any(rows[r].free for r in loadings)
        or not table.in_expressions.isdisjoint(loadings + variances)
        or any(scaling.first[r] in latents for r in loadings)
    ):
        return None
    first_factor_loadings = [r for r in loadings if (*rows[r].block, rows[r].lhs) == nodes[0]]
    if any(_has_fixed_intercept(table, rows[r]) for r in loadings):
        better = _better_growth_marker(table, first_factor_loadings, moments)
        if better is None:
            return None
        return Rescaling(latents, scale_rows, table.parameters[rows[better].parameter or ""], 1.0)
    # The first strong indicator, so that std_lv and a good marker give the same working table.
    best = next((r for r in first_factor_loadings if r in guess.strong), scale_rows[0])
    entering = [rows[r] for r in np.flatnonzero(np.isin(scaling.first, latents))]
    explained = {(*row.block, row.effect) for row in entering if row.is_path and not row.zero}
    faint = nodes[0] in guess.faint
    for node, variance in zip(nodes, variances, strict=True):
        if (faint or node not in explained) and not rows[variance].zero:
            if rows[scale_rows[0]].is_variance:
                return None
            return Rescaling(
                latents, scale_rows, table.parameters[rows[variance].parameter or ""], 1.0
            )
    if not rows[best].free or scale_rows[0] in guess.strong:
        return None
    marker = rows[best]
    value = 1.0 if table.is_latent(marker.block, marker.rhs) else moments.sd[marker.rhs]
    return Rescaling(latents, scale_rows, table.parameters[marker.parameter or ""], value)


def _has_fixed_intercept(table: Table, loading: Row) -> bool:
    """Return whether a loading's indicator is observed, and has a fixed intercept.

    Its mean is then loading times factor mean, which is a narrow ridge if that loading is free.
    """
    return not table.is_latent(loading.block, loading.rhs) and any(
        row.op == "~1"
        and row.lhs == loading.rhs
        and not row.free
        and row.rule not in ("within_intercept", "threshold")
        for row in map(table.rows.__getitem__, table.blocks[loading.block])
    )


def _better_growth_marker(table: Table, loadings: list[int], moments: Moments) -> int | None:
    """Return the loading that the data fix most clearly, if the marker's is far less clear.

    Take each occasion's change d since one that does not load on the factor, or else since 0. For
    any other occasion y, cov(d, y) plus the product of their mean changes is in proportion to d's
    loading, and holds no residual variance. The largest z score of those says how clear it is.
    """
    rows = [table.rows[position] for position in loadings]
    markers = [k for k, row in enumerate(rows) if row.fixed]
    # A mean says nothing of a loading unless the intercept is fixed.
    if len(markers) != 1 or not all(_has_fixed_intercept(table, row) for row in rows):
        return None
    block, occasions = rows[0].block, [row.rhs for row in rows]
    in_block = [r for r in map(table.rows.__getitem__, table.blocks[block]) if r.op == "=~"]
    related = {row.lhs for row in in_block if row.rhs == occasions[0]}
    others = [row for row in in_block if row.lhs in related and row.rhs not in occasions]
    identity, covariance = np.eye(len(moments.position)), moments.of_units[block[1]]
    scores = changes = identity[[moments.position[name] for name in occasions]]
    if others and not _has_fixed_intercept(table, others[0]):
        return None
    if others:
        changes = scores - identity[moments.position[others[0].rhs]]
    means = changes @ [moments.mean[name] for name in moments.position]
    products = changes @ covariance @ scores.T + np.outer(means, means)
    np.fill_diagonal(products, 0.0)
    of_changes, of_scores = (np.diag(x @ covariance @ x.T) for x in (changes, scores))
    variances = np.outer(of_changes, of_scores + means**2)
    z = np.sqrt(moments.counts[block[1]] * (products**2 / variances).max(axis=1))
    best = int(np.argmax(z))
    is_weak = z[markers[0]] < min(_CLEAR_MARKER, _WEAK_SHARE * z[best])
    is_better = z[best] > _CLEAR_MARKER / 2 and rows[best].free
    return loadings[best] if is_weak and is_better else None


def _blocked(table: Table, scaling: Scaling, rescalings: list[Rescaling]) -> set[int]:
    """Return the indices of the rescalings that would change the model or a user's prior.

    A rescaling multiplies each row by a power of its constant. That power must be 0 for a nonzero
    fixed row and for one with a prior, a bound or a constraint, and the same for rows that are
    equal.
    """
    rescaling_of = {
        latent: number
        for number, rescaling in enumerate(rescalings)
        for latent in rescaling.latents
    }

    def powers(position: int) -> frozenset[tuple[int, int]]:
        total: Counter[int] = Counter()
        for latent, power in scaling.powers(position):
            if latent in rescaling_of:
                total[rescaling_of[latent]] += power
        return frozenset(item for item in total.items() if item[1])

    freed = {position for rescaling in rescalings for position in rescaling.reported_scale_rows}
    offending: set[tuple[int, int]] = set()
    for position, row in enumerate(table.rows):
        if position in table.in_expressions:
            offending |= powers(position)
        elif row.free:
            if row.parameter in table.constrained or _refers_to_scale(row):
                offending |= powers(position)
        elif not row.zero and position not in freed:
            offending |= powers(position)
    for tied in [
        *table.parameters.values(),
        *(rescaling.reported_scale_rows for rescaling in rescalings),
    ]:
        if len(each := {powers(position) for position in tied}) > 1:
            offending |= frozenset.union(*each) - frozenset.intersection(*each)
    return {number for number, _ in offending}


def _refers_to_scale(row: Row) -> bool:
    """Return whether a free row has a prior or a bound whose meaning depends on the scale."""
    if row.is_covariance:
        return sign_matters(row) or np.isfinite(row.upper)
    return bool(row.prior or row.prior_scale) or row.is_bounded or row.rule == PIVOT
