"""Bias and coverage of an autoregression in short series with missed days."""

import pytest

import pymlfa as mlfa
from tests.helpers import assert_binomial, ignoring

DATA_SETS = 200
MODELS = {
    "fixed": ("y ~ 0.4*lag(y)", "y ~ lag(y)", ""),
    "random": ('y ~ rv("a")*lag(y)', 'y ~ rv("a")*lag(y)', "a ~ 0.4*1; a ~~ 0.0225*a"),
}


@pytest.mark.parametrize("name", MODELS)
def test_an_autoregression_over_14_days_is_unbiased(name, running):
    truth, fitted, of_persons = MODELS[name]

    def generate(rng):
        text = ["level: 1", truth, "level: 2", "y ~~ 1*y", of_persons]
        diary = mlfa.simulate(
            text, cluster={"id": 200}, cluster_size=14, time="day", random_seed=rng
        )
        return diary[rng.random(len(diary)) > 0.25]

    def build(diary):
        return mlfa.sem(["level: 1", fitted, "level: 2", "y ~~ y"], diary, cluster="id", time="day")

    with ignoring(mlfa.ConvergenceWarning):
        study = mlfa.simulation_study(
            generate,
            build,
            truth={"y ~ lag(y)": 0.4},
            replications=DATA_SETS,
            chains=1,
            draws=400,
            tune=150,
            **running,
        ).iloc[0]
    print(f"\n{name}\n{study.to_string()}")
    assert study["failed"] == 0
    assert abs(study["bias"]) < 0.02
    assert_binomial(round(study["coverage"] * DATA_SETS), DATA_SETS, 0.95)
