"""Variances that vary with covariates or over clusters, against densities written out here."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from tests.fitting import estimates, reloaded, rough_fit
from tests.graphs import compiled, log_density, pymc_point
from tests.handmade import fit_at
from tests.helpers import assert_recovers, assert_within_chance, ignoring
from tests.zoo import zoo_data

QUIET = {"progressbar": False}
AXIS = np.linspace(-7, 7, 281)
LOG_WEIGHTS = stats.norm.logpdf(AXIS) + np.log(AXIS[1] - AXIS[0])
MODERATED = "f =~ y1 + y2 + y3; y1 ~~ y2; f ~logvar x1; y1 + y3 ~logvar x1 + kind; y2 ~ f:x2"


def pointwise(model, values):
    result = mlfa.log_likelihood(fit_at(model, values), **QUIET)
    return result["log_likelihood"]["responses"][0, 0].values


def moderated_log_likelihood(p, data):
    total = 0.0
    for row in data.itertuples():
        logs = {
            y: p[f"{y} ~logvar x1"] * row.x1 + p.get(f"{y} ~logvar kind[{row.kind}]", 0.0)
            for y in ("f", "y1", "y3")
        }
        scales = np.exp(np.array([logs["y1"], 0.0, logs["y3"]]) / 2)
        residual = np.diag([p[f"y{k} ~~ y{k}"] for k in (1, 2, 3)])
        residual[0, 1] = residual[1, 0] = p["y1 ~~ y2"]
        loadings = np.array([1, p["f =~ y2"] + p["y2 ~ f:x2"] * row.x2, p["f =~ y3"]])
        covariance = np.outer(loadings, loadings) * p["f ~~ f"] * np.exp(logs["f"])
        covariance += residual * np.outer(scales, scales)
        deviations = np.array([row.y1, row.y2, row.y3]) - [p[f"y{k} ~1"] for k in (1, 2, 3)]
        if (kept := ~np.isnan(deviations)).any():
            normal = stats.multivariate_normal(cov=covariance[np.ix_(kept, kept)])
            total += normal.logpdf(deviations[kept])
    return total


def point_of(model, seed):
    """Return the sampler's coordinates near its start, and the reported values there."""
    target = blueprint_of(model).target
    x = target.parameters.start + np.random.default_rng(seed).normal(0, 0.2, target.count)
    values = target.parameterization.report(*[target.values(x)] * 2)
    return x, pd.Series(values, blueprint_of(model).formulation.table.names)


def test_the_sampled_density_and_the_likelihood_are_a_dense_normal():
    data = zoo_data(0)
    with ignoring():
        model = mlfa.sem(MODERATED, data)
    target, (x, values) = blueprint_of(model).target, point_of(model, 0)
    expected = moderated_log_likelihood(values, data)
    assert target.layout.log_joint(target.values(x), np.zeros(0))[0] == pytest.approx(expected)
    free = mlfa.parameters(model).query("free").index
    assert pointwise(model, values[free].to_dict()).sum() == pytest.approx(expected)


def test_the_explicit_graph_has_the_variances():
    data = zoo_data(0, missing=0)
    model = mlfa.sem("y1 ~ x2; y1 ~logvar x1", data, marginalize=False)
    (x, p), target = point_of(model, 0), blueprint_of(model).target
    point = pymc_point(model, target.parameters.variables(x, x))
    logp = compiled(model, log_density(model, model.observed_RVs))(point)
    sd = np.sqrt(p["y1 ~~ y1"] * np.exp(p["y1 ~logvar x1"] * data["x1"]))
    mean = p["y1 ~1"] + p["y1 ~ x2"] * data["x2"]
    assert logp == pytest.approx(stats.norm.logpdf(data["y1"], mean, sd).sum())


def test_a_variance_may_depend_on_a_factor_and_an_items_scale_on_a_covariate():
    data = zoo_data(0, missing=0).assign(u=lambda x: x["y4"] > 1)
    model = mlfa.sem("f =~ y1 + y2 + u; y2 ~logvar f; u ~logvar x2", data, std_lv=True)
    values = {"f =~ y1": 1.2, "f =~ y2": 0.9, "f =~ u": 0.7, "y2 ~logvar f": 0.5}
    y1, y2, u, x2 = (data[x].to_numpy(float)[:, None] for x in ("y1", "y2", "u", "x2"))
    logs = stats.norm.logpdf(y1, 1.2 * AXIS) + stats.norm.logpdf(y2, 0.9 * AXIS, np.exp(AXIS / 4))
    logs += stats.norm.logcdf((2 * u - 1) * 0.7 * AXIS / np.exp(-0.3 * x2))
    np.testing.assert_allclose(
        pointwise(model, values | {"u ~logvar x2": -0.6}),
        special.logsumexp(logs + LOG_WEIGHTS, axis=1),
        atol=5e-3,
    )


def test_an_incomplete_covariate_of_a_variance_is_integrated_out():
    data = zoo_data(0).dropna(subset="y1")
    with pytest.warns(mlfa.DataWarning, match="'y2' is missing"):
        model = mlfa.sem("y1 ~ y2; y1 ~logvar y2", data)

    def given(y1, y2):
        return stats.norm.logpdf(y1, 0.4 * y2, np.exp(0.3 * y2))

    expected = [
        special.logsumexp(given(y1, AXIS) + LOG_WEIGHTS)
        if np.isnan(y2)
        else given(y1, y2) + stats.norm.logpdf(y2)
        for y1, y2 in data[["y1", "y2"]].to_numpy()
    ]
    ours = pointwise(model, {"y1 ~ y2": 0.4, "y1 ~logvar y2": 0.6})
    np.testing.assert_allclose(ours, expected, atol=1e-3)


LOCATION_SCALE = 'level: 1\ny ~~ rv("v")*y; y ~logvar x + w\nlevel: 2\ny ~ w; v ~ z; y ~~ v'
TRUTH = {"y ~logvar x": 0.4, "y ~logvar w": -0.5, "y ~ w @c": 0.3, "v ~ z @c": 0.4, "v ~1 @c": 0.7}
TRUTH |= {"y ~~ y @c": 0.5, "v ~~ v @c": 0.3, "v ~~ y @c": 0.2}


def location_scale_data(clusters, size):
    return mlfa.simulate(
        LOCATION_SCALE, cluster={"c": clusters}, cluster_size=size, values=TRUTH, random_seed=0
    )


def test_a_random_variance_has_the_dense_marginal_likelihood():
    data = location_scale_data(10, 6)
    fit = fit_at(mlfa.sem(LOCATION_SCALE, data, cluster="c"), *[TRUTH] * 100)
    ours = mlfa.log_likelihood(fit, likelihood="marginal", **QUIET)["log_likelihood"]["responses"]
    grid = np.meshgrid(AXIS, AXIS)
    u, v = np.einsum("ij,jab->iab", np.linalg.cholesky([[0.5, 0.2], [0.2, 0.3]]), grid)
    expected = []
    for _, rows in data.groupby("c"):
        logs = np.add.outer(LOG_WEIGHTS, LOG_WEIGHTS)
        for row in rows.itertuples():
            log_variance = 0.7 + 0.4 * row.z + v + 0.4 * row.x - 0.5 * row.w
            logs = logs + stats.norm.logpdf(row.y, 0.3 * row.w + u, np.exp(log_variance / 2))
        expected.append(special.logsumexp(logs))
    # Each draw has an unbiased estimate of the likelihood.
    ratios = np.exp(ours[0].values - expected)
    assert ratios.std(axis=0).max() < 0.5
    assert_within_chance((ratios.mean(axis=0) - 1) / stats.sem(ratios))


def test_a_location_scale_model_is_recovered():
    table = estimates(mlfa.sem(LOCATION_SCALE, location_scale_data(150, 10), cluster="c"))
    assert_recovers(table, TRUTH)
    assert table.loc["y ~~ y", "median"] == pytest.approx(np.exp(table.loc["v ~1 @c", "median"]))


def test_the_icc_uses_the_average_variance_within_clusters():
    data = location_scale_data(6000, 4)
    fit = fit_at(mlfa.sem(LOCATION_SCALE, data, cluster="c"), TRUTH)
    within, between = data.groupby("c")["y"].var().mean(), 0.5 + 0.3**2
    assert within > 1.4 * np.exp(0.7)
    assert mlfa.icc(fit)["mean"].item() == pytest.approx(between / (between + within), rel=0.04)


def test_standardised_values_use_the_average_variances_and_covariances():
    text = "f =~ y1 + y2 + y3 + 1*y4; y1 ~~ y2; f + y1 ~logvar x; y3 ~logvar f"
    values = {"f =~ y2": 0.8, "f =~ y3": 0.6, "y1 ~~ y2": 0.5, "y3 ~logvar f": 0.3}
    values |= {"f ~logvar x": 0.1, "y1 ~logvar x": -0.8}
    design = pd.DataFrame({"x": np.tile([0.0, 0, 0, 3], 25_000)})
    data = mlfa.simulate(text, data=design, values=values, random_seed=0)
    table = mlfa.summary(fit_at(mlfa.sem(text, data), values), standardized=True)["mean"]
    of_factor = np.mean(np.exp(0.1 * design["x"]))
    for item, loading in {"y1": 1, "y2": 0.8, "y3": 0.6}.items():
        expected = loading * np.sqrt(of_factor) / data[item].std()
        assert table[f"f =~ {item}"] == pytest.approx(expected, rel=0.01)
    residual = data[["y1", "y2"]].cov().to_numpy() - of_factor * np.outer([1, 0.8], [1, 0.8])
    correlation = residual[0, 1] / np.sqrt(residual[0, 0] * residual[1, 1])
    assert table["y1 ~~ y2"] == pytest.approx(correlation, abs=0.015)
    assert table["y1 ~logvar x"] == pytest.approx(-0.8 * design["x"].std(), rel=1e-3)


def test_the_origin_of_a_covariate_does_not_change_its_slopes_posterior(pupils):
    densities = []
    for origin in (0, 13):
        model = mlfa.sem("x1 ~ x2; x1 ~logvar age", pupils.assign(age=pupils["ageyr"] - origin))
        target = blueprint_of(model).target
        densities.append(target.density()(point_of(model, 0)[0])[0])
    assert densities[0] == pytest.approx(densities[1])
    assert "means" in mlfa.parameters(model).loc["x1 ~~ x1", "prior_on"]
    with pytest.warns(mlfa.DataWarning, match="Centre that column"):
        mlfa.sem("x1 ~logvar year", pupils.assign(year=2000 + pupils["ageyr"]))


def test_a_fixed_or_equal_variance_decides_the_mean_of_its_logarithm():
    text = 'level: 1\nf =~ y1 + y2 + y3; f ~~ rv("v")*f; y1 ~~ rv("u")*y1\nlevel: 2\ny1 ~~ y1'
    options = {"cluster": "c", "group": "half", "group_equal": ["residuals"], "std_lv": True}
    with ignoring():
        table = mlfa.parameters(mlfa.sem(text, zoo_data(0, clusters=30), **options))
    assert table.loc["v ~1 @c [0]", "value"] == table.loc["v ~1 @c [1]", "value"] == 0
    assert table.loc[["u ~1 @c [0]", "u ~1 @c [1]"], "equals"].nunique() == 1


def test_a_saved_fit_keeps_its_log_variances(tmp_path):
    fit = rough_fit(mlfa.sem(LOCATION_SCALE, location_scale_data(20, 5), cluster="c"), draws=5)
    for function in (mlfa.parameters, mlfa.icc):
        pd.testing.assert_frame_equal(function(reloaded(fit, tmp_path)), function(fit))


def test_a_column_named_logvar_is_still_a_predictor(pupils):
    model = mlfa.sem("x1 ~logvar + x3", pupils.rename(columns={"x2": "logvar"}))
    assert model.coords["regression"] == ("x1 ~ logvar", "x1 ~ x3")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("y1 ~logvar 1", "no intercept"),
        ("y1 ~logvar x1:x2", "add it to the data"),
        ("y1 ~logvar y1", "itself"),
        ("f =~ y1 + y2 + y3; f ~logvar y1", "feedback loop"),
        ("n ~ x1; n ~logvar x1", "no residual here"),
        ("n ~ x1; y1 ~logvar n", "cannot explain a variance"),
        ('y1 ~~ rv("v")*y1', "needs clusters"),
        ('y1 ~logvar rv("v")*x1', "rv\\(\\) belongs on"),
        ('efa("a")*f + efa("a")*g =~ y1 + y2 + y3 + y4 + y5 + y6; f ~logvar x1', "rotation"),
    ],
)
def test_what_log_variances_cannot_do_is_refused(text, words):
    data = zoo_data(0, missing=0).assign(n=lambda x: x.index % 4)
    with pytest.raises(mlfa.Error, match=words):
        mlfa.sem(text, data, family={"n": "poisson"} if "n ~" in text else None)


def test_a_fixed_variance_cannot_have_a_constrained_log_mean():
    data = mlfa.datasets.simulate_two_level(20, 5, random_seed=0)
    text = 'level: 1\ny1 ~~ rv("v")*y1 + 2*y1\ny1 ~ k*girl\nlevel: 2\ny1 ~~ y1\nv ~ m*1\nm == 2*k'
    with pytest.raises(mlfa.ModelError, match="cannot both be fixed or constrained"):
        mlfa.sem(text, data, cluster="school")
