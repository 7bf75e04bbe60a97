"""What rv(), products with factors and their factories write, refuse and warn of."""

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from tests.generalized_zoo import zoo_data
from tests.helpers import ignoring

ITEMS = ["u1", "u2", "u3", "u4"]
RATINGS = ["y1", "y2", "y3", "y4"]
LOADINGS = 'level: 1\nf =~ rv("a")*y1 + rv("b")*y2 + rv("c")*y3\n'
INTERCEPTS = "level: 2\ny1 ~~ y1; y2 ~~ y2; y3 ~~ y3\n"


@pytest.fixture(scope="module")
def moods():
    data = mlfa.datasets.simulate_moods(20, 8, items=4, random_seed=0)
    return data.assign(x=np.sin(data.index), kind=np.array(["p", "q", "r"])[data.index % 3])


@pytest.fixture(scope="module")
def countries():
    return mlfa.datasets.simulate_countries(1000, 40, random_seed=0)


def table_of(syntax, data, **options):
    return mlfa.parameters(mlfa.sem(syntax, data, cluster="person", **options))


def distinct(table):
    return table.query("free and equals == ''")


def test_the_defaults_are_lavaans(moods):
    """From lavaanify 0.6-14: a mean and a variance each, and no covariance."""
    syntax = 'level: 1\ny1 ~ rv("s")*x + rv("t")*y2\nlevel: 2\ny1 + s + t ~ borderline'
    free = table_of(syntax, moods).query("free and level == 'person'")
    assert list(free["lhs"] + free["op"] + free["rhs"]) == [
        *(f"{x}~borderline" for x in ("y1", "s", "t")),
        *(f"{x}~~{x}" for x in ("y1", "s", "t")),
        *(f"{x}~1" for x in ("y1", "s", "t")),
    ]


@pytest.mark.parametrize("std_lv", [False, True])
def test_a_random_row_is_its_coefficients_mean(moods, std_lv):
    table = table_of(LOADINGS + 'f ~ rv("m")*1\n' + INTERCEPTS, moods, std_lv=std_lv)
    assert table.loc["a ~1 @person", "equals"] == "f =~ y1"
    assert table.loc["f =~ y1", "random"] == "a"
    assert table.loc[["f ~~ f", "f ~1", "m ~1 @person"], "value"].tolist() == [1, 0, 0]
    assert len(distinct(table)) == 16


@pytest.mark.parametrize(
    "syntax",
    [
        LOADINGS.replace('rv("a")', '1*rv("a")') + INTERCEPTS,
        LOADINGS + INTERCEPTS + "b ~ 1*1",
        LOADINGS.replace('rv("c")', "1") + INTERCEPTS,
    ],
)
def test_a_fixed_loading_or_mean_scales_the_factor(moods, syntax):
    assert table_of(syntax, moods).loc["f ~~ f", "free"]


def test_shared_loadings_scale_the_later_groups(moods):
    table = table_of(
        LOADINGS + INTERCEPTS,
        moods.assign(side=moods["person"] % 2),
        group="side",
        group_equal="loadings",
    )
    assert table.loc[["f ~~ f [1]", "f ~~ f [0]"], "free"].tolist() == [False, True]
    assert table.loc["a ~1 @person [0]", "equals"] == "f =~ y1 [1]"


def test_priors_reach_a_mean_by_its_paths_class(moods):
    priors = {
        "loadings": "normal(1, 2)",
        "means": "normal(0, 3)",
        "a ~~ a @person": "gamma(2, 4)[sd]",
    }
    syntax = LOADINGS + 'f ~ rv("m")*1\nlevel: 2\nm ~ 1; y1 ~ 0; y2 ~~ y2'
    table = table_of(syntax, moods, priors=priors)
    assert table.loc[["a ~1 @person", "m ~1 @person", "a ~~ a @person"], "prior"].tolist() == list(
        priors.values()
    )


def test_a_factor_times_a_category_has_a_row_for_each_dummy(moods):
    table = mlfa.parameters(mlfa.sem("f =~ y1 + y2 + y3; y2 ~ f:kind; y3 ~ x:f", moods))
    assert list(table.query("op == '~'").index) == ["y2 ~ f:kind[q]", "y2 ~ f:kind[r]", "y3 ~ x:f"]


@pytest.mark.parametrize(
    ("syntax", "message"),
    [
        ('level: 1\ny1 ~ rv("s")*1\nlevel: 2\ny1 ~~ y1', "Only a factor's intercept"),
        ('level: 1\ny1 ~ rv("s", "t")*x\nlevel: 2\ny1 ~~ y1', "one name"),
        ('level: 1\ny1 ~ rv("y4")*x\nlevel: 2\ny1 ~~ y1', "'y4' is a column"),
        ('level: 1\ny1 ~ rv("s")*kind\nlevel: 2\ny1 ~~ y1', "2 dummies"),
        ('level: 1\ny1 ~~ y1\nlevel: 2\ny1 ~ rv("s")*borderline', "further column in cluster="),
        ('level: 1\ny1 ~ rv("s")*borderline\nlevel: 2\ny1 ~~ y1', "constant inside every"),
        ('level: 1\ny1 ~ rv("s")*y2; y2 ~ y1 + x\nlevel: 2\ny1 ~~ y1', "feedback loop"),
        (LOADINGS + "g =~ y4; y4 ~ f:g\n" + INTERCEPTS, "Every loading of 'f' is random"),
        (LOADINGS + "y1 ~ f:z\n" + INTERCEPTS, "'z' is neither"),
        (LOADINGS + "y1 ~ f:x + x:f\n" + INTERCEPTS, "twice"),
        (LOADINGS + "y1 ~ g:x\nlevel: 2\ng =~ y1 + y2 + y3", "not defined in this block"),
        (LOADINGS + "level: 2\ng =~ y1 + y2 + y3; a ~ g:x", "response of the rows"),
    ],
)
def test_refusals_name_the_way_out(moods, syntax, message):
    with pytest.raises(mlfa.Error, match=message):
        table_of(syntax, moods)


def test_further_refusals(moods):
    with pytest.raises(mlfa.ModelError, match="needs clusters"):
        mlfa.sem('y1 ~ rv("s")*x', moods)
    crossed = 'level: 1\ny1 ~ rv("s")*x\nlevel: school\ny1 ~~ y1\nlevel: area\ny1 ~~ y1'
    with pytest.raises(mlfa.ModelError, match="No level mentions 's'"):
        mlfa.sem(crossed, zoo_data(0), cluster=["school", "area"])
    with ignoring(), pytest.raises(mlfa.UnsupportedError, match="regress on the copy"):
        mlfa.sem(
            'level: 1\nu1 ~ x; y1 ~ rv("s")*u1\nlevel: 2\ny1 ~~ y1',
            zoo_data(0),
            cluster="school",
            family={"u1": "bernoulli"},
        )


@pytest.mark.parametrize(
    ("syntax", "names"),
    [
        (LOADINGS + "f ~~ NA*f\n" + INTERCEPTS, "'f =~ y1'.*'f ~~ f'"),
        (LOADINGS + 'f ~ rv("m")*1\n' + INTERCEPTS + "m ~ 1", "'f ~1'.*'y1 ~1 @person'"),
        (LOADINGS + INTERCEPTS + "g =~ a + b", "'g =~ b @person'"),
        (
            'level: 1\nf =~ y1 + y2 + y3; f ~ rv("m")*1\nlevel: 2\ny1 ~~ y2 + y3; y2 ~~ y3',
            "'m ~~ m @person'",
        ),
        (LOADINGS + "g =~ 0; y1 + y2 ~ g:x\n" + INTERCEPTS, "'y1 ~ g:x'.*'g ~~ g'"),
    ],
)
def test_unidentified_models_are_named(moods, syntax, names):
    with pytest.warns(mlfa.IdentificationWarning, match=names):
        table_of(syntax, moods)


def test_a_factor_that_is_only_a_random_intercept_is_identified(moods):
    syntax = 'level: 1\nf =~ y1 + y2 + y3; f ~~ 0*f; f ~ rv("m")*1\n' + INTERCEPTS
    assert table_of(syntax, moods).loc["f =~ y2", "free"]


M3 = {"ability_loadings": "free"}
M4 = M3 | {"discriminations_on_ability": True}
M5 = M4 | {"ability_variances": True}


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({"ability_means": False}, 32),
        ({}, 33),
        (M3, 40),
        (M4, 48),
        (M5, 49),
        (M5 | {"ability_loadings": "average"}, 42),
        ({"random_discriminations": False}, 25),
        ({"random_difficulties": False}, 25),
    ],
)
def test_the_irt_models_have_the_papers_numbers_of_parameters(countries, options, count):
    model = mlfa.random_loading_irt(
        countries, items=list(countries)[1:], cluster="country", **options
    )
    table = mlfa.parameters(model)
    assert len(distinct(table)) == count
    assert table.query("lhs == 'ability' and op == '=~' and level == 'within'")["free"].sum() == 8


def test_the_other_factories_have_the_papers_numbers_of_parameters(moods):
    table = mlfa.parameters(
        mlfa.idfa(moods, items=RATINGS, person="person", covariates="borderline")
    )
    assert len(distinct(table)) == 5 * 4 + 4
    assert table.loc["factor_scale =~ loading[y2] @person", "equals"] == "factor =~ y2"
    answers = mlfa.datasets.simulate_random_items(50, random_seed=0)
    model = mlfa.random_item_irt(answers, response="correct", person="person", item="item")
    assert len(distinct(mlfa.parameters(model))) == 4


def test_too_few_clusters_point_to_the_remedies(countries):
    def build(size, **options):
        data = countries[countries["country"] <= size]
        return mlfa.random_loading_irt(data, items=list(data)[1:], cluster="country", **options)

    with pytest.warns(mlfa.DataWarning, match="only 6 clusters.*informative.*section 3.5"):
        build(6)
    with pytest.warns(mlfa.DataWarning, match="16 clusters for 16 random effects.*small-variance"):
        build(16, **M4)
    build(17, **M4)
    build(6, priors={"variances": "normal(0, 0.3)[sd]"})
    build(16, **M4, priors={"loadings": "normal(0.5, 0.3)"})


def test_irt_items_of_any_dtype_and_name(countries):
    data = pd.DataFrame(
        {
            "land/region": "c" + countries["country"].astype(str),
            "item 1": countries["u1"].astype("boolean").mask(countries.index % 9 == 0),
            "alpha": countries["u2"].map({0: "no", 1: "yes"}).astype("string"),
            "a:b": (countries["u3"] + 3 * countries["u4"] + 1).astype("Int64"),
            "é`": pd.Categorical(countries["u5"] + countries["u7"], ordered=True),
        }
    ).set_axis(countries.index % 7)
    before = data.copy(deep=True)
    model = mlfa.random_loading_irt(data, items=list(data)[1:], cluster="land/region")
    assert mlfa.parameters(model).query("op == '|'")["rhs"].tolist() == (
        ["False|True", "no|yes", "1|2", "2|4", "4|5", "0|1", "1|2"]
    )
    mlfa.idfa(data, items=list(data)[1:], person="land/region", family={"a:b": "ordinal"})
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"items": ["u1"]}, "at least two"),
        ({"items": ["u1", "u1", "u2"]}, "each once"),
        ({"items": ["u1", "u22"]}, "Did you mean 'u2'"),
        ({"items": ["u1", "country"]}, "labels the clusters"),
        ({"cluster": None}, "must name a column"),
        ({"ability_loadings": "same"}, "must be one of"),
        ({"ability_means": False} | M3, "need ability_means"),
        ({"random_discriminations": False} | M4, "needs random_discriminations"),
        (
            dict.fromkeys(
                ["ability_means", "random_discriminations", "random_difficulties"], False
            ),
            "cfa",
        ),
    ],
)
def test_bad_irt_options(countries, options, message):
    with pytest.raises(mlfa.Error, match=message):
        mlfa.random_loading_irt(countries, **{"items": ITEMS, "cluster": "country"} | options)


@pytest.mark.parametrize(
    ("covariate", "message"),
    [("x", "constant within each person"), ("y1", "also an item"), ("z", "no column")],
)
def test_bad_idfa_covariates(moods, covariate, message):
    with pytest.raises(mlfa.Error, match=message):
        mlfa.idfa(moods, items=RATINGS, person="person", covariates=covariate)
