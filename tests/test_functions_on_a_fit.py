"""What every function on a fit promises, on a fit of each model in `tests/families.py`."""

import inspect

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymlfa as mlfa
from pymlfa.results.posterior import Posterior
from tests.families import FAMILIES, ONE_OF_EACH_KIND, fit_of
from tests.fitting import thinned
from tests.helpers import (
    assert_passes_checks,
    assert_same_scores,
    assert_within_chance,
    ignoring,
    long_except,
)
from tests.pins.results import functions_of_a_fit
from tests.processes import in_new_process
from tests.sharing import shared

QUIET = {"progressbar": False}
# `compare` and `pool_fits` take several fits, `report` returns no table, and `tipping_point` needs
# an analysis. They have tests of their own.
ON_A_FIT = sorted(
    name
    for name in functions_of_a_fit() - {"save", "compare", "pool_fits", "report", "tipping_point"}
    if not name.startswith("plot_")
)
# A constant has no ESS or R-hat, an inequality no Wald test, and few draws no Bayes factor.
MAY_BE_NAN = ["ess_bulk", "r_hat", "wald", "df", "p_value"]
MAY_BE_NAN += ["bayes_factor", "bayes_factor_lower", "bayes_factor_upper"]
BY_KIND = pytest.mark.parametrize(
    "name", long_except(FAMILIES, *ONE_OF_EACH_KIND, "multilevel_factor", "ordinal", "products")
)
BETWEEN_CLUSTERS = {"cluster_ranks", "cluster_differences"}
WITH_CATEGORICAL_ITEMS = ["ordinal", "two-level ordinal", "random_loading_irt"]


def refused(name):
    """The functions that have no meaning for a family, and must say so."""
    # No family has configural or approximately invariant groups. test_invariance.py has those.
    functions = {"alignment", "group_differences"}
    dynamic = {"networks", "nonstationary_share", "person_coefficients"}
    functions |= {"modification_indices"} if name == "lags" else dynamic
    if name != "products":
        functions |= {"simple_slopes"}
    if name != "measurement_error":
        functions |= {"category_probabilities"}
    if FAMILIES[name].levels == ("within",):
        functions |= {"icc", "cluster_parameters", *BETWEEN_CLUSTERS}
    if not FAMILIES[name].factors:
        functions |= {"loading_matrix"}
    if name != "efa":
        functions |= {"rotate"}
    if name not in WITH_CATEGORICAL_ITEMS:
        functions |= {"item_parameters", "item_information"}
    if name in ("products", "random_loading_irt", "idfa", "mixed_response", "measurement_error"):
        functions |= {"modification_indices"}
    if name == "poisson_cfa":
        functions |= {"variance_test"}
    if name == "mixed_response":
        # Nothing is explained, and a comparison must be told which of the responses to compare.
        functions |= {"r_squared", "reliability", *BETWEEN_CLUSTERS}
    return functions


@pytest.fixture(params=FAMILIES)
def name(request):
    return request.param


def latent(name, level):
    """The arguments that choose a level's latent variables."""
    return {"level": level, "effects": level != "within" and not FAMILIES[name].factors, **QUIET}


def as_frame(result, function):
    if function == "rotate":
        return mlfa.summary(result)
    if isinstance(result, xr.DataTree):
        return result[function]["responses"].to_dataframe().dropna()
    if isinstance(result, xr.DataArray):
        return result.to_dataframe()
    if isinstance(result, mlfa.Imputations):
        return result.to_long()
    return result if isinstance(result, pd.DataFrame) else pd.Series(result).to_frame()


def every_result(fit, name):
    """By function, its result as a frame, or the message with which it refuses."""
    family, few = FAMILIES[name], {"draws": 6}
    top, first = family.levels[-1], mlfa.parameters(fit).query("free").index[0]
    clusters = {"level": top} if top != "within" else {}
    arguments = {
        "cluster_differences": clusters | few,
        "cluster_parameters": clusters | few,
        "cluster_ranks": clusters | few,
        "estimates_from": {"parameters": first},
        "factor_scores": latent(name, top),
        "fit_indices": few | {"likelihood": family.likelihood},
        "hypothesis": {"text": f"`{first}` > 0"},
        "impute": {"m": 2},
        "modification_indices": {"draws": 20},
        "plausible_values": {"m": 3, **latent(name, top)},
        "posterior_predictive": {"draws": 2},
        "ppc": few,
        "predict": {"data": family.data()[:20], "variables": family.response},
        "residual_correlations": few,
        "rotate": {"rotation": "varimax"},
        "simple_slopes": {"effect": "y6 ~ f"},
        "summary": {"standardized": True},
    }
    results = {}
    for function in ON_A_FIT:
        call = getattr(mlfa, function)
        quiet = QUIET if "progressbar" in inspect.signature(call).parameters else {}
        try:
            with ignoring():
                result = call(fit, **arguments.get(function, {}) | quiet)
            results[function] = as_frame(result, function)
        except mlfa.Error as error:
            results[function] = str(error)
    return results


def fewest_draws(name):
    """Fit indices need 100."""
    return thinned(fit_of(name), 100 // fit_of(name)["posterior"].sizes["chain"])


@shared
def results_of(name):
    fit = fewest_draws(name)
    before = fit.copy(deep=True)
    results = every_result(fit, name)
    xr.testing.assert_identical(fit, before)
    return results


def results_of_a_file(path, name):
    return every_result(mlfa.load(path), name)


def test_every_function_answers_or_says_why_not(name):
    tables = {x: result for x, result in results_of(name).items() if not isinstance(result, str)}
    assert set(ON_A_FIT) - set(tables) == refused(name)
    for function, table in tables.items():
        assert len(table), function
        numbers = table.select_dtypes("number").drop(columns=MAY_BE_NAN, errors="ignore")
        # A free parameter has no fixed value.
        numbers = numbers.drop(columns=["value"] * (function == "parameters"))
        assert function == "impute" or numbers.notna().all(axis=None), function
    for function in {"r_squared", "reliability", "icc"} & set(tables):
        assert tables[function]["mean"].between(0, 1).all()
        assert tables[function]["sd"].max() > 0
    residuals = tables["residual_correlations"]
    np.testing.assert_allclose(residuals["residual"], residuals["observed"] - residuals["implied"])


@pytest.mark.parametrize("name", ONE_OF_EACH_KIND)
@pytest.mark.new_process
def test_a_fit_loaded_in_a_new_process_gives_the_same_answers(name, tmp_path):
    mlfa.save(fewest_draws(name).drop_nodes("sample_stats"), tmp_path / "fit.nc")
    there = in_new_process(results_of_a_file, tmp_path / "fit.nc", name)
    for function, here in results_of(name).items():
        if isinstance(here, str):
            assert there[function] == here
        else:
            pd.testing.assert_frame_equal(there[function], here, check_exact=True)


def test_scores_are_indexed_like_the_data_and_agree_with_plausible_values(name):
    fit, data = thinned(fit_of(name), 30), FAMILIES[name].data()
    count = 30 * fit["posterior"].sizes["chain"]
    for level in FAMILIES[name].levels:
        scores = mlfa.factor_scores(fit, **latent(name, level))
        assert list(scores.index) == list(
            data.index if level == "within" else sorted(set(data[level]))
        )
        draws = mlfa.plausible_values(fit, count, **latent(name, level))
        factors = list(draws["factor"].values)
        assert list(scores) == factors + [f"{factor}_sd" for factor in factors]
        sds = scores.filter(like="_sd").to_numpy()
        # A few draws of a true category's dummy are far from normal.
        unknown = (sds > 1e-6) & ["[" not in factor or level != "within" for factor in factors]
        z = (draws.values - scores[factors].to_numpy())[:, unknown] / sds[unknown]
        assert_within_chance(z.mean(axis=0) * np.sqrt(count))
        assert_within_chance(((z**2).mean() - 1) / ((z**2).mean(axis=1).std() / np.sqrt(count)))


@pytest.mark.parametrize("draws", long_except([30, 400], 30))
def test_new_rows_score_as_the_fitted_ones_did(name, draws):
    family, fit = FAMILIES[name], thinned(fit_of(name), draws)
    data, level, top = family.data(), family.levels[0], family.levels[-1]
    chosen = data[top].isin(["s3", "s7"]) if top in data else np.arange(len(data)) == 5
    # In crossed data every row informs every other.
    chosen |= len(family.levels) > 2
    new, fitted = (
        mlfa.factor_scores(fit, data=rows, **latent(name, level)) for rows in (data[chosen], None)
    )
    fitted = fitted[chosen] if level == "within" else fitted.loc[["s3", "s7"]]
    if family.likelihood == "conditional":
        assert_same_scores(new, fitted, 2 * draws)
    else:
        # The ordinal model chooses its grid from the rows at hand, so they agree as two grids do.
        pd.testing.assert_frame_equal(new, fitted, atol=1e-3 if name == "ordinal" else 1e-8)


@BY_KIND
def test_prediction_intervals_cover(name):
    family = FAMILIES[name]
    data = family.data().dropna(subset=family.response)
    predicted = mlfa.predict(
        thinned(fit_of(name), 60),
        data.drop(columns=family.response),
        variables=family.response,
        ci_prob=0.8,
        **QUIET,
    )
    truth = data[family.response]
    inside = truth.between(predicted[f"{truth.name}_lower"], predicted[f"{truth.name}_upper"])
    strictly = truth.between(*predicted.iloc[:, 2:4].to_numpy().T, inclusive="neither")
    # A discrete response's interval covers too much with its ends, and too little without.
    error = 4 * np.sqrt(0.16 / len(data))
    assert strictly.mean() - error < 0.8 < inside.mean() + error
    assert (truth - predicted[truth.name]).std() < family.unexplained * truth.std()


def test_replicates_are_new_data_with_the_same_cells_missing(name):
    fit = mlfa.posterior_predictive(fit_of(name), draws=2, **QUIET)
    replicas, observed = fit["posterior_predictive"]["responses"], fit["observed_data"]["responses"]
    assert replicas.dims == ("chain", "draw", *observed.dims)
    assert (replicas.isnull() == observed.isnull()).all()
    for other in (observed, replicas[0, 1]):
        assert (abs(replicas[0, 0] - other) > 0).any("row").all()


@pytest.mark.parametrize(
    "name",
    long_except(
        [x for x in FAMILIES if FAMILIES[x].levels != ("within",)],
        "two-level ordinal",
        "idfa",
        "measurement_error",
    ),
)
def test_replicates_in_the_same_clusters_follow_their_observed_means(name):
    family, data = FAMILIES[name], FAMILIES[name].data()
    clusters, squared_gaps = data[family.levels[-1]].to_numpy(), {}
    observed = data[family.response].astype(float).groupby(clusters).mean()
    for kept in ("new", "same"):
        fit = mlfa.posterior_predictive(fit_of(name), clusters=kept, draws=10, **QUIET)
        replicas = fit["posterior_predictive"]["responses"].sel(response=family.response)
        means = replicas.mean(["chain", "draw"]).to_series().groupby(clusters).mean()
        squared_gaps[kept] = ((means - observed) ** 2).mean()
    assert squared_gaps["same"] < 0.6 * squared_gaps["new"]


def test_added_groups_are_saved(tmp_path):
    fit = mlfa.posterior_predictive(thinned(fit_of("multilevel_factor"), 5), **QUIET)
    fit = mlfa.log_likelihood(fit, **QUIET)
    mlfa.save(fit, tmp_path / "fit.nc")
    loaded = mlfa.load(tmp_path / "fit.nc")
    for group in ("posterior_predictive", "log_likelihood"):
        xr.testing.assert_equal(loaded[group]["responses"], fit[group]["responses"])


@BY_KIND
def test_loo_is_arvizs(name):
    marginal = FAMILIES[name].likelihood == "marginal"
    fit = mlfa.log_likelihood(thinned(fit_of(name), 400 if marginal else 50), **QUIET)
    assert fit["log_likelihood"].attrs["likelihood"] == FAMILIES[name].likelihood
    # A unit can move the posterior a lot, which both programs may warn of.
    with ignoring(UserWarning):
        indices = mlfa.fit_indices(fit, likelihood=FAMILIES[name].likelihood, draws=1, **QUIET)
        loo = az.loo(fit, reff=1.0)
    assert [indices["looic"], indices["p_loo"]] == pytest.approx([-2 * loo.elpd, loo.p])
    if marginal:
        assert indices["waic"] == pytest.approx(indices["looic"], abs=1)
    parameters = len(mlfa.parameters(fit).query("free and equals == ''"))
    assert indices["p_dic"] == pytest.approx(parameters if marginal else indices["p_loo"], rel=0.2)


@BY_KIND
def test_the_default_checks_pass_a_true_model(name):
    checks = mlfa.ppc(fit_of(name), draws=100, **QUIET)
    assert checks.index.is_unique
    assert FAMILIES[name].response in set(checks.query("statistic == 'mean'")["variables"])
    assert_passes_checks(checks)


def test_a_seed_repeats(name):
    def drawn(seed):
        options = {"random_seed": seed, **QUIET}
        if "within" in FAMILIES[name].levels:
            return mlfa.plausible_values(fit_of(name), 2, **options)
        # The clusters' effects are stored with the draws, so no seed changes those.
        return mlfa.impute(fit_of(name), 2, **options).to_long()

    assert drawn(0).equals(drawn(0))
    assert not drawn(0).equals(drawn(1))


def test_two_functions_share_no_random_numbers_under_one_seed():
    posterior = Posterior.of(fit_of("sem"))
    assert posterior.stream(0, "impute").random() != posterior.stream(0, "ppc").random()
