"""Two Gaussian levels with frequent and rare missing-data patterns, and replicates of them."""

import numpy as np
import pytest
from scipy import stats

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from pymlfa.engines.gaussian.data_slots import GroupData
from pymlfa.kernels.gaussian import slots
from pymlfa.kernels.gaussian.posterior import likelihood_and_gradient
from pymlfa.kernels.pack import pack
from pymlfa.structure.simulation import draw_responses
from tests.dense import dense_log_likelihood
from tests.generalized_zoo import random_point
from tests.helpers import conditioned, ignoring, log_likelihood

ITEMS = [f"y{k}" for k in range(1, 11)]


def booklets(clusters=30, size=8, items=ITEMS):
    """Two booklets each lack three items, and single cells are missing besides."""
    data = mlfa.datasets.simulate_two_level(clusters, size, len(items), missing=0.03, random_seed=0)
    data.loc[data.index % 4 == 0, items[:3]] = np.nan
    data.loc[data.index % 4 == 1, items[-3:]] = np.nan
    data.loc[data["school"] == data["school"].iloc[0], items[1]] = np.nan
    return data.assign(x=np.random.default_rng(0).normal(2, 1, len(data)))


def build(data, levels):
    items = " + ".join(name for name in data if name in ITEMS)
    if levels == 1:
        return mlfa.sem(f"f =~ {items}; f ~ x", data)
    text = f"level: 1; f =~ {items}; f ~ x; level: 2; g =~ {items}"
    return mlfa.sem(text, data, cluster="school")


def test_tabulated_and_rare_patterns_together_have_the_dense_density_and_its_gradient():
    data = booklets()
    model = build(data, 2)
    formulation = blueprint_of(model).formulation
    group = GroupData(formulation, 0, formulation.responses, list(formulation.designs.values()))
    arrays = group.reduction.constant_slots
    tabulated = arrays[slots.TABULATED].max() + 1
    assert tabulated >= 3
    assert arrays[slots.CORRECTION_BOUNDS][-1] > arrays[slots.CORRECTION_BOUNDS][tabulated] + 20
    x, table = random_point(model, 0)
    expected = dense_log_likelihood(table, data, "school")
    assert log_likelihood(model, table["value"]) == pytest.approx(expected, abs=1e-8)
    density = blueprint_of(model).target.density()
    differences = [(density(x + h)[0] - density(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(x))]
    np.testing.assert_allclose(density(x)[1], differences, atol=1e-5)


@pytest.mark.parametrize("levels", [1, 2])
def test_drawn_statistics_are_distributed_as_those_of_drawn_rows(levels):
    with ignoring():
        model = build(booklets(12, 12, ITEMS[:5]), levels)
    rng, values = np.random.default_rng(0), random_point(model, 0)[1]["value"].to_numpy()
    comparison = conditioned(model, values).comparison()
    saturated, formulation = comparison.models[0], blueprint_of(model).formulation
    exact = saturated.values_at(comparison.centres[0], 1e-12)[0]

    def scores(packed):
        """The log-likelihood and its gradient, which hold all that the statistics say."""
        return np.r_[likelihood_and_gradient(exact, *packed)]

    of_rows = [
        scores(saturated.packed(draw_responses(formulation, values, rng))) for _ in range(1000)
    ]
    direct = [
        scores(pack(saturated.structure | saturated.data.replicate(saturated.blocks, exact, rng)))
        for _ in range(1000)
    ]
    p_values = stats.ks_2samp(of_rows, direct).pvalue
    assert p_values.min() > 1e-4 / len(p_values)
