"""Turn the values of the parameter table into what the likelihood reads, with the gradient.

Each level's variables follow v = A v + G x + e with Cov(e) = Psi. With T = inv(I - A), the
responses' linear predictors have the coefficients T G on x, and the covariance T Psi T'. For one
group this computes both at every level.

An item is a response that is not Gaussian. It also needs its thresholds, and the arguments of its
density that are parameters. If it has a latent response with the residual variance theta, such as a
probit's 1, then theta is taken off the diagonal of the covariance. Its density gets 1 / scale =
sqrt(variance of the link's distribution / theta) as its auxiliary argument. Its thresholds and its
intercept are shifted together, so that a weighted mean of the thresholds is 0.

`values` has an entry for each row of the table. `ints` and `reals` hold the model's arrays, and
`block` is the number of the group's first (`gllamm.slots`).
"""

import math

from pymlfa.kernels import slots as common
from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.jit import Ints, Reals, inner, kernel
from pymlfa.kernels.linalg.dense import invert
from pymlfa.kernels.pack import matrix_at, vector_at, zero_matrix, zero_vector
from pymlfa.kernels.parameters.moments import implied_covariance, moments_vjp, total_effects

type Moments = tuple[Reals, Reals, Reals, Reals]
"""Four arrays. The coefficients have a row for each response and a column for each predictor. The
levels' covariances stand one below the other, each padded to the widest. Then come all the items'
thresholds. The last holds every item's auxiliary argument, and then every item's second argument
where that is a parameter."""

# Where probit responses covary given everything else, only part of their variance is independent
# noise. With the precision P, theta_i = NOISE_SHARE / (sum over those responses j of |P_ij|) leaves
# a positive definite covariance.
NOISE_SHARE = 0.9
# |x| is taken as the root of x^2 plus this, which has no kink at 0.
NOISE_SMOOTHING = 1e-3


@inner
def zero_moments(ints: Ints, block: int) -> Moments:
    """Return `Moments` of zeros, in the shapes of the group whose slots start at `block`."""
    plan = vector_at(ints, ints, block + slots.PLAN)
    first, widest = plan[slots.FIRST_SLOT], plan[slots.WIDEST_BLOCK]
    return (
        zero_matrix(plan[slots.RESPONSE_COUNT] + 1, plan[slots.DESIGN_WIDTH]),
        zero_matrix(vector_at(ints, ints, common.SIZES)[1] * widest, widest),
        zero_vector(len(vector_at(ints, ints, first + slots.CUT_WEIGHTS))),
        zero_vector(2 * len(matrix_at(ints, ints, first + slots.ITEMS))),
    )


@inner
def level_covariance(covariances: Reals, level: int) -> Reals:
    """Return a view of one level's covariance."""
    widest = covariances.shape[1]
    return covariances[level * widest : (level + 1) * widest]


@inner
def _with_fixed_paths(values: Reals, ints: Ints, reals: Reals, first: int) -> Reals:
    """Return a copy of the values in which each path that varies by row or cluster is a constant.

    The rows' likelihood takes those paths from its tapes. Here they only help to centre the
    clusters' effects.
    """
    rows = vector_at(ints, ints, first + slots.HELD_ROWS)
    fixed, held = vector_at(ints, reals, first + slots.HELD_VALUES), values.copy()
    for k in range(len(rows)):
        held[rows[k]] = fixed[k]
    return held


@inner
def _basis_precision(covariance: Reals, basis: Ints) -> Reals:
    """Invert the covariance of the variables in `basis`, and pad it with zeros for the others."""
    inverse = zero_matrix(len(basis), len(basis))
    precision = zero_matrix(len(covariance), len(covariance))
    for i in range(len(basis)):
        for j in range(len(basis)):
            inverse[i, j] = covariance[basis[i], basis[j]]
    invert(inverse)
    for i in range(len(basis)):
        for j in range(len(basis)):
            precision[basis[i], basis[j]] = inverse[i, j]
    return precision


@inner
def _shares_noise(items: Ints, item: int, level: int) -> bool:
    """Say whether this is a probit item of the level whose residual is not independent noise."""
    return (
        items[item, slots.LEVEL] == level
        and items[item, slots.AUXILIARY_KIND] == slots.SHARED_NOISE
    )


@kernel
def group_moments(values: Reals, ints: Ints, reals: Reals, block: int) -> Moments:
    """Return the `Moments` of the group whose slots start at `block`.

    Thresholds out of order give NaN coefficients.
    """
    coefficients, covariances, cuts, auxiliaries = zero_moments(ints, block)
    first, widest = (
        vector_at(ints, ints, block + slots.PLAN)[slots.FIRST_SLOT],
        covariances.shape[1],
    )
    values = _with_fixed_paths(values, ints, reals, first)
    items = matrix_at(ints, ints, first + slots.ITEMS)
    link_variances = vector_at(ints, reals, first + slots.ITEM_NOISE)
    for level in range(len(covariances) // widest):
        level_block, slot = (
            block + level * common.PER_BLOCK,
            first + slots.LEVELS + level * slots.PER_LEVEL,
        )
        # T, and T G: `direct` includes the predictors' effects through other variables.
        total, direct = total_effects(values, ints, level_block)
        covariance = implied_covariance(values, ints, level_block, total)[1]
        places = matrix_at(ints, ints, slot + slots.PLACES)
        columns = vector_at(ints, ints, slot + slots.COLUMNS)
        for i in range(len(places)):
            for j in range(len(columns)):
                coefficients[places[i, 1], columns[j]] += direct[places[i, 0], j]
        precision = _basis_precision(covariance, vector_at(ints, ints, slot + slots.BASIS))
        for item in range(len(items)):
            kind = items[item, slots.AUXILIARY_KIND]
            if items[item, slots.LEVEL] != level or kind == slots.NO_AUXILIARY:
                continue
            i, noise = items[item, slots.VARIABLE], values[items[item, slots.AUXILIARY_ROW]]
            if kind == slots.PARAMETER:
                auxiliaries[item] = noise
                continue
            if _shares_noise(items, item, level):
                size = 0.0
                for other in range(len(items)):
                    if _shares_noise(items, other, level):
                        size += math.sqrt(
                            precision[i, items[other, slots.VARIABLE]] ** 2 + NOISE_SMOOTHING
                        )
                noise = NOISE_SHARE / size
            covariance[i, i] -= noise
            auxiliaries[item] = math.sqrt(link_variances[item] / noise)
        for i in range(len(covariance)):
            for j in range(len(covariance)):
                covariances[level * widest + i, j] = covariance[i, j]

    # A threshold is a value of the table, or a gap added to a neighbouring threshold.
    sources = matrix_at(ints, ints, first + slots.CUTS)
    weights = vector_at(ints, reals, first + slots.CUT_WEIGHTS)
    for cut in range(len(cuts)):
        cuts[cut] = weights[cut]
    for k in range(len(sources)):
        earlier = cuts[sources[k, 2]] if sources[k, 2] >= 0 else 0.0
        cuts[sources[k, 0]] = values[sources[k, 1]] + earlier
    for item in range(len(items)):
        start, stop, centre = items[item, slots.FIRST_CUT] + 1, items[item, slots.END_CUT] - 1, 0.0
        for cut in range(start, stop):
            centre += weights[cut] * cuts[cut] if cuts[cut] >= cuts[cut - 1] else math.nan
        for cut in range(start, stop):
            cuts[cut] -= centre
        coefficients[items[item, slots.RESPONSE], 0] -= centre
        if items[item, slots.SECOND_ROW] >= 0:
            auxiliaries[len(items) + item] = values[items[item, slots.SECOND_ROW]]
    return coefficients, covariances, cuts, auxiliaries


@inner
def group_vjp(
    values: Reals,
    ints: Ints,
    reals: Reals,
    block: int,
    auxiliaries: Reals,
    gradient: Moments,
    d_values: Reals,
) -> None:
    """Add to `d_values` the gradient through `group_moments`.

    `gradient` holds the log density's derivatives by the four results, and `auxiliaries` is the
    last result.
    """
    d_coefficients, d_covariances, d_cuts, d_auxiliaries = gradient
    first = vector_at(ints, ints, block + slots.PLAN)[slots.FIRST_SLOT]
    widest, values = d_covariances.shape[1], _with_fixed_paths(values, ints, reals, first)
    held, before = vector_at(ints, ints, first + slots.HELD_ROWS), d_values.copy()
    items = matrix_at(ints, ints, first + slots.ITEMS)
    link_variances = vector_at(ints, reals, first + slots.ITEM_NOISE)
    sources = matrix_at(ints, ints, first + slots.CUTS)
    weights = vector_at(ints, reals, first + slots.CUT_WEIGHTS)
    for item in range(len(items)):
        start, stop = items[item, slots.FIRST_CUT] + 1, items[item, slots.END_CUT] - 1
        d_centre = -d_coefficients[items[item, slots.RESPONSE], 0]
        for cut in range(start, stop):
            d_centre -= d_cuts[cut]
        for cut in range(start, stop):
            d_cuts[cut] += weights[cut] * d_centre
        if items[item, slots.SECOND_ROW] >= 0:
            d_values[items[item, slots.SECOND_ROW]] += d_auxiliaries[len(items) + item]
    for k in range(len(sources) - 1, -1, -1):
        d_values[sources[k, 1]] += d_cuts[sources[k, 0]]
        if sources[k, 2] >= 0:
            d_cuts[sources[k, 2]] += d_cuts[sources[k, 0]]

    for level in range(len(d_covariances) // widest):
        level_block, slot = (
            block + level * common.PER_BLOCK,
            first + slots.LEVELS + level * slots.PER_LEVEL,
        )
        total, direct = total_effects(values, ints, level_block)
        spread, covariance = implied_covariance(values, ints, level_block, total)
        size, top = len(total), level * widest
        d_direct, d_covariance = zero_matrix(size, direct.shape[1]), zero_matrix(size, size)
        places = matrix_at(ints, ints, slot + slots.PLACES)
        columns = vector_at(ints, ints, slot + slots.COLUMNS)
        for i in range(len(places)):
            for j in range(len(columns)):
                d_direct[places[i, 0], j] = d_coefficients[places[i, 1], columns[j]]
        for i in range(size):
            for j in range(size):
                d_covariance[i, j] = 0.5 * (d_covariances[top + i, j] + d_covariances[top + j, i])
        precision = _basis_precision(covariance, vector_at(ints, ints, slot + slots.BASIS))
        for item in range(len(items)):
            kind = items[item, slots.AUXILIARY_KIND]
            if items[item, slots.LEVEL] != level or kind == slots.NO_AUXILIARY:
                continue
            i, row = items[item, slots.VARIABLE], items[item, slots.AUXILIARY_ROW]
            if kind == slots.PARAMETER:
                d_values[row] += d_auxiliaries[item]
                continue
            noise = link_variances[item] / auxiliaries[item] ** 2
            d_noise = (
                -d_covariances[top + i, i] - 0.5 * d_auxiliaries[item] * auxiliaries[item] / noise
            )
            if not _shares_noise(items, item, level):
                d_values[row] += d_noise
                continue
            # The shared noise depends on the precision P, and dP = -P d(covariance) P.
            for other in range(len(items)):
                if _shares_noise(items, other, level):
                    j = items[other, slots.VARIABLE]
                    weight = 0.5 * d_noise * noise * noise / NOISE_SHARE * precision[i, j]
                    weight /= math.sqrt(precision[i, j] ** 2 + NOISE_SMOOTHING)
                    for a in range(size):
                        for b in range(size):
                            both = (
                                precision[a, i] * precision[j, b]
                                + precision[a, j] * precision[i, b]
                            )
                            d_covariance[a, b] += weight * both
        moments_vjp(ints, level_block, total, direct, spread, d_direct, d_covariance, d_values)
    for k in range(len(held)):
        d_values[held[k]] = before[held[k]]
