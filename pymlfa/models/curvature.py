"""The curvature of a log density, and the whitening that it gives."""

from collections.abc import Callable

import numpy as np

from pymlfa.kernels.jit import Reals


def whitening(density: Callable[[Reals], tuple[float, Reals]], x: Reals) -> Reals:
    """A root of the inverse curvature, for coordinates whose natural size is about 1.

    The root is symmetric, which keeps each whitened coordinate close to one parameter. A sampler's
    diagonal adaptation can then mend a parameter whose posterior is not normal.
    """
    curvature = _negative_hessian(density, x)
    scale = np.maximum(np.abs(np.diag(curvature)), 1e-12) ** -0.5
    eigenvalues, vectors = np.linalg.eigh(curvature * np.outer(scale, scale))
    root = vectors / np.sqrt(np.maximum(np.abs(eigenvalues), 1e-14))
    return np.ascontiguousarray(scale[:, None] * (root @ vectors.T))


def _negative_hessian(density: Callable[[Reals], tuple[float, Reals]], x: Reals) -> Reals:
    """By differences of the gradient, one-sided at the edge of the support."""
    step, centre = 1e-5, density(x)[1]
    columns = np.empty((len(x), len(x)))
    for k in range(len(x)):
        ends = [density(x + np.eye(1, len(x), k)[0] * sign * step) for sign in (-1, 1)]
        below, above = (slope if np.isfinite(value) else centre for value, slope in ends)
        columns[k] = (below - above) / (step * max(sum(np.isfinite(value) for value, _ in ends), 1))
    return (columns + columns.T) / 2
