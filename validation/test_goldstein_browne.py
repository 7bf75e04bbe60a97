"""The factor models of science attainment in Goldstein and Browne (2002), Table 5."""

import pandas as pd
import pytest

import pymlfa as mlfa
from benchmarks.reference_data import SCIENCE_ITEMS as ITEMS
from validation.compare import assert_close, converged, estimates, printed

TWO_FACTORS = {"life": ITEMS[:4], "physical": ITEMS[4:]}
THREE_FACTORS = {"earth": ITEMS[:1], "biology": ITEMS[1:4], "physics": ITEMS[4:]}
ONE_FACTOR = {"science": ITEMS}

# For each item: within loading, between loading, within and between residual variance. In our copy
# the within residuals are out of line with their labels, and stand here in the items' order. That
# of phys_core cannot be read: model A has 0.010, which contradicts Table 4, and model B has none.
# It is left out. The 0.016 that we get for it is our own estimate, and not a published value.
MODEL_A = [
    [("0.06", 0.004), ("0.04", 0.007), ("0.017", 0.001), ("0.002", 0.0005)],
    [("0.11", 0.004), ("0.09", 0.008), ("0.015", 0.001), ("0.0008", 0.0003)],
    [("0.05", 0.008), ("0.05", 0.009), ("0.046", 0.002), ("0.002", 0.0008)],
    [("0.11", 0.009), ("0.10", 0.016), ("0.048", 0.002), ("0.010", 0.002)],
    [("0.12", 0.005), ("0.10", 0.010), None, ("0.002", 0.0005)],
    [("0.12", 0.007), ("0.09", 0.011), ("0.029", 0.002), ("0.003", 0.0009)],
]
# The within residual of es_core is held at their estimate, and so is not compared.
MODEL_B = [
    [("0.11", 0.02), ("0.04", 0.007), None, ("0.002", 0.0005)],
    [("0.10", 0.005), ("0.09", 0.008), ("0.015", 0.001), ("0.0008", 0.0003)],
    [("0.05", 0.008), ("0.05", 0.010), ("0.046", 0.002), ("0.002", 0.0008)],
    [("0.10", 0.009), ("0.10", 0.016), ("0.048", 0.002), ("0.010", 0.002)],
    [("0.12", 0.005), ("0.10", 0.010), None, ("0.002", 0.0005)],
    [("0.12", 0.007), ("0.09", 0.011), ("0.030", 0.002), ("0.003", 0.0009)],
]


@pytest.fixture
def build(reference):
    def model(within, between, **options):
        data = reference("science_hungary")
        return mlfa.multilevel_factor(
            data, cluster="school", within=within, between=between, covariates=["girl"], **options
        )

    return model


def by_name(column, within):
    """Name a column of the table as `summary` does."""
    factor_of = {item: factor for factor, items in within.items() for item in items}
    published = {}
    for item, figures in zip(ITEMS, column, strict=True):
        names = [f"{factor_of[item]} =~ {item}", f"science =~ {item} @school"]
        names += [f"{item} ~~ {item}", f"{item} ~~ {item} @school"]
        published |= {name: printed(*x) for name, x in zip(names, figures, strict=True) if x}
    return published


def test_model_a(build):
    fit = converged(build(TWO_FACTORS, ONE_FACTOR))
    published = by_name(MODEL_A, TWO_FACTORS) | {"life ~~ physical": printed("0.90", 0.03)}
    # Table 4 has the within variance of phys_core, which checks the residual that Table 5 lacks.
    variance = mlfa.hypothesis(fit, "`physical =~ phys_core`^2 + `phys_core ~~ phys_core`")
    table = pd.concat([mlfa.summary(fit), variance.set_axis(["variance of phys_core"])])
    assert_close(table, published | {"variance of phys_core": 0.0314})


def test_model_b(build):
    """The one-item factor is identified by holding its residual variance at their 0.008.

    Its loading and its two correlations depend on that choice. The other figures do not.
    """
    model = build(THREE_FACTORS, ONE_FACTOR, fixed={"es_core ~~ es_core": 0.008})
    correlations = {
        "earth ~~ biology": printed("0.55", 0.10),
        "earth ~~ physics": printed("0.49", 0.09),
        "biology ~~ physics": printed("0.92", 0.04),
    }
    assert_close(estimates(model), by_name(MODEL_B, THREE_FACTORS) | correlations)


def test_model_b_is_not_identified_as_published(build):
    expected = "'earth =~ es_core', 'es_core ~~ es_core', 'earth ~~ biology', 'earth ~~ physics'"
    with pytest.warns(mlfa.IdentificationWarning, match=f"cannot tell apart {expected}\\."):
        build(THREE_FACTORS, ONE_FACTOR)


def test_two_school_factors(build):
    """Their text gives this correlation, without an error, for model A's factors at both levels."""
    between = {f"school_{factor}": items for factor, items in TWO_FACTORS.items()}
    table = estimates(build(TWO_FACTORS, between))
    assert_close(table, {"school_life ~~ school_physical @school": 0.97})
