"""Simple slopes are the derivatives of the outcome's equation, in every kind of model."""

import numpy as np
import pytest

import pymlfa as mlfa
from tests.fitting import rough_fit
from tests.handmade import fit_at
from tests.helpers import ignoring

FACTORS = "f =~ x1 + x2 + x3; g =~ x4 + x5 + x6"


def slopes_at(model, values, effect, **options):
    return mlfa.simple_slopes(fit_at(model, values, values), effect, **options)


def test_factors_are_taken_at_their_mean_and_one_sd_either_side(pupils):
    model = mlfa.sem([FACTORS, "x7 ~ f + g + f:g + f:f"], pupils)
    values = {"x7 ~ f": 0.5, "x7 ~ f:g": 0.2, "x7 ~ f:f": -0.1, "g ~~ g": 4.0}
    table = slopes_at(model, values, "x7 ~ f")
    assert (set(table["f"]), set(table["g"])) == ({-1, 0, 1}, {-2, 0, 2})
    np.testing.assert_allclose(table["mean"], 0.5 + 0.2 * table["g"] - 0.2 * table["f"], atol=1e-8)


def test_moderators_that_are_left_out_are_held_at_their_means(pupils):
    model = mlfa.sem("x4 ~ x1 + x1:ageyr + x1:school + x1:ageyr:school", pupils)
    values = {"x4 ~ x1": 1, "x4 ~ x1:ageyr": 0.1, "x4 ~ x1:school[Pasteur]": -2}
    values["x4 ~ x1:ageyr:school[Pasteur]"] = 0.3
    age, share = pupils["ageyr"].mean(), (pupils["school"] == "Pasteur").mean()
    by_school = slopes_at(model, values, "x4 ~ x1", at={"school": ["Grant-White", "Pasteur"]})
    assert by_school["mean"].tolist() == pytest.approx([1 + 0.1 * age, -1 + 0.4 * age])
    by_age = slopes_at(model, values, "x4 ~ x1", at={"ageyr": 10})
    assert by_age["mean"].tolist() == pytest.approx([2 + share])
    of_dummy = slopes_at(model, values, "x4 ~ school", at={"x1": 2, "ageyr": 10})
    assert of_dummy["mean"].tolist() == pytest.approx([2.0])


def test_a_random_slope_is_moderated_by_what_explains_it():
    data = mlfa.datasets.simulate_two_level(random_seed=0).assign(w=lambda d: d["school"] % 3)
    text = ["level: 1", 'y1 ~ rv("s")*y2', "level: 2", "y1 + s ~ w"]
    values = {"s ~1 @school": 0.4, "s ~ w @school": -0.25}
    table = slopes_at(mlfa.sem(text, data, cluster="school"), values, "y1 ~ y2", at={"w": [0, 2]})
    assert table["mean"].tolist() == pytest.approx([0.4, -0.1])
    # The slope of w has a term at each level.
    values["y1 ~ w @school"] = 1.0
    table = slopes_at(mlfa.sem(text, data, cluster="school"), values, "y1 ~ w", at={"y2": [0, 2]})
    assert table["mean"].tolist() == pytest.approx([1.0, 0.5])


def test_each_group_has_its_own_slopes(pupils):
    model = mlfa.sem([FACTORS, "x7 ~ f + f:ageyr"], pupils, group="school")
    values = {"x7 ~ f:ageyr [Pasteur]": 0.1, "x7 ~ f:ageyr [Grant-White]": -0.2}
    table = slopes_at(model, values, "x7 ~ f", at={"ageyr": [10]})
    assert dict(zip(table["group"], table["mean"], strict=True)) == {
        "Pasteur": 1,
        "Grant-White": -2,
    }


def test_a_group_without_the_moderator_has_one_slope(pupils):
    model = mlfa.sem(
        "x4 ~ x1 + c(NA, 0)*x1:group", pupils.assign(group=pupils["ageyr"]), group="school"
    )
    values = {"x4 ~ x1:group [Pasteur]": 0.1, "x4 ~ x1 [Grant-White]": 0.5}
    table = slopes_at(model, values, "x4 ~ x1", at={"group": [10, 20]})
    assert table["group"].tolist() == ["Pasteur", "Pasteur", "Grant-White"]
    assert table["mean"].tolist() == pytest.approx([1, 2, 0.5])


def test_a_factors_mean_includes_what_covariates_multiply(pupils):
    model = mlfa.sem([FACTORS, "f ~ x9; g ~ f:ageyr; x7 ~ x8 + g:x8"], pupils)
    table = slopes_at(model, {"f ~ x9": 1, "g ~ f:ageyr": 1}, "x7 ~ x8")
    assert table.loc[1, "g"] == pytest.approx(pupils.eval("x9 * ageyr").mean(), rel=1e-4)


def test_a_clusters_factor_may_be_moderated_by_the_rows():
    data = mlfa.datasets.simulate_two_level(30, 5, random_seed=0).assign(z=lambda d: d.index % 5)
    text = ["level: 1", "y1 ~~ y2 + y3", "level: 2", "f =~ y1 + y2 + y3; y1 ~ f:z"]
    table = slopes_at(mlfa.sem(text, data, cluster="school"), {}, "y1 ~ f")
    assert table["z"].tolist() == pytest.approx(2 + data["z"].std() * np.arange(-1, 2))


def test_a_formulas_powers_and_functions_are_differentiated(pupils):
    formula = "x4 ~ x1 + I(x1^2) + x1:log(ageyr) + log(ageyr)"
    with ignoring():
        fit = rough_fit(mlfa.measurement_error(formula, pupils, reliability={"x1": 0.9}))
    b = mlfa.summary(fit).query("lhs == 'x4' and op == '~'").set_index("rhs")["mean"]
    at = {"x1": [3.0], "ageyr": [12.0]}
    expected = b["x1"] + 6 * b["I(x1^2)"] + np.log(12) * b["x1:log(ageyr)"]
    assert mlfa.simple_slopes(fit, "x4 ~ x1", at=at)["mean"].item() == pytest.approx(expected)
    expected = (b["log(ageyr)"] + 3 * b["x1:log(ageyr)"]) / 12
    assert mlfa.simple_slopes(fit, "x4 ~ ageyr", at=at)["mean"].item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("effect", "at", "words"),
    [
        ("x4", None, "like 'y ~ x'"),
        ("x4 ~ x9", None, "no path from 'x9'"),
        ("x4 ~ x2", None, "Nothing moderates"),
        ("x4 ~ x1", {"x2": [1]}, "Each key of at"),
        ("x4 ~ x1", {"school": ["Eton"]}, "among 'Grant-White'"),
        ("x4 ~ x1", {"ageyr": [np.nan]}, "finite numbers"),
    ],
)
def test_a_mistaken_request_is_refused(effect, at, words, pupils):
    with pytest.raises(mlfa.ModelError, match=words):
        slopes_at(mlfa.sem("x4 ~ x1 + x2 + x1:ageyr + x1:school", pupils), {}, effect, at=at)
