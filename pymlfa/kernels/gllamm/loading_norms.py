"""Let the pseudo-observations of a carried variable follow the loadings that it acts through.

The data speak of a random factor mean only times its loadings. So its pseudo-observations are of
the variable times a gain, the length of those loadings. Otherwise all clusters would have to
change their spread together before the loadings could move.

A gain's square is a sum of squared parts, and a part is a weighted sum of terms.
"""

import math

from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.jit import Ints, Reals, inner, leaf
from pymlfa.kernels.pack import matrix_at, vector_at, zero_matrix

CONSTANT, VALUE, COEFFICIENT, EFFECT = range(4)
"""A term is its target, its part, its kind, and two positions."""


@inner
def find_loading_norms(
    ints: Ints,
    reals: Reals,
    segment: int,
    values: Reals,
    coefficients: Reals,
    effects: Reals,
    p: int,
) -> Reals:
    """Return a row with each target's gain, or 0 for none, and a row with the parts."""
    terms = matrix_at(ints, ints, segment + slots.LOADING_NORM_TERMS)
    weights = vector_at(ints, reals, segment + slots.LOADING_NORM_WEIGHTS)
    found = zero_matrix(2, max(p, len(terms)))
    for k in range(len(terms)):
        target, part, kind, i, j = terms[k, 0], terms[k, 1], terms[k, 2], terms[k, 3], terms[k, 4]
        if kind < COEFFICIENT:
            found[1, part] += weights[k] * (values[i] if kind == VALUE else 1.0)
        else:
            found[1, part] += weights[k] * (effects[i, j] if kind == EFFECT else coefficients[i, j])
        if k == len(terms) - 1 or terms[k + 1, 1] != part:
            found[0, target] = math.hypot(found[0, target], found[1, part])
    return found


@leaf
def loading_norms_vjp(
    ints: Ints,
    reals: Reals,
    segment: int,
    gains: Reals,
    d_logs: Reals,
    d_values: Reals,
    d_coefficients: Reals,
    d_effects: Reals,
) -> None:
    """Add the gradient, given that by the gains' logarithms."""
    terms = matrix_at(ints, ints, segment + slots.LOADING_NORM_TERMS)
    weights = vector_at(ints, reals, segment + slots.LOADING_NORM_WEIGHTS)
    for k in range(len(terms)):
        target, part, kind, i, j = terms[k, 0], terms[k, 1], terms[k, 2], terms[k, 3], terms[k, 4]
        pulled = weights[k] * d_logs[target] * gains[1, part] / gains[0, target] ** 2
        if kind == VALUE:
            d_values[i] += pulled
        elif kind == COEFFICIENT:
            d_coefficients[i, j] += pulled
        elif kind == EFFECT:
            d_effects[i, j] += pulled
