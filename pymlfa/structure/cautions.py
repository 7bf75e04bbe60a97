"""Say what makes a fit's draws easy to misread, although the chains may have mixed well.

The cautions are of an unstable feedback loop, a variance pressed against 0 (a Heywood case), a
scale that is set by a weak indicator or cause, and raw paths with long tails. A marker is the
indicator whose fixed loading sets a factor's scale. `draws` is draws x the parameter table's rows,
and a node is (group, level, name).
"""

from collections.abc import Callable

import numpy as np

from pymlfa.errors import advice, listing
from pymlfa.kernels.jit import Reals
from pymlfa.spec.hierarchical import is_lognormal
from pymlfa.spec.loops import feedback_loops
from pymlfa.spec.priors import VARIANCE_POWERS, parse_prior
from pymlfa.spec.table import Row, Table
from pymlfa.structure.implied import in_chunks
from pymlfa.structure.observations import Observations
from pymlfa.structure.rotation_cautions import rotation_cautions
from pymlfa.structure.scaling import Node
from pymlfa.structure.standardize import marked_factors
from pymlfa.structure.variances import (
    implied_variances,
)

_UNSTABLE_PROBABILITY = 0.2
"""A loop that is unstable in fewer of the draws than this is taken to be stable."""

_PILED_MEAN_OVER_SD = 1.0
"""Under the default prior a variance's posterior mean is 0.92 sds if its unbounded estimate is 0,
and falls to 0.71 as that becomes more negative. It is 1.2 if the estimate is one standard error."""
_SMALL_SHARE = 0.15
"""A variance that the data say little about also piles up at 0, but its posterior is wide. A
Heywood case leaves a share of about 0.1 with 100 rows, and less with more."""
_SMALL_ITEM_SHARE, _CLEAR_SHARE_IN_SDS = 0.07, 5.0
"""A categorical item's share cannot pile up at 0: the loading's prior holds it at about 0.05."""
_DRAWS_FOR_SHARES = 200
"""Enough for a rough mean and sd."""

_CLEAR_WEIGHT_IN_SDS = 4.0
"""A standardised weight that is fewer posterior sds from 0 than this may be 0."""
_WEAK_RELATIVE_WEIGHT = 0.15
"""The priors on the other weights hold the scaling cause's away from 0, at up to this share of the
strongest. So a weight of 0 can look precise."""

_PRESSED_SHARE = 0.05
"""Of the largest path under a lognormal prior. A negative one piles up far below that."""

_LONG_TAILED_SD = 2.5
_LONG_TAILED_REACH = 5.0
"""In half-widths of the central 68%, the sd, and how far the 95% interval reaches from the median.
For a normal distribution they are 1 and 2, and a Cauchy distribution reaches 7."""


def latent_cautions(observations: Observations, values: Reals) -> list[str]:
    """List every caution for a latent variable model."""
    table, draws = observations.table, values.reshape(-1, values.shape[-1])
    weak_scales = weak_marker_cautions(table, draws) | weak_cause_cautions(observations, draws)
    return [
        *unstable_loop_cautions(table, draws),
        *rotation_cautions(observations, draws),
        *heywood_cautions(observations, draws),
        *categorical_heywood_cautions(observations, draws),
        *lognormal_cautions(table, draws),
        *weak_scales.values(),
        *long_tail_cautions(table, draws, set(weak_scales) | table.exploratory),
    ]


def lognormal_cautions(table: Table, draws: Reals) -> list[str]:
    """Name the paths that a hierarchical lognormal prior holds just above 0."""
    rows = [k for k, row in enumerate(table.rows) if row.free and is_lognormal(row)]
    medians = np.median(draws[:, rows], axis=0) if rows else np.zeros(0)
    least = _PRESSED_SHARE * medians.max(initial=0.0)
    if not (pressed := [table.names[k] for k, x in zip(rows, medians, strict=True) if x < least]):
        return []
    return [
        f"The lognormal prior holds {listing(pressed)} just above 0, so the data may say that it "
        "is negative. Reverse the scoring of such an item, or use a normal prior."
    ]


def unstable_loop_cautions(table: Table, draws: Reals) -> list[str]:
    """Name the paths of each feedback loop whose effects may not die away."""
    cautions = []
    for loop in feedback_loops(table):
        radius = loop.spectral_radius(draws)
        if (probability := (radius >= 1).mean()) < _UNSTABLE_PROBABILITY:
            continue
        if len(loop.rows) == len(loop.variables):
            gain = f"its paths multiply to {np.median(draws[:, loop.rows].prod(axis=1)):.3g}"
        else:
            gain = f"the largest eigenvalue of its paths has the size {np.median(radius):.3g}"
        cautions.append(
            f"The feedback loop {listing(table.names[row] for row in loop.rows)} is unstable in "
            f"{probability:.0%} of the draws: {gain}, and a stable loop stays between -1 and 1. "
            "An effect then grows each time round, so the variables reach no equilibrium, and "
            "indirect and total effects through the loop have no meaning. Check the direction of "
            "each path, and that each variable has a predictor of its own."
        )
    return cautions


def heywood_cautions(observations: Observations, draws: Reals) -> list[str]:
    """Name the variances of the rows' factors, and of observed variables, that are pressed to 0.

    Other variances between clusters are left out. They are often truly near 0, and the data then
    put half of their unbounded estimates below it.
    """
    table = observations.table

    def largest_share(position: int) -> Reals:
        """Compute the largest share of an observed variable's variance that is due to this one."""
        row = table.rows[position]
        block, responses = observations.blocks[row.block], table.responses(row.block)
        observed, source = [block.position[name] for name in responses], block.position[row.lhs]
        effects = in_chunks(block, draws, lambda x: block.total_effects(x)[0][:, observed, source])
        shares = (
            effects**2
            * draws[:, [position]]
            / implied_variances(observations, row.block, draws)[:, observed]
        )
        return np.nan_to_num(shares).max(axis=1, initial=0.0)

    candidates = [
        position
        for (group, level, name), position in table.variance_rows.items()
        if not level or table.home_level(group, name) == level
    ]
    names = variances_at_zero(table, draws, candidates, largest_share)
    if not names:
        return []
    caution = (
        f"{heywood_finding(names)} Look for a missing path or residual covariance, a factor with "
        "too few indicators, or outliers."
    )
    family = table.discrete.get(table.rows[table.names.index(names[0])].lhs)
    if family and family.owns_residual:
        return [caution]
    remedy = advice(
        python=f"say so with fixed={{{names[0]!r}: 0}}", command_line="fix it at 0 in the model"
    )
    return [f"{caution} If 0 is plausible, {remedy}."]


def categorical_heywood_cautions(observations: Observations, draws: Reals) -> list[str]:
    """Name the categorical indicators whose factors may explain all of their latent response.

    Their residual variance is fixed, so its share goes to 0 by a loading that grows without end.
    """
    table, names = observations.table, []
    few = draws[:: max(len(draws) // _DRAWS_FOR_SHARES, 1)]
    for key, block in observations.blocks.items():
        loadings = (table.rows[k] for k in table.blocks[key] if table.rows[k].op == "=~")
        indicators = {row.rhs for row in loadings if not row.absent}
        items = [
            name
            for name in observations.responses_observed_at(key)
            if name in indicators
            and name in table.discrete
            and table.discrete[name].has_latent_scale
        ]
        variances = implied_variances(observations, key, few) if items else np.empty(0)
        for name in items:
            share = few[:, table.variance_rows[(*key, name)]] / variances[:, block.position[name]]
            if share.mean() < min(_SMALL_ITEM_SHARE, _CLEAR_SHARE_IN_SDS * share.std()):
                names.append(table.qualified(name, key))
    if not names:
        return []
    return [
        f"The factors explain nearly all of {listing(names)}: the standardised residual variance "
        "is pressed against 0 (a Heywood case), and only the prior keeps the loading finite. Look "
        "for a missing residual covariance, a factor with too few indicators, or an item that "
        "repeats another. Report the standardised loading, and not the raw one."
    ]


def variances_at_zero(
    table: Table, draws: Reals, candidates: list[int], share: Callable[[int], Reals]
) -> list[str]:
    """Name the free variances among these rows whose posterior piles up at 0 and stays near it.

    `share` gives a row's draws as a share of the variance that it is to be judged against.
    """
    return [
        table.names[position]
        for position in candidates
        if table.rows[position].free
        and draws[:, position].mean() < _PILED_MEAN_OVER_SD * draws[:, position].std()
        and not _meant_to_be_small(table.rows[position], float(np.median(draws[:, position])))
        and share(position).mean() < _SMALL_SHARE
    ]


def heywood_finding(names: list[str]) -> str:
    """Write the sentences that report these variances as Heywood cases."""
    subject = "variance {} is" if len(names) == 1 else "variances {} are"
    return (
        f"The {subject.format(listing(names))} pressed against 0 (a Heywood case). The data would "
        "fit as well or better with a negative value, and the other estimates bend to make up "
        "for the bound."
    )


def _meant_to_be_small(row: Row, median: float) -> bool:
    """Say whether the user's own bound or prior, and not the data, keeps a variance this small."""
    if median > row.upper / 10:
        return True
    if not row.prior:
        return False
    prior = parse_prior(row.prior)
    below = prior.probability_below(median ** VARIANCE_POWERS[prior.suffix or "prec"])
    excluded = prior.probability_below(0.0)
    below = (below - excluded) / (1 - excluded)
    return (below if prior.suffix in ("sd", "var") else 1 - below) > 0.25


def weak_marker_cautions(table: Table, draws: Reals) -> dict[Node, str]:
    """Name the markers whose own loading, on the factor's sd, may be zero."""
    return {
        factor: (
            f"The marker {table.names[marker]!r} is too weak to set its factor's scale, so the "
            "factor's raw loadings and paths have very long tails. Read their medians or the "
            "standardised solution, or choose a stronger marker. A model that is written as text "
            "can also take std_lv=True."
        )
        for factor, (marker, others) in marked_factors(table).items()
        if _inflated_sd(draws[:, others]).any()
    }


def weak_cause_cautions(observations: Observations, draws: Reals) -> dict[Node, str]:
    """Name the causes that set a composite's scale, and whose standardised weight may be zero."""
    table, cautions = observations.table, {}
    for composite, (scaling, others) in _scaled_by_one_weight(table).items():
        block, rows = observations.blocks[composite[:2]], [scaling, *others]
        sds = np.sqrt(implied_variances(observations, block.key, draws))
        causes = [block.position[table.rows[row].cause] for row in rows]
        weights = draws[:, rows] * sds[:, causes] / sds[:, [block.position[composite[2]]]]
        sizes = np.median(np.abs(weights), axis=0)
        doubtful = sizes[0] < _CLEAR_WEIGHT_IN_SDS * weights[:, 0].std()
        if sizes.argmax() and (doubtful or sizes[0] < _WEAK_RELATIVE_WEIGHT * sizes.max()):
            weak, strong = table.rows[scaling].cause, table.rows[rows[sizes.argmax()]].cause
            cautions[composite] = (
                f"The cause {weak!r} is too weak to set the scale of its composite in "
                f"{table.names[scaling]!r}. A fixed weight cannot be 0, so {weak!r} gets an effect "
                "that it may not have, even in the standardised solution, and the other weights "
                f"are inflated. Fix the weight of {strong!r} at 1 instead, and free that of "
                f"{weak!r}. With <~, list {strong!r} first."
            )
    return cautions


def _scaled_by_one_weight(table: Table) -> dict[Node, tuple[int, list[int]]]:
    """For each composite that one fixed weight scales, return its row and the free weights'."""
    weights: dict[Node, list[int]] = {}
    scaled_otherwise = set(table.pinned)
    for position, row in enumerate(table.rows):
        if row.op == "~" and table.is_latent(row.block, row.lhs) and not row.zero:
            weights.setdefault((*row.block, row.lhs), []).append(position)
        if (row.is_path or row.is_variance) and row.fixed and not row.zero:
            scaled_otherwise.add((*row.block, row.cause))
    composites = {}
    for node, rows in weights.items():
        fixed = [position for position in rows if table.rows[position].fixed]
        if len(fixed) == 1 < len(rows) and node not in scaled_otherwise:
            composites[node] = fixed[0], [position for position in rows if position != fixed[0]]
    return composites


def long_tail_cautions(table: Table, draws: Reals, named_already: set[Node]) -> list[str]:
    """Name the paths to or from a factor whose mean and sd are at the mercy of a few draws.

    The paths of the factors that are `named_already` are left out, and so are those whose tails
    the user's own prior may have made. So is the mean of a random path, which few clusters leave
    skewed in healthy fits.
    """
    candidates = []
    for position, row in enumerate(table.rows):
        if row.is_path and row.free and not (row.prior or row.prior_scale or row.varies):
            ends = {(*row.block, row.cause), (*row.block, row.effect)}
            if ends & table.latents and not ends & named_already:
                candidates.append(position)
    if not candidates:
        return []
    paths = draws[:, candidates]
    tailed = np.array(candidates)[_inflated_sd(paths) | _far_reaching(paths)]
    if not len(tailed):
        return []
    effects = dict.fromkeys((*table.rows[k].block, table.rows[k].effect) for k in tailed)
    explained = [
        table.qualified(node[2], node[:2])
        for node in effects
        if node in table.latents and table.rows[table.variance_rows[node]].value > 0
    ]
    caution = (
        f"The raw estimates of {listing(table.names[k] for k in tailed)} have very long tails, so "
        "their means and sds mislead. Read their medians or the standardised solution."
    )
    if explained:
        caution += (
            f" The scale of {listing(explained)} is set by a fixed residual variance, and the "
            "paths may explain nearly all of the factor. A marker avoids that: "
        ) + advice(python="in model text, use std_lv=False.", command_line="leave out --std-lv.")
    return [caution]


def _half_width(draws: Reals) -> Reals:
    """Return half the width of the central 68% interval, which is a normal variable's sd."""
    low, high = np.quantile(draws, [0.16, 0.84], axis=0)
    return (high - low) / 2


def _inflated_sd(draws: Reals) -> np.ndarray:
    """Flag columns whose sd far exceeds `_half_width`, as a ratio's does near a zero divisor."""
    return draws.std(axis=0) > _LONG_TAILED_SD * _half_width(draws)


def _far_reaching(draws: Reals) -> np.ndarray:
    """Flag the columns with a long 95% interval. Unlike the sd, that needs no extreme draw."""
    reach = np.abs(np.quantile(draws, [0.025, 0.975], axis=0) - np.median(draws, axis=0))
    return reach.max(axis=0) > _LONG_TAILED_REACH * _half_width(draws)
