"""Give the draws of a survey's weighted posterior the spread that the design implies.

A weighted likelihood has the right centre and the wrong spread. Let H be the curvature of the log
posterior at its mode, P that of the log prior, and J the covariance under the design of the sum of
the PSUs' weighted scores. The draws have the covariance inv(H). They are moved linearly about their
mean, on the unconstrained scale, to the sandwich

    inv(H) (J + P) inv(H),

as in Williams and Savitsky (2021). With P, a parameter that the data say little about keeps its
prior's spread. For a simple random sample from a correct model, J + P is about H, and nothing
changes. J has only PSUs less strata degrees of freedom, so each draw's distance from the mean is
then scaled as in a multivariate t distribution.

Where latent variables are sampled, a score is its mean over their posterior (Fisher's identity),
and H is the mean curvature less the variance of the gradient (Louis, 1982).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymlfa.data.survey import Survey
from pymlfa.engines.base import Target
from pymlfa.kernels.jit import Reals
from pymlfa.sampling.mode import Mode

_STEP = 1e-4
"""The step of the finite differences, in posterior sds."""

# Draws of the latent variables: for the variance of the gradient, and for the costlier means.
_LATENT_DRAWS, _AVERAGED_DRAWS = 256, 16
_MOST_HALVINGS = 30


@dataclass(frozen=True)
class Sandwich:
    """The map from a target's draws to those that reflect the design."""

    target: Target
    mode: Reals
    matrix: Reals
    """What multiplies a draw's deviation from the mean."""
    degrees_of_freedom: int

    def __call__(self, draws: Reals) -> Reals:
        """Move chains x draws x the parameters' coordinates."""
        space, freedom = self.target.parameters, self.degrees_of_freedom
        draws = space.aligned(draws, self.mode)
        deviations = draws - (mean := draws.mean(axis=(0, 1)))
        chi_squares = np.random.default_rng(0).chisquare(freedom, (*draws.shape[1::-1], 1))
        moved = mean + deviations @ self.matrix.T * np.sqrt(freedom / chi_squares.swapaxes(0, 1))
        # A covariance matrix with fixed entries can leave the positive definite ones.
        for _ in range(_MOST_HALVINGS):
            if not (is_invalid := ~np.isfinite(space.log_prior(moved)[0])).any():
                return moved
            moved[is_invalid] = (moved + draws)[is_invalid] / 2
        return np.where(is_invalid[..., None], draws, moved)


def sandwich(target: Target, mode: Mode, survey: Survey, rng: np.random.Generator) -> Sandwich:
    """Compute H, P and J at the mode, in coordinates in which H is about the identity."""
    centre, factor = mode.position[: target.count], mode.whitened.factor
    points = centre + _STEP * np.vstack([factor.T, -factor.T])
    latents = target.latent_draws(centre, _LATENT_DRAWS, rng)
    averaged = latents[:: max(len(latents) // _AVERAGED_DRAWS, 1)]

    by_psu = np.mean([target.psu_log_likelihoods(target.values(points), z) for z in averaged], 0)
    of_scores = survey.covariance_of_total(_slopes(by_psu).T)
    of_prior = -_slopes(target.parameters.log_prior(points)[1] @ factor)
    middle = of_scores + _spectral(of_prior, lambda x: np.maximum(x, 0.0))

    curvature = np.eye(target.count)
    if latents.size:
        density = target.density()

        def gradients(x: Reals, of_latents: Reals) -> Reals:
            return np.array([density(np.r_[x, z])[1][: len(x)] for z in of_latents]) @ factor

        curvature = -_slopes(np.array([gradients(x, averaged).mean(axis=0) for x in points]))
        curvature -= np.atleast_2d(np.cov(gradients(centre, latents).T))
    root = _spectral(curvature, lambda x: np.abs(x) ** -0.5)
    stretch = _spectral(root @ middle @ root, lambda x: np.sqrt(np.maximum(x, 0.0)))
    matrix = factor @ root @ stretch @ np.linalg.inv(factor @ root)
    return Sandwich(target, centre, matrix, survey.degrees_of_freedom)


def _slopes(at_points: Reals) -> Reals:
    """Return the central differences of rows that hold every step up and then every step down."""
    above, below = np.split(at_points, 2)
    return (above - below) / (2 * _STEP)


def _spectral(matrix: Reals, function: Callable[[Reals], Reals]) -> Reals:
    """Apply a function to the eigenvalues of a matrix, which is first made symmetric."""
    eigenvalues, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return vectors * function(eigenvalues) @ vectors.T
