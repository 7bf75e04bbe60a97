"""Shifts of the imputed values, tipping points, and pooled fits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special

import pymlfa as mlfa
from tests.fitting import fit as sample
from tests.helpers import ignoring
from tests.sharing import shared

QUIET = {"progressbar": False}


def trial():
    rng, size = np.random.default_rng(0), 1200
    arm, x = np.arange(size) % 2, rng.normal(size=size)
    columns = {
        "y": 0.3 * arm + x + rng.normal(size=size),
        "event": 1.0 * (1.5 * x + rng.normal(size=size) > 0.5),
        "grade": pd.Categorical.from_codes(
            np.digitize(rng.normal(size=size), [-0.5, 0.5]), list("cba"), True
        ),
        "score": np.round(rng.normal(50, 8, size)),
        "town": rng.choice(list("abc"), size),
    }
    return pd.DataFrame(columns).mask(rng.random((size, 5)) < 0.3).assign(arm=arm, x=x)


@shared
def fit_of(factory):
    if factory == "mixed_response":
        return sample(mlfa.mixed_response(trial(), predictors=["arm", "x"]), chains=2, draws=200)
    model = mlfa.imputation_model(trial(), derived={"twice": "2 * y"})
    return mlfa.sample(model, ess=50, cores=1, random_seed=1, **QUIET)


def imputed(fit, name, delta=None):
    frames = mlfa.impute(fit, 20, delta=delta and {name: delta[0]}, random_seed=1, **QUIET)
    return pd.concat([frame[trial()[name].isna()] for frame in frames])


@pytest.fixture(params=["imputation_model", "mixed_response"])
def fit(request):
    return fit_of(request.param)


def test_numbers_move_by_their_rows_shift_and_nothing_else_does(fit):
    before, after = imputed(fit, "y"), imputed(fit, "y", [-2.0 * trial()["arm"]])
    assert np.allclose(after["y"] - before["y"], -2.0 * before["arm"])
    assert np.allclose(after.get("twice", 2 * after["y"]), 2 * after["y"])
    others = before.columns.difference(["y", "twice"])
    pd.testing.assert_frame_equal(before[others], after[others])


def test_the_odds_of_a_binary_column_move_in_each_row(fit):
    after = imputed(fit, "event", [1.0])
    probability = special.ndtr(1.5 * after["x"] - 0.5)
    # Shifting the odds of the whole column would give 0.23 more, and not about 0.13.
    expected = (special.expit(special.logit(probability) + 1) - probability).mean()
    assert (after["event"] - imputed(fit, "event")["event"]).mean() == pytest.approx(
        expected, abs=0.015
    )


def test_every_cumulative_odds_of_ordered_labels_moves(fit):
    before, after = (imputed(fit, "grade", x)["grade"] for x in (None, [-1.0]))
    for label in "cb":
        change = special.logit((after > label).mean()) - special.logit((before > label).mean())
        assert change == pytest.approx(-1, abs=0.1)


def test_whole_numbers_stay_whole_and_move_by_a_fraction_on_average():
    fit = fit_of("imputation_model")
    change = imputed(fit, "score", [0.3])["score"] - imputed(fit, "score")["score"]
    assert set(change) == {0, 1}
    assert change.mean() == pytest.approx(0.3, abs=0.02)
    with pytest.warns(mlfa.DataWarning, match="past its possible values"):
        assert imputed(fit, "score", [-50])["score"].min() == 1


@pytest.mark.parametrize(
    ("delta", "message"),
    [
        ({"town": 1}, "has no order"),
        ({"x": 1}, "not imputed"),
        ({"y": [1, 2]}, "one for each row"),
        ({"y": np.nan}, "finite"),
        ({"y": pd.Series([1.0])}, "the data's index"),
        (2.0, "must map"),
    ],
)
def test_a_wrong_delta_is_named(fit, delta, message):
    with pytest.raises(mlfa.ModelError, match=message):
        mlfa.impute(fit, 2, delta=delta, **QUIET)


def test_the_tipping_point_is_where_the_interval_reaches_zero(fit):
    def analysis(frame):
        return smf.ols("y ~ arm + x", frame).fit()

    options = {"where": trial()["arm"] == 1, "m": 5}
    table = mlfa.tipping_point(fit, analysis, "arm", {"y": [1, -0.25, -1, -2]}, **options)
    assert table.index.tolist() == [-2, -1, -0.25, 0, 1]
    assert table["tipped"].tolist() == [True, True, False, False, False]
    share = trial().query("arm == 1")["y"].isna().mean()
    assert np.allclose(table["estimate"] - table["estimate"][0], share * table.index, atol=0.01)
    point = table.attrs["tipping_point"]
    again = mlfa.tipping_point(fit, analysis, "arm", {"y": [point]}, **options)
    assert again["lower"][point] == pytest.approx(0, abs=0.005)


def test_a_tipping_point_refuses_what_would_mislead():
    imputations = mlfa.impute(fit_of("imputation_model"), 2)
    for given, where, message in [
        (imputations.map(lambda frame: frame.assign(y=frame["y"] / 10)), None, "were changed"),
        (imputations, trial()["arm"] + 1, "True or False"),
        (imputations, trial()["y"].notna(), "No value of 'y' is imputed"),
    ]:
        with pytest.raises(mlfa.ModelError, match=message):
            mlfa.tipping_point(given, len, "arm", {"y": [1]}, where=where)


@shared
def fits_of_imputations():
    frames = mlfa.impute(fit_of("imputation_model"), 10, **QUIET)
    return frames.to_long(), [
        sample(mlfa.sem("y ~ arm + x", x), chains=2, draws=300) for x in frames
    ]


def test_pooled_fits_agree_with_rubins_rules_and_say_what_they_are(tmp_path):
    long, fits = fits_of_imputations()
    mlfa.save(mlfa.pool_fits(fits), tmp_path / "pooled.nc")
    pooled = mlfa.load(tmp_path / "pooled.nc")
    rubin = mlfa.pool([smf.ols("y ~ arm + x", long[long[".imp"] == k]).fit() for k in range(1, 11)])
    table = mlfa.summary(pooled).loc[["y ~ arm", "y ~ x"]]
    assert np.allclose(table["mean"], rubin["estimate"][1:], atol=0.005)
    assert np.allclose(table["sd"], rubin["se"][1:], rtol=0.08)
    assert (table["sd"] > 1.05 * mlfa.summary(fits[0]).loc[table.index, "sd"]).all()
    assert table["r_hat"].max() < 1.01
    assert "10 completed data sets" in mlfa.report(pooled, **QUIET).methods
    assert len(mlfa.predict(pooled, trial().head(3))) == 3
    for call in (mlfa.fit_indices, mlfa.log_likelihood, mlfa.ppc, mlfa.impute, mlfa.sample_more):
        with pytest.raises(mlfa.FitError, match=r"imputed data sets|pooled fit"):
            call(pooled)


def test_fits_of_different_models_or_too_few_are_named():
    long, fits = fits_of_imputations()
    with ignoring(mlfa.ConvergenceWarning):
        other = sample(mlfa.sem("y ~ 0*arm + x", long[long[".imp"] == 1]), draws=20)
    with pytest.raises(mlfa.FitError, match=r"fits\[1\] is of another model.*'y ~ arm'"):
        mlfa.pool_fits([fits[0], other])
    with pytest.warns(mlfa.ModelWarning, match="only 3 fits"):
        mlfa.pool_fits(fits[:3])
