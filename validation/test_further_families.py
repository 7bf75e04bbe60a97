"""Censored, nominal and zero-inflated responses, against Mplus, Blimp and R's pscl."""

import numpy as np
import pytest

import pymlfa as mlfa
from validation import mplus
from validation.compare import assert_close, estimates

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore:The predictor")]


def test_censored_regression():
    data = mplus.data("ug_ex3.2", ["y", "x1", "x3"])
    published = {"y ~ x1": (1.075, 0.043), "y ~ x3": (0.495, 0.037), "y ~1": (0.515, 0.040)}
    table = estimates(mlfa.sem("y ~ x1 + x3", data, censored={"y": (0, None)}))
    assert_close(table, published | {"y ~~ y": (1.148, 0.067)})


def test_multinomial_regression():
    data = mplus.data("ug_ex3.6", ["u", "x1", "x3"])
    published = {"u[0] ~ x1": (0.769, 0.165), "u[0] ~ x3": (2.259, 0.203)}
    published |= {"u[1] ~ x1": (0.280, 0.114), "u[1] ~ x3": (0.885, 0.143)}
    published |= {"u[0] ~1": (-0.749, 0.158), "u[1] ~1": (0.262, 0.120)}
    assert_close(estimates(mlfa.sem("u ~ x1 + x3", data, family="nominal")), published)


def test_multinomial_regression_with_an_incomplete_predictor():
    columns = ["id", "x1", "x2", "x3", "v1", "v2", "v3", "y", *(f"v{k}" for k in range(4, 25))]
    data = mplus.data("blimp_ex4.14", columns, ["999"])
    predictors = ["x1", "x2", "x3"]
    data[predictors] -= data[predictors].mean()
    # Blimp's reference is the first category.
    first, second, third = sorted(data["y"].dropna().unique())
    data["y"] = data["y"].map({second: "b", third: "c", first: "reference"})
    published = {"y[b] ~1": (0.919, 0.179), "y[b] ~ x1": (0.143, 0.063)}
    published |= {"y[b] ~ x2": (-0.103, 0.126), "y[c] ~1": (0.552, 0.189)}
    published |= {"y[c] ~ x3": (-0.090, 0.036)}
    assert_close(estimates(mlfa.sem("y ~ x1 + x2 + x3", data, family="nominal")), published)


def counts():
    columns = ["id", "d1", "x1", "v1", "d2", "x2", "v2", "y", "v3", "v4"]
    data = mplus.data("blimp_ex4.16", columns, ["999"])
    return data.assign(x1=data["x1"] - data["x1"].mean(), x2=data["x2"] - data["x2"].mean())


def test_blimps_model_of_any_count_and_of_its_size():
    """Despite its title, that example has a probit hurdle and an untruncated count.

    Blimp prints -0.018 (0.010) for the slope of x2, which is missing in 57% of the rows. The figure
    here is that of maximum likelihood, with x2 integrated out by quadrature in SciPy.
    """
    data = counts()
    data = data.assign(
        any=(data["y"] > 0).astype("boolean").mask(data["y"].isna()),
        y=data["y"].replace(0, np.nan),
        d2=data["d2"].astype("Int64").astype("category"),
    )
    text = "y + any ~ d1 + d2 + x1 + x2; y ~~ 0*any; y ~~ 0*y"
    published = {"y ~1": (1.581, 0.079), "y ~ d1": (0.436, 0.086), "y ~ d2[1]": (0.074, 0.088)}
    published |= {"y ~ x1": (0.012, 0.003), "y ~ x2": (-0.0365, 0.012), "y ~disp": (0.779, 0.055)}
    published |= {"any ~ d1": (0.376, 0.089), "any ~ d2[1]": (0.194, 0.100)}
    published |= {"any ~ x1": (-0.009, 0.003), "any ~ x2": (0.040, 0.017)}
    assert_close(estimates(mlfa.sem(text, data, family={"y": "negative_binomial"})), published)


@pytest.mark.filterwarnings(
    "ignore:The default priors noticeably shape the estimates of 'y.zero ~1"
)
def test_zero_inflation_against_pscl():
    """The figures are those of zeroinfl(y ~ d1 + x1, dist = "negbin"), in pscl 1.5.9."""
    data = counts().dropna(subset="y")
    table = estimates(
        mlfa.sem("y + y.zero ~ d1 + x1", data, family="zero_inflated_negative_binomial")
    )
    published = {"y ~1": (1.137, 0.093), "y ~ d1": (0.574, 0.116), "y ~ x1": (0.01345, 0.0039)}
    published |= {"y ~disp": (2.00, 0.21), "y.zero ~1": (-2.123, 0.579)}
    published |= {"y.zero ~ d1": (-0.782, 0.534), "y.zero ~ x1": (0.0486, 0.0144)}
    assert_close(table, published)
