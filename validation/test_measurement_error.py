"""Regression with measurement error, beside lme4, published figures and known values."""

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from tests.helpers import assert_same_posterior
from validation.compare import assert_close, assert_recovered, converged, estimates, z_scores

FORMULA = "posttest ~ class_size + maths + literacy + free_meals + (1 | classroom)"
NAMES = [
    "posttest ~1",
    *(f"posttest ~ {name}" for name in ("class_size", "maths", "literacy", "free_meals")),
    "posttest ~~ posttest @classroom",
    "posttest ~~ posttest",
]
MEALS = [[0.98, 0.02], [0.6, 0.4]]
# The pretests' reliability, their errors' correlation, the misclassification, the post-test's
# reliability, and the estimates.
TABLE_6 = [
    (1.0, 0.0, np.eye(2), 1.0, [-0.242, -0.068, 0.358, 0.379, -0.065, 0.260, 0.381]),
    (0.9, 0.0, np.eye(2), 1.0, [-0.242, -0.068, 0.376, 0.407, -0.066, 0.260, 0.352]),
    (0.6, 0.5, np.eye(2), 1.0, [-0.249, -0.068, 0.618, 0.525, -0.063, 0.260, 0.127]),
    (0.9, 0.0, MEALS, 1.0, [-0.229, -0.068, 0.378, 0.408, -0.058, 0.260, 0.351]),
    (0.9, 0.0, MEALS, 0.9, [-0.232, -0.067, 0.374, 0.402, -0.045, 0.257, 0.320]),
]
# Table 6's slope of free meals is about one standard error from 0, so it is recovered whether or
# not misclassification is modelled. These values of `simulate_pretests` are not: 25% of the pupils
# truly have free meals where 11.5% report them, and their true pretests are half a true sd lower.
TRUE_MEALS = {
    "logit(free_meals[1]) ~1": -1.244,
    "maths ~ free_meals": -0.5 * 0.9**0.5,
    "literacy ~ free_meals": -0.5 * 0.9**0.5,
}


def study(column, pupils=4625, classes=248, **options):
    reliability, correlation, matrix, of_response, truth = TABLE_6[column]
    data = mlfa.datasets.simulate_pretests(
        pupils,
        classes,
        reliability=reliability,
        error_corr=correlation,
        misclassification=matrix,
        response_reliability=of_response,
        coefficients=truth[:5],
        variances=truth[5:],
        random_seed=column,
    )
    return data, mlfa.measurement_error(
        FORMULA,
        data,
        reliability={"maths": reliability, "literacy": reliability, "posttest": of_response},
        error_corr=correlation,
        misclassification={"free_meals": matrix} if matrix is MEALS else None,
        **options,
    )


def with_sum(fit):
    """Add to the summary the sum of the pretests' slopes, which is known far better than either."""
    both = mlfa.hypothesis(fit, "`posttest ~ maths` + `posttest ~ literacy`").set_axis(["sum"])
    return pd.concat([mlfa.summary(fit), both])


@pytest.mark.parametrize("column", range(len(TABLE_6)))
def test_each_setting_of_table_6_gives_back_its_coefficients(column):
    data, model = study(column)
    truth = pd.Series(TABLE_6[column][-1], NAMES)
    truth["sum"] = truth.iloc[2:4].sum()
    misclassified = TABLE_6[column][2] is MEALS
    assert_recovered(
        with_sum(converged(model)), dict(truth) | (TRUE_MEALS if misclassified else {})
    )
    if column:
        naive = z_scores(with_sum(converged(mlfa.measurement_error(FORMULA, data))), truth)
        print(f"naive z: {naive.round(1).to_dict()}")
        assert naive["sum"] < -2.58


def test_a_large_effect_of_free_meals_needs_the_misclassification():
    """Table 6's fourth column, but with a slope of -1, which misclassification shrinks by 30%."""
    truth = pd.Series(TABLE_6[3][-1], NAMES)
    truth["posttest ~ free_meals"] = -1.0
    data = mlfa.datasets.simulate_pretests(
        2000, 100, coefficients=truth.iloc[:5], variances=truth.iloc[5:], random_seed=0
    )
    options = {"reliability": {"maths": 0.9, "literacy": 0.9}}
    model = mlfa.measurement_error(
        FORMULA, data, misclassification={"free_meals": MEALS}, **options
    )
    assert_recovered(estimates(model), truth)
    naive = z_scores(estimates(mlfa.measurement_error(FORMULA, data, **options)), truth)
    print(f"z without misclassification: {naive.round(1).to_dict()}")
    assert naive["posttest ~ free_meals"] > 2.58


def test_the_compound_sampler_agrees_on_the_class_size_design():
    summed, explicit = (study(4, 930, 50, marginalize=flag)[1] for flag in (True, False))
    # At the default it diverges where the log odds of free meals vary much between classes.
    sampled = estimates(explicit, draws=3000, sampler="compound", target_accept=0.97)
    assert_same_posterior(estimates(summed), sampled)


@pytest.mark.parametrize("random", ["1", "standLRT"])
def test_without_error_it_is_lme4(random, run_r, tmp_path):
    formula = f"normexam ~ standLRT * sex + schgend + ({random} | school)"
    run_r(
        "mlmRev",
        f"""fit <- lme4::lmer({formula}, Exam)
        write.csv(Exam, "exam.csv", row.names = FALSE)
        write.csv(coef(summary(fit)), "fixed.csv")
        write.csv(as.data.frame(lme4::VarCorr(fit)), "random.csv")""",
    )
    exam, fixed, random = (pd.read_csv(tmp_path / f"{x}.csv") for x in ("exam", "fixed", "random"))
    exam["schgend"] = pd.Categorical(exam["schgend"], ["mixed", "boys", "girls"])
    table = mlfa.summary(converged(mlfa.measurement_error(formula, exam)))
    expected = pd.Series([*fixed["Estimate"], *np.roll(random["vcov"], 1)], table.index)
    # A variance's posterior mean lies above its mode.
    tolerance = table["sd"] * np.where(table["level"] == "school", 0.5, 0.15)
    assert_close(table, {name: (expected[name], tolerance[name]) for name in table.index})
    assert table["sd"][: len(fixed)].tolist() == pytest.approx(
        fixed["Std. Error"].tolist(), rel=0.1
    )


def test_fibre_and_heart_disease(reference):
    model = mlfa.measurement_error(
        "chd ~ fibre + age * bus",
        reference("diet"),
        replicates={"fibre": ["fiber1", "fiber2"]},
        family="bernoulli",
        link="logit",
    )
    table = mlfa.summary(converged(model))
    assert_close(table, {"chd ~ fibre": (-0.134, 0.051)})
    print(f"sd {table.loc['chd ~ fibre', 'sd']:.3f}")
    assert table.loc["chd ~ fibre", "sd"] == pytest.approx(0.051, rel=0.2)
