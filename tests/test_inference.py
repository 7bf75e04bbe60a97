"""Hypotheses, variance tests, effect sizes and priors from a fit, against direct calculations."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import pymlfa as mlfa
from pymlfa.spec.priors import FAMILIES, parse_prior
from tests.fitting import estimates, fit, rough_fit
from tests.helpers import THREE_FACTORS, assert_recovers, long_except

INTERCEPTS = "level: 1\ny ~~ 1*y\nlevel: 2\ny ~ 0"


@pytest.fixture(scope="module")
def regression():
    pupils = mlfa.datasets.holzinger_swineford()
    return fit(mlfa.sem("x4 ~ a*x1 + b*x2 + c*x7; gap := a - b", pupils), draws=4000)


def test_probabilities_and_intervals_come_from_the_draws(regression):
    a, b, c = np.moveaxis(regression["posterior"]["regressions"].values, -1, 0)
    table = mlfa.hypothesis(regression, ["a*b", "b > c; gap < 0.3", "`x4 ~ x7`^2"])
    assert list(table.index) == ["a*b", "b > c", "gap < 0.3", "`x4 ~ x7`^2", "joint"]
    assert table.loc["a*b", "upper"] == pytest.approx(np.quantile(a * b, 0.975))
    expected = [a * b > 0, b > c, a - b < 0.3, c**2 > 0, (b > c) & (a - b < 0.3)]
    assert list(table["probability"]) == pytest.approx([x.mean() for x in expected])


def test_the_wald_test_is_that_of_least_squares(regression, pupils):
    design = np.column_stack([pupils[["x1", "x2", "x7"]], np.ones(301)])
    slopes, squares = np.linalg.lstsq(design, pupils["x4"])[:2]
    contrasts = np.array([[1, -1, 0, 0], [0, 1, -1, 0]])
    covariance = contrasts @ np.linalg.inv(design.T @ design) @ contrasts.T * squares / 297
    expected = contrasts @ slopes @ np.linalg.solve(covariance, contrasts @ slopes)
    joint = mlfa.hypothesis(regression, "a == b; b == c; a == c").loc["joint"]
    # A covariance from 8,000 draws is good to about 2.5%.
    assert (joint["wald"], joint["df"]) == (pytest.approx(expected, rel=0.12), 2)
    assert joint["p_value"] == pytest.approx(stats.chi2.sf(joint["wald"], 2))
    assert mlfa.hypothesis(regression, "a == 0; a == 1").loc["joint", "p_value"] == 0


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("aa > b", "Did you mean 'a'"),
        ("a = b", "no operator"),
        ("a != b", "'!=' is no operator"),
        ("x4 ~ x1", "backticks"),
        ("", "empty"),
        ("sqrt(b)", "no finite value"),
        ("open('x')", "not supported"),
    ],
)
def test_a_mistaken_hypothesis(regression, text, words):
    with pytest.raises(mlfa.Error, match=words):
        mlfa.hypothesis(regression, text)


def cluster_effects(variance, size):
    rng = np.random.default_rng(0)
    cluster = np.arange(40).repeat(size)
    return pd.DataFrame(
        {"c": cluster, "y": rng.normal(0, variance**0.5, 40)[cluster] + rng.normal(size=40 * size)}
    )


@pytest.mark.parametrize(
    "prior", long_except([None, "inv_gamma(1, 0.005)[var]", "gamma(0.5, 0.001)"], None)
)
@pytest.mark.parametrize(("variance", "size"), [(0.0, 200), (0.004, 200), (0.0, 10)])
def test_the_bayes_factor_is_the_papers_whatever_the_fits_prior(variance, size, prior):
    """With one unknown, the posterior under the paper's prior is a one-dimensional integral."""
    data = cluster_effects(variance, size)
    means, paper = data.groupby("c")["y"].mean(), stats.invgamma(1, scale=0.005)
    grid = np.geomspace(1e-5, 10, 6001)
    density = np.exp(
        stats.norm.logpdf(means.to_numpy()[:, None], 0, np.sqrt(grid + 1 / size)).sum(axis=0)
    )
    mass = integrate.cumulative_trapezoid(density * paper.pdf(grid), grid, initial=0)
    expected = np.interp(0.001, grid, mass / mass[-1]) / paper.cdf(0.001)
    model = mlfa.sem(INTERCEPTS, data, cluster="c", priors=prior and {"residuals": prior})
    row = mlfa.variance_test(
        fit(model, chains=4, draws=5000, target_accept=0.99), ci_prob=0.999
    ).iloc[0]
    assert row["bayes_factor_lower"] <= expected <= row["bayes_factor_upper"]
    assert row["bayes_factor_upper"] - row["bayes_factor_lower"] < max(2 * expected, 1)
    assert row["bayes_factor_lower"] <= row["bayes_factor"] <= row["bayes_factor_upper"]


def test_no_draw_below_the_threshold_gives_a_bound_and_a_note():
    result = fit(mlfa.sem(INTERCEPTS, cluster_effects(0.3, 10), cluster="c"), chains=4, draws=1500)
    row = mlfa.variance_test(result).iloc[0]
    assert (row["draws_below"], row["bayes_factor"], row["evidence"]) == (0, 0, "not zero")
    assert row["bayes_factor_upper"] > 0
    assert "trust the interval" in row["note"]
    assert mlfa.variance_test(result, threshold=100).iloc[0]["evidence"] == "undecided"


def test_effect_sizes_recover_the_simulators():
    data = mlfa.datasets.simulate_two_level(300, 10, random_seed=0)
    data["y2"] *= -1
    text = "f =~ y1 + a*y2 + b*y3"
    result = fit(mlfa.sem(["level: 1", text, "level: 2", text], data, cluster="school"))
    common = 0.64 + 0.01  # The simulator's sex difference joins the factor.
    assert_recovers(
        mlfa.r_squared(result), {"y1": common / (common + 0.36), "y1 @school": 0.25 / 0.29}
    )
    assert_recovers(
        mlfa.icc(result), {"y2 @school": 0.29 / 1.3, "f @school": 0.25 / (0.25 + common)}
    )
    omega = {"f": 9 * common / (9 * common + 3 * 0.36), "f @school": 2.25 / (2.25 + 3 * 0.04)}
    assert_recovers(mlfa.reliability(result), omega)


def test_reliability_is_omega_in_every_draw(three_factor_fit):
    posterior = three_factor_fit["posterior"]
    loadings = 1 + posterior["loadings"].sel(loading=["speed =~ x8", "speed =~ x9"]).sum("loading")
    common = loadings**2 * posterior["variances"].sel(variance="speed ~~ speed")
    unique = (
        posterior["variances"].sel(variance=[f"x{k} ~~ x{k}" for k in (7, 8, 9)]).sum("variance")
    )
    expected = float((common / (common + unique)).mean())
    assert mlfa.reliability(three_factor_fit).loc["speed", "mean"] == pytest.approx(expected)


def test_priors_from_a_fit_have_its_moments(three_factor_fit):
    priors = mlfa.priors_from(three_factor_fit, widen=2)
    raw, standardized = (mlfa.summary(three_factor_fit, standardized=x) for x in (False, True))
    assert set(priors) == set(raw.index[raw["free"]])
    for name, text in priors.items():
        prior = parse_prior(text)
        distribution = FAMILIES[prior.family].scipy(*prior.arguments)
        moments, row = [distribution.mean(), distribution.std()], raw.loc[name]
        if prior.family == "beta":
            moments, row = [2 * moments[0] - 1, 2 * moments[1]], standardized.loc[name]
        assert moments == pytest.approx([row["mean"], 2 * row["sd"]], rel=0.005)


def test_a_second_stage_narrows_intervals_as_stated(three_factor_fit, pupils):
    first = mlfa.summary(three_factor_fit).query("op == '~1' and free")
    for widen, expected in ((1, 0.5**0.5), (1.5, (2.25 / 3.25) ** 0.5)):
        priors = mlfa.priors_from(three_factor_fit, ["x1 ~1"], widen=widen)
        second = estimates(mlfa.cfa(THREE_FACTORS, pupils, priors=priors), draws=2000)
        assert second.loc["x1 ~1", "sd"] / first.loc["x1 ~1", "sd"] == pytest.approx(
            expected, rel=0.1
        )


def test_fixed_loadings_keep_the_factor_when_covariates_join(pupils):
    standard = fit(mlfa.cfa("f =~ x4 + x5 + x6", pupils, std_lv=True))
    loadings = mlfa.estimates_from(standard, "loadings")
    model = mlfa.sem("f =~ x4 + x5 + x6; f ~ x1", pupils, std_lv=True, fixed=loadings, group="sex")
    table = estimates(model)
    assert table.loc["f =~ x5 [2]", "mean"] == loadings["f =~ x5"]
    assert table.loc["f ~~ f [1]", "free"]
    assert table.loc["f ~~ f [1]", "sd"] > 0
    assert_recovers(table, {"f ~~ f [1]": 1 - 0.4**2})


@pytest.mark.parametrize(
    ("fixed", "words"),
    [
        ({"f =~ x9": 1}, "matches nothing"),
        ({"f =~ x4": 0.9}, "cannot be fixed at 0.9"),
        ({"a": -1}, "a bound"),
        ({"a": "1"}, "names to numbers"),
        ({"regressions": 0}, "matches no parameter"),
        ([1], "must be a mapping"),
    ],
)
def test_mistaken_fixed_values(pupils, fixed, words):
    with pytest.raises(mlfa.ModelError, match=words):
        mlfa.cfa("f =~ x4 + a*lower(0)*x5 + x6", pupils, fixed=fixed)


def test_plain_variances_are_not_zero_and_small_units_get_a_note(three_factor_fit, pupils):
    table = mlfa.variance_test(three_factor_fit, ["x2 ~~ x2", "textual ~~ textual"])
    assert list(table["evidence"]) == ["not zero", "not zero"]
    small = mlfa.variance_test(fit(mlfa.cfa("f =~ x4 + x5 + x6", pupils.filter(like="x") / 50)))
    assert small["note"].str.contains("not practically zero").all()


@pytest.mark.long
def test_the_upper_bound_holds_when_few_draws_fall_below():
    data = cluster_effects(0.09, 10)
    result = fit(mlfa.sem(INTERCEPTS, data, cluster="c"), chains=4, draws=50_000)
    expected = mlfa.variance_test(result, threshold=0.004).iloc[0]
    assert expected["draws_below"] > 100
    blocks = (
        result.isel(draw=slice(k, k + 500), missing_dims="ignore") for k in range(0, 15_000, 500)
    )
    uppers = np.array(
        [
            mlfa.variance_test(block, threshold=0.004)["bayes_factor_upper"].iloc[0]
            for block in blocks
        ]
    )
    assert (uppers < expected["bayes_factor"]).mean() <= 0.1


def test_a_parameters_name_may_be_spelt_freely(three_factor_fit):
    table = mlfa.hypothesis(
        three_factor_fit, "`speed~~visual` - `visual ~~ speed`; `x1~1` - `x1 ~1`"
    )
    assert list(table["upper"]) == [0, 0]


def test_what_the_model_fixes_adds_no_degree_of_freedom(pupils):
    result = rough_fit(mlfa.sem("x4 ~ a*x1 + b*x2 + c*x7; a + b + c == 0.7", pupils))
    claims = "a == 0.3; b == 0.1"
    joint = [mlfa.hypothesis(result, claims + x).loc["joint"] for x in ("", "; a + b + c == 0.7")]
    assert [row["df"] for row in joint] == [2, 2]
    assert joint[0]["wald"] == pytest.approx(joint[1]["wald"])


def test_a_released_variance_stays_equal_over_groups(pupils):
    equal = ["loadings", "lv.variances"]
    options = {"group": "sex", "std_lv": True, "group_equal": equal, "fixed": {"f =~ x5": 0.8}}
    variances = estimates(mlfa.cfa("f =~ x4 + x5 + x6", pupils, **options)).query(
        "lhs == 'f' and op == '~~'"
    )
    assert variances["free"].tolist() == [True, True]
    assert variances["mean"].nunique() == 1


@pytest.mark.parametrize("tie", ["f ~~ v*f; h ~~ v*h", "f ~~ v*f; h ~~ w*h; v == w"])
def test_equal_variances_are_released_together_or_not_at_all(pupils, tie):
    text = f"f =~ x1 + x2 + x3; h =~ x4 + x5 + x6; {tie}"
    for fixed in ({"f =~ x1": 0.8}, {"f =~ x1": 0.8, "h =~ x4": 0.8}):
        rows = estimates(mlfa.cfa(text, pupils, std_lv=True, fixed=fixed)).loc[["f ~~ f", "h ~~ h"]]
        assert rows["free"].tolist() == [len(fixed) == 2] * 2
        assert rows["mean"].nunique() == 1


def test_a_covariance_is_named_in_either_order_and_with_backticks(pupils):
    table = mlfa.parameters(mlfa.sem("x1 ~~ x2", pupils, fixed={"`x2` ~~ x1": 0.1}))
    assert not table.loc["x1 ~~ x2", "free"]


def test_an_entry_of_a_list_does_not_continue_the_one_before(regression):
    means = mlfa.hypothesis(regression, ["a", "-a"])["mean"]
    assert means.tolist() == [means["a"], -means["a"]]
