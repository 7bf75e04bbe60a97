"""Fits of measurement-error models, and the functions on those fits."""

import functools
import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats

import pymlfa as mlfa
from pymlfa.pymc_hooks.category_step import CategoryStep, category_steps
from tests.fitting import SEED, estimates, fit, rough_fit, sample, thinned
from tests.graphs import PYTHON_MODE, compiled, log_density, pymc_draws
from tests.helpers import (
    assert_binomial,
    assert_passes_checks,
    assert_recovers,
    assert_same_posterior,
    assert_same_scores,
    assert_within_chance,
    ignoring,
    long_except,
)
from tests.measurement_zoo import BINARY, CASES, model_of, survey
from tests.sharing import shared

QUIET = {"progressbar": False}
MEALS = [[0.95, 0.05], [0.3, 0.7]]
SLOPES = {"class_size": -0.068, "maths": 0.378, "literacy": 0.408, "free_meals": -0.8}
FORMULA = "posttest ~ class_size + maths + literacy + free_meals + (1 | classroom)"


def pupils(size=1500, classes=75):
    data = mlfa.datasets.simulate_pretests(
        size, classes, misclassification=MEALS, coefficients=[-0.229, *SLOPES.values()],
        true_values=True, random_seed=0,
    )  # fmt: skip
    lost = np.random.default_rng(0).random((3, size)) < 0.1
    data["free_meals"] = data["free_meals"].astype("boolean").mask(lost[0])
    data["maths"], data["posttest"] = data["maths"].mask(lost[1]), data["posttest"].mask(lost[2])
    data["class_size"] = data["class_size"].mask(data["classroom"] % 10 == 0)
    data = data.sample(frac=1, random_state=0)
    return data.filter(regex="(?<!_true)$"), data.filter(like="_true")


def study(data, **options):
    reliability = {"maths": 0.9, "literacy": 0.9}
    return mlfa.measurement_error(
        FORMULA, data, reliability=reliability, misclassification={"free_meals": MEALS}, **options
    )


@shared
def study_fit():
    return fit(study(pupils()[0]))


@shared
def small_study_fit():
    return rough_fit(study(pupils(400, 20)[0]), draws=20, tune=40)


@pytest.mark.long
def test_the_generating_values_come_back():
    truth = {f"posttest ~ {name}": slope for name, slope in SLOPES.items()}
    truth |= {"posttest ~~ posttest": 0.351, "posttest ~~ posttest @classroom": 0.26}
    assert_recovers(mlfa.summary(study_fit()), truth)
    complete = pupils()[0].astype(float).dropna()
    naive = smf.mixedlm(FORMULA.rsplit("+", 1)[0], complete, groups="classroom").fit()
    assert naive.params["free_meals"] + 0.8 > 4 * naive.bse["free_meals"]


@pytest.mark.long
def test_a_slope_is_the_naive_one_over_the_reliability():
    data = survey(5000, 50)
    naive = smf.ols("y ~ x", data).fit()
    table = estimates(
        mlfa.measurement_error("y ~ x", data, reliability={"x": 0.7, "y": 0.9}), draws=2000
    )
    slope, residual = table.loc["y ~ x"], table.loc["y ~~ y"]
    assert abs(slope["mean"] - naive.params["x"] / 0.7) < 0.1 * slope["sd"]
    explained = data["x"].cov(data["y"]) ** 2 / (0.7 * data["x"].var())
    assert abs(residual["mean"] - (0.9 * data["y"].var() - explained)) < 0.1 * residual["sd"]


@pytest.mark.long
def test_without_error_it_is_a_mixed_model():
    data = survey(1200, 100)
    result = fit(mlfa.measurement_error("y ~ x + z + (1 | g)", data), draws=3000)
    table, other = mlfa.summary(result), smf.mixedlm("y ~ x + z", data, groups="g").fit()
    expected = [*other.fe_params, other.scale, other.cov_re.iloc[0, 0]]
    assert (abs(table["mean"] - expected) / table["sd"]).max() < 0.3
    assert table["sd"][:3].tolist() == pytest.approx(other.bse_fe.tolist(), rel=0.06)
    effects = mlfa.factor_scores(result, level="g", effects=True, **QUIET)["y"]
    assert effects.tolist() == pytest.approx(
        [x.iloc[0] for x in other.random_effects.values()], abs=0.03
    )
    assert mlfa.cluster_ranks(result, **QUIET).index[0] in effects.nlargest(2).index
    explained = np.var(other.predict(data))
    standardized = mlfa.summary(result, standardized=True).loc["y ~ x", "mean"]
    within = explained + other.scale
    assert standardized == pytest.approx(
        other.params["x"] * data["x"].std() / within**0.5, abs=0.005
    )
    assert mlfa.r_squared(result).loc["y", "mean"] == pytest.approx(explained / within, abs=0.005)
    assert mlfa.icc(result).loc["y @g", "mean"] == pytest.approx(
        expected[-1] / (expected[-1] + within), abs=0.01
    )


def test_effect_sizes_are_those_of_the_same_model_in_sem():
    syntax = "level: 1\ny ~ {}*x\nlevel: 2\ny ~ {}*w; y ~~ {}*y"
    data = mlfa.simulate(
        syntax.format(0.5, 1, 0.3), cluster={"g": 100}, cluster_size=8, random_seed=0
    )
    regression, other = (
        fit(mlfa.measurement_error("y ~ x + w + (1 | g)", data)),
        fit(mlfa.sem(syntax.format("NA", "NA", "NA"), data, cluster="g")),
    )
    for function in (mlfa.icc, mlfa.r_squared):
        assert_same_posterior(function(regression), function(other))
    tables = [mlfa.summary(x, standardized=True).query("op != '~1'") for x in (regression, other)]
    assert_same_posterior(
        *(
            x.set_index(x["rhs"] + x.groupby("rhs").cumcount().astype(str)).sort_index()
            for x in tables
        )
    )


@pytest.mark.long
def test_a_classs_true_value_depends_on_its_school():
    rng, (school, room) = np.random.default_rng(0), np.arange(2000) // [[20], [4]]
    w = rng.normal(size=100)[school]
    v = 0.6 * w + rng.normal(0, 0.6, 100)[school] + rng.normal(0, 0.5, 500)[room]
    y = rng.normal(v + rng.normal(0, 0.3, 100)[school] + rng.normal(0, 0.3, 500)[room], 0.5)
    data = pd.DataFrame({"s": school, "c": room, "y": y, "w": np.where(school, w, np.nan)})
    data["v"] = v + rng.normal(0, 0.5, 500)[room]
    model = mlfa.measurement_error("y ~ v + w + (1 | s / c)", data, error_cov={"v": 0.25})
    assert_recovers(estimates(model), {"y ~ v": 1.0, "y ~ w": 0.0, "v ~~ v @s": 0.36})


def test_the_independent_version_is_biased_where_predictors_correlate():
    rng = np.random.default_rng(0)
    z = rng.normal(size=1500)
    x = 0.8 * z + rng.normal(0, 0.6, 1500)
    data = pd.DataFrame({"z": z, "x": rng.normal(x, 0.5), "y": rng.normal(x)})
    default, manual = (
        estimates(mlfa.measurement_error("y ~ x + z", data, error_cov={"x": 0.25}, true_values=x))
        for x in ("conditional", "independent")
    )
    assert_recovers(default, {"y ~ x": 1.0, "y ~ z": 0.0})
    assert manual.loc["y ~ z", "mean"] > 4 * manual.loc["y ~ z", "sd"]


@pytest.mark.long
def test_a_prior_on_the_reliability_widens_the_slope_as_division_would():
    data = survey(1000, 50)
    naive, prior = smf.ols("y ~ x", data).fit(), stats.beta(40, 10)
    table = estimates(
        mlfa.measurement_error("y ~ x", data, reliability={"x": "beta(40, 10)"}), draws=2000
    )
    rng = np.random.default_rng(0)
    divided = rng.normal(naive.params["x"], naive.bse["x"], 50_000) / prior.rvs(50_000, rng)
    assert table.loc["x ~reliability", "sd"] == pytest.approx(prior.std(), rel=0.1)
    assert table.loc["y ~ x", "sd"] == pytest.approx(divided.std(), rel=0.15)


def test_validation_counts_give_a_dirichlet_prior():
    drawn = pm.draw(
        model_of("validated three")["misclassifications"], 400, random_seed=0, mode=PYTHON_MODE
    )
    counts = np.array(CASES["validated three"].options["validation"]["k"])
    for of_true, row in zip(drawn.reshape(-1, 3, 3).swapaxes(0, 1), counts + 1, strict=True):
        assert of_true.sum(axis=1) == pytest.approx(1)
        for probabilities, count in zip(of_true.T, row, strict=True):
            assert (
                stats.kstest(probabilities, stats.beta(count, row.sum() - count).cdf).pvalue > 1e-4
            )


@pytest.mark.long
def test_units_change_nothing_but_the_units():
    data, formula = survey(400, 40), "y ~ x * z + (1 | g)"
    scaled = data.assign(y=1e5 * data["y"] + 1e7, x=1e-3 * data["x"], z=1e4 * data["z"])
    tables = [
        estimates(mlfa.measurement_error(formula, frame, reliability={"x": 0.8}), standardized=True)
        for frame in (data, scaled)
    ]
    assert_same_posterior(
        *(table.query("op == '~' or level == 'within' and op == '~~'") for table in tables)
    )


@pytest.mark.long
def test_the_compound_sampler_agrees():
    data = survey(150, 15)
    options = {"error_cov": {"x": 0.25}, "misclassification": {"c": [[0.97, 0.03], [0.1, 0.9]]}}
    summed, explicit = (
        mlfa.measurement_error("y ~ x + c", data, marginalize=marginalize, **options)
        for marginalize in (True, False)
    )
    result = fit(explicit, sampler="compound", chains=4, draws=1000, tune=1000)
    assert result["posterior"]["true_c"].shape[-1] == 150
    assert_same_posterior(estimates(summed), mlfa.summary(result))
    probabilities = mlfa.category_probabilities(result, **QUIET)[1]
    assert result["posterior"]["true_c"].mean(["chain", "draw"]).values == pytest.approx(
        probabilities, abs=0.05
    )


@pytest.mark.usefixtures("python_mode")
def test_the_category_step_draws_from_the_graph_s_conditional_distribution():
    options = {"misclassification": {"c": BINARY}}
    with pytest.raises(mlfa.UnsupportedError, match="marginalize=False"):
        sample(mlfa.measurement_error("y ~ c", survey(), **options), sampler="compound")
    model = mlfa.measurement_error("y ~ c", survey(), marginalize=False, **options)
    point, logp = model.initial_point(), compiled(model, log_density(model))
    point["raw_regressions"] = point["raw_regressions"] + 1
    odds = [
        np.diff([logp(point | {"true_c": np.where(row, k, point["true_c"])}) for k in (0, 1)])[0]
        for row in np.eye(len(point["true_c"]), dtype=bool)
    ]
    (step,), probabilities = category_steps(model), special.expit(odds)
    step.setup_chain(np.random.default_rng(SEED), 0, 200)
    counts = np.sum([step.step(point)[0]["true_c"] for _ in range(200)], axis=0)
    assert_binomial(counts, 200, probabilities)


@pytest.mark.usefixtures("python_mode")
def test_an_addition_that_uses_the_categories_is_left_to_pymc():
    model = mlfa.measurement_error("y ~ c + k", survey(), marginalize=False)
    with model:
        pm.Potential("few", -model["true_c"].sum())
    assert [step.vars[0].name for step in category_steps(model)] == ["true_k"]


def with_short_trajectories(pm_sample, nuts, **options):
    return pm_sample(nuts=nuts | {"max_treedepth": 2, "early_max_treedepth": 2}, **options)


@pytest.mark.usefixtures("python_mode")
def test_ctrl_c_while_pymc_samples_the_categories(monkeypatch):
    model = mlfa.measurement_error("y ~ c", survey(24), marginalize=False)
    monkeypatch.setattr(pm, "sample", functools.partial(with_short_trajectories, pm.sample))
    step, calls = CategoryStep.step, itertools.count(1)

    def pressed(self, point):
        if next(calls) % 10 == 0:
            raise KeyboardInterrupt
        return step(self, point)

    monkeypatch.setattr(CategoryStep, "step", pressed)
    with pytest.warns(mlfa.PymlfaWarning) as caught:
        result = sample(model, tune=5, chains=1)
    assert "4 of 1,000 draws" in str(caught.pop(mlfa.InterruptedWarning).message)
    assert result["posterior"].sizes["draw"] == 4
    with pytest.raises(KeyboardInterrupt):
        sample(model, tune=20, chains=1)


@pytest.mark.usefixtures("python_mode")
def test_pymc_runs_the_model():
    model = mlfa.measurement_error("y ~ x + c + (1 | g)", survey(), misclassification={"c": BINARY})
    options = {"model": model, "random_seed": 0}
    trace = pymc_draws(model)
    later = pm.sample_posterior_predictive(trace, progressbar=False, **options)[
        "posterior_predictive"
    ]
    assert set(np.unique(later["responses"].sel(response="c"))) == {0, 1}
    assert np.isfinite(
        pm.sample_prior_predictive(5, **options)["prior_predictive"]["responses"]
    ).all()


@pytest.mark.long
def test_probabilities_and_scores_are_calibrated():
    data, truth = pupils()
    probabilities = mlfa.category_probabilities(thinned(study_fit(), 50), **QUIET)
    assert list(probabilities) == [False, True]
    assert probabilities.index.equals(data.index)
    predicted, true = probabilities[True], truth["free_meals_true"]
    for _, rows in predicted.groupby(pd.qcut(predicted, 5), observed=True):
        # The rows share the parameters' uncertainty, which about doubles the binomial error.
        assert abs((true[rows.index] - rows).sum()) < 4 * np.sqrt(2 * (rows * (1 - rows)).sum())
    scores = mlfa.factor_scores(thinned(study_fit(), 50), **QUIET)
    z = (truth["maths_true"] - scores["maths_true"]) / scores["maths_true_sd"]
    assert z.std() == pytest.approx(1, abs=4 / np.sqrt(2 * len(z)))
    assert mlfa.reliability(study_fit()).loc["maths", "mean"] == pytest.approx(0.9, abs=0.005)


def test_imputations_fill_the_gaps_and_add_the_true_values(tmp_path):
    data, result = pupils(400, 20)[0], small_study_fit()
    with ignoring(mlfa.ConvergenceWarning):
        completed = mlfa.impute(result, 3, **QUIET)
    first = completed[0]
    assert list(first) == [*data, "maths_true", "literacy_true", "free_meals_true"]
    assert first["free_meals_true"].dtype == "boolean"
    assert not first.isna().any(axis=None)
    assert first.groupby("classroom")["class_size"].nunique().max() == 1
    pd.testing.assert_frame_equal(first[data.columns].where(data.notna()), data)
    errors = [(x["maths"] - x["maths_true"])[data["maths"].isna()].var() for x in completed]
    assert np.mean(errors) == pytest.approx(0.1 * data["maths"].var(), rel=4 * (2 / 120) ** 0.5)
    completed.export(tmp_path / "pupils.dta")
    assert len(pd.read_stata(tmp_path / "pupils.dta")) == 4 * len(data)


@pytest.mark.long
def test_imputations_are_compatible_with_the_regression():
    completed = mlfa.impute(study_fit(), 30, **QUIET)
    terms = ["class_size", "maths_true", "literacy_true", "free_meals_true"]
    fits = [
        smf.mixedlm("posttest ~ " + " + ".join(terms), x.astype(float), groups="classroom").fit()
        for x in completed
    ]
    pooled, table = mlfa.pool(fits).loc[terms], mlfa.summary(study_fit()).iloc[1:5]
    # The imputations' own error is at most an sd over the root of their number.
    assert_within_chance((pooled["estimate"].to_numpy() - table["mean"]) / table["sd"] * 30**0.5)
    assert pooled["se"].tolist() == pytest.approx(table["sd"].tolist(), rel=0.3)


@pytest.mark.parametrize("draws", long_except([100, 1000], 100))
def test_drawn_effects_agree_with_stored_ones(draws):
    data = survey(240, 24)
    model = mlfa.measurement_error("y ~ d + w + (1 + z | g)", data, error_cov={"w": 0.15})
    result = rough_fit(model, draws=draws)
    stored, drawn = (
        mlfa.factor_scores(result, level="g", effects=True, data=x, **QUIET) for x in (None, data)
    )
    assert_same_scores(drawn, stored, draws)
    probabilities = mlfa.category_probabilities(result, **QUIET)["yes"]
    assert probabilities[data["d"].notna()].equals(1.0 * (data["d"].dropna() == "yes"))
    assert probabilities[data["d"].isna()].between(0.001, 0.999).all()


@pytest.mark.parametrize(
    "name",
    long_except(
        ["correlated", "replicates", "of clusters", "logit", "negative binomial"],
        "replicates",
        "of clusters",
        "negative binomial",
    ),
)
def test_other_designs_answer_and_their_predictions_cover(name):
    case, data = CASES[name], survey(120, 12)
    result = rough_fit(
        mlfa.measurement_error(case.formula, data, **case.options), draws=100, tune=40
    )
    short, few = thinned(result, 10), {"draws": 5, **QUIET}
    with ignoring():
        results = [
            mlfa.summary(result, standardized=True),
            mlfa.ppc(result, **few),
            mlfa.predict(result, data, variables=case.response, ci_prob=0.8, **QUIET),
            mlfa.factor_scores(short, **QUIET),
            mlfa.plausible_values(result, 2, **QUIET).to_dataframe(),
            mlfa.impute(result, 2, **QUIET).to_long(),
            mlfa.residual_correlations(result, **few),
            mlfa.reliability(short),
            mlfa.r_squared(short),
            mlfa.log_likelihood(short, likelihood="marginal", **QUIET)[
                "log_likelihood"
            ].dataset.to_dataframe(),
            mlfa.fit_indices(result, likelihood="conditional", **few).to_frame(),
        ]
    for table in results:
        assert table.select_dtypes("number").notna().mean(axis=None) > 0.75
    shown, ends = (
        data[case.response].dropna(),
        results[2].loc[data[case.response].notna()].iloc[:, 2:4].to_numpy().T,
    )
    error = 4 * np.sqrt(0.16 / len(shown))
    assert (
        shown.between(*ends, inclusive="neither").mean() - error
        < 0.8
        < shown.between(*ends).mean() + error
    )
    again = mlfa.measurement_error(
        case.formula, data, priors=mlfa.priors_from(result), **case.options
    )
    assert mlfa.parameters(again).index.equals(results[0].index)


@pytest.mark.long
def test_the_default_checks_pass_a_true_model():
    for clusters in ("new", "same"):
        assert_passes_checks(mlfa.ppc(study_fit(), clusters=clusters, draws=100, **QUIET))


def test_the_variance_test_and_the_likelihood_are_of_the_response():
    data, result = pupils(400, 20)[0], small_study_fit()
    assert list(mlfa.variance_test(result).index) == ["posttest ~~ posttest @classroom"]
    pointwise = mlfa.log_likelihood(result, **QUIET)["log_likelihood"]
    assert pointwise.sizes["row"] == data["posttest"].count()
