"""Products of factors, against Mplus's maximum likelihood and Blimp's posterior."""

import pandas as pd
import pytest

import pymlfa as mlfa
from validation import mplus
from validation.compare import assert_close, converged, estimates

pytestmark = pytest.mark.long


def published(case, names):
    """Return Mplus's free estimates with their standard errors, under our names."""
    table = mplus.model_results(mplus.output(case)).replace({"lhs": names, "rhs": names})
    return {
        f"{row.lhs} {row.op} {row.rhs}".rstrip(): (row.mplus, row.se)
        for row in table.query("se > 0").itertuples()
    }


def both_ways(table):
    """Add each covariance under its other name."""
    swapped = table.query("op == '~~' and lhs != rhs")
    return pd.concat([table, swapped.set_axis(swapped["rhs"] + " ~~ " + swapped["lhs"])])


def test_one_product_of_factors():
    data = mplus.data("xwith_oneint", ["x1", "x2", "z1", "z2", "y1", "y2"])
    table = estimates(mlfa.sem("x =~ x1 + x2; z =~ z1 + z2; y =~ y1 + y2; y ~ x + z + x:z", data))
    assert_close(both_ways(table), published("xwith_oneint", {"xz": "x:z"}))


def test_a_product_of_three_factors():
    errors = {"subjec": 0.0922664, "pbc": 0.05969827, "int": 0.06532619, "beh": 0.07318337}
    columns = ["c_subjec", "cmp_pbc_", "cmp_int_", "cmp_beh_"]
    text = [f"{f} =~ {x}; {x} ~~ {errors[f]}*{x}" for f, x in zip(errors, columns, strict=True)]
    text += ["beh ~ int + pbc + subjec + int:pbc + int:pbc:subjec"]
    table = estimates(mlfa.sem(text, mplus.data("xwith_threeway", columns)))
    names = {"intpbc": "int:pbc", "intpbcsubj": "int:pbc:subjec"}
    assert_close(both_ways(table), published("xwith_threeway", names))


def test_blimps_latent_interaction_and_its_simple_slopes():
    data = mplus.data("blimp_ex5.15", [f"{x}{k}" for x in "xmy" for k in (1, 2, 3)], ["999"])
    text = [f"{f} =~ {f}1 + {f}2 + {f}3" for f in "xmy"] + ["y ~ x + m + x:m"]
    fit = converged(mlfa.sem(text, data, std_lv=True))
    raw = {"y ~ x": (0.688, 0.115), "y ~ m": (1.195, 0.166), "y ~ x:m": (0.622, 0.113)}
    assert_close(mlfa.summary(fit), raw)
    standardized = {"y ~ x": (0.371, 0.045), "y ~ m": (0.645, 0.042), "y ~ x:m": (0.355, 0.044)}
    assert_close(mlfa.summary(fit, standardized=True), standardized)
    slopes = mlfa.simple_slopes(fit, "y ~ x", at={"m": [-1, 0, 1]})
    assert_close(slopes, {0: (0.072, 0.120), 1: (0.688, 0.112), 2: (1.303, 0.187)})
