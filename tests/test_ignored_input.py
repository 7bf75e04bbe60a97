"""Input that would have no effect either takes effect, or is named in a warning."""

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from pymlfa.errors import collecting
from pymlfa.factories.measurement.replicate_scales import check_replicate_scales
from pymlfa.results.posterior import Posterior
from tests.families import FAMILIES, fit_of
from tests.fitting import SEED, estimates, thinned
from tests.helpers import assert_recovers
from tests.test_lavaan_options import TWO, build

GROUPS = {"group": "school", "group_equal": "loadings"}


@pytest.mark.parametrize(
    "function", [mlfa.predict, mlfa.factor_scores, mlfa.plausible_values, mlfa.impute]
)
def test_a_column_named_after_a_factor_is_not_dropped_in_silence(function):
    rows = FAMILIES["groups"].data().head(20).assign(f=3.0)
    number = {} if function in (mlfa.predict, mlfa.factor_scores) else {"m": 2}
    with collecting() as warnings:
        function(thinned(fit_of("groups"), 20), data=rows, progressbar=False, **number)
    assert any("The column 'f' of data is not used" in str(x) for x in warnings)


@pytest.mark.parametrize(
    ("name", "latent"),
    [("multilevel_factor", "b"), ("idfa", "factor_mean"), ("measurement_error", "maths_true")],
)
def test_every_kind_of_latent_variable_counts(name, latent):
    posterior, rows = Posterior.of(fit_of(name)), FAMILIES[name].data()
    posterior.on(rows.assign(unrelated=1.0))
    with pytest.warns(mlfa.DataWarning, match=f"'{latent}' of data is not used"):
        posterior.on(rows.assign(**{latent: 1.0}))


@pytest.mark.parametrize(
    ("syntax", "options", "words"),
    [
        (TWO, {"group_partial": "x2 ~ 1"}, "'intercepts', which group_equal does not list"),
        (TWO, {"group_equal": (), "group_partial": "f =~ x1"}, "'loadings', which group_equal"),
        (TWO + "; f =~ 1*x1", {"group_partial": "f =~ x1"}, "write c(1, NA)* before it"),
        (TWO + "; f =~ c(a, a)*x2", {"group_partial": "f =~ x2"}, "Its label 'a' keeps it equal"),
        (TWO + "; f =~ c(a, a)*x1", {"group_partial": "f =~ x1"}, "Its label 'a' keeps it equal"),
        (TWO, {"group_partial": ["f=~x1", "f=~x2", "f=~x3"]}, "no loading of 'f' is left equal"),
        (TWO, {"group_equal": "all", "group_partial": "f ~ 1"}, "write c(0, NA)* before it"),
        (f"group: 1; {TWO}; group: 2; {TWO}", {"group_partial": "f=~x1"}, "NA* before it in their"),
        (TWO, {"group_equal": ["loadings", "thresholds"]}, "only if ordered= names them"),
        ("C <~ x1 + x2; x4 + x5 ~ C", {}, "'loadings' in group_equal has no effect"),
        ("b ~ u1", {"group_equal": (), "ordered": ["b", "u1"]}, "ordered has no effect on 'u1'"),
    ],
)
def test_an_idle_option_of_sem_is_named(syntax, options, words):
    assert words in build(syntax, **GROUPS | options)[1]


@pytest.mark.parametrize(
    ("syntax", "options", "freed"),
    [
        (TWO, {"group_partial": "f =~ x1"}, "f =~ x1"),
        (TWO, {"group_partial": "f =~ x1", "std_lv": True}, "f =~ x1"),
        (TWO + "; f =~ c(1, NA)*x1", {"group_partial": "f =~ x1"}, "f =~ x1"),
        (TWO + "; f =~ c(a, d)*x2", {"group_partial": "f =~ x2"}, "f =~ x2"),
        (TWO + "; f ~ c(0, NA)*1", {"group_equal": "all", "group_partial": "f ~ 1"}, "f ~1"),
        (f"group: 1; {TWO}; group: 2; {TWO}; f =~ NA*x1", {"group_partial": "f=~x1"}, "f =~ x1"),
        (TWO, {"group_equal": ["loadings", "residual.covariances"]}, "f ~~ f"),
    ],
)
def test_an_exemption_that_takes_effect_is_silent(syntax, options, freed):
    table, warnings = build(syntax, **GROUPS | options)
    assert table.loc[f"{freed} [Grant-White]", ["free", "equals"]].tolist() == [True, ""]
    assert not warnings


def test_an_exempt_marker_is_freed_at_each_level(schools):
    table = mlfa.parameters(
        mlfa.sem(
            "level: 1; f =~ y1 + y2 + y3; level: 2; f =~ y1 + y2 + y3",
            schools.assign(half=schools["school"] % 2),
            cluster="school",
            group="half",
            group_equal=["loadings", "intercepts"],
            group_partial=["f =~ y1", "y2 ~ 1"],
        )
    )
    assert table.query("op == '=~' and rhs == 'y1'")["free"].tolist() == [False, False, True, True]


@pytest.mark.long
def test_an_exempt_marker_recovers_its_loading():
    data = mlfa.simulate(
        "f =~ c(1, 0.4)*y1 + c(0.8, 0.8)*y2 + c(1.2, 1.2)*y3 + c(1, 1)*y4",
        500,
        group={"arm": ["a", "b"]},
        random_seed=SEED,
    )
    options = {"group": "arm", "group_equal": "loadings", "group_partial": "f =~ y1"}
    table = estimates(mlfa.cfa("f =~ y1 + y2 + y3 + y4", data, **options))
    assert_recovers(table, {"f =~ y1 [b]": 0.4, "f =~ y2 [b]": 0.8, "f ~~ f [b]": 1}, null=1)


COUNTS = mlfa.datasets.simulate_crossed_counts(random_seed=0)
TRIPLE = {"f": ["y1", "y2", "y3"]}
PRIOR = "normal(0, 0.1)"


@pytest.mark.parametrize(
    ("options", "argument"),
    [
        ({"saturated": True, "hierarchical": True}, "hierarchical=True"),
        ({"saturated": True, "correlated": False}, "correlated=False"),
        ({"saturated": True, "cross_loadings": PRIOR}, "cross_loadings"),
        ({"cross_loadings": PRIOR}, "cross_loadings"),
        ({"cluster_effects": "free"}, "cluster_effects='free'"),
        ({"hierarchical": True, "priors": {"loadings": "normal(1, 1)"}}, "hierarchical=True"),
    ],
)
def test_an_idle_option_of_poisson_cfa_is_named(options, argument):
    with collecting() as warnings:
        mlfa.poisson_cfa(COUNTS, factors=TRIPLE, **options)
    assert str(warnings[0]).startswith(f"{argument} has no effect")


def test_idle_cross_loadings_of_multilevel_factor_are_named(schools):
    with pytest.warns(mlfa.ModelWarning, match="cross_loadings has no effect"):
        mlfa.multilevel_factor(schools, cluster="school", within=TRIPLE, cross_loadings=PRIOR)


def test_nesting_without_clusters_is_named():
    with pytest.warns(mlfa.ModelWarning, match="nested=True has no effect"):
        mlfa.simulate("y ~ 1*x", 10, nested=True)


def replicated(rows, scale=1.0):
    """Simulate y and two replicates of its predictor. In the first's units the slope is 0.7."""
    true, *errors = np.random.default_rng(SEED).normal(size=(5, rows))
    first, second = true + 0.5 * errors[0], scale * (true + 0.5 * errors[1]) + 3
    return pd.DataFrame({"y": 0.7 * true + errors[2], "x1": first, "x2": second, "z": errors[3]})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"drift": False}, "drift=False has no effect"),
        ({"true_values": "independent"}, "true_values='independent' has no effect"),
        (
            {"reliability": {"x1": 0.8, "z": 1}, "error_cov": {("x1", "z"): 0.1}},
            "'z' is stated to have no error",
        ),
    ],
)
def test_an_idle_option_of_measurement_error_is_named(options, words):
    with pytest.warns(mlfa.ModelWarning, match=words):
        mlfa.measurement_error("y ~ x1 + z", replicated(100), **options)


@pytest.mark.parametrize(
    ("formula", "scale", "words"),
    [
        ("y ~ x", 0.3, r"'x2' has 0\.[23]\d* times"),
        ("x ~ z", 2.54, r"'x2' has 2\.\d* times"),
        ("y ~ x", -1, "correlates negatively"),
    ],
)
def test_replicates_on_different_scales_are_named(formula, scale, words):
    data, replicates = replicated(500, scale), {"x": ["x1", "x2"]}
    with pytest.warns(mlfa.DataWarning, match=words):
        mlfa.measurement_error(formula, data, replicates=replicates)
    mlfa.measurement_error(formula, data.assign(x2=data["x2"] / scale), replicates=replicates)


def test_a_larger_error_does_not_hide_a_smaller_scale():
    data = replicated(2000, 0.4)
    data["x2"] += np.sqrt(data["x1"].var() - data["x2"].var()) * data["z"]
    with pytest.warns(mlfa.DataWarning, match=r"'x2' covaries with the response 0\.\d+ times"):
        mlfa.measurement_error("y ~ x", data, replicates={"x": ["x1", "x2"]})


def test_other_units_show_even_where_only_high_values_are_measured_again():
    data = replicated(2000, 2.54)
    data["x2"] = data["x2"].where(data["x1"] > 0)
    with pytest.warns(mlfa.DataWarning, match=r"'x2' has 2\.\d+ times"):
        mlfa.measurement_error("y ~ x", data, replicates={"x": ["x1", "x2"]})


def test_the_replicates_of_clusters_count_once_each():
    """Counted by row, the chance difference of ten clusters would look certain."""
    clusters = replicated(10, 2.0)
    data = clusters.loc[clusters.index.repeat(30)].reset_index(names="school")
    data["y"] += np.random.default_rng(SEED).normal(size=len(data))
    with collecting() as warnings:
        mlfa.measurement_error("y ~ x + (1 | school)", data, replicates={"x": ["x1", "x2"]})
    assert not any("one scale" in str(x) for x in warnings)


@pytest.mark.parametrize(
    "design",
    ["normal", "long tails", "rounded", "selected", "selected, long tails", "nearly equal"],
)
def test_parallel_replicates_are_silent_at_any_size(design):
    rng = np.random.default_rng(SEED)
    for rows in (2, 5, 18, 40, 200, 1000, 20_000):
        errors = rng.standard_t(3 if "long tails" in design else 1e6, (2, rows))
        true = rng.normal(size=rows)
        first, second = true + 0.5 * errors
        if design == "rounded":
            first, second = np.round([first, second])
        if "selected" in design:
            second[first < 0.5] = np.nan
        scale = 1.01 if design == "nearly equal" else 1.0
        check_replicate_scales("x", {"x1": first, "x2": scale * second + 1}, np.exp(true))


@pytest.mark.long
def test_sem_mends_replicates_on_different_scales():
    table = estimates(mlfa.sem("x =~ x1 + x2; y ~ x", replicated(2000, 0.3)))
    assert_recovers(table, {"y ~ x": 0.7, "x =~ x2": 0.3})
