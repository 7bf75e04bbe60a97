"""`sample(ess=, max_seconds=)` on every route. The clock is a fake one, so no test is timed."""

import itertools
from types import SimpleNamespace

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymlfa as mlfa
from pymlfa.sampling import nutpie_chains, pymc_chains, settings, stopping
from pymlfa.structure.posterior_variables import DIMENSIONS
from tests.fitting import SEED, rough_fit, sample
from tests.helpers import THREE_FACTORS, assert_same_posterior, ignoring, long_except
from tests.routes import ROUTES

QUICK_ROUTES = long_except(ROUTES, "kernel", "data augmentation", "compound")


def least_ess(fit):
    """ArviZ's least bulk or tail ESS over the model's named variables."""
    posterior = fit["posterior"].to_dataset()
    named = posterior[[name for name in posterior if name in DIMENSIONS]]
    both = az.ess(named), az.ess(named, method="tail", prob=(0.05, 0.95))
    return min(float(ess[name].min()) for ess in both for name in named)


@pytest.mark.parametrize("route", QUICK_ROUTES)
def test_the_chains_run_until_they_have_the_ess_and_not_much_longer(route):
    fit = sample(ROUTES[route](), ess=500)
    assert fit["sample_stats"].attrs["stopped_by"] == "ess"
    assert 500 <= least_ess(fit) < 2500


@pytest.mark.parametrize("route", QUICK_ROUTES)
def test_a_seed_gives_the_same_draws_on_any_cores_and_under_a_distant_deadline(route):
    model = ROUTES[route]()
    expected = sample(model, ess=500, chains=3)
    other = sample(model, ess=500, chains=3, cores=2, max_seconds=1e6)
    xr.testing.assert_equal(other["posterior"], expected["posterior"])


def test_the_draws_are_those_of_a_run_of_that_length(monkeypatch):
    """So stopping early only cuts a chain short. These chains also outgrow nutpie's room."""
    monkeypatch.setattr(nutpie_chains, "_SPARE_DRAWS", (1, 1))
    monkeypatch.setattr(stopping, "_FIRST_LENGTH", (50, 50))
    options = {"tune": 100, "target_accept": 0.9}
    model = ROUTES["kernel"]()
    fit = sample(model, ess=1000, **options)
    length = fit["posterior"].sizes["draw"]
    assert length > 200
    at_once = sample(model, ess=1, draws=length, **options)
    xr.testing.assert_equal(at_once["posterior"], fit["posterior"])


def test_it_gives_the_posterior_of_a_full_run(three_factor_fit, pupils):
    model = mlfa.cfa(THREE_FACTORS, pupils)
    assert_same_posterior(mlfa.summary(sample(model, ess=400)), mlfa.summary(three_factor_fit))


def test_draws_are_a_minimum_only_if_given():
    model = ROUTES["kernel"]()
    assert sample(model, ess=100)["posterior"].sizes["draw"] < 1000
    assert sample(model, ess=100, draws=1000)["posterior"].sizes["draw"] == 1000


@pytest.fixture
def clock(monkeypatch):
    """Make each look at the time take a second."""
    ticks = itertools.count()
    for module in (settings, stopping, nutpie_chains, pymc_chains):
        monkeypatch.setattr(module, "time", SimpleNamespace(perf_counter=lambda: next(ticks)))


@pytest.mark.usefixtures("clock")
@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize("route", QUICK_ROUTES)
def test_a_deadline_that_has_passed_still_leaves_every_chain_a_few_draws(route, cores):
    with ignoring(mlfa.ModelWarning), pytest.warns(mlfa.ConvergenceWarning) as caught:
        fit = sample(ROUTES[route](), ess=10**5, max_seconds=0.5, chains=3, cores=cores)
    (warning,) = (x for x in caught if issubclass(x.category, mlfa.PymlfaWarning))
    assert warning.category is mlfa.ConvergenceWarning
    assert "The time ran out" in str(warning.message)
    assert fit["sample_stats"].attrs["stopped_by"] == "max_seconds"
    assert fit["posterior"].sizes["chain"] == 3
    assert 10 <= fit["posterior"].sizes["draw"] <= 1000
    assert np.isfinite(mlfa.summary(fit)["mean"]).all()


@pytest.mark.usefixtures("clock")
def test_chains_on_one_core_share_the_time():
    fit = rough_fit(ROUTES["compound"](), draws=5000, tune=20, chains=3, max_seconds=900)
    assert fit["posterior"].sizes["chain"] == 3
    assert fit["posterior"].sizes["draw"] == pytest.approx(280, abs=5)


def test_divergences_raise_the_default_target_accept_but_not_the_users(monkeypatch):
    # Without its limit on the step size, so low a rate of acceptance makes any model diverge.
    monkeypatch.setattr("pymlfa.sampling.nuts._SPLIT_INTEGRATOR", {})
    model = ROUTES["kernel"]()
    with ignoring():
        stated = sample(model, ess=100, target_accept=0.01, tune=75)["sample_stats"]
    assert stated["diverging"].any()
    assert stated.attrs["target_accept"] == 0.01
    monkeypatch.setattr("pymlfa.sampling.sample.TARGET_ACCEPT", 0.01)
    raised = sample(model, ess=100)["sample_stats"]
    assert raised.attrs["target_accept"] >= 0.95
    assert raised.attrs["tuning_steps"] == 300


def test_chains_in_separate_modes_give_up_and_say_so(monkeypatch):
    def apart(self, length, bar):
        groups = extend(self, length, bar)
        groups["posterior"]["position"][0] += 0.5
        return groups

    extend = nutpie_chains.NutpieChains.extend
    monkeypatch.setattr(nutpie_chains.NutpieChains, "extend", apart)
    words = "(?s)^Do not report.*several modes.*More draws will not help"
    with ignoring(mlfa.ModelWarning), pytest.warns(mlfa.ConvergenceWarning, match=words):
        fit = sample(ROUTES["kernel"](), ess=400)
    assert fit["sample_stats"].attrs["stopped_by"] == "no_progress"
    assert fit["posterior"].sizes["draw"] < 3000


@pytest.mark.long
def test_an_added_variable_must_reach_the_ess_too():
    model = ROUTES["kernel"]()
    with model:
        pm.MvNormal("ridge", mu=np.zeros(2), cov=np.array([[1, 0.99], [0.99, 1]]))
    fit = sample(model, ess=300, random_seed=SEED)
    assert az.ess(fit, var_names="ridge")["ridge"].min() >= 300
