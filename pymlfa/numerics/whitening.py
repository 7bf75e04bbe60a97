"""Climb a log density, and whiten it by its curvature."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg, optimize

from pymlfa.kernels.callbacks import Density
from pymlfa.kernels.jit import Reals

type Differentiable = Callable[[Reals], tuple[float, Reals]]

_MOST_STRETCHES = 64
_KRYLOV_BLOCKS = 4
_MOST_KRYLOV_NUMBERS = 10_000_000
# A direction is left alone if its curvature is within this factor of 1.
_TOLERATED = 1.6
_MOST_ROUNDS = 8
# Differences of a constant gradient stay under this, for all their rounding.
_NO_CURVATURE = 1e-9
_SETTLED_SDS, _NEAR_SDS = 0.5, 3.0


def maximize(density: Differentiable, start: Reals) -> Reals:
    height, gradient = density(start)
    # Scaled so that the first step is modest whatever the sample size.
    scale = max(float(np.abs(gradient).max()), 1.0)

    def loss(x: Reals) -> tuple[float, Reals]:
        value, slope = density(x)
        # A finite penalty makes the line search step back, where infinity would end it.
        return ((height - value) / scale, -slope / scale) if np.isfinite(value) else (1.0, 0 * x)

    options = {"maxiter": 500, "gtol": 0.02 / scale, "ftol": 1e-4 / scale, "maxcor": 20}
    return optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x


def maximize_whitened(whitened: Density, start: Reals) -> Reals:
    """Climb in a density's whitened coordinates, from and to a point in its plain ones."""
    moved = whitened.at(start)
    return moved.unwhiten(maximize(moved.averaged, np.zeros(len(start))))


def maximize_holding(whitened: Density, start: Reals, held: list[int]) -> Reals:
    """Climb with some parameters held, from and to a point in the plain coordinates.

    The whitening may belong to a distant point, so it only gives the size of a typical step.
    """
    steps = np.full(len(whitened.factor), np.median(np.abs(np.diag(whitened.factor))))
    steps[held] = 0.0
    plain = replace(whitened, basis=np.zeros((0, 0)), low_rank_weights=np.zeros(0))
    return maximize_whitened(replace(plain, factor=np.diag(steps)), start)


def whiten(density: Density, x: Reals, stretch: bool = True) -> Density:
    """Centre a plain density at `x`, and make it roughly standard normal there.

    The parameters get a dense factor. Latent coordinates are nearly standard as they are, but for
    a few ridges that the clusters form with each other and with the parameters.
    """
    count = len(x) - density.latents

    def of_parameters(first: Reals) -> tuple[float, Reals]:
        value, gradient = density.averaged(np.concatenate([first, x[count:]]))
        return value, gradient[:count]

    whitened = replace(density.at(x), factor=whitening(of_parameters, x[:count]))
    if not (density.latents and stretch):
        return whitened
    basis, weights = low_rank_preconditioner(whitened.averaged, 0 * x, np.eye(count, len(x)))
    return replace(whitened, basis=basis, low_rank_weights=weights)


def settle(density: Density, x: Reals, expand: Callable[[Reals], Reals]) -> Density:
    """Climb and expand in turn, and return the density whitened at its mode.

    `expand` suits the latent coordinates to a point, and returns that point's new ones.
    """
    whitened, moved, count = density, np.inf, len(x) - density.latents
    for _ in range(_MOST_ROUNDS):
        # The curvature is dear, and changes little over a few sds.
        whitened = whitened.at(x) if moved < _NEAR_SDS else whiten(density, x, stretch=False)
        x = maximize_whitened(whitened, x)
        moved = np.abs(whitened.whiten(x)[:count]).max()
        x[count:] = expand(x)
        if moved < _SETTLED_SDS:
            break
    return whitened.at(x)


def bent_length(whitened: Density) -> float:
    """How many times longer than 1 the longest ridge is that products of effects bend.

    It shows on its crest, where the clusters' coordinates are 0, and not at typical draws.
    """
    crest = whitened.typical.copy()
    crest[:, : whitened.latents] = 0.0
    if np.array_equal(crest, whitened.typical):
        return 1.0
    starts = np.eye(whitened.reach - whitened.latents, whitened.reach)
    on_crest = replace(whitened, typical=crest if crest.any() else crest[:1])
    return 1 + low_rank_preconditioner(on_crest.averaged, 0 * starts[0], starts)[1].max(initial=0.0)


def low_rank_preconditioner(
    density: Differentiable, x: Reals, starts: Reals
) -> tuple[Reals, Reals]:
    """Find the directions whose curvature is far from 1, in the Krylov space of `starts`.

    Return them as rows, and how much longer each must be made.
    """
    step, slope = 1e-4, density(x)[1]
    most = max(_MOST_KRYLOV_NUMBERS // len(x), 1)
    basis, images, block = np.zeros((0, len(x))), np.zeros((0, len(x))), starts
    for _ in range(_KRYLOV_BLOCKS):
        for _ in range(2):
            block = block - block @ basis.T @ basis
        _, sizes, directions = linalg.svd(block, full_matrices=False, lapack_driver="gesvd")
        block = directions[sizes > 0.02][: most - len(basis)]
        if not len(block):
            break
        basis = np.concatenate([basis, block])
        block = np.nan_to_num([(slope - density(x + step * v)[1]) / step for v in block])
        images = np.concatenate([images, block])
    projected = basis @ images.T
    curvatures, vectors = np.linalg.eigh((projected + projected.T) / 2)
    logs = np.log(np.maximum(np.abs(curvatures), 1e-6))
    chosen = np.argsort(-np.abs(logs))[
        : min((np.abs(logs) > np.log(_TOLERATED)).sum(), _MOST_STRETCHES)
    ]
    return np.ascontiguousarray(vectors[:, chosen].T @ basis), np.exp(-logs[chosen] / 2) - 1


def whitening(density: Differentiable, x: Reals) -> Reals:
    """A root of the inverse curvature, for coordinates whose natural size is about 1.

    The root is symmetric, which keeps each whitened coordinate close to one parameter. A sampler's
    diagonal adaptation can then mend a parameter whose posterior is not normal.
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
    """By differences of the gradient, one-sided at the edge of the support."""
    step, centre = 1e-5, density(x)[1]
    columns = np.empty((len(x), len(x)))
    for k in range(len(x)):
        ends = [density(x + np.eye(1, len(x), k)[0] * sign * step) for sign in (-1, 1)]
        below, above = (slope if np.isfinite(value) else centre for value, slope in ends)
        columns[k] = (below - above) / (step * max(sum(np.isfinite(value) for value, _ in ends), 1))
    return (columns + columns.T) / 2
