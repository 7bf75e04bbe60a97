"""The No-U-Turn transition that alternates with Gibbs steps, on densities that are known."""

import arviz_stats as azs
import numba
import numpy as np
import pytest
from scipy import special

from pymlfa.kernels import nuts
from pymlfa.kernels.callbacks import LOG_DENSITY
from pymlfa.numerics.adaptation import Adaptation
from tests.helpers import assert_within_chance

SHAPE = 1.5


@pytest.fixture(scope="module")
def density():
    """Each x_i / (i + 1) is the log of a gamma variable, with density 0 beyond x_0 = 30."""

    @numba.cfunc(LOG_DENSITY)
    def log_density(size, position, gradient, value, context):
        value[0] = 0.0 if position[0] < 30 else -np.inf
        for i in range(size):
            value[0] += SHAPE * position[i] / (i + 1) - np.exp(position[i] / (i + 1))
            gradient[i] = (SHAPE - np.exp(position[i] / (i + 1))) / (i + 1)
        return 0

    return log_density


def step(density, steps, position, rng):
    gradient, statistics = np.empty(len(position)), np.zeros(nuts.STATISTICS)
    momentum, context = rng.standard_normal(len(position)), np.zeros((1, 1), dtype=np.int64)
    nuts.transition(density.address, context, steps, momentum, rng, position, gradient, statistics)
    return gradient, statistics


# The longer steps have large energy errors, which the choice of a point must make up for.
@pytest.mark.parametrize("step_size", [0.15, 0.9])
def test_it_keeps_a_skewed_distribution(density, step_size):
    rng, scales = np.random.default_rng(0), np.arange(1.0, 4.0)
    position, draws = np.zeros(3), np.empty((20_000, 3))
    for draw in draws:
        step(density, step_size * np.array([1.0, 1.0, 2.0]), position, rng)
        draw[:] = position
    shares = special.gammainc(SHAPE, np.exp(draws / scales))
    below = [shares[:, i] < share for i in range(3) for share in (0.05, 0.5, 0.95)]
    errors = [azs.mcse(x[None].astype(float)) for x in below]
    assert_within_chance((np.mean(below, axis=1) - [0.05, 0.5, 0.95] * 3) / errors)


def test_a_divergence_is_reported_and_the_draw_stays(density):
    position = np.full(2, 0.3)
    statistics = step(density, np.full(2, 500.0), position, np.random.default_rng(0))[1]
    assert statistics[nuts.DIVERGED]
    assert position.tolist() == [0.3, 0.3]


@pytest.mark.parametrize("target", [0.7, 0.95])
def test_the_warm_up_finds_the_scales_and_the_acceptance_rate(density, target):
    rng, position, adaptation = np.random.default_rng(0), np.zeros(8), Adaptation(8, 600, target)
    accepts = []
    for number in range(1200):
        gradient, result = step(density, adaptation.step_size * adaptation.scales, position, rng)
        accepts.append(result[nuts.ACCEPT] / result[nuts.STEPS])
        if number < 600:
            adaptation.update(position, gradient, accepts[-1])
    expected = np.arange(1, 9) * (special.polygamma(1, SHAPE) / SHAPE) ** 0.25
    np.testing.assert_allclose(adaptation.scales, expected, rtol=0.2)
    # Averaging the step size leaves it a little on the safe side.
    assert target - 0.03 < np.mean(accepts[600:]) < (1 + target) / 2
