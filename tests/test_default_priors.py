"""Default priors hardly move the estimates, whatever the units or the way a model is written."""

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from tests.fitting import estimates, fit
from tests.helpers import assert_same_posterior

TWO = "v =~ x1 + x2 + x3; t =~ x4 + x5 + x6\n"


def assert_near(table, expected, sds=0.5):
    rows = table.loc[list(expected)]
    gaps = abs(rows["median"] - pd.Series(expected)) / rows["sd"]
    assert gaps.max(skipna=False) < sds


@pytest.mark.parametrize("first", [12, 70])
def test_growth_over_ages_has_the_slope_of_growth_over_waves(first):
    data = mlfa.datasets.simulate_growth(random_seed=0)

    def slope(start):
        syntax = "i =~ 1*t1 + 1*t2 + 1*t3 + 1*t4; s =~ "
        syntax += " + ".join(f"{start + k}*t{k + 1}" for k in range(4))
        return estimates(mlfa.growth(syntax, data)).loc[["s ~~ s", "s ~1"]]

    assert_near(slope(first), slope(0)["median"].to_dict())


def test_a_tiny_fixed_residual_variance_acts_like_zero(pupils):
    scaled = pupils.filter(like="x") * 10
    tiny, zero = (estimates(mlfa.sem(f"{TWO} v ~ t; v ~~ {x}*v", scaled)) for x in (0.01, 0))
    assert_near(tiny, zero.loc[["v ~ t", "v =~ x2"], "median"].to_dict())


def test_a_small_fixed_loading_does_not_narrow_the_others(pupils):
    small, none = (
        estimates(mlfa.sem(f"{TWO} v ~ t; v =~ {x}*x7", pupils, std_lv=True)) for x in (0.01, 0)
    )
    assert_near(small, none.loc[["v ~ t", "v =~ x2"], "median"].to_dict())


def test_a_polynomial_in_calendar_years():
    rng = np.random.default_rng(0)
    x = rng.uniform(1990, 2020, 300)
    y = -0.01 * (x - 2005) ** 2 + rng.normal(size=300)
    data = pd.DataFrame({"x": x, "square": x**2, "y": y})
    # A median's error is 1.25 sds over the root of the ESS, so 0.1 needs thousands of draws.
    table = estimates(mlfa.sem("y ~ x + square", data), draws=2500)
    assert_near(table, {"y ~ square": np.polyfit(x - 2005, y, 2)[0]}, sds=0.1)


def test_a_class_prior_spares_the_model_of_a_predictor(pupils):
    pupils.loc[0, "ageyr"] = np.nan
    with pytest.warns(mlfa.DataWarning):
        model = mlfa.sem("x1 ~ ageyr", pupils, priors={"intercepts": "normal(0, 1)"})
    assert list(mlfa.parameters(model).query("op == '~1'")["prior_on"]) == [
        "value",
        "mean of ageyr",
    ]


def test_an_incomplete_predictor_stays_raw_under_std_nox(pupils):
    complete = estimates(mlfa.sem("x4 ~ sex", pupils), standardized="std.nox")
    with pytest.warns(mlfa.DataWarning):
        model = mlfa.sem("x4 ~ sex", pupils.assign(sex=pupils["sex"].mask(pupils.index == 0)))
    assert_near(estimates(model, standardized="std.nox"), {"x4 ~ sex": complete["median"].iloc[0]})


@pytest.mark.parametrize(
    "link",
    ['v ~ prior("normal(0.5, 0.1)")*t', "v ~ b*t; b > 0", "v ~~ 0.45*t", "x9 ~ b*v + b*t"],
)
def test_reversing_an_item_changes_nothing_where_a_constraint_sets_the_sign(pupils, link):
    plain, reverse = (
        estimates(mlfa.sem(TWO + link, pupils.assign(x4=sign * pupils["x4"]), std_lv=True))
        for sign in (1, -1)
    )
    even = plain["op"].isin(["~~"]) | plain.index.isin(["v ~ t"])
    assert_same_posterior(plain[even], reverse[even])


def test_a_default_prior_that_matters_is_named(pupils):
    with pytest.warns(mlfa.ModelWarning, match="default priors noticeably shape .*'x1 ~ x2'"):
        fit(mlfa.sem("x1 ~ x2; x1 ~~ 1e6*x1", pupils))


@pytest.mark.long
def test_many_items_and_few_clusters_inflate_a_factor_far_less_than_under_wide_priors():
    rng = np.random.default_rng(0)
    school, factor = np.arange(300) // 10, rng.normal(size=30)
    factor = (factor - factor.mean()) / factor.std(ddof=1)
    scores = rng.normal(size=(300, 16)) + (factor[:, None] + rng.normal(0, 0.3, (30, 16)))[school]
    items = [f"y{k}" for k in range(16)]
    data = pd.DataFrame(scores, columns=items).assign(school=school)
    default, wide = (
        estimates(
            mlfa.multilevel_factor(
                data, cluster="school", within={}, between={"b": items}, priors=x
            )
        )
        .query("op == '=~'")["mean"]
        .mean()
        for x in (None, {"loadings": "normal(0, 10)"})
    )
    assert abs(default - 1) < (wide - 1) / 3


@pytest.mark.long
def test_a_latent_basis_may_run_far_beyond_its_markers():
    data = mlfa.datasets.simulate_growth(1000, waves=8, random_seed=0)
    waves = [f"t{k + 1}" for k in range(8)]
    syntax = [
        "i =~ " + " + ".join(f"1*{t}" for t in waves),
        "s =~ 0*t1 + 1*t2 + " + " + ".join(waves[2:]),
    ]
    default, flat = (
        estimates(mlfa.growth(syntax, data, priors=x), draws=5000)
        for x in (None, {"loadings": "normal(0, 1000)"})
    )
    assert_near(default, {"s =~ t8": flat.loc["s =~ t8", "median"]}, sds=0.1)
