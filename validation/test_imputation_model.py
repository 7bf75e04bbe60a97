"""`multiple_imputation` on Blimp's examples, and on two real data sets.

Blimp prints the posterior of the analysis model. Here that model is fitted to each of 100
imputations and pooled, and must lie within half of Blimp's posterior standard deviation.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.genmod.families import Binomial

import pymlfa as mlfa
from benchmarks.everyday.data import nhefs
from validation import mplus

QUIET = {"random_seed": 1, "progressbar": False}


def numbered(prefix, first, last):
    return [f"{prefix}{k}" for k in range(first, last + 1)]


def assert_agrees(imputations, analysis, blimp):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pooled = mlfa.pool([analysis(frame) for frame in imputations])
    table = pooled.loc[list(blimp), ["estimate", "se"]].join(pd.DataFrame(blimp, ["blimp", "sd"]).T)
    table["gap"] = (table["estimate"] - table["blimp"]) / table["sd"]
    print(f"\n{table.round(3).to_string()}")
    assert (table["gap"].abs() < 0.5).all()
    assert (table["se"] / table["sd"]).between(0.85, 1.15).all()
    return pooled


def test_blimp_4_7_auxiliary_variables():
    columns = ["id", "x", "a1", "a2", "y", "d", "a3", *numbered("v", 1, 4)]
    data = mplus.data("blimp_ex4.7", columns, [999])[columns[1:7]]
    assert_agrees(
        mlfa.multiple_imputation(data, 100, analysis="y ~ x + d", **QUIET),
        lambda frame: smf.ols("y ~ center(x) + d", frame).fit(),
        {"Intercept": (4.409, 0.162), "center(x)": (0.269, 0.086), "d": (-1.455, 0.184)},
    )


def test_blimp_4_8_interaction():
    columns = ["id", *numbered("v", 1, 3), "y", "x", "v4", "v5", "d", "m", *numbered("v", 6, 24)]
    data = mplus.data("blimp_ex4.8", columns, [999])[["y", "x", "m", "d"]]
    assert_agrees(
        mlfa.multiple_imputation(data, 100, analysis="y ~ x * m + d", **QUIET),
        lambda frame: smf.ols("y ~ center(x) * m + center(d)", frame).fit(),
        {
            "Intercept": (22.365, 0.370),
            "center(x)": (0.386, 0.060),
            "m": (-0.790, 0.543),
            "center(d)": (1.995, 0.582),
            "center(x):m": (-0.241, 0.086),
        },
    )


@pytest.mark.parametrize(
    ("auxiliary", "blimp"),
    [
        ([], [(17.794, 0.677), (0.267, 0.043), (1.812, 0.584), (-0.870, 0.545)]),
        (numbered("y", 1, 5), [(17.722, 0.643), (0.264, 0.042), (1.833, 0.573), (-0.810, 0.522)]),
    ],
)
def test_blimp_4_17_scale_scores(auxiliary, blimp):
    items = numbered("x", 1, 7)
    columns = ["id", *numbered("v", 1, 3), "y", *numbered("v", 4, 6), "d1", "d2"]
    columns += [*numbered("y", 1, 6), *items, *numbered("v", 13, 18)]
    data = mplus.data("blimp_ex4.17", columns, [999])[["y", "d1", "d2", *items, *auxiliary]]
    formula, derived = "y ~ total + d1 + d2", {"total": " + ".join(items)}
    assert_agrees(
        mlfa.multiple_imputation(data, 100, analysis=formula, derived=derived, **QUIET),
        lambda frame: smf.ols(formula, frame).fit(),
        dict(zip(["Intercept", "total", "d1", "d2"], blimp, strict=True)),
    )


def data_4_19():
    columns = ["id", "d1", "x1", "v1", "d2", "v2", "x2", "v3", "v4", "y"]
    return mplus.data("blimp_ex4.19", columns, [999])[["y", "x1", "x2", "d1", "d2"]]


def test_blimp_4_19_with_curves_agrees_with_inverse_probability_weighting():
    """Blimp's model has x2 linear in x1, which it never exceeds. That doubles its coefficient."""
    data, formula = data_4_19(), "y ~ x1 + x2 + d1"
    imputations = mlfa.multiple_imputation(data, 100, analysis=formula + " + d2", **QUIET)
    pooled = mlfa.pool([smf.logit(formula, frame).fit(disp=False) for frame in imputations])
    # x2 is missing only where y is 0, but for one row.
    rows = data.dropna(subset="y").assign(is_observed=lambda rows: 1 * rows["x2"].notna())
    response = smf.logit("is_observed ~ cr(np.log(x1), df=6) + d1 - 1", rows.query("y == 0"))
    rows["weight"] = np.where(rows["y"] == 0, 1 / response.fit(disp=False).predict(rows), 1.0)
    rows = rows.dropna(subset="x2")
    weighted = smf.glm(formula, rows, family=Binomial(), freq_weights=rows["weight"]).fit().params
    print(f"\n{pooled[['estimate', 'se']].assign(weighted=weighted).round(3)}")
    assert ((pooled["estimate"] - weighted).abs() < 0.5 * pooled["se"]).all()


def test_blimp_4_19_skewed_predictor_of_a_logistic_regression():
    formula = "y ~ x1 + x2 + d1 + d2"
    assert_agrees(
        mlfa.multiple_imputation(data_4_19(), 100, analysis=formula, curves=False, **QUIET),
        lambda frame: smf.logit(formula, frame).fit(disp=False),
        {
            "Intercept": (-1.453, 0.369),
            "x1": (0.025, 0.004),
            "x2": (-0.079, 0.023),
            "d1": (0.824, 0.145),
            "d2": (0.418, 0.156),
        },
    )


def test_blimp_6_3_random_slope():
    columns = ["id", "school", "x1", "x2", "y", "v1", "v2", "d", "v3", "v4", "v5", "x3", "v6", "v7"]
    data = mplus.data("blimp_ex6.3", columns, [999])[["school", "y", "x1", "x2", "x3", "d"]]

    def analysis(frame):
        centred = frame.assign(x1=frame["x1"] - frame.groupby("school")["x1"].transform("mean"))
        formula = "y ~ x1 + center(x2) + center(x3) + center(d)"
        return smf.mixedlm(formula, centred, groups="school", re_formula="~x1").fit(method="bfgs")

    pooled = assert_agrees(
        mlfa.multiple_imputation(
            data, 100, analysis="y ~ x1 + x2 + x3 + d + (x1 | school)", **QUIET
        ),
        analysis,
        {
            "Intercept": (4.175, 0.066),
            "x1": (-0.093, 0.019),
            "center(x2)": (0.086, 0.008),
            "center(x3)": (0.039, 0.065),
            "center(d)": (-0.082, 0.144),
        },
    )
    components = pooled.attrs["variance_components"]
    print(components)
    for name, (blimp, sd) in {
        "school ~~ school": (0.618, 0.084),
        # REML on the complete rows. Blimp's posterior median is 0.020, under its own prior.
        "x1 ~~ x1": (0.017, 0.006),
        "residual": (0.358, 0.011),
    }.items():
        assert abs(components[name] - blimp) < 0.5 * sd


@pytest.mark.parametrize("ordered", [True, False])
def test_boys_get_possible_values(reference, ordered):
    boys = reference("boys")
    for name in ["gen", "phb"] * ordered:
        boys[name] = pd.Categorical(boys[name], ordered=True)
    imputations = mlfa.multiple_imputation(boys, derived={"bmi": "wgt / (hgt / 100)^2"}, **QUIET)
    assert imputations.verdict.usable
    for frame in imputations:
        assert not frame.isna().any(axis=None)
        assert (frame[["hgt", "wgt", "hc", "tv"]] > 0).all(axis=None)
        error = frame["bmi"] - frame["wgt"] / (frame["hgt"] / 100) ** 2
        # The observed values were cut off after two decimals.
        assert error.abs().max() < 0.01
        assert error[boys["bmi"].isna()].abs().max() < 1e-10
    # mice, which gives a child the volume of the youngest measured boys, has 8.4.
    assert 7.9 < np.mean([frame["tv"].mean() for frame in imputations]) < 8.5


def test_nhefs_gets_possible_values():
    data = nhefs()
    imputations = mlfa.multiple_imputation(data, **QUIET)
    assert imputations.verdict.usable
    is_whole, is_positive = (data.fillna(0) % 1 == 0).all(), data.min() > 0
    for frame in imputations:
        assert not frame.isna().any(axis=None)
        assert (frame.loc[:, is_whole] % 1 == 0).all(axis=None)
        assert (frame.loc[:, is_positive] > 0).all(axis=None)
        assert np.allclose(frame["wt82_71"], frame["wt82"] - frame["wt71"], atol=1e-4)
