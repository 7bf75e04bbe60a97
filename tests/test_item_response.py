"""Item parameters, category curves and information agree with mirt's and with their formulas."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymlfa as mlfa
from tests.handmade import fit_at
from tests.helpers import SCALE_VALIDATION

MIRT = {name: np.array(x) for name, x in SCALE_VALIDATION["irt"].items()}
ITEMS = ["x4", "x5", "x6"]


def answers(pupils):
    return pupils.assign(**{x: 1 * (pupils[x] > 1.8) + (pupils[x] > 3.2) for x in ITEMS})


def graded_fit(pupils):
    """A fit at mirt's estimates, in the scale of a marker where mirt's factor has variance 1."""
    model = mlfa.cfa("f =~ x4 + x5 + x6", answers(pupils), ordered=True, link="logit")
    slopes, names = MIRT["slope_intercept"][:, 0], mlfa.parameters(model).query("op == '|'").index
    draw = dict(zip(names, -MIRT["slope_intercept"][:, 1:].ravel(), strict=True))
    draw |= {f"f =~ {x}": a / slopes[0] for x, a in zip(ITEMS[1:], slopes[1:], strict=True)}
    return fit_at(model, *[draw | {"f ~~ f": slopes[0] ** 2}] * 2)


def test_parameters_and_information_are_mirts(pupils):
    fit = graded_fit(pupils)
    np.testing.assert_allclose(mlfa.item_parameters(fit)["mean"], MIRT["parameters"].ravel(), 1e-6)
    information = mlfa.item_information(fit).loc["f"].loc[MIRT["theta"]]
    np.testing.assert_allclose(information, MIRT["information"], rtol=1e-5, atol=1e-8)


def test_a_later_group_is_on_the_first_ones_scale(pupils):
    equal = ["loadings", "thresholds", "intercepts", "residuals"]
    model = mlfa.cfa(
        "f =~ x4 + x5 + x6", answers(pupils), ordered=True, group="school", group_equal=equal
    )
    draw = {"f ~~ f [Pasteur]": 4, "f ~~ f [Grant-White]": 9, "f ~1 [Grant-White]": 0.7}
    draw |= {"f =~ x5 [Pasteur]": 0.5, "f =~ x6 [Pasteur]": 1.5}
    names = mlfa.parameters(model).query("op == '|' and equals == ''").index
    draw |= dict(zip(names, [-1, 2] * 3, strict=True))
    table = mlfa.item_parameters(fit_at(model, draw, draw))
    for _, of_group in table.query("item == 'x6'").groupby("group"):
        assert of_group["mean"].tolist() == pytest.approx([3, -1 / 3, 2 / 3])


def test_rasch_items_are_on_one_scale_in_all_groups(pupils):
    text, equal = "f =~ 1*x4 + 1*x5 + 1*x6", ["thresholds", "intercepts", "residuals"]
    model = mlfa.cfa(text, answers(pupils), ordered=True, group="school", group_equal=equal)
    draw = {"f ~~ f [Pasteur]": 4, "f ~~ f [Grant-White]": 9, "f ~1 [Grant-White]": 0.7}
    names = mlfa.parameters(model).query("op == '|' and equals == ''").index
    draw |= dict(zip(names, [-1, 2] * 3, strict=True))
    table = mlfa.item_parameters(fit_at(model, draw, draw))
    assert table["mean"].tolist() == pytest.approx([2, -0.5, 1] * 6)


def test_continuous_and_binary_items_have_their_textbook_information(pupils):
    model = mlfa.cfa("f =~ x4 + x5 + x6", pupils.assign(x4=pupils["x4"] > 3), std_lv=True)
    draw = {"f =~ x4": 1.2, "x4 | False|True": 0.3, "f =~ x5": 0.8, "x5 ~~ x5": 0.5, "f =~ x6": 1}
    table = mlfa.item_information(fit_at(model, draw, draw)).loc["f"]
    eta = 1.2 * table.index.to_numpy() - 0.3
    probit = (1.2 * stats.norm.pdf(eta)) ** 2 / (stats.norm.cdf(eta) * stats.norm.sf(eta))
    expected = pd.DataFrame({"x4": probit, "x5": 0.8**2 / 0.5, "x6": 1.0}, table.index)
    pd.testing.assert_frame_equal(table, expected, rtol=1e-5)


def test_information_warns_of_items_that_are_not_independent(pupils):
    model = mlfa.cfa("f =~ x4 + x5 + x6 + x1; x4 ~~ x5", answers(pupils), ordered=ITEMS)
    draw = dict(zip(mlfa.parameters(model).query("op == '|'").index, [-1, 2] * 3, strict=True))
    with pytest.warns(mlfa.ModelWarning, match="the model has 'x4 ~~ x5'"):
        mlfa.item_information(fit_at(model, draw))
