"""Minimise the alignment loss of Asparouhov and Muthén (2014), for many draws at once.

With a factor of mean 0 and variance 1 in every group, let a group's loadings be L and its
intercepts N. If that group's factor has the sd 1 / s and the mean c / s instead, they are s L and
N - c L. The loss sums, over the parameters and the pairs of groups,

    sqrt(n_g n_h) (d^2 + epsilon)^(1/4),

where d is the two groups' difference. It favours a few large differences over many small ones. The
loadings' part depends on s alone and the intercepts' on c, and each is minimised by iteratively
reweighted least squares. Arrays are draws x groups x parameters.
"""

from collections.abc import Callable

import numpy as np

from pymlfa.kernels.jit import Reals

EPSILON = 0.01
"""Mplus's default, which rounds off the loss for differences under about 0.1."""
_RANDOM_STARTS = 30
"""As in Mplus."""
_MOST_STEPS, _TOLERANCE = 500, 1e-5
_LONGEST_STEP = 0.5
"""In a log scale, where the linearisation would fail for longer ones."""
_PAIRS_PER_CHUNK = 500_000
"""Draws are taken in chunks, so that the differences of all pairs of groups fit in the cache."""

type _Step = Callable[[Reals, Reals, Reals], tuple[Reals, Reals]]
"""One step of reweighted least squares: from (parameters, slopes, point) to (loss, next point)."""


def align(
    loadings: Reals, intercepts: Reals, slopes: Reals, sizes: Reals, reference: int
) -> tuple[Reals, Reals]:
    """Return the factor's means and sds, each draws x groups, with 0 and 1 in the `reference`.

    `slopes` has the loading that goes with each intercept, and `sizes` the groups' rows. While the
    loss is minimised the sds multiply to 1, so that shrinking all loadings does not lower it.
    """
    weights = np.sqrt(np.outer(sizes, sizes))[..., None] / sizes.mean()
    others = np.arange(len(sizes)) != reference

    def scale_step(loadings: Reals, _: Reals, log_scales: Reals) -> tuple[Reals, Reals]:
        scaled = loadings * np.exp(log_scales - log_scales.mean(axis=1, keepdims=True))[..., None]
        loss, gradient, hessian = _reweighted(scaled, scaled, weights)
        # A Lagrange multiplier keeps the sum of the logarithms.
        bordered = np.pad(hessian, ((0, 0), (0, 1), (0, 1)), constant_values=1.0)
        bordered[:, -1, -1] = 0.0
        step = np.linalg.solve(bordered, -np.pad(gradient, ((0, 0), (0, 1)))[..., None])[:, :-1, 0]
        longest = np.abs(step).max(axis=1, keepdims=True)
        return loss, log_scales + step / np.maximum(longest / _LONGEST_STEP, 1.0)

    def shift_step(intercepts: Reals, slopes: Reals, shifts: Reals) -> tuple[Reals, Reals]:
        shifts = shifts * others
        loss, gradient, hessian = _reweighted(
            intercepts - slopes * shifts[..., None], -slopes, weights
        )
        shifts[:, others] -= np.linalg.solve(
            hessian[:, others][..., others], gradient[:, others, None]
        )[..., 0]
        return loss, shifts

    log_scales = _minimize(scale_step, loadings, loadings)
    sds = np.exp(log_scales[:, [reference]] - log_scales)
    return _minimize(shift_step, intercepts, slopes) * sds, sds


def _reweighted(aligned: Reals, slopes: Reals, weights: Reals) -> tuple[Reals, Reals, Reals]:
    """Return the loss, and half the gradient and Hessian of the weighted squares that bound it.

    `slopes` are the derivatives of a group's `aligned` parameters by its own unknown.
    """
    differences = aligned[:, :, None] - aligned[:, None]
    squares = differences**2 + EPSILON
    losses = weights * np.sqrt(np.sqrt(squares))
    weighted_slopes = losses / squares * slopes[:, :, None]
    hessian = -np.einsum("dghi,dhi->dgh", weighted_slopes, slopes)
    hessian[:, *np.diag_indices(aligned.shape[1])] += np.einsum(
        "dghi,dgi->dg", weighted_slopes, slopes
    )
    return (
        losses.sum(axis=(1, 2, 3)),
        np.einsum("dghi,dghi->dg", weighted_slopes, differences),
        hessian,
    )


def _minimize(next_step: _Step, parameters: Reals, slopes: Reals) -> Reals:
    """Minimise from many starts at the draws' mean, and then each draw from the best minimum."""
    groups = parameters.shape[1]
    starts = np.random.default_rng(0).normal(0.0, 0.5, (_RANDOM_STARTS, groups))
    starts[0] = 0.0
    means = [
        np.broadcast_to(x.mean(axis=0), (len(starts), *x.shape[1:])) for x in (parameters, slopes)
    ]
    losses, ends = _descend(next_step, means[0], means[1], starts)
    best, step = ends[losses.argmin()], max(_PAIRS_PER_CHUNK // (groups * parameters[0].size), 1)
    chunks = (
        (parameters[k : k + step], slopes[k : k + step]) for k in range(0, len(parameters), step)
    )
    return np.concatenate(
        [_descend(next_step, a, b, np.tile(best, (len(a), 1)))[1] for a, b in chunks]
    )


def _descend(
    next_step: _Step, parameters: Reals, slopes: Reals, points: Reals
) -> tuple[Reals, Reals]:
    """Iterate each draw until its point stands still. Return the losses and the points."""
    losses, moving = np.empty(len(points)), np.arange(len(points))
    for _ in range(_MOST_STEPS):
        losses[moving], new = next_step(parameters[moving], slopes[moving], points[moving])
        distances, points[moving] = np.abs(new - points[moving]).max(axis=1), new
        if not len(moving := moving[distances > _TOLERANCE]):
            break
    return losses, points
