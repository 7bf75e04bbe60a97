"""The steps of the imputation model's sampler, against grids, statsmodels and known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats

import pymlfa as mlfa
from pymlfa.imputation.limits import Limits
from pymlfa.imputation.model.assembly import assemble
from pymlfa.imputation.model.distributions import Distribution, choose_distribution
from pymlfa.imputation.model.levels import Level, Variable
from pymlfa.imputation.model.matching import choose_donors
from pymlfa.imputation.model.transformation import Transformation
from pymlfa.kernels.imputation import draw_regression, draw_truncated
from pymlfa.results.mixing import mixing
from tests.helpers import assert_within_chance


def sweeps(data, number, read, warm_up=60, **options):
    """Run one chain, and return what `read` takes from the sampler after each sweep."""
    rng, specification = (
        np.random.default_rng(1),
        mlfa.imputation_model(data, **options).specification,
    )
    sampler, draws = assemble(specification, np.arange(len(data)), rng), []
    with np.errstate(invalid="ignore"):
        for _ in range(warm_up + number):
            sampler.sweep(rng)
            draws.append(read(sampler))
    return np.array(draws[warm_up:])


def assert_means(draws, expected):
    ess = mixing(draws[None])[0]
    assert_within_chance((draws.mean(axis=0) - expected) / draws.std(axis=0) * ess**0.5)


def test_truncated_normals_are_scipys_quantiles():
    rng = np.random.default_rng(0)
    means, lower, uniforms = rng.normal(size=600), 6 * rng.normal(size=600), rng.random(600)
    upper = np.where(uniforms < 0.3, np.inf, lower + rng.exponential(size=600))
    expected = stats.truncnorm.ppf(uniforms, (lower - means) / 2, (upper - means) / 2, means, 2)
    assert np.allclose(draw_truncated(means, 2.0, lower, upper, uniforms), expected, atol=1e-7)


def test_increments_and_coefficients_have_the_moments_of_a_grid():
    precision, cross = np.array([[3.0]]), np.array([[1.0], [-2.0], [0.5]])
    quadratic, linear, powers = (
        np.array([[4.0, 1.0], [1.0, 5.0]]),
        np.array([1.0, -1.0]),
        np.array([2.0, 0.0]),
    )
    a, b, c = np.meshgrid(*[np.arange(0.02, 5, 0.04)] * 2, np.arange(-6, 6, 0.05), indexing="ij")
    density = a**2 * np.exp(
        -2 * a**2 - a * b - 2.5 * b**2 + a - b - 1.5 * c**2 + c * (a - 2 * b + 0.5)
    )
    expected = [np.average(x, weights=density) for x in (a, b, c, a * b, b * c, c * c)]
    rng, d, draws = np.random.default_rng(0), np.ones(2), []
    for _ in range(8000):
        (c,) = draw_regression(
            rng, precision, cross.copy(), quadratic.copy(), linear.copy(), powers, d
        )
        draws.append([*d, c, d[0] * d[1], d[1] * c, c * c])
    assert_means(np.array(draws), expected)


def test_covariances_have_the_sample_covariances_mean_and_spread():
    rng, size = np.random.default_rng(0), 2000
    level = Level([Variable(1, 1.0, name) for name in "abc"], size, 1)
    level.residuals[:] = np.array([[1, 0, 0], [0.5, 0.6, 0], [-0.3, 0.4, 2]]) @ rng.normal(
        size=(3, size)
    )
    observed, draws = level.residuals @ level.residuals.T / size, []
    for _ in range(2000):
        level.draw_covariance(rng)
        draws.append(np.linalg.inv(level.precision))
    wishart_sds = np.sqrt((observed**2 + np.outer(np.diag(observed), np.diag(observed))) / size)
    assert np.abs((np.mean(draws, axis=0) - observed) / wishart_sds).max() < 0.25
    assert np.allclose(np.std(draws, axis=0), wishart_sds, rtol=0.1)


VALUES = {
    "skewed": lambda z: np.exp(z),
    "bounded": lambda z: special.expit(2 * z),
    "negative": lambda z: -np.exp(z),
    "count": lambda z: np.floor(np.exp(1.5 + z)),
    "spike": lambda z: np.maximum(np.exp(z) - 1, 0),
    "two spikes": lambda z: np.clip(z, -0.8, 1.1),
    "ordinal": lambda z: 2.0 * np.digitize(z, [-1, 0.3, 0.5]),
    "binary": lambda z: 1.0 * (z > 1),
}


@pytest.mark.parametrize("shape", VALUES)
def test_a_transformation_returns_the_values_whatever_its_increments(shape):
    rng = np.random.default_rng(0)
    values = VALUES[shape](rng.normal(size=500))
    transformation = Transformation.starting(choose_distribution(values, None, None, False), values)
    lower, upper = map(transformation.latent, transformation.intervals(values))
    latent = np.where(
        np.isinf(lower), upper - 1, np.where(np.isinf(upper), lower + 1, (lower + upper) / 2)
    )
    assert np.allclose(transformation.values(latent), values)
    if transformation.prior:
        before, fractions = np.diff(transformation.heights), transformation.monotone_basis(latent)
        after = before * rng.lognormal(size=len(before))
        transformation.heights[1:] = transformation.heights[0] + np.cumsum(after)
        assert np.allclose(transformation.values(latent + (after - before) @ fractions), values)


def test_a_value_on_a_stated_bound_has_a_finite_latent_value():
    values = np.random.default_rng(0).normal(size=50)
    limits = Limits(values.min(), values.max())
    transformation = Transformation.starting(Distribution("numeric", limits=limits), values)
    assert np.isfinite(transformation.latent(transformation.intervals(values)[0])).all()


@pytest.mark.parametrize("shape", VALUES)
def test_values_missing_at_random_get_their_true_distribution(shape):
    """Normal scores of the observed values would fail, since the high ones are mostly hidden."""
    rng, size = np.random.default_rng(0), 4000
    x = rng.normal(size=size)
    y, is_missing = (
        VALUES[shape](0.8 * x + 0.6 * rng.normal(size=size)),
        rng.random(size) < special.expit(1.5 * x),
    )
    data = pd.DataFrame({"x": x, "y": np.where(is_missing, np.nan, y)})
    cuts = VALUES[shape](np.array([-1.2, -0.5, 0.4]))
    draws = sweeps(
        data, 150, lambda sampler: (sampler.values["y"][is_missing, None] <= cuts).mean(axis=0)
    )
    assert_within_chance(
        (draws.mean(axis=0) - (y[is_missing, None] <= cuts).mean(axis=0)) / draws.std(axis=0)
    )
    assert draws.std(axis=0).max() < 0.03


def test_a_nominal_column_gets_the_probabilities_of_its_utilities():
    rng, size = np.random.default_rng(0), 3000
    x, w = rng.normal(size=(2, size))
    chosen = (np.array([x, -w, 0 * x, 0 * x - 1.5]) + rng.normal(size=(4, size))).argmax(axis=0)
    is_missing = rng.random(size) < special.expit(x - 0.5)
    data = pd.DataFrame({"x": x, "w": w, "y": np.where(is_missing, np.nan, chosen)})
    data.loc[:20, "w"] = np.nan

    def moments(y):
        return (
            ((y[:, None] == np.arange(4)) * np.array([1 + 0 * w, w])[..., None])[:, is_missing]
            .mean(axis=1)
            .ravel()
        )

    draws = sweeps(data, 150, lambda sampler: moments(sampler.values["y"]), family={"y": "nominal"})
    assert_within_chance((draws.mean(axis=0) - moments(chosen)) / draws.std(axis=0))


def test_imputations_vary_as_much_as_the_posterior_of_a_normal_mean():
    y = np.random.default_rng(0).normal(size=200)
    data = pd.DataFrame({"y": np.where(np.arange(200) < 120, np.nan, y)})
    draws = sweeps(data, 3000, lambda sampler: sampler.values["y"][:120].mean(), family="gaussian")
    variance = y[120:].var(ddof=1) * 79 / 77 * (1 / 80 + 1 / 120)
    assert_means(np.c_[draws, (draws - y[120:].mean()) ** 2], [y[120:].mean(), variance])


def test_ordinal_shares_have_about_a_dirichlet_posterior():
    counts = np.array([100, 40, 400, 200, 60])
    data = pd.DataFrame({"y": np.r_[np.repeat(np.arange(5.0), counts), np.full(8000, np.nan)]})
    draws = sweeps(
        data, 1200, lambda sampler: np.bincount(sampler.values["y"][800:].astype(int)) / 8000
    )
    shares = counts / 800
    sds = np.sqrt(shares * (1 - shares) * (1 / 800 + 1 / 8000))
    assert np.abs((draws.mean(axis=0) - shares) / sds).max() < 0.35
    assert np.allclose(draws.std(axis=0), sds, rtol=0.15)


def generalized(family, rng, size=1200):
    x, exposure = rng.normal(size=size), rng.uniform(0.5, 2, size)
    eta, data = (
        0.6 * x - 0.3,
        pd.DataFrame({"x": x, "exposure": exposure, "n": rng.integers(1, 9, size)}),
    )
    if family == "cox":
        time = rng.weibull(2, size) * np.exp(-eta / 2)
        data = pd.DataFrame(
            {"x": x, "time": np.minimum(time, exposure), "event": 1 * (time < exposure)}
        )
        result = smf.phreg("time ~ x", data, status=data["event"]).fit()
        return data, {"analysis": "Surv(time, event) ~ x"}, result.params[0], result.bse[0]
    if family in ("bernoulli", "binomial"):
        trials = data["n"] if family == "binomial" else 1
        data["y"] = rng.binomial(trials, special.expit(eta))
        rows = data.assign(k=data["y"]).loc[data.index.repeat(trials)]
        result = smf.logit(
            "y ~ x", rows.assign(y=1 * (rows.groupby(level=0).cumcount() < rows["k"]))
        ).fit(disp=0)
        options = {"analysis": "y ~ x"} | ({"trials": "n"} if family == "binomial" else {})
        return (
            data[["x", "y", "n"][: 2 + (family == "binomial")]],
            options,
            result.params["x"],
            result.bse["x"],
        )
    frailty = rng.gamma(1.0, size=size) if family == "negative_binomial" else 1.0
    data["y"] = rng.poisson(3 * exposure * np.exp(eta) * frailty)
    model = smf.poisson if family == "poisson" else smf.negativebinomial
    result = model("y ~ x", data, exposure=exposure).fit(disp=0)
    options = {"analysis": "y ~ x + offset(log(exposure))", "family": family, "curves": False}
    return data.drop(columns="n"), options, result.params["x"], result.bse["x"]


@pytest.mark.parametrize("family", ["bernoulli", "binomial", "poisson", "negative_binomial", "cox"])
def test_a_generalized_response_has_the_estimate_and_error_of_maximum_likelihood(family):
    data, options, estimate, error = generalized(family, np.random.default_rng(0))
    # One missing predictor brings the response's model in, and hardly changes its posterior.
    data.loc[0, "x"] = np.nan

    def slope(sampler):
        return sampler.response.glm.coefficients[0, 1] / sampler.design.terms[1].features[0].scale

    draws = sweeps(data, 800, slope, **options)
    assert abs(draws.mean() - estimate) < 0.25 * error
    assert draws.std() == pytest.approx(error, rel=0.15)


def test_a_predictor_with_a_square_has_the_posterior_of_a_grid():
    rng, size = np.random.default_rng(0), 6000
    x = rng.normal(size=size)
    data = pd.DataFrame({"x": x, "y": 0.5 * x + 0.5 * x**2 + rng.normal(size=size)})
    is_missing = ((data["y"] - 4).abs() < 1) & (rng.random(size) < 0.7)
    data["x"] = data["x"].mask(is_missing)
    draws = sweeps(
        data, 100, lambda sampler: sampler.values["x"][is_missing], analysis="y ~ x + I(x^2)"
    )
    grid, y = np.linspace(-6, 6, 2000), data.loc[is_missing, ["y"]].to_numpy()
    densities = stats.norm.pdf(grid) * stats.norm.pdf(y, 0.5 * grid + 0.5 * grid**2)
    weights = (densities / densities.sum(axis=1, keepdims=True)).mean(axis=0)
    # There are two modes, and a normal imputation model would have one between them.
    for low, high in ((-6, -1.5), (-1.5, 1), (1, 6)):
        expected = np.average((grid > low) & (grid < high), weights=weights)
        assert ((draws > low) & (draws < high)).mean() == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("is_logistic", [False, True])
def test_a_clusters_predictor_is_calibrated_under_a_cross_level_interaction(is_logistic):
    rng, clusters, size = np.random.default_rng(0), 400, 12
    g, w, x = (
        np.repeat(np.arange(clusters), size),
        rng.normal(size=clusters),
        rng.normal(size=clusters * size),
    )
    intercepts, slopes = 0.5 * rng.normal(size=(2, clusters))
    eta = (w + intercepts)[g] + (0.7 * w + slopes)[g] * x
    y = 1 * (eta + rng.logistic(size=len(g)) > 0) if is_logistic else eta + rng.normal(size=len(g))
    data = pd.DataFrame({"g": g, "x": x, "y": y, "w": np.where(g % 2, np.nan, w[g])})
    draws = sweeps(
        data,
        150,
        lambda sampler: sampler.values["w"][size :: 2 * size].copy(),
        analysis="y ~ x * w + (x | g)",
    )
    errors = (w[1::2] - draws.mean(axis=0)) / draws.std(axis=0)
    assert errors.std() == pytest.approx(1.0, abs=0.17)
    assert draws.std(axis=0).mean() < (0.66 if is_logistic else 0.5)


def test_fitted_values_stay_those_of_the_coefficients_and_effects():
    """Every step updates them in place, so this would show any that forgets a part."""
    rng, size = np.random.default_rng(0), 360
    room, area = np.arange(size) // 6, rng.integers(12, size=size)
    data = pd.DataFrame(rng.normal(size=(size, 4)), columns=["y", "x", "z", "a"])
    data = data.assign(
        c=rng.choice(list("abc"), size),
        w=rng.normal(size=20)[room // 3],
        v=rng.normal(size=60)[room],
    )
    data = data.mask(rng.random(data.shape) < 0.15).assign(room=room, school=room // 3, area=area)
    data.loc[data["school"] < 5, "w"] = np.nan

    def errors(sampler):
        design, largest = sampler.design, 0.0
        fresh = design.evaluate(range(len(design.terms)), sampler.values, size)
        for column in sampler.columns:
            for regression in column.regressions:
                matrix = fresh[:, design.first_rows[regression.level]]
                fitted = column.level.coefficients[regression.variable] @ matrix
                for effect in regression.effects:
                    fitted += (
                        sampler.levels[effect.level].residuals[
                            effect.variable, effect.cluster_index
                        ]
                        * matrix[effect.term]
                    )
                largest = max(largest, abs(fitted - column.level.fitted[regression.variable]).max())
            shown = sampler.values[column.name][design.first_rows[regression.level]]
            largest = max(largest, abs(column.values(column.latent()) - shown).max())
        return largest

    analysis = "y ~ x * w + c + z + (x | room) + (1 | school) + (1 | area)"
    assert sweeps(data, 25, errors, warm_up=0, analysis=analysis).max() < 1e-8


def test_donors_are_the_nearest_and_ties_are_shared():
    rng = np.random.default_rng(0)
    assert set(choose_donors(np.full(200, 50.2), np.arange(100.0), 5, rng)) == {48, 49, 50, 51, 52}
    assert set(choose_donors(np.full(200, -9.0), np.arange(3.0), 5, rng)) == {0, 1, 2}
    assert len(set(choose_donors(np.zeros(500), np.zeros(100), 5, rng))) > 80
