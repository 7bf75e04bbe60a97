"""Composites, `<~`, against lavaan 0.7."""

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from pymlfa.errors import collecting
from tests.fitting import estimates, reloaded, rough_fit
from tests.helpers import assert_recovers, log_likelihood
from tests.test_lavaan_options import LAVAAN, PUPILS, build

COMPOSITE = "C <~ x1 + x2 + x3; "
OUTCOMES = COMPOSITE + "x4 + x5 ~ C"
BESIDE_FACTOR = COMPOSITE + "f =~ x4 + x5 + x6; x9 ~ C + f"
SAME_ROWS = [name for name in LAVAAN["fits"] if name != "beside_factor"]


def model_and_reference(name):
    """lavaan's estimates, in the order of our rows. NaN where it has no such row."""
    case = LAVAAN["fits"][name]
    model = mlfa.sem(case["syntax"], PUPILS, **(case["options"] or {}))
    table = blueprint_of(model).formulation.table
    stored = pd.DataFrame(case["estimates"]).replace({"op": {"<~": "~"}})
    keys = [(*row.key, row.group + 1) for row in table.rows]
    return model, table, stored.set_index(["lhs", "op", "rhs", "group"]).reindex(keys)


@pytest.mark.parametrize("name", SAME_ROWS)
def test_lavaans_estimates_maximise_the_likelihood(name):
    model, table, stored = model_and_reference(name)
    # lavaan reports a composite's whole variance and mean, and here the residual ones are 0.
    derived = np.array([row.rule == "composite" for row in table.rows])
    values = np.where(derived, 0.0, stored["est"])
    assert [row.free for row in table.rows] == list((stored["se"] > 0) & ~derived)
    best = log_likelihood(model, values)
    for positions in table.parameters.values():
        step = np.zeros(len(values))
        step[positions] = 0.01 * stored["se"].iloc[positions[0]]
        assert max(log_likelihood(model, values + sign * step) for sign in (1, -1)) < best


@pytest.mark.parametrize("name", ["outcomes", "factor", "equal_weights"])
def test_standardised_weights_and_effects_are_lavaans(name):
    model, table, stored = model_and_reference(name)
    values = np.where([row.rule == "composite" for row in table.rows], 0.0, stored["est"])
    standardized = blueprint_of(model).formulation.standardize(values[None], "std.all")[0]
    paths = [row.is_path for row in table.rows]
    np.testing.assert_allclose(standardized[paths], stored["std.all"][paths], atol=1e-5)


def test_a_covariance_with_a_factor_becomes_the_same_models_regression():
    with pytest.warns(mlfa.ModelWarning, match="Write f ~ C to confirm it, or f ~~ 0.C"):
        model, table, stored = model_and_reference("beside_factor")
    theirs = pd.DataFrame(LAVAAN["fits"]["beside_factor"]["estimates"])
    theirs = theirs.set_index(["lhs", "op", "rhs"])["est"]
    slope = theirs["C", "~~", "f"] / theirs["C", "~~", "C"]
    values = pd.Series(stored["est"].to_numpy(), table.names)
    values[["f ~ C", "C ~~ C", "C ~1"]] = slope, 0.0, 0.0
    values["f ~~ f"] -= slope * theirs["C", "~~", "f"]
    for item, path in {"x4": "f =~ x4", "x5": "f =~ x5", "x6": "f =~ x6", "x9": "x9 ~ f"}.items():
        values[f"{item} ~1"] -= values[path] * slope * theirs["C", "~1", ""]
    best = log_likelihood(model, values)
    for (position,) in table.parameters.values():
        step = 1e-3 * np.eye(len(values))[position]
        assert max(log_likelihood(model, values + sign * step) for sign in (1, -1)) < best


@pytest.mark.parametrize(
    ("addition", "options", "regressed"),
    [("; f ~ C", {}, True), ("; f ~~ 0*C", {}, False), ("", {"orthogonal": True}, False)],
)
def test_the_relation_to_a_factor_can_be_stated(addition, options, regressed):
    table, warnings = build(BESIDE_FACTOR + addition, **options)
    assert ("f ~ C" in table.index, warnings) == (regressed, "")


def test_several_composites_get_a_notice():
    assert "write C ~~ 0*D" in build(COMPOSITE + "D <~ x4 + x6; x7 + x9 ~ C + D")[1]


@pytest.mark.parametrize(
    "options",
    [
        {"std_lv": True},
        {"growth": True},
        {"group": "school", "group_equal": ["intercepts", "composite.weights"]},
    ],
)
def test_no_option_frees_a_composites_scale_or_mean(options):
    table = build(OUTCOMES + "; C ~~ 0*C", **options)[0].query("lhs == 'C' and not free")
    assert table["value"].tolist() == [1, 0, 0] * (1 + ("group" in options))


def test_a_weight_goes_by_either_operator():
    table, warnings = build(
        'C <~ x1 + x2 + x3 + equal("C<~x3")*x7; x4 + x5 ~ C', priors={"C <~ x2": "normal(0, 1)"}
    )
    assert (table.loc["C ~ x7", "equals"], table.loc["C ~ x2", "prior"]) == (
        "C ~ x3",
        "normal(0, 1)",
    )
    assert not warnings


def test_default_priors_follow_the_units_of_the_first_cause():
    def prior_sds(data):
        priors = mlfa.parameters(mlfa.sem(OUTCOMES, data)).loc[["C ~ x2", "x4 ~ C"], "prior"]
        return priors.str.extract(r", (.*)\)")[0].astype(float).to_numpy()

    ratios = prior_sds(PUPILS.assign(x1=1000 * PUPILS["x1"])) / prior_sds(PUPILS)
    assert ratios == pytest.approx([1000, 1 / 1000], rel=1e-3)


@pytest.mark.parametrize(
    ("syntax", "words", "remedy"),
    [
        (OUTCOMES + "; C ~ x7", "cannot also be an outcome", "C =~ x1 + x2 + x3; x4 ~ C; C ~ x7"),
        (OUTCOMES + "; f =~ C + x7 + x8", "or an indicator", None),
        (COMPOSITE + "C =~ x4 + x5", "has no indicators", "C ~ x1 + x2 + x3; C =~ x4 + x5"),
        (
            COMPOSITE + "x4 + x5 ~ C; x4 ~~ 0*x5; C ~~ C",
            "follow from its causes",
            "C =~ 0; C ~ 1*x1 + x2 + x3; x4 + x5 ~ C; x4 ~~ 0*x5; C ~~ C",
        ),
        (OUTCOMES + "; C ~ 1", "follow from its causes", None),
        (OUTCOMES + "; C ~~ x7", "Write x7 ~ C", OUTCOMES + "; x7 ~ C"),
        (OUTCOMES + "; D <~ x7 + x8; x9 ~ D; C ~~ D", "covariance of two composites", None),
        (COMPOSITE + "x4 ~ x5", "explains nothing", None),
        ("C <~ kind + x1; x4 ~ C", "2 dummies. List another", "C <~ x1 + kind; x4 + x5 ~ C"),
        (OUTCOMES + "; .p2. == .p3.", "not numbered", "C <~ x1 + v*x2 + w*x3; x4 ~ C; v == w"),
        ('C <~ x1 + rv("s")*x2; x4 ~ C', r"cannot take rv\(\)", None),
        ("C <~ x1 + C", "a cause of itself", None),
    ],
)
def test_what_a_composite_cannot_be_is_refused(syntax, words, remedy):
    data = PUPILS.assign(kind=np.resize(["a", "b", "c"], len(PUPILS)))
    with pytest.raises(mlfa.ModelError, match=words):
        mlfa.sem(syntax, data)
    if remedy:
        mlfa.sem(remedy, data)


def test_a_saved_fit_keeps_its_composite(tmp_path):
    result = rough_fit(mlfa.sem(OUTCOMES, PUPILS))
    loaded = reloaded(result, tmp_path)
    pd.testing.assert_frame_equal(mlfa.parameters(loaded), mlfa.parameters(result))
    weights = mlfa.summary(result).loc[["C ~ x1", "C ~ x2", "C ~ x3"], "mean"].to_numpy()
    scores = mlfa.factor_scores(loaded, progressbar=False)["C"]
    np.testing.assert_allclose(scores, PUPILS[["x1", "x2", "x3"]] @ weights)


@pytest.mark.long
@pytest.mark.parametrize("unit", [1, 1000])
@pytest.mark.parametrize("name", ["outcomes", "factor"])
def test_posterior_medians_lie_within_a_standard_error_of_lavaans(name, unit):
    _, table, stored = model_and_reference(name)
    data = PUPILS.assign(x1=unit * PUPILS["x1"])
    medians = estimates(mlfa.sem(LAVAAN["fits"][name]["syntax"], data))["median"].to_numpy()
    units = [unit ** ((row.lhs == "C") - (row.rhs == "C")) for row in table.rows]
    gaps = (medians / units - stored["est"]) / stored["se"]
    assert abs(gaps[[row.free for row in table.rows]]).max() < 1


@pytest.mark.long
def test_a_composite_with_levels_gaps_and_ordinal_outcomes():
    truth = {"C ~ x2": 0.5, "y ~ C": 0.6, "u ~ C": 0.4, "y ~~ y @school": 0.3}
    syntax = "level: 1; C <~ x1 + x2; y + u ~ C; u | t1 + t2; level: 2; y ~~ y"
    values = truth | {"u | t1": -0.5, "u | t2": 0.5}
    data = mlfa.simulate(
        syntax, cluster={"school": 40}, cluster_size=12, values=values, random_seed=0
    )
    data.loc[::15, "x2"] = np.nan
    with collecting():
        model = mlfa.sem(syntax, data, cluster="school")
    assert_recovers(estimates(model), truth)
