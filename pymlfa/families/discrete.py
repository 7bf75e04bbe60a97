"""The discrete families. Each is one record: support, density, simulation and default scale."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import optimize, special, stats

from pymlfa.data.discrete import Categories, find_categories
from pymlfa.kernels.jit import Reals
from pymlfa.kernels.responses import densities as kernel
from pymlfa.spec.responses import Discrete

# A latent response has no units for the default priors to follow. They take its sd as this many
# times the link's, which a factor that explains three quarters of it would give.
LATENT_SD = 2.0
_LARGEST_LOG_MEAN = 40.0


class Given(NamedTuple):
    """What one response's distribution depends on, as arrays or as PyTensor variables."""

    eta: Any
    thresholds: Any
    spread: Any
    """The link's scale, or a count's dispersion."""
    exposure: Any


@dataclass(frozen=True)
class Family:
    links: tuple[str, ...]
    """The first is the default."""
    options: tuple[str, ...]
    support: Callable[[pd.Series], Categories]
    """Its categories, given a column. Without any, it counts from 0."""
    kernels: Mapping[str, int]
    """The compiled density for each link."""
    constant: Callable[[Reals, Reals], Reals]
    """What that density leaves out, given the values and their exposures."""
    distribution: Callable[[Discrete, Given], tuple[Any, dict[str, Any]]]
    """The same density as a PyMC class and its arguments. A category counts by its position."""
    simulate: Callable[[Discrete, Given, np.random.Generator], Reals]
    moments: Callable[[Discrete, Given], tuple[Reals, Reals] | None]
    """The mean and the variance, if they have a closed form."""
    scores: Callable[[Discrete, Reals, Reals], Reals]
    """The values on the linear predictor's scale. Their moments set the default priors."""


def positions(response: Discrete, values: Reals) -> Reals:
    """A category's position, or a count as it is."""
    if not response.categories:
        return values
    return np.where(np.isnan(values), np.nan, np.searchsorted(response.codes, values))


def category_counts(response: Discrete, values: Reals) -> np.ndarray:
    seen = np.searchsorted(response.codes, values[~np.isnan(values)])
    return np.bincount(seen, minlength=len(response.codes))


def standard_cuts(response: Discrete, values: Reals) -> Reals:
    """The thresholds of a standard normal with these frequencies. No category is left empty."""
    counts = category_counts(response, values) + 0.5
    return special.ndtri(np.cumsum(counts)[:-1] / counts.sum())


def latent_sd(response: Discrete) -> float:
    return LATENT_SD * response.noise**0.5


def _rescaled(scores: Reals, mean: float, sd: float) -> Reals:
    return mean + (scores - np.nanmean(scores)) * sd / (np.nanstd(scores) or 1.0)


def _categorical_scores(response: Discrete, values: Reals, _: Reals) -> Reals:
    edges = np.r_[-np.inf, standard_cuts(response, values), np.inf]
    means = np.r_[-np.diff(stats.norm.pdf(edges)) / np.diff(special.ndtr(edges)), np.nan]
    return _rescaled(means[np.searchsorted(response.codes, values)], 0.0, latent_sd(response))


def _binomial_scores(response: Discrete, values: Reals, trials: Reals) -> Reals:
    share, sd = (
        (np.nansum(values) + 0.5) / (trials[~np.isnan(values)].sum() + 1),
        latent_sd(response),
    )
    return _rescaled(special.ndtri((values + 0.5) / (trials + 1)), sd * special.ndtri(share), sd)


def _count_scores(_: Discrete, values: Reals, exposure: Reals) -> Reals:
    """Rare counts hide their rate's spread, so its sd is taken as nearly 1 at the least."""
    rate = np.nansum(values) / exposure[~np.isnan(values)].sum()
    cushion = min(0.5, float(np.nanmean(values)))
    scores = np.log((values + cushion) / (exposure + cushion / rate))
    sd = np.sqrt(np.nanvar(scores) + 1 / (1 + np.nanmean(values)))
    return _rescaled(scores, np.nanmean(scores), sd)


def _categorical_distribution(response: Discrete, given: Given) -> tuple[Any, dict[str, Any]]:
    scaled = {
        "eta": given.eta / given.spread,
        "cutpoints": given.thresholds / given.spread[..., None],
    }
    ordered = pm.OrderedProbit if response.link == "probit" else pm.OrderedLogistic
    return ordered, scaled | {"compute_p": False}


def _binomial_distribution(response: Discrete, given: Given) -> tuple[Any, dict[str, Any]]:
    inverse = pm.math.invprobit if response.link == "probit" else pm.math.invlogit
    return pm.Binomial, {
        "n": given.exposure.astype(np.int64),
        "p": inverse(given.eta / given.spread),
    }


def _count_distribution(response: Discrete, given: Given) -> tuple[Any, dict[str, Any]]:
    def untruncated(mean: Any, dispersion: Any) -> tuple[Any, dict[str, Any]]:
        if response.dispersed:
            return pm.NegativeBinomial, {"mu": mean, "alpha": 1 / dispersion}
        return pm.Poisson, {"mu": mean}

    mean = pt.exp(given.eta) * given.exposure
    if response.truncation is None:
        return untruncated(mean, given.spread)
    whole, arguments = untruncated(mean[:, None], given.spread[:, None])
    weights = pm.logp(whole.dist(**arguments), np.arange(response.truncation + 1))
    return pm.Categorical, {"logit_p": weights}


def _simulate_categories(response: Discrete, given: Given, rng: np.random.Generator) -> Reals:
    noise = rng.normal if response.link == "probit" else rng.logistic
    latent = given.eta + given.spread * noise(size=given.eta.shape)
    passed = sum(latent > cut for cut in np.moveaxis(given.thresholds, -1, 0))
    return np.array(response.codes)[passed]


def _simulate_successes(response: Discrete, given: Given, rng: np.random.Generator) -> Reals:
    chance = _inverse_link(response, given.eta / given.spread)
    return np.asarray(rng.binomial(given.exposure.astype(np.int64), chance), dtype=np.float64)


def _count_mean(given: Given) -> Reals:
    return np.exp(np.minimum(given.eta + np.log(given.exposure), _LARGEST_LOG_MEAN))


def _simulate_counts(response: Discrete, given: Given, rng: np.random.Generator) -> Reals:
    mean = _count_mean(given)
    dispersion = np.broadcast_to(given.spread * response.dispersed, mean.shape)
    rate = mean * rng.gamma(1 / dispersion, dispersion) if response.dispersed else mean
    counts = rng.poisson(np.minimum(rate, np.exp(_LARGEST_LOG_MEAN))).astype(np.float64)
    if response.truncation is not None:
        # Those over the limit are drawn again from the truncated distribution, by Gumbel's trick.
        over = counts > response.truncation
        mean, dispersion = mean[over], dispersion[over]
        weight, best, chosen = np.zeros(len(mean)), rng.gumbel(size=len(mean)), np.zeros(len(mean))
        for count in range(1, response.truncation + 1 if over.any() else 0):
            weight += np.log(
                mean * (1 + (count - 1) * dispersion) / (1 + dispersion * mean) / count
            )
            own = weight + rng.gumbel(size=len(mean))
            best, chosen = np.maximum(own, best), np.where(own > best, count, chosen)
        counts[over] = chosen
    return counts


def _inverse_link(response: Discrete, x: Reals) -> Reals:
    return special.ndtr(x) if response.link == "probit" else special.expit(x)


def ordinal_probabilities(response: Discrete, given: Given) -> Reals:
    gaps = (given.thresholds - given.eta[..., None]) / np.expand_dims(given.spread, -1)
    return np.diff(_inverse_link(response, gaps), prepend=0.0, append=1.0)


def _categorical_moments(response: Discrete, given: Given) -> tuple[Reals, Reals]:
    probabilities, codes = ordinal_probabilities(response, given), np.array(response.codes)
    return probabilities @ codes, np.maximum(
        probabilities @ codes**2 - (probabilities @ codes) ** 2, 0.0
    )


def _binomial_moments(response: Discrete, given: Given) -> tuple[Reals, Reals]:
    chance = _inverse_link(response, given.eta / given.spread)
    return given.exposure * chance, given.exposure * chance * (1 - chance)


def _count_moments(response: Discrete, given: Given) -> tuple[Reals, Reals] | None:
    mean = _count_mean(given)
    return None if response.truncation else (mean, mean + given.spread * mean**2)


def count_information(response: Discrete, counts: Reals) -> float:
    """What a typical count says about its log rate: the variance of a Poisson with their mean."""
    mean = max(float(np.nansum(counts)), 0.5) / max(int((~np.isnan(counts)).sum()), 1)
    if response.truncation is None:
        return mean
    support = np.arange(response.truncation + 1)

    def probabilities(log_rate: float) -> Reals:
        return special.softmax(support * log_rate - special.gammaln(support + 1))

    mean = min(mean, response.truncation - 1e-3)
    log_rate = optimize.brentq(lambda x: probabilities(x) @ support - mean, -50, 50)
    return float(probabilities(log_rate) @ (support - mean) ** 2)


def _log_choices(successes: Reals, trials: Reals) -> Reals:
    return -special.betaln(successes + 1, trials - successes + 1) - np.log1p(trials)


def _categorical(binary: bool) -> Family:
    return Family(
        links=("probit", "logit"),
        options=(),
        support=partial(find_categories, binary=binary),
        kernels={"probit": kernel.BINARY_PROBIT, "logit": kernel.BINARY_LOGIT}
        if binary
        else {"probit": kernel.INTERVAL_PROBIT, "logit": kernel.INTERVAL_LOGIT},
        constant=lambda values, _: 0 * values,
        distribution=_categorical_distribution,
        simulate=_simulate_categories,
        moments=_categorical_moments,
        scores=_categorical_scores,
    )


def _count(code: int) -> Family:
    return Family(
        links=("log",),
        options=("offset", "truncation"),
        support=lambda _: ((), ()),
        kernels={"log": code},
        constant=lambda values, _: -special.gammaln(values + 1),
        distribution=_count_distribution,
        simulate=_simulate_counts,
        moments=_count_moments,
        scores=_count_scores,
    )


FAMILIES = {
    "bernoulli": _categorical(binary=True),
    "binomial": Family(
        links=("probit", "logit"),
        options=("trials",),
        support=lambda _: ((), ()),
        kernels={"probit": kernel.BINOMIAL_PROBIT, "logit": kernel.BINOMIAL_LOGIT},
        constant=_log_choices,
        distribution=_binomial_distribution,
        simulate=_simulate_successes,
        moments=_binomial_moments,
        scores=_binomial_scores,
    ),
    "ordinal": _categorical(binary=False),
    "poisson": _count(kernel.POISSON),
    "negative_binomial": _count(kernel.NEGATIVE_BINOMIAL),
}


def simulate(response: Discrete, given: Given, rng: np.random.Generator) -> Reals:
    """NaN where the linear predictor or the exposure is."""
    unknown = np.isnan(given.eta + given.exposure)
    known = given._replace(
        eta=np.nan_to_num(given.eta), exposure=np.nan_to_num(given.exposure, nan=1.0)
    )
    return np.where(unknown, np.nan, FAMILIES[response.family].simulate(response, known, rng))
