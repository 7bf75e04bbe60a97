"""Likelihoods, standardised solutions and posteriors against lavaan's maximum likelihood fits."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from pymlfa.structure.posterior_variables import derived_draws
from tests.fitting import fit
from tests.helpers import LAVAAN, conditioned, ignoring, log_likelihood
from tests.sharing import shared


def model_and_reference(name):
    case = LAVAAN["fits"][name]
    data = mlfa.datasets.holzinger_swineford().assign(**{"class": LAVAAN["class"]})
    data["w"] = np.cos(data["class"])
    if case.get("incomplete"):
        for k in range(1, 10):
            data.loc[(np.arange(1, 302) * (k + 1) + k) % 17 == 0, f"x{k}"] = np.nan
    options = {
        key: case[key] for key in ("std_lv", "group", "group_equal", "cluster") if key in case
    }
    model = mlfa.sem(case["syntax"], data, **options)
    table = blueprint_of(model).formulation.table
    stored = pd.DataFrame({"block": 1} | case["estimates"])
    stored.loc[stored["op"] == ":=", "block"] = 0
    keys = [(*row.key, row.group + row.level + 1) for row in table.rows]
    keys += [(d.name, ":=", d.text, 0) for d in table.definitions]
    return model, stored.set_index(["lhs", "op", "rhs", "block"]).loc[keys], len(table.rows)


@shared
def fit_of(name):
    # The second-order factor may explain nearly all of `visual`.
    long_tailed = pytest.warns(mlfa.ModelWarning, match="'g =~ visual' have very long tails")
    with long_tailed if name == "second_order" else nullcontext():
        return fit(model_and_reference(name)[0], draws=600)


@pytest.mark.parametrize("name", LAVAAN["fits"])
def test_log_likelihood_at_lavaans_estimates(name):
    model, stored, rows = model_and_reference(name)
    expected = LAVAAN["fits"][name]["log_likelihood"]
    assert log_likelihood(model, stored["est"][:rows]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("scope", ["std.all", "std.lv", "std.nox"])
@pytest.mark.parametrize("name", LAVAAN["fits"])
def test_standardising_lavaans_estimates(name, scope):
    model, stored, rows = model_and_reference(name)
    formulation = blueprint_of(model).formulation
    values = formulation.standardize(stored["est"].to_numpy(float)[None, :rows], scope)
    ours = np.r_[values[0], derived_draws(formulation.table, values)[0]]
    expected = stored[scope].to_numpy(float)
    defined = np.isfinite(expected)
    np.testing.assert_allclose(ours[defined], expected[defined], atol=1e-6)


@pytest.mark.parametrize("name", LAVAAN["fits"])
def test_posterior_medians_lie_within_a_standard_error(name):
    stored, table = model_and_reference(name)[1], mlfa.summary(fit_of(name))
    free = stored["se"].to_numpy() > 0
    gaps = (table["median"].to_numpy() - stored["est"].to_numpy())[free] / stored["se"][free]
    assert abs(gaps).max() < 1


@pytest.mark.parametrize("name", LAVAAN["fits"])
def test_saturated_and_baseline_models(name):
    model, stored, rows = model_and_reference(name)
    formulation, measures = blueprint_of(model).formulation, LAVAAN["fits"][name]["measures"]
    comparison = conditioned(model, stored["est"].to_numpy(float)[:rows]).comparison()
    saturated, baseline = comparison.saturated, comparison.baseline
    assert saturated.parameters - len(formulation.table.parameters) == measures["df"]
    assert saturated.parameters - baseline.parameters == measures["baseline.df"]
    # In two levels lavaan's EM stops short of a singular between covariance, and so of the maximum.
    short = 1.0 if "cluster" in LAVAAN["fits"][name] else 1e-3
    assert -1e-3 < saturated.log_likelihood - measures["unrestricted.logl"] < short
    expected = measures["unrestricted.logl"] - measures["baseline.chisq"] / 2
    assert baseline.log_likelihood == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("name", LAVAAN["fits"])
def test_r_squared_at_lavaans_estimates(name):
    model, stored, rows = model_and_reference(name)
    values = stored["est"].to_numpy(float)[None, :rows]
    formulation = blueprint_of(model).formulation
    table, ours = formulation.table, {}
    for (group, level, variable), share in formulation.effect_sizes("r_squared", values).items():
        block = table.levels[level] if len(table.levels) > 1 else table.groups[group]
        ours[f"{block}.{variable}".lstrip(".")] = share[0]
    assert ours == pytest.approx(LAVAAN["fits"][name]["r_squared"], abs=1e-6)


@pytest.mark.parametrize(
    "name", [name for name, case in LAVAAN["fits"].items() if "residuals" in case]
)
def test_residual_correlations_at_lavaans_estimates(name):
    model, stored, rows = model_and_reference(name)
    values = stored["est"].to_numpy(float)[None, :rows]
    comparison = conditioned(model, values).comparison()
    ours = comparison.observed_correlations - comparison.implied_correlations(values)[0]
    expected = {(a, b): value for a, b, value in LAVAAN["fits"][name]["residuals"]}
    # The model takes its predictors as given, so their correlation has no residual.
    assert {frozenset(pair[2:]) for pair in comparison.pairs} == {
        frozenset(pair) for pair in expected if pair[0] != pair[1] and set(pair) != {"ageyr", "sex"}
    }
    np.testing.assert_allclose(ours, [expected[pair[2:]] for pair in comparison.pairs], atol=1e-4)


@pytest.mark.parametrize("name", [name for name in LAVAAN["fits"] if name != "paths"])
def test_indices_are_near_their_classical_counterparts(name):
    """With flat priors and a few hundred rows, DIC is AIC and the indices are lavaan's."""
    # Pareto's k is noisy and may warn of LOO, which is not compared here.
    with ignoring(mlfa.ModelWarning):
        ours = mlfa.fit_indices(fit_of(name), draws=1, progressbar=False)
    theirs = LAVAAN["fits"][name]["measures"]
    # DIC has twice the mean of the deviance, whose variance is 2 p and whose ESS is about 400.
    error = 2 * np.sqrt(2 * ours["p_dic"] / 400)
    assert ours["dic"] == pytest.approx(theirs["aic"], abs=2 + 4 * error)
    assert ours["bcfi"] == pytest.approx(theirs["cfi"], abs=0.01)
    # Where RMSEA is cut off at 0, BRMSEA lies up to 0.015 above it, with an error of 0.001.
    assert ours["brmsea"] == pytest.approx(theirs["rmsea"], abs=0.015 + 4 * 0.001)
    assert ours["btli"] == pytest.approx(theirs["tli"], abs=0.03)
