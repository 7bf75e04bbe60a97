"""Sum each cluster's density over the signs that its factors can take.

Where all of a factor's paths are random, the data cannot tell a cluster's coefficients x from Fx,
in which that factor's are reversed. Only their prior p = N(mu, S) can, and no sampler crosses
between the two modes. So the sampled density has

    h(x) (p(x) + p(Fx)) in place of p(x), where h(x) + h(Fx) = 1.

The integral over x, and so the parameters' posterior, is unchanged. With h(x) = logistic(v'x) for
suitable weights v, only one of the two modes remains. A draw's sign is chosen afterwards, with
probabilities in proportion to p(x) and p(Fx).

With n such sign flips, the sum runs over their 2^n combinations, the sign patterns, and h has a
factor for each flip. A pattern is a set of flips held as bits, and pattern 0 is x itself.

Each function works on a segment: a batch of clusters, its units, whose arrays start at slot
`segment` of the flat arrays `ints` and `reals`. `effects` holds x - mu, as effects x all clusters.
`moments` starts with the regression coefficients, which give mu, and the levels' covariances.
"""

import math

from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.gllamm.moments import Moments, level_covariance
from pymlfa.kernels.jit import Ints, Reals, inner, leaf
from pymlfa.kernels.linalg.dense import invert, multiply, multiply_transposed
from pymlfa.kernels.pack import matrix_at, vector_at, zero_matrix

# Bit k is 1 if k has an odd number of bits, for every k below 2^4.
_PARITIES = 0x6996


@leaf
def _reverses(pattern: int, flips: int) -> bool:
    """Tell whether a pattern has an odd number of the `flips` that reverse some coefficient."""
    return bool(_PARITIES >> (pattern & flips) & 1)


@inner
def _pattern_probabilities(
    ints: Ints, reals: Reals, segment: int, moments: Moments, effects: Reals
) -> tuple[Reals, Reals, Reals]:
    """Evaluate the prior of each unit's coefficients under every sign pattern F.

    Return x, variables x units; the scores inv(S) (Fx - mu), variables x (patterns, units); and the
    log of p(Fx) over its sum across the patterns, patterns x units.
    """
    header = vector_at(ints, ints, segment + slots.HEADER)
    variables = matrix_at(ints, ints, segment + slots.SIGN_FLIPPED)
    members = vector_at(ints, ints, segment + slots.MEMBERS)
    design = matrix_at(ints, reals, segment + slots.DESIGN)
    covariance = level_covariance(moments[1], header[slots.SEGMENT_LEVEL])
    size, units, patterns = len(variables), len(members), 1 << header[slots.SIGN_FLIPS]
    x, precision = zero_matrix(size, units), zero_matrix(size, size)
    deviations, scores = zero_matrix(size, patterns * units), zero_matrix(size, patterns * units)
    for i in range(size):
        for j in range(size):
            precision[i, j] = covariance[variables[i, 0], variables[j, 0]]
        for unit in range(units):
            x[i, unit] = effects[variables[i, 1], members[unit]]
        for pattern in range(patterns):
            for unit in range(units):
                deviations[i, pattern * units + unit] = x[i, unit]
        for j in range(len(design)):
            for unit in range(units):
                x[i, unit] += moments[0][variables[i, 1], j] * design[j, unit]
        for pattern in range(patterns):
            if _reverses(pattern, variables[i, 2]):
                for unit in range(units):
                    deviations[i, pattern * units + unit] -= 2 * x[i, unit]
    invert(precision)
    multiply(precision, deviations, scores)
    log_p = zero_matrix(patterns, units)
    for i in range(size):
        for pattern in range(patterns):
            for unit in range(units):
                at = pattern * units + unit
                log_p[pattern, unit] -= 0.5 * deviations[i, at] * scores[i, at]
    for unit in range(units):
        highest, total = -math.inf, 0.0
        for pattern in range(patterns):
            highest = max(highest, log_p[pattern, unit])
        for pattern in range(patterns):
            total += math.exp(log_p[pattern, unit] - highest)
        for pattern in range(patterns):
            log_p[pattern, unit] -= highest + math.log(total)
    return x, scores, log_p


@inner
def draw_signs(
    ints: Ints, reals: Reals, segment: int, moments: Moments, effects: Reals, uniforms: Reals
) -> None:
    """Draw each unit's sign pattern, given a uniform number for each cluster, into `effects`."""
    variables = matrix_at(ints, ints, segment + slots.SIGN_FLIPPED)
    members = vector_at(ints, ints, segment + slots.MEMBERS)
    x, _, log_p = _pattern_probabilities(ints, reals, segment, moments, effects)
    for unit in range(len(members)):
        pattern, remaining = 0, uniforms[members[unit]] - math.exp(log_p[0, unit])
        while remaining > 0 and pattern < len(log_p) - 1:
            pattern += 1
            remaining -= math.exp(log_p[pattern, unit])
        for i in range(len(variables)):
            if _reverses(pattern, variables[i, 2]):
                effects[variables[i, 1], members[unit]] -= 2 * x[i, unit]


@leaf
def _log_odds(variables: Ints, sign_weights: Reals, x: Reals, flip: int, unit: int) -> float:
    """Return v'x for one flip and unit. It uses the coefficients that no other flip reverses."""
    log_odds = 0.0
    for i in range(len(x)):
        if variables[i, 2] == 1 << flip:
            log_odds += sign_weights[i, unit] * x[i, unit]
    return log_odds


@leaf
def _log_sigmoid(x: float) -> float:
    return min(x, 0.0) - math.log1p(math.exp(-abs(x)))


@inner
def add_sign_corrections(
    ints: Ints, reals: Reals, segment: int, moments: Moments, effects: Reals, log_densities: Reals
) -> None:
    """Add log(h(x) sum_F p(Fx) / p(x)) to each unit's entry among all clusters' log densities."""
    variables = matrix_at(ints, ints, segment + slots.SIGN_FLIPPED)
    members = vector_at(ints, ints, segment + slots.MEMBERS)
    sign_weights = matrix_at(ints, reals, segment + slots.SIGN_WEIGHTS)
    x, _, log_p = _pattern_probabilities(ints, reals, segment, moments, effects)
    for unit in range(len(members)):
        log_densities[members[unit]] -= log_p[0, unit]
        for flip in range(vector_at(ints, ints, segment + slots.HEADER)[slots.SIGN_FLIPS]):
            log_odds = _log_odds(variables, sign_weights, x, flip, unit)
            log_densities[members[unit]] += _log_sigmoid(log_odds)


@inner
def total_sign_correction(
    ints: Ints,
    reals: Reals,
    segment: int,
    moments: Moments,
    effects: Reals,
    gradient: Moments,
    d_effects: Reals,
) -> float:
    """Return the units' sum of log(h(x) sum_F p(Fx) / p(x)), and add its gradients.

    Let r_F be a pattern's probability, less 1 for pattern 0, and s_F = inv(S) (Fx - mu). Apart from
    h, the gradient is -r_F s_F by each deviation Fx - mu, and sum_F r_F s_F s_F' / 2 by S.
    """
    header = vector_at(ints, ints, segment + slots.HEADER)
    variables = matrix_at(ints, ints, segment + slots.SIGN_FLIPPED)
    members = vector_at(ints, ints, segment + slots.MEMBERS)
    design = matrix_at(ints, reals, segment + slots.DESIGN)
    sign_weights = matrix_at(ints, reals, segment + slots.SIGN_WEIGHTS)
    x, scores, log_p = _pattern_probabilities(ints, reals, segment, moments, effects)
    (size, units), result = x.shape, 0.0
    d_x, weighted = zero_matrix(size, units), zero_matrix(size, scores.shape[1])
    r = log_p  # Overwritten, one unit at a time.
    for unit in range(units):
        result -= log_p[0, unit]
        for pattern in range(len(r)):
            r[pattern, unit] = math.exp(log_p[pattern, unit]) - (pattern == 0)
        for flip in range(header[slots.SIGN_FLIPS]):
            log_odds = _log_odds(variables, sign_weights, x, flip, unit)
            result += _log_sigmoid(log_odds)
            d_log_odds = 1 / (1 + math.exp(log_odds))
            for i in range(size):
                if variables[i, 2] == 1 << flip:
                    d_x[i, unit] += sign_weights[i, unit] * d_log_odds
    for i in range(size):
        for pattern in range(len(r)):
            # The deviation is the effect, less 2x where the pattern reverses the coefficient.
            multiple = 2.0 if _reverses(pattern, variables[i, 2]) else 0.0
            for unit in range(units):
                weighted_score = r[pattern, unit] * scores[i, pattern * units + unit]
                weighted[i, pattern * units + unit] = weighted_score
                d_effects[variables[i, 1], members[unit]] -= weighted_score
                d_x[i, unit] += multiple * weighted_score
        for unit in range(units):
            d_effects[variables[i, 1], members[unit]] += d_x[i, unit]
        for j in range(len(design)):
            for unit in range(units):
                gradient[0][variables[i, 1], j] += d_x[i, unit] * design[j, unit]
    twice_gradient = zero_matrix(size, size)
    multiply_transposed(weighted, scores, twice_gradient)
    d_covariance = level_covariance(gradient[1], header[slots.SEGMENT_LEVEL])
    for i in range(size):
        for j in range(size):
            d_covariance[variables[i, 0], variables[j, 0]] += 0.5 * twice_gradient[i, j]
    return result
