"""Rank-normalised R-hat and effective sample size (Vehtari et al., 2021), from ArviZ."""

import numpy as np
from arviz_stats.base import array_stats

from pymlfa.kernels.jit import Reals


def varying(draws: Reals) -> np.ndarray:
    """Which quantities differ between draws by more than rounding."""
    with np.errstate(invalid="ignore"):
        return np.ptp(draws, axis=(0, 1)) > 1e-13 * np.abs(draws).max(axis=(0, 1))


def mixing(draws: Reals) -> tuple[Reals, Reals]:
    """Return the bulk ESS and R-hat of chains x draws x quantities. A constant has NaN.

    A single chain is compared with itself, half against half.
    """
    ess, r_hat = np.full((2, draws.shape[-1]), np.nan)
    chosen = varying(draws)
    if chosen.any() and draws.shape[1] >= 4:
        own = np.ascontiguousarray(np.moveaxis(draws[..., chosen], -1, 0))
        ess[chosen] = array_stats.ess(own, method="bulk")
        half = draws.shape[1] // 2
        if len(draws) > 1:
            r_hat[chosen] = array_stats.rhat(own)
        elif half >= 4:
            r_hat[chosen] = array_stats.rhat(own[:, 0, : 2 * half].reshape(-1, 2, half))
    return ess, r_hat
