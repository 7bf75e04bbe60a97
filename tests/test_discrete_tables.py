"""The parameter tables of discrete responses and of further levels, and the mistakes refused."""

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from tests.generalized_zoo import zoo_data
from tests.helpers import ignoring

DATA = zoo_data(0, rows=240, missing=0.05)
ITEMS = "f =~ o1 + o2 + u1"
ORDINAL = {"family": "ordinal"}
CROSSED = {"cluster": ["school", "area"]}


def table(syntax, data=DATA, **options):
    return mlfa.parameters(mlfa.sem(syntax, data, **options))


def free(rows):
    """Return the names of the free parameters, counting those held equal once."""
    return set(rows.query("free and equals == ''").index)


def test_the_dtype_decides_the_family():
    data = DATA.assign(
        a=DATA["u1"].astype("boolean"),
        b=DATA["u2"].map({0: "no", 1: "yes"}),
        c=pd.Categorical(
            DATA["o1"].map({1: "low", 2: "mid", 4: "mid", 5: "high"}),
            ["low", "mid", "high"],
            ordered=True,
        ),
    )
    rows = table("f =~ y1 + a + b + c", data)
    assert list(rows.query("op == '|'").index) == [
        "a | False|True",
        "b | no|yes",
        "c | low|mid",
        "c | mid|high",
    ]
    assert rows.loc[["a ~~ a", "a ~1", "c ~~ c"], "value"].tolist() == [1, 0, 1]
    arrow = data.convert_dtypes(dtype_backend="pyarrow")
    pd.testing.assert_frame_equal(table("f =~ y1 + a + b + c", arrow), rows)


def test_thresholds_in_the_text_make_an_item_ordinal():
    rows = table("f =~ y1 + y2 + o1; o1 | -1*t1 + b*t2; gap := b + 1")
    assert rows.loc["o1 | 1|2", "value"] == -1
    assert rows.loc["o1 | 2|4", "label"] == "b"
    assert rows.loc["o1 | 4|5", "free"]


def test_automatic_labels_follow_lavaans_order():
    """In lavaan 0.6-14 the 22nd row of this model is the intercept of y1."""
    data = DATA.assign(o1=DATA["o1"].clip(upper=4))
    family = dict.fromkeys(["u1", "u2", "o1"], "ordinal")
    rows = table("f =~ u1 + u2 + o1 + y1; f ~ x; .p22. == 5; .p8. == -0.5", data, family=family)
    assert rows.loc[["y1 ~1", "o1 | 1|2"], "value"].tolist() == [5, -0.5]


def test_a_logit_has_the_logistic_variance():
    rows = table(ITEMS, link={"o1": "logit"}, **ORDINAL)
    assert rows.loc[["o1 ~~ o1", "o2 ~~ o2"], "value"].tolist() == pytest.approx([np.pi**2 / 3, 1])


def test_a_count_has_a_residual_only_where_one_is_written():
    rows = table(
        "f =~ c1 + c2 + n1 + n2; c1 ~~ c2",
        family="poisson",
        std_lv=True,
        fixed={"f =~ c1": 0.5, "f ~~ f": 1},
    )
    assert {"c1 ~~ c1", "c2 ~~ c2", "c1 ~~ c2"} <= free(rows)
    assert rows.loc["n1 ~~ n1", "value"] == 0
    assert not any("~~" in x for x in free(table("c1 + c2 ~ x", family="poisson")))
    assert not any("~~" in x for x in free(table("u1 + u2 ~ x", family="bernoulli", link="logit")))
    assert "u1 ~~ u2" in free(table("u1 + u2 ~ x", family="bernoulli"))


@pytest.mark.parametrize(
    ("equal", "freed", "held"),
    [
        (["thresholds"], ["o1 ~1", "u1 ~1", "o1 ~~ o1"], ["u1 ~~ u1", "f ~1"]),
        (["thresholds", "loadings", "intercepts"], ["o1 ~~ o1", "f ~1", "f ~~ f"], ["o1 ~1"]),
        (["thresholds", "loadings", "intercepts", "residuals"], ["f ~1"], ["o1 ~~ o1", "o1 ~1"]),
    ],
)
def test_thresholds_take_part_in_invariance(equal, freed, held):
    rows = table(ITEMS, group="sex", group_equal=equal, **ORDINAL)
    assert rows.loc["o1 | 2|4 [1]", "equals"] == "o1 | 2|4 [0]"
    assert {f"{name} [1]" for name in freed} <= free(rows)
    assert not rows.loc[[f"{name} [1]" for name in held], "free"].any()


@pytest.mark.parametrize("name", ["o1 | t2", "o1|2|4"])
def test_a_threshold_goes_by_either_name(name):
    rows = table(
        ITEMS,
        group="sex",
        group_equal="thresholds",
        group_partial=name,
        priors={name: "normal(0, 2)"},
        **ORDINAL,
    )
    assert "o1 | 2|4 [1]" in free(rows)
    assert rows.loc["o1 | 2|4 [1]", "prior"] == "normal(0, 2)"


def test_priors_say_what_they_are_on():
    rows = table(ITEMS, **ORDINAL).loc[["o1 | 1|2", "o1 | 2|4", "o1 ~1"], "prior_on"]
    assert rows.tolist() == ["distance from o1 | 2|4", "mean of o1 minus this threshold", ""]


def test_thresholds_and_intercepts_stand_at_the_last_level():
    syntax = (
        "level: 1\nf =~ o1 + o2 + y1\no1 | a*t1\nlevel: school\no1 ~~ y1\nlevel: area\no1 ~~ o1"
    )
    with ignoring(mlfa.DataWarning):
        rows = table(syntax, family={"o1": "ordinal", "o2": "ordinal"}, **CROSSED)
    assert {"o1 | 1|2 @area", "o2 | 1|2", "y1 ~1 @school"} <= free(rows)
    assert rows.loc["o1 | 1|2 @area", "label"] == "a"


def test_nested_levels_come_first_whatever_the_order():
    syntax = "level: 1\ny1 ~~ y1\nlevel: school\ny1 ~~ y1\nlevel: room\ny1 ~~ y1"
    assert list(table(syntax, cluster=["school", "room"])["level"].unique()) == [
        "within",
        "room",
        "school",
    ]


@pytest.mark.parametrize(
    ("syntax", "options", "words"),
    [
        (
            "f =~ u1 + u2 + u3; u1 ~~ NA*u1",
            {"family": "bernoulli"},
            "cannot tell apart.*'u1 ~~ u1'",
        ),
        ("f =~ o1 + o2 + o3; o1 ~ 1", ORDINAL, r"cannot tell apart.*'o1 ~1'.*'o1 \| 1\|2'"),
        ("f =~ c1 + c2; c1 ~~ c2", {"family": "poisson"}, "cannot tell apart"),
        (
            "level: 1\ny1~~y2\nlevel: 2\nf =~ y1 + y2\nlevel: 3\ny1~~y1",
            CROSSED,
            "'f =~ y2 @school'",
        ),
    ],
)
def test_unidentified_models_are_named(syntax, options, words):
    with pytest.warns(mlfa.IdentificationWarning, match=words), ignoring(mlfa.DataWarning):
        table(syntax, **options)


@pytest.mark.parametrize(
    ("syntax", "options", "words"),
    [
        ("f =~ o1 + o2 + o3; o1 | t4", ORDINAL, "thresholds of 'o1' are 't1', 't2', 't3'"),
        ("f =~ o1 + o2 + o3; o1 | 1*t1 + 0*t2", ORDINAL, "must each lie above"),
        ("f =~ o1 + o2 + o3; o1 | a*t1 + a*t2", ORDINAL, "must each lie above"),
        ("f =~ o1 + o2 + o3; f | t1", ORDINAL, "'f' is a factor"),
        ("f =~ c1 + c2; c1 | t1", {"family": "poisson"}, "family makes it poisson"),
        ("f =~ o1 + o2 + o3; o1 ~~ 0*o1", ORDINAL, "cannot have a variance of 0"),
        (
            "f =~ o1 + o2 + o3; o1 ~~ o2",
            {**ORDINAL, "link": "logit"},
            "no normal residual to covary",
        ),
        ("c1 ~ x; y1 ~ c1", {"family": {"c1": "poisson"}}, "copy the column"),
        ("u1 ~ x; c1 ~ u1", {"family": {"c1": "poisson", "u1": "bernoulli"}}, "'c1' follows from"),
        ("u1 ~ u2", {"family": {"u2": "bernoulli"}}, "not a response.*variance is written"),
        ("b1 ~ x", {"family": "binomial"}, "needs trials="),
        ("b1 ~ x", {"family": "binomial", "trials": 0}, "trials must be a whole number"),
        ("u1 ~ x", {"family": "bernoulli", "link": "cloglog"}, "link must be one of"),
        ("c1 ~ x", {"family": "poisson", "link": "logit"}, "link= belongs to binary"),
        ("c1 ~ x", {"family": "poisson", "offset": "tme"}, "no column 'tme'.*'time'"),
        ("c1 ~ x", {"family": "poisson", "offset": 2.0}, "offset must name a column"),
        ("c1 + y1 ~ x", {"family": {"c1": "poisson"}, "offset": {"y1": "time"}}, "'y1' is none"),
        ("n1 ~ x", {"family": "negative_binomial", "fixed": {"n1 ~disp": 0}}, "must be positive"),
        ("f =~ o1 + oo2; o1 | t1", ORDINAL, r"(?s)'oo2' is neither.*'o2'.*line 1"),
        ("level: 1\ny1~~y1\nlevel: 2\ny1~~y1", CROSSED, "nothing about level 'area'"),
        ("level: 1\ny1~~y1\nlevel: scool\ny1~~y1", CROSSED, "no level 'scool'.*'school'"),
        (
            "level: 1\ny1~~y1\nlevel: 2\ny1~~y1\nlevel: 3\ny1~~y1",
            {"cluster": ["school", "room"]},
            "ambiguous",
        ),
        (
            "level: 1\ny1~~y1\nlevel: 2\nys~~y1\nlevel: 3\nys~~y1",
            CROSSED,
            "'ys' has one value for each 'school'",
        ),
        (
            "level: 1\ny1~~y1\nlevel: room\nys~~y1\nlevel: school\nys~~y1",
            {"cluster": ["room", "school"]},
            "'ys' is named at the room level",
        ),
    ],
)
def test_a_mistake_names_its_cause(syntax, options, words):
    with pytest.raises(mlfa.Error, match=words), ignoring():
        table(syntax, **options)


COUNTS = mlfa.datasets.simulate_crossed_counts(random_seed=0)
FIVE = {"f": ["y1", "y2", "y3", "y4", "y5"]}


@pytest.mark.parametrize(
    ("options", "count", "example"),
    [
        ({}, 10, "f =~ y1"),
        ({"cluster": ["school", "neighbourhood"]}, 12, "school_effect =~ y1 @school"),
        ({"cluster": "school", "cluster_effects": "free"}, 15, "school_effect =~ y2 @school"),
        ({"cluster": "school", "cluster_effects": "independent"}, 15, "y2 ~~ y2 @school"),
        ({"family": {"y2": "negative_binomial"}}, 11, "y2 ~disp"),
        ({"residuals": True}, 15, "y5 ~~ y5"),
        ({"residuals": "y3", "residual_covariances": [("y1", "y2")]}, 14, "y1 ~~ y2"),
        ({"saturated": True}, 20, "y1 ~~ y5"),
        ({"hierarchical": True}, 11, "loadings ~sd"),
    ],
)
def test_poisson_cfa_writes_its_options(options, count, example):
    names = free(mlfa.parameters(mlfa.poisson_cfa(COUNTS, factors=FIVE, **options)))
    assert len(names) == count
    assert example in names


def test_stated_priors_win_over_the_hierarchical_one():
    priors = {"f =~ y1": "normal(1, 1)", "loadings ~sd": "exponential(2)"}
    rows = mlfa.parameters(mlfa.poisson_cfa(COUNTS, factors=FIVE, hierarchical=True, priors=priors))
    assert rows.loc[["f =~ y1", "f =~ y2", "loadings ~sd"], "prior"].tolist() == [
        "normal(1, 1)", "normal(0, loadings ~sd)", "exponential(2)",
    ]  # fmt: skip


def test_multilevel_factor_takes_a_model_for_each_classification():
    model = mlfa.multilevel_factor(
        DATA,
        cluster=["room", "school"],
        within={"f": ["y1", "y2", "u1"]},
        between={"room": {"g": ["y1", "y2", "u1", "yr"]}, "school": "saturated"},
        covariates=["x", "w"],
        family={"u1": "bernoulli"},
    )
    names = free(mlfa.parameters(model))
    assert {
        "y1 ~ x",
        "yr ~ w @school",
        "g =~ yr @room",
        "y1 ~~ yr @school",
        "u1 ~~ u1 @room",
    } <= names
    assert "u1 ~~ u1" not in names
