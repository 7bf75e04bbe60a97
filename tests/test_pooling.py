"""Rubin's rules and the D1 test, against figures from mice 3.15 and mitml 0.4."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import pymlfa as mlfa

TERMS = ["a", "b", "c"]


def pairs(m=6):
    """Return m pairs of estimates and covariances. None is random, so R can be given the same."""
    k = np.arange(1, m + 1)
    estimates = np.c_[1 + np.sin(k) / 5, 0.3 + np.cos(2 * k) / 8, np.sin(3 * k) / 3]
    covariance = np.array([[4, 1, 0], [1, 2, -1], [0, -1, 5]]) / 100
    return [
        (pd.Series(x, TERMS), covariance * (1 + n / 20)) for x, n in zip(estimates, k, strict=True)
    ]


@pytest.fixture(scope="module")
def frames():
    rng = np.random.default_rng(0)
    data = mlfa.datasets.simulate_class_sizes(300, 20, random_seed=0)
    data["band"] = pd.qcut(data["class_size"], 3, labels=list("abc"))
    return [data.assign(pretest=rng.normal(data["pretest"], 0.3)) for _ in range(4)]


@pytest.mark.parametrize(
    ("df", "expected"),
    [
        (None, [0.29478462969, 0.18507385602, 50.739356235, 0.33944911882]),
        (40, [0.29478462969, 0.18507385602, 17.263788481, 0.38163067124]),
    ],
)
def test_rubins_rules(df, expected):
    table = mlfa.pool(pairs(), df=df)
    assert list(table) == ["estimate", "se", "df", "lower", "upper", "p_value", "fmi"]
    np.testing.assert_allclose(table.loc["b", ["estimate", "se", "df", "fmi"]], expected, rtol=1e-8)
    estimate, se, freedom, _ = expected
    assert table.loc["b", "upper"] == pytest.approx(stats.t.ppf(0.975, freedom, estimate, se))
    assert table.loc["b", "p_value"] == pytest.approx(2 * stats.t.sf(estimate / se, freedom))


@pytest.mark.parametrize(
    ("m", "df", "expected"),
    [
        (6, None, [1.2733810455, 2, 38.511960592, 0.29140360703, 0.57211045151]),
        (6, 40, [1.2733810455, 2, 15.475633669, 0.30763408778, 0.57211045151]),
        (3, None, [1.3321368435, 2, 16.856858952, 0.29031536194, 0.72969633835]),
    ],
)
def test_d1(m, df, expected):
    result = mlfa.pool_test(pairs(m), ["b", "c"], df=df)
    np.testing.assert_allclose(result, expected, rtol=1e-8)
    contrasts = pd.DataFrame({"c": [1, -1], "b": [1, 2]})
    np.testing.assert_allclose(mlfa.pool_test(pairs(m), contrasts, df=df), expected, rtol=1e-8)


def test_identical_analyses_lose_nothing():
    same = pairs()[:1] * 3
    table = mlfa.pool(same)
    assert (table["df"] == np.inf).all()
    assert (table["fmi"] < 1e-20).all()
    assert table.loc["a", "upper"] == pytest.approx(same[0][0]["a"] + 1.959964 * 0.042**0.5)
    assert mlfa.pool(same, df={"a": 10})["df"].iloc[0] == pytest.approx(110 / 13)
    wald = mlfa.pool_test(same, "b")
    assert wald["p_value"] == pytest.approx(table.loc["b", "p_value"])


def test_terms_are_matched_by_name():
    given = pairs()
    estimates, covariance = given[2]
    given[2] = estimates[::-1], pd.DataFrame(covariance, TERMS, TERMS).iloc[[1, 0, 2]]
    pd.testing.assert_frame_equal(mlfa.pool(iter(given)), mlfa.pool(pairs()))
    plain = mlfa.pool([(x.to_numpy(), np.diag(v)) for x, v in pairs()])
    np.testing.assert_allclose(plain, mlfa.pool(pairs()))


def test_statsmodels_results(frames):
    fits = [smf.ols("posttest ~ pretest + band", x).fit() for x in frames]
    by_hand = [(x.params, x.cov_params()) for x in fits]
    pd.testing.assert_frame_equal(mlfa.pool(fits), mlfa.pool(by_hand, df=296))
    assert mlfa.pool_test(fits, "band")["df1"] == 2
    arrays = [
        sm.Logit(x["girl"].to_numpy(), sm.add_constant(x["pretest"].to_numpy())).fit(disp=0)
        for x in frames
    ]
    assert list(mlfa.pool(arrays).index) == ["const", "x1"]
    many = [
        sm.MNLogit(x["band"].cat.codes, sm.add_constant(x["pretest"])).fit(disp=0) for x in frames
    ]
    pooled = mlfa.pool(many[:1] * 2)
    assert pooled.loc[(1, "const"), ["estimate", "se"]].tolist() == pytest.approx(
        [many[0].params.loc["const", 1], many[0].bse.loc["const", 1]]
    )


def test_a_mixed_model_pools_its_fixed_effects(frames):
    fits = [smf.mixedlm("posttest ~ pretest", x, groups="classroom").fit() for x in frames]
    table = mlfa.pool(fits)
    assert list(table.index) == ["Intercept", "pretest"]
    slopes, errors = (
        np.array([getattr(x, attribute)["pretest"] for x in fits])
        for attribute in ("params", "bse")
    )
    assert table.loc["pretest", "se"] ** 2 == pytest.approx(
        (errors**2).mean() + 1.25 * slopes.var(ddof=1)
    )
    assert table.attrs["variance_components"] == pytest.approx(
        {
            "classroom ~~ classroom": np.mean([x.cov_re.iloc[0, 0] for x in fits]),
            "residual": np.mean([x.scale for x in fits]),
        }
    )


def test_advice_follows_von_hippels_rule():
    """By hand: with 5 imputations, the interval about an fmi of 0.39 reaches 0.69."""
    table = mlfa.pool(pairs(5)).assign(fmi=0.39)
    assert mlfa.imputations_needed(table).iloc[0] == pytest.approx(
        1 + (0.69 / 0.05) ** 2 / 2, abs=1
    )


@pytest.mark.parametrize(
    ("results", "message"),
    [
        (pairs()[:1], "at least two"),
        (3, "must be a list"),
        ([1, 2], "Analysis 1 is a int"),
        ([pairs()[0], (pd.Series({"a": 1.0, "z": 2.0}), np.eye(2))], "differ in the terms"),
        ([pairs()[0], (pairs()[0][0], np.eye(2))], r"shape \(2, 2\)"),
        ([pairs()[0], (pairs()[0][0], np.diag([1, np.nan, 1]))], "Analysis 2 has no finite .* 'b'"),
    ],
)
def test_mistakes_are_named(results, message):
    with pytest.raises(mlfa.ModelError, match=message):
        mlfa.pool(results)


def test_d1_names_what_it_lacks():
    with pytest.raises(mlfa.ModelError, match="whole covariance"):
        mlfa.pool_test([(x, np.diag(v)) for x, v in pairs()], ["a", "b"])
    with pytest.raises(mlfa.ModelError, match="no term 'd'"):
        mlfa.pool_test(pairs(), "d")
    with pytest.raises(mlfa.ModelError, match="determine each other"):
        mlfa.pool_test(pairs(), pd.DataFrame({"a": [1, 2]}))


def test_cluster_robust_errors_bring_their_degrees_of_freedom(frames):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": frames[0]["classroom"]}}
    fits = [smf.ols("posttest ~ pretest", frame).fit(**options) for frame in frames]
    pd.testing.assert_frame_equal(mlfa.pool(fits), mlfa.pool(fits, df=19))
