"""Sum over the signs that a factor can take in each cluster.

Where all of a factor's paths are random, the data cannot tell a cluster's coefficients x from
their mirror image Fx. Only the prior p can, and no sampler crosses between the two. So the density
has p(x) + p(Fx) in place of p(x), times h(x) with h(x) + h(Fx) = 1. The parameters' posterior is
unchanged, and a logistic h leaves one of the two modes. Each draw's sign is chosen afterwards.
"""

import math

from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.gllamm.moments import Moments, level_covariance
from pymlfa.kernels.jit import Ints, Reals, inner, leaf
from pymlfa.kernels.linalg.dense import invert, multiply, multiply_transposed
from pymlfa.kernels.pack import matrix_at, vector_at, zero_matrix


@leaf
def _flips(image: int, sign_flips: int) -> bool:
    """Both are sets of at most four mirrors, as bits. The constant lists their parities."""
    return bool(0x6996 >> (image & sign_flips) & 1)


@inner
def _images(ints: Ints, reals: Reals, segment: int, moments: Moments, effects: Reals) -> tuple:
    """The coefficients; then for each image and cluster the deviations times their precision, and
    the log of the image's share of the cluster's prior."""
    header = vector_at(ints, ints, segment + slots.HEADER)
    variables = matrix_at(ints, ints, segment + slots.SIGN_FLIPPED)
    members = vector_at(ints, ints, segment + slots.MEMBERS)
    design = matrix_at(ints, reals, segment + slots.DESIGN)
    covariance = level_covariance(moments[1], header[slots.SEGMENT_LEVEL])
    size, units, images = len(variables), len(members), 1 << header[slots.SIGN_FLIPS]
    totals, precision = zero_matrix(size, units), zero_matrix(size, size)
    deviations, pulls = zero_matrix(size, images * units), zero_matrix(size, images * units)
    for i in range(size):
        for j in range(size):
            precision[i, j] = covariance[variables[i, 0], variables[j, 0]]
        for unit in range(units):
            totals[i, unit] = effects[variables[i, 1], members[unit]]
        for image in range(images):
            for unit in range(units):
                deviations[i, image * units + unit] = totals[i, unit]
        for j in range(len(design)):
            for unit in range(units):
                totals[i, unit] += moments[0][variables[i, 1], j] * design[j, unit]
        for image in range(images):
            for unit in range(units if _flips(image, variables[i, 2]) else 0):
                deviations[i, image * units + unit] -= 2 * totals[i, unit]
    invert(precision)
    multiply(precision, deviations, pulls)
    shares = zero_matrix(images, units)
    for i in range(size):
        for image in range(images):
            for unit in range(units):
                at = image * units + unit
                shares[image, unit] -= 0.5 * deviations[i, at] * pulls[i, at]
    for unit in range(units):
        highest, total = -math.inf, 0.0
        for image in range(images):
            highest = max(highest, shares[image, unit])
        for image in range(images):
            total += math.exp(shares[image, unit] - highest)
        for image in range(images):
            shares[image, unit] -= highest + math.log(total)
    return totals, pulls, shares


@inner
def choose_images(
    ints: Ints, reals: Reals, segment: int, moments: Moments, effects: Reals, probabilities: Reals
) -> None:
    """Turn each cluster's effects into one of their images, given a uniform number for each."""
    variables = matrix_at(ints, ints, segment + slots.SIGN_FLIPPED)
    members = vector_at(ints, ints, segment + slots.MEMBERS)
    totals, _, shares = _images(ints, reals, segment, moments, effects)
    for unit in range(len(members)):
        image, left = 0, probabilities[members[unit]] - math.exp(shares[0, unit])
        while left > 0 and image < len(shares) - 1:
            image += 1
            left -= math.exp(shares[image, unit])
        for i in range(len(variables)):
            if _flips(image, variables[i, 2]):
                effects[variables[i, 1], members[unit]] -= 2 * totals[i, unit]


@leaf
def _log_odds(variables: Ints, leanings: Reals, totals: Reals, mirror: int, unit: int) -> float:
    """Those of h, for one mirror of one cluster."""
    odds = 0.0
    for i in range(len(totals)):
        odds += (variables[i, 2] == 1 << mirror) * leanings[i, unit] * totals[i, unit]
    return odds


@leaf
def _log_sigmoid(x: float) -> float:
    return min(x, 0.0) - math.log1p(math.exp(-abs(x)))


@inner
def add_image_weights(
    ints: Ints, reals: Reals, segment: int, moments: Moments, effects: Reals, log_densities: Reals
) -> None:
    """Add to each cluster's log density what the images and h add to it."""
    variables = matrix_at(ints, ints, segment + slots.SIGN_FLIPPED)
    members = vector_at(ints, ints, segment + slots.MEMBERS)
    leanings = matrix_at(ints, reals, segment + slots.LEANINGS)
    totals, _, shares = _images(ints, reals, segment, moments, effects)
    for unit in range(len(members)):
        log_densities[members[unit]] -= shares[0, unit]
        for mirror in range(vector_at(ints, ints, segment + slots.HEADER)[slots.SIGN_FLIPS]):
            odds = _log_odds(variables, leanings, totals, mirror, unit)
            log_densities[members[unit]] += _log_sigmoid(odds)


@inner
def sum_images(
    ints: Ints,
    reals: Reals,
    segment: int,
    moments: Moments,
    effects: Reals,
    gradient: Moments,
    d_effects: Reals,
) -> float:
    """Return what the images and h add to the log density, and add its gradients."""
    header = vector_at(ints, ints, segment + slots.HEADER)
    variables = matrix_at(ints, ints, segment + slots.SIGN_FLIPPED)
    members = vector_at(ints, ints, segment + slots.MEMBERS)
    design = matrix_at(ints, reals, segment + slots.DESIGN)
    leanings = matrix_at(ints, reals, segment + slots.LEANINGS)
    totals, pulls, shares = _images(ints, reals, segment, moments, effects)
    (size, units), result = totals.shape, 0.0
    d_totals, weighted = zero_matrix(size, units), zero_matrix(size, pulls.shape[1])
    for unit in range(units):
        result -= shares[0, unit]
        for image in range(len(shares)):
            shares[image, unit] = math.exp(shares[image, unit]) - (image == 0)
        for mirror in range(header[slots.SIGN_FLIPS]):
            odds = _log_odds(variables, leanings, totals, mirror, unit)
            result += _log_sigmoid(odds)
            rest = 1 / (1 + math.exp(odds))
            for i in range(size):
                d_totals[i, unit] += (variables[i, 2] == 1 << mirror) * leanings[i, unit] * rest
    for i in range(size):
        for image in range(len(shares)):
            twice = 2.0 * _flips(image, variables[i, 2])
            for unit in range(units):
                own = shares[image, unit] * pulls[i, image * units + unit]
                weighted[i, image * units + unit] = own
                d_effects[variables[i, 1], members[unit]] -= own
                d_totals[i, unit] += twice * own
        for unit in range(units):
            d_effects[variables[i, 1], members[unit]] += d_totals[i, unit]
        for j in range(len(design)):
            for unit in range(units):
                gradient[0][variables[i, 1], j] += d_totals[i, unit] * design[j, unit]
    twice_gradient = zero_matrix(size, size)
    multiply_transposed(weighted, pulls, twice_gradient)
    d_covariance = level_covariance(gradient[1], header[slots.SEGMENT_LEVEL])
    for i in range(size):
        for j in range(size):
            d_covariance[variables[i, 0], variables[j, 0]] += 0.5 * twice_gradient[i, j]
    return result
