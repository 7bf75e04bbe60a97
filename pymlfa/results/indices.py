"""Compute indices of overall fit, and the correlations that the model misses.

Where the engine can fit the saturated model (free means and covariances), a draw's chi-square is
twice the saturated maximum log-likelihood less twice the draw's. The posterior predictive p-value
compares it with the chi-square of data replicated under that draw. Without a saturated model,
means, sds and correlations are compared with those of replicates.
"""

import numpy as np
import pandas as pd
import xarray as xr

from pymlfa.arguments import Seed, count, tail_probability
from pymlfa.engines.conditioner import Comparison, Conditioner
from pymlfa.errors import FitError, UnsupportedError, warn
from pymlfa.kernels.jit import Reals
from pymlfa.progress import counting
from pymlfa.results.criteria import Criteria, information_criteria
from pymlfa.results.latent_fit import LatentFit, has_latent_correlations
from pymlfa.results.pointwise import Likelihood, comparable_likelihood, pointwise
from pymlfa.results.posterior import Posterior, evenly
from pymlfa.results.replicated_moments import ReplicatedMoments, predictive_p_value
from pymlfa.results.selective_missingness import selective_gaps
from pymlfa.results.srmr import srmr
from pymlfa.results.survey import warn_of_survey
from pymlfa.spec.echelon import count_parameters

# A warning is given if the saturated model has no maximum for more of the replicates than this.
_MOST_FAILED_SHARE = 0.05
# p_loo may exceed p_dic by at most this share of the degrees of freedom, moments - p_dic.
_MOST_FREEDOM_LOST = 0.1
_NO_MAXIMUM = (
    "The saturated model has no maximum likelihood fit, as happens with few complete rows or few "
    "clusters for the number of variables"
)


def fit_indices(
    fit: xr.DataTree,
    *,
    likelihood: Likelihood | None = None,
    draws: int = 500,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> pd.Series:
    """Measure how well a model fits, and how well it would predict.

    Parameters
    ----------
    fit : xarray.DataTree
    likelihood : {"marginal", "conditional"}, optional
        What the information criteria predict: a new cluster of the outermost level, with its
        effects integrated out; or a new row of a known cluster, given its effects. Without
        clusters the two are the same. The default is marginal. Crossed clusters have only the
        conditional one, which they get with a warning.
    draws : int, default 500
        The number of replicates behind ``ppp``, whose Monte Carlo error is then at most 0.022.
    random_seed : int or numpy.random.Generator, optional
        Without one, the same fit always gives the same result.
    progressbar : bool, default True

    Returns
    -------
    pandas.Series
        Those that apply of:

        - ``ppp``: the posterior predictive p-value of the chi-square. Under 0.05 shows misfit.
          With discrete responses or several classifications it is the chi-square of the observed
          means, sds and correlations.
        - ``dic``, ``waic``, ``looic``: on the deviance scale, so lower is better; and their
          effective numbers of parameters ``p_dic``, ``p_waic`` and ``p_loo``.
        - ``brmsea``, ``bcfi``, ``btli``: read like RMSEA, CFI and TLI. One or two Gaussian
          levels have them, and so has one level of categorical items, from their latent
          correlations. A model with no degrees of freedom has none.
        - ``srmr``: the root mean square of the residual correlations. With clusters it is that
          of the rows within them, and ``srmr_between`` that of the clusters.

        Its ``attrs`` name the ``likelihood`` and its ``unit``. Where the clusters' effects are
        integrated by simulation, ``integration_error`` is about how much too high that leaves
        ``looic`` and ``waic``. To rank models use `compare`, which checks that they are comparable.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.holzinger_swineford()
    >>> model = mlfa.cfa("visual =~ x1 + x2 + x3; verbal =~ x4 + a*x5 + b*x6", pupils)
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> indices = mlfa.fit_indices(fit, progressbar=False)
    >>> print(indices[["bcfi", "brmsea"]].round(1).tolist())
    [1.0, 0.1]
    """
    posterior, draws = Posterior.of(fit), count(draws, "draws")
    if likelihood is None:
        likelihood = comparable_likelihood([posterior])
    chosen = pointwise(posterior, likelihood)
    criteria = information_criteria(chosen, progressbar)
    chosen.warn_if_imprecise()
    if criteria.unreliable:
        warn(
            f"looic and waic are unreliable: {criteria.unreliable}, each of which moves the "
            "posterior a lot. Compare with dic."
        )
    indices = indices_with_criteria(posterior, criteria, draws, random_seed, progressbar)
    result = pd.Series(indices, name="fit_indices", dtype=np.float64)
    result.attrs = dict(chosen.attributes.items())
    return result


def indices_with_criteria(
    posterior: Posterior,
    criteria: Criteria,
    draws: int,
    random_seed: Seed,
    progressbar: bool,
) -> dict[str, float]:
    """Return the information criteria, with `ppp` and those of approximate fit where they apply."""
    chosen = evenly(len(posterior.values), draws)
    rng = posterior.stream(random_seed, "fit_indices")
    indices = dict(criteria.indices)
    conditioner = posterior.conditioner(chosen)
    comparison = conditioner.comparison()
    if comparison is None:
        ppp, approximate = _by_replicates(posterior, conditioner, criteria, rng, progressbar)
        indices = {"ppp": ppp} | indices | approximate
    elif np.isnan(comparison.saturated.log_likelihood):
        warn(f"{_NO_MAXIMUM}, so ppp, brmsea, bcfi, btli and srmr are left out.")
    else:
        # The chi-square needs the marginal likelihood of the model's own units.
        if criteria.likelihood != "marginal" or criteria.summed:
            criteria = information_criteria(pointwise(posterior, "marginal"), progressbar)
        chi_squares = 2 * (comparison.saturated.log_likelihood - criteria.log_likelihood)
        replicated = _replicates(comparison, posterior.values[chosen], rng, False, progressbar)[0]
        has_maximum = ~np.isnan(replicated)
        if has_maximum.any():
            of_data = sum(by_unit.sum(axis=1) for _, by_unit in conditioner.log_likelihood())
            exceeds = replicated > 2 * (comparison.saturated.log_likelihood - of_data)
            indices = {"ppp": float(exceeds[has_maximum].mean())} | indices
        indices |= _approximate_fit(posterior, comparison, criteria, chi_squares)
        implied = comparison.implied_correlations(posterior.values[chosen]).mean(axis=0)
        blocks = [pair[:2] for pair in comparison.pairs]
        indices |= srmr(posterior.model, blocks, comparison.observed_correlations - implied)
    return indices


def _by_replicates(
    posterior: Posterior,
    conditioner: Conditioner,
    criteria: Criteria,
    rng: np.random.Generator,
    progressbar: bool,
) -> tuple[float, dict[str, float]]:
    """Return `ppp` and the indices of approximate fit, where no saturated model can be fitted."""
    model, moments = posterior.model, ReplicatedMoments(posterior, ["mean", "sd", "correlation"])
    gaps = selective_gaps(model)
    latent = LatentFit(model) if has_latent_correlations(model) and not gaps else None
    replicates = moments.replicate(conditioner, 3, rng, progressbar, latent.add if latent else None)
    ppp = predictive_p_value(moments, replicates)
    if gaps:
        warn(
            f"Whether {gaps[0]!r} is missing depends on {gaps[1]!r}. The estimates allow for that, "
            "but replicated data do not imitate it. So ppp can be small for a true model, and the "
            "indices of approximate fit are left out. The information criteria are not affected."
        )
        return ppp, {}
    if latent:
        return ppp, latent.indices(criteria.indices["p_dic"])
    is_pair = np.array([len(names) == 2 for _, _, names in moments.subjects], dtype=bool)
    blocks = [(group, level) for group, level, names in moments.subjects if len(names) == 2]
    return ppp, srmr(model, blocks, (moments.observed - replicates.mean(axis=(0, 1)))[is_pair])


def _replicates(
    comparison: Comparison,
    values: Reals,
    rng: np.random.Generator,
    correlations: bool,
    progressbar: bool,
) -> tuple[Reals, Reals]:
    """Return each draw's replicated chi-square and, if asked, its saturated correlations."""
    results = []
    with counting("Replicating", progressbar, len(values)) as bar:
        for result in comparison.replicate(values, rng, correlations):
            results.append(result)
            bar.update()
    chi_squares, replicated_correlations = (np.array(part) for part in zip(*results, strict=True))
    if (failed := np.isnan(chi_squares).mean()) > _MOST_FAILED_SHARE:
        warn(f"{_NO_MAXIMUM}, in {failed:.0%} of the replicates. P-values rest on the others.")
    return chi_squares, replicated_correlations


def _approximate_fit(
    posterior: Posterior, comparison: Comparison, criteria: Criteria, chi_squares: Reals
) -> dict[str, float]:
    """Return the Bayesian RMSEA, CFI and TLI of Garnier-Villarreal and Jorgensen (2020).

    Let p* be the saturated model's number of parameters, pD the model's effective number, D a
    draw's chi-square, N the rows and G the groups. The baseline (independence) model is taken at
    its maximum, with chi-square D0 on df0 degrees of freedom. Then, averaged over the draws,

        RMSEA = sqrt(G max(D - p*, 0) / (N (p* - pD)))
        CFI = max(1 - max(D - p*, 0) / (D0 - df0), 0)
        TLI = (D0 / df0 - (D - pD) / (p* - pD)) / (D0 / df0 - 1)
    """
    table, baseline = posterior.table, comparison.baseline
    moments = comparison.saturated.parameters
    p_dic, p_loo = criteria.indices["p_dic"], criteria.indices["p_loo"]
    # blavaan takes p_loo as pD, but an outlier or a skewed item can inflate it until no degrees of
    # freedom are left, so it is capped. With clusters p_loo is too unstable, and p_dic is used.
    cap = p_dic + _MOST_FREEDOM_LOST * (moments - p_dic)
    effective = min(p_loo, cap) if len(table.levels) == 1 else p_dic
    df = moments - effective
    if count_parameters(table) >= moments and not any(row.prior for row in table.rows):
        return {}
    if df <= 0.1:
        if count_parameters(table) < moments:
            warn("No effective degrees of freedom remain, so brmsea, bcfi and btli are left out.")
        return {}
    rows = int((~np.isnan(posterior.model.responses).all(axis=1)).sum())
    excess = np.maximum(chi_squares - moments, 0.0)
    indices = {"brmsea": float(np.sqrt(excess * len(table.groups) / (df * rows)).mean())}
    baseline_chi_square = 2 * (comparison.saturated.log_likelihood - baseline.log_likelihood)
    baseline_df = moments - baseline.parameters
    if baseline_chi_square > baseline_df > 0:
        ratio = baseline_chi_square / baseline_df
        indices["bcfi"] = float(
            np.maximum(1 - excess / (baseline_chi_square - baseline_df), 0.0).mean()
        )
        indices["btli"] = float((ratio - (chi_squares.mean() - effective) / df) / (ratio - 1))
    return indices


def residual_correlations(
    fit: xr.DataTree,
    *,
    draws: int = 500,
    ci_prob: float = 0.95,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """List the correlations that the model reproduces worst, at each level.

    Parameters
    ----------
    fit : xarray.DataTree
    draws : int, default 500
        The number of posterior draws to use, each with one replicate.
    ci_prob : float, default 0.95
    random_seed : int or numpy.random.Generator, optional
        Without one, the same fit always gives the same result.
    progressbar : bool, default True

    Returns
    -------
    pandas.DataFrame
        A row for each pair of responses, and for each response with each predictor, the largest
        ``z`` first. ``observed`` is the saturated model's maximum likelihood estimate, ``implied``
        the model's posterior mean, and ``residual`` their difference. Replicated data leave
        residuals between ``lower`` and ``upper``. ``z`` is the residual in their sds, and
        ``p_value`` the share of them that exceed it. The model is not refitted to the replicates,
        so all of these understate a misfit, like lavaan's normalised residuals.

        With discrete responses or several classifications, the correlations are those of the
        responses as `ppc` computes them, with counts as log(1 + count), and ``implied`` is the
        replicates' mean.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.holzinger_swineford()
    >>> model = mlfa.cfa("visual =~ x1 + x2 + x3; verbal =~ x4 + a*x5 + b*x6", pupils)
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> worst = mlfa.residual_correlations(fit, progressbar=False).iloc[0]
    >>> worst["lhs"], worst["rhs"]
    ('x3', 'x5')
    """
    posterior, tail = Posterior.of(fit), tail_probability(ci_prob)
    warn_of_survey(posterior.table)
    conditioner = posterior.spread(count(draws, "draws", least=2))
    comparison = conditioner.comparison()
    rng = posterior.stream(random_seed, "residual_correlations")
    if comparison is None:
        pairs, observed, implied, replicated = _against_replicates(
            posterior, conditioner, rng, progressbar
        )
    else:
        pairs, observed, implied, replicated = _against_saturated(
            comparison, conditioner.draws.values, rng, progressbar
        )
    residual = observed - implied
    lower, upper = np.quantile(replicated, [tail, 1 - tail], axis=0)
    spread = replicated.std(axis=0, ddof=1)
    table = pd.DataFrame(
        [posterior.place(group, level) | {"lhs": a, "rhs": b} for group, level, a, b in pairs],
        [posterior.table.qualified(f"{a} ~~ {b}", (group, level)) for group, level, a, b in pairs],
    ).assign(
        observed=observed,
        implied=implied,
        residual=residual,
        lower=lower,
        upper=upper,
        z=(residual - replicated.mean(axis=0)) / np.where(spread > 0, spread, np.inf),
        p_value=(replicated > residual).mean(axis=0),
    )
    return table.sort_values("z", key=np.abs, ascending=False, kind="stable")


type Residuals = tuple[list[tuple[int, int, str, str]], Reals, Reals, Reals]
"""The pairs, their observed and implied correlations, and the residuals of replicates."""


def _require_pairs(count: int) -> None:
    if not count:
        raise UnsupportedError(
            "This model has no correlations to compare with a saturated model's."
        )


def _against_saturated(
    comparison: Comparison, values: Reals, rng: np.random.Generator, progressbar: bool
) -> Residuals:
    """Compare the implied correlations with the saturated model's, for data and for replicates."""
    _require_pairs(len(comparison.pairs))
    if np.isnan(comparison.saturated.log_likelihood):
        raise FitError(f"{_NO_MAXIMUM}. Use ppc(fit, 'correlation') instead.")
    chi_squares, replicated = _replicates(comparison, values, rng, True, progressbar)
    has_maximum = ~np.isnan(chi_squares)
    if has_maximum.sum() < 2:
        raise FitError(f"{_NO_MAXIMUM}. Use ppc(fit, 'correlation') instead.")
    implied = comparison.implied_correlations(values)
    return (
        comparison.pairs,
        comparison.observed_correlations,
        implied.mean(axis=0),
        (replicated - implied)[has_maximum],
    )


def _against_replicates(
    posterior: Posterior, conditioner: Conditioner, rng: np.random.Generator, progressbar: bool
) -> Residuals:
    """Compare the sample correlations with the mean of two replicates under each draw.

    The difference of the two over sqrt(2) varies as one replicate does about its expectation.
    """
    moments = ReplicatedMoments(posterior, ["correlation"])
    _require_pairs(len(moments.observed))
    first, second = moments.replicate(conditioner, 2, rng, progressbar)
    pairs = [(group, level, names[0], names[1]) for group, level, names in moments.subjects]
    return pairs, moments.observed, (first + second).mean(axis=0) / 2, (first - second) / np.sqrt(2)
