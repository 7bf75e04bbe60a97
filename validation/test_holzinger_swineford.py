"""Four factor models, three of them also multilevel regressions, against lme4 and lavaan."""

import pandas as pd
import pytest

import pymlfa as mlfa
from validation.compare import assert_close, converged

ITEMS = [f"x{k}" for k in range(1, 10)]
EQUAL_RESIDUALS = [f"{x} ~~ f*{x}" for x in ITEMS]
EQUAL_LOADINGS = [
    "F1 =~ a*x1 + a*x2 + a*x3",
    "F2 =~ b*x4 + b*x5 + b*x6",
    "F3 =~ c*x7 + c*x8 + c*x9",
]

MODELS = {
    "one loading, one residual": (
        ["F1 =~ " + " + ".join(f"a*{x}" for x in ITEMS), *EQUAL_RESIDUALS],
        {"F1 =~ x1": 0.576, "x1 ~~ x1": 0.940},
        {"F1 =~ x1": 0.511, "x1 ~~ x1": 0.739},
    ),
    "a loading per factor, one residual": (
        EQUAL_LOADINGS + EQUAL_RESIDUALS,
        {"F1 =~ x1": 0.746, "F2 =~ x4": 0.963, "F3 =~ x7": 0.673, "x1 ~~ x1": 0.626}
        | {"F1 ~~ F2": 0.407, "F1 ~~ F3": 0.385, "F2 ~~ F3": 0.301},
        {"F1 =~ x1": 0.686, "F2 =~ x4": 0.773, "F3 =~ x7": 0.648, "x1 ~~ x1": 0.529},
    ),
    # The source prints no figures for this model. These are from lavaan 0.6-14.
    "a loading per factor": (
        EQUAL_LOADINGS,
        {
            "F1 =~ x1": 0.703,
            "F2 =~ x4": 0.988,
            "F3 =~ x7": 0.678,
            "x1 ~~ x1": 0.768,
            "x5 ~~ x5": 0.514,
            "x9 ~~ x9": 0.558,
            "F1 ~~ F2": 0.438,
            "F1 ~~ F3": 0.461,
            "F2 ~~ F3": 0.290,
        },
        {"F1 =~ x1": 0.626, "F2 =~ x4": 0.848, "F3 =~ x7": 0.610},
    ),
    "free loadings": (
        ["F1 =~ x1 + x2 + x3", "F2 =~ x4 + x5 + x6", "F3 =~ x7 + x8 + x9"],
        {"F1 =~ x1": 0.900, "F2 =~ x4": 0.990, "F2 =~ x5": 1.102, "F3 =~ x9": 0.670}
        | {"F1 ~~ F2": 0.459, "F1 ~~ F3": 0.471, "F2 ~~ F3": 0.283}
        | {"x3 ~~ x3": 0.844, "x4 ~~ x4": 0.371, "x5 ~~ x5": 0.446, "x9 ~~ x9": 0.566}
        | {"x2 ~1": 6.088, "x3 ~1": 2.250, "x6 ~1": 2.186, "x7 ~1": 4.186},
        {"F1 =~ x1": 0.772, "F2 =~ x4": 0.852, "F2 =~ x5": 0.855, "F3 =~ x9": 0.665},
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_model(name):
    syntax, raw, standardized = MODELS[name]
    fit = converged(mlfa.cfa(syntax, mlfa.datasets.holzinger_swineford(), std_lv=True))
    assert_close(mlfa.summary(fit), raw)
    assert_close(mlfa.summary(fit, standardized=True), standardized)


def test_fit_indices_against_blavaan():
    """blavaan 0.4-7 leaves the nine means out of this model, which lowers each criterion by 18."""
    data, syntax = mlfa.datasets.holzinger_swineford(), MODELS["free loadings"][0]
    held = {f"{item} ~1": data[item].mean() for item in ITEMS}
    free, fixed = (
        mlfa.fit_indices(converged(mlfa.cfa(syntax, data, fixed=x)), progressbar=False)
        for x in (None, held)
    )
    print(f"\n{pd.DataFrame({'default': free, 'means held': fixed}).round(3)}")
    assert [fixed["dic"], fixed["looic"]] == pytest.approx([7517, 7521], abs=3)
    assert [free["dic"], free["looic"]] == pytest.approx([7517 + 18, 7521 + 18], abs=3)
    assert free["brmsea"] == pytest.approx(0.098, abs=0.003)
    assert free["ppp"] < 0.01
