"""Give the draws of a survey's weighted posterior the spread that the design implies.

A weighted likelihood has the right centre and the wrong spread. Let H be the curvature of the log
posterior at its mode, P that of the log prior, and J the covariance under the design of the sum of
the PSUs' weighted scores. The draws have the covariance inv(H). They are moved linearly about their
mean, on the unconstrained scale, to the sandwich

    inv(H) (J + P) inv(H),

as in Williams and Savitsky (2021). With P, a parameter that the data say little about keeps its
prior's spread. For a simple random sample from a correct model, J + P is about H, and nothing
changes. J has limited degrees of freedom, so each draw's distance from the mean is
then scaled as in a multivariate t distribution.

Where latent variables are sampled, a score is its mean over their posterior (Fisher's identity),
and H is the mean curvature less the variance of the gradient (Louis, 1982). The chains then have
the weights on log p(data, latent variables), which is only near the weighted log p(data). So H, J
and the gradient are computed with draws from each outermost unit's unweighted posterior, where they
are exact, and the draws are moved to the peak that those give.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymlfa.data.survey import Survey
from pymlfa.engines.base import Target
from pymlfa.errors import warn
from pymlfa.kernels.jit import Reals
from pymlfa.sampling.mode import Mode

_STEP = 1e-4
"""The step of the finite differences, in posterior sds."""

# Draws of the latent variables: for the gradient, and for the costlier scores and curvature.
_LATENT_DRAWS, _FEWEST_DRAWS, _DRAWS_TIMES_PSUS = 192, 8, 3000
# The lengths of Newton steps are in posterior sds.
_SHORT_STEP, _LONGEST_STEP, _MOST_NEWTON_STEPS = 0.7, 4.0, 5
_MOST_HALVINGS = 30
_FEWEST_DEGREES = 8


@dataclass(frozen=True)
class Sandwich:
    """The map from a target's draws to those that reflect the design."""

    target: Target
    mode: Reals
    shift: Reals
    """What is added to the draws' mean."""
    matrix: Reals
    """What multiplies a draw's deviation from the mean."""
    degrees_of_freedom: float

    def __call__(self, draws: Reals) -> Reals:
        """Move chains x draws x the parameters' coordinates."""
        space, freedom = self.target.parameters, self.degrees_of_freedom
        draws = space.aligned(draws, self.mode)
        deviations = draws - (mean := draws.mean(axis=(0, 1)))
        chi_squares = np.random.default_rng(0).chisquare(freedom, (*draws.shape[1::-1], 1))
        deviations *= np.sqrt(freedom / chi_squares.swapaxes(0, 1))
        moved = mean + self.shift + deviations @ self.matrix.T
        # A covariance matrix with fixed entries can leave the positive definite ones.
        for _ in range(_MOST_HALVINGS):
            if not (is_invalid := ~np.isfinite(space.log_prior(moved)[0])).any():
                return moved
            moved[is_invalid] = (moved + draws)[is_invalid] / 2
        return np.where(is_invalid[..., None], draws, moved)


def sandwich(target: Target, mode: Mode, survey: Survey, rng: np.random.Generator) -> Sandwich:
    """Compute the map. All its matrices are in whitened coordinates, where H is about I."""
    centre, factor = mode.position[: target.count], mode.whitened.factor
    exact = sampled = _Expansion(target, survey, centre, factor, np.zeros((1, 0)), target)
    if mode.whitened.size > target.count:
        exact = sampled = _at_peak(sampled, target, rng)
        if np.ptp(survey.conditional_weights[-1]):
            # The variance of a sum with the weights sqrt(w) is the sum of the variances times w.
            start = replace(sampled, of_variance=target.with_weights_raised(0.5))
            exact = _at_peak(start, target.with_weights_raised(0.0), rng)

    of_prior = _spectral(exact.prior_curvature(), lambda x: np.maximum(x, 0.0))
    of_scores, freedom = exact.score_covariance()
    if freedom < _FEWEST_DEGREES:
        warn(
            f"The design leaves about {freedom:.0f} degrees of freedom, since it has few PSUs or a "
            "few carry most of the weight. The intervals are rough, and the sds unstable."
        )
    middle = of_scores + of_prior
    bread = exact.root @ exact.root
    standardize = np.linalg.inv(sampled.root)
    wanted = standardize @ bread @ middle @ bread @ standardize
    stretch = _spectral(wanted, lambda x: np.sqrt(np.maximum(x, 0.0)))
    matrix = factor @ sampled.root @ stretch @ standardize @ np.linalg.inv(factor)
    shift = np.zeros(target.count) if exact is sampled else exact.peak - sampled.peak
    return Sandwich(target, centre, shift, matrix, freedom)


@dataclass(frozen=True)
class _Expansion:
    """The derivatives at `centre` along the columns of `factor`, by central differences."""

    target: Target
    survey: Survey
    centre: Reals
    factor: Reals
    latents: Reals
    """Draws x latent coordinates, given the parameters at the centre."""
    of_variance: Target
    """The target whose scores have the variance that Louis's formula needs."""

    @property
    def _points(self) -> Reals:
        return self.centre + _STEP * np.vstack([self.factor.T, -self.factor.T])

    @property
    def _few_latents(self) -> Reals:
        """As many of the draws as give a variance that is summed over the PSUs its precision."""
        count = max(_FEWEST_DRAWS, _DRAWS_TIMES_PSUS // len(self.survey.strata))
        return self.latents[:: max(len(self.latents) // count, 1)]

    def _psu_scores(self, target: Target) -> tuple[Reals, Reals]:
        """Return the PSUs' mean scores, and the sum of their covariances over the latent draws."""
        values, latents = target.values(self._points), self._few_latents
        total, squares = 0.0, 0.0
        for draw in latents:
            scores = _slopes(target.psu_log_likelihoods(values, draw)).T
            total, squares = total + scores, squares + scores.T @ scores
        means = np.asarray(total) / len(latents)
        return means, (squares - len(latents) * means.T @ means) / max(len(latents) - 1, 1)

    def score_covariance(self) -> tuple[Reals, float]:
        """Return J, less what the scores' Monte Carlo error adds, and its degrees of freedom."""
        means, of_latents = self._psu_scores(self.target)
        covariance = self.survey.covariance_of_total(means) - of_latents / len(self._few_latents)
        return covariance, self.survey.degrees_of_freedom(means)

    def prior_curvature(self) -> Reals:
        return -_slopes(self.target.parameters.log_prior(self._points)[1] @ self.factor)

    @cached_property
    def root(self) -> Reals:
        """The symmetric root of inv(H). Without latent coordinates, `factor` has whitened H."""
        if not self.latents.size:
            return np.eye(len(self.centre))
        means = [self._gradients(self.target, x, self._few_latents).mean(0) for x in self._points]
        variance = self._psu_scores(self.of_variance)[1]
        return _spectral(-_slopes(np.array(means)) - variance, lambda x: np.abs(x) ** -0.5)

    @cached_property
    def newton_step(self) -> Reals:
        """The way to the posterior's peak, in its standard deviations."""
        return self.root @ self._gradients(self.target, self.centre, self.latents).mean(axis=0)

    @property
    def peak(self) -> Reals:
        return self.centre + self.factor @ self.root @ self.newton_step

    def _gradients(self, target: Target, x: Reals, latents: Reals) -> Reals:
        density = target.density()
        return np.array([density(np.r_[x, z])[1][: len(x)] for z in latents]) @ self.factor


def _at_peak(expansion: _Expansion, of_latents: Target, rng: np.random.Generator) -> _Expansion:
    """Take Newton steps until one is short, each with new draws of the latents' posterior."""
    centre = expansion.centre
    for _ in range(_MOST_NEWTON_STEPS):
        latents = of_latents.latent_draws(centre, _LATENT_DRAWS, rng)
        expansion = replace(expansion, centre=centre, latents=latents)
        if (length := np.abs(expansion.newton_step).max()) < _SHORT_STEP:
            break
        centre = centre + (expansion.peak - centre) * min(_LONGEST_STEP / length, 1.0)
    return expansion


def _slopes(at_points: Reals) -> Reals:
    """Return the central differences of rows that hold every step up and then every step down."""
    above, below = np.split(at_points, 2)
    return (above - below) / (2 * _STEP)


def _spectral(matrix: Reals, function: Callable[[Reals], Reals]) -> Reals:
    """Apply a function to the eigenvalues of a matrix, which is first made symmetric."""
    eigenvalues, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return vectors * function(eigenvalues) @ vectors.T
