"""Compute the Bayes factor of Asparouhov and Muthen (2012, section 4.1) for a variance near 0.

It is P(v < threshold | data) / P(v < threshold), both under the paper's inverse-gamma prior on the
variance v. The fit has another prior, so each draw gets an importance weight: the paper's prior
density over the fit's.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from pymlfa.arguments import Names, names, positive, tail_probability
from pymlfa.errors import ModelError
from pymlfa.kernels.jit import Reals
from pymlfa.results.mixing import mixing
from pymlfa.results.posterior import Posterior
from pymlfa.spec.priors import FAMILIES, VARIANCE_POWERS, parse_prior
from pymlfa.spec.selection import select_rows
from pymlfa.spec.table import PREDICTOR_MODEL, Row

# The paper's prior is inverse-gamma(1, 0.005) for its threshold of 0.001.
_PRIOR_SCALE_PER_THRESHOLD = 5.0
# A Bayes factor above 3 is by convention substantial evidence.
_SUBSTANTIAL = 3.0
# An estimate from fewer effective draws than this is too imprecise to rely on.
_FEW_DRAWS = 20
# A threshold above this share of the variable's variance is not practically zero.
_LARGEST_SHARE = 0.01
# A threshold so many posterior sds below the mean is far enough out for a normal bound.
_FAR_IN_SDS = 6.0


def variance_test(
    fit: xr.DataTree,
    parameters: Names | None = None,
    *,
    threshold: float = 0.001,
    ci_prob: float = 0.95,
) -> pd.DataFrame:
    """Weigh the evidence that each variance component is practically zero.

    The Bayes factor is the posterior over the prior probability that the variance is under
    `threshold`, with an inverse-gamma(1, 5 * `threshold`) prior on it. The draws are reweighted
    from the fit's own prior to that one, so no second fit is needed.

    Parameters
    ----------
    fit : xarray.DataTree
    parameters : list of str, optional
        Labels, names or classes of variances. The default is every free variance above the first
        level, or in a model with one level every free variance.
    threshold : float, default 0.001
        In the variable's units, squared. The default suits variables with an sd near 1.
    ci_prob : float, default 0.95
        The probability of the interval for Monte Carlo error.

    Returns
    -------
    pandas.DataFrame
        A row for each variance: its ``level``, ``group`` and ``variable``; its posterior ``mean``;
        ``draws_below`` the threshold; the ``bayes_factor`` for zero, whose Monte Carlo error runs
        from ``bayes_factor_lower`` to ``bayes_factor_upper``; the ``evidence``, which is ``zero``
        or ``not zero`` if all of that interval is above 3 or below 1/3, else ``undecided``; and a
        ``note``.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> items = ["y1", "y2", "y3"]
    >>> model = mlfa.multilevel_factor(
    ...     mlfa.datasets.simulate_two_level(random_seed=1),
    ...     cluster="school", within={"verbal": items}, between={"general": items},
    ... )
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> list(mlfa.variance_test(fit).index)
    ['y1 ~~ y1 @school', 'y2 ~~ y2 @school', 'y3 ~~ y3 @school']
    """
    posterior, threshold = Posterior.of(fit), positive(threshold, "threshold")
    table, tail = posterior.table, tail_probability(ci_prob)
    keys = names(parameters, "parameters")
    chosen = [position for key in keys for position in select_rows(table, key, "In parameters,")[1]]
    multilevel = len(table.levels) > 1
    if not keys:
        chosen = [k for k, row in enumerate(table.rows) if row.level or not multilevel]
    if posterior.model.outcome and not keys:
        chosen = [k for k in chosen if table.rows[k].rule != PREDICTOR_MODEL]
    chosen = [k for k in dict.fromkeys(chosen) if table.rows[k].is_variance and table.rows[k].free]
    if not chosen:
        raise ModelError(
            "There is no free variance to test"
            + (" among those named." if keys else ".")
            + " A factor's variance is free under a marker, and in poisson_cfa each item's with "
            "cluster_effects='independent'."
        )
    stored, records = fit["model"].dataset, []
    for position in chosen:
        row, draws = table.rows[position], posterior.by_chain[..., position]
        prior, subject = (str(stored[name].values[position]) for name in ("prior", "prior_on"))
        if row.matrix_prior:
            prior, subject = row.prior, "var"  # The marginal prior of this variance.
        record = posterior.place(*row.block) | {"variable": row.lhs, "mean": draws.mean()}
        record["draws_below"] = int((draws < threshold).sum())
        records.append(record | _bayes_factor(row, draws, prior, subject, threshold, tail))
        if threshold > _LARGEST_SHARE * (scale := _variable_variance(posterior, row)):
            records[-1]["note"] = (
                f"The threshold is {threshold / scale:.0%} of the variable's variance, which is "
                f"not practically zero. Try threshold={scale / 1000:.1g}."
            )
    columns = [
        *list(records[0])[:5],
        "bayes_factor",
        "bayes_factor_lower",
        "bayes_factor_upper",
        "evidence",
        "note",
    ]
    return pd.DataFrame(records, [table.names[position] for position in chosen], columns)


def _variable_variance(posterior: Posterior, row: Row) -> float:
    """Return the variable's sample variance, or for a factor its marker's in the factor's units.

    It is infinite if there is no such variable to measure.
    """
    table, name, factor = posterior.table, row.lhs, 1.0
    while table.is_latent(row.block, name):
        loadings = (r for r in table.rows if r.block == row.block and r.key[:2] == (name, "=~"))
        if (marker := next((r for r in loadings if r.value), None)) is None:
            return np.inf
        name, factor = marker.rhs, factor * marker.value
    values = posterior.model.data.values
    return float(np.nanvar(values[name])) / factor**2 if name in values else np.inf


def _bayes_factor(
    row: Row, draws: Reals, prior: str, subject: str, threshold: float, tail: float
) -> dict[str, Any]:
    """Return the result's columns for one variance, whose `draws` have shape (chains, draws).

    `prior` is the text of the fit's prior, and `subject` says whether that is on the variance, the
    sd or the precision. The Monte Carlo interval treats the effective number of draws below the
    threshold as a Poisson count.
    """
    if subject not in VARIANCE_POWERS:
        note = "Its default prior is on another scale. Give this variance a prior, and refit."
        return {"evidence": "undecided", "note": note}
    density, cdf = _prior_on_variance(prior, row)
    excluded = cdf(threshold) - cdf(threshold / 5) < 1e-6 and (row.prior or row.lower > 0)
    if excluded or np.isfinite(row.upper):
        note = "Its prior or bounds exclude values that the test needs. Refit without them."
        return {"evidence": "undecided", "note": note}
    paper_prior = stats.invgamma(1, scale=_PRIOR_SCALE_PER_THRESHOLD * threshold)
    flat = draws.ravel()
    prior_probability = paper_prior.cdf(threshold)
    weights, below = paper_prior.pdf(flat) / density(flat), flat < threshold
    if _effective_size(weights) < _FEW_DRAWS:
        note = "Few draws lie where the test's prior does. Choose a threshold to suit the units."
        return {"evidence": "undecided", "note": note}
    efficiency = min(np.nan_to_num(mixing(draws[..., None])[0][0], nan=1.0) / flat.size, 1.0)
    posterior_probability = weights[below].sum() / weights.sum()
    events = _effective_size(weights[below]) * efficiency
    lower, upper = 0.0, posterior_probability / prior_probability
    if events >= 1:
        # The exact Poisson interval of the effective count, scaled to the Bayes factor.
        lower, upper = (
            stats.gamma.ppf([tail, 1 - tail], [events, events + 1])
            * posterior_probability
            / events
            / prior_probability
        )
    if events < _FEW_DRAWS and not below.all():
        # The few draws may all have missed the weight, which lies just under the threshold. The
        # likelihood there is about its mean between half the threshold and the next draw above.
        near = int((below & (flat > threshold / 2)).sum())
        most = stats.gamma.ppf(1 - tail, near * efficiency + 1) / (flat.size * efficiency)
        likelihood = most / (cdf(flat[~below].min()) - cdf(threshold / 2))
        if flat.mean() - threshold > _FAR_IN_SDS * flat.std():
            # Towards zero a variance's likelihood falls faster than a normal curve.
            curve = stats.norm.pdf(threshold, flat.mean(), flat.std()) / density(flat.mean())
            likelihood = min(likelihood, curve)
        upper = max(upper, likelihood / weights.mean())
    upper = min(upper, 1 / prior_probability)
    evidence = (
        "zero" if lower > _SUBSTANTIAL else "not zero" if upper < 1 / _SUBSTANTIAL else "undecided"
    )
    note = f"{below.sum()} draws fell below the threshold: trust the interval, not the estimate."
    if evidence == "undecided":
        note += " More draws would narrow it."
    return {
        "bayes_factor": posterior_probability / prior_probability,
        "bayes_factor_lower": lower,
        "bayes_factor_upper": upper,
        "evidence": evidence,
        "note": note if events < _FEW_DRAWS else "",
    }


def _effective_size(weights: Reals) -> float:
    """Return Kish's effective sample size, sum(w)^2 / sum(w^2), or 0 if there is no weight."""
    largest = weights.max(initial=0.0)
    return (
        float((weights / largest).sum() ** 2 / ((weights / largest) ** 2).sum()) if largest else 0.0
    )


def _prior_on_variance(
    text: str, row: Row
) -> tuple[Callable[[Any], Any], Callable[[float], float]]:
    """Return the variance's prior density and distribution function, within the row's bounds.

    The prior `text` may be on a power of the variance: the sd or the precision.
    """
    prior = parse_prior(text)
    power = VARIANCE_POWERS[prior.suffix]
    distribution = FAMILIES[prior.family].scipy(*prior.arguments)

    def mass_below(variance: float) -> float:
        if power > 0:
            return float(distribution.cdf(variance**power))
        return float(distribution.sf(1 / variance)) if variance else 0.0

    floor = mass_below(max(row.lower, 0.0))
    total = mass_below(row.upper) - floor
    return (
        lambda v: distribution.pdf(v**power) * abs(power) * v ** (power - 1) / total,
        lambda v: max(mass_below(v) - floor, 0.0) / total,
    )
