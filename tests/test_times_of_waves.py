"""In wide growth data, a wave's time may be constant, or missing where its response is."""

import numpy as np
import pytest

import pymlfa as mlfa
from tests.figures import QUIET
from tests.handmade import fit_at
from tests.helpers import ignoring

LEVEL = "i =~ 1*t1 + 1*t2 + 1*t3 + 1*t4; "
BY_TIMES = LEVEL + "s =~ 0; i ~~ s; " + "; ".join(f"t{k} ~ 1*s:age{k}" for k in range(1, 5))
VALUES = {"i ~1": 0.4, "s ~1": 0.7, "s ~~ s": 0.3, "i ~~ s": 0.1}


def log_likelihood(text, data):
    fit = fit_at(mlfa.growth(text, data), VALUES)
    fit["posterior"] = fit["posterior"].to_dataset().assign_coords(chain=[0], draw=[0])
    return mlfa.log_likelihood(fit, **QUIET)["log_likelihood"].to_dataset().to_dataarray().values


@pytest.fixture
def waves():
    data = mlfa.datasets.simulate_growth(60, missing=0.2, random_seed=0)
    for k in range(1, 5):
        data[f"age{k}"] = np.where(data[f"t{k}"].isna(), np.nan, k - 1)
    return data


def test_constant_times_with_gaps_give_the_likelihood_of_fixed_loadings(waves):
    fixed = log_likelihood(LEVEL + "s =~ 0*t1 + 1*t2 + 2*t3 + 3*t4", waves)
    assert log_likelihood(BY_TIMES, waves) == pytest.approx(fixed)


def test_a_missing_time_of_an_observed_response_is_modelled(waves):
    waves["age3"] += np.sin(np.arange(len(waves))) / 4
    waves.loc[waves["t3"].first_valid_index(), "age3"] = np.nan
    with pytest.warns(mlfa.DataWarning, match="'age3' is missing .* modelled as normal"):
        assert "age3 ~~ age3" in mlfa.parameters(mlfa.growth(BY_TIMES, waves)).index


def test_a_response_without_its_time_is_neither_predicted_nor_imputed(waves):
    fit, lacking = fit_at(mlfa.growth(BY_TIMES, waves), VALUES, VALUES), waves["age4"].isna()
    with pytest.warns(mlfa.DataWarning, match="'t4' has no prediction there"):
        predicted = mlfa.predict(fit, waves, variables="t4", **QUIET)
    assert predicted["t4"].isna().equals(lacking)
    with ignoring():
        assert mlfa.impute(fit, 2, **QUIET)[0]["t4"].isna().equals(lacking)


def test_standardising_uses_the_spread_of_the_known_times(waves):
    waves["age4"] += np.random.default_rng(0).normal(size=len(waves))
    fit = fit_at(mlfa.growth(BY_TIMES, waves), VALUES)
    mean, variance = waves["age4"].mean(), waves["age4"].var(ddof=0)
    total = 1 + 2 * 0.1 * mean + 0.3 * (mean**2 + variance) + 0.7**2 * variance + 1
    with ignoring():
        residual = mlfa.summary(fit, standardized=True).loc["t4 ~~ t4", "mean"]
    assert residual == pytest.approx(1 / total)
