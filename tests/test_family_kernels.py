"""Each family's compiled density and its simulator against SciPy, into the far tails."""

from types import SimpleNamespace

import numba
import numpy as np
import pytest
from scipy import special, stats

from pymlfa.families.base import Given
from pymlfa.families.ordinal import FAR
from pymlfa.families.registry import FAMILIES
from pymlfa.kernels.responses import densities as kernel
from tests.stacked import cell_log_density
from tests.test_further_families import FAMILIES as CHECKED_ONE_BY_ONE

CUTS = np.array([-1.0, -0.999, 2.0])
CODES = (1.0, 2.0, 4.0, 5.0)
DF = 4.5
EXAMPLES = {
    "bernoulli": ({"categories": ("0", "1"), "codes": (0.0, 1.0)}, [0, 1]),
    "ordinal": ({"categories": tuple("abcd"), "codes": CODES}, CODES),
    "binomial": ({"trials": 7}, [0, 3, 7]),
    "poisson": ({}, [0, 1, 9, 5000]),
    "negative_binomial": ({}, [0, 1, 9, 5000]),
    "student_t": ({}, [-3.5, 0.2, 5000]),
}
"""For each family, what describes a response and some of its values."""


def every_case():
    """A family without an example is a KeyError here."""
    for name in (name for name in FAMILIES if name not in CHECKED_ONE_BY_ONE):
        family = FAMILIES[name]
        description, values = EXAMPLES[name]
        for link in family.links:
            yield f"{name} {link}", (family(link, **description), values)
            for most in (4, 3000) if "truncation" in family.options else ():
                yield f"{name} up to {most}", (family(link, truncation=most), [0, 1, most])


CASES = dict(every_case())


@numba.njit
def _evaluate(family, limit, work):
    kernel.evaluate(family, limit, work, 0, work.shape[1])


def inputs_for(response, value, spread):
    """Return the kernel's three arguments for this value, and the oracle's exposure and thresholds.

    `spread` is the link's scale, or a count's dispersion.
    """
    exposure = np.float64(response.trials or 1.5)
    parameters = parameters_for(response, spread)
    functions = SimpleNamespace(sqrt=np.sqrt, reciprocal=np.reciprocal)
    arguments = response.kernel_arguments(np.float64(value), exposure, parameters, float, functions)
    return np.array(arguments), exposure, parameters["thresholds"]


def parameters_for(response, spread):
    named = {"dispersion": spread, "df": DF}
    return {parameter.name: named[parameter.name] for parameter in response.parameters} | {
        "variance": response.noise * spread**2,
        "thresholds": list(CUTS[: max(len(response.codes) - 1, 0)]),
    }


def terms(response, eta, inputs):
    work = np.zeros((kernel.WORK_ROWS, len(eta)))
    work[kernel.ETA], work[kernel.FIRST : kernel.LOG_P] = eta, inputs[:, None]
    _evaluate(kernel.density_code(response), response.truncation or 0, work)
    return work


@pytest.mark.parametrize("spread", [1e-4, 0.7, 30.0])
@pytest.mark.parametrize("name", CASES)
def test_density_and_gradients(name, spread):
    response, values = CASES[name]
    spread = max(spread, 0.3) if response.noise else spread
    eta = np.linspace(-12, 12, 64) * (4 if response.noise else 1)
    for value in values:
        inputs, exposure, cuts = inputs_for(response, value, spread)
        work = terms(response, eta, inputs)
        log_probability = work[kernel.LOG_P] + response.constant(np.float64(value), exposure)
        shape = (spread, DF) if response.continuous else spread
        expected = cell_log_density(response, value, eta, exposure, cuts, shape)
        np.testing.assert_allclose(log_probability, expected, rtol=1e-7, atol=1e-9)
        size = 1 + np.abs(work[kernel.LOG_P])
        ahead, behind = (terms(response, eta + step, inputs) for step in (1e-5, -1e-5))
        slopes = (ahead - behind) / 2e-5
        assert (
            abs(slopes[kernel.LOG_P] - work[kernel.SLOPE]) < 1e-6 * (size + abs(work[kernel.SLOPE]))
        ).all()
        if not response.log_concave:
            assert (work[kernel.CURVE] > np.maximum(-slopes[kernel.SLOPE] - 1e-6, 0)).all()
        elif not (response.truncation and response.parameters):
            assert (
                abs(slopes[kernel.SLOPE] + work[kernel.CURVE]) < 1e-4 * (size + work[kernel.CURVE])
            ).all()
        # By every argument that can depend on a parameter.
        varying = [1, 2] if any(x.argument == "second" for x in response.parameters) else [2]
        for k in (0, 1, 2) if response.categories else varying:
            step = 1e-4 * inputs[2] * np.eye(3)[2] if k == 2 else 1e-7 * np.eye(3)[k]
            ahead, behind = (terms(response, eta, inputs + x)[kernel.LOG_P] for x in (step, -step))
            gradient = work[kernel.D_FIRST + k]
            error = abs((ahead - behind) / 2 - gradient * step[k])
            assert (error < 1e-5 * abs(gradient * step[k]) + 1e-11 * (size + abs(value))).all()


@pytest.mark.parametrize("name", CASES)
def test_extreme_predictors_stay_finite(name):
    response, values = CASES[name]
    eta = np.array([-1e6, -5e3, -800, -50, 50, 800, 5e3, 1e6])
    for value in values:
        assert np.isfinite(terms(response, eta, inputs_for(response, value, 0.8)[0])).all()


@pytest.mark.parametrize("eta", [-0.4, 2.2])
@pytest.mark.parametrize("name", [name for name in CASES if not CASES[name][0].continuous])
def test_simulation_and_moments_follow_the_density(name, eta):
    response, size = CASES[name][0], 40_000
    _, exposure, cuts = inputs_for(response, CASES[name][1][0], 0.8)
    given = Given(np.full(size, eta), np.full(size, exposure), parameters_for(response, 0.8))
    drawn = response.simulate(given, np.random.default_rng(0))
    support = response.codes or range(min(response.trials or response.truncation or 200, 200) + 1)
    expected = size * np.exp(
        [cell_log_density(response, x, eta, exposure, cuts, 0.8) for x in support]
    )
    counts = np.array([(drawn == x).sum() for x in support])
    assert counts.sum() == size
    mean = np.average(support, weights=expected)
    variance = np.average((np.array(support) - mean) ** 2, weights=expected)
    moments = response.moments(Given(given.eta[:1], exposure, given.parameters))
    assert [moments[0][0], moments[1][0]] == pytest.approx([mean, variance], rel=1e-4)
    common = expected > 5
    assert (
        stats.chi2.sf(((counts - expected)[common] ** 2 / expected[common]).sum(), common.sum())
        > 1e-4
    )


@pytest.mark.parametrize("df", [2 + 1e-9, 2.5, 9.0, 300.0, 1e7])
def test_student_t_is_accurate_for_any_degrees_of_freedom(df):
    response, eta = CASES["student_t identity"][0], np.linspace(-30, 30, 64)
    log_density = terms(response, eta, np.array([1.0, df, 0.5]))[kernel.LOG_P]
    expected = stats.t.logpdf(1.0, df, eta, 2.0)
    np.testing.assert_allclose(log_density + response.constant(1.0, 1.0), expected, atol=1e-8)


def test_student_t_draws_have_its_density_and_moments():
    response, size = CASES["student_t identity"][0], 40_000
    given = Given(np.full(size, 2.0), np.ones(size), parameters_for(response, 3.0))
    exact = stats.t(DF, 2.0, 3.0)
    assert stats.kstest(response.simulate(given, np.random.default_rng(0)), exact.cdf).pvalue > 1e-4
    assert [moment[0] for moment in response.moments(given)] == pytest.approx(exact.stats())


def test_an_unknown_density_gives_nan():
    work = np.ones((kernel.WORK_ROWS, 8))
    _evaluate(len(CASES), 0, work)
    assert np.isnan(work[kernel.LOG_P :]).all()


def test_probit_is_accurate_to_the_last_digits():
    response, eta = CASES["bernoulli probit"][0], np.linspace(-40, 8, 4000)
    log_probability = terms(response, eta, np.array([0.0, FAR, 1.0]))[kernel.LOG_P]
    np.testing.assert_allclose(log_probability, special.log_ndtr(eta), rtol=1e-13, atol=1e-13)
