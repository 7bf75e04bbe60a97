"""Posterior predictive checks, fit indices and comparisons, on true and misspecified models."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymlfa as mlfa
from pymlfa.results.posterior import Posterior
from tests.families import fit_of
from tests.fitting import fit, rough_fit
from tests.helpers import ignoring, long_except

QUIET = {"progressbar": False}
TWO = "f =~ y1 + y2 + y3; g =~ y4 + y5 + y6"
ITEMS = [f"y{k}" for k in range(1, 7)]
WITHIN = {"f": ITEMS[:3], "g": ITEMS[3:]}


def assert_preferred(true, wrong):
    """The true model's fit passes the check, the wrong one's fails it, and LOO agrees."""
    # With few draws Pareto's k is noisy, and may pass its limit.
    with ignoring(UserWarning):
        assert 0.05 < mlfa.fit_indices(true, draws=100, **QUIET)["ppp"] < 0.95
        assert mlfa.fit_indices(wrong, draws=60, **QUIET)["ppp"] < 0.05
        fits = {"wrong": wrong, "true": true}
        ranking = az.compare({key: mlfa.log_likelihood(x, **QUIET) for key, x in fits.items()})
    assert ranking.index[0] == "true"


def test_an_omitted_cross_loading():
    rng = np.random.default_rng(0)
    factors = rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]], 500)
    scores = factors @ [[0.8, 0.8, 0.8, 0.5, 0, 0], [0, 0, 0, 0.8, 0.8, 0.8]] + rng.normal(
        0, 0.6, (500, 6)
    )
    data = pd.DataFrame(scores, columns=ITEMS).mask(rng.random((500, 6)) < 0.1)
    true = fit(mlfa.cfa(TWO + "; f =~ y4", data))
    # Without its cross-loading, y4 is on the verge of a Heywood case.
    with ignoring(mlfa.ModelWarning):
        wrong = fit(mlfa.cfa(TWO, data))
    assert_preferred(true, wrong)


def test_residuals_point_to_an_omitted_covariance():
    data = mlfa.datasets.simulate_two_level(100, 8, missing=0.05, random_seed=0)
    data[["y1", "y6"]] += np.random.default_rng(1).normal(0, 0.5, (800, 1))
    model = mlfa.multilevel_factor(data, cluster="school", within=WITHIN, between={"b": ITEMS})
    worst = mlfa.residual_correlations(fit(model), draws=50, **QUIET).iloc[0]
    assert (worst.name, worst["p_value"]) == ("y1 ~~ y6", 0)


@pytest.mark.long
def test_an_omitted_between_factor():
    data = mlfa.datasets.simulate_two_level(100, 8, missing=0.05, random_seed=0)
    true, wrong = (
        fit(
            mlfa.multilevel_factor(
                data, cluster="school", within=WITHIN, between=x, covariates="girl"
            )
        )
        for x in ({"b": ITEMS}, None)
    )
    assert_preferred(true, wrong)
    residuals = mlfa.residual_correlations(wrong, draws=800, **QUIET)
    assert residuals.query("level == 'school'")["p_value"].max() < 0.05
    checks = mlfa.ppc(wrong, "correlation", draws=800, **QUIET)
    assert checks.query("level == 'school'")["p_value"].max() < 0.05


@pytest.mark.parametrize(
    "name", long_except(["sem", "groups", "multilevel_factor"], "multilevel_factor")
)
def test_a_replicates_chi_square_has_the_saturated_models_degrees_of_freedom(name):
    posterior = Posterior.of(fit_of(name))
    conditioner = posterior.spread(300)
    values, comparison = conditioner.draws.values, conditioner.comparison()
    chi_squares = [x for x, _ in comparison.replicate(values, np.random.default_rng(0), False)]
    # Samples this small inflate a likelihood ratio by a few percent, and a boundary deflates it.
    assert np.mean(chi_squares) == pytest.approx(comparison.saturated.parameters, rel=0.1)
    # An sd from 300 replicates has an error of 4.5%.
    assert np.std(chi_squares) == pytest.approx(
        np.sqrt(2 * comparison.saturated.parameters), rel=0.25
    )


def test_a_saturated_model_has_no_approximate_fit(pupils):
    indices = mlfa.fit_indices(fit(mlfa.cfa("f =~ x4 + x5 + x6", pupils)), **QUIET)
    assert " ".join(indices.index) == "ppp dic p_dic waic p_waic looic p_loo srmr"
    assert indices["ppp"] == pytest.approx(0.5, abs=0.1)


def test_without_a_saturated_maximum_the_indices_say_so(pupils):
    with ignoring():
        model = mlfa.cfa("f =~ " + " + ".join(f"1*x{k}" for k in range(1, 10)), pupils[:7])
    result = rough_fit(model, draws=400)
    with pytest.warns(mlfa.ModelWarning) as caught:
        indices = mlfa.fit_indices(result, **QUIET)
    assert "ppp" not in indices
    assert "Pareto k" in str(caught[0].message)
    assert "no maximum likelihood fit" in str(caught[1].message)


def test_default_statistics_are_what_their_names_say():
    result = fit_of("multilevel_factor")
    data = Posterior.of(result).model.data.frame
    observed = mlfa.ppc(result, draws=2, **QUIET)["observed"]
    by_school = data.groupby("school")[["y1", "y2", "z"]]
    means, deviations = by_school.mean(), data[["y1", "y2"]] - by_school.transform("mean")
    samples = [scores.dropna() for _, scores in data.groupby("school")["y1"]]
    sizes, ratio = np.array([len(x) for x in samples]), stats.f_oneway(*samples).statistic
    size = (sizes.sum() - (sizes**2).sum() / sizes.sum()) / (len(sizes) - 1)
    expected = {
        "mean(y1)": data["y1"].mean(),
        "sd(y1)": data["y1"].std(),
        "mean(z) @school": means["z"].mean(),
        "sd(y1) @school": means["y1"].std(),
        "correlation(y1, y2)": deviations["y1"].corr(deviations["y2"]),
        "correlation(y2, z) @school": means["y2"].corr(means["z"]),
        "icc(y1)": (ratio - 1) / (ratio + size - 1),
    }
    assert observed[list(expected)].to_dict() == pytest.approx(expected)


def test_frequencies_show_that_ratings_and_counts_are_not_normal():
    rng = np.random.default_rng(0)
    factor = rng.normal(size=600)
    data = pd.DataFrame(
        {x: np.digitize(factor + rng.normal(size=600), [0, 1, 1.2]) + 1 for x in "ab"}
    )
    data["count"] = rng.poisson(np.exp(2 + factor / 3)) * (rng.random(600) < 0.7)
    checks = mlfa.ppc(fit(mlfa.sem("a ~~ b + count; b ~~ count", data)), draws=200, **QUIET)
    table = pd.crosstab(data["a"] > 1, data["b"] > 1).to_numpy() + 0.5
    expected = {
        "zeros(count)": (data["count"] == 0).mean(),
        "categories(a = 3)": (data["a"] == 3).mean(),
        "association(a, b)": np.log(table[0, 0] * table[1, 1] / (table[0, 1] * table[1, 0])),
    }
    assert checks.loc[list(expected), "observed"].to_dict() == pytest.approx(expected)
    assert list(checks.loc[["zeros(count)", "categories(a = 3)"], "p_value"]) == [0, 1]


@pytest.mark.parametrize(
    ("statistic", "index"),
    [
        (lambda d: d["x1"].max(), ["statistic"]),
        (lambda d: {"top": d["x1"].max(), "rows": len(d)}, ["top", "rows"]),
        (lambda d: d[["x1", "x2"]].to_numpy().max(axis=0), ["statistic[0]", "statistic[1]"]),
        (lambda d: d[["x1", "x2"]].agg(["max"]), ["max, x1", "max, x2"]),
    ],
)
def test_a_users_statistic(three_factor_fit, statistic, index):
    checks = mlfa.ppc(three_factor_fit, statistic, draws=50, **QUIET)
    assert list(checks.index) == index
    assert checks["observed"].iloc[0] == 8.5
    assert checks["p_value"].get("rows", 0.5) == 0.5


def test_the_same_clusters_keep_their_effects():
    result = fit_of("multilevel_factor")
    data = Posterior.of(result).model.data.frame
    observed = data.groupby("school")["y1"].mean()
    agreement = {}
    for clusters in ("new", "same"):
        replicas = mlfa.posterior_predictive(result, clusters=clusters, draws=25, **QUIET)
        replicas = replicas["posterior_predictive"]["responses"]
        means = pd.Series(replicas.sel(response="y1").mean(["chain", "draw"]), data.index)
        agreement[clusters] = means.groupby(data["school"]).mean().corr(observed)
    assert abs(agreement["new"]) < 0.4
    assert agreement["same"] > 0.8
    np.testing.assert_allclose(replicas.sel(response="z")[0, 0], data["z"], atol=1e-9)


def test_an_observed_cell_is_predicted_as_itself(three_factor_fit, pupils):
    rows = pupils[:3].assign(x1=[np.nan, 2.0, np.nan])
    predicted = mlfa.predict(three_factor_fit, rows, **QUIET)
    assert list(predicted.iloc[1]) == [2, 0, 2, 2]
    assert (predicted["x1_sd"].iloc[[0, 2]] > 0.5).all()


@pytest.mark.parametrize(
    ("name", "call", "words"),
    [
        (
            "sem",
            lambda f, d: mlfa.factor_scores(f, level="school"),
            "level must be one of 'within'",
        ),
        ("sem", lambda f, d: mlfa.plausible_values(f, 5000), "Sample more draws"),
        ("sem", lambda f, d: mlfa.plausible_values(f, 0), "m must be"),
        ("sem", lambda f, d: mlfa.predict(f, d.drop(columns="sex")), "no column 'sex'"),
        ("sem", lambda f, d: mlfa.predict(f, d.assign(sex="other")), "has not seen"),
        ("sem", lambda f, d: mlfa.predict(f, d.assign(sex=None)), "conditions on it"),
        ("sem", lambda f, d: mlfa.predict(f, d.assign(y1="3")), "stored as text"),
        ("sem", lambda f, d: mlfa.predict(f, d.dropna()), "lack no response"),
        ("sem", lambda f, d: mlfa.predict(f, d, variables="y9"), "variables must be one of"),
        ("groups", lambda f, d: mlfa.predict(f, d.assign(sex="other")), "no group 'other'"),
        (
            "multilevel_factor",
            lambda f, d: mlfa.predict(f, d.drop(columns="school")),
            "label of its own",
        ),
        ("sem", lambda f, d: mlfa.ppc(f, "icc"), "does not apply"),
        ("sem", lambda f, d: mlfa.ppc(f, "means"), "Did you mean 'mean'"),
        ("sem", lambda f, d: mlfa.ppc(f, lambda x: None), "must return numbers"),
        ("sem", lambda f, d: mlfa.ppc(f, lambda x: x["y1"].value_counts()), "same entries"),
        ("sem", lambda f, d: mlfa.posterior_predictive(f, clusters="same"), "one level"),
        ("sem", lambda f, d: mlfa.icc(f), "named at two levels"),
        ("sem", lambda f, d: mlfa.plot_scores(f, "h"), "variable must be one of"),
        ("sem", lambda f, d: mlfa.plot_ppc(d), "Expected a fit"),
        ("groups", lambda f, d: mlfa.plot_paths(f, group="other"), "group must be one of"),
    ],
)
def test_a_mistake_names_its_cause(name, call, words):
    result = fit_of(name)
    with pytest.raises(mlfa.Error, match=words):
        call(result, Posterior.of(result).model.data.frame)


@pytest.mark.parametrize(
    ("spoil", "rmsea"),
    [
        (lambda d: d.assign(**d[["x4", "x5", "x6"]] ** 2), 0.070),
        (lambda d: d.assign(x4=d["x4"].mask(d.index == 5, 9)), 0.087),
    ],
    ids=["skew", "outlier"],
)
def test_brmsea_stays_near_lavaans_rmsea_when_the_data_are_not_normal(pupils, spoil, rmsea):
    result = fit(mlfa.cfa("v =~ x1 + x2 + x3; t =~ x4 + x5 + x6", spoil(pupils)))
    with ignoring():
        assert mlfa.fit_indices(result, draws=1, **QUIET)["brmsea"] == pytest.approx(
            rmsea, abs=0.015
        )


def test_predicting_from_misnamed_columns_warns(three_factor_fit, pupils):
    with pytest.warns(mlfa.DataWarning, match="no column 'x1'"):
        mlfa.predict(
            three_factor_fit, pupils[:2].rename(columns=str.upper), variables="x4", **QUIET
        )


def test_a_rare_item_has_its_correlations_checked():
    """Some replicates have no positive answer."""
    data = mlfa.simulate("f =~ 1*y1 + 1*y2 + 1*y3", 200, random_seed=0)
    data["rare"] = data.index < 4
    with ignoring():
        result = rough_fit(mlfa.cfa("f =~ y1 + y2 + y3 + rare", data), draws=300)
    table = mlfa.ppc(result, "correlation", **QUIET)
    assert len(table) == 6
    assert table.notna().all(axis=None)
    assert table["p_value"].between(0.01, 0.99).all()
    with pytest.raises(mlfa.ModelError, match="plotted as it is"):
        mlfa.plot_ppc(table, "sd")


def test_close_values_are_distinct_categories(pupils):
    data = pupils.assign(x1=1e7 + pupils["x1"].round().clip(3, 6))
    with ignoring():
        table = mlfa.ppc(rough_fit(mlfa.sem("x1 ~ x2", data)), "categories", draws=20, **QUIET)
    assert table["variables"].tolist() == [f"x1 = 1000000{k}" for k in range(3, 7)]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_statistic_that_is_often_infinite_has_an_interval(three_factor_fit, pupils, sign):
    def capped(data):
        return sign * (np.inf if data["x1"].mean() > pupils["x1"].mean() + 0.02 else 1.0)

    checks = mlfa.ppc(three_factor_fit, capped, draws=400, **QUIET).iloc[0]
    assert [checks["lower"], checks["upper"]] == sorted([sign, sign * np.inf])
    assert 0.5 < (checks["p_value"] if sign > 0 else 1 - checks["p_value"]) < 0.8
