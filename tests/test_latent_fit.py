"""The SRMR, and the indices of categorical items, beside lavaan 0.7's and beside known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymlfa as mlfa
from pymlfa.numerics.latent_correlations import category_scores, latent_correlations
from tests.figures import QUIET
from tests.fitting import fit
from tests.helpers import ignoring

ITEMS = [f"x{k}" for k in range(1, 10)]


def indices_of(model):
    with ignoring():
        return mlfa.fit_indices(fit(model), draws=200, **QUIET)


@pytest.mark.parametrize("rho", [-0.8, 0.3, 0.9])
def test_a_polychoric_correlation_is_recovered_from_its_exact_table(rho):
    cuts = [np.array([-1.0, 0.2, 0.5]), np.array([0.7])]
    corners = np.stack(np.meshgrid(*(np.r_[-9, x, 9] for x in cuts), indexing="ij"), axis=-1)
    cumulative = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf(corners)
    table = np.diff(np.diff(cumulative, axis=0), axis=1)
    first, second = map(category_scores, cuts)
    r = first @ table @ second / np.sqrt(first**2 @ table.sum(1) * (second**2 @ table.sum(0)))
    latent = latent_correlations(np.array([[1, r], [r, 1]]), cuts)
    assert latent[0, 1] == pytest.approx(rho, abs=2e-3)


def test_the_srmr_is_lavaans(three_factor_fit):
    srmr = mlfa.fit_indices(three_factor_fit, draws=200, **QUIET)["srmr"]
    assert srmr == pytest.approx(0.065, abs=0.003)


def test_ordinal_items_have_lavaans_robust_indices(pupils):
    scores = (pupils[ITEMS] - pupils[ITEMS].mean()) / pupils[ITEMS].std()
    data = scores.apply(np.digitize, bins=[-0.7, 0, 0.7])
    text = "a =~ x1 + x2 + x3 + x7 + x8 + x9; b =~ x4 + x5 + x6"
    indices = indices_of(mlfa.cfa(text, data, family="ordinal"))
    # lavaan's come from least-squares estimates, which fit a wrong model a little differently.
    assert indices[["brmsea", "srmr"]].tolist() == pytest.approx([0.136, 0.094], abs=0.02)
    assert indices["bcfi"] == pytest.approx(0.849, abs=0.03)


def test_a_shifted_threshold_spoils_invariance():
    rng, group = np.random.default_rng(0), np.arange(1200) % 2
    latent = rng.normal(size=(1200, 1)) + rng.normal(size=(1200, 5))
    latent[:, 4] += 1.2 * group
    data = pd.DataFrame(np.digitize(latent, [-0.8, 0.8]), columns=ITEMS[:5]).assign(group=group)
    data["x2"] = data["x2"].where(data.index % 7 > 0)
    free, equal = (
        indices_of(
            mlfa.cfa("f =~ x1 + x2 + x3 + x4 + x5", data, family="ordinal", group="group", **more)
        )
        for more in ({}, {"group_equal": ["loadings", "thresholds", "intercepts"]})
    )
    assert free["bcfi"] > 0.97
    assert equal["bcfi"] < 0.9
    assert free["brmsea"] < 0.08 < equal["brmsea"]


def true_model(data):
    return fit(mlfa.cfa("f =~ x1 + x2 + x3 + x4 + x5", data, family="ordinal", std_lv=True))


def test_gaps_that_depend_on_other_answers_are_not_taken_for_misfit():
    rng = np.random.default_rng(0)
    latent = rng.normal(size=(600, 1)) + rng.normal(size=(600, 5))
    data = pd.DataFrame(np.digitize(latent, [-0.8, 0.8]), columns=ITEMS[:5])
    data["x5"] = data["x5"].where(data["x1"] > 0)
    with pytest.warns(mlfa.PymlfaWarning, match="Whether 'x5' is missing depends on 'x1'"):
        indices = mlfa.fit_indices(true_model(data), draws=20, **QUIET)
    assert not {"brmsea", "srmr"} & set(indices.index)


def test_rare_answers_have_no_approximate_fit():
    rng = np.random.default_rng(0)
    latent = rng.normal(size=(200, 1)) + rng.normal(size=(200, 5))
    data = pd.DataFrame(1 * (latent > [0, 0, 0, 2.7, 2.7]), columns=ITEMS[:5])
    with ignoring():
        result = true_model(data)
    with pytest.warns(mlfa.PymlfaWarning) as caught:
        assert "brmsea" not in mlfa.fit_indices(result, draws=50, **QUIET)
    assert any("too imprecise" in str(x.message) for x in caught)
