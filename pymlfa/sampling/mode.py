"""Find the posterior mode and its curvature, which start the chains and whiten the posterior."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from pymlfa.errors import ModelError
from pymlfa.kernels.callbacks import Density
from pymlfa.kernels.jit import Reals

_JITTERS = (0.02, 0.2, 0.2, 0.4)
# Another mode gets chains of its own if its log density is within this of the best.
_RIVAL_GAP = 5.0
_OVERDISPERSION = 1.5


@dataclass(frozen=True)
class Mode:
    whitened: Density
    """Zero at the mode, and roughly standard normal around it."""
    rivals: list[Reals]
    """Other modes, in whitened coordinates."""

    @property
    def position(self) -> Reals:
        return self.whitened.centre

    def unwhiten(self, draws: Reals) -> Reals:
        assert self.whitened.factor is not None
        return self.position + draws @ self.whitened.factor.T

    def initial_point(self, seed: int | None, dispersion: float = _OVERDISPERSION) -> Reals:
        """A whitened point, more dispersed than the posterior so that R-hat means something."""
        rng = np.random.default_rng(seed)
        size = self.whitened.size
        centres = [np.zeros(size), *self.rivals]
        centre, step = centres[rng.integers(len(centres))], dispersion * rng.standard_normal(size)
        lowest = self.whitened(centre)[0] - step @ step - 5
        for _ in range(40):
            if self.whitened(centre + step)[0] > lowest:
                break
            step /= 2
        return centre + step


def find_mode(density: Density, start: Reals, rng: np.random.Generator) -> Mode:
    starts = [start + jitter * rng.standard_normal(len(start)) for jitter in _JITTERS]
    valid = [x for x in starts if np.isfinite(density(x)[0])] or [start]
    if not np.isfinite(density(valid[0])[0]):
        raise ModelError(
            "The posterior density is zero at the starting values. Check the fixed values and "
            "bounds, or give start() values that make every covariance matrix positive definite."
        )
    ends = sorted((_climb(density, x) for x in valid), key=lambda x: -density(x)[0])
    best, factor = _polish(density, ends[0])
    gaps = [density(best)[0] - density(x)[0] for x in ends]
    # A gap of zero is the same mode, or its mirror image.
    rivals = [
        x for x, gap in zip(ends[1:], gaps[1:], strict=True) if gaps[0] + 0.05 < gap < _RIVAL_GAP
    ]
    return Mode(
        replace(density, centre=best, factor=factor),
        [np.linalg.solve(factor, x - best) for x in rivals],
    )


def _climb(density: Density, start: Reals) -> Reals:
    height, gradient = density(start)
    # Scaled so that the first step is modest whatever the sample size.
    scale = max(float(np.abs(gradient).max()), 1.0)

    def loss(x: Reals) -> tuple[float, Reals]:
        value, slope = density(x)
        # A finite penalty makes the line search step back, where infinity would end it.
        return ((height - value) / scale, -slope / scale) if np.isfinite(value) else (1.0, 0 * x)

    options = {"maxiter": 500, "gtol": 0.02 / scale, "ftol": 1e-4 / scale, "maxcor": 20}
    return optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x


def _polish(density: Density, x: Reals) -> tuple[Reals, Reals]:
    """Newton steps, which follow the narrow ridges that stall L-BFGS. Return the root too."""
    for _ in range(20):
        factor = _inverse_root(_curvature(density, x))
        height, gradient = density(x)
        step = factor @ (factor.T @ gradient)
        if gradient @ step < 0.05:
            break
        trials = (x + step * 0.5**k for k in range(30))
        better = next((trial for trial in trials if density(trial)[0] > height), None)
        if better is None:
            break
        x = better
        if density(x)[0] - height < 0.01:
            break
    return x, factor


def _curvature(density: Density, x: Reals) -> Reals:
    """The negative Hessian, by differences of the gradient."""
    step, centre = 1e-5, density(x)[1]
    columns = np.empty((len(x), len(x)))
    for k in range(len(x)):
        ends = [density(x + np.eye(1, len(x), k)[0] * sign * step) for sign in (-1, 1)]
        below, above = (slope if np.isfinite(value) else centre for value, slope in ends)
        columns[k] = (below - above) / (step * max(sum(np.isfinite(value) for value, _ in ends), 1))
    return (columns + columns.T) / 2


def _inverse_root(curvature: Reals) -> Reals:
    """The symmetric root keeps each coordinate close to one parameter, so that the sampler's own
    diagonal adaptation can mend a parameter whose posterior is not normal."""
    scale = np.maximum(np.abs(np.diag(curvature)), 1e-12) ** -0.5
    eigenvalues, vectors = np.linalg.eigh(curvature * np.outer(scale, scale))
    root = vectors / np.sqrt(np.maximum(np.abs(eigenvalues), 1e-14))
    return np.ascontiguousarray(scale[:, None] * (root @ vectors.T))
