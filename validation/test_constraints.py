"""Nonlinear constraints, against examples 5.21 and 6.17 of the Mplus User's Guide."""

import pytest

import pymlfa as mlfa
from validation import mplus
from validation.compare import assert_close, estimates

pytestmark = pytest.mark.long


def test_the_twin_model():
    text = """
    y1 + y2 ~ c(m, m)*1; y1 ~~ c(v, v)*y1 + c(mz, dz)*y2; y2 ~~ c(v, v)*y2
    new(a, c, e); a > 0; c > 0; e > 0
    v == a^2 + c^2 + e^2; mz == a^2 + c^2; dz == 0.5*a^2 + c^2
    h := a^2 / (a^2 + c^2 + e^2)
    """
    table = estimates(mlfa.sem(text, mplus.data("ug_ex5.21", ["y1", "y2", "g"]), group="g"))
    published = {"y1 ~~ y2 [1]": (0.753, 0.028), "y1 ~~ y2 [2]": (0.432, 0.031)}
    published |= {"y1 ~~ y1 [1]": (1.018, 0.026), "y1 ~1 [1]": (0.008, 0.020), "h": (0.631, 0.053)}
    published |= {"a ~new [1]": (0.801, 0.035), "c ~new [1]": (0.333, 0.078)}
    assert_close(table, published | {"e ~new [1]": (0.515, 0.011)})


def test_growth_with_autocorrelated_residuals():
    text = """
    i =~ 1*y1 + 1*y2 + 1*y3 + 1*y4; s =~ 0*y1 + 1*y2 + 2*y3 + 3*y4
    y1 ~~ v*y1 + p1*y2 + p2*y3 + p3*y4; y2 ~~ v*y2 + p1*y3 + p2*y4; y3 ~~ v*y3 + p1*y4; y4 ~~ v*y4
    new(r); p1 == v*r; p2 == v*r^2; p3 == v*r^3
    """
    table = estimates(mlfa.growth(text, mplus.data("ug_ex6.17", ["y1", "y2", "y3", "y4"])))
    published = {"r ~new": (0.502, 0.067), "y1 ~~ y1": (1.462, 0.225), "y1 ~~ y2": (0.734, 0.209)}
    published |= {"i ~~ i": (0.424, 0.253), "s ~~ s": (0.142, 0.034), "i ~~ s": (0.139, 0.052)}
    assert_close(table, published | {"i ~1": (0.011, 0.042), "s ~1": (1.011, 0.021)})
