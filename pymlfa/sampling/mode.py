"""Find the posterior mode and its curvature, which start the chains and whiten the posterior."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from pymlfa.errors import ModelError
from pymlfa.kernels.callbacks import Density
from pymlfa.kernels.jit import Reals
from pymlfa.models.curvature import whitening

_JITTERS = (0.02, 0.2, 0.2, 0.4)
# Another mode gets chains of its own if its log density is within this of the best.
_RIVAL_GAP = 5.0
_OVERDISPERSION = 1.5
_CLEARLY_HIGHER = 1.0
_MOST_PAIRS = 15
_MOST_WHITENINGS = 15
_SETTLED = 0.05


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


def find_mode(
    density: Density, start: Reals, mirrors: list[Reals], rng: np.random.Generator
) -> Mode:
    starts = [start + jitter * rng.standard_normal(len(start)) for jitter in _JITTERS]
    valid = [x for x in starts if np.isfinite(density(x)[0])] or [start]
    if not np.isfinite(density(valid[0])[0]):
        raise ModelError(
            "The posterior density is zero at the starting values. Check the fixed values and "
            "bounds, or give start() values that make every covariance matrix positive definite."
        )
    ends = sorted((_climb(density, x) for x in valid), key=lambda x: -density(x)[0])
    if (mirrored := _best_mirror_image(density, ends[0], mirrors)) is not ends[0]:
        ends = [mirrored]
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


def _best_mirror_image(density: Density, mode: Reals, mirrors: list[Reals]) -> Reals:
    """Where a prior or a constraint decides a factor's sign, the start may have the wrong one.

    No sampler crosses between such modes, and R-hat cannot see the other.
    """
    pairs = [first * second for first, second in itertools.combinations(mirrors, 2)]
    for _ in range(len(mirrors)):
        images = (mode * signs for signs in [*mirrors, *pairs[:_MOST_PAIRS]])
        ends = (_climb(density, image) for image in images if np.isfinite(density(image)[0]))
        height = density(mode)[0]
        higher = next((end for end in ends if density(end)[0] > height + _CLEARLY_HIGHER), None)
        if higher is None:
            break
        mode = higher
    return mode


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
    """Climb on in whitened coordinates, where a narrow ridge is round. Return the whitening too."""
    for _ in range(_MOST_WHITENINGS):
        factor = whitening(density, x)
        whitened, origin = replace(density, centre=x, factor=factor), np.zeros(len(x))
        height, gradient = whitened(origin)
        if gradient @ gradient < _SETTLED:
            break
        step = _climb(whitened, origin)
        if not whitened(step)[0] > height + _SETTLED:
            break
        x = x + factor @ step
    return x, factor
