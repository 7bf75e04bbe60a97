"""Warnings name variances at 0, weak scaling causes and long tails, and spare healthy fits."""

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from tests.fitting import fit, sample
from tests.helpers import ignoring

DRAWS = 2000
# The first indicator's residual variance is 1 - 0.75 * 0.7 / 0.35, which is -0.5.
IMPROPER = [[1, 0.75, 0.7], [0.75, 1, 0.35], [0.7, 0.35, 1]]
ONE_FACTOR = "f =~ a + b + c"


def improper(rows=400):
    scores = np.random.default_rng(0).multivariate_normal(np.zeros(3), IMPROPER, rows)
    return pd.DataFrame(scores, columns=list("abc"))


def short_fit(model):
    with ignoring(mlfa.ConvergenceWarning):
        return sample(model, chains=1, draws=600, tune=100)


def cautions_of(model, changed):
    """Judge draws in which every free row is about 0.7, except those that are `changed`."""
    formulation = blueprint_of(model).formulation
    table, rng = formulation.table, np.random.default_rng(0)
    draws = np.array(
        [
            rng.normal(0.7, 0.03, DRAWS) if row.free else np.full(DRAWS, row.value)
            for row in table.rows
        ]
    )
    for name, values in changed.items():
        draws[table.names.index(name)] = values
    return formulation.cautions(draws.T)


def piled(mean):
    """Draw a variance whose sd is half-normal, as when the likelihood falls steeply from 0."""
    return mean * np.random.default_rng(1).chisquare(1, DRAWS)


def test_a_heywood_case_is_named_and_fixing_it_ends_the_warning():
    message = r"'a ~~ a' is pressed against 0.*fixed=\{'a ~~ a': 0\}"
    with pytest.warns(mlfa.ModelWarning, match=message):
        short_fit(mlfa.cfa(ONE_FACTOR, improper()))
    short_fit(mlfa.cfa(ONE_FACTOR, improper(), fixed={"a ~~ a": 0}))


def test_only_a_variance_that_piles_up_at_zero_and_stays_there_is_named():
    model = mlfa.cfa(ONE_FACTOR, improper() * 1000)
    assert len(cautions_of(model, {"a ~~ a": piled(0.01)})) == 1
    assert not cautions_of(model, {"a ~~ a": piled(0.3)})
    assert not cautions_of(model, {"a ~~ a": 0.003 + piled(0.001)})


@pytest.mark.parametrize(
    ("modifier", "named"),
    [
        ('prior("normal(0, 0.1)[sd]")', False),
        ("upper(0.02)", False),
        ('prior("gamma(1, 0.5)[sd]")', True),
        ('prior("gamma(1, 0.5)")', True),
    ],
)
def test_a_variance_that_the_user_made_small_is_left_alone(modifier, named):
    model = mlfa.cfa(f"{ONE_FACTOR}; a ~~ {modifier}*a", improper())
    assert bool(cautions_of(model, {"a ~~ a": piled(0.01)})) == named


def test_which_variances_of_groups_and_levels_are_named(schools):
    data = schools.assign(
        z=schools.groupby("school")["y4"].transform("mean"), half=schools["school"] % 2
    )
    syntax = "level: 1\nw =~ y1 + y2 + y3; w ~ y5\nlevel: 2\nb =~ y1 + y2 + y3 + z"
    model = mlfa.sem(syntax, data, cluster="school", group="half")
    for name in ("y2 ~~ y2 [1]", "w ~~ w [0]", "z ~~ z @school [1]"):
        (caution,) = cautions_of(model, {name: piled(0.01)})
        assert f"variance {name!r} is pressed" in caution
    for name in ("y2 ~~ y2 @school [1]", "b ~~ b @school [0]"):
        assert not cautions_of(model, {name: piled(0.01)})


def test_a_categorical_item_that_its_factor_wholly_explains():
    model = mlfa.cfa(ONE_FACTOR, improper() > 0, family="bernoulli", std_lv=True)
    loadings = np.random.default_rng(1).normal(size=DRAWS)
    (caution,) = cautions_of(model, {"f =~ b": 5 + loadings})
    assert "nearly all of 'b'" in caution
    assert not cautions_of(model, {"f =~ b": 5 + loadings / 10})
    assert not cautions_of(model, {"f =~ b": 2.5 + loadings / 2})


@pytest.mark.long
def test_a_heywood_case_of_an_ordinal_item_or_beside_one():
    data = improper(600)
    ordinal = data.apply(np.digitize, bins=[-0.7, 0, 0.7])
    with pytest.warns(mlfa.ModelWarning) as caught:
        fit(mlfa.cfa(ONE_FACTOR, ordinal, family="ordinal"))
    assert any("nearly all of 'a'" in str(warning.message) for warning in caught)
    mixed, family = data.assign(c=ordinal["c"]), {"c": "ordinal"}
    with pytest.warns(mlfa.ModelWarning, match="'a ~~ a' is pressed"):
        short_fit(mlfa.cfa(ONE_FACTOR, mixed, family=family))
    short_fit(mlfa.cfa(ONE_FACTOR, mixed, family=family, fixed={"a ~~ a": 0}))


def test_measurement_errors_that_leave_no_residual_variance():
    model = mlfa.measurement_error("a ~ b", improper(), reliability={"b": 0.9})
    (caution,) = cautions_of(model, {"a ~~ a": piled(0.01)})
    assert "'a ~~ a' is pressed" in caution
    assert "measurement errors are probably too large" in caution
    assert not cautions_of(model, {})


@pytest.mark.long
def test_a_higher_reliability_ends_that_warning():
    data = improper(2000)
    lowest = data["a"].corr(data["b"]) ** 2
    with ignoring(mlfa.DataWarning):
        model = mlfa.measurement_error("a ~ b", data, reliability={"b": lowest - 0.02})
    with pytest.warns(mlfa.ModelWarning, match="'a ~~ a' is pressed"):
        short_fit(model)
    short_fit(mlfa.measurement_error("a ~ b", data, reliability={"b": 0.8}))


def composite(weights, unit=1.0):
    rng = np.random.default_rng(0)
    causes = rng.normal(size=(500, 3))
    outcomes = causes @ [[0], [0.6], [0.3]] + rng.normal(size=(500, 2))
    data = pd.DataFrame(np.c_[causes * [unit, 1, 1], outcomes], columns=[*"abc", "y1", "y2"])
    return mlfa.sem(f"F =~ 0; F ~ {weights}; F ~~ 0*F; y1 + y2 ~ F", data)


def test_a_weak_scaling_cause_is_named_with_a_better_one():
    with pytest.warns(mlfa.ModelWarning) as caught:
        short_fit(composite("1*a + b + c"))
    (message,) = (str(x.message) for x in caught if "default priors" not in str(x.message))
    assert "cause 'a' is too weak" in message
    assert "Fix the weight of 'b' at 1" in message
    short_fit(composite("a + 1*b + c"))


def test_a_cause_is_judged_by_its_standardised_weight():
    large = np.random.default_rng(1).normal(30, 1, DRAWS)
    assert cautions_of(composite("1*a + b + c"), {"F ~ b": large})
    assert not cautions_of(composite("1*a + b + c", unit=100), {"F ~ b": large})


def second_order(std_lv):
    rng = np.random.default_rng(0)
    general, items = rng.normal(size=400), {}
    for factor, path in {"a": 0.7, "b": 1.0, "c": 0.7}.items():
        scores = path * general + np.sqrt(1 - path**2) * rng.normal(size=400)
        items |= {f"{factor}{k}": scores + 0.7 * rng.normal(size=400) for k in range(3)}
    syntax = "A =~ a0 + a1 + a2; B =~ b0 + b1 + b2; C =~ c0 + c1 + c2; G =~ A + B + C"
    return mlfa.cfa(syntax, pd.DataFrame(items), std_lv=std_lv)


def test_a_long_tailed_path_is_named():
    model, disturbance = second_order(True), np.random.default_rng(1).uniform(0, 0.4, DRAWS)
    (caution,) = cautions_of(model, {"G =~ B": 1 / disturbance})
    assert "estimates of 'G =~ B' have very long tails" in caution
    assert "scale of 'B' is set by a fixed residual variance" in caution
    assert not cautions_of(model, {"G =~ B": 1 / (0.2 + disturbance)})


@pytest.mark.long
def test_a_marker_avoids_the_long_tails_of_a_second_order_path():
    with pytest.warns(mlfa.ModelWarning, match="'G =~ B' have very long tails"):
        short_fit(second_order(True))
    with ignoring(mlfa.ModelWarning):
        path = mlfa.summary(fit(second_order(False))).loc["G =~ B"]
    assert path["sd"] == pytest.approx((path["upper"] - path["lower"]) / 3.92, rel=0.2)
