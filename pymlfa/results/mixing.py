"""Compute the rank-normalised R-hat and effective sample sizes (Vehtari et al., 2021).

They equal ArviZ's, but are computed for all quantities at once, where ArviZ loops over them. That
matters because `sample` checks them again and again.

The public functions take chains x draws x quantities. The others take quantities x half chains x
draws, in which each chain has been split in two.
"""

import numpy as np
from scipy import fft, special, stats

from pymlfa.kernels.jit import Reals

_FEWEST_DRAWS = 4
_TAILS = (0.05, 0.95)


def varying(draws: Reals) -> np.ndarray:
    """Return a mask of the quantities (the last axis) that vary by more than rounding."""
    with np.errstate(invalid="ignore"):
        return np.ptp(draws, axis=(0, 1)) > 1e-13 * np.abs(draws).max(axis=(0, 1))


def mixing(draws: Reals) -> tuple[Reals, Reals]:
    """Return the bulk ESS and R-hat. A constant has NaN.

    A single chain is compared with itself, half against half.
    """
    ess, r_hat = np.full((2, draws.shape[-1]), np.nan)
    chosen = varying(draws)
    if chosen.any() and draws.shape[1] >= _FEWEST_DRAWS:
        chains = np.moveaxis(draws[..., chosen], -1, 0)
        halves = _split(chains)
        scores = normal_scores(halves)
        ess[chosen] = _ess(scores)
        half = draws.shape[1] // 2
        if len(draws) > 1:
            r_hat[chosen] = _rank_r_hat(halves, scores)
        elif half >= _FEWEST_DRAWS:
            quarters = _split(chains[:, 0, : 2 * half].reshape(-1, 2, half))
            r_hat[chosen] = _rank_r_hat(quarters, normal_scores(quarters))
    return ess, r_hat


def tail_ess(draws: Reals) -> Reals:
    """Return the lesser ESS of the 5% and the 95% quantile. A constant has NaN."""
    ess, chosen = np.full(draws.shape[-1], np.nan), varying(draws)
    if chosen.any() and draws.shape[1] >= _FEWEST_DRAWS:
        chains = np.moveaxis(draws[..., chosen], -1, 0)
        quantiles = np.quantile(chains, _TAILS, axis=(1, 2), keepdims=True)
        halves = _split(chains)
        ess[chosen] = np.minimum(*(_ess(1.0 * (halves <= quantile)) for quantile in quantiles))
    return ess


def within_chain_ess(draws: Reals) -> Reals:
    """Return the ESS that the half chains would have if they agreed.

    It is the lesser of those of the two statistics behind R-hat: the draws and the folded draws.
    """
    halves = _split(np.moveaxis(draws, -1, 0))
    scores = normal_scores(halves), normal_scores(_folded(halves))
    return np.minimum(*(_ess(x - x.mean(axis=2, keepdims=True)) for x in scores))


def normal_scores(draws: Reals) -> Reals:
    """Replace each quantity's draws (the first axis) by Blom's normal scores of their ranks."""
    ranks = stats.rankdata(draws.reshape(len(draws), -1), axis=1)
    size = ranks.shape[1]
    # Ties give half ranks. Looking up every possible score is quicker than computing each.
    scores = special.ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    return scores[(2 * ranks).astype(np.intp) - 2].reshape(draws.shape)


def _split(chains: Reals) -> Reals:
    """Cut quantities x chains x draws into half chains, without an odd length's middle draw."""
    half = chains.shape[-1] // 2
    return np.concatenate([chains[..., :half], chains[..., -half:]], axis=1)


def _folded(halves: Reals) -> Reals:
    """Return the distances from the median, in which chains of unequal spread differ."""
    return abs(halves - np.median(halves, axis=(1, 2), keepdims=True))


def _rank_r_hat(halves: Reals, scores: Reals) -> Reals:
    """Return the larger R-hat of the normal `scores`, and of those of the folded draws."""
    # A quantity with two values can have equal distances, whose R-hat is NaN.
    return np.fmax(_r_hat(scores), _r_hat(normal_scores(_folded(halves))))


def _r_hat(halves: Reals) -> Reals:
    """Return sqrt((n - 1) / n + the variance of the means / the mean of the variances)."""
    length = halves.shape[-1]
    between = halves.mean(axis=2).var(axis=1, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt((length - 1) / length + between / halves.var(axis=2, ddof=1).mean(axis=1))


def _ess(halves: Reals) -> Reals:
    """Return the number of draws divided by 1 + 2 * the sum of the autocorrelations.

    The sum is Geyer's (1992) initial monotone sequence. It adds the autocorrelations in pairs of
    lags, makes the pairs' sums decrease, and stops before the first that is not positive.
    """
    size, rho = halves[0].size, _autocorrelations(halves)
    most = max((halves.shape[-1] - 3) // 2, 0)
    pairs = rho[:, 0 : 2 * most + 2 : 2] + rho[:, 1 : 2 * most + 2 : 2]
    summed = np.logical_and.accumulate(pairs[:, :most] > 0, axis=1)
    total = (np.minimum.accumulate(pairs[:, :most], axis=1) * summed).sum(axis=1)
    # Half of the next even lag is added too, which steadies the estimate for antithetic chains.
    each, count = np.arange(len(rho)), summed.sum(axis=1)
    next_even = rho[each, 2 * count]
    next_even = np.where((next_even > 0) | (pairs[each, count] >= 0), next_even, 0.0)
    ess = size / np.maximum(2 * total - 1 + next_even, 1 / np.log10(size))
    return np.where(np.ptp(halves, axis=(1, 2)) > 0, ess, size)


def _autocorrelations(halves: Reals) -> Reals:
    """Return quantities x lags. Differences between the chains' means count as autocorrelation."""
    length, means = halves.shape[-1], halves.mean(axis=2, keepdims=True)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(halves - means, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    autocovariances = fft.irfft(power, padded)[:, :length] / length
    within = autocovariances[:, :1] * length / (length - 1)
    total = autocovariances[:, :1] + means.var(axis=1, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        rho = 1 - (within - autocovariances) / total
    rho[:, 0] = 1.0
    return rho
