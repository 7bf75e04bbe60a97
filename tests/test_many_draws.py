"""Results under many draws: the lattice's control variate, and fewer draws for costly models."""

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from pymlfa.results import posterior as posterior_module
from pymlfa.results.posterior import Posterior
from tests.helpers import ignoring

FACTORS = [f"f{k} =~ 1*a{k} + 1*b{k} + 1*c{k}" for k in range(4)]


@pytest.fixture(scope="module")
def ordinal_fit():
    cuts = [f"{item}{k} | -0.7*t1 + 0.7*t2" for item in "abc" for k in range(4)]
    data = mlfa.simulate([*FACTORS, *cuts], 1000, random_seed=0)
    text = [line.replace("1*", "") for line in FACTORS]
    with ignoring():
        return mlfa.sample(
            mlfa.cfa(text, data), draws=40, tune=50, chains=1, progressbar=False, random_seed=0
        )


def test_a_coarse_lattice_with_its_control_is_as_precise_as_the_fine_one(ordinal_fit):
    conditioner = Posterior.of(ordinal_fit).conditioner()
    draws, rng = (conditioner.draws.values, conditioner.effects), np.random.default_rng(1)
    rows = conditioner.fitted.integrating_rows(*draws, [["f0"]])
    assert rows.coarse_nodes < rows.nodes
    controlled = list(rows.pieces_of_posterior(*draws, rng))
    rows.nodes *= 4
    exact = list(rows.pieces(*(x[::8] for x in draws), rng))

    def errors(name):
        pairs = zip(controlled, exact, strict=True)
        return np.concatenate([getattr(a, name)[::8] - getattr(b, name) for a, b in pairs], axis=1)

    # The first is the promised variance of the total, with room for the error of a pilot of six.
    assert (errors("log_likelihood") ** 2).sum(axis=1).mean() < 0.12
    assert errors("means").std() < 0.02 * np.sqrt(exact[0].variances.mean())


def test_draws_are_thinned_only_for_a_costly_model_or_many_rows(
    ordinal_fit, three_factor_fit, monkeypatch
):
    def used(fit):
        return len(Posterior.of(fit).affordable().draws)

    everything = mlfa.fit_indices(three_factor_fit, progressbar=False)
    monkeypatch.setattr(posterior_module, "_ENOUGH_DRAWS", 10)
    assert (used(ordinal_fit), used(three_factor_fit)) == (10, 4000)
    monkeypatch.setattr(posterior_module, "_MOST_ROWS_OF_ALL_DRAWS", 301 * 1000)
    assert used(three_factor_fit) == 1000
    # The p-value has draws of its own, and the criteria a Monte Carlo error of about 0.5.
    thinned = mlfa.fit_indices(three_factor_fit, progressbar=False)
    assert thinned["ppp"] == everything["ppp"]
    pd.testing.assert_series_equal(thinned, everything, rtol=0, atol=2)
