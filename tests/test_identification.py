"""The identification warning names exactly the parameters that the data cannot tell apart."""

import re

import numpy as np
import pytest

import pymlfa as mlfa
from tests.helpers import THREE_FACTORS, TWO_LEVELS


def named(syntax, data, **options):
    """Return the parameters that the identification warning of this model names."""
    with pytest.warns(mlfa.IdentificationWarning) as caught:
        mlfa.sem(syntax, data, **options)
    return set(re.findall(r"'([^']+)'", str(caught[0].message)))


@pytest.mark.parametrize(
    ("syntax", "expected"),
    [
        ("f =~ x1 + x2", {"f =~ x2", "f ~~ f", "x1 ~~ x1", "x2 ~~ x2"}),
        ("f =~ NA*x1 + x2 + x3", {"f =~ x1", "f =~ x2", "f =~ x3", "f ~~ f"}),
        ("f =~ x1 + x2 + x3; f ~ 1", {"f ~1", "x1 ~1", "x2 ~1", "x3 ~1"}),
        ("f =~ x1; x1 ~~ x1; g =~ x4 + x5 + x6", {"x1 ~~ x1", "f ~~ f"}),
        ("x1 ~ x2; x2 ~ x1", {"x1 ~ x2", "x2 ~ x1", "x1 ~~ x1", "x2 ~~ x2", "x1 ~1", "x2 ~1"}),
        ("x1 ~ x2 + x3 + both + x4", {"x1 ~ x2", "x1 ~ x3", "x1 ~ both"}),
        ("x1 ~~ odd + even; odd ~~ even", {"odd ~~ even"}),
    ],
)
def test_the_warning_names_exactly_the_parameters_at_fault(syntax, expected, pupils):
    pupils["both"] = pupils["x2"] + pupils["x3"]
    pupils["odd"] = pupils["x5"].where(pupils.index % 2 == 1)
    pupils["even"] = pupils["x6"].where(pupils.index % 2 == 0)
    assert named(syntax, pupils) == expected


def test_each_level_is_checked(schools):
    unidentified = named(
        "level: 1\nf =~ y1 + y2 + y3\nlevel: 2\nb =~ y1 + y2; y3 ~ 1", schools, cluster="school"
    )
    assert unidentified == {f"{x} @school" for x in ("b =~ y2", "b ~~ b", "y1 ~~ y1", "y2 ~~ y2")}


def test_a_predictor_that_is_constant_in_a_group(pupils):
    assert named("x1 ~ sex", pupils, group="sex") >= {"x1 ~ sex [1]", "x1 ~1 [1]"}


def test_a_one_item_factor_in_the_named_factory(schools):
    with pytest.warns(mlfa.IdentificationWarning, match="'g =~ y4', 'y4 ~~ y4', 'f ~~ g'"):
        mlfa.multilevel_factor(
            schools, cluster="school", within={"f": ["y1", "y2", "y3"], "g": "y4"}
        )


@pytest.mark.parametrize(
    "syntax",
    [
        "f =~ x1 + x2; g =~ x4 + x5",
        "f =~ a*x1 + a*x2",
        "x1 ~ x2 + x4; x2 ~ x1 + x5; x1 ~~ x2",
        "x1 ~ year + x2",
        'f =~ x1 + prior("normal(1, 0.1)")*x2',
        "; ".join(f"x{k + 1} ~ x{k}" for k in range(1, 9)),
    ],
)
def test_identified_models_do_not_warn(syntax, pupils, recwarn):
    mlfa.sem(syntax, pupils.assign(year=pupils["ageyr"] + 1e7, x4=pupils["x4"] * 1e-6))
    assert not recwarn.list


@pytest.mark.parametrize(("sd", "identified"), [(0.1, True), (10, False)])
def test_only_a_small_variance_prior_identifies_cross_loadings(pupils, recwarn, sd, identified):
    cross = "\n".join(
        f'{factor} =~ prior("normal(0, {sd})")*x{k + 1}'
        for position, factor in enumerate(["visual", "textual", "speed"])
        for k in np.flatnonzero(np.arange(9) // 3 != position)
    )
    mlfa.cfa(THREE_FACTORS + cross, pupils, std_lv=True)
    assert (not recwarn.list) == identified


def test_items_never_observed_in_one_row_still_covary_between_clusters(schools):
    schools["y1"] = schools["y1"].where(schools.index % 2 == 0)
    schools["y4"] = schools["y4"].where(schools.index % 2 == 1)
    syntax = TWO_LEVELS + "y1 ~~ y4\nlevel: 1\ny1 ~~ y4"
    assert named(syntax, schools, cluster="school") == {"y1 ~~ y4"}


def test_a_group_whose_clusters_hold_one_row(schools):
    schools["half"] = schools["school"] > 30
    schools["school"] = schools["school"].where(schools["half"], -schools.index)
    unidentified = named(
        "level: 1\ny1 ~ 1\nlevel: 2\ny1 ~ 1", schools, cluster="school", group="half"
    )
    assert unidentified == {"y1 ~~ y1 [False]", "y1 ~~ y1 @school [False]"}


def test_equal_intercepts_free_the_mean_of_a_factor_that_lives_within(schools):
    syntax = "level: 1\nf =~ y1 + y2 + y3; g =~ y4 + y5 + y6\nlevel: 2\nb =~ y4 + y5 + y6"
    schools["half"] = schools["school"] % 2
    model = mlfa.sem(
        syntax, schools, cluster="school", group="half", group_equal=["loadings", "intercepts"]
    )
    freed = mlfa.parameters(model).query("rule == 'group_equal'")
    assert list(freed.index) == ["f ~1 [0]", "b ~1 @school [0]"]
