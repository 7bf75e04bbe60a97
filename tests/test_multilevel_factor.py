"""`multilevel_factor` against the simulator's true values, and the same model written as text."""

import numpy as np
import pytest

import pymlfa as mlfa
from tests.fitting import estimates
from tests.helpers import assert_recovers, assert_same_posterior

ITEMS = [f"y{k}" for k in range(1, 7)]
WITHIN = {"a": ITEMS[:3], "b": ITEMS[3:]}


def free_rows(data, **options):
    table = mlfa.parameters(
        mlfa.multilevel_factor(data, cluster="school", within=WITHIN, **options)
    )
    return set(table.index[table["free"]])


def test_recovers_the_simulators_values():
    data = mlfa.datasets.simulate_two_level(missing=0.1, random_seed=0)
    model = mlfa.multilevel_factor(
        data, cluster="school", within=WITHIN, between={"g": ITEMS}, covariates=["girl"]
    )
    truth = {"a ~~ b": 0.5}
    for factor, items in WITHIN.items():
        for x in items:
            truth |= {f"{factor} =~ {x}": 0.8, f"{x} ~~ {x}": 0.36, f"{x} ~ girl": 0.2}
            truth |= {f"g =~ {x} @school": 0.5, f"{x} ~~ {x} @school": 0.04, f"{x} ~1 @school": 0}
    table = estimates(model)
    assert set(table.index[table["free"]]) == set(truth)
    assert_recovers(table, truth)


def test_is_the_model_that_the_text_describes(schools):
    text = "level: 1\na =~ y1 + y2 + y3; b =~ y4 + y5 + y6\nlevel: 2\ng =~ " + " + ".join(ITEMS)
    written = estimates(mlfa.sem(text, schools, cluster="school", std_lv=True))
    named = estimates(
        mlfa.multilevel_factor(schools, cluster="school", within=WITHIN, between={"g": ITEMS})
    )
    assert_same_posterior(written, named.loc[written.index])


@pytest.mark.parametrize(
    ("options", "added", "removed"),
    [
        ({"correlated": False}, set(), {"a ~~ b"}),
        ({"residual_covariances": [("y4", "y1")]}, {"y1 ~~ y4"}, set()),
        ({"factor_covariates": {"a": "girl"}}, {"a ~ girl"}, set()),
        ({"covariates": "size"}, {f"{x} ~ size @school" for x in ITEMS}, set()),
        (
            {"cross_loadings": "normal(0, 0.1)"},
            {f"a =~ {x}" for x in ITEMS[3:]} | {f"b =~ {x}" for x in ITEMS[:3]},
            set(),
        ),
        (
            {"between": "saturated"},
            {f"{x} ~~ {z} @school" for x in ITEMS for z in ITEMS if x < z},
            set(),
        ),
        (
            {"between": {"g": ["y1", "y2", "size"]}},
            {
                f"{x} @school"
                for x in ("g =~ y1", "g =~ y2", "g =~ size", "size ~~ size", "size ~1")
            },
            set(),
        ),
    ],
)
def test_each_option_changes_just_its_rows(schools, options, added, removed):
    schools["size"] = np.sin(schools["school"])
    plain, changed = free_rows(schools), free_rows(schools, **options)
    assert (changed - plain, plain - changed) == (added, removed)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"within": ITEMS}, "must map each factor"),
        ({"within": {}}, "no items"),
        ({"within": {"a": []}}, "each listed once"),
        ({"within": {"a": ["y1", "y1"]}}, "each listed once"),
        ({"cluster": None}, "must name a column"),
        ({"covariates": ["y1"]}, "both an item and a covariate"),
        ({"factor_covariates": {"c": "girl"}}, "no factor"),
        ({"residual_covariances": [("y1", "girl")]}, "pairs of within-level items"),
        ({"cross_loadings": 0.1}, "must be a prior"),
    ],
)
def test_mistaken_arguments(schools, options, words):
    with pytest.raises(mlfa.ModelError, match=words):
        mlfa.multilevel_factor(schools, **{"cluster": "school", "within": WITHIN} | options)
