"""Variances that vary, against examples 5.14 and 6.8 of Blimp's User's Guide."""

import pytest

import pymlfa as mlfa
from validation import mplus
from validation.compare import assert_close, estimates

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore:The predictor")]


def test_moderated_factor_analysis():
    items = [f"y{k}" for k in range(1, 7)]
    columns = ["id", *(f"v{k}" for k in range(1, 9)), "g", *items, *(f"v{k}" for k in range(9, 22))]
    text = f"f =~ {' + '.join(items)}; f ~ g; f ~logvar g; {' + '.join(items[1:])} ~ g + f:g"
    model = mlfa.sem(text, mplus.data("blimp_ex5.14", columns, ["999"]), std_lv=True)
    # One anchor item barely sets the second group's scale. At the default, a few draws diverge.
    table = estimates(model, target_accept=0.99)
    published = {"f ~ g": (-0.075, 0.187), "f ~logvar g": (-0.573, 0.511)}
    published |= {"f =~ y1": (0.782, 0.106), "f =~ y2": (0.680, 0.100), "f =~ y6": (0.559, 0.098)}
    published |= {"y2 ~ f:g": (-0.030, 0.252), "y3 ~ f:g": (0.234, 0.313)}
    published |= {"y6 ~ f:g": (0.335, 0.301), "y3 ~ g": (0.143, 0.208), "y1 ~1": (3.663, 0.097)}
    published |= {"y1 ~~ y1": (1.094, 0.113), "y3 ~~ y3": (0.841, 0.097)}
    assert_close(table, published | {"y5 ~~ y5": (0.848, 0.084)})


def test_the_location_scale_model():
    columns = ["i", "j", "x1", "x2", "y", "v1", "v2", "d", "v3", "v4", "v5", "x3", "v6", "v7"]
    data = mplus.data("blimp_ex6.8", columns, ["999"])
    means = data.groupby("j")[["x3", "d"]].first().mean()
    data = data.assign(x2=data["x2"] - data["x2"].mean(), **(data[["x3", "d"]] - means))
    # As in Blimp, the predictors have parts at both levels. Only x1 is centred on its own.
    text = """
    level: 1
      y ~ rv("s")*x1 + b*x2; y ~~ rv("v")*y; y ~logvar x1
    level: 2
      y ~ x3 + d + b*x2; v ~ d; y ~~ s + v; s ~~ v; x1 ~~ x1
    """
    published = {"y ~ x1": (-0.095, 0.018), "y ~ x2": (0.082, 0.008), "y ~1 @j": (4.167, 0.072)}
    published |= {"y ~logvar x1": (-0.003, 0.037), "v ~1 @j": (-1.201, 0.070)}
    published |= {"v ~ d @j": (0.047, 0.138), "y ~ x3 @j": (0.014, 0.067)}
    published |= {"y ~~ y @j": (0.644, 0.087), "s ~~ s @j": (0.014, 0.006)}
    published |= {"v ~~ v @j": (0.470, 0.081), "v ~~ y @j": (-0.215, 0.063)}
    published |= {"s ~~ v @j": (-0.026, 0.013), "s ~~ y @j": (0.024, 0.014)}
    assert_close(estimates(mlfa.sem(text, data, cluster="j")), published)
