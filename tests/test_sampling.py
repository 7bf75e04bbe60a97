"""`sample`: seeds, defaults, Ctrl-C, warnings and arguments, and its diagnostics against ArviZ."""

import _thread
import signal
import threading
from unittest.mock import Mock

import arviz as az
import numpy as np
import nutpie
import pytest
import xarray as xr
from scipy.signal import lfilter

import pymlfa as mlfa
from pymlfa.results.mixing import mixing, tail_ess
from pymlfa.sampling import native, nutpie_chains
from tests.fitting import HIGHEST_R_HAT, SEED, convergence_problems, fit, rough_fit, sample
from tests.helpers import THREE_FACTORS, assert_same_posterior, ignoring


@pytest.fixture
def model(pupils):
    return mlfa.cfa(THREE_FACTORS, pupils)


def test_a_seed_repeats_exactly_on_any_number_of_cores(model):
    def draws(**options):
        return rough_fit(model, chains=4, **options)["posterior"]

    expected = draws(cores=1)
    for options in ({"cores": 4}, {"cores": None}, {"random_seed": np.random.default_rng(SEED)}):
        xr.testing.assert_equal(draws(**options), expected)
    assert not draws(random_seed=SEED + 1).equals(expected)


def test_the_default_is_four_chains_of_a_thousand(pupils):
    with ignoring(mlfa.ConvergenceWarning):
        result = sample(mlfa.sem("x1 ~ x2", pupils))
    assert result["posterior"]["regressions"].shape[:2] == (4, 1000)


def test_chains_differ(three_factor_fit):
    assert len(np.unique(three_factor_fit["posterior"]["loadings"].values[:, 0, 0])) == 4


def test_arviz_reads_the_fit(three_factor_fit):
    theirs = az.summary(three_factor_fit, var_names=["loadings"], round_to="none")
    ours = mlfa.summary(three_factor_fit).query("op == '=~' and free")
    assert list(theirs.index) == [f"loadings[{name}]" for name in ours.index]
    for column in ("mean", "sd", "ess_bulk", "r_hat"):
        np.testing.assert_allclose(ours[column], theirs[column].astype(float))
    assert az.summary(three_factor_fit)["r_hat"].astype(float).max() <= HIGHEST_R_HAT


@pytest.mark.parametrize("shape", [(4, 100), (2, 31), (1, 42), (1, 51), (3, 4), (3, 11)])
def test_ess_and_r_hat_are_arvizs_for_odd_lengths_ties_and_one_chain(shape):
    noise = np.random.default_rng(0).normal(size=(*shape, 40))
    # Autoregressions, from antithetic ones to a random walk.
    walks = np.stack(
        [lfilter([1], [1, -rho], noise[..., k]) for k, rho in enumerate(np.linspace(-0.9, 1, 40))],
        axis=-1,
    )
    walks[..., ::3] = walks[..., ::3].round()
    ess, r_hat = mixing(walks)
    for k, chains in enumerate(np.moveaxis(walks, -1, 0)):
        assert ess[k] == pytest.approx(az.ess(chains), rel=1e-12)
        theirs = az.ess(chains, method="tail", prob=(0.05, 0.95))
        assert tail_ess(walks)[k] == pytest.approx(theirs, rel=1e-12)
        if len(chains) == 1:
            chains = chains[0, : shape[1] // 2 * 2].reshape(2, -1)
        assert r_hat[k] == pytest.approx(az.rhat(chains), rel=1e-12)


def test_progress_covers_compiling_and_can_be_silenced(model, capfd):
    rough_fit(model)
    assert capfd.readouterr() == ("", "")
    rough_fit(model, chains=4, progressbar=True)
    shown = capfd.readouterr().err
    assert shown.index("Compiling") < shown.index("Sampling 4 chains: 100%")


def test_nutpie_takes_the_c_function(model, monkeypatch):
    """If this fails, nutpie's internals have changed and sampling has become slower."""
    monkeypatch.delattr(native, "through_python")
    assert rough_fit(model)["sample_stats"].attrs["route"] == "kernel"


def test_the_public_entry_of_nutpie_stands_in(model, three_factor_fit, monkeypatch):
    monkeypatch.delattr(nutpie.compile_pymc, "CompiledPyMCModel")
    monkeypatch.setattr(native, "through_python", spy := Mock(wraps=native.through_python))
    assert_same_posterior(mlfa.summary(fit(model)), mlfa.summary(three_factor_fit))
    assert spy.called


@pytest.fixture
def press_ctrl_c(monkeypatch):
    """Interrupt the main thread once a chain has made this many draws."""

    def arm(after):
        note, pressed = nutpie_chains._Chain._note, threading.Event()

        def watch(chain, progress):
            note(chain, progress)
            if chain.recorded > after and not pressed.is_set():
                pressed.set()
                _thread.interrupt_main()

        monkeypatch.setattr(nutpie_chains._Chain, "_note", watch)

    # A shell starts its background jobs with SIGINT ignored, and Python then leaves it so.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield arm
    signal.signal(signal.SIGINT, inherited)


def test_ctrl_c_keeps_the_draws_so_far(model, three_factor_fit, press_ctrl_c):
    press_ctrl_c(after=1500)
    with pytest.warns(mlfa.ConvergenceWarning) as caught:
        result = sample(model, draws=100_000, cores=2)
    assert "of 4 chains" in str(caught.pop(mlfa.InterruptedWarning).message)
    assert 500 < result["posterior"].sizes["draw"] < 100_000
    assert np.isfinite(result["posterior"]["loadings"]).all()
    assert result["sample_stats"]["diverging"].dtype == bool
    assert_same_posterior(mlfa.summary(result), mlfa.summary(three_factor_fit))


def test_ctrl_c_during_warm_up_has_nothing_to_keep(model, press_ctrl_c):
    press_ctrl_c(after=10)
    with pytest.raises(KeyboardInterrupt):
        sample(model, tune=100_000)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"draws": 30}, r"(?s)^Do not report.*effective sample size.*sample_more\(fit, ess=400\)"),
        ({"draws": 2}, "too short to judge"),
        ({"target_accept": 0.05, "draws": 200}, r"(?s)draws diverged.*target_accept=0.99"),
    ],
)
def test_trouble_is_said_in_plain_words(model, options, words):
    # Draws so poor can earn other warnings too.
    with ignoring(mlfa.ModelWarning), pytest.warns(mlfa.ConvergenceWarning, match=words):
        sample(model, **options)


@pytest.mark.parametrize(
    ("options", "shape"), [({"chains": 1}, (1, 1000)), ({"tune": 0, "draws": 1}, (4, 1))]
)
def test_smallest_runs(model, options, shape):
    with ignoring(mlfa.ConvergenceWarning):
        result = sample(model, **options)
    assert result["posterior"]["loadings"].shape[:2] == shape
    assert np.isfinite(mlfa.summary(result, standardized=True)["mean"]).all()


@pytest.mark.parametrize(
    "options",
    [{"draws": 0}, {"draws": 1.5}, {"tune": -1}, {"chains": 0}, {"cores": 0}, {"random_seed": -1},
     {"random_seed": "a"}, {"target_accept": 1.0}, {"sampler": "gibbs"}, {"sampler": "compound"},
     {"ess": 0}, {"ess": True}, {"max_seconds": -1}, {"max_seconds": "1"}],
)  # fmt: skip
def test_a_mistaken_argument_is_named(model, options):
    with pytest.raises(mlfa.Error, match=next(iter(options))):
        sample(model, **options)


def test_the_tests_own_limits_refuse_chains_that_disagree_or_diverge(model, three_factor_fit):
    assert not convergence_problems(three_factor_fit)
    apart = three_factor_fit.copy(deep=True)
    loadings = apart["posterior"]["loadings"].values
    loadings[0] += loadings.std(axis=(0, 1))
    assert "R-hat" in convergence_problems(apart)[0]
    with pytest.raises(AssertionError, match="diverged"):
        fit(model, target_accept=0.05)


def test_only_a_factorys_model_is_sampled(three_factor_fit):
    with pytest.raises(mlfa.ModelError, match="from a pymlfa factory"):
        mlfa.sample(three_factor_fit)
