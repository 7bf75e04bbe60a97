"""Models, statistical assertions and density evaluations that several test files share."""

import json
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from pymlfa.engines.conditioner import Draws
from pymlfa.kernels.gaussian.posterior import likelihood_and_gradient

THREE_FACTORS = "visual =~ x1 + x2 + x3\ntextual =~ x4 + x5 + x6\nspeed =~ x7 + x8 + x9\n"
TWO_LEVELS = "level: 1\nfw =~ y1 + y2 + y3\nlevel: 2\nfb =~ y1 + y2 + y3\n"
NINE = [f"x{k}" for k in range(1, 10)]
LAVAAN, SCALE_VALIDATION = (
    json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())
    for name in ("lavaan", "scale_validation")
)


def long_except(cases, *quick):
    """Return the cases for `parametrize`, with all but the `quick` ones marked `long`."""
    assert set(quick) <= set(cases)
    return [case if case in quick else pytest.param(case, marks=pytest.mark.long) for case in cases]


@contextmanager
def ignoring(category=mlfa.PymlfaWarning):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", category)
        yield


def chance_limit(count):
    """Return the Bonferroni bound that the largest of `count` |z| passes in one run of 10,000."""
    return stats.norm.isf(1e-4 / (2 * count))


def assert_within_chance(z):
    """No z-score is NaN, or larger than Monte Carlo error would make it."""
    z = np.asarray(z, dtype=float)
    assert np.abs(z).max() < chance_limit(z.size)


def assert_binomial(counts, trials, probabilities, least=None):
    """No count has a binomial tail probability under `least`, by default a Bonferroni bound.

    The tails are exact, since small counts are far from normal.
    """
    below = stats.binom.cdf(counts, trials, probabilities)
    above = stats.binom.sf(counts - 1, trials, probabilities)
    assert np.minimum(below, above).min() > (least or 1e-4 / (2 * np.size(counts)))


def assert_same_scores(first, second, draws):
    """Two tables of `factor_scores`, each from `draws` draws, agree within Monte Carlo error."""
    sds = second.filter(like="_sd").to_numpy()
    # Correlated draws count for at least half as many independent ones.
    error = np.tile(sds + 1e-9, 2) * np.sqrt(2 * 2 / draws)
    assert_within_chance((first - second).to_numpy() / error)


def assert_same_posterior(first, second):
    """Means and interval widths agree within Monte Carlo error, row by row."""
    assert list(first.index) == list(second.index)
    varying = first["sd"] != 0
    first, second = first[varying], second[varying]
    # The smaller sd, so that a posterior that is too wide does not widen its own tolerance.
    error = np.minimum(first["sd"], second["sd"]) * np.sqrt(
        1 / first["ess_bulk"] + 1 / second["ess_bulk"]
    )
    widths = [(table["upper"] - table["lower"]) / 3.92 for table in (first, second)]
    # A 95% interval's width, in these units, has the error of the mean, and twice that if skewed.
    assert_within_chance(
        [(first["mean"] - second["mean"]) / error, (widths[0] - widths[1]) / (2 * error)]
    )


def assert_recovers(table, truth, null=0.0):
    """Each true value lies within 4 posterior sds of its estimate.

    Any posterior that is wide enough would pass that, so some row must also rule out `null`.
    """
    truth = pd.Series(truth)
    rows = table.loc[truth.index]
    assert (abs(rows["mean"] - truth) / rows["sd"]).max(skipna=False) < 4
    assert (abs(truth - null) / rows["sd"]).max() > 4


def assert_passes_checks(checks):
    """`ppc` finds no misfit. A few hundred replicates cannot resolve the smallest p-values."""
    observed, centre = checks["observed"], checks["mean"]
    end = checks["upper"].where(observed > centre, checks["lower"])
    assert (abs(observed - centre) <= 5 / 1.96 * abs(end - centre) + 1e-9).all()
    assert checks["p_value"].between(0.01, 0.99).mean() >= 0.9


def conditioned(model, values, effects=None):
    """Return a model's conditioner under draws x table rows, and any one draw of its effects."""
    blueprint, values = blueprint_of(model), np.array(values, dtype=float, ndmin=2, order="C")
    effects = None if effects is None else np.broadcast_to(effects, (len(values), *effects.shape))
    return blueprint.engine.conditioner(blueprint.formulation, Draws(values, effects))


def log_likelihood(model, values):
    """Return the Gaussian kernel's log-likelihood, constant included, at these table values."""
    blueprint = blueprint_of(model)
    formulation = blueprint.formulation
    cells = sum(
        np.isfinite(formulation.select(formulation.responses, key)).sum()
        for key in formulation.blocks
    )
    working = blueprint.target.parameterization.factor_scaling.to_working(np.asarray(values, float))
    value, _ = likelihood_and_gradient(np.array(working), *blueprint.target.parameters.data)
    return value - cells * np.log(2 * np.pi) / 2


def posterior_at(model, shift=0.1):
    """Return the log posterior and its gradient at a point set by the model's size alone."""
    target = blueprint_of(model).target
    value, gradient = target.density()(0.5 + shift * np.sin(range(len(target.start))))
    # Any two models would agree at an invalid point.
    assert np.isfinite(value)
    return value, gradient


FLAT = "normal(0, 1e6)"
FLAT_PRIORS = dict.fromkeys(["loadings", "intercepts"], FLAT)
FLAT_PRIORS |= dict.fromkeys(["residuals", "lv.variances"], f"{FLAT}[var]")


def assert_log_prior(model, expected):
    """A Gaussian model's prior is `expected(values by name)`, up to a constant.

    It is the kernel's density, less the likelihood and a numerical Jacobian of the table's values.
    """
    target, table = blueprint_of(model).target, mlfa.parameters(model)
    free, gaps = table.eval("free and equals == ''").to_numpy(), []

    def values(x):
        return target.parameterization.report(*[target.values(x)] * 2)

    for x in target.start + np.random.default_rng(0).normal(0, 0.1, (4, len(target.start))):
        jacobian = [(values(x + h) - values(x - h))[free] for h in 1e-5 * np.eye(len(x))]
        prior = target.density()(x)[0] - log_likelihood(model, values(x))
        prior -= np.linalg.slogdet(jacobian)[1]
        gaps.append(prior - expected(pd.Series(values(x), table.index)))
    assert np.ptp(gaps) < 1e-5
