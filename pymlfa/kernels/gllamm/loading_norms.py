"""Compute the norm of a random effect's current loadings, which rescales its likelihood.

The sampler moves each cluster's effects about a Gaussian approximation to their likelihood. The
data inform a random factor mean only through its products with the loadings, so that approximation
is to the effect times the norm of those loadings. Otherwise all clusters would have to change their
spread together before the loadings could move. The posterior is the same either way.

A norm is sqrt(sum_j c_j^2). Each component c_j is a weighted sum of terms, and a term is a
constant, a value of the parameter table, a regression coefficient or a coarser cluster's effect.
`engines.gllamm.loading_norms` lists them for each segment, which is a batch of clusters whose
arrays start at slot `segment` of the flat arrays `ints` and `reals`. The variables that may be
rescaled are the segment's targets.
"""

import math

from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.jit import Ints, Reals, inner, leaf
from pymlfa.kernels.pack import matrix_at, vector_at, zero_matrix

CONSTANT, VALUE, COEFFICIENT, EFFECT = range(4)
"""The kinds of term. A term's row is its target, its component, its kind and two indices."""


@inner
def find_loading_norms(
    ints: Ints,
    reals: Reals,
    segment: int,
    values: Reals,
    coefficients: Reals,
    effects: Reals,
    targets: int,
) -> Reals:
    """Return two rows: each target's norm, or 0 if it is not rescaled, and all the components."""
    terms = matrix_at(ints, ints, segment + slots.LOADING_NORM_TERMS)
    weights = vector_at(ints, reals, segment + slots.LOADING_NORM_WEIGHTS)
    norms = zero_matrix(2, max(targets, len(terms)))
    for k in range(len(terms)):
        target, c, kind, i, j = terms[k, 0], terms[k, 1], terms[k, 2], terms[k, 3], terms[k, 4]
        if kind < COEFFICIENT:
            norms[1, c] += weights[k] * (values[i] if kind == VALUE else 1.0)
        else:
            norms[1, c] += weights[k] * (effects[i, j] if kind == EFFECT else coefficients[i, j])
        if k == len(terms) - 1 or terms[k + 1, 1] != c:  # The component is complete.
            norms[0, target] = math.hypot(norms[0, target], norms[1, c])
    return norms


@leaf
def loading_norms_vjp(
    ints: Ints,
    reals: Reals,
    segment: int,
    norms: Reals,
    d_log_norms: Reals,
    d_values: Reals,
    d_coefficients: Reals,
    d_effects: Reals,
) -> None:
    """Add the gradients by the terms, given those by the logarithms of the targets' norms.

    `norms` is the result of `find_loading_norms`. The derivative of log(norm) by c is c / norm^2.
    """
    terms = matrix_at(ints, ints, segment + slots.LOADING_NORM_TERMS)
    weights = vector_at(ints, reals, segment + slots.LOADING_NORM_WEIGHTS)
    for k in range(len(terms)):
        target, c, kind, i, j = terms[k, 0], terms[k, 1], terms[k, 2], terms[k, 3], terms[k, 4]
        d_term = weights[k] * d_log_norms[target] * norms[1, c] / norms[0, target] ** 2
        if kind == VALUE:
            d_values[i] += d_term
        elif kind == COEFFICIENT:
            d_coefficients[i, j] += d_term
        elif kind == EFFECT:
            d_effects[i, j] += d_term
