"""Find the posterior mode and its curvature, which start the chains and whiten the posterior.

Whitening is the linear map under which the posterior is roughly standard normal. A point holds the
coordinates of the parameters and then of any cluster effects. `Density.averaged` gives its log
density, averaged over a few fixed draws of the latent coordinates.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from pymlfa.errors import ModelError
from pymlfa.kernels.callbacks import Density
from pymlfa.kernels.jit import Reals
from pymlfa.numerics.whitening import maximize_whitened, whiten

_JITTERS = (0.02, 0.2, 0.2, 0.4)
"""The sd of each search's random step from the starting values, whose natural size is about 1."""
RIVAL_GAP = 5.0
"""Another mode gets chains of its own if its log density is within this of the best."""
CLEARLY_HIGHER = 1.0
"""A gain in log density that is more than the imprecision of a search."""
_OVERDISPERSION = 1.5
"""The sd of the chains' starts, in posterior sds."""
# These bound the cost: the pairs of sign flips that are tried, and the Hessians that are computed.
_MOST_PAIRS = 15
_MOST_WHITENINGS = 15
_SETTLED = 0.05
"""A whitened squared gradient, or a gain in log density, below which the mode is reached."""


@dataclass(frozen=True)
class Mode:
    """The highest mode that was found, and any others of about its height."""

    whitened: Density
    """Zero at the mode, and roughly standard normal around it."""
    rivals: list[Reals]
    """Other modes, in whitened coordinates."""

    @property
    def position(self) -> Reals:
        return self.whitened.centre

    def initial_point(self, seed: int | None, dispersion: float = _OVERDISPERSION) -> Reals:
        """Draw a whitened start for a chain, more dispersed than the posterior, as R-hat needs.

        Its step from a mode is halved while the density there is far below a normal's.
        """
        rng = np.random.default_rng(seed)
        whitened, size = self.whitened, self.whitened.reach
        centres = [np.zeros(size), *self.rivals]
        centre, step = centres[rng.integers(len(centres))], _random_signs(rng, size)
        step[: size - whitened.latents] *= dispersion
        lowest = whitened.averaged(centre)[0] - step @ step - 5
        for _ in range(40):
            if whitened.averaged(centre + step)[0] > lowest:
                break
            step /= 2
        return np.concatenate([centre + step, _random_signs(rng, whitened.size - size)])

    def point_with(self, parameters: Reals, seed: int | None) -> Reals:
        """Draw a whitened start that has these coordinates for the parameters."""
        x = self.whitened.unwhiten(_random_signs(np.random.default_rng(seed), self.whitened.size))
        x[: len(parameters)] = parameters
        return self.whitened.whiten(x)


def _random_signs(rng: np.random.Generator, size: int) -> Reals:
    """Draw +1 or -1 for each coordinate of a start, in place of a standard normal.

    nutpie takes its first scale for a coordinate from the gradient at the start. A coordinate near
    0 would get a huge one, and the first trajectories would then need a thousand steps each.
    """
    return np.where(rng.random(size) < 0.5, -1.0, 1.0)


def find_mode(
    density: Density, start: Reals, sign_flips: list[Reals], rng: np.random.Generator
) -> Mode:
    """Maximise from several points near `start`, and try the `sign_flips` of the best result."""
    count = len(start) - density.latents
    starts = [
        start + np.pad(jitter * rng.standard_normal(count), (0, density.latents))
        for jitter in _JITTERS
    ]
    valid = [x for x in starts if np.isfinite(density.averaged(x)[0])] or [start]
    if not np.isfinite(density.averaged(valid[0])[0]):
        raise ModelError(
            "The posterior density is zero at the starting values. Check the fixed values and "
            "bounds, or give start() values that make every covariance matrix positive definite."
        )
    # Beside latent coordinates of size 1, the parameters' narrow posterior would stall the search.
    scaled = whiten(density, start, low_rank=False) if count < density.size else density
    ends = sorted(
        (maximize_whitened(scaled, x) for x in valid), key=lambda x: -density.averaged(x)[0]
    )
    if (flipped := _best_signs(density, scaled, ends[0], sign_flips)) is not ends[0]:
        ends = [flipped]
    whitened = polish(density, ends[0])
    gaps = [
        density.averaged(whitened.centre[: len(start)])[0] - density.averaged(x)[0] for x in ends
    ]
    # A gap of zero is the same mode, perhaps with a factor negated.
    rivals = [
        x for x, gap in zip(ends[1:], gaps[1:], strict=True) if gaps[0] + 0.05 < gap < RIVAL_GAP
    ]
    return Mode(whitened, [whitened.whiten(x) for x in rivals])


def _best_signs(density: Density, scaled: Density, mode: Reals, sign_flips: list[Reals]) -> Reals:
    """Maximise again with one or two sets of factors negated, and return the highest mode.

    Where a prior or a constraint decides a factor's sign, the start may have the wrong one. No
    sampler crosses between such modes, and R-hat cannot see the other.
    """
    pairs = [first * second for first, second in itertools.combinations(sign_flips, 2)]
    for _ in range(len(sign_flips)):
        candidates = (mode * signs for signs in [*sign_flips, *pairs[:_MOST_PAIRS]])
        ends = (
            maximize_whitened(scaled, candidate)
            for candidate in candidates
            if np.isfinite(density.averaged(candidate)[0])
        )
        log_density = density.averaged(mode)[0]
        higher = next(
            (end for end in ends if density.averaged(end)[0] > log_density + CLEARLY_HIGHER), None
        )
        if higher is None:
            break
        mode = higher
    return mode


def polish(density: Density, x: Reals) -> Density:
    """Maximise further, whitening anew each time, and return the density whitened at the mode."""
    for _ in range(_MOST_WHITENINGS):
        whitened = whiten(density, x)
        log_density, gradient = whitened.averaged(np.zeros_like(x))
        if gradient @ gradient < _SETTLED:
            break
        x = maximize_whitened(whitened, x)
        if not density.averaged(x)[0] > log_density + _SETTLED:
            break
    return whitened
