"""Find the mode of a log density, and whiten the density by its curvature there.

To whiten is to change coordinates linearly so that the density is roughly standard normal, which
lets a sampler take long steps. A `Density` (`kernels.callbacks`) holds that change: x = centre + F
S z, with a dense factor F for the parameters and a low-rank preconditioner S. Here x is called
plain and z whitened. A point lists the parameters and then the clusters' latent coordinates. The
rows' latent coordinates are averaged over.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg, optimize

from pymlfa.kernels.callbacks import Density
from pymlfa.kernels.jit import Reals
from pymlfa.numerics.threads import map_on_cores

type Differentiable = Callable[[Reals], tuple[float, Reals]]
"""A function that returns a log density and its gradient."""

# Each direction of the low-rank preconditioner adds to the cost of every gradient.
_MOST_DIRECTIONS = 64
# The Krylov search takes one gradient for each vector, and keeps its basis within 80 MB.
_KRYLOV_BLOCKS = 4
_MOST_KRYLOV_NUMBERS = 10_000_000
# A direction is left alone if its curvature is within this factor of 1.
_TOLERATED = 1.6
# Differences of a constant gradient stay under this, for all their rounding.
_NO_CURVATURE = 1e-9
# `settle` stops after a move of less than the first, and keeps its whitening below the second.
_SETTLED_SDS, _NEAR_SDS = 0.5, 3.0
_MOST_ROUNDS = 8


def maximize(density: Differentiable, start: Reals) -> Reals:
    """Return the point at which L-BFGS, from `start`, finds a log density's maximum."""
    start_value, gradient = density(start)
    # Scaled so that the first step is modest whatever the sample size.
    scale = max(float(np.abs(gradient).max()), 1.0)

    def loss(x: Reals) -> tuple[float, Reals]:
        value, slope = density(x)
        if not np.isfinite(value):
            # A finite penalty makes the line search step back, where infinity would end it.
            return 1.0, np.zeros_like(x)
        return (start_value - value) / scale, -slope / scale

    options = {"maxiter": 500, "gtol": 0.02 / scale, "ftol": 1e-4 / scale, "maxcor": 20}
    return optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x


def maximize_whitened(whitened: Density, start: Reals) -> Reals:
    """Maximise a density in its whitened coordinates. `start` and the result are plain."""
    moved = whitened.at(start)
    return moved.unwhiten(maximize(moved.averaged, np.zeros(len(start))))


def maximize_holding(whitened: Density, start: Reals, held: list[int]) -> Reals:
    """Maximise a density with the parameters in `held` fixed. `start` and the result are plain.

    The whitening may belong to a distant point, so it only gives the size of a typical step.
    """
    steps = np.full(len(whitened.factor), np.median(np.abs(np.diag(whitened.factor))))
    steps[held] = 0.0
    plain = replace(whitened, basis=np.zeros((0, 0)), low_rank_weights=np.zeros(0))
    return maximize_whitened(replace(plain, factor=np.diag(steps)), start)


def whiten(density: Density, x: Reals, low_rank: bool = True) -> Density:
    """Centre a plain density at `x`, and make it roughly standard normal there.

    The parameters get a dense factor. Latent coordinates are nearly standard as they are, except
    for a few ridges that the clusters form with each other and with the parameters. Those get the
    low-rank preconditioner, unless `low_rank` is false.
    """
    count = len(x) - density.latents

    def of_parameters(first: Reals) -> tuple[float, Reals]:
        value, gradient = density.averaged(np.concatenate([first, x[count:]]))
        return value, gradient[:count]

    whitened = replace(density.at(x), factor=whitening(of_parameters, x[:count]))
    if not (density.latents and low_rank):
        return whitened
    basis, weights = low_rank_preconditioner(
        whitened.averaged, np.zeros_like(x), np.eye(count, len(x))
    )
    return replace(whitened, basis=basis, low_rank_weights=weights)


def settle(density: Density, x: Reals, expand: Callable[[Reals], Reals]) -> Density:
    """Alternate between maximising and `expand`, and return the whitened density at its mode.

    The latent coordinates are defined by a Gaussian approximation to their posterior. `expand(x)`
    renews that approximation at x, which changes the density in place, and returns x's latent
    coordinates under the new one. The rounds end when the parameters hardly move.
    """
    whitened, moved, count = density, np.inf, len(x) - density.latents
    for _ in range(_MOST_ROUNDS):
        # The curvature is expensive, and changes little over a few sds.
        whitened = whitened.at(x) if moved < _NEAR_SDS else whiten(density, x, low_rank=False)
        x = maximize_whitened(whitened, x)
        moved = np.abs(whitened.whiten(x)[:count]).max()
        x[count:] = expand(x)
        if moved < _SETTLED_SDS:
            break
    return whitened.at(x)


def bent_length(whitened: Density) -> float:
    """Estimate the largest whitened posterior sd with the clusters' latent coordinates at 0.

    Products of effects make curved ridges, which are longest there and do not show at the typical
    draws that gave the whitening. The result is at least 1, and decides whether NUTS takes an extra
    doubling.
    """
    draws = whitened.typical.copy()
    draws[:, : whitened.latents] = 0.0
    if np.array_equal(draws, whitened.typical):
        return 1.0
    starts = np.eye(whitened.reach - whitened.latents, whitened.reach)
    at_zero_effects = replace(whitened, typical=draws if draws.any() else draws[:1])
    _, weights = low_rank_preconditioner(at_zero_effects.averaged, np.zeros(whitened.reach), starts)
    return 1 + weights.max(initial=0.0)


def low_rank_preconditioner(
    density: Differentiable, x: Reals, starts: Reals
) -> tuple[Reals, Reals]:
    """Find the directions in which a log density's curvature at `x` is far from 1.

    Return them as the orthonormal rows of B, and for each the weight s = |curvature|^(-1/2) - 1.
    Then I + B' diag(s) B whitens those directions.

    This is a block Krylov method. The search space grows from the rows of `starts` by repeated
    products with the negative Hessian, which are differences of gradients. The directions are the
    eigenvectors of the Hessian's projection on that space.
    """
    step, slope = 1e-4, density(x)[1]
    most = max(_MOST_KRYLOV_NUMBERS // len(x), 1)
    basis, images, block = np.zeros((0, len(x))), np.zeros((0, len(x))), starts
    for _ in range(_KRYLOV_BLOCKS):
        for _ in range(2):  # Once does not make it orthogonal to rounding error.
            block = block - block @ basis.T @ basis
        _, sizes, directions = linalg.svd(block, full_matrices=False, lapack_driver="gesvd")
        block = directions[sizes > 0.02][: most - len(basis)]
        if not len(block):
            break
        basis = np.concatenate([basis, block])
        block = np.nan_to_num(
            map_on_cores(lambda v: (slope - density(x + step * v)[1]) / step, list(block))
        )
        images = np.concatenate([images, block])
    projected = basis @ images.T
    curvatures, vectors = np.linalg.eigh((projected + projected.T) / 2)
    logs = np.log(np.maximum(np.abs(curvatures), 1e-6))
    count = min((np.abs(logs) > np.log(_TOLERATED)).sum(), _MOST_DIRECTIONS)
    chosen = np.argsort(-np.abs(logs))[:count]
    return np.ascontiguousarray(vectors[:, chosen].T @ basis), np.exp(-logs[chosen] / 2) - 1


def whitening(density: Differentiable, x: Reals) -> Reals:
    """Return F with F F' = inv(H), for the negative Hessian H of a log density at `x`.

    H is scaled to a unit diagonal, and negative eigenvalues count by their size. The root of that
    matrix is the symmetric one, which keeps each whitened coordinate close to one parameter. A
    sampler's diagonal adaptation can then correct a parameter whose posterior is not normal. The
    coordinates should have a natural size of about 1.
    """
    curvature = _negative_hessian(density, x)
    # Beside its peak a double exponential prior has no curvature, so the natural size stands in.
    flat = np.flatnonzero(np.abs(np.diag(curvature)) < _NO_CURVATURE)
    curvature[flat, flat] = 1.0
    scale = np.abs(np.diag(curvature)) ** -0.5
    eigenvalues, vectors = np.linalg.eigh(curvature * np.outer(scale, scale))
    root = vectors / np.sqrt(np.maximum(np.abs(eigenvalues), 1e-14))
    return np.ascontiguousarray(scale[:, None] * (root @ vectors.T))


def _negative_hessian(density: Differentiable, x: Reals) -> Reals:
    """Differentiate the gradient by central differences, one-sided at the support's edge."""
    step, centre = 1e-5, density(x)[1]

    def column(k: int) -> Reals:
        ends = [density(x + np.eye(1, len(x), k)[0] * sign * step) for sign in (-1, 1)]
        below, above = (slope if np.isfinite(value) else centre for value, slope in ends)
        return (below - above) / (step * max(sum(np.isfinite(value) for value, _ in ends), 1))

    columns = np.array(map_on_cores(column, range(len(x))))
    return (columns + columns.T) / 2
