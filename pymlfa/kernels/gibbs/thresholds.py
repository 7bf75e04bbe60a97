"""Metropolis steps for the thresholds, or cuts, that move the latent normals with them.

Given those normals a threshold can hardly move. So each normal keeps its place: 0 at its category's
lower cut and 1 at the upper. In an outer category it keeps its distance from the only finite cut.
The log-likelihood is then a quadratic in the cuts plus a Jacobian, and any number of proposals cost
one pass over the units.

A column is one of a level's jointly normal variables, here the latent normal behind a response.
`gibbs.records` describes the arrays. An item is a binary or ordinal response. W r is the level's
precision times a unit's residuals, at the item's column.
"""

import math

import numpy as np

from pymlfa.kernels.gibbs.latents import TILE, fill_means, fill_weighted_residuals
from pymlfa.kernels.gibbs.priors import location_value, log_prior
from pymlfa.kernels.gibbs.records import MISSING, Level, Priors, State
from pymlfa.kernels.jit import Reals, inner, kernel, leaf
from pymlfa.kernels.linalg.dense import inverse
from pymlfa.kernels.pack import zero_matrix

_ROUNDS = 6  # proposals for each gap, which are cheap beside the pass over the units
# The columns of `sums`: by category, the sums of 1, place, place^2, W r, and place * W r.
_COUNT, _PLACE, _SQUARE, _WEIGHTED, _PLACED_WEIGHTED = range(5)


@inner
def _sum_by_category(
    level: Level, state: State, precision: Reals, residuals: Reals, item: int, places: Reals
) -> Reals:
    """Write each unit's place to `places`, and return the item's `sums`, categories x 5."""
    column, first, categories, _ = level.ordinals[item]
    sums, work = zero_matrix(MISSING + 1, 5), zero_matrix(2, TILE)
    # For each code, the intercept and the slope of the place as a function of the latent normal.
    lines = zero_matrix(MISSING + 1, 2)
    lines[0, 0] = 1.0
    for code in range(1, categories - 1):
        lines[code, 1] = 1 / (state.cuts[first + code + 1] - state.cuts[first + code])
        lines[code, 0] = -state.cuts[first + code] * lines[code, 1]
    for start in range(0, len(places), TILE):
        size = min(TILE, len(places) - start)
        means, weighted = work[0, :size], work[1, :size]
        fill_means(level, state, column, start, means)
        fill_weighted_residuals(precision, residuals, column, start, weighted)
        codes, residual, out = (
            level.codes[column, start:],
            residuals[column, start:],
            places[start:],
        )
        for i in range(size):
            code = codes[i]
            out[i] = place = lines[code, 0] + lines[code, 1] * (means[i] + residual[i])
            sums[code, _COUNT] += 1.0
            sums[code, _PLACE] += place
            sums[code, _SQUARE] += place * place
            sums[code, _WEIGHTED] += weighted[i]
            sums[code, _PLACED_WEIGHTED] += place * weighted[i]
    return sums[:categories]


@leaf
def _log_density(
    cuts: Reals, state: State, first: int, sums: Reals, weight: float, priors: Priors
) -> float:
    """Return the log posterior of an item's `cuts`, up to a constant.

    `state` has the cuts under which `sums` was taken. A latent normal moves by shift + spread *
    place, where its lower cut moves by shift and its category widens by spread. `first` is the
    position of the item's first cut, and `weight` is its column's diagonal entry of W.
    """
    total = 0.0
    for code in range(len(sums)):
        at = first + code
        shift = cuts[at] - state.cuts[at]
        spread = cuts[at + 1] - state.cuts[at + 1] - shift
        total -= shift * sums[code, _WEIGHTED] + spread * sums[code, _PLACED_WEIGHTED]
        squares = shift * (shift * sums[code, _COUNT] + 2 * spread * sums[code, _PLACE])
        total -= 0.5 * weight * (squares + spread * spread * sums[code, _SQUARE])
        if 0 < code < len(sums) - 1:
            # The 1 is for proposing on the log of the gap.
            total += (sums[code, _COUNT] + 1) * math.log(cuts[at + 1] - cuts[at])
    for location in priors.locations:
        if first < location[3] < first + len(sums):
            value = location_value(location, state.coefficients, cuts)
            total += log_prior(priors.entries, location[0], value)
    return total


@inner
def _draw_cuts(
    level: Level,
    state: State,
    item: int,
    sums: Reals,
    weight: float,
    priors: Priors,
    rng: np.random.Generator,
) -> Reals:
    """Return new cuts, from random-walk proposals for the log of one gap at a time.

    A gap grows away from the fixed cut. The step sizes are random, and so need no tuning.
    """
    _, first, categories, fixed = level.ordinals[item]
    cuts = state.cuts.copy()
    current = _log_density(cuts, state, first, sums, weight, priors)
    for _ in range(_ROUNDS):
        for code in range(1, categories - 1):
            at, proposed = first + code, cuts.copy()
            scale = math.exp(1.2 - 2.5 * rng.random()) / math.sqrt(sums[code, _COUNT] + 1)
            growth = (cuts[at + 1] - cuts[at]) * math.expm1(scale * rng.standard_normal())
            for other in range(first + 1, first + categories):
                proposed[other] += growth * (int(other > at) - int(fixed > at))
            density = _log_density(proposed, state, first, sums, weight, priors)
            if density - current > math.log(1 - rng.random()):
                cuts, current = proposed, density
    return cuts


@kernel
def move_thresholds(
    level: Level,
    state: State,
    covariance: Reals,
    residuals: Reals,
    priors: Priors,
    rng: np.random.Generator,
) -> None:
    """Update the cuts of a level's ordinal responses, and their columns of `residuals`."""
    precision, places = inverse(covariance), np.empty(residuals.shape[1])
    for item, (column, first, categories, _) in enumerate(level.ordinals):
        if categories < 3:
            continue
        sums = _sum_by_category(level, state, precision, residuals, item, places)
        cuts = _draw_cuts(level, state, item, sums, precision[column, column], priors, rng)
        # For each code, the intercept and the slope of the change as a function of the place.
        lines = zero_matrix(MISSING + 1, 2)
        for code in range(categories):
            lines[code, 0] = cuts[first + code] - state.cuts[first + code]
            lines[code, 1] = cuts[first + code + 1] - state.cuts[first + code + 1] - lines[code, 0]
        codes, residual = level.codes[column], residuals[column]
        for i in range(len(residual)):
            residual[i] += lines[codes[i], 0] + lines[codes[i], 1] * places[i]
        for at in range(first + 1, first + categories):
            state.cuts[at] = cuts[at]
