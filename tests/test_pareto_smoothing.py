"""Leave-one-out densities of many units at once are ArviZ's, which takes one unit at a time."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import special

from pymlfa.numerics.pareto_smoothing import leave_one_out


@pytest.mark.parametrize("draws", [100, 226, 1000, 4000])
def test_densities_and_shapes_are_arvizs(draws):
    rng = np.random.default_rng(draws)
    # From units that hardly matter to units whose weights have no mean, and one with many ties.
    sizes = np.geomspace(1e-4, 30, 40)[:, None]
    log_likelihood = -500 - sizes * (rng.normal(size=(40, draws)) + rng.normal(size=(40, 1))) ** 2
    log_likelihood[0] = np.r_[-1.0, -2.0, np.zeros(draws - 2)]
    weights, shapes = array_stats.psislw(log_likelihood)
    densities, ours = leave_one_out(log_likelihood)
    np.testing.assert_allclose(densities, special.logsumexp(weights + log_likelihood, axis=1))
    np.testing.assert_allclose(ours, shapes, atol=1e-7)
    assert np.isnan(shapes[0])
    assert np.nanmax(shapes) > 1


def test_weights_that_underflow_count_as_unreliable():
    densities, shapes = leave_one_out(np.random.default_rng(0).normal(0, 800, (1, 4000)))
    assert shapes[0] > 0.7
    assert np.isfinite(densities[0])
