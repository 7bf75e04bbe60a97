"""Measurement-error models in rare combinations, against closed forms and dense sums."""

import numpy as np
import pandas as pd
import pytensor
import pytest
from scipy import special, stats

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from tests.fitting import rough_fit
from tests.graphs import PYTHON_MODE, compiled, log_density
from tests.helpers import conditioned

QUIET = {"progressbar": False}
BINARY = [[0.9, 0.1], [0.2, 0.8]]


def values_of(formulation, given):
    """A value for each table row: the given one, the fixed one, 1 for a variance, or else 0."""
    table = formulation.table
    assert set(given) <= set(table.names), table.names
    return np.array(
        [
            given.get(name, float(row.value) if row.fixed else float(row.is_variance))
            for name, row in zip(table.names, table.rows, strict=True)
        ]
    )


def test_fractional_categories_keep_their_positions():
    rng, position = np.random.default_rng(0), np.arange(90) % 3
    dose = np.array([0.1, 0.3, 1.0])[position]
    dose[0] = np.nan
    data = pd.DataFrame({"dose": dose, "y": rng.normal(position)})
    model = blueprint_of(mlfa.measurement_error("y ~ C(dose)", data)).formulation
    assert model.system.errors.positions("dose")[1:].tolist() == position[1:].tolist()


def test_a_mean_at_two_cluster_levels_has_each_levels_variance():
    rng, (school, room) = np.random.default_rng(0), np.arange(1200) // [[40], [4]]
    z = rng.normal(size=300)[room] + rng.normal(0, 0.3, 1200)
    mean = pd.Series(z).groupby(room).transform("mean").to_numpy()
    v, w = mean + rng.normal(0, 0.6, 300)[room], rng.normal(size=30)[school]
    data = pd.DataFrame({"s": school, "c": room, "z": z, "v": v, "w": w, "y": rng.normal(v + w)})
    graph = mlfa.measurement_error(
        "y ~ z + v + w + (1 | c) + (1 | s)", data, error_cov={"v": 0.25, "w": 0.1}
    )
    model = blueprint_of(graph).formulation
    (slope,) = (x for x in model.table.names if x.startswith("v ~ mean(z"))
    values = values_of(model, {slope: 1.0, "v ~~ v @c": 0.5, "v ~~ v @s": 0.3})
    true = mean.var() + 0.8
    actual = model.reliability(values[None], "latent")[0, 1, "v"].draws
    assert actual[0] == pytest.approx(true / (true + 0.25), abs=0.002)


def test_reliability_counts_the_covariance_of_terms_at_two_levels():
    rng, g = np.random.default_rng(0), np.arange(1000) // 10
    w = rng.normal(size=100)[g]
    z = w + rng.normal(0, 0.5, 1000)
    x = z - w + rng.normal(0, 0.5, 1000)
    data = pd.DataFrame({"g": g, "w": w, "z": z, "x": rng.normal(x, 0.5), "y": rng.normal(x)})
    graph = mlfa.measurement_error("y ~ x + z + w + (1 | g)", data, error_cov={"x": 0.25})
    model = blueprint_of(graph).formulation
    values = values_of(model, {"x ~ z": 1.0, "x ~ w": -1.0, "x ~~ x": 0.25, "x ~~ x @g": 1e-6})
    true = (z - w).var() + 0.25
    actual = model.reliability(values[None], "latent")[0, 0, "x"].draws
    assert actual[0] == pytest.approx(true / (true + 0.25), abs=0.02)


def test_fractional_categories_are_imputed_as_themselves():
    rng, position = np.random.default_rng(0), np.arange(150) % 3
    dose = pd.Series(np.array([0.1, 0.3, 1.0])[position])
    data = pd.DataFrame({"dose": dose.mask(dose.index < 9), "y": rng.normal(position, 0.05)})
    result = rough_fit(mlfa.measurement_error("y ~ C(dose)", data))
    assert mlfa.impute(result, 1, **QUIET)[0]["dose"].tolist() == dose.tolist()


def test_a_grid_that_cannot_be_refined_enough_warns():
    rng, names = np.random.default_rng(0), list("abc")
    data = pd.DataFrame(rng.normal(size=(60, 4)), columns=[*names, "y"])
    data.loc[0, names] = np.nan
    formula = "y ~ " + " + ".join(f"{x} + I({x}^2)" for x in names)
    graph = mlfa.measurement_error(formula, data)
    values = values_of(blueprint_of(graph).formulation, {"y ~ a": 1.0, "y ~~ y": 0.05**2})
    with pytest.warns(mlfa.ModelWarning, match="more finely than the grid"):
        list(conditioned(graph, values).log_likelihood())


def test_the_grid_resolves_a_precise_response():
    rng = np.random.default_rng(0)
    x = rng.normal(size=100)
    y = rng.normal(x + 0.1 * x**2, 0.05)
    data = pd.DataFrame({"x": np.where(np.arange(100) < 20, np.nan, x), "y": y})
    graph = mlfa.measurement_error("y ~ x + I(x^2)", data)
    model = blueprint_of(graph).formulation
    (square,) = (name for name in model.table.names if name.startswith("y ~ I("))
    values = values_of(model, {"y ~ x": 1.0, square: 0.1, "y ~~ y": 0.05**2})
    actual = np.full(100, np.nan)
    for rows, by_draw in conditioned(graph, values).log_likelihood():
        actual[rows] = by_draw[0]
    t, step = np.linspace(-8, 8, 16001, retstep=True)
    logs = stats.norm.logpdf(t) + stats.norm.logpdf(y[:20, None], t + 0.1 * t**2, 0.05)
    assert actual[:20] == pytest.approx(special.logsumexp(logs, axis=1) + np.log(step), abs=0.05)


@pytest.mark.parametrize(
    "options",
    [{"error_cov": {"y": "v"}}, {"error_cov": {"y": {"a": 0.01, "b": 2.0}}, "error_by": "kind"}],
)
def test_predict_does_not_silently_drop_the_responses_error(options):
    rng, kind = np.random.default_rng(0), np.arange(600) % 2
    z, v = rng.normal(size=600), np.array([0.01, 2.0])[kind]
    data = pd.DataFrame({"z": z, "v": v, "kind": np.array(["a", "b"])[kind]})
    data["y"] = rng.normal(z, np.sqrt(0.25 + v))
    result = rough_fit(mlfa.measurement_error("y ~ z", data, **options), draws=400)
    with pytest.warns(mlfa.DataWarning, match="'y' is predicted with.* measurement error"):
        mlfa.predict(result, data[["z"]].head(2), **QUIET)
    actual = mlfa.predict(result, data.drop(columns="y").head(2), **QUIET)
    assert actual["y_sd"].tolist() == pytest.approx([0.51, 1.5], abs=0.08)


def test_new_rows_must_keep_the_fitted_nesting():
    rng, (school, room) = np.random.default_rng(0), np.arange(360) // [[12], [4]]
    e = school % 2
    w = 2 * e + rng.normal(size=90)[room]
    data = pd.DataFrame({"s": school, "c": room, "e": e, "w": w, "y": rng.normal(w + e)})
    result = rough_fit(
        mlfa.measurement_error(
            "y ~ w + e + (1 | c) + (1 | s)",
            data,
            error_cov={"w": 0.3},
            misclassification={"e": BINARY},
        )
    )
    moved = data.copy()
    moved.loc[3, "s"] = 2  # One pupil of class 0, in a school with the same e.
    with pytest.raises(mlfa.DataError, match="each 'c' lies in one 's'"):
        mlfa.factor_scores(result, level="c", data=moved, **QUIET)


def test_a_huge_log_odds_does_not_raise_the_density():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"c": np.arange(60) % 2, "y": rng.normal(size=60)})
    graph = mlfa.measurement_error("y ~ c", data, misclassification={"c": BINARY})
    model = blueprint_of(graph).formulation
    layout = blueprint_of(graph).target.layout
    near, far = (
        layout.log_joint(values_of(model, {"logit(c[1]) ~1": odds}), np.zeros(0))[0]
        for odds in (50.0, 2000.0)
    )
    assert far <= near + 1e-6


def test_new_rows_meet_the_limit_on_sampled_values():
    rng, names = np.random.default_rng(0), list("abcd")
    data = pd.DataFrame(rng.normal(size=(120, 5)), columns=[*names, "y"])
    for k, name in enumerate(names):
        data.loc[k, name] = np.nan
    formula = "y ~ " + " + ".join(f"{x} + I({x}^2)" for x in names)
    result = rough_fit(mlfa.measurement_error(formula, data))
    with pytest.raises(mlfa.UnsupportedError, match="At most 3"):
        mlfa.impute(result, 1, data=data.head(2).assign(**dict.fromkeys(names, np.nan)), **QUIET)


def test_the_explicit_gradient_is_finite_with_exact_rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60, 3)), columns=["x", "t", "y"])
    data["v"] = np.array([0.0, 0.1])[np.arange(60) % 2]
    graph = mlfa.measurement_error(
        "y ~ x + t",
        data,
        reliability={"x": "beta(80, 20)"},
        error_cov={"t": "v"},
        error_corr=0.3,
        marginalize=False,
    )
    with pytensor.config.change_flags(mode=PYTHON_MODE):
        start = graph.initial_point()
    gradients = compiled(graph, pytensor.grad(log_density(graph), graph.value_vars))(start)
    assert all(np.isfinite(gradient).all() for gradient in gradients)
