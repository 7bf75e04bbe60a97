import _thread
import threading

import arviz as az
import numpy as np
import nutpie
import pytest
import xarray as xr

import pymlfa as mlfa
from pymlfa.sampling import native
from tests.helpers import THREE_FACTORS, assert_same_posterior, fit, ignoring


@pytest.fixture
def model(pupils):
    return mlfa.cfa(THREE_FACTORS, pupils)


def test_a_seed_repeats_exactly_on_any_number_of_cores(model, three_factor_fit):
    for options in ({"cores": 1}, {"cores": 4}, {"random_seed": np.random.default_rng(0)}):
        xr.testing.assert_equal(fit(model, **options)["posterior"], three_factor_fit["posterior"])
    assert not fit(model, random_seed=1)["posterior"].equals(three_factor_fit["posterior"])


def test_chains_differ(three_factor_fit):
    assert len(np.unique(three_factor_fit["posterior"]["loadings"].values[:, 0, 0])) == 4


def test_arviz_reads_the_fit(three_factor_fit):
    theirs = az.summary(three_factor_fit, var_names=["loadings"], round_to="none")
    ours = mlfa.summary(three_factor_fit).query("op == '=~' and free")
    assert list(theirs.index) == [f"loadings[{name}]" for name in ours.index]
    for column in ("mean", "sd", "ess_bulk", "r_hat"):
        np.testing.assert_allclose(ours[column], theirs[column].astype(float))
    assert az.summary(three_factor_fit)["r_hat"].astype(float).max() <= 1.01


def test_progress_covers_compiling_and_can_be_silenced(model, capfd):
    fit(model)
    assert capfd.readouterr() == ("", "")
    fit(model, progressbar=True)
    shown = capfd.readouterr().err
    assert shown.index("Compiling") < shown.index("Sampling 4 chains: 100%")


def test_nutpie_takes_the_c_function(model, monkeypatch):
    """If this fails, nutpie's internals have changed and sampling has become slower."""
    monkeypatch.delattr(native, "through_python")
    assert fit(model)["sample_stats"].attrs["route"] == "kernel"


def test_the_public_entry_of_nutpie_stands_in(model, three_factor_fit, monkeypatch):
    monkeypatch.delattr(nutpie.compile_pymc, "CompiledPyMCModel")
    assert_same_posterior(mlfa.summary(fit(model)), mlfa.summary(three_factor_fit))


@pytest.fixture
def press_ctrl_c(monkeypatch):
    """Interrupt the main thread once the first chain has made this many draws."""

    def arm(after):
        start, pressed = nutpie.sample, threading.Event()

        def watch(chains):
            if chains[0].finished_draws > after and not pressed.is_set():
                pressed.set()
                _thread.interrupt_main()

        monkeypatch.setattr(
            nutpie, "sample", lambda *a, **k: start(*a, **k | {"progress_callback": watch})
        )

    return arm


def test_ctrl_c_keeps_the_draws_so_far(model, three_factor_fit, press_ctrl_c):
    press_ctrl_c(after=5000)
    with pytest.warns(mlfa.ConvergenceWarning, match="interrupted.* of 4 chains"):
        result = fit(model, draws=1_000_000, cores=2)
    assert 2000 < result["posterior"].sizes["draw"] < 1_000_000
    assert np.isfinite(result["posterior"]["loadings"]).all()
    assert result["sample_stats"]["diverging"].dtype == bool
    assert_same_posterior(mlfa.summary(result), mlfa.summary(three_factor_fit))


def test_ctrl_c_during_warm_up_has_nothing_to_keep(model, press_ctrl_c):
    press_ctrl_c(after=10)
    with pytest.raises(KeyboardInterrupt):
        fit(model, tune=1_000_000)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"draws": 30}, r"(?s)chains disagree: R-hat .* Try draws=120.*effective sample size"),
        ({"draws": 2}, "too short to judge"),
        ({"target_accept": 0.05}, r"were divergences.*target_accept=0.99"),
    ],
)
def test_trouble_is_said_in_plain_words(model, options, words):
    with pytest.warns(mlfa.ConvergenceWarning, match=words):
        fit(model, **options)


@pytest.mark.parametrize(
    ("options", "shape"), [({"chains": 1}, (1, 1000)), ({"tune": 0, "draws": 1}, (4, 1))]
)
def test_smallest_runs(model, options, shape):
    with ignoring(mlfa.ConvergenceWarning):
        result = fit(model, **options)
    assert result["posterior"]["loadings"].shape[:2] == shape
    assert np.isfinite(mlfa.summary(result, standardized=True)["mean"]).all()


@pytest.mark.parametrize(
    "options",
    [{"draws": 0}, {"draws": 1.5}, {"tune": -1}, {"chains": 0}, {"cores": 0}, {"random_seed": -1},
     {"random_seed": "a"}, {"target_accept": 1.0}, {"sampler": "gibbs"}, {"sampler": "compound"}],
)  # fmt: skip
def test_a_mistaken_argument_is_named(model, options):
    with pytest.raises(mlfa.Error, match=next(iter(options))):
        fit(model, **options)


def test_only_a_factorys_model_is_sampled(three_factor_fit):
    with pytest.raises(mlfa.ModelError, match="from a pymlfa factory"):
        mlfa.sample(three_factor_fit)
