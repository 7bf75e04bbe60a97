"""The student_t family: its rows, refusals and units, rows with two modes, and recovery.

Its density meets SciPy's in `test_family_kernels.py`, and in whole models in `generalized_zoo.py`.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from tests.fitting import estimates, reloaded, rough_fit
from tests.generalized_zoo import zoo_data
from tests.handmade import fit_at
from tests.helpers import assert_recovers, assert_within_chance, ignoring

QUIET = {"progressbar": False}
FACTOR = "f =~ y1 + y2 + y3 + y4"
TWO_LEVELS = "level: 1\nf =~ y1 + y2 + y3\nlevel: 2\ng =~ y1 + y2 + y3 + ys"


def build(text, data=None, **options):
    with ignoring():
        data = zoo_data(0, rows=60) if data is None else data
        return mlfa.sem(text, data, **{"family": "student_t"} | options)


def df_rows(model):
    return mlfa.parameters(model).query("op == '~df'")


def test_degrees_of_freedom_can_be_fixed_labelled_and_given_priors():
    text = FACTOR + "\ny1 + y2 | nu*df\ny3 | 4*df\ntails := 1 / nu"
    rows = df_rows(build(text, priors={"nu": "exponential(0.05)"}))
    assert rows["label"].tolist() == ["nu", "nu", "", ""]
    assert rows.loc["y3 ~df", "value"] == 4
    assert rows.loc["y1 ~df", "prior"].startswith("exponential(0.05)")
    assert rows.loc["y4 ~df", "prior"].startswith("gamma(2, 0.1)")
    assert (df_rows(build(FACTOR, fixed={"dfs": 5}))["value"] == 5).all()


def test_degrees_of_freedom_stand_where_the_response_is_observed():
    rows = df_rows(build(TWO_LEVELS, cluster="school"))
    assert rows.index.tolist() == ["y1 ~df", "y2 ~df", "y3 ~df", "ys ~df @school"]


def test_a_predictor_called_df_is_not_the_degrees_of_freedom():
    data = zoo_data(0).rename(columns={"x": "df"})
    table = mlfa.parameters(build("y1 ~ df", data, fixed={"y1 ~df": 4}))
    assert table.loc[["y1 ~ df", "y1 ~df"], "free"].tolist() == [True, False]
    with pytest.raises(mlfa.ModelError, match="ambiguous"):
        build("y1 ~ df", data, fixed={"y1~df": 4})


def test_outcomes_get_no_automatic_covariance():
    assert mlfa.parameters(build("y1 + y2 ~ x")).loc["y1 ~~ y2", "value"] == 0


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (FACTOR + "\ny1 ~~ y2", {}, "no normal residual to covary"),
        ("y1 ~ x\ny2 ~ y1", {}, "cannot explain another variable"),
        ("f =~ y1\nf ~ x", {}, "needs a residual variance above 0"),
        (FACTOR + "\ny1 | 2*df", {}, "must exceed 2"),
        (FACTOR, {"fixed": {"dfs": 1}}, "must exceed 2"),
        (FACTOR, {"priors": {"dfs": "uniform(1, 2)"}}, "leave no value"),
        (FACTOR + "\ny1 | 4*df", {"family": None}, "no df here.*student_t"),
        (FACTOR + "\nf | 4*df", {}, "no df here"),
        (TWO_LEVELS + "\ny1 | 4*df", {"cluster": "school"}, "lowest level"),
        (FACTOR + "\ny1 | t1", {}, "thresholds"),
        (FACTOR, {"link": "logit"}, "link= belongs to"),
    ],
)
def test_what_has_no_meaning_is_refused(text, options, message):
    with pytest.raises(mlfa.Error, match=message):
        build(text, **options)


def test_a_change_of_units_changes_only_the_densitys_constant():
    data, unit = zoo_data(0, rows=60), 1000.0
    scaled = data.assign(y1=unit * data["y1"], y3=data["y3"] / unit, x=data["x"] * 7)
    text = "f =~ y1 + y2 + y3\nf ~ x"
    gradients = [posterior_gradient(build(text, x)) for x in (data, scaled)]
    np.testing.assert_allclose(*gradients, rtol=1e-6, atol=1e-8)


def posterior_gradient(model):
    target = blueprint_of(model).target
    point = 0.5 + 0.1 * np.sin(range(target.count + target.layout.latents))
    return target.density()(point)[1]


def test_standardised_results_use_the_variance_and_not_the_squared_scale():
    values = {"f ~~ f": 1.0} | {f"f =~ y{k}": 1.0 for k in (2, 3, 4)}
    # The errors' variance is 1.8 * 5 / 3 = 3.
    values |= {f"y{k} ~~ y{k}": 1.8 for k in range(1, 5)} | {f"y{k} ~df": 5.0 for k in range(1, 5)}
    fit = fit_at(build(FACTOR), *[values] * 4)
    standardised = mlfa.summary(fit, standardized=True)["mean"]
    assert standardised[["f =~ y2", "y2 ~~ y2", "y2 ~df"]].tolist() == pytest.approx([0.5, 0.75, 5])
    assert mlfa.r_squared(fit)["mean"].to_numpy() == pytest.approx(1 / 4)
    assert mlfa.reliability(fit)["mean"].item() == pytest.approx(16 / 28)


def test_the_icc_and_a_mixed_sum_score_use_the_variance():
    values = {"y1 ~~ y1": 1.8, "y1 ~df": 5.0}
    fit = fit_at(build("level: 1\ny1 ~~ y1\nlevel: 2\ny1 ~~ y1", cluster="school"), values, values)
    assert mlfa.icc(fit)["mean"].item() == pytest.approx(1 / 4)
    text, loadings = "f =~ y1 + 1*y2 + 1*u1", {"u1 | 0|1": 0.3}
    heavy, normal = (
        fit_at(build(text, family={"u1": "bernoulli", "y1": family}), *[loadings | rest] * 2)
        for family, rest in (("student_t", values), ("gaussian", {"y1 ~~ y1": 3.0}))
    )
    reliabilities = [mlfa.reliability(x, scale="observed")["mean"].item() for x in (heavy, normal)]
    assert reliabilities[0] == pytest.approx(reliabilities[1])


def test_simulated_errors_have_the_written_squared_scale():
    drawn = mlfa.simulate("y ~~ 3*y\ny | 5*df", n=20_000, family="student_t", random_seed=0)
    assert stats.kstest(drawn["y"], stats.t(5, 0, np.sqrt(3)).cdf).pvalue > 1e-4


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_rows_with_two_modes_have_the_right_likelihood_scores_and_draws(unit):
    """Where two precise indicators disagree, the factor lies near one or near the other."""
    df, variance, draws = 3.0, 0.02, 400
    y = np.array([[0, 3], [-1, 2], [4.5, np.nan], [50, 0], [0.1, 0.2], [1, -1], [np.nan, -2]])
    model = build("f =~ 1*a + 1*b", pd.DataFrame(unit * y, columns=["a", "b"]))
    values = {"f ~~ f": unit**2, "a ~~ a": variance * unit**2, "b ~~ b": variance * unit**2}
    fit = fit_at(model, *[values | {"a ~df": df, "b ~df": df}] * draws)
    fit["posterior"] = fit["posterior"].to_dataset().assign_coords(chain=[0], draw=range(draws))

    f, step = np.linspace(-8, 8, 16_001, retstep=True)
    cells = stats.t.logpdf(y[..., None], df, f, variance**0.5) - np.log(unit)
    log_joint = stats.norm.logpdf(f) + np.nansum(cells, axis=1)
    weights = special.softmax(log_joint, axis=1)
    mean = weights @ f
    sd = np.sqrt(weights @ f**2 - mean**2)

    pointwise = mlfa.log_likelihood(fit, **QUIET)["log_likelihood"].to_dataset().to_dataarray()
    expected = special.logsumexp(log_joint, axis=1) + np.log(step)
    np.testing.assert_allclose(pointwise.mean(["variable", "chain", "draw"]), expected, atol=0.01)
    scores = mlfa.factor_scores(fit, **QUIET) / unit
    np.testing.assert_allclose((scores["f"] - mean) / sd, 0, atol=0.02)
    np.testing.assert_allclose(scores["f_sd"] / sd, 1, atol=0.03)
    drawn = mlfa.plausible_values(fit, draws, **QUIET).to_numpy().reshape(draws, -1) / unit
    assert_within_chance((drawn.mean(axis=0) - mean) / sd * draws**0.5)


def test_outliers_do_not_move_the_estimates():
    rng, size = np.random.default_rng(0), 300
    x = rng.normal(size=size)
    f = 0.5 * x + rng.normal(size=size)
    y = f[:, None] * [1.0, 0.8, 1.2, 0.6] + rng.normal(0, 0.5, (size, 4))
    # One cell in twenty of y2 is a gross error, against the factor.
    y[::20, 1] -= 12 * np.sign(f[::20])
    data = pd.DataFrame(1000 * y, columns=["y1", "y2", "y3", "y4"]).assign(x=x)
    truth = {"f =~ y2": 0.8, "f =~ y3": 1.2, "f =~ y4": 0.6, "f ~ x": 500}
    robust = estimates(build(FACTOR + "\nf ~ x", data))
    assert_recovers(robust, truth)
    assert robust.loc["y2 ~df", "upper"] < 3 < robust.loc["y1 ~df", "lower"]
    normal = estimates(build(FACTOR + "\nf ~ x", data, family=None))
    assert normal.loc["f =~ y2", "mean"] < robust.loc["f =~ y2", "lower"]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (FACTOR, {"group": "side", "group_equal": ["loadings", "dfs"]}),
        (
            'level: 1\nf =~ y1 + y2 + y3\ny3 ~ rv("s")*x\nlevel: 2\ny1 ~~ y1\ny3 + ys ~ w',
            {"cluster": "school"},
        ),
    ],
)
def test_a_saved_fit_answers_as_for_continuous_responses(text, options, tmp_path):
    data = zoo_data(0, rows=60)
    fit = reloaded(rough_fit(build(text, data, **options), draws=100), tmp_path)
    layout = {key: options.get(key) for key in ("cluster", "group")}
    normal = rough_fit(build(text, data, family=None, **layout), draws=100)
    assert (fit["posterior"]["dfs"] > 2).all()
    with ignoring():
        standardised = mlfa.summary(fit, standardized=True).query("op == '~df'")
        completed = mlfa.impute(fit, 2, **QUIET)[0]
        predictions = mlfa.predict(fit, data, **QUIET)
        checks = mlfa.ppc(fit, draws=20, **QUIET)
        comparison = mlfa.compare({"t": fit, "normal": normal}, **QUIET)
    raw = mlfa.summary(fit).loc[standardised.index]
    assert standardised["mean"].tolist() == pytest.approx(raw["mean"].tolist())
    missing = data["y1"].isna()
    assert (completed.loc[missing, "y1"] % 1 > 0).all()
    assert (predictions.loc[missing, "y1_sd"] > 0).all()
    assert "zeros" not in set(checks["statistic"])
    assert np.isfinite(comparison["looic"]).all()
