"""What every verb promises, for every family."""

import pickle
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import pymlfa as mlfa
from tests.families import FAMILIES, fit_of
from tests.helpers import ignoring

QUIET = {"progressbar": False}


@pytest.fixture(params=FAMILIES)
def name(request):
    return request.param


def every_result(fit, name):
    family = FAMILIES[name]
    few = {"draws": 30, **QUIET}
    top = family.levels[-1]
    first = mlfa.parameters(fit).query("free").index[0]
    with ignoring() if family.likelihood == "conditional" else nullcontext():
        indices = mlfa.fit_indices(fit, **few)
    return [
        mlfa.factor_scores(fit, level=top, **QUIET),
        mlfa.plausible_values(fit, 3, level=top, **QUIET).to_dataframe(),
        mlfa.predict(fit, family.data()[:20], variables=family.response, **QUIET),
        mlfa.posterior_predictive(fit, draws=2, **QUIET)["posterior_predictive"]
        .to_dataset()
        .to_dataframe(),
        mlfa.log_likelihood(fit, **QUIET)["log_likelihood"]["responses"][0, 0].to_dataframe(),
        mlfa.ppc(fit, **few),
        indices.to_frame(),
        mlfa.residual_correlations(fit, **few),
        mlfa.hypothesis(fit, f"`{first}` > 0"),
        mlfa.variance_test(fit) if name != "poisson_cfa" else mlfa.icc(fit),
        mlfa.r_squared(fit),
        mlfa.reliability(fit),
        pd.Series(mlfa.priors_from(fit)).to_frame(),
    ]


def test_a_fit_loaded_in_a_new_process_gives_the_same_answers(name, tmp_path):
    fit = fit_of(name)
    before = fit.copy(deep=True)
    mlfa.save(fit, tmp_path / "fit.nc")
    code = (
        "import pickle, sys, pymlfa; from tests.test_verbs import every_result; "
        "sys.stdout.buffer.write(pickle.dumps(every_result(pymlfa.load(sys.argv[1]), sys.argv[2])))"
    )
    command = [sys.executable, "-c", code, tmp_path / "fit.nc", name]
    done = subprocess.run(
        command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, check=True
    )
    for here, there in zip(every_result(fit, name), pickle.loads(done.stdout), strict=True):
        pd.testing.assert_frame_equal(here, there, check_exact=True)
    xr.testing.assert_identical(fit, before)


def test_scores_are_indexed_like_the_data_and_agree_with_plausible_values(name):
    fit, data = fit_of(name), FAMILIES[name].data()
    for level in FAMILIES[name].levels:
        scores = mlfa.factor_scores(fit, level=level, **QUIET)
        assert list(scores.index) == list(
            data.index if level == "within" else sorted(set(data[level]))
        )
        draws = mlfa.plausible_values(fit, 300, level=level, **QUIET)
        factors = list(draws["factor"].values)
        assert list(scores) == factors + [f"{factor}_sd" for factor in factors]
        z = (draws.values - scores[factors].to_numpy()) / scores.filter(like="_sd").to_numpy()
        assert abs(z.mean(axis=0)).max() * np.sqrt(300) < 4.5
        assert z.var() == pytest.approx(1, abs=0.05)


def test_new_rows_score_as_the_fitted_ones_did(name):
    fit, data = fit_of(name), FAMILIES[name].data()
    top = FAMILIES[name].levels[-1]
    chosen = data[top].isin(["s3", "s7"]) if top in data else np.arange(len(data)) == 5
    # In crossed data every row informs every other.
    chosen |= len(FAMILIES[name].levels) > 2
    new, fitted = (mlfa.factor_scores(fit, data=rows, **QUIET) for rows in (data[chosen], None))
    if FAMILIES[name].likelihood == "conditional":
        # Each averages over its own draws of the effects, 4,000 and 1,000.
        errors = (new - fitted[chosen]).to_numpy() / fitted[chosen].filter(like="_sd").to_numpy()
        assert abs(errors).max() < 4.5 * np.sqrt(1 / 4000 + 1 / 1000)
    else:
        pd.testing.assert_frame_equal(
            new,
            fitted[chosen],
            rtol=1e-4 if name == "ordinal" else 1e-5,
            atol=1e-4 * (name == "ordinal") + 1e-8,
        )


def test_prediction_intervals_cover(name):
    family = FAMILIES[name]
    data = family.data().dropna(subset=family.response)
    found = mlfa.predict(fit_of(name), data.drop(columns=family.response), ci_prob=0.8, **QUIET)
    truth = data[family.response]
    inside = truth.between(found[f"{truth.name}_lower"], found[f"{truth.name}_upper"])
    strictly = truth.between(*found.iloc[:, 2:4].to_numpy().T, inclusive="neither")
    # A discrete response's interval covers too much with its ends, and too little without.
    error = 4 * np.sqrt(0.16 / len(data))
    assert strictly.mean() - error < 0.8 < inside.mean() + error
    assert (truth - found[truth.name]).std() < family.unexplained * truth.std()


def test_replicates_keep_the_missing_cells_and_suit_arviz(name, tmp_path):
    fit = mlfa.posterior_predictive(fit_of(name), draws=10, **QUIET)
    replicas, observed = fit["posterior_predictive"]["responses"], fit["observed_data"]["responses"]
    assert replicas.dims == ("chain", "draw", *observed.dims)
    assert (replicas.isnull() == observed.isnull()).all()
    mlfa.save(mlfa.log_likelihood(fit, **QUIET), tmp_path / "fit.nc")
    assert {"posterior_predictive", "log_likelihood"} <= set(
        mlfa.load(tmp_path / "fit.nc").children
    )


def test_loo_is_arvizs(name):
    fit = mlfa.log_likelihood(fit_of(name), **QUIET)
    assert fit["log_likelihood"].attrs["likelihood"] == FAMILIES[name].likelihood
    if FAMILIES[name].likelihood == "conditional":
        # A row can move its own small cluster a lot, which both programs may warn of.
        with ignoring(UserWarning):
            indices, loo = mlfa.fit_indices(fit, draws=1, **QUIET), az.loo(fit, reff=1.0)
        assert [indices["looic"], indices["p_loo"]] == pytest.approx([-2 * loo.elpd, loo.p])
        assert indices["p_dic"] == pytest.approx(indices["p_loo"], rel=0.2)
        return
    indices, loo = mlfa.fit_indices(fit, draws=1, **QUIET), az.loo(fit, reff=1.0)
    assert [indices["looic"], indices["p_loo"]] == pytest.approx([-2 * loo.elpd, loo.p])
    assert indices["waic"] == pytest.approx(indices["looic"], abs=1)
    assert indices["p_dic"] == pytest.approx(
        mlfa.parameters(fit).query("free and equals == ''").shape[0], rel=0.2
    )


def test_the_default_checks_pass_a_true_model(name):
    checks = mlfa.ppc(fit_of(name), draws=400, **QUIET)
    assert checks.index.is_unique
    assert checks["p_value"].between(0.002, 0.998).all()


def test_seeds_and_streams(name):
    fit = fit_of(name)
    first, again, other = (mlfa.plausible_values(fit, 2, random_seed=s, **QUIET) for s in (0, 0, 1))
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.parametrize(
    "plot", ["plot_loadings", "plot_scores", "plot_ppc", "plot_residuals", "plot_paths"]
)
def test_plots_render(name, plot, tmp_path):
    options = {"draws": 20, **QUIET} if plot in ("plot_ppc", "plot_residuals") else {}
    figure = getattr(mlfa, plot)(fit_of(name), **options)
    figure.savefig(tmp_path / "plot.png", dpi=40)
    assert pyplot.imread(tmp_path / "plot.png").std() > 0.02
