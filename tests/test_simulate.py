"""`simulate` against moments worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymlfa as mlfa


def simulate(*args, **options):
    return mlfa.simulate(*args, random_seed=0, **options)


def test_one_level_has_the_implied_moments():
    data = simulate("f =~ y1 + 0.5*y2; f ~ 2*x; y2 ~ 3*1; y1 ~~ 0.5*y1 + 0.2*y2", 200_000)
    expected = np.array([[5.5, 2.7, 2.0], [2.7, 2.25, 1.0], [2.0, 1.0, 1.0]])
    assert data[["y1", "y2", "x"]].cov().to_numpy() == pytest.approx(expected, rel=0.02)
    assert data[["y1", "y2"]].mean().tolist() == pytest.approx([0, 3], abs=0.02)


def test_crossed_levels_add_up():
    syntax = "level: 1\ny ~~ 0.5*y\nlevel: a\ny ~ 1*w; y ~~ 2*y\nlevel: b\ny ~~ 0*y"
    data = simulate(syntax, cluster={"a": 20_000, "b": 10})
    assert len(data.drop_duplicates(["a", "b"])) == len(data) == 200_000
    by = data.groupby("a")
    assert (by["w"].nunique() == 1).all()
    assert by["y"].var().mean() == pytest.approx(0.5, rel=0.02)
    assert by["y"].mean().var() == pytest.approx(3.05, rel=0.04)
    assert data.groupby("b")["y"].mean().std() < 0.01


def test_nesting_sizes_and_groups():
    syntax = "level: 1\ny ~~ 1*y\nlevel: room\ny ~~ 1*y\nlevel: school\ny ~ c(0, 50)*1"
    options = {"cluster": {"room": 2, "school": 3}, "cluster_size": [1, 2, 3, 4, 5, 6]}
    data = simulate(syntax, nested=True, group={"town": ["a", "b"]}, **options)
    assert data.groupby("room").size().tolist() == [1, 2, 3, 4, 5, 6] * 2
    assert data.groupby("school")["room"].nunique().tolist() == [2] * 6
    assert data.groupby("town")["y"].mean().tolist() == pytest.approx([0, 50], abs=4)
    assert simulate("y ~~ 1*y", [3, 5], group={"g": [1, 2]})["g"].tolist() == [1] * 3 + [2] * 5


def test_random_slopes_and_loadings():
    syntax = """
        level: 1
          y ~ rv("s")*x; y ~~ 0.01*y
          e =~ rv("size")*z
        level: 2
          s ~ 1*1 + 0.5*w; s ~~ 0.25*s; size ~ 2*1; size ~~ 0.5*size
    """
    data = simulate(syntax, cluster={"g": 5000}, cluster_size=40)
    sums = data.assign(xy=data["x"] * data["y"], xx=data["x"] ** 2).groupby("g").mean()
    slopes = sums["xy"] / sums["xx"]
    assert [slopes.mean(), slopes.var(), slopes.cov(sums["w"])] == pytest.approx(
        [1, 0.5, 0.5], abs=0.04
    )
    assert data["z"].var() == pytest.approx(4.5, rel=0.04)


def test_discrete_families():
    design = pd.DataFrame({"days": np.tile([1.0, 3.0], 50_000)})
    data = simulate(
        "f =~ 1*u + 0*v + 0.5*c + 0*b + 0*d; u | -1*t1 + 0.5*t2; v | 1*t1; b ~ 1*1",
        values={"d ~disp": 0.5},
        data=design,
        family={"c": "poisson", "b": "binomial", "d": "negative_binomial"},
        link={"v": "logit", "b": "logit"},
        offset={"c": "days"},
        trials=10,
    )
    assert list(design) == ["days"]
    shares = data["u"].value_counts(normalize=True, sort=False)
    assert shares.index.tolist() == [1, 2, 3]
    assert shares.cumsum()[:2].tolist() == pytest.approx(
        stats.norm.cdf([-1, 0.5], 0, 2**0.5), abs=0.006
    )
    assert data["v"].dtype == bool
    assert data["v"].mean() == pytest.approx(special.expit(-1), abs=0.006)
    assert (data["c"] / data["days"]).mean() == pytest.approx(np.exp(0.125), rel=0.015)
    assert data["b"].mean() == pytest.approx(10 * special.expit(1), rel=0.005)
    assert data["d"].var() == pytest.approx(1.5, rel=0.04)


def test_missingness():
    syntax = "level: 1\ny ~ 1*x; u | 0*t1\nlevel: 2\ny ~~ 0.5*z"
    options = {"cluster": {"g": 4000}, "cluster_size": 5}
    whole = simulate(syntax, **options)
    data = simulate(syntax, missing={"y": lambda d: d["x"] > 1, "z": 0.3, "u": 0.2}, **options)
    assert data["y"].equals(whole["y"].mask(whole["x"] > 1))
    assert set(data.groupby("g")["z"].count()) == {0, 5}
    assert data[["z", "u"]].isna().mean().tolist() == pytest.approx([0.3, 0.2], abs=0.03)
    assert data["u"].dtype == "boolean"
    assert simulate(syntax, missing=0.5, **options).isna().any().to_dict() == {
        x: x in "yuz" for x in whole
    }


def test_a_design_given_as_data():
    design = pd.DataFrame(
        {"sex": ["boy", "girl"] * 500, "g": np.arange(1000) // 10}, np.arange(1000) + 7
    )
    data = simulate("level: 1\ny ~ 5*sex\nlevel: 2\ny ~~ 0.1*y", data=design, cluster="g")
    assert data[["sex", "g"]].equals(design)
    assert data.groupby("sex")["y"].mean().diff().iloc[1] == pytest.approx(5, abs=0.3)


@pytest.mark.parametrize(
    ("syntax", "options", "message"),
    [
        ("f =~ y1 + y2", {"n": 9}, "'f =~ y2' has no value"),
        ("y ~ 1*x", {}, "how many rows"),
        ("y ~ 1*x", {"n": 9, "group": {"g": 2}}, "different labels"),
        ("y ~ 1*x", {"cluster": {"g": 2}, "cluster_size": [0, 0]}, "number of rows"),
        ("y ~ 2*`x[b]`", {"data": pd.DataFrame({"x": list("abc")})}, "each dummy's slope"),
        ("y ~ a*x + b*z; a + b == 1", {"n": 9, "values": {"a": 0.3, "b": 0.1}}, "constraint"),
        ("y ~ 1*x", {"n": 9, "cluster": {"g": 3}}, "in one way"),
        ("y ~ 1*x", {"cluster": "g"}, "number of clusters"),
        ("y ~ 1*x", {"cluster": {"g": 3}}, "cluster_size="),
        ("y ~ 1*x", {"cluster": {"g": 3}, "cluster_size": [1, 2]}, "each of the 3"),
        ("y ~ 1*x", {"data": pd.DataFrame({"y": [1.0, 2]})}, "Leave it out of data="),
        ("y ~ 1*x", {"data": pd.DataFrame({"x": [1, np.nan]})}, "incomplete"),
        ("y ~ 1*x", {"n": 9, "missing": 2}, "between 0 and 1"),
        ("y ~ 1*x", {"n": 9, "missing": {"q": 0.1}}, "Each key of missing"),
        ("y ~ 1*x", {"n": 9, "family": "ordinal"}, "Write the thresholds"),
        ("y ~ 1*x", {"n": 9, "family": "negative_binomial"}, "has no value"),
        ("y ~~ 2*z", {"n": 9}, "not positive definite"),
        ("y ~~ -1*y", {"n": 9}, "cannot be negative"),
        ("y | 1*t1 + 0*t2", {"n": 9}, "above the one before"),
        ("y ~ 1*z; z ~ 1*y", {"n": 9}, "feedback loop"),
    ],
)
def test_mistakes(syntax, options, message):
    with pytest.raises(mlfa.Error, match=message):
        simulate(syntax, **options)


def test_binary_responses_need_no_block_for_the_rows_of_a_crossed_design():
    lines = "level: j; u ~~ 1*u; level: k; u ~~ 2*u; u | 1*t1"
    data = mlfa.simulate(lines, cluster={"j": 300, "k": 300}, random_seed=0)
    assert data["u"].mean() == pytest.approx(0.3085, abs=0.06)


def test_values_reach_markers_and_constrained_rows():
    data = simulate(
        "f =~ y1 + y2; y3 ~ a*x + b*z; a + b == 1; f ~~ 0*y3",
        40_000,
        values={"loadings": 0.5, "f =~ y2": 2, "a": 0.3, "b": 0.7},
    )
    covariance = data.cov()
    assert [covariance.y1.y1, covariance.y1.y2, covariance.y3.x, covariance.y3.z] == pytest.approx(
        [1.25, 1, 0.3, 0.7], abs=0.05
    )


def test_a_product_across_levels():
    lines = "level: 1; y ~ 0*x + 0.7*x:z; level: 2; y ~ 0.3*z"
    data = simulate(lines, cluster={"j": 2000}, cluster_size=10)
    assert (data.groupby("j")["z"].nunique() == 1).all()
    assert np.polyfit(data["x"] * data["z"], data["y"], 1)[0] == pytest.approx(0.7, abs=0.05)


def test_a_response_of_one_group_predicts_in_another():
    lines = "group: a; x ~ 5*1; y ~ 1*x; group: b; y ~ 2*x"
    data = simulate(lines, 5000, group={"g": ["a", "b"]}).query("g == 'b'")
    assert np.polyfit(data["x"], data["y"], 1)[0] == pytest.approx(2, abs=0.05)


def test_a_misspelt_predictor_is_pointed_out():
    with pytest.warns(mlfa.ModelWarning, match="Did you mean 'age'"):
        simulate("y ~ 2*agee", data=pd.DataFrame({"age": [1, 2, 3]}))


def test_probabilities_of_missingness_go_by_their_index():
    data = simulate("y ~ 1*x", 50, missing={"y": lambda d: 1.0 * (d["x"] > 0).sort_values()})
    assert data["y"].isna().equals(data["x"] > 0)


@pytest.mark.parametrize(
    "wrong",
    [{"misclassification": [[98, 2], [60, 40]]}, {"variances": (-1, 1)}, {"coefficients": [1]}],
)
def test_impossible_pretests_are_refused(wrong):
    with pytest.raises(mlfa.ModelError, match=next(iter(wrong))):
        mlfa.datasets.simulate_pretests(**wrong)
