"""Internal validation subsamples and priors on the errors, against the joint likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of

QUIET = {"progressbar": False}


def study(count=400):
    rng = np.random.default_rng(0)
    true, exposed = rng.normal(size=count), rng.random(count) < 0.4
    data = pd.DataFrame({"x": true + 0.7 * rng.normal(size=count), "z": rng.normal(size=count)})
    data["y"] = true + exposed + 0.5 * rng.normal(size=count)
    data["e"] = np.where(exposed ^ (rng.random(count) < 0.15), "yes", "no")
    # Validation depends on what is observed, as it often does.
    chosen = rng.random(count) < special.expit(data["y"] - 1.5)
    gold = {"x_gold": true, "e_gold": np.where(exposed, "yes", "no")}
    return data.join(pd.DataFrame(gold)[chosen])


def assert_posterior(model, dense, prior_of_errors):
    """Hold the density to a joint likelihood. `prior_of_errors` is the model's for their rows."""
    target, table = blueprint_of(model).target.prepared(True), blueprint_of(model).formulation.table
    points = target.start + np.random.default_rng(0).normal(0, 0.1, (3, target.count))
    differences = []
    for x in points:
        values = target.parameterization.report(target.values(x), target.values(x))
        v = dict(zip(table.names, values, strict=True))
        ours = target.density()(x)[0] - target.parameters.log_prior(x)[0] + prior_of_errors(v)
        differences.append(ours - dense(v))
    np.testing.assert_allclose(differences, differences[0], atol=1e-6)


def test_a_continuous_gold_standard_gives_the_joint_likelihood():
    data = study()
    model = mlfa.measurement_error("y ~ x", data, validation={"x": "x_gold"})
    known, rest = data.dropna(), data[data["x_gold"].isna()]
    prior = next(x.prior for x in blueprint_of(model).formulation.table.rows if x.prior)
    shape, scale = map(float, prior.removeprefix("inv_gamma(").removesuffix(")[var]").split(","))

    def dense(v):
        loadings, error = np.array([1, 1, v["y ~ x"]]), v["error(x) ~~ error(x)"]
        mean = loadings * v["x ~1"] + [0, 0, v["y ~1"]]
        cov = np.outer(loadings, loadings) * v["x ~~ x"] + np.diag([0, error, v["y ~~ y"]])
        return (
            stats.multivariate_normal.logpdf(known[["x_gold", "x", "y"]], mean, cov).sum()
            + stats.multivariate_normal.logpdf(rest[["x", "y"]], mean[1:], cov[1:, 1:]).sum()
            - np.log(error)
        )

    assert_posterior(
        model, dense, lambda v: stats.invgamma.logpdf(v["error(x) ~~ error(x)"], shape, 0, scale)
    )


@pytest.mark.parametrize("factory", [mlfa.measurement_error, mlfa.sem])
def test_true_categories_are_counted_once_and_used_in_their_rows(factory):
    data = study()
    model = factory("y ~ e", data, validation={"e": "e_gold"})
    counted = factory("y ~ e", data, validation={"e": pd.crosstab(data["e_gold"], data["e"])})
    priors = [mlfa.parameters(x).query("op == '~observed'")["prior"] for x in (model, counted)]
    pd.testing.assert_series_equal(*priors)

    def dense(v):
        total, odds = 0.0, v["logit(e[yes]) ~1"]
        for k, label in enumerate(["no", "yes"]):
            rates = data["e"].map({x: v[f"e ~observed {x}|{label}"] for x in ("no", "yes")})
            rates = rates.where(data["e_gold"].isna(), 1.0 * (data["e_gold"] == label))
            of_y = stats.norm.pdf(data["y"], v["y ~1"] + k * v["y ~ e[yes]"], v["y ~~ y"] ** 0.5)
            total += special.expit((2 * k - 1) * odds) * rates * of_y
        return np.log(total).sum()

    assert_posterior(model, dense, lambda v: 0.0)


def test_a_fit_recovers_the_slopes_and_knows_the_validated_values(tmp_path):
    data = study()
    model = mlfa.measurement_error("y ~ x + e", data, validation={"x": "x_gold", "e": "e_gold"})
    mlfa.save(mlfa.sample(model, random_seed=1, **QUIET), tmp_path / "fit.nc")
    fit = mlfa.load(tmp_path / "fit.nc")
    rows = mlfa.summary(fit).loc[["y ~ x", "y ~ e[yes]", "error(x) ~~ error(x)"]]
    assert (abs(rows["mean"] - [1, 1, 0.49]) < 3 * rows["sd"]).all()
    known = data["x_gold"].notna()
    scores = mlfa.factor_scores(fit, **QUIET)
    np.testing.assert_allclose(scores.loc[known, "x_true"], data.loc[known, "x_gold"], atol=1e-6)
    assert "The true value of x is x_gold" in str(mlfa.report(fit, **QUIET))
    assert len(mlfa.predict(fit, data[["x", "e"]].head(3), **QUIET)) == 3


def test_a_biased_measurement_is_pointed_out():
    data = study().assign(x=lambda d: d["x"] + 0.5)
    with pytest.warns(mlfa.DataWarning, match="differs systematically"):
        mlfa.measurement_error("y ~ x", data, validation={"x": "x_gold"})


@pytest.mark.parametrize(
    ("stated", "name", "prior"),
    [
        (
            {"error_cov": {"x": "lognormal(-1, 0.2)"}},
            "error(x) ~~ error(x)",
            stats.lognorm(0.2, 0, np.exp(-1)),
        ),
        (
            {"error_cov": {"x": 0.3, "z": 0.2, ("x", "z"): "normal(0.05, 0.02)"}},
            "cov(error(x), error(z)) ~new",
            stats.norm(0.05, 0.02),
        ),
        (
            {"error_cov": {"x": 0.3, "z": 0.2}, "error_corr": {("x", "z"): "normal(0.3, 0.1)"}},
            "cor(error(x), error(z)) ~new",
            stats.norm(0.3, 0.1),
        ),
    ],
)
def test_a_prior_on_the_errors_passes_to_the_slopes(stated, name, prior):
    """The data say nothing of the errors, and the slopes are those that correct for each draw."""
    data = study(800)
    fit = mlfa.sample(mlfa.measurement_error("y ~ x + z", data, **stated), random_seed=1, **QUIET)
    table = mlfa.summary(fit)
    assert table.loc[name, "mean"] == pytest.approx(prior.mean(), abs=0.25 * prior.std())
    assert table.loc[name, "sd"] == pytest.approx(prior.std(), rel=0.15)
    value, moments = table.loc[name, "mean"], data[["x", "z", "y"]].cov().to_numpy()
    covariance = value * (0.06**0.5 if name.startswith("cor") else 1)
    errors = np.diag([value, 0]) if "~~" in name else [[0.3, covariance], [covariance, 0.2]]
    slopes = np.linalg.solve(moments[:2, :2] - errors, moments[:2, 2])
    np.testing.assert_allclose(table.loc[["y ~ x", "y ~ z"], "mean"], slopes, atol=0.01)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"validation": {"x": "gold"}}, "no column 'gold'"),
        ({"x_gold": np.nan}, {"validation": {"x": "x_gold"}}, "too few"),
        ({"e_gold": "maybe"}, {"validation": {"e": "e_gold"}}, "never takes"),
        ({}, {"validation": {"x": "x_gold"}, "reliability": {"x": 0.8}}, "stated twice"),
        ({}, {"validation": {"e": "e_gold"}, "marginalize": False}, "marginalize=False"),
        ({}, {"error_cov": {"x": 0.3, "z": 0.2, ("x", "z"): "normal(1, 0.1)"}}, "mostly between"),
    ],
)
def test_mistakes_are_refused_with_their_cause(change, options, message):
    with pytest.raises(mlfa.Error, match=message):
        mlfa.measurement_error("y ~ x + z + e", study().assign(**change), **options)


def test_groups_share_the_one_error_variance_that_the_pairs_show():
    data = study().assign(g=lambda d: d.index % 2)
    model = mlfa.measurement_error("y ~ x", data, validation={"x": "x_gold"}, group="g")
    rows = [x for x in blueprint_of(model).formulation.table.rows if x.lhs == "error(x)"]
    assert len(rows) == 2
    assert rows[0].parameter == rows[1].parameter


def test_a_clusters_true_value_counts_once_and_may_stand_in_one_row():
    schools = study(40).rename_axis("school").reset_index()
    data = schools.loc[schools.index.repeat(3)].reset_index(drop=True)
    data["y"] += np.random.default_rng(1).normal(size=len(data))
    data["x_gold"] = data["x_gold"].where(data.index % 3 == 1)
    model = mlfa.measurement_error("y ~ x + (1 | school)", data, validation={"x": "x_gold"})
    formulation = blueprint_of(model).formulation
    prior = next(x.prior for x in formulation.table.rows if x.prior)
    assert prior.startswith(f"inv_gamma({schools['x_gold'].count() / 2},")
    np.testing.assert_allclose(
        formulation.data.values["x"][::3], schools["x_gold"].fillna(schools["x"])
    )


def test_a_square_samples_only_the_rows_that_were_not_validated():
    data = study()
    model = mlfa.measurement_error("y ~ x + I(x^2)", data, validation={"x": "x_gold"})
    assert blueprint_of(model).target.layout.latents == data["x_gold"].isna().sum()


@pytest.mark.parametrize(("name", "dtype"), [("x", "Int64"), ("e", "boolean")])
def test_nullable_measurements_with_a_gap_are_read_as_plain_ones_are(name, dtype):
    data = study()
    data = data.assign(x=(10 * data["x"]).round(), x_gold=10 * data["x_gold"])
    data[["e", "e_gold"]] = data[["e", "e_gold"]].map({"no": 0.0, "yes": 1.0}.get).astype(float)
    data.loc[data["x_gold"].isna().idxmax(), name] = np.nan
    validation = {name: f"{name}_gold"}
    model = mlfa.measurement_error(f"y ~ {name}", data.astype({name: dtype}), validation=validation)
    values = blueprint_of(model).formulation.data.values[name]
    np.testing.assert_array_equal(values, data[f"{name}_gold"].fillna(data[name]))
