"""Compute the rank-normalised R-hat and effective sample size (Vehtari et al., 2021).

They equal ArviZ's, but rank all the quantities in one call, where ArviZ ranks one at a time.
"""

import numpy as np
from arviz_stats.base import array_stats
from scipy import special, stats

from pymlfa.kernels.jit import Reals


def varying(draws: Reals) -> np.ndarray:
    """Return a mask of the quantities (the last axis) that vary by more than rounding."""
    with np.errstate(invalid="ignore"):
        return np.ptp(draws, axis=(0, 1)) > 1e-13 * np.abs(draws).max(axis=(0, 1))


def mixing(draws: Reals) -> tuple[Reals, Reals]:
    """Return the bulk ESS and R-hat of chains x draws x quantities. A constant has NaN.

    A single chain is compared with itself, half against half.
    """
    ess, r_hat = np.full((2, draws.shape[-1]), np.nan)
    chosen = varying(draws)
    if chosen.any() and draws.shape[1] >= 4:
        chains = np.ascontiguousarray(np.moveaxis(draws[..., chosen], -1, 0))
        scores = _normal_scores(_with_equal_halves(chains))
        ess[chosen] = array_stats.ess(scores, method="mean")
        half = draws.shape[1] // 2
        if len(draws) > 1:
            r_hat[chosen] = _r_hat(chains, scores)
        elif half >= 4:
            halves = chains[:, 0, : 2 * half].reshape(-1, 2, half)
            r_hat[chosen] = _r_hat(halves, _normal_scores(_with_equal_halves(halves)))
    return ess, r_hat


def _with_equal_halves(chains: Reals) -> Reals:
    """Drop the middle draw of quantities x chains x an odd number of draws."""
    length = chains.shape[-1]
    return np.delete(chains, length // 2, axis=-1) if length % 2 else chains


def _normal_scores(chains: Reals) -> Reals:
    """Replace each quantity's draws by Blom's normal scores of their ranks over all chains."""
    ranks = stats.rankdata(chains.reshape(len(chains), -1), axis=1)
    return special.ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4)).reshape(chains.shape)


def _r_hat(chains: Reals, scores: Reals) -> Reals:
    """Return the larger of the bulk and the folded rank-normalised split R-hat.

    Both arguments have shape (quantities, chains, draws). `scores` are the draws' normal scores.
    """
    chains = _with_equal_halves(chains)
    distances = abs(chains - np.median(chains, axis=(1, 2), keepdims=True))
    bulk, folded = (
        array_stats.rhat(x, method="split") for x in (scores, _normal_scores(distances))
    )
    # A quantity with two values can have equal distances, whose R-hat is NaN.
    return np.fmax(bulk, folded)
