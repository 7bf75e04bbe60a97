"""Compute the reliability of a sum of discrete scores (Green and Yang, 2009), at any level.

Each item's expected score is a function g of one standard normal variable z. Where those of two
items correlate by r, Mehler's formula gives the covariance of the scores as

    sum over n >= 1 of c_n d_n r^n,    with c_n = E[g(z) He_n(z)] / sqrt(n!),

and d_n likewise, where He_n is the nth Hermite polynomial. With r from the factor alone, these add
up to the variance of the sum's true score. For probit items that is Green and Yang's sum of
bivariate normal probabilities. Covariates count as normal, with their own means and covariances.
`key` is (group, level), and `values` is draws x the parameter table's rows.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pymlfa.errors import ModelError, UnsupportedError, listing
from pymlfa.families.base import Family, Given
from pymlfa.kernels.jit import Reals
from pymlfa.spec.table import BlockKey
from pymlfa.structure.implied import factor_slopes
from pymlfa.structure.observations import Observations
from pymlfa.structure.variances import block_covariance, block_means

# Even at a correlation of 0.97, the terms after these add under 0.0001 to a binary covariance.
_TERMS = 120
# The step resolves the last polynomial. The grid leans right, where a count's variance lies.
_NODES = np.arange(-8, 11, 0.125)
_WEIGHTS = stats.norm.pdf(_NODES) / stats.norm.pdf(_NODES).sum()
# Each draw takes items x items cells, and nodes x categories for each item.
_DRAWS_PER_CHUNK = 100


class _Score(NamedTuple):
    """An item's score as a function of a normal variable, for each draw."""

    normal_sd: Reals
    coefficients: Reals
    """Draws x c_1, c_2 and so on."""
    variance: Reals


def _hermite(z: Reals, count: int) -> Iterator[Reals]:
    """Yield He_n(z) / sqrt(n!) from n = 0. They are orthonormal under the standard normal."""
    previous, current = np.zeros_like(z), np.ones_like(z)
    for n in range(count):
        yield current
        previous, current = current, (z * current - math.sqrt(n) * previous) / math.sqrt(n + 1)


_PROJECTION = np.column_stack(list(_hermite(_NODES, _TERMS + 1))[1:]) * _WEIGHTS[:, None]
"""Nodes x terms. It turns the values of g at the nodes into c_1, c_2 and so on."""


def _probit_score(response: Family, mean: Reals, sd: Reals, thresholds: Reals) -> _Score:
    """Expand a step function, where a step at t adds phi(t) He_(n-1)(t) / sqrt(n!) to c_n."""
    cuts, codes = (thresholds - mean[:, None]) / sd[:, None], np.array(response.codes)
    steps = stats.norm.pdf(cuts) * np.diff(codes)
    coefficients = np.column_stack([(steps * x).sum(axis=1) for x in _hermite(cuts, _TERMS)])
    probabilities = np.diff(special.ndtr(cuts), prepend=0.0, append=1.0)
    variance = (probabilities * (codes - (probabilities @ codes)[:, None]) ** 2).sum(axis=1)
    return _Score(sd, coefficients / np.sqrt(np.arange(1, _TERMS + 1)), variance)


def _score(
    observations: Observations, group: int, name: str, values: Reals, mean: Reals, variance: Reals
) -> _Score:
    """Expand an item's score, given its mean and variance over all levels on the link's scale."""
    table, response = observations.table, observations.table.discrete.get(name)
    if response is None or response.continuous:
        sd = np.sqrt(variance)
        if response:
            parameters = table.family_values(group, name, lambda row: values[:, row])
            observed = observations.data.values[name]
            variance = variance + response.sampling_variance(observed, parameters)
        return _Score(sd, sd[:, None] * np.eye(1, _TERMS), variance)
    if response.latent_normal:
        thresholds = values[:, table.thresholds[group, name]]
        return _probit_score(response, mean, np.sqrt(variance), thresholds)
    parameters = table.family_values(group, name, lambda row: values[:, row, None])
    if response.owns_residual:
        # The family's own noise is integrated out by its moments.
        variance = np.maximum(variance - parameters["variance"][:, 0], 0.0)
    sd = np.sqrt(variance)
    eta = mean[:, None] + sd[:, None] * _NODES
    expected, scatter = response.moments(
        Given(eta, _exposures(observations, group, name)[0], parameters)
    )
    expected = expected - (expected @ _WEIGHTS)[:, None]
    return _Score(sd, expected @ _PROJECTION, (expected**2 + scatter) @ _WEIGHTS)


def _exposures(observations: Observations, group: int, name: str) -> Reals:
    """List the distinct trials or exposures of the rows where an item is observed."""
    rows = observations.data.units((group, 0))
    observed = ~np.isnan(observations.data.values[name][rows])
    return (
        np.unique(observations.data.exposure(name)[rows][observed])
        if observed.any()
        else np.ones(1)
    )


def _score_covariance(scores: list[_Score], shared: Reals) -> Reals:
    """Compute draws x items x items, between parallel tests whose normals covary by `shared`."""
    sds = np.column_stack([score.normal_sd for score in scores])
    products = sds[:, :, None] * sds[:, None]
    correlations = np.divide(shared, products, out=np.zeros_like(shared), where=products > 0)
    correlations = np.clip(correlations, -1.0, 1.0)
    covariance = np.zeros_like(shared)
    # Horner's rule, from the last term.
    for term in np.stack([score.coefficients.T for score in scores], axis=-1)[::-1]:
        covariance = (covariance + term[:, :, None] * term[:, None]) * correlations
    return covariance


def _level_moments(
    observations: Observations, key: BlockKey, values: Reals, items: list[str]
) -> tuple[Reals, Reals]:
    """Compute what a level adds to the items' means and covariances, on the links' scales."""
    block = observations.blocks[key]
    chosen = np.array([[name == x for x in block.observed] for name in items], dtype=float)
    size = len(block.observed)
    means = block_means(observations, key, values)[:, :size]
    covariance = block_covariance(observations, key, values)[:, :size, :size]
    return means @ chosen.T, chosen @ covariance @ chosen.T


def _variances(
    observations: Observations,
    key: BlockKey,
    values: Reals,
    factor: str,
    signs: dict[str, float],
    via_others: bool,
) -> Reals:
    """Return draws x the two results of `sum_score_variances`, for one chunk of draws."""
    (group, level), block, items = key, observations.blocks[key], list(signs)
    moments = [
        _level_moments(observations, (group, k), values, items) for k in range(observations.top + 1)
    ]
    means, covariances = (np.array(x) for x in zip(*moments, strict=True))
    mean, total = means.sum(axis=0), covariances.sum(axis=0)
    scores = [
        _score(observations, group, x, values, mean[:, k], total[:, k, k])
        for k, x in enumerate(items)
    ]

    above = covariances[observations.data.enclosing_levels(level)].sum(axis=0)
    covariance = block_covariance(observations, key, values)
    slopes = factor_slopes(block, values, covariance, factor, via_others)
    slopes, column = slopes[:, [block.position[name] for name in items]], block.position[factor]
    common = slopes[:, :, None] * slopes[:, None] * covariance[:, column, column, None, None]
    of_level, of_factor = (
        _score_covariance(scores, above + x) for x in (covariances[level], common)
    )
    # An item that is observed at this level varies by chance too. At a higher level, it is the
    # cluster's expected score that varies.
    for k, name in enumerate(items):
        if name in observations.responses_observed_at(key):
            of_level[:, k, k] = scores[k].variance
    between = _score_covariance(scores, above) if above.any() else 0.0
    weights = np.array(list(signs.values()))
    return np.column_stack([(x - between) @ weights @ weights for x in (of_level, of_factor)])


def sum_score_variances(
    observations: Observations,
    key: BlockKey,
    values: Reals,
    factor: str,
    signs: dict[str, float],
    via_others: bool,
) -> tuple[Reals, Reals]:
    """Compute a level's share in the variance of a signed sum score, and a factor's part of it."""
    title = observations.table.qualified(factor, key)
    if observations.table.varying:
        raise UnsupportedError(
            f'scale="observed" is not supported for the discrete items of {title!r} in a model '
            'with rv() or with a product of a modelled variable. Use scale="latent".'
        )
    if uneven := [name for name in signs if len(_exposures(observations, key[0], name)) > 1]:
        raise ModelError(
            f"The sum score of {title!r} has no reliability, because the trials or the exposure of "
            f"{listing(uneven)} differ between rows, and so their sums are not comparable. Use "
            'scale="latent".'
        )
    chunks = np.split(values, range(_DRAWS_PER_CHUNK, len(values), _DRAWS_PER_CHUNK))
    variances = np.concatenate(
        [_variances(observations, key, x, factor, signs, via_others) for x in chunks]
    )
    return variances[:, 0], variances[:, 1]
