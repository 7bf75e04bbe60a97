"""Estimate polychoric and polyserial correlations quickly, for many replicates of a data set.

Each category is scored by the mean of a standard normal over its interval. By Mehler's formula, two
such scores whose latent normals correlate rho have the correlation

    r = the sum over k >= 1 of a_k b_k rho^k,

where a and b are the standardised scores' coefficients in orthonormal Hermite polynomials. A
continuous variable has a = (1, 0, ...). Solving for rho gives a consistent estimate. For two binary
items it is the usual tetrachoric correlation, and otherwise it is nearly as precise as maximum
likelihood.
"""

import numpy as np
from scipy import special

from pymlfa.kernels.jit import Reals

_TERMS = 60
LARGEST_CORRELATION = 0.97
"""Beyond it, so many terms no longer give the series to three decimals."""
_BISECTIONS = 16


def normal_density(x: Reals) -> Reals:
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


def category_scores(thresholds: Reals) -> Reals:
    """Return the mean of a standard normal in each of the intervals that these thresholds make."""
    edges = np.r_[-np.inf, thresholds, np.inf]
    return -np.diff(normal_density(edges)) / np.diff(special.ndtr(edges))


def hermite_coefficients(thresholds: list[Reals]) -> Reals:
    """Return variables x k, the a_k of each one's scores. A continuous one has no thresholds.

    A step of height h at t adds h phi(t) H_(k-1)(t) / sqrt(k), for the orthonormal polynomial H.
    """
    cuts = np.concatenate(thresholds)
    steps = np.concatenate([np.diff(category_scores(x)) for x in thresholds])
    polynomials = np.zeros((_TERMS + 1, len(cuts)))
    polynomials[1] = steps * normal_density(cuts)
    for k in range(1, _TERMS):
        polynomials[k + 1] = (cuts * polynomials[k] - (k - 1) ** 0.5 * polynomials[k - 1]) / k**0.5
    owners = np.repeat(np.arange(len(thresholds)), [len(x) for x in thresholds])
    coefficients = np.eye(len(thresholds))[:, owners] @ polynomials[1:].T
    coefficients[[not len(x) for x in thresholds], 0] = 1.0
    # The scores are the best predictor of the latent normal, so their variance is their a_1.
    return coefficients / np.sqrt(np.arange(1, _TERMS + 1) * coefficients[:, :1])


def latent_correlations(of_scores: Reals, thresholds: list[Reals]) -> Reals:
    """Turn the correlation matrix of the variables' scores into that of their latent normals."""
    i, j = np.triu_indices(len(thresholds), 1)
    coefficients, observed = hermite_coefficients(thresholds), of_scores[i, j]
    products = coefficients[i] * coefficients[j]
    rho, step = np.zeros(len(i)), LARGEST_CORRELATION
    for _ in range(_BISECTIONS):
        step /= 2
        powers = np.cumprod(np.broadcast_to(rho[:, None], products.shape), axis=1)
        rho += step * np.sign(observed - np.einsum("pk,pk->p", products, powers))
    both_continuous = products[:, 0] == 1
    result = np.eye(len(thresholds))
    result[i, j] = result[j, i] = np.where(both_continuous, observed, rho)
    return result
