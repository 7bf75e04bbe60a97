"""`imputation_model` and `multiple_imputation`, as a user calls them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.formula.api as smf
from scipy import special

import pymlfa as mlfa
from pymlfa.cli import main
from pymlfa.sampling import imputation_chains
from tests.helpers import ignoring


def impute(data, m=5, **options):
    """Run two short chains. The tests of the verdict run more."""
    settings = {"chains": 2, "cores": 1, "tune": 50, "draws": 40, "random_seed": 1}
    with ignoring(mlfa.ConvergenceWarning):
        return mlfa.multiple_imputation(data, m, progressbar=False, **settings | options)


def imputed(imputations, name):
    is_missing = imputations.original[name].isna()
    return pd.concat([frame.loc[is_missing, name] for frame in imputations])


def hide(data, rng, share=0.25, but=()):
    return data.mask((rng.random(data.shape) < share) & ~data.columns.isin(but))


def pooled(imputations, formula, **options):
    return mlfa.pool([smf.wls(formula, x, **options).fit() for x in imputations])["estimate"]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def survey(rng):
    z = 0.6 * rng.normal(size=(400, 1)) + 0.8 * rng.normal(size=(400, 10))
    columns = {
        "normal": z[:, 0].astype(np.float32),
        "income": np.exp(z[:, 1]),
        "visits": pd.array(np.floor(np.exp(1.5 + z[:, 2])), "Int16"),
        "spent": np.maximum(z[:, 3], 0),
        "share": special.expit(2 * z[:, 4]),
        "likert": pd.array(np.digitize(z[:, 5], [-1, 0, 1]) * 2 + 1, "int64[pyarrow]"),
        "grade": pd.Categorical.from_codes(
            np.digitize(z[:, 6], [0, 1]), ["lo", "mid", "hi", "x"], True
        ),
        "town": pd.array(np.array(["b", "=a", "ü"])[np.digitize(z[:, 7], [-0.5, 0.5])], "string"),
        "owner": pd.array(z[:, 8] > 0, "boolean"),
        "age": 40 + 10 * z[:, 9],
        "when": pd.date_range("2020-01-01", periods=400),
    }
    return hide(pd.DataFrame(columns, [f"r{k}" for k in range(400)]), rng, but=["age", "when"])


def test_each_column_gets_a_distribution_and_only_its_possible_values(survey):
    before = survey.copy()
    imputations = impute(survey)
    pd.testing.assert_frame_equal(survey, before)
    assert imputations.verdict.table["distribution"].tolist() == [
        *("continuous", "skewed", "count", "continuous", "continuous", "ordinal", "ordinal"),
        *("nominal", "binary", "", ""),
    ]
    for frame in imputations:
        assert not frame.isna().any(axis=None)
        pd.testing.assert_frame_equal(frame.mask(survey.isna()), survey)
    assert imputed(imputations, "income").min() > 0
    assert imputed(imputations, "visits").min() == 0
    assert (imputed(imputations, "spent") == 0).mean() == pytest.approx(0.5, abs=0.12)
    assert imputed(imputations, "spent").min() == 0
    assert imputed(imputations, "share").between(0, 1, inclusive="neither").all()
    assert set(imputed(imputations, "likert")) == {1, 3, 5, 7}
    assert "spike at 0" in repr(mlfa.imputation_model(survey))


@pytest.mark.parametrize("suffix", [".csv", ".dta", ".sav", ".dat", ".nc"])
def test_the_export_is_that_of_the_same_frames_from_elsewhere(survey, tmp_path, suffix):
    imputations = impute(survey.drop(columns="when").reset_index(drop=True), 2, draws=1, tune=1)
    outside = mlfa.Imputations.from_frames(imputations.original, list(imputations))
    pd.testing.assert_frame_equal(imputations.to_long(), outside.to_long())
    with ignoring():
        imputations.export(tmp_path / f"ours{suffix}")
    if suffix in (".csv", ".dta", ".sav"):
        back = mlfa.read(tmp_path / f"ours{suffix}").tail(400)
        for name in ("grade", "town"):
            assert back[name].astype(str).tolist() == imputations[1][name].astype(str).tolist()
        assert np.allclose(back["visits"], imputations[1]["visits"].to_numpy(float))


def test_bounds_truncate_and_do_not_pile_up(rng):
    data = hide(pd.DataFrame({"y": 3 + 2 * rng.beta(1, 1, 1500), "x": rng.normal(size=1500)}), rng)
    for bounds in ({"y": (3, 5)}, "observed"):
        values = imputed(impute(data, bounds=bounds), "y")
        assert values.between(3, 5, inclusive="neither").all()
        assert (abs(values - 4) > 0.98).mean() < 0.04
    assert not imputed(impute(data), "y").between(3, 5).all()


def test_rounding_and_lifted_bounds(rng):
    data = hide(
        pd.DataFrame({"y": rng.normal(2.6, 1, 60).clip(0.01), "x": rng.normal(size=60)}), rng
    )
    assert (imputed(impute(data, rounding={"y": 0.5}), "y") % 0.5 == 0).all()
    assert impute(data, bounds={"y": (None, None)}).verdict.table.loc["y", "values"] == "numbers"


@pytest.mark.parametrize("analysis", [None, "y ~ x + w"])
def test_matching_gives_observed_values_and_keeps_the_relations(rng, analysis):
    x = rng.normal(size=1500)
    complete = pd.DataFrame(
        {"x": x, "w": x + rng.normal(size=1500), "y": x + 0.5 * rng.normal(size=1500)}
    )
    data = hide(complete, rng, 0.35)
    imputations = impute(data, matching=True, analysis=analysis)
    for name in data:
        assert imputed(imputations, name).isin(data[name]).all()
    assert np.allclose(np.mean([x.corr() for x in imputations], axis=0), data.corr(), atol=0.025)


def test_columns_that_are_matched_in_one_row_agree_with_each_other(rng):
    a = rng.normal(size=3000)
    data = pd.DataFrame({"a": a, "b": 0.8 * a + 0.6 * rng.normal(size=3000)})
    data[:1500] = np.nan
    imputations = impute(data, matching=True)
    assert np.corrcoef([imputed(imputations, x) for x in "ab"])[0, 1] == pytest.approx(
        0.8, abs=0.05
    )


def test_a_complete_column_may_act_along_a_curve(rng):
    age = rng.uniform(-2, 2, 1000)
    data = hide(
        pd.DataFrame({"age": age, "y": age**2 + 0.5 * rng.normal(size=1000)}), rng, 0.4, ["age"]
    )
    assert pooled(impute(data), "y ~ I(age**2)").iloc[1] == pytest.approx(1, abs=0.06)
    assert pooled(impute(data, curves=False), "y ~ I(age**2)").iloc[1] < 0.7


@pytest.mark.parametrize(
    ("analysis", "term"),
    [
        ("y ~ x * z", "x:z"),
        ("y ~ I(x * z)", "x:z"),
        ("y ~ x + I((z - 1)^2) + z", "I(z**2)"),
        ("y ~ poly(z, 2)", "I(z**2)"),
        ("y ~ ns(z, df=4)", "I(z**2)"),
        ("y ~ bs(z, knots=c(-1, 1))", "I(z**2)"),
        ("y ~ z * C(k)", "z:I(1.0 * (k == 2))"),
    ],
)
def test_the_analysis_keeps_a_term_that_is_otherwise_attenuated(rng, analysis, term):
    columns = {
        "x": rng.normal(size=2500),
        "z": rng.normal(size=2500),
        "k": rng.integers(1, 4, 2500),
    }
    data = pd.DataFrame(columns)
    product = {"x:z": data["x"] * data["z"], "I(z**2)": data["z"] ** 2}.get(
        term, data["z"] * (data["k"] == 2)
    )
    data["y"] = product + 0.7 * rng.normal(size=2500)
    # An auxiliary column, which tells of the response.
    data = hide(data.assign(a=data["y"] + rng.normal(size=2500)), rng, 0.25)
    assert pooled(impute(data, analysis=analysis), f"y ~ {term}").iloc[1] == pytest.approx(
        1, abs=0.08
    )
    assert pooled(impute(data), f"y ~ {term}").iloc[1] < 0.85


def test_an_auxiliary_column_that_explains_the_gaps_removes_the_bias(rng):
    x = rng.normal(size=3000)
    y = 1 * (x + rng.logistic(size=3000) > 0)
    a = x + 2 * y + rng.normal(size=3000)
    is_missing = rng.random((2, 3000)) < special.expit(a - 2)
    data = pd.DataFrame({"x": x, "y": y, "a": a}).mask(np.c_[is_missing.T, a > 99])
    imputations = impute(data, analysis="y ~ x")
    assert np.allclose(
        np.mean([f[["x", "y"]].mean() for f in imputations], axis=0),
        [x.mean(), y.mean()],
        atol=0.035,
    )
    assert data["x"].mean() < -0.3


@pytest.fixture
def bodies(rng):
    cm = rng.normal(170, 9, 500)
    kg = np.exp(rng.normal(3.2, 0.15, 500)) * (cm / 100) ** 2
    data = hide(
        pd.DataFrame({"cm": cm, "kg": kg, "y": kg / (cm / 100) ** 2 + rng.normal(size=500)}), rng
    )
    return data.assign(bmi=data["kg"] / (data["cm"] / 100) ** 2)


@pytest.mark.parametrize("how", ["stated", "found", "new", "predictor", "response"])
def test_a_derived_column_equals_its_formula(bodies, how):
    options = {} if how == "found" else {"derived": {"bmi": "kg / (cm / 100)**2"}}
    options |= {"analysis": {"predictor": "y ~ bmi", "response": "bmi ~ y"}.get(how)}
    imputations = impute(bodies.drop(columns=["bmi"] * (how == "new")), **options)
    for frame in imputations:
        assert np.allclose(frame["bmi"], frame["kg"] / (frame["cm"] / 100) ** 2, rtol=1e-12)
    assert pooled(imputations, "y ~ bmi")["bmi"] == pytest.approx(1, abs=0.06)
    assert len(mlfa.plot_imputed(imputations, "bmi", by="y").axes) == 1


def test_a_close_relation_is_derived_only_if_rounding_explains_its_errors(rng):
    age, noise = rng.uniform(20, 80, 300), rng.normal(size=300)
    data = pd.DataFrame(
        {"age": age, "later": age + 1 + 0.04 * noise, "months": np.round(12 * age, 1)}
    )
    table = impute(hide(data, rng, but=["age"]), 1, tune=1, draws=1).verdict.table
    assert table["role"].tolist() == ["conditioned on", "imputed", "derived"]
    assert table.loc["months", "values"] == "12 * age"


def test_an_observed_total_gives_one_missing_item_and_warns_of_two(rng):
    items = pd.DataFrame(rng.integers(1, 6, (200, 3)).astype(float), columns=list("abc"))
    data, derived = items.assign(total=items.sum(axis=1)), {"total": "sum(a, b, c)"}
    data.loc[:19, "a"], data.loc[20:39, ["b", "total"]] = np.nan, np.nan
    for frame in impute(data, derived=derived):
        assert frame["a"].equals(items["a"])
        assert frame["total"].equals(frame[list("abc")].sum(axis=1))
    data.loc[0, "c"] = np.nan
    with pytest.warns(mlfa.DataWarning, match=r"'total' is observed in 1 row \(index 0\)"):
        mlfa.imputation_model(data, derived=derived)


@pytest.mark.parametrize(("otherwise", "analysis"), [(np.nan, None), (0, None), (0, "y ~ daily")])
def test_a_skipped_question_stays_skipped(rng, otherwise, analysis):
    smokes, amount = rng.random(1200) < 0.4, np.ceil(np.exp(rng.normal(2, 0.6, 1200)))
    data = pd.DataFrame(
        {"smoker": np.where(smokes, "yes", "no"), "daily": np.where(smokes, amount, otherwise)}
    )
    data["brand"] = pd.Series(rng.choice(list("xyz"), 1200)).where(smokes)
    data = hide(data.assign(y=0.2 * smokes * amount + rng.normal(size=1200)), rng, 0.2)
    rule = {"smoker": "yes"}
    imputations = impute(data, asked_if={"daily": rule, "brand": rule}, analysis=analysis)
    for frame in imputations:
        is_smoker = frame["smoker"] == "yes"
        assert (frame["daily"] >= 1).equals(is_smoker)
        assert frame["brand"].notna().equals(is_smoker)
        assert np.allclose(frame.loc[~is_smoker, "daily"], otherwise, equal_nan=True)
        assert frame.loc[is_smoker, "daily"].mean() == pytest.approx(amount.mean(), rel=0.1)
    assert len(mlfa.plot_imputed(imputations).axes) == 4


@pytest.mark.parametrize(
    ("otherwise", "lost_together"), [(np.nan, 0.0), (np.nan, 0.6), (0, 0.0), (0, 1.0)]
)
def test_follow_ups_tell_of_a_missing_filter_without_biasing_it(rng, otherwise, lost_together):
    often, is_missing = rng.integers(4, size=4000), rng.random(4000) < 0.4
    data = pd.DataFrame(
        {"often": often, "count": np.where(often > 1, rng.poisson(1.5, 4000), otherwise)}
    )
    data["count"] = data["count"].mask(is_missing & (rng.random(4000) < lost_together))
    data["often"] = data["often"].mask(is_missing)
    for frame in impute(data, asked_if={"count": {"often": [2, 3]}}):
        assert (frame["often"] > 1).mean() == pytest.approx((often > 1).mean(), abs=0.025)
        assert (frame.loc[frame["count"] > 0, "often"] > 1).all()


def test_a_logistic_response_may_be_a_follow_up(rng):
    x, asked = rng.normal(size=4000), rng.random(4000) < 0.5
    y = 1.0 * (1.5 * x + rng.logistic(size=4000) > 0)
    complete = pd.DataFrame(
        {
            "x": x,
            "y": np.where(asked, y, np.nan),
            "a": 2 * y * asked + rng.normal(size=4000),
            "s": asked,
        }
    )
    data = hide(complete, rng, 0.3, ["a", "s"])
    imputations = impute(data, analysis="y ~ x", asked_if={"y": {"s": True}})
    assert np.allclose(
        np.mean([f.corr()["y"][["x", "a"]] for f in imputations], axis=0),
        complete.corr()["y"][["x", "a"]],
        atol=0.025,
    )


def test_tied_times_do_not_weaken_a_cox_coefficient(rng):
    x = rng.normal(size=3000)
    time = 2 * np.ceil(rng.exponential(np.exp(2 - x)) / 2)
    data = pd.DataFrame({"x": x, "time": np.minimum(time, 10), "event": 1 * (time <= 10)})

    def slope(frame):
        return smf.phreg("time ~ x", frame, status=frame["event"], ties="efron").fit().params[0]

    imputations = impute(hide(data, rng, 0.5, ["time", "event"]), analysis="Surv(time, event) ~ x")
    assert np.mean(list(map(slope, imputations))) == pytest.approx(slope(data), abs=0.06)


def test_a_count_response_may_pass_its_observed_values(rng):
    trials = rng.integers(5, 25, 600)
    data = pd.DataFrame({"n": trials, "x": rng.normal(size=600), "y": rng.binomial(trials, 0.85)})
    data["y"] = data["y"].mask(trials > 12)
    imputations = impute(data, analysis="y ~ x", trials="n")
    assert imputed(imputations, "y").mean() / trials[trials > 12].mean() == pytest.approx(
        0.85, abs=0.02
    )
    with pytest.raises(mlfa.UnsupportedError, match="binomial"):
        mlfa.impute(imputations.fit, 2, delta={"y": 1})


@pytest.mark.parametrize(
    ("analysis", "expected"),
    [
        ("square ~ x + I(x^2)", {"square": "normal"}),
        ("skewed ~ center(x) + C(k)", {"skewed": "skewed", "k": "nominal"}),
        ("log(whole) ~ x", {"whole": "lognormal"}),
    ],
)
def test_the_analysis_shapes_its_own_columns(rng, analysis, expected):
    x, noise = np.exp(0.7 * rng.normal(size=600)), rng.normal(size=600)
    columns = {
        "x": x,
        "square": 8 + 0.3 * x**2 + noise,
        "skewed": 8 + x + np.exp(rng.normal(size=600)),
    }
    columns |= {
        "k": rng.integers(4, size=600),
        "whole": pd.array(np.ceil(np.exp(rng.normal(size=600))), "Int64"),
    }
    imputations = impute(hide(pd.DataFrame(columns), rng), analysis=analysis)
    assert imputations.verdict.table["distribution"][list(expected)].to_dict() == expected
    assert imputed(imputations, "whole").min() >= 1


def test_outliers_do_not_stretch_a_tail_far_past_them(rng):
    pulse = np.r_[20.0, 21.0, rng.normal(75, 8, 98), np.full(900, np.nan)]
    assert imputed(impute(pd.DataFrame({"pulse": pulse}), 20), "pulse").min() > 3


def test_a_small_group_and_a_shared_cluster_are_named(rng):
    data = pd.DataFrame(
        {"y": rng.normal(size=200), "g": np.arange(200) < 12, "school": np.arange(200) % 20}
    )
    data.loc[:5, "y"] = np.nan
    assert impute(data, group="g").verdict.columns == ["y"]
    data["size"] = data["school"].where(data["school"] > 2) ** 0.5
    with pytest.warns(mlfa.DataWarning, match="'size' may get a different value"):
        mlfa.imputation_model(data.assign(g=np.arange(200) < 100), group="g", cluster="school")


def test_groups_keep_their_own_relations_and_variances(rng):
    arm, x = np.arange(1600) % 2, rng.normal(size=1600)
    data = pd.DataFrame(
        {"arm": arm, "x": x, "y": (2 * arm - 1) * x + (1 + arm) / 2 * rng.normal(size=1600)}
    )
    imputations = impute(hide(data, rng, 0.3, ["arm"]), group="arm")
    assert pooled(imputations, "y ~ x * arm")["x:arm"] == pytest.approx(2, abs=0.15)
    assert np.allclose(
        imputations[0].groupby("arm")["y"].std(), data.groupby("arm")["y"].std(), rtol=0.07
    )


def test_nested_and_crossed_levels_keep_their_variances(rng):
    room, area = np.arange(2400) // 10, rng.integers(30, size=2400)
    labels = {"room": room, "school": room // 6, "area": area}
    y = sum(rng.normal(size=x.max() + 1)[x] for x in labels.values()) + 0.5 * rng.normal(size=2400)
    data = pd.DataFrame(
        labels | {"y": y, "budget": pd.Series(y).groupby(room // 6).transform("mean")}
    )
    data["budget"] += 0.3 * rng.normal(size=40)[room // 6]
    incomplete = hide(data, rng, 0.4, list(labels))
    incomplete.loc[data["school"] < 10, "budget"] = np.nan
    imputations = impute(incomplete, cluster=list(labels))
    is_missing = incomplete["y"].isna()
    for frame in imputations:
        # Two draws with the residual sd of 0.5, and the error of the effects.
        assert 0.68 < (frame["y"] - y)[is_missing].std() < 0.82
        assert (frame.groupby("school")["budget"].nunique() == 1).all()
        assert (frame["budget"] - data["budget"])[:600].std() < 0.8
    assert "room is crossed with area" in repr(
        mlfa.imputation_model(incomplete, cluster=list(labels))
    )


@pytest.mark.parametrize(
    "options", [{"analysis": "y ~ t + (t | g)"}, {"cluster": "g", "random": "t"}]
)
def test_a_random_slope_keeps_its_variance(rng, options):
    g, t = np.arange(2000) // 10, np.arange(2000) % 10 - 4.5
    y = rng.normal(size=200)[g] + 0.5 * rng.normal(size=200)[g] * t + rng.normal(size=2000)
    data = pd.DataFrame({"g": g, "t": t, "y": y})

    def spread(frame):
        return (frame["y"] * t).groupby(g).sum().var()

    imputations = impute(hide(data, rng, 0.4, ["g", "t"]), **options)
    assert np.mean(list(map(spread, imputations))) == pytest.approx(spread(data), rel=0.08)


def test_weights_keep_a_weighted_slope(rng):
    weight, x = rng.choice([1.0, 3.0, 9.0], 3000), rng.normal(size=3000)
    data = pd.DataFrame({"w": weight, "x": x, "y": weight / 9 * x + 0.5 * rng.normal(size=3000)})
    expected = smf.wls("y ~ x", data, weights=weight).fit().params["x"]
    data = hide(data, rng, 0.5, ["w", "x"])
    assert pooled(impute(data, weights="w"), "y ~ x", weights=weight)["x"] == pytest.approx(
        expected, abs=0.04
    )
    assert pooled(impute(data), "y ~ x", weights=weight)["x"] < expected - 0.1


def test_wide_data_with_rare_categories_keep_their_shares(rng):
    z = 0.5 * rng.normal(size=(150, 1)) + rng.normal(size=(150, 60))
    data = pd.DataFrame(np.where(np.arange(60) % 2, z, z > 1.7)).add_prefix("v")
    data = hide(data.assign(job=pd.Categorical(rng.integers(25, size=150))), rng, 0.15)
    imputations = impute(data)
    rare = [imputed(imputations, name).mean() for name in data.columns[:60:2]]
    assert np.mean(rare) == pytest.approx((z > 1.7).mean(), abs=0.03)
    assert np.mean([imputed(imputations, name).std() for name in data.columns[1:60:2]]) < 1.25


def test_the_verdict_is_usable_and_the_fit_describes_itself(survey, tmp_path):
    imputations = mlfa.multiple_imputation(survey, 4, cores=1, random_seed=1, progressbar=False)
    assert imputations.verdict
    assert repr(imputations).endswith(" (usable)>")
    mlfa.save(imputations.fit, tmp_path / "fit.nc")
    loaded = mlfa.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(mlfa.impute(loaded, 4).to_long(), imputations.to_long())
    means = [frame["income"].mean() for frame in mlfa.impute(loaded, 25)]
    assert mlfa.summary(loaded).loc["mean(income)", "mean"] == pytest.approx(
        np.mean(means), abs=0.03
    )
    assert len(mlfa.plot_imputed_means(loaded).axes) == 9
    assert any(
        "At 0" in text.get_text() for text in mlfa.plot_imputed(imputations, "spent").axes[0].texts
    )
    for call in (mlfa.report, mlfa.sample_more, mlfa.factor_scores, mlfa.plot_trace):
        with pytest.raises(mlfa.FitError, match="keeps completed data"):
            call(loaded)
    with pytest.raises(mlfa.DataError, match="differ from the fit's in 'age'"):
        mlfa.impute(loaded, data=survey.assign(age=0.0))
    with pytest.raises(mlfa.ModelError, match="the fit keeps"):
        mlfa.impute(loaded, 1000)


def test_the_verdict_names_the_columns_at_fault(rng):
    x = rng.normal(size=(4, 600))
    data = pd.DataFrame(
        {"fine": x[0], "scarce": x[1], "slow": 1.0 * (x[2] + 0.1 * x[3] > 0), "x": x[2]}
    )
    data.loc[:30, "fine"], data.loc[6:, "scarce"] = np.nan, np.nan
    data.loc[abs(x[2] - 0.3) < 0.8, "slow"] = np.nan
    options = {"draws": 25, "tune": 5, "cores": 1, "random_seed": 1, "progressbar": False}
    with pytest.warns(mlfa.ConvergenceWarning, match="Do not use") as caught:
        verdict = mlfa.multiple_imputation(data, derived={"root": "sqrt(fine)"}, **options).verdict
    assert len(caught) == 1
    assert set(verdict.columns) == {"scarce", "slow", "root"}
    assert "'slow'" in verdict.findings[0]
    assert "have not mixed" in repr(verdict)


def test_a_seed_gives_the_same_imputations_on_any_number_of_cores(survey, monkeypatch):
    monkeypatch.setattr(imputation_chains, "_WORTH_PROCESSES", {"fork": 0.0, "spawn": 0.0})
    one, two = (
        impute(survey, tune=5, draws=20, cores=k, analysis="income ~ spent").to_long()
        for k in (1, 2)
    )
    pd.testing.assert_frame_equal(one, two)


def test_the_clock_stops_the_chains_with_enough_draws_for_m(survey):
    imputations = impute(survey, 30, tune=3, draws=10**6, max_seconds=0.01)
    assert len(imputations) == 30
    assert imputations.fit["sample_stats"].attrs["stopped_by"] == "max_seconds"


def test_ctrl_c_keeps_the_sweeps_so_far(survey, monkeypatch):
    advance = imputation_chains.Chain.advance

    def interrupted(chain, sweeps):
        if len(chain) > 30:
            raise KeyboardInterrupt
        return advance(chain, sweeps)

    monkeypatch.setattr(imputation_chains.Chain, "advance", interrupted)
    monkeypatch.setattr(imputation_chains, "_ROUND_SECONDS", 0.0)
    fit = impute(survey, tune=5, draws=10**6).fit
    assert (fit["sample_stats"].attrs["stopped_by"], fit["posterior"].sizes["draw"]) == (
        "interrupt",
        37,
    )


def test_complete_data_come_back_as_they_are(survey):
    complete = survey.dropna()
    imputations = mlfa.multiple_imputation(complete, 2, progressbar=False)
    pd.testing.assert_frame_equal(imputations[1], complete)
    assert imputations.verdict


def test_pymc_says_what_to_call(survey):
    model = mlfa.imputation_model(survey)
    assert isinstance(model, pm.Model)
    for call in (lambda: pm.sample(model=model), model.logp):
        with pytest.raises(mlfa.UnsupportedError, match=r"pymlfa\.sample"):
            call()
    with pytest.raises(mlfa.ModelError, match="no parameter table"):
        mlfa.parameters(model)
    with model:
        pm.Normal("added")
    with pytest.raises(mlfa.UnsupportedError, match="cannot be extended"):
        mlfa.sample(model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"analysis": "income ~ agee"}, "Did you mean 'age'"),
        ({"analysis": "income ~ os.system(age)"}, "may hold arithmetic"),
        ({"analysis": "income ~ log(normal)"}, "is undefined in"),
        ({"analysis": "income ~ ns(age, df=99)"}, "at most 20"),
        ({"analysis": "Surv(income, owner) ~ age"}, "must be complete"),
        ({"analysis": "income ~ twice", "derived": {"twice": "2 * income"}}, "from its response"),
        ({"derived": {"a": "b + 1", "b": "a + age"}}, "computed from itself"),
        ({"derived": {"income": "age / 3"}}, "Correct the formula"),
        ({"derived": {"a": "__import__('os')"}}, "not supported"),
        ({"family": {"town": "count"}}, "holds categories"),
        ({"family": {"normal": "lognormal"}}, "must be positive"),
        ({"family": {"income": "poison"}}, "Did you mean 'poisson'"),
        ({"bounds": {"income": (1, None)}}, "within its bounds"),
        ({"bounds": {"town": (1, 2)}}, "in its categories"),
        ({"asked_if": {"income": {"owner": True}}}, "where by 'owner' it was not asked"),
        ({"asked_if": {"income": {"town": "c"}}}, "has no 'c'"),
        ({"weights": "income"}, "must be complete"),
        ({"analysis": "income ~ I(center(age)^2)"}, "inside other arithmetic"),
        ({"analysis": "a ~ age", "derived": {"a": "2 * visits"}, "family": "poisson"}, "no family"),
        ({"seed": 1}, "Did you mean 'random_seed'"),
        ({"delta": {"income": 1}}, "comes afterwards"),
        ({"responses": []}, "No column can be modelled"),
        ({"trials": 5}, "go together"),
        ({"clusters": "town"}, "Did you mean 'cluster'"),
    ],
)
def test_a_mistake_is_named(survey, options, message):
    with pytest.raises(mlfa.Error, match=message):
        impute(survey, **options)


def test_a_full_set_of_dummies_is_refused(rng):
    dummies = pd.get_dummies(rng.choice(list("abc"), 100)).astype(float)
    dummies[:10] = np.nan
    with pytest.raises(mlfa.DataError, match="determine each other"):
        mlfa.imputation_model(dummies)


def test_the_command_line_passes_every_option(bodies, rng, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = bodies.assign(
        arm=np.arange(500) % 2, site=np.arange(500) // 20, w=rng.uniform(1, 2, 500)
    )
    data = data.assign(smoker=rng.choice(["yes", "no"], 500), daily=rng.exponential(size=500))
    data["daily"] = data["daily"].where((data["smoker"] == "yes") & (rng.random(500) < 0.8))
    data.to_csv("data.csv", index=False)
    flags = """--group arm --cluster site --weights w --matching cm --no-curves --bounds kg=20:200
        --bounds y=observed --rounding kg=0.5 --asked-if daily=smoker:yes --delta daily=1 -m 2
        --derived bmi=kg/(cm/100)^2 --analysis y~bmi --draws 5 --tune 5 --chains 1 --seed 1"""
    assert main(["impute", "data.csv", "-o", "out.csv", *flags.split()]) == 0
    assert "those of matched donors" in capsys.readouterr().out
    expected = impute(
        mlfa.read("data.csv"), 2, group="arm", cluster="site", weights="w", matching="cm",
        curves=False, bounds={"kg": (20, 200), "y": "observed"}, rounding={"kg": 0.5},
        asked_if={"daily": {"smoker": "yes"}}, derived={"bmi": "kg/(cm/100)^2"}, analysis="y~bmi",
        draws=5, tune=5, chains=1,
    )[1]  # fmt: skip
    expected["daily"] += data["daily"].isna()
    written = pd.read_csv("out.csv").query("`.imp` == 2").reset_index(drop=True)
    pd.testing.assert_frame_equal(written[list(data)], expected, check_dtype=False)


def test_a_saved_fit_gives_the_imputations_that_it_gave():
    folder = Path(__file__).parent / "reference"
    with ignoring(mlfa.ConvergenceWarning):
        imputations = mlfa.impute(mlfa.load(folder / "imputation/format_4.nc"), 2)
    assert (
        imputations.to_long().to_csv(float_format="%.6g", lineterminator="\n")
        == (folder / "imputation/format_4.csv").read_text()
    )
