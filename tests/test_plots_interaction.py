"""The plot of an interaction shows the simple slopes, and where their interval excludes 0."""

import numpy as np
import pytest

import pymlfa as mlfa
from tests.figures import BLUE, GREY, assert_close, curves, labelled_estimates
from tests.handmade import fit_at


def moderated_fit(pupils):
    """The slope is between -13.5 and -12.5 plus the age, and 5 more in Pasteur."""
    model = mlfa.sem("x4 ~ x1 + x1:ageyr + x1:school", pupils)
    fixed = {"x4 ~ x1:ageyr": 1.0, "x4 ~ x1:school[Pasteur]": 5.0}
    return fit_at(model, *(fixed | {"x4 ~ x1": x} for x in np.linspace(-13.5, -12.5, 41)))


def test_plot_interaction_marks_where_the_interval_meets_zero(pupils):
    fit, at = moderated_fit(pupils), {"school": ["Grant-White", "Pasteur"]}
    first, second = mlfa.plot_interaction(fit, "x4 ~ x1", moderator="ageyr", at=at).axes
    ages, slopes = curves(first, BLUE)[0].T
    assert_close(ages[[0, -1]], [11, 16])
    assert_close(slopes, ages - 13)
    assert [float(x.get_text()) for x in first.texts] == pytest.approx([12.525, 13.475], abs=0.05)
    assert second.get_title() == "school = Pasteur"
    assert not second.texts


def test_plot_interaction_shows_categories_as_points(pupils):
    fit, at = moderated_fit(pupils), {"school": ["Grant-White", "Pasteur"], "ageyr": [13]}
    (panel,) = mlfa.plot_interaction(fit, "x4 ~ x1", at=at).axes
    marks, table = (
        labelled_estimates(panel, vertical=True),
        mlfa.simple_slopes(fit, "x4 ~ x1", at=at),
    )
    assert_close(marks[["point", "lower", "upper"]], table[["mean", "lower", "upper"]])
    assert marks["colour"].to_dict() == {"Grant-White": GREY, "Pasteur": BLUE}
