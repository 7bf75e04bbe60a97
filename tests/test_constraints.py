"""Nonlinear and order constraints, against formulas written out here and unconstrained fits."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from tests.fitting import estimates, fit, reloaded, rough_fit
from tests.graphs import compiled, log_density, pymc_point
from tests.helpers import assert_recovers, assert_within_chance, ignoring

BASE = "f =~ x1 + a*x2 + b*x3 + c*x4 + x5; x1 ~~ v1*x1 + k*x2; x2 ~~ v2*x2; x3 ~~ m*x4"
FORMULAS = {
    "a == b*c": ("a", lambda p: p.b * p.c),
    "b/c == a": ("a", lambda p: p.b / p.c),
    "a == -b^3 + 2^c + b^-2 + b^c": ("a", lambda p: -(p.b**3) + 2**p.c + p.b**-2 + p.b**p.c),
    "a == exp(b) - log(c) + sqrt(b)": ("a", lambda p: np.exp(p.b) - np.log(p.c) + p.b**0.5),
    "a == tanh(b) + atanh(c/9)": ("a", lambda p: np.tanh(p.b) + np.arctanh(p.c / 9)),
    "a == plogis(b) + qlogis(c/9)": ("a", lambda p: special.expit(p.b) + special.logit(p.c / 9)),
    "a == max(b, c) - 2*min(b, c, 9)": ("a", lambda p: max(p.b, p.c) - 2 * min(p.b, p.c)),
    "a == abs(b - 3) + sum(b, c)": ("a", lambda p: abs(p.b - 3) + p.b + p.c),
    "d := b*c; a == d + d^2": ("a", lambda p: p.b * p.c + (p.b * p.c) ** 2),
    "a == b*c; b == c^2": ("a", lambda p: p.c**3),
    # A variance that a free covariance needs, and a path that needs a free covariance.
    "v1 == v2^2; a == 1 + k/v1": ("a", lambda p: 1 + p.k / p.v2**2),
    "v1 == 2*v2": ("v1", lambda p: 2 * p.v2),
    "v1 + 2*v2 == 4": ("v1", lambda p: 4 - 2 * p.v2),
    "new(r); k == r*v1; m == r^2": ("k", lambda p: p.r * p.v1),
}


def near_start(model):
    target = blueprint_of(model).target
    return target, target.start + np.random.default_rng(0).normal(0, 0.03, target.count)


@pytest.mark.parametrize("text", FORMULAS)
def test_the_kernel_computes_the_formula_and_its_gradient(text, pupils):
    model = mlfa.cfa([BASE, text], pupils)
    target, x = near_start(model)
    rows = mlfa.parameters(model).query("op != ':='")
    values = pd.Series(target.parameterization.report(*[target.values(x)] * 2), rows["label"])
    name, formula = FORMULAS[text]
    assert values[name] == pytest.approx(formula(values))
    density = target.density()
    steps = 1e-6 * np.eye(len(x))
    differences = [(density(x + step)[0] - density(x - step)[0]) / 2e-6 for step in steps]
    assert np.isfinite(differences).all()
    np.testing.assert_allclose(density(x)[1], differences, rtol=1e-5, atol=1e-3)


def test_the_graph_has_the_kernels_density(pupils):
    model = mlfa.cfa([BASE, "new(r); v1 == v2^2; a == r + k/v1; b > c; m == r^2/9"], pupils)
    (target, x), logp = near_start(model), compiled(model, log_density(model, jacobian=False))
    gaps, constrain = [], target.parameters.constrain
    for point in (x, x + 0.02):
        slopes = (constrain(point + 1e-6)[0] - constrain(point - 1e-6)[0]) / 2e-6
        of_kernel = target.density()(point)[0] - np.log(abs(slopes)).sum()
        gaps.append(of_kernel - logp(pymc_point(model, target.variables(point, point))))
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-5)


@pytest.mark.parametrize("order", ["a > b", "b < a", "a - b > 0", "2*b <= 2*a"])
def test_an_order_truncates_the_unconstrained_posterior(order, pupils):
    text = "x4 ~ a*x2 + b*x3"
    free = fit(mlfa.sem(text, pupils), draws=3000)["posterior"]["regressions"].values
    kept = free[free[..., 0] > free[..., 1]]
    assert 0.1 < len(kept) / free[..., 0].size < 0.6
    ours = estimates(mlfa.sem([text, order], pupils)).iloc[:2]
    error = ours["sd"] * np.sqrt(1 / ours["ess_bulk"] + 2 / len(kept))
    assert_within_chance((ours["mean"] - kept.mean(axis=0)) / error)


def test_every_draw_keeps_chains_and_trees_of_orders(pupils, tmp_path):
    model = mlfa.cfa([BASE, "a > b; b > c; v1 > v2; v2 < 2*a*b; c > 0.1"], pupils)
    result = reloaded(rough_fit(model), tmp_path)
    for order in ("a > b", "b > c", "v1 > v2", "v2 < 2*a*b", "c > 0.1"):
        assert mlfa.hypothesis(result, order)["probability"].item() == 1
    assert mlfa.parameters(result).loc["f =~ x2", "equals"] == "b + `a - b ~new`"


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_an_auxiliary_parameter_follows_the_datas_units(scale, pupils):
    model = mlfa.sem("x1 ~~ v*x1; new(s); v == s^2; s > 0", pupils[["x1"]] * scale)
    assert estimates(model).loc["s ~new", "mean"] == pytest.approx(1.17 * scale, rel=0.02)


AUTOREGRESSIVE = """
f =~ 1*t1 + 1*t2 + 1*t3 + 1*t4
t1 ~~ v*t1 + p1*t2 + p2*t3 + p3*t4; t2 ~~ v*t2 + p1*t3 + p2*t4; t3 ~~ v*t3 + p1*t4; t4 ~~ v*t4
new(r); p1 == v*r; p2 == v*r^2; p3 == v*r^3
"""


def test_simulated_data_follow_the_constraints_and_are_recovered():
    data = mlfa.simulate(AUTOREGRESSIVE, 4000, values={"v": 2, "r": -0.5}, random_seed=0)
    lags = abs(np.subtract.outer(range(4), range(4)))
    np.testing.assert_allclose(data.cov(), 1 + 2 * (-0.5) ** lags, atol=0.25)
    assert_recovers(estimates(mlfa.sem(AUTOREGRESSIVE, data)), {"r ~new": -0.5, "t1 ~~ t1": 2})


def test_ordered_values_can_be_simulated_only_in_their_order():
    text, values = "y ~ a*x1 + b*x2 + c*x3; a > b; b > c", {"a": 3, "b": 2, "c": -1}
    data = mlfa.simulate(text, 2000, values=values, random_seed=0)
    slopes = np.linalg.lstsq(data[["x1", "x2", "x3"]], data["y"])[0]
    np.testing.assert_allclose(slopes, [3, 2, -1], atol=0.1)
    with pytest.raises(mlfa.ModelError, match="'y ~ x1' cannot be 1"):
        mlfa.simulate(text, 20, values=values | {"a": 1})


def test_auxiliary_parameters_that_cannot_be_told_apart_are_named(pupils):
    with pytest.warns(mlfa.IdentificationWarning, match="tell apart 'p ~new', 'q ~new'"):
        mlfa.sem("x1 ~ a*x2; new(p, q); a == p*q", pupils)


def test_a_variance_that_a_constraint_makes_negative_has_no_density(pupils):
    model = mlfa.sem("x1 ~ b*x2; x1 ~~ v*x1; v == 1 - b^2", pupils, family="student_t")
    target = blueprint_of(model).target.prepared(True)
    x = target.start.copy()
    assert np.isfinite(target.density()(x)[0])
    x[0] = 5.0
    assert target.density()(x)[0] == -np.inf


def test_the_modification_index_of_a_constraint_is_about_its_wald_test(pupils):
    text = "x4 ~ a*x5 + b*x6"
    gap = estimates(mlfa.sem([text, "d := b - a^2"], pupils)).loc["d"]
    with ignoring():
        indices = mlfa.modification_indices(fit(mlfa.sem([text, "b == a^2"], pupils)))
    wald = (gap["mean"] / gap["sd"]) ** 2
    assert wald > 4
    assert indices.loc["x4 ~ x6", "mi"] == pytest.approx(wald, rel=0.4)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a*b == c^2", "cannot be solved"),
        ("a == a*b", "cannot be solved"),
        ("a == b^2; b == a^2", "cannot be solved"),
        ("a > b; a > 0; b < 9", "cannot be solved"),
        ("a == pnorm(b)", "cannot use pnorm"),
        ("a == r*b", r"declare one .* with new\(r\)"),
        ("new(r)", "No constraint uses 'r'"),
        ("new(a)", "is a label already"),
        ("new(2)", "takes names"),
        ("v1 == m^2 + 1", "has a free covariance"),
        ("new(r); v1 == -r^2", "starting values"),
    ],
)
def test_what_cannot_be_imposed_is_refused(text, words, pupils):
    with pytest.raises(mlfa.Error, match=words):
        mlfa.cfa([BASE, text], pupils)


def test_a_constraint_without_a_value_at_ordinary_points_needs_a_start():
    data, text = mlfa.datasets.holzinger_swineford(), "x4 ~ a*x1 + {}b*x6; a == log(b - 0.6) + 2"
    with pytest.raises(mlfa.ModelError, match="no finite value"):
        mlfa.sem(text.format(""), data)
    fit = mlfa.sample(mlfa.sem(text.format("start(0.8)*"), data), random_seed=1, progressbar=False)
    slopes = fit["posterior"]["regressions"]
    a, b = (slopes.sel(regression=name) for name in ("x4 ~ x1", "x4 ~ x6"))
    np.testing.assert_allclose(a, np.log(b - 0.6) + 2)
