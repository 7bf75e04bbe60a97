"""Models with misclassified and missing categories recover the values that made the data.

The data are drawn here with NumPy alone. Each check has a control that ignores the
misclassification, and must then miss the truth.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pymlfa as mlfa
from tests.fitting import convergence_problems
from tests.helpers import assert_same_posterior, ignoring
from validation.compare import assert_recovered, estimates, sample, z_scores

SYNTAX = """
    level: 1
      within =~ y1 + y2 + y3 + y4
      within ~ poor + language + age
    level: 2
      between =~ y1 + y2 + y3 + y4
"""
RATES = {"poor": {"sensitivity": 0.7, "specificity": 0.95}}
LOADINGS, BETWEEN_LOADINGS = [1.0, 0.8, 1.2, 0.7], [1.0, 0.9, 0.7, 1.1]
ITEMS = ["y1", "y2", "y3", "y4"]
TRUTH = {
    **{f"within =~ {y}": x for y, x in zip(ITEMS[1:], LOADINGS[1:], strict=True)},
    **{f"between =~ {y} @school": x for y, x in zip(ITEMS[1:], BETWEEN_LOADINGS[1:], strict=True)},
    **{f"{y} ~~ {y}": 0.5 for y in ITEMS},
    **{f"{y} ~~ {y} @school": 0.1 for y in ITEMS},
    **{f"{y} ~1 @school": float(k) for k, y in enumerate(ITEMS)},
    "within ~ poor": -1.0,
    "within ~ language[b]": 0.5,
    "within ~ language[c]": -0.4,
    "within ~ age": 0.3,
    "within ~~ within": 0.6,
    "between ~~ between @school": 0.3,
    "logit(language[b]) ~1": -0.2,
    "logit(language[b]) ~ age": 0.5,
    "logit(language[c]) ~1": -0.4,
    "logit(language[c]) ~ age": 0.0,
    "logit(poor[1]) ~1": -0.6,
    "logit(poor[1]) ~ age": -0.5,
    "logit(poor[1]) ~ language[b]": 0.7,
    "logit(poor[1]) ~ language[c]": 0.0,
}


def pupils(schools, size, seed=0):
    """Poverty is misclassified, and the language is missing more often where y1 is low."""
    rng, school = np.random.default_rng(seed), np.arange(schools).repeat(size)
    count = len(school)

    def of_school(variance):
        return rng.normal(0, variance**0.5, schools)[school]

    age = rng.normal(size=count)
    odds = np.c_[np.zeros(count), -0.2 + 0.5 * age + of_school(0.5), -0.4 + of_school(0.5)]
    language = (odds + rng.gumbel(size=odds.shape)).argmax(axis=1)
    poor = rng.random(count) < special.expit(
        -0.6 - 0.5 * age + 0.7 * (language == 1) + of_school(0.6)
    )
    within = -1.0 * poor + np.array([0, 0.5, -0.4])[language] + 0.3 * age
    within, between = within + rng.normal(0, 0.6**0.5, count), of_school(0.3)
    data = pd.DataFrame({"school": school, "age": age})
    for k, name in enumerate(ITEMS):
        common = LOADINGS[k] * within + BETWEEN_LOADINGS[k] * between
        data[name] = k + common + of_school(0.1) + rng.normal(0, 0.5**0.5, count)
    data["poor"] = 1 * (rng.random(count) < np.where(poor, 0.7, 0.05))
    shown = rng.random(count) > special.expit(-1.3 - 0.6 * data["y1"])
    return data.assign(language=pd.Series(np.array(["a", "b", "c"])[language]).where(shown))


def two_level_model(data, **options):
    with ignoring(mlfa.DataWarning):
        return mlfa.sem(SYNTAX, data, cluster="school", **options)


def test_a_two_level_factor_model_recovers_its_true_values():
    data = pupils(150, 20)
    assert_recovered(estimates(two_level_model(data, misclassification=RATES)), TRUTH)
    naive = estimates(two_level_model(data))
    z = z_scores(naive, pd.Series({"within ~ poor": -1.0})).item()
    print(f"taking poverty as observed: z {z:.1f}")
    assert z > 2.58


def test_summing_over_the_categories_agrees_with_sampling_them():
    """The sampled model is slow, so it is held to the tests' wider limits on convergence."""
    data = pupils(40, 10)
    summed = estimates(
        two_level_model(data, misclassification=RATES), draws=2000, target_accept=0.95
    )
    explicit = two_level_model(data, misclassification=RATES, marginalize=False)
    with ignoring(mlfa.ConvergenceWarning):
        sampled = sample(explicit, draws=1500, tune=500)
    assert not convergence_problems(sampled)
    assert_same_posterior(summed, mlfa.summary(sampled))


def patients(count=6000, seed=0):
    """Cases recall an exposure better than controls do, and a test for being a case can err."""
    rng = np.random.default_rng(seed)
    age, site = rng.normal(size=count), np.arange(count) % 2
    exposed = rng.random(count) < special.expit(-0.5 + 0.5 * age)
    eta = 0.4 * age + np.where(site, 1.0, 0.3) * exposed
    case = rng.random(count) < special.expit(-0.7 + eta)
    recall = np.where(exposed, np.where(case, 0.95, 0.7), np.where(case, 0.15, 0.05))
    return pd.DataFrame(
        {
            "site": np.where(site, "south", "north"),
            "age": age,
            "exposed": 1 * exposed,
            "recalled": 1 * (rng.random(count) < recall),
            "case": 1 * case,
            "tested": 1 * (rng.random(count) < np.where(case, 0.8, 0.1)),
            "noisy_age": age + rng.normal(0, 0.7, count),
            "stage": np.digitize(eta + rng.logistic(size=count), [-0.5, 0.5, 2.0]),
            "cost": eta + 0.5 * rng.standard_t(4, count),
        }
    )


DIFFERENTIAL = {0: [[0.95, 0.05], [0.3, 0.7]], 1: [[0.85, 0.15], [0.05, 0.95]]}
LOGIT = {"family": "bernoulli", "link": "logit"}


@pytest.mark.parametrize(
    ("formula", "options", "errors", "more"),
    [
        (
            "case ~ age + recalled",
            LOGIT,
            {"misclassification": {"recalled": DIFFERENTIAL}, "error_by": "case"},
            {"~1": -0.7},
        ),
        (
            "tested ~ age + exposed",
            LOGIT,
            {"misclassification": {"tested": [[0.9, 0.1], [0.2, 0.8]]}},
            {"~1": -0.7},
        ),
        (
            "stage ~ noisy_age + exposed",
            {"family": "ordinal", "link": "logit"},
            {"error_cov": {"noisy_age": 0.49}},
            {"| 0|1": -0.5, "| 1|2": 0.5, "| 2|3": 2.0},
        ),
        (
            "cost ~ noisy_age + exposed",
            {"family": "student_t"},
            {"error_cov": {"noisy_age": 0.49}},
            {"~1": 0.0, "~df": 4.0, "~~ cost": 0.25},
        ),
    ],
    ids=["differential", "misclassified response", "ordinal", "student_t"],
)
def test_a_regression_in_two_groups_recovers_its_true_values(formula, options, errors, more):
    data, (response, _, age, _, exposure) = patients(), formula.split()
    truth = {
        f"{response} {name} [{site}]": value
        for site, slope in (("north", 0.3), ("south", 1.0))
        for name, value in {f"~ {age}": 0.4, f"~ {exposure}": slope, **more}.items()
    }
    model = mlfa.measurement_error(formula, data, group="site", **options, **errors)
    assert_recovered(estimates(model), truth)
    naive = estimates(mlfa.measurement_error(formula, data, group="site", **options))
    largest = z_scores(naive, pd.Series(truth)).abs().max()
    print(f"ignoring the errors: largest z {largest:.1f}")
    assert largest > 3.3
