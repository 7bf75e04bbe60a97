"""Survey weights, PSUs and strata, against dense densities and the textbook sandwich."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from pymlfa.engines.general.pseudo_observations import fit_pseudo_observations

QUIET = {"progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore:The predictor")


def pupils(schools=60, size=8, seed=0):
    rng, count = np.random.default_rng(seed), schools * size
    school = np.repeat(np.arange(schools), size)
    x = rng.normal(size=count) + rng.normal(size=schools)[school]
    f = rng.normal(size=count) + 0.6 * rng.normal(size=schools)[school]
    data = pd.DataFrame({"school": school, "region": school % 5, "x": x})
    data["y"] = 0.5 * x + f * (1 + 0.3 * abs(x))
    for k in (1, 2, 3):
        data[f"y{k}"] = f + rng.normal(size=count)
        data[f"u{k}"] = f + rng.normal(size=count) > 0.3
    data["w1"] = 40 * np.exp(0.4 * np.tanh(f) + 0.3 * rng.normal(size=count))
    data["w2"] = 3 * np.exp(0.4 * rng.normal(size=schools))[school]
    return data.assign(w=data["w1"] * data["w2"], sex=np.arange(count) % 2)


def sample(model, draws=2000):
    return mlfa.sample(model, draws=draws, random_seed=1, **QUIET)


def sandwich(design, scores, curvature, psu, strata):
    """Return the standard errors of Binder (1983), from each row's weighted score."""
    totals = pd.DataFrame(scores).groupby([design[strata].to_numpy(), design[psu].to_numpy()]).sum()
    middle = sum(len(x) * np.cov(x.T) for _, x in totals.groupby(level=0))
    bread = np.linalg.inv(curvature)
    freedom = len(totals) - design[strata].nunique()
    return np.sqrt(np.diag(bread @ middle @ bread) * freedom / (freedom - 2))


def assert_matches(table, names, estimates, errors):
    assert (abs(table.loc[names, "mean"] - estimates) < 0.15 * errors).all()
    np.testing.assert_allclose(table.loc[names, "sd"], errors, rtol=0.06)


@pytest.fixture(scope="module")
def regression():
    return sample(mlfa.sem("y ~ x", pupils(), weights="w", psu="school", strata="region"))


def test_a_regression_has_the_weighted_estimates_and_the_designs_errors(regression):
    data = pupils()
    x, w = np.c_[np.ones(len(data)), data["x"]], data["w"].to_numpy()[:, None]
    slopes = np.linalg.solve(x.T @ (w * x), (w * x).T @ data["y"])
    scores = w * x * (data["y"].to_numpy() - x @ slopes)[:, None]
    errors = sandwich(data, scores, x.T @ (w * x), "school", "region")
    assert_matches(mlfa.summary(regression), ["y ~1", "y ~ x"], slopes, errors)


def test_so_has_a_count_regression_in_the_general_engine():
    data = pupils()
    data["n"] = np.random.default_rng(1).poisson(np.exp(0.5 + 0.4 * data["y1"]))
    x, w, slopes = np.c_[np.ones(len(data)), data["x"]], data["w"].to_numpy()[:, None], np.zeros(2)
    for _ in range(30):
        mean = np.exp(x @ slopes)[:, None]
        scores, curvature = w * x * (data[["n"]].to_numpy() - mean), x.T @ (w * mean * x)
        slopes += np.linalg.solve(curvature, scores.sum(axis=0))
    model = mlfa.sem("n ~ x", data, family="poisson", weights="w", psu="school", strata="region")
    assert blueprint_of(model).engine.kind == "measurement"
    errors = sandwich(data, scores, curvature, "school", "region")
    assert_matches(mlfa.summary(sample(model)), ["n ~1", "n ~ x"], slopes, errors)


def target_and_points(model):
    target = blueprint_of(model).target.prepared(by_kernel=True)
    steps = np.random.default_rng(0).normal(0, 0.1, (3, target.count))
    return target, target.start[: target.count] + steps


def reported(model, target, x):
    values = target.parameterization.report(target.values(x), target.values(x))
    return dict(zip(blueprint_of(model).formulation.table.names, values, strict=True))


def assert_psus_and_density(model, dense):
    """Compare the differences between points: of each PSU's part, and of the sampler's density."""
    target, points = target_and_points(model)
    expected = np.array([dense(reported(model, target, x)) for x in points])
    latents = np.zeros(target.density().size - target.count)
    by_psu = target.psu_log_likelihoods(target.values(points), latents)
    np.testing.assert_allclose(np.diff(by_psu, axis=0), np.diff(expected, axis=0), atol=2e-3)
    totals = [target.density()(np.r_[x, latents])[0] for x in points]
    totals -= target.parameters.log_prior(points)[0]
    np.testing.assert_allclose(np.diff(totals), np.diff(expected.sum(axis=1)), atol=1e-2)


@pytest.mark.parametrize("general", [False, True])
def test_two_weighted_levels_with_gaps_against_an_integral(general, monkeypatch):
    data = pupils(12, 5)
    data.loc[::4, "y1"], data.loc[1::7, "y2"] = np.nan, np.nan
    if general:
        monkeypatch.setattr("pymlfa.spec.table.Table._integrates_latents_out", False)
    text = "level: 1\ny1 ~~ y2\ny1 ~ x\nlevel: 2\ny1 ~~ y1"
    model = mlfa.sem(text, data, cluster="school", weights={"within": "w1", "school": "w2"})
    assert blueprint_of(model).engine.kind == ("measurement" if general else "latent")
    u = np.linspace(-8, 8, 801)[:, None]

    def dense(v):
        by_school = []
        for _, rows in data.groupby("school"):
            r1 = rows["y1"].to_numpy() - v["y1 ~1 @school"] - v["y1 ~ x"] * rows["x"].to_numpy() - u
            r2 = rows["y2"].to_numpy() - v["y2 ~1"]
            slope = v["y1 ~~ y2"] / v["y2 ~~ y2"] * ~np.isnan(r2)
            rest = np.sqrt(v["y1 ~~ y1"] - slope * v["y1 ~~ y2"])
            by_row = np.nan_to_num(stats.norm.logpdf(r1 - slope * np.nan_to_num(r2), 0, rest))
            by_row += np.nan_to_num(stats.norm.logpdf(r2, 0, np.sqrt(v["y2 ~~ y2"])))
            joint = by_row @ (rows["w1"] / rows["w1"].mean()).to_numpy()
            joint += stats.norm.logpdf(u[:, 0], 0, np.sqrt(v["y1 ~~ y1 @school"]))
            by_school.append(rows["w2"].iloc[0] / data["w2"].mean() * special.logsumexp(joint))
        return by_school

    if not general:
        assert_psus_and_density(model, dense)
        return
    # With its coordinate at the mode, a normal effect leaves the integral less a constant.
    target, points = target_and_points(model)
    by_psu = []
    for values in target.values(points):
        at_mode = fit_pseudo_observations(target.layout, values)
        by_psu.append(target.psu_log_likelihoods(values[None], at_mode)[0])
    expected = [dense(reported(model, target, x)) for x in points]
    np.testing.assert_allclose(np.diff(by_psu, axis=0), np.diff(expected, axis=0), atol=2e-3)


def test_weighted_items_in_groups_against_an_integral():
    data, items = pupils(12, 10), ["u1", "u2", "u3"]
    model = mlfa.cfa("f =~ u1 + u2 + u3", data, std_lv=True, group="sex", weights="w", psu="school")
    assert blueprint_of(model).engine.kind == "generalized"
    f = np.linspace(-7, 7, 281)[:, None, None]

    def dense(v):
        by_row = pd.Series(0.0, data.index)
        for sex, rows in data.groupby("sex"):
            loadings = [v[f"f =~ {x} [{sex}]"] for x in items]
            cuts = [v[f"{x} | False|True [{sex}]"] for x in items]
            signs = 2.0 * rows[items].to_numpy() - 1
            joint = special.log_ndtr(signs * (f * loadings - cuts)).sum(axis=2) - f[..., 0] ** 2 / 2
            by_row[rows.index] = special.logsumexp(joint, axis=0) * rows["w"] / rows["w"].mean()
        return by_row.groupby(data["school"]).sum()

    assert_psus_and_density(model, dense)


def test_a_clusters_weight_stands_outside_the_sum_over_its_unknown_category():
    data = pupils(14, 4)
    data["kind"] = pd.Categorical(np.where(data["school"] % 2, "b", "a"))
    data.loc[data["school"] < 5, "kind"] = np.nan
    text = "level: 1\ny ~~ y\nlevel: 2\ny ~ kind\ny ~~ 0*y"
    model = mlfa.sem(text, data, cluster="school", weights={"within": "w1", "school": "w2"})

    def dense(v):
        by_school, odds = [], next(v[name] for name in v if name.startswith("logit"))
        for _, rows in data.groupby("school"):
            is_b = np.array([[0], [1]])
            mean = v["y ~1 @school"] + v["y ~ kind[b] @school"] * is_b
            by_row = stats.norm.logpdf(rows["y"].to_numpy(), mean, np.sqrt(v["y ~~ y"]))
            joint = by_row @ (rows["w1"] / rows["w1"].mean()) + special.log_expit([-odds, odds])
            possible = [rows["kind"].iloc[0] != "b", rows["kind"].iloc[0] != "a"]
            weight = rows["w2"].iloc[0] / data["w2"].mean()
            by_school.append(weight * special.logsumexp(joint[possible]))
        return by_school

    assert_psus_and_density(model, dense)


def test_sampled_effects_give_the_intervals_of_the_closed_form(monkeypatch):
    text = "level: 1\ny ~ x\nlevel: 2\ny ~~ y"
    design = {"cluster": "school", "weights": {"within": "w1", "school": "w2"}, "strata": "region"}
    exact = mlfa.summary(sample(mlfa.sem(text, pupils(), **design)))
    monkeypatch.setattr("pymlfa.spec.table.Table._integrates_latents_out", False)
    fit = sample(mlfa.sem(text, pupils(), **design))
    assert fit["model"].attrs["kind"] == "measurement"
    free = exact.index[exact["sd"] > 0]
    assert_matches(mlfa.summary(fit), free, exact.loc[free, "mean"], exact.loc[free, "sd"])


def test_a_parameter_that_only_its_prior_knows_keeps_that_spread():
    text = 'y ~ prior("normal(0.5, 0.005)")*x'
    table = mlfa.summary(sample(mlfa.sem(text, pupils(), weights="w", psu="school")))
    assert table.loc["y ~ x", "sd"] == pytest.approx(0.005, rel=0.06)


def test_standardised_values_use_the_populations_variance_of_a_predictor():
    data = pupils().assign(w=lambda d: np.where(abs(d["x"]) > 1.5, 6.0, 1.0))
    fit = sample(mlfa.sem("y ~ x", data, weights="w"))
    covariance = np.cov(data["x"], data["y"], aweights=data["w"])
    correlation = covariance[0, 1] / np.sqrt(covariance.diagonal().prod())
    assert abs(correlation - data["x"].corr(data["y"])) > 0.05
    scaled = mlfa.summary(fit, standardized=True).loc["y ~ x", "mean"]
    assert scaled == pytest.approx(correlation, abs=0.01)


def test_a_saved_fit_keeps_its_design_and_can_go_on(regression, tmp_path):
    mlfa.save(regression, tmp_path / "fit.nc")
    longer = mlfa.sample_more(mlfa.load(tmp_path / "fit.nc"), random_seed=2, **QUIET)
    later = longer["posterior"]["regressions"].isel(draw=slice(2000, None))
    earlier = regression["posterior"]["regressions"]
    assert float(later.std()) == pytest.approx(float(earlier.std()), rel=0.06)
    text = " ".join(str(mlfa.report(longer, **QUIET)).split())
    assert "60 primary sampling units (school) in 5 strata (region)" in text
    assert "no fit indices" in text
    assert len(mlfa.predict(longer, pupils()[["x"]].head(3), **QUIET)) == 3


@pytest.mark.parametrize(
    "function",
    [
        mlfa.fit_indices,
        mlfa.log_likelihood,
        mlfa.modification_indices,
        lambda fit: mlfa.compare({"a": fit, "b": fit}),
    ],
)
def test_what_needs_the_samples_likelihood_is_withheld(regression, function):
    with pytest.raises(mlfa.UnsupportedError, match="survey design"):
        function(regression)


@pytest.mark.parametrize("function", [mlfa.ppc, mlfa.residual_correlations])
def test_predictive_checks_say_that_they_ignore_the_design(regression, function):
    with pytest.warns(mlfa.ModelWarning, match="ignores the survey design"):
        function(regression, draws=20, **QUIET)


def test_no_other_sampler_gives_intervals_that_ignore_the_design():
    with pytest.raises(mlfa.UnsupportedError, match="marginalize=False"):
        mlfa.sem("y ~ x", pupils(), weights="w", marginalize=False)
    with mlfa.sem("y ~ x", pupils(), weights="w") as model:
        with pytest.raises(mlfa.UnsupportedError, match="ignore the design"):
            pm.sample(10, tune=10, **QUIET)
        pm.Potential("more", model["regressions"].sum())
    with pytest.raises(mlfa.UnsupportedError, match="ignore the design"):
        sample(model)


TWO_LEVELS = {"syntax": "level: 1\ny ~ x\nlevel: 2\ny ~~ y", "cluster": "school"}


def with_weight(value):
    return lambda d: d.assign(w=d["w"].mask(d.index == 7, value))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (with_weight(0), {"weights": "w"}, r"'w' is 0 in 1 row \(index 7"),
        (with_weight(-9), {"weights": "w"}, "'w' is negative"),
        (with_weight(np.nan), {"weights": "w"}, "'w' is missing"),
        (with_weight(np.inf), {"weights": "w"}, "infinite"),
        (None, {"weights": "wt"}, "no column 'wt'"),
        (None, {"weights": {"school": "w2"}}, "names the level 'school'"),
        (None, {"psu": "school", "strata": "school"}, "only one PSU each"),
        (lambda d: d.assign(one=1), {"psu": "one"}, "only one PSU in 'one'"),
        (None, TWO_LEVELS | {"weights": {"school": "w"}}, "different values inside"),
        (None, TWO_LEVELS | {"psu": "sex"}, "lie in several PSUs"),
        (None, TWO_LEVELS | {"strata": "sex"}, "lie in several PSUs or strata"),
    ],
)
def test_a_faulty_design_is_refused_with_its_cause(change, options, message):
    data = change(pupils()) if change else pupils()
    with pytest.raises(mlfa.Error, match=message):
        mlfa.sem(data=data, **{"syntax": "y ~ x"} | options)


def test_one_weight_for_clustered_rows_is_said_to_lose_the_clusters_part():
    with pytest.warns(mlfa.DataWarning, match="counts only within each 'school'"):
        mlfa.sem(data=pupils(), weights="w", **TWO_LEVELS)


def test_few_psus_widen_the_intervals_and_are_pointed_out():
    with pytest.warns(mlfa.ModelWarning, match="about 4 degrees of freedom"):
        fit = sample(mlfa.sem("y ~ x", pupils(), psu="region"), draws=4000)
    data = pupils().assign(one=1)
    x = np.c_[np.ones(len(data)), data["x"]]
    scores = x * (data["y"] - x @ np.linalg.lstsq(x, data["y"])[0]).to_numpy()[:, None]
    error = sandwich(data, scores, x.T @ x, "region", "one")[1] / np.sqrt(2)
    row = mlfa.summary(fit).loc["y ~ x"]
    assert (row["upper"] - row["lower"]) / 2 == pytest.approx(
        stats.t.ppf(0.975, 4) * error, rel=0.06
    )


@pytest.mark.parametrize(
    ("factory", "text", "options"),
    [
        (mlfa.sem, "y ~ y1\ny ~logvar x", {}),
        (mlfa.sem, "f =~ y1 + y2 + y3; y ~ f + f:x:z", {}),
        (mlfa.measurement_error, "y ~ x + z", {"reliability": {"x": 0.8}}),
    ],
)
def test_whole_weights_standardise_as_repeated_rows_do(factory, text, options):
    data = pupils().assign(z=lambda d: d["x"] * d["w1"] / 40 + d["sex"])
    data["y"] += 0.2 * data["x"] * data["z"] * data["y1"]
    data["w"] = np.where(abs(data["x"]) < 1, 5, 1)
    weighted, repeated = (
        blueprint_of(factory(text, frame, **options, **design))
        for frame, design in (
            (data, {"weights": "w"}),
            (data.loc[data.index.repeat(data["w"])], {}),
        )
    )
    rows = weighted.formulation.table.rows
    values = np.array([[0.6 if x.free else x.value for x in rows]])
    ours, expected = (x.formulation.standardize(values, "std.all") for x in (weighted, repeated))
    np.testing.assert_allclose(ours, expected, rtol=0.03)
    if options:
        errors = (x.formulation.table.measurement.errors[0].number for x in (weighted, repeated))
        assert next(errors) == pytest.approx(next(errors), rel=0.01)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"syntax": "y1 ~ a*y2; a < 0.3"}, "y1 ~ y2"),
        ({"syntax": "level: 1\nz ~~ z\nlevel: 2\nz ~~ z", "cluster": "school"}, "z ~~ z @school"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(variance|diverged)")
def test_equal_weights_leave_a_parameter_at_its_bound_its_spread(options, name):
    data = pupils().assign(one=1.0, z=np.random.default_rng(3).normal(size=480))
    data["z"] -= 0.5 * data.groupby("school")["z"].transform("mean")
    plain, weighted = (
        mlfa.summary(sample(mlfa.sem(data=data, **options, **design), 4000)).loc[name]
        for design in ({}, {"weights": {"within": "one"}})
    )
    assert weighted["sd"] == pytest.approx(plain["sd"], rel=0.25)
