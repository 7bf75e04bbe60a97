"""Runs with `ess=400`, which use another integrator and stop early, against one long run."""

import numpy as np
import pytest

import pymlfa as mlfa
from pymlfa.results.record import read_table, read_values
from tests.families import FAMILIES
from tests.helpers import THREE_FACTORS, assert_same_posterior, ignoring
from validation.compare import sample

RUNS = 60


def family(name):
    return FAMILIES[name].build(FAMILIES[name].data())


def free_draws(fit):
    table = read_table(fit)
    rows = [positions[0] for positions in table.parameters.values()]
    return read_values(fit, table)[..., rows].reshape(-1, len(rows))


MODELS = {
    "three factors": lambda: mlfa.cfa(THREE_FACTORS, mlfa.datasets.holzinger_swineford()),
    "two levels": lambda: family("multilevel_factor"),
    "measurement error": lambda: family("measurement_error"),
}


@pytest.mark.parametrize("name", MODELS)
def test_an_early_interval_holds_95_percent_of_the_posterior(name):
    """A run that has missed a tail seems to mix well, so stopping could favour narrow intervals."""
    model, held = MODELS[name](), []
    with ignoring():
        posterior = free_draws(sample(model, draws=20_000, target_accept=0.95, random_seed=RUNS))
        for seed in range(RUNS):
            draws = free_draws(sample(model, ess=400, random_seed=seed))
            lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
            held.append(((posterior > lower) & (posterior < upper)).mean(axis=0))
    coverage = np.mean(held, axis=0)
    print(f"\n{name}: {coverage.mean():.4f}, from {coverage.min():.4f} to {coverage.max():.4f}")
    assert abs(coverage - 0.95).max() < 0.01


@pytest.mark.parametrize("name", FAMILIES)
def test_each_kind_of_model_has_the_posterior_of_a_full_run(name):
    model = family(name)
    with ignoring():
        early, full = sample(model, ess=400), sample(model, random_seed=1)
    assert early["sample_stats"].attrs["stopped_by"] == "ess"
    assert_same_posterior(mlfa.summary(early), mlfa.summary(full))
