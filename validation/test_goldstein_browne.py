"""Goldstein and Browne's Table 5."""

import pytest

import pymlfa as mlfa
from benchmarks.reference_data import SCIENCE_ITEMS as ITEMS
from validation.compare import assert_close, converged, printed

# For each item: within loading, between loading, within and between residual variance. The printed
# within residuals are shifted by a row against their labels, and stand here in their true order.
MODEL_A = [
    [("0.06", 0.004), ("0.04", 0.007), ("0.017", 0.001), ("0.002", 0.0005)],
    [("0.11", 0.004), ("0.09", 0.008), ("0.015", 0.001), ("0.0008", 0.0003)],
    [("0.05", 0.008), ("0.05", 0.009), ("0.046", 0.002), ("0.002", 0.0008)],
    [("0.11", 0.009), ("0.10", 0.016), ("0.048", 0.002), ("0.010", 0.002)],
    [("0.12", 0.005), ("0.10", 0.010), ("0.016", 0.001), ("0.002", 0.0005)],
    [("0.12", 0.007), ("0.09", 0.011), ("0.029", 0.002), ("0.003", 0.0009)],
]


def build(data, within):
    return mlfa.multilevel_factor(
        data, cluster="school", within=within, between={"science": ITEMS}, covariates=["girl"]
    )


def test_model_a(reference):
    model = build(reference("science_hungary"), {"life": ITEMS[:4], "physical": ITEMS[4:]})
    published = {"life ~~ physical": printed("0.90", 0.03)}
    for item, figures in zip(ITEMS, MODEL_A, strict=True):
        factor = "life" if item in ITEMS[:4] else "physical"
        names = [f"{factor} =~ {item}", f"science =~ {item} @school"]
        names += [f"{item} ~~ {item}", f"{item} ~~ {item} @school"]
        published |= {name: printed(*x) for name, x in zip(names, figures, strict=True)}
    assert_close(mlfa.summary(converged(model)), published)


def test_model_b_is_not_identified(reference):
    within = {"earth": ITEMS[:1], "biology": ITEMS[1:4], "physics": ITEMS[4:]}
    expected = "'earth =~ es_core', 'es_core ~~ es_core', 'earth ~~ biology', 'earth ~~ physics'"
    with pytest.warns(mlfa.IdentificationWarning, match=f"cannot tell apart {expected}\\."):
        build(reference("science_hungary"), within)
