"""Units, signs and variances at 0: posteriors whose shape makes samplers fail."""

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from pymlfa.numerics.whitening import whitening
from tests.fitting import estimates, fit
from tests.helpers import (
    THREE_FACTORS,
    TWO_LEVELS,
    assert_recovers,
    assert_same_posterior,
    ignoring,
    long_except,
)


def one_factor(loadings, rows=400, between=0.0, clusters=30, seed=0):
    rng = np.random.default_rng(seed)
    school = np.arange(rows) % clusters
    scores = rng.normal(size=(rows, 1)) * loadings + 0.6 * rng.normal(size=(rows, len(loadings)))
    scores += between * rng.normal(size=(clusters, 1))[school]
    return pd.DataFrame(scores).rename(columns=lambda k: f"y{k + 1}").assign(school=school)


def without_intercepts(table):
    return table[table["op"] != "~1"]


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"std_lv": True}, marks=pytest.mark.long),
        {"group": "sex", "group_equal": ["loadings", "intercepts"]},
    ],
)
def test_units_and_origins_change_nothing_but_units(pupils, options):
    syntax = THREE_FACTORS + "textual ~ visual + ageyr; speed ~ x4"
    moved = pupils.assign(
        x1=pupils["x1"] * 1e-3,
        x2=pupils["x2"] * 1e5,
        x4=pupils["x4"] + 1e6,
        x8=pupils["x8"] * 1e5 - 1e9,
        ageyr=pupils["ageyr"] * 100 + 2e5,
    )
    if "group" in options:
        syntax = THREE_FACTORS + "textual ~ visual + ageyr"
    tables = (estimates(mlfa.sem(syntax, x, **options), standardized=True) for x in (pupils, moved))
    assert_same_posterior(*map(without_intercepts, tables))


def test_units_and_origins_in_two_levels(schools):
    syntax = "level: 1\nf =~ y1 + y2 + y3; f ~ girl + y4\nlevel: 2\nb =~ y1 + y2 + y3; b ~ y4"
    moved = schools.assign(
        y1=schools["y1"] * 1e-3,
        y2=schools["y2"] * 1e5,
        y3=schools["y3"] + 1e7,
        y4=schools["y4"] - 1e4,
        girl=schools["girl"] + 2000,
    )
    tables = (
        estimates(mlfa.sem(syntax, x, cluster="school"), standardized=True)
        for x in (schools, moved)
    )
    assert_same_posterior(*map(without_intercepts, tables))


def test_growth_far_from_zero():
    syntax = "i =~ 1*t1 + 1*t2 + 1*t3 + 1*t4; s =~ 0*t1 + 0.01*t2 + 0.02*t3 + 0.03*t4"
    data = mlfa.datasets.simulate_growth(missing=0.1, random_seed=0) + 1e5
    truth = {"i ~1": 1e5 + 10, "s ~1": 100, "i ~~ i": 1, "s ~~ s": 2500, "i ~~ s": 15}
    assert_recovers(estimates(mlfa.growth(syntax, data)), truth | {"t2 ~~ t2": 0.49})


def test_the_standardised_solution_does_not_depend_on_the_scaling(pupils):
    syntax = THREE_FACTORS + "general =~ visual + textual + speed"
    with_marker = estimates(mlfa.cfa(syntax, pupils), standardized=True)
    with pytest.warns(mlfa.ModelWarning, match="'general =~ visual' have very long tails"):
        with_unit_variance = estimates(mlfa.cfa(syntax, pupils, std_lv=True), standardized=True)
    assert_same_posterior(with_marker, with_unit_variance)


@pytest.mark.parametrize(
    ("syntax", "std_lv", "loadings", "expected"),
    [
        ("f =~ y1 + y2 + y3 + y4", False, [0.8, -0.8, 0.8, 0.8], [-1, 1, 1]),
        ("f =~ y1 + y2 + y3 + y4", False, [-0.8, 0.8, 0.8, 0.8], [-1, -1, -1]),
        ("f =~ y1 + y2 + y3 + y4", True, [-0.8, 0.8, 0.8, 0.8], [-0.8, -0.8, -0.8]),
        ("f =~ -1*y1 + y2 + y3 + y4", False, [-0.8, 0.8, 0.8, 0.8], [1, 1, 1]),
        ("f =~ -1*y1 + y2 + y3 + y4", False, [0.8, 0.8, 0.8, 0.8], [-1, -1, -1]),
        ("f =~ y1 + upper(0)*y2 + y3 + y4", True, [0.8, 0.8, 0.8, 0.8], [-0.8, -0.8, -0.8]),
        ("f =~ lower(0)*y1 + y2 + y3 + y4", True, [0.25, -0.8, 0.8, 0.8], [-0.8, 0.8, 0.8]),
        ("f =~ y1 + y2 + y3 + y4", False, [0.25, 0.8, 0.8, -0.8], [3.2, 3.2, -3.2]),
    ],
)
def test_signs(syntax, std_lv, loadings, expected):
    table = estimates(mlfa.cfa(syntax, one_factor(loadings), std_lv=std_lv))
    assert_recovers(table, dict(zip(["f =~ y2", "f =~ y3", "f =~ y4"], expected, strict=True)))
    assert (table["lower"][1:4] * table["upper"][1:4] > 0).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_marker_near_zero_is_flagged_and_spares_the_standardised_solution(seed):
    data = one_factor([0.0, 0.8, 0.8, 0.8], seed=seed)
    with pytest.warns(mlfa.ModelWarning, match="marker 'f =~ y1' is too weak"):
        result = fit(mlfa.cfa("f =~ y1 + y2 + y3 + y4", data))
    table = mlfa.summary(result, standardized=True)[1:4]
    assert (abs(table["mean"] - 0.8) < 4 * table["sd"]).all()
    assert (table["sd"] < 0.05).all()


def test_a_flip_reaches_every_row_of_the_factor(pupils):
    syntax = THREE_FACTORS + "g =~ visual + textual + speed; g ~ 0; visual ~ ageyr; speed ~~ agemo"
    model = mlfa.sem(
        syntax,
        pupils,
        std_lv=True,
        group="sex",
        group_equal=["loadings", "intercepts"],
        priors={"loadings": "normal(0, 2)"},
    )
    target = blueprint_of(model).target
    parameterization, density = target.parameterization, target.density()
    flips = parameterization.working_flips
    assert flips.members.sum(axis=1).tolist() == [2, 2, 2, 2]
    x = target.start + 0.1 * np.sin(np.arange(len(target.start)) + 1)
    rows = [unknown.row for unknown in parameterization.unknowns]
    for member in flips.members:
        flipped = (
            x * flips.scaling.apply(np.ones(len(parameterization.start)), 1 - 2 * member)[rows]
        )
        assert density(flipped)[0] == pytest.approx(density(x)[0], abs=1e-8)
        for name, value in target.variables(x, x).items():
            np.testing.assert_allclose(target.variables(flipped, x)[name], value, atol=1e-9)


def test_a_specific_factor_with_mixed_signs():
    rng = np.random.default_rng(1)  # Seed 0 draws the general factor.
    specific = np.array([0.5, -0.5, 0.5, -0.5, 0, 0, 0])
    data = one_factor([0.8] * 7, rows=1000).iloc[:, :7] + rng.normal(size=(1000, 1)) * specific
    syntax = "g =~ y1 + y2 + y3 + y4 + y5 + y6 + y7; s =~ y1 + y2 + y3 + y4; g ~~ 0*s"
    table = estimates(mlfa.cfa(syntax, data, std_lv=True))
    assert_recovers(table, {f"s =~ y{k + 1}": specific[k] for k in range(4)})
    assert table.loc["s =~ y1", "lower"] > 0


@pytest.mark.parametrize("seed", long_except(range(3), 0))
@pytest.mark.parametrize(
    ("between", "syntax"),
    [
        (0.0, TWO_LEVELS),
        (0.5, TWO_LEVELS),
        (0.5, TWO_LEVELS + "y1 ~~ 0*y1; y2 ~~ 0*y2; y3 ~~ 0*y3"),
        (0.0, "level: 1\nfw =~ y1 + y2 + y3\nlevel: 2\ny1 ~~ y1; y2 ~~ y2; y3 ~~ 0*y3"),
        (0.0, "level: 1\nfw =~ y1 + y2 + y3\nlevel: 2\ny2 ~~ y2"),
    ],
)
def test_between_variances_at_zero_with_30_clusters(between, syntax, seed):
    model = mlfa.sem(syntax, one_factor([0.8] * 3, 300, between, seed=seed), cluster="school")
    with ignoring(mlfa.ModelWarning):
        table = estimates(model)
    assert table.loc["y2 ~~ y2 @school", "median"] < 0.1


def test_one_variable_at_each_level_is_a_random_intercept(schools):
    model = mlfa.sem("level: 1\ny1 ~ 1\nlevel: 2\ny1 ~ 1", schools, cluster="school")
    table = estimates(model, draws=2000)
    by_school = schools.groupby("school")["y1"]
    within = by_school.var().mean()
    anova = {"y1 ~~ y1": within, "y1 ~~ y1 @school": by_school.mean().var() - within / 10}
    rows = table.loc[list(anova)]
    assert (abs(rows["median"] - pd.Series(anova)) < 0.25 * rows["sd"]).all()


def test_latent_cluster_means_remove_the_bias_of_observed_ones():
    rng = np.random.default_rng(0)
    school = np.arange(4000) // 4
    x_between, x_within, c = (
        0.5 * rng.normal(size=1000),
        rng.normal(size=4000),
        rng.normal(9, 1, 4000),
    )
    x_within += 0.5 * (c - 9)
    y = 2 * x_between[school] - x_within + 0.3 * c + rng.normal(size=4000)
    data = pd.DataFrame({"y": y + 0.3 * rng.normal(size=1000)[school], "school": school, "c": c})
    data["x"] = 5 + x_between[school] + x_within
    table = estimates(mlfa.sem("level: 1\ny ~ x + c\nlevel: 2\ny ~ x", data, cluster="school"))
    truth = {"y ~ x": -1, "y ~ c": 0.3, "y ~ x @school": 2, "x ~1 @school": 5, "y ~1 @school": -10}
    assert_recovers(table, truth)
    assert table.loc["y ~ x @school", "sd"] < 0.5


@pytest.mark.parametrize(
    "lines",
    [
        "visual ~~ 0.8*textual + 0.8*speed",
        "visual ~~ p*textual + q*speed; p > 0.75; q > 0.75",
        'visual ~~ prior("uniform(0.8, 0.95)")*textual + prior("uniform(0.8, 0.95)")*speed',
        "visual ~~ start(-0.7)*r*textual + r*speed; textual ~~ r*speed",
        "x1 ~~ a*x1 + 0.8*x2; a < 0.2",
        "x1 ~~ 500*x2",
        "x1 ~~ start(0)*x1 + 0.3*x2",
    ],
)
def test_constrained_covariances_start_at_a_valid_point(pupils, lines):
    with ignoring():
        target = blueprint_of(mlfa.cfa(THREE_FACTORS + lines, pupils, std_lv=True)).target
    assert np.isfinite(target.density()(target.start)[0])
    assert target.parameterization.start.max() < (5000 if "500" in lines else 20)


def test_bounds_that_leave_no_covariance_matrix_are_refused(pupils):
    lines = "visual ~~ p*textual + q*speed; textual ~~ r*speed; p > 0.8; q > 0.8; r < 0"
    with pytest.raises(mlfa.ModelError, match=r"'visual ~~ textual'.*no positive definite"):
        mlfa.cfa(THREE_FACTORS + lines, pupils, std_lv=True)


def test_a_direction_without_curvature_keeps_its_natural_size():
    """Scaled up without limit, it would force a tiny step size on the other parameters."""

    def normal_and_double_exponential(x):
        return -2 * x[0] ** 2 - abs(x[1]), np.array([-4 * x[0], -np.sign(x[1])])

    root = whitening(normal_and_double_exponential, np.array([0.0, 0.01]))
    np.testing.assert_allclose(root, np.diag([0.5, 1.0]), atol=1e-9)
