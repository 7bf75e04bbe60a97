"""Give the draws of a survey's weighted posterior the spread that the design implies.

A weighted likelihood has the right centre and the wrong spread. Let H be the curvature of the log
posterior at its mode, P that of the log prior, and J the covariance under the design of the sum of
the PSUs' weighted scores. The draws have the covariance inv(H). They are moved linearly about their
mean, on the unconstrained scale, to the sandwich

    inv(H) (J + P) inv(H),

as in Williams and Savitsky (2021). With P, a parameter that the data say little about keeps its
prior's spread. For a simple random sample from a correct model, J + P is about H, and nothing
changes. J has limited degrees of freedom, so each draw's distance from the mean is
then scaled as in a multivariate t distribution, which multiplies the covariance by df / (df - 2).

Where latent variables z are sampled, a score is its mean over their posterior (Fisher's identity),
and H is the mean curvature less the variance of the gradient (Louis, 1982). The chains then weight
log p(y, z), where the design asks for weights on log p(y). So H and the mode are estimated under
both, the second with z drawn as if the outermost units had equal weights. The draws are
standardised by the first H, given the sandwich of the second, and shifted by the difference of the
modes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymlfa.data.survey import Survey
from pymlfa.engines.base import Target
from pymlfa.errors import ConvergenceWarning, warn
from pymlfa.kernels.jit import Reals
from pymlfa.sampling.mode import Mode

_STEP, _BEND_STEP = 1e-4, 1e-2
"""The steps of first and second differences, in posterior sds."""

# Draws of the latent variables: for the gradient, and for the costlier scores and curvature.
_LATENT_DRAWS, _FEWEST_DRAWS, _DRAWS_TIMES_PSUS = 192, 8, 3000
# The lengths of Newton steps are in posterior sds.
_SHORT_STEP, _LONGEST_STEP, _MOST_NEWTON_STEPS = 0.7, 4.0, 5
_MOST_HALVINGS = 30
_FEWEST_DEGREES = 8
"""Below this, a 95% interval is over a sixth wider than the normal one."""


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
    seed: int
    """Of the t distribution's scales, so that the stopping rule sees the draws that a fit keeps."""

    def __call__(self, draws: Reals) -> Reals:
        """Move chains x draws x the parameters' coordinates."""
        space, freedom = self.target.parameters, self.degrees_of_freedom
        draws = space.aligned(draws, self.mode)
        deviations = draws - (mean := draws.mean(axis=(0, 1)))
        chi_squares = np.random.default_rng(self.seed).chisquare(freedom, (*draws.shape[1::-1], 1))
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
    marginal = joint = _Expansion(target, survey, centre, factor, np.zeros((1, 0)), target)
    if mode.whitened.size > target.count:
        marginal = joint = _at_peak(joint, target, rng)
        if np.ptp(survey.conditional_weights[-1]):
            # The variance of a sum with the weights sqrt(w) is the sum of the variances times w.
            start = replace(joint, of_variance=target.with_tempered_weights(0.5))
            marginal = _at_peak(start, target.with_tempered_weights(0.0), rng)

    prior_precision = _spectral(marginal.prior_curvature(), lambda x: np.maximum(x, 0.0))
    score_covariance, freedom = marginal.score_covariance()
    if freedom < _FEWEST_DEGREES:
        warn(
            f"The design leaves about {freedom:.0f} degrees of freedom, since it has few PSUs or a "
            "few carry most of the weight. The intervals are rough, and the sds unstable."
        )
    meat = score_covariance + prior_precision
    bread = marginal.root @ marginal.root
    standardize = np.linalg.inv(joint.root)
    wanted = standardize @ bread @ meat @ bread @ standardize
    stretch = _spectral(wanted, lambda x: np.sqrt(np.maximum(x, 0.0)))
    matrix = factor @ joint.root @ stretch @ standardize @ np.linalg.inv(factor)
    shift = np.zeros(target.count) if marginal is joint else marginal.peak - joint.peak
    return Sandwich(target, centre, shift, matrix, freedom, int(rng.integers(2**31)))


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
        count = max(_FEWEST_DRAWS, _DRAWS_TIMES_PSUS // self.survey.psu_count)
        return self.latents[:: max(len(self.latents) // count, 1)]

    def _psu_scores(self, target: Target) -> tuple[Reals, Reals]:
        """Return the PSUs' mean scores, and the sum of their covariances over the latent draws."""
        values, latents = target.values(self._points), self._few_latents
        total = np.zeros((self.survey.psu_count, target.count))
        squares = np.zeros((target.count, target.count))
        for draw in latents:
            scores = _slopes(target.psu_log_likelihoods(values, draw)).T
            total, squares = total + scores, squares + scores.T @ scores
        means = total / len(latents)
        return means, (squares - len(latents) * means.T @ means) / max(len(latents) - 1, 1)

    @cached_property
    def _scores(self) -> tuple[Reals, Reals]:
        return self._psu_scores(self.target)

    def score_covariance(self) -> tuple[Reals, float]:
        """Return J, less what the scores' Monte Carlo error adds, and its degrees of freedom."""
        means, of_latents = self._scores
        covariance = self.survey.covariance_of_total(means) - of_latents / len(self._few_latents)
        return covariance, self.survey.degrees_of_freedom(means)

    def prior_curvature(self) -> Reals:
        """Return P, with the curvature that a bound lends to the likelihood.

        Against a bound the likelihood still has a slope, which at the mode is minus the prior's.
        The transform t bends that slope into a curvature, by t'' / t', which no score reflects.
        """
        space, steps = (
            self.target.parameters,
            np.diag(_BEND_STEP * np.linalg.norm(self.factor, axis=1)),
        )
        rows = [unknown.row for unknown in self.target.parameterization.unknowns]
        below, at, above = (
            self.target.values(self.centre + sign * steps)[:, rows].diagonal()
            for sign in (-1, 0, 1)
        )
        rises = steps.diagonal() * (above - below) / 2
        bends = np.divide(above - 2 * at + below, rises, out=np.zeros_like(at), where=rises != 0)
        of_bounds = self.factor.T * (space.log_prior(self.centre)[1] * bends) @ self.factor
        return of_bounds - _slopes(space.log_prior(self._points)[1] @ self.factor)

    @cached_property
    def root(self) -> Reals:
        """The symmetric root of inv(H). Without latent coordinates, `factor` has whitened H."""
        if not self.latents.size:
            return np.eye(len(self.centre))
        means = [self._gradients(self.target, x, self._few_latents).mean(0) for x in self._points]
        is_same = self.of_variance is self.target
        variance = (self._scores if is_same else self._psu_scores(self.of_variance))[1]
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
            return expansion
        centre = centre + (expansion.peak - centre) * min(_LONGEST_STEP / length, 1.0)
    warn(
        "The mode of the weighted posterior was not found, as where a parameter is poorly "
        "determined. The intervals under the survey design may be inaccurate.",
        ConvergenceWarning,
    )
    return expansion


def _slopes(at_points: Reals) -> Reals:
    """Return the central differences of rows that hold every step up and then every step down."""
    above, below = np.split(at_points, 2)
    return (above - below) / (2 * _STEP)


def _spectral(matrix: Reals, function: Callable[[Reals], Reals]) -> Reals:
    """Apply a function to the eigenvalues of a matrix, which is first made symmetric."""
    eigenvalues, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return vectors * function(eigenvalues) @ vectors.T
